//! The length of a cell, from the tone of a preamble.
//!
//! Constant data makes tones too, but one transition a cell is the highest that there can be.

use std::f32::consts::TAU;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use realfft::{RealFftPlanner, RealToComplex};

use super::split_frames;
use crate::dsp::{Isa, vectorized};

const WINDOW: usize = 128;
const BINS: usize = WINDOW / 2 + 1;
/// With fewer cycles in a window, data looks like a tone too.
const CYCLES: RangeInclusive<usize> = 14..=56;
/// The share that a tone has of the power around it, at least. Random data has 0.3 at most.
const PURITY: f32 = 0.45;
/// The samples a cell that a burst is brought down to, at least.
pub(super) const FEWEST_SAMPLES: f64 = 2.7;
/// Together these cover 2.3 to 90 samples a cell.
const STEPS: [usize; 9] = [1, 2, 3, 4, 6, 8, 12, 16, 24];

static FFT: LazyLock<Arc<dyn RealToComplex<f32>>> =
    LazyLock::new(|| RealFftPlanner::new().plan_fft_forward(WINDOW));
static TAPER: LazyLock<[f32; WINDOW]> =
    LazyLock::new(|| std::array::from_fn(|n| 1.0 - (TAU * (n as f32 + 0.5) / WINDOW as f32).cos()));

vectorized! {
    /// A window without its mean, times the weights.
    fn taper(window: &[i16; WINDOW], weights: &[f32; WINDOW], out: &mut [f32]) {
        let mean = crate::dsp::mean(window);
        for ((out, &sample), weight) in out.iter_mut().zip(window).zip(weights) {
            *out = (f32::from(sample) - mean) * weight;
        }
    }
}

/// The power spectrum of each window of these frames, summed over the tracks.
fn spectra(samples: &[i16], tracks: usize, step: usize) -> Vec<[f32; BINS]> {
    let mut split = vec![Vec::new(); tracks];
    split_frames(Isa::current(), samples, step, &mut split);
    let mut sums = vec![[0.0; BINS]; split[0].windows(WINDOW).step_by(WINDOW / 4).len()];
    let mut input = FFT.make_input_vec();
    let mut bins = FFT.make_output_vec();
    let mut scratch = FFT.make_scratch_vec();
    for track in &split {
        for (window, sum) in track.array_windows().step_by(WINDOW / 4).zip(&mut sums) {
            taper(Isa::current(), window, &TAPER, &mut input);
            FFT.process_with_scratch(&mut input, &mut bins, &mut scratch).expect("the lengths suit the plan");
            sum.iter_mut().zip(&bins).for_each(|(sum, bin)| *sum += bin.norm_sqr());
        }
    }
    sums
}

/// The samples a cell of each tone at the ends of a burst.
fn tones(samples: &[i16], tracks: usize, margin: usize, step: usize) -> Vec<f64> {
    let end = ((margin + 3 * WINDOW * step) * tracks).min(samples.len());
    let spectra =
        [&samples[..end], &samples[samples.len() - end..]].map(|end| spectra(end, tracks, step)).concat();
    // Interference is there in the gap too.
    let steady: [f32; BINS] =
        std::array::from_fn(|bin| spectra.iter().map(|all| all[bin]).fold(f32::MAX, f32::min));
    let loudest = spectra.iter().map(|all| all[2..].iter().sum()).fold(0.0, f32::max);
    let tone = |all: &[f32; BINS]| {
        let own: [f32; BINS] = std::array::from_fn(|bin| (all[bin] - 2.0 * steady[bin]).max(0.0));
        let peak = CYCLES.max_by(|&a, &b| own[a].total_cmp(&own[b]))?;
        let power = own[peak - 1..=peak + 1].iter().sum::<f32>();
        let around = &all[peak / 4..(peak * 3 / 2).min(BINS)];
        let cycles = peak as f32 + (own[peak + 1] - own[peak - 1]) / power;
        let is_tone = power > PURITY * around.iter().sum::<f32>() && power > 0.004 * loudest;
        is_tone.then(|| (WINDOW * step) as f64 / f64::from(2.0 * cycles))
    };
    spectra.iter().filter_map(tone).collect()
}

/// The samples a cell of a burst that has `margin` frames of gap at each end. Only rates `near` one are tried, if given.
pub(super) fn samples_per_cell(
    samples: &[i16],
    tracks: usize,
    margin: usize,
    near: Option<f64>,
) -> Option<f64> {
    let steps = near.map_or(STEPS.to_vec(), |near| vec![(near / FEWEST_SAMPLES).round().max(1.0) as usize]);
    let mut found: Vec<f64> =
        steps.into_iter().flat_map(|step| tones(samples, tracks, margin, step)).collect();
    found.sort_by(f64::total_cmp);
    // One window alone may be chance, or a harmonic.
    let first = found.windows(2).position(|pair| pair[1] < 1.1 * pair[0])?;
    let alike: Vec<f64> =
        found[first..].iter().copied().take_while(|&other| other < 1.15 * found[first]).collect();
    Some(alike.iter().sum::<f64>() / alike.len() as f64)
}
