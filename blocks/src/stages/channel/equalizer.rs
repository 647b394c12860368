//! The equalizer.
//!
//! Its coefficients stand half a cell apart, whatever the sample rate. Each weights a low-pass interpolator, and
//! their sum becomes one polyphase bank, so equalizing and resampling are a single dot product.

use std::f64::consts::PI;
use std::sync::LazyLock;

use crate::dsp::polyphase::{BATCH, Bank, Shape, Tick};
use crate::dsp::{self, Isa, Samples};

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

/// The interpolator's impulse response, `cells` from its centre.
fn interpolator(table: &[f32], cells: f32) -> f32 {
    let place = cells.abs() * TABLE_STEPS as f32;
    let step = place as i32;
    match table.get(step as usize..step as usize + 2) {
        Some(pair) => pair[0] + (pair[1] - pair[0]) * (place - step as f32),
        None => 0.0,
    }
}

const TABLE_STEPS: usize = 128;
static TABLE: LazyLock<Vec<f32>> = LazyLock::new(|| {
    let response = |step| {
        dsp::low_pass(step as f64 / TABLE_STEPS as f64, INTERPOLATOR_CUTOFF, INTERPOLATOR_REACH.into())
    };
    (0..2 * TABLE_STEPS).map(|step| response(step) as f32).collect()
});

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
        let table = &TABLE[..];
        let phases = (PHASES_PER_CELL / samples_per_cell).ceil() as usize;
        let shape = Shape::new(f64::from(reach + INTERPOLATOR_REACH) * samples_per_cell, phases);
        let tap = |time: f64| {
            let from_first = (time / samples_per_cell) as f32 + reach;
            let first = (2.0 * (from_first - INTERPOLATOR_REACH)) as usize;
            let near = coefficients.iter().enumerate().skip(first).take(9);
            near.map(|(n, weight)| weight * interpolator(table, from_first - n as f32 / 2.0)).sum::<f32>()
                / samples_per_cell as f32
        };
        let bank = Bank::new(shape, &shape.times().map(tap).collect::<Vec<_>>());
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
        let coefficient = |n: usize| {
            let time = n as f64 / 2.0 - SHORT as f64;
            let part = |(f, gain): (f64, &f64)| gain * (2.0 * PI * f * time + turn).cos();
            let taper = (PI * time / (2.0 * SHORT as f64 + 2.0)).cos();
            let sum: f64 = Equalizer::guessed_frequencies().into_iter().zip(gains).map(part).sum();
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
        let mut sums = [0; 4 * BATCH];
        let bias = dc * self.bank.dc_gain * self.bank.unit;
        for first in (0..count).step_by(sums.len()) {
            let wanted = sums.len().min(count - first);
            let batches = &mut sums[..wanted.next_multiple_of(BATCH)];
            self.bank.filter(Isa::current(), samples, at + first as Tick * step, step, batches);
            out.extend(sums[..wanted].iter().map(|&sum| sum as f32 * self.bank.unit - bias));
        }
    }
}
