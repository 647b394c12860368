//! Telling recorded tape from erased tape by its power alone, whatever the speed and the level.

use super::{LANES, sum_of_frames};
use crate::dsp::vectorized;

/// The frames that are measured as one.
pub(super) const CHUNK: usize = 512;
const LONG_RUNS: f32 = (CHUNK / 16) as f32;

/// The power of each track in a chunk, in means of 4 and of 16 samples. One of the two suits any sample rate.
pub(super) type Powers = [[f32; LANES]; 2];

/// The power of a track that is digitally silent.
const LEAST: f32 = 0.05;
/// What erasure leaves may be 28 dB under the signal (ISO 5652, 5.7.3), and must not count as a recording.
const RESIDUE: f32 = 0.002;

/// The power of a recording, for [`Floor::contrasts`]. A gap that flickers by one step of the digitizer must not count
/// either. `used_bits` has each bit that is set in some sample.
pub(super) fn level_over_steps(level: f32, used_bits: i16) -> f32 {
    let step = f32::from(1u16 << used_bits.trailing_zeros().min(8));
    level.max(step * step / 12.0 / RESIDUE)
}

vectorized! {
    /// Measures the chunk at the start of `samples`, without its mean and its slope, which is all that it has of hum.
    pub(super) fn powers(samples: &[i16], tracks: usize) -> Powers {
        let first = sum_of_frames(samples, tracks, 4);
        let mut sum = [0.0f32; LANES];
        let mut moment = [0.0f32; LANES];
        let mut squares = [[0.0f32; LANES]; 2];
        for long in 0..CHUNK / 16 {
            let mut slow = [0.0f32; LANES];
            for short in 0..4 {
                let fast = sum_of_frames(&samples[(16 * long + 4 * short) * tracks..], tracks, 4);
                for lane in 0..LANES {
                    let value = (fast[lane] - first[lane]) as f32;
                    squares[0][lane] += value * value;
                    slow[lane] += value;
                }
            }
            for lane in 0..LANES {
                squares[1][lane] += slow[lane] * slow[lane];
                sum[lane] += slow[lane];
                moment[lane] += slow[lane] * (long as f32 - (LONG_RUNS - 1.0) / 2.0);
            }
        }
        let power = |band: usize, run: f32, lane: usize| {
            let mean = sum[lane] / CHUNK as f32;
            // That of a ramp, in runs of 16 samples and in runs of this length.
            let slope = (moment[lane] / CHUNK as f32).powi(2) * 12.0 / (LONG_RUNS * LONG_RUNS - 1.0);
            let slope = slope * (1.0 + (1.0 - (run / 16.0).powi(2)) / (LONG_RUNS * LONG_RUNS - 1.0));
            (squares[band][lane] / (run * CHUNK as f32) - mean * mean - slope).max(LEAST)
        };
        [std::array::from_fn(|lane| power(0, 4.0, lane)), std::array::from_fn(|lane| power(1, 16.0, lane))]
    }
}

/// How many tracks of a chunk hold something.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Activity {
    Quiet,
    /// One or two.
    Narrow,
    Wide,
}

/// The logarithm of the middle track's power.
pub(super) fn loudness(powers: &Powers, tracks: usize) -> f32 {
    let mut sorted = powers[0];
    sorted[..tracks].select_nth_unstable_by(tracks / 2, f32::total_cmp).1.ln()
}

/// The logarithm of the tracks' mean power.
pub(super) fn mean_loudness(powers: &Powers, tracks: usize) -> f32 {
    (powers[0][..tracks].iter().sum::<f32>() / tracks as f32).ln()
}

pub(super) fn is_silent(powers: &Powers, tracks: usize) -> bool {
    powers[0][..tracks].iter().all(|&power| power <= LEAST)
}

/// The power of the gaps.
#[derive(Clone, Debug)]
pub(super) struct Floor {
    tracks: usize,
    powers: Powers,
}

impl Floor {
    /// That of a capture with no noise.
    pub(super) fn silent(tracks: usize) -> Self {
        Floor { tracks, powers: [[LEAST; LANES]; 2] }
    }

    /// The mean of these chunks, without those in which a track is much louder than it can be.
    pub(super) fn of<'a>(chunks: impl Iterator<Item = &'a Powers> + Clone, tracks: usize) -> Self {
        let mean = |band: usize, lane: usize| {
            let powers = chunks.clone().map(|chunk| chunk[band][lane]);
            let most = 5.0 * powers.clone().fold(f32::MAX, f32::min);
            let (sum, count) = powers
                .filter(|&power| power <= most)
                .fold((0.0, 0.0), |(sum, count), power| (sum + power, count + 1.0));
            (sum / count).max(LEAST)
        };
        Floor { tracks, powers: [0, 1].map(|band| std::array::from_fn(|lane| mean(band, lane))) }
    }

    /// Takes in a chunk of a gap.
    pub(super) fn learn(&mut self, chunk: &Powers) {
        if !is_silent(chunk, self.tracks) {
            for (own, seen) in self.powers.as_flattened_mut().iter_mut().zip(chunk.as_flattened()) {
                *own += (seen.min(3.0 * *own) - *own) / 16.0;
            }
        }
    }

    /// The power of each track over the floor, in both bands. `level` is the power of the recording.
    pub(super) fn contrasts(&self, chunk: &Powers, level: f32) -> Powers {
        let ratio =
            |band: usize, lane: usize| chunk[band][lane] / self.powers[band][lane].max(RESIDUE * level);
        [0, 1].map(|band| std::array::from_fn(|lane| ratio(band, lane)))
    }

    pub(super) fn judge(&self, chunk: &Powers, level: f32) -> Activity {
        let bands = self.contrasts(chunk, level);
        // Three loud tracks pass this, and so do six that are under the noise, as those of a faint tape mark are.
        let excess = |band: &[f32; LANES]| {
            band[..self.tracks].iter().map(|ratio| ratio.clamp(1.0, 2.2) - 1.0).sum::<f32>()
        };
        if bands.iter().any(|band| excess(band) > 0.38 * self.tracks as f32) {
            Activity::Wide
        } else if bands.iter().any(|band| band[..self.tracks].iter().any(|&ratio| ratio > 4.0)) {
            Activity::Narrow
        } else {
            Activity::Quiet
        }
    }

    /// For a code in which one track may carry a block, and a few pulses a tape mark. Noise passes it now and then.
    pub(super) fn judge_any_track(&self, chunk: &Powers, level: f32) -> Activity {
        // For each band, about five standard deviations of one track's contrast in a gap.
        const LEAST_EXCESS: [f32; 2] = [0.8, 1.15];
        let excess =
            |band: &[f32; LANES]| band[..self.tracks].iter().map(|ratio| ratio.max(0.5) - 1.0).sum::<f32>();
        let bands = self.contrasts(chunk, level);
        let is_active = bands
            .iter()
            .zip(LEAST_EXCESS)
            .any(|(band, least)| excess(band) > least * (self.tracks as f32).sqrt());
        if is_active { Activity::Wide } else { Activity::Quiet }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Isa;
    use crate::testing::noise;

    #[test]
    fn every_instruction_set_measures_the_plain_variance_and_little_of_a_ramp() {
        let samples: Vec<i16> = noise(1, 9 * CHUNK).iter().map(|value| value / 64 + 20_000).collect();
        let sloping: Vec<i16> = samples.iter().zip(0..).map(|(value, n)| value - 4 * (n / 9)).collect();
        for (band, run) in [(0, 4), (1, 16)] {
            let mean =
                |frames: &[i16]| frames.chunks(9).map(|frame| f64::from(frame[8])).sum::<f64>() / run as f64;
            let means: Vec<f64> = samples.chunks(9 * run).map(mean).collect();
            let count = means.len() as f64;
            let centre = means.iter().sum::<f64>() / count;
            let times = || (0..means.len()).map(|n| n as f64 - (count - 1.0) / 2.0);
            let slope = times().zip(&means).map(|(time, value)| time * value).sum::<f64>()
                / times().map(|time| time * time).sum::<f64>();
            let plain =
                times().zip(&means).map(|(time, value)| (value - centre - slope * time).powi(2)).sum::<f64>()
                    / count;
            for (isa, samples) in
                Isa::available().into_iter().flat_map(|isa| [(isa, &samples), (isa, &sloping)])
            {
                assert!((f64::from(powers(isa, samples, 9)[band][8]) / plain - 1.0).abs() < 0.03);
            }
        }
    }
}
