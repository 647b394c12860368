//! Finding the clock's phase and speed at a place, without waiting for a loop to pull in.
//!
//! The signal is read at four phases of the nominal clock. The cells lie nearest to their levels at one of them,
//! and a speed error makes that phase turn. A Fourier transform finds how fast.

use std::f32::consts::TAU;
use std::sync::{Arc, LazyLock};

use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::equalizer::Equalizer;
use super::loops::Loops;
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Isa, vectorized};

/// The cells that one look takes in.
pub(super) const WINDOW: usize = 1024;

/// The cells over which the phase is taken as still. This sets the range of speeds, to ±1 part in 32.
const RUN: usize = 16;
const RUNS: usize = WINDOW / RUN;
const BINS: usize = 4 * RUNS;

/// The peak's power over the mean. Noise passes about one look in 2,000.
const SIGNIFICANT: f32 = 12.0;

/// The rms level of the cells of random data.
const CELL_RMS: f32 = 0.73;

static TRANSFORM: LazyLock<Arc<dyn Fft<f32>>> = LazyLock::new(|| FftPlanner::new().plan_fft_forward(BINS));

vectorized! {
    /// For each run, the sum of squared distances from the nearest level.
    fn roughness(signal: &[f32], gain: f32) -> [f32; RUNS] {
        let mut sums = [0.0; RUNS];
        for (sum, run) in sums.iter_mut().zip(signal.as_chunks::<RUN>().0) {
            let misses = run.map(|value| {
                let size = (value * gain).abs();
                let miss = (size - if size > 0.5 { 1.0 } else { 0.0 }).abs();
                if miss < 0.5 { miss * miss } else { 0.25 }
            });
            let halves: [f32; RUN / 2] = std::array::from_fn(|n| misses[n] + misses[n + RUN / 2]);
            *sum = (0..RUN / 4).map(|n| halves[n] + halves[n + RUN / 4]).sum();
        }
        sums
    }
}

/// Loops that are locked at the middle of the window from `start`, if it holds a signal.
pub(super) fn find(samples: &[i16], equalizer: &Equalizer, start: Tick) -> Option<Loops> {
    let (isa, step) = (Isa::current(), polyphase::ticks(equalizer.samples_per_cell()));
    let mut signal = Vec::with_capacity(4 * WINDOW);
    (0..4)
        .for_each(|quarter| equalizer.sample(samples, start + quarter * step / 4, step, WINDOW, &mut signal));
    let index = |at: Tick| ((at >> 32).max(0) as usize).min(samples.len());
    let dc = dsp::mean(&samples[index(start)..index(start + step * WINDOW as Tick)]);
    let mean = dc * equalizer.bank.dc_gain * equalizer.bank.unit;
    signal.iter_mut().for_each(|value| *value -= mean);
    let gain = CELL_RMS / (dsp::dot(isa, &signal, &signal) / signal.len() as f32).sqrt();
    if !gain.is_finite() {
        return None;
    }

    let [first, second, third, fourth] =
        [0, 1, 2, 3].map(|quarter| roughness(isa, &signal[quarter * WINDOW..], gain));
    let mut spectrum = [Complex32::ZERO; BINS];
    (0..RUNS)
        .for_each(|run| spectrum[run] = Complex32::new(third[run] - first[run], fourth[run] - second[run]));
    let power: f32 = spectrum.iter().map(Complex32::norm_sqr).sum();
    TRANSFORM.process(&mut spectrum);
    let (bin, peak) = spectrum.iter().enumerate().max_by(|a, b| a.1.norm_sqr().total_cmp(&b.1.norm_sqr()))?;
    if peak.norm_sqr() <= SIGNIFICANT * power {
        return None;
    }

    // In cells: how much later the best phase gets with each cell, and how late it is at the middle.
    let drift = (bin as f32 - if bin < BINS / 2 { 0.0 } else { BINS as f32 }) / (BINS * RUN) as f32;
    let late = (peak.arg() / TAU + drift * (WINDOW - RUN + 1) as f32 / 2.0).rem_euclid(1.0);
    let at = start + step * (WINDOW / 2) as Tick + (f64::from(late) * step as f64) as Tick;
    Some(Loops { at, step: (step as f64 / f64::from(1.0 - drift)) as Tick, gain, dc, offset: 0.0 })
}
