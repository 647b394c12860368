//! The equalizer.
//!
//! Its coefficients stand half a cell apart, whatever the sample rate. Each weights a low-pass interpolator, and
//! their sum becomes one polyphase bank, so equalizing and resampling are a single dot product.

use std::f64::consts::PI;
use std::sync::LazyLock;

use rustfft::num_complex::Complex64;

use crate::dsp::polyphase::{BATCH, Bank, Shape, Tick};
use crate::dsp::{self, Isa, Samples, vectorized};

/// The interpolator passes all that a head gives and stops what would alias at two values a cell. In cells.
const INTERPOLATOR_REACH: f32 = 1.9;
const INTERPOLATOR_CUTOFF: f64 = 1.0;

/// Places within a cell that a bank can tell apart, at least.
const PHASES_PER_CELL: f64 = 64.0;

/// Cells either side of the centre. The short one fits 32 taps at up to 2.7 samples a cell.
pub(super) const SHORT: usize = 4;
pub(super) const LONG: usize = 8;
/// This one takes out the third reflection of an echo that is 20 cells late.
pub(super) const LONGEST: usize = 64;

/// The frequencies that a guessed equalizer is designed at.
pub(super) const GUESSED: usize = 32;

/// The points in a cell at which responses are worked out, and the cells either side that the interpolator's take up.
const TABLE_STEPS: usize = 128;
const TABLE_REACH: usize = 2;

static INTERPOLATOR: LazyLock<Vec<f32>> = LazyLock::new(|| {
    let time = |step: usize| step as f64 / TABLE_STEPS as f64 - TABLE_REACH as f64;
    let response = |step| dsp::low_pass(time(step), INTERPOLATOR_CUTOFF, INTERPOLATOR_REACH.into()) as f32;
    (0..2 * TABLE_REACH * TABLE_STEPS).map(response).collect()
});

/// The cells from the centre of a short equalizer to one of its coefficients.
fn time_of(coefficient: usize) -> f64 {
    coefficient as f64 / 2.0 - SHORT as f64
}

vectorized! {
    /// The sum of the coefficients' interpolators at these `times`, which count samples from the middle one.
    fn taps_at(coefficients: &[f32], times: &[f32], samples_per_cell: f32) -> Vec<f32> {
        let interpolator = &INTERPOLATOR[..];
        let mut response = vec![0.0; coefficients.len() * TABLE_STEPS / 2 + interpolator.len()];
        for (n, coefficient) in coefficients.iter().enumerate() {
            let weight = coefficient / samples_per_cell;
            let own = &mut response[n * TABLE_STEPS / 2..];
            own.iter_mut().zip(interpolator).for_each(|(sum, value)| *sum += weight * value);
        }
        let middle = ((coefficients.len() / 4 + TABLE_REACH) * TABLE_STEPS) as f32;
        let scale = TABLE_STEPS as f32 / samples_per_cell;
        // The response is zero at both ends.
        let last = (response.len() - 2) as f32;
        let mut taps = vec![0.0; times.len()];
        for (tap, time) in taps.iter_mut().zip(times) {
            let place = (middle + time * scale).clamp(0.0, last);
            let step = place as i32;
            let [before, after] = [response[step as usize], response[step as usize + 1]];
            *tap = before + (after - before) * (place - step as f32);
        }
        taps
    }
}

#[derive(Clone, Debug)]
pub(super) struct Equalizer {
    /// An odd number, the earliest first.
    pub(super) coefficients: Vec<f32>,
    samples_per_cell: f64,
    pub(super) bank: Bank,
}

impl Equalizer {
    pub(super) fn new(coefficients: Vec<f32>, samples_per_cell: f64) -> Self {
        let reach = (coefficients.len() / 4) as f32;
        let phases = (PHASES_PER_CELL / samples_per_cell).ceil() as usize;
        let shape = Shape::new(f64::from(reach + INTERPOLATOR_REACH) * samples_per_cell, phases);
        let mut times = Vec::new();
        shape.times().for_each(|time| times.push(time as f32));
        let bank = Bank::new(shape, &taps_at(Isa::current(), &coefficients, &times, samples_per_cell as f32));
        Equalizer { coefficients, samples_per_cell, bank }
    }

    /// The interpolator alone.
    pub(super) fn flat(samples_per_cell: f64) -> Self {
        Equalizer::new(vec![1.0], samples_per_cell)
    }

    /// Coefficients for a head with pulses `pulse_width` cells wide, whose amplifier turns the phase by `turn` radians.
    pub(super) fn first_guess(pulse_width: f64, turn: f64) -> Vec<f32> {
        let gain = |f: f64| (PI * f).cos() * (PI * pulse_width * f).exp();
        Equalizer::with_gains(&Equalizer::guessed_frequencies().map(gain), turn)
    }

    /// The frequencies at which a guess gives its gain, in cycles a cell.
    pub(super) fn guessed_frequencies() -> [f64; GUESSED] {
        std::array::from_fn(|step| (step as f64 + 0.5) / (2 * GUESSED) as f64)
    }

    /// Coefficients with about these gains, and one phase at all frequencies.
    pub(super) fn with_gains(gains: &[f64; GUESSED], turn: f64) -> Vec<f32> {
        static PHASORS: LazyLock<[[Complex64; GUESSED]; 4 * SHORT + 1]> = LazyLock::new(|| {
            std::array::from_fn(|n| {
                Equalizer::guessed_frequencies().map(|f| Complex64::cis(2.0 * PI * f * time_of(n)))
            })
        });
        let turn = Complex64::cis(turn);
        let coefficient = |n: usize| {
            let time = time_of(n);
            let part = |(phasor, gain): (&Complex64, &f64)| gain * (phasor * turn).re;
            let taper = (PI * time / (2.0 * SHORT as f64 + 2.0)).cos();
            let sum: f64 = PHASORS[n].iter().zip(gains).map(part).sum();
            (taper * sum / (2 * GUESSED) as f64) as f32
        };
        (0..=4 * SHORT).map(coefficient).collect()
    }

    /// The cells that it spans either side of its centre.
    pub(super) fn reach(&self) -> usize {
        self.coefficients.len() / 4
    }

    pub(super) fn samples_per_cell(&self) -> f64 {
        self.samples_per_cell
    }

    /// The same response, with room to grow to `reach` and for cells of another length.
    pub(super) fn resized(&self, reach: usize, samples_per_cell: f64) -> Self {
        let padding = vec![0.0; 2 * reach.saturating_sub(self.reach())];
        Equalizer::new([&padding[..], &self.coefficients, &padding].concat(), samples_per_cell)
    }

    /// Appends the output at `count` places, from `at` on, without what the samples' mean `dc` adds.
    pub(super) fn sample(
        &self,
        (samples, dc): (Samples, f32),
        at: Tick,
        step: Tick,
        count: usize,
        out: &mut Vec<f32>,
    ) {
        let mut sums = [0; 16 * BATCH];
        let bias = dc * self.bank.dc_gain * self.bank.unit;
        for first in (0..count).step_by(sums.len()) {
            let wanted = sums.len().min(count - first);
            let batches = &mut sums[..wanted.next_multiple_of(BATCH)];
            self.bank.filter(Isa::current(), samples, at + first as Tick * step, step, batches);
            out.extend(sums[..wanted].iter().map(|&sum| sum as f32 * self.bank.unit - bias));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_plain_sum_of_interpolators() {
        let coefficients = Equalizer::first_guess(1.5, 0.3);
        let times: Vec<f32> = (-200..200).map(|step| step as f32 * 0.113).collect();
        let all: Vec<_> =
            Isa::available().into_iter().map(|isa| taps_at(isa, &coefficients, &times, 2.7)).collect();
        assert!(all.iter().all(|taps| *taps == all[0]));
        for (&time, &tap) in times.iter().zip(&all[0]) {
            let term = |(n, &coefficient): (usize, &f32)| {
                let cells = f64::from(time) / 2.7 + SHORT as f64 - n as f64 / 2.0;
                f64::from(coefficient) * dsp::low_pass(cells, INTERPOLATOR_CUTOFF, INTERPOLATOR_REACH.into())
            };
            let plain = coefficients.iter().enumerate().map(term).sum::<f64>() / 2.7;
            assert!((f64::from(tap) - plain).abs() < 1e-3, "{time}");
        }
    }
}
