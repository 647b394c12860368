//! Timing acquisition: finding the clock's phase and speed at a place, without waiting for the PLL to pull in.
//!
//! The signal is read at four phases of the nominal clock. The cells lie nearest to their levels at one of them,
//! and a speed error makes that phase turn. A Fourier transform finds how fast.

use std::f32::consts::TAU;
use std::sync::{Arc, LazyLock};

use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::equalizer::Equalizer;
use super::pll::{BLOCK, Pll};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Isa, Samples, vectorized};

/// The cells that one look takes in.
pub(super) const WINDOW: usize = 1024;

/// The cells over which the phase is taken as still. This sets the range of speeds, to ±1 part in 32.
const RUN: usize = 16;
const RUNS: usize = WINDOW / RUN;
const BINS: usize = 4 * RUNS;

/// The peak's power over the mean. Noise passes about one look in 2,000.
const SIGNIFICANT: f32 = 12.0;

/// Constant data has false peaks that outgrow the true one. So lesser ones are tried too, and must read well.
const WORTH_TRYING: f32 = 4.0;
const MOST_PEAKS: usize = 4;
const READS_WELL: f32 = 0.04;

/// The rms level of the cells: that of random data, and then those that constant data may have.
const CELL_LEVELS: [f32; 4] = [0.72, 0.58, 0.47, 0.88];

/// The blocks that an acquisition is first tried on, and the noise in them that ends the search for a better.
const TRIAL_BLOCKS: usize = 6;
const CONVINCING: f32 = 0.02;

static TRANSFORM: LazyLock<Arc<dyn Fft<f32>>> = LazyLock::new(|| FftPlanner::new().plan_fft_forward(BINS));

vectorized! {
    /// For each run, the sum of squared distances from the nearest level.
    fn roughness(signal: &[f32], gain: f32) -> [f32; RUNS] {
        let mut squares = [0.0; WINDOW];
        for (square, value) in squares.iter_mut().zip(signal) {
            let size = (value * gain).abs();
            let miss = (size - if size > 0.5 { 1.0 } else { 0.0 }).abs();
            *square = if miss < 0.5 { miss * miss } else { 0.25 };
        }
        // Adding neighbours, again and again, vectorizes where a sum over each run does not.
        let mut fours = [0.0; WINDOW / 4];
        let mut sums = [0.0; RUNS];
        for (sum, [a, b, c, d]) in fours.iter_mut().zip(squares.as_chunks().0) {
            *sum = (a + b) + (c + d);
        }
        for (sum, [a, b, c, d]) in sums.iter_mut().zip(fours.as_chunks().0) {
            *sum = (a + b) + (c + d);
        }
        sums
    }
}

/// A PLL that seems locked at the middle of the window from `start`, if it holds a signal.
pub(super) fn acquire(samples: Samples, equalizer: &Equalizer, start: Tick) -> Option<Pll> {
    acquire_proven(samples, equalizer, start, |_| true).map(|(pll, _)| pll)
}

/// The best such PLL that passes `proof`, or else the likeliest. Tells which.
pub(super) fn acquire_proven(
    samples: Samples,
    equalizer: &Equalizer,
    start: Tick,
    proof: impl Fn(Pll) -> bool,
) -> Option<(Pll, bool)> {
    let isa = Isa::current();
    let step = polyphase::ticks(equalizer.samples_per_cell());
    let mut signal = Vec::with_capacity(4 * WINDOW);
    let index = |at: Tick| (at >> 32).max(0) as usize;
    let dc = samples.part(index(start)..index(start + step * WINDOW as Tick)).mean();
    for quarter in 0..4 {
        equalizer.sample((samples, dc), start + quarter * step / 4, step, WINDOW, &mut signal);
    }
    let rms =
        Some((dsp::dot(isa, &signal, &signal) / signal.len() as f32).sqrt()).filter(|rms| rms.is_normal())?;

    let mut others = Vec::new();
    let gains = CELL_LEVELS.into_iter().map(|level| level / rms);
    let found = gains.flat_map(|gain| peaks(&signal, gain).into_iter().map(move |peak| (gain, peak)));
    for (gain, Peak { late, drift, height }) in found {
        let at = start + step * (WINDOW / 2) as Tick + (f64::from(late) * step as f64) as Tick;
        let pll = Pll { at, step: (step as f64 / f64::from(1.0 - drift)) as Tick, gain, dc, offset: 0.0 };
        let mut trial = pll;
        let noises = (0..TRIAL_BLOCKS).map(|_| trial.advance(samples, equalizer, 1.0, &mut [0; BLOCK]).noise);
        let noise = noises.sum::<f32>() / TRIAL_BLOCKS as f32;
        // A lower gain lessens the noise by itself, so the two are compared as shares of the signal.
        let share = noise * (CELL_LEVELS[0] / (gain * rms)).powi(2);
        if share < CONVINCING && proof(pll) {
            return Some((pll, true));
        } else if height > SIGNIFICANT || share < READS_WELL {
            others.push((share, pll));
        }
    }
    others.sort_by(|a, b| a.0.total_cmp(&b.0));
    let proven = others.iter().find(|&&(share, pll)| share >= CONVINCING && proof(pll));
    proven.or(others.first()).map(|&(_, pll)| (pll, proven.is_some()))
}

struct Peak {
    /// In cells: how late the best phase is at the middle of the window, and how much later it gets with each cell.
    late: f32,
    drift: f32,
    /// Its power over the mean.
    height: f32,
}

/// The highest first.
fn peaks(signal: &[f32], gain: f32) -> Vec<Peak> {
    let isa = Isa::current();
    let [first, second, third, fourth] =
        [0, 1, 2, 3].map(|quarter| roughness(isa, &signal[quarter * WINDOW..], gain));
    let mut spectrum = [Complex32::ZERO; BINS];
    (0..RUNS)
        .for_each(|run| spectrum[run] = Complex32::new(third[run] - first[run], fourth[run] - second[run]));
    let power: f32 = spectrum.iter().map(Complex32::norm_sqr).sum();
    TRANSFORM.process(&mut spectrum);
    let height = |bin: usize| spectrum[bin % BINS].norm_sqr() / power;
    let is_peak = |&bin: &usize| {
        height(bin) > WORTH_TRYING && height(bin) >= height(bin + 1) && height(bin) > height(bin + BINS - 1)
    };
    let peak = |bin: usize| {
        let drift = (bin as f32 - if bin < BINS / 2 { 0.0 } else { BINS as f32 }) / (BINS * RUN) as f32;
        let late = (spectrum[bin].arg() / TAU + drift * (WINDOW - RUN + 1) as f32 / 2.0).rem_euclid(1.0);
        Peak { late, drift, height: height(bin) }
    };
    let mut peaks: Vec<Peak> = (0..BINS).filter(is_peak).map(peak).collect();
    peaks.sort_by(|a, b| b.height.total_cmp(&a.height));
    peaks.truncate(MOST_PEAKS);
    peaks
}
