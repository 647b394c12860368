//! Narrowband interference: finding steady tones in the samples, and cancelling them.
//!
//! A tone is cancelled by subtracting its running mean, which makes a notch about 1/10,000 of the bit rate wide. An
//! equalizer could only make a wide one, and would take much of the signal with it.

use std::f64::consts::TAU;

use realfft::RealFftPlanner;
use realfft::num_complex::{Complex32, Complex64};

use crate::dsp::{self, Isa, Samples, round_within, vectorized};

/// The samples that are searched, at least and at most, and the cells that they should span.
const SHORTEST_SEARCH: usize = 1 << 17;
const LONGEST_SEARCH: usize = 1 << 21;
const SEARCHED_CELLS: f64 = 16_384.0;

/// The bins either side of its peak that a tone takes.
const TONE_BINS: usize = 2;

/// A tone has at least this share of the power. It is so many times as high as nearly all the bins around it, which
/// the lines of repeating data are not.
const WEAKEST: f32 = 1e-3;
const PROMINENCE: f32 = 6.0;
const NEARLY_ALL: f32 = 0.97;
const NEIGHBOURS: usize = 512;

/// The tones that are given, and the peaks that are looked at.
pub(super) const MOST_TONES: usize = 4;
const MOST_PEAKS: usize = 12;

/// The cells over which a tone is taken as still, the blocks from one measure of its drift to the next, and those that
/// its running mean reaches either way.
const BLOCK_CELLS: f64 = 256.0;
const DRIFT_BLOCKS: usize = 8;
const REACH_BLOCKS: usize = 48;

/// A steady tone is no more than so many times as strong in one of so many parts as in another.
const STEADY_RATIO: f32 = 2.0;
const STEADY_PARTS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Tone {
    /// In cycles a sample.
    pub(super) frequency: f64,
    /// Of the power of the samples that it was found in.
    pub(super) share: f32,
}

impl Tone {
    /// Whether cancelling this one follows the other too.
    pub(super) fn covers(&self, other: &Tone, samples_per_cell: f64) -> bool {
        (self.frequency - other.frequency).abs() * samples_per_cell * BLOCK_CELLS * (DRIFT_BLOCKS as f64)
            < 0.3
    }
}

fn power_spectrum(samples: Samples) -> Vec<f32> {
    let mean = samples.mean();
    let step = Complex64::cis(TAU / samples.len() as f64);
    let hann = std::iter::successors(Some(Complex64::ONE), |turn| Some(turn * step))
        .map(|turn| 1.0 - turn.re as f32);
    let mut tapered: Vec<f32> = samples
        .wide()
        .iter()
        .zip(hann)
        .map(|(&sample, weight)| (f32::from(sample) - mean) * weight)
        .collect();
    let plan = RealFftPlanner::new().plan_fft_forward(tapered.len());
    let mut bins = plan.make_output_vec();
    plan.process(&mut tapered, &mut bins).expect("the lengths suit the plan");
    bins.iter().map(Complex32::norm_sqr).collect()
}

/// The lines that stand out of the spectrum at the start of `samples`, the strongest first. Some may be the data's own.
pub(super) fn lines(samples: Samples, samples_per_cell: f64) -> Vec<Tone> {
    let wanted = ((SEARCHED_CELLS * samples_per_cell) as usize).clamp(SHORTEST_SEARCH, LONGEST_SEARCH);
    let size = 1 << wanted.min(samples.len()).max(4 * NEIGHBOURS).ilog2();
    if size > samples.len() {
        return Vec::new();
    }
    let powers = power_spectrum(samples.part(..size));
    let total: f32 = powers.iter().sum();
    let own = |bin: usize| &powers[bin - TONE_BINS..=bin + TONE_BINS];
    let share = |bin: usize| own(bin).iter().sum::<f32>() / total;
    let is_peak = |&bin: &usize| {
        3.0 * powers[bin] > WEAKEST * total
            && own(bin).iter().all(|&power| power <= powers[bin])
            && share(bin) > WEAKEST
    };
    let mut peaks: Vec<usize> = (2 * TONE_BINS..powers.len() - 2 * TONE_BINS).filter(is_peak).collect();
    peaks.sort_by(|a, b| powers[*b].total_cmp(&powers[*a]));
    let stands_out = |&bin: &usize| {
        let around = &powers[bin.saturating_sub(NEIGHBOURS)..powers.len().min(bin + NEIGHBOURS)];
        powers[bin] > PROMINENCE * dsp::quantile(around.iter().copied(), NEARLY_ALL)
    };
    let tone = |bin: usize| {
        // Under a Hann window, three magnitudes give the place of a line exactly.
        let [before, top, after] = [bin - 1, bin, bin + 1].map(|bin| f64::from(powers[bin].sqrt()));
        let offset = 2.0 * (after - before) / (before + 2.0 * top + after);
        Tone { frequency: (bin as f64 + offset) / size as f64, share: share(bin) }
    };
    peaks.into_iter().take(MOST_PEAKS).filter(stands_out).take(MOST_TONES).map(tone).collect()
}

vectorized! {
    fn subtract(block: &mut [f32], cosines: &[f32], sines: &[f32], amplitude: Complex32) {
        for (value, (cosine, sine)) in block.iter_mut().zip(cosines.iter().zip(sines)) {
            *value -= amplitude.re * cosine - amplitude.im * sine;
        }
    }
}

/// The radians by which a tone turns in a block, beyond what its frequency explains.
fn drift(sums: &[Complex32]) -> f64 {
    let groups: Vec<Complex32> = sums.chunks_exact(DRIFT_BLOCKS).map(|group| group.iter().sum()).collect();
    let turn: Complex32 = groups.windows(2).map(|pair| pair[1] * pair[0].conj()).sum();
    f64::from(turn.arg()) / DRIFT_BLOCKS as f64
}

fn cancel_one(signal: &mut [f32], frequency: f64, block_len: usize) {
    let isa = Isa::current();
    let angle = |n: usize| TAU * frequency * n as f64;
    let (sines, cosines): (Vec<f32>, Vec<f32>) =
        (0..block_len).map(|n| (angle(n).rem_euclid(TAU) as f32).sin_cos()).unzip();
    let turn = |radians: f64| Complex32::cis(radians.rem_euclid(TAU) as f32);
    let sum = |(index, block): (usize, &[f32])| {
        Complex32::new(dsp::dot(isa, block, &cosines), -dsp::dot(isa, block, &sines))
            * turn(-angle(index * block_len))
    };
    let mut sums: Vec<Complex32> = signal.chunks(block_len).enumerate().map(sum).collect();
    let drift = drift(&sums);
    sums.iter_mut().enumerate().for_each(|(index, sum)| *sum *= turn(-drift * index as f64));
    let lengths: Vec<f32> = signal.chunks(block_len).map(|block| block.len() as f32).collect();
    let means = dsp::smoothed(&sums, REACH_BLOCKS).into_iter().zip(dsp::smoothed(&lengths, REACH_BLOCKS));
    for (index, (block, (sum, length))) in signal.chunks_mut(block_len).zip(means).enumerate() {
        let amplitude = sum * (2.0 / length) * turn(angle(index * block_len) + drift * index as f64);
        subtract(isa, block, &cosines, &sines, amplitude);
    }
}

/// Whether a tone is about as strong all along these samples, which that of a preamble is not.
pub(super) fn is_steady(samples: &[i16], tone: &Tone) -> bool {
    let amplitude = |part: &[i16]| {
        let values: Vec<f32> = part.iter().map(|&sample| f32::from(sample)).collect();
        dsp::tone_in(&values, tone.frequency).norm() as f32
    };
    let amplitudes: Vec<f32> =
        samples.chunks_exact((samples.len() / STEADY_PARTS).max(1)).map(amplitude).collect();
    let [least, most] = [0.1, 0.9].map(|share| dsp::quantile(amplitudes.iter().copied(), share));
    most < STEADY_RATIO * least
}

/// What the user is told of these tones. Each is placed by what is known of the sample rate and of the cells.
pub(super) fn notes(
    tones: &[Tone],
    rate: Option<f64>,
    samples_per_cell: Option<f64>,
) -> impl Iterator<Item = String> {
    let signal = 1.0 - tones.iter().map(|tone| tone.share).sum::<f32>();
    tones.iter().map(move |tone| {
        let place = match (rate, samples_per_cell) {
            (Some(rate), _) => format!("{:.3} MHz", tone.frequency * rate / 1e6),
            (None, Some(length)) => format!("{:.3} of the bit rate", tone.frequency * length),
            (None, None) => format!("{:.4} of the sample rate", tone.frequency),
        };
        let decibels = 10.0 * (tone.share / signal).log10();
        format!(
            "a steady tone at {place}, at {decibels:+.0} dB to the signal, is cancelled. Look for its source"
        )
    })
}

/// The samples without these tones, or their mean.
pub(super) fn cancel(samples: Samples, tones: &[Tone], samples_per_cell: f64) -> Vec<i16> {
    let mean = samples.mean();
    let mut signal: Vec<f32> = samples.wide().iter().map(|&sample| f32::from(sample) - mean).collect();
    for tone in tones {
        cancel_one(&mut signal, tone.frequency, (BLOCK_CELLS * samples_per_cell) as usize);
    }
    signal.iter().map(|&value| round_within(value + mean, f32::from(i16::MAX))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn a_tone_is_found_and_cancelled_though_it_has_drifted() {
        let data: Vec<i16> = noise(1, 1 << 18).iter().map(|value| value / 4).collect();
        let with_tone = |frequency: f64| -> Vec<i16> {
            let tone = |n: usize| (4000.0 * (TAU * frequency * n as f64 + 1.0).cos()) as i16;
            data.iter().enumerate().map(|(n, value)| value + tone(n)).collect()
        };
        assert_eq!(lines(Samples::Wide(&data), 2.5), []);
        let found = lines(Samples::Wide(&with_tone(0.123_456)), 2.5);
        assert!(found.len() == 1 && (found[0].frequency - 0.123_456).abs() < 3e-7, "{found:?}");
        let cleaned = cancel(Samples::Wide(&with_tone(0.123_476)), &found, 2.5);
        let left: f64 = cleaned.iter().zip(&data).map(|(a, b)| f64::from(a - b).powi(2)).sum();
        assert!(left / (data.len() as f64) < 1e-3 * 4000.0 * 4000.0 / 2.0, "{left}");
    }

    #[test]
    fn every_instruction_set_subtracts_alike() {
        let [cosines, sines] = [1, 2].map(|seed| Vec::from_iter(noise(seed, 101).into_iter().map(f32::from)));
        let plain: Vec<f32> = cosines.iter().zip(&sines).map(|(a, b)| 1.0 - (0.3 * a - 0.7 * b)).collect();
        for isa in Isa::available() {
            let mut block = vec![1.0; 101];
            subtract(isa, &mut block, &cosines, &sines, Complex32::new(0.3, 0.7));
            assert_eq!(block, plain);
        }
    }
}
