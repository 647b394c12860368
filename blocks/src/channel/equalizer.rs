//! The equalizer, and its least-squares training.
//!
//! Its coefficients stand half a cell apart, whatever the sample rate. Each weights a low-pass interpolator, and
//! their sum becomes one polyphase bank, so equalizing and resampling are a single dot product.

use std::f64::consts::PI;
use std::sync::LazyLock;

use crate::dsp::polyphase::{BATCH, Bank, Shape, Tick};
use crate::dsp::{self, Isa};

/// The interpolator passes all that a head gives and stops what would alias at two values a cell. In cells.
const INTERPOLATOR_REACH: f32 = 1.9;
const INTERPOLATOR_CUTOFF: f64 = 1.0;

/// Places within a cell that a bank can tell apart, at least.
const PHASES_PER_CELL: f64 = 64.0;

/// Cells either side of the centre. The short one fits 32 taps at up to 2.7 samples a cell.
pub(super) const SHORT: usize = 4;
pub(super) const LONG: usize = 8;

/// The interpolator's impulse response, `cells` from its centre.
fn interpolator(table: &[f32], cells: f32) -> f32 {
    let place = cells.abs() * TABLE_STEPS as f32;
    match table.get(place as usize..place as usize + 2) {
        Some(pair) => pair[0] + (pair[1] - pair[0]) * (place - (place as usize) as f32),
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
    coefficients: Vec<f32>,
    samples_per_cell: f64,
    pub(super) bank: Bank,
}

impl Equalizer {
    pub(super) fn new(coefficients: Vec<f32>, samples_per_cell: f64) -> Self {
        let (reach, table) = ((coefficients.len() / 4) as f32, &TABLE[..]);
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

    /// Coefficients for a typical head whose amplifier turns the phase by `turn` radians. They boost less than such a
    /// head needs, to keep the noise down.
    pub(super) fn first_guess(turn: f64) -> Vec<f32> {
        const PULSE_WIDTH: f64 = 1.3;
        let coefficient = |n: usize| {
            let time = n as f64 / 2.0 - SHORT as f64;
            let part =
                |f: f64| (PI * f).cos() * (PI * PULSE_WIDTH * f).exp() * (2.0 * PI * f * time + turn).cos();
            let taper = (PI * time / (2.0 * SHORT as f64 + 2.0)).cos();
            (taper * (0..32).map(|step| part((f64::from(step) + 0.5) / 64.0)).sum::<f64>() / 64.0) as f32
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

    /// Appends the output at `count` places, from `at` on.
    pub(super) fn sample(&self, samples: &[i16], at: Tick, step: Tick, count: usize, out: &mut Vec<f32>) {
        let mut sums = [0; 4 * BATCH];
        for first in (0..count).step_by(sums.len()) {
            let wanted = sums.len().min(count - first);
            self.bank.filter(
                Isa::current(),
                samples,
                at + first as Tick * step,
                step,
                &mut sums[..wanted.next_multiple_of(BATCH)],
            );
            out.extend(sums[..wanted].iter().map(|&sum| sum as f32 * self.bank.unit));
        }
    }
}

/// The normal equations for the coefficients that bring the signal nearest to known cells.
pub(super) struct Training {
    size: usize,
    products: Vec<f64>,
    correlations: Vec<f64>,
    target_energy: f64,
}

impl Training {
    pub(super) fn new(equalizer: &Equalizer) -> Self {
        let size = equalizer.coefficients.len();
        Training { size, products: vec![0.0; size * size], correlations: vec![0.0; size], target_energy: 0.0 }
    }

    /// Adds a run of cells. `signal` is the flat equalizer's output, without DC, at each cell and half a cell
    /// later. Both start the equalizer's reach before the first of `targets` and end as far after the last.
    pub(super) fn add(&mut self, signal: [&[f32]; 2], targets: &[f32]) {
        let (size, len) = (self.size, targets.len());
        let input = |n: usize| &signal[n % 2][n / 2..][..len];
        let dot = |a: &[f32], b: &[f32]| f64::from(dsp::dot(Isa::current(), a, b));
        for first in 0..2 {
            for row in first..size {
                // Two steps along a diagonal, the same products come one cell later.
                let mut sum = dot(input(row), input(first));
                for (row, column) in (row..size).zip(first..).step_by(2) {
                    if column >= 2 {
                        sum += f64::from(input(row)[len - 1] * input(column)[len - 1]);
                        sum -= f64::from(input(row - 2)[0] * input(column - 2)[0]);
                    }
                    self.products[row * size + column] += sum;
                }
            }
        }
        (0..size).for_each(|n| self.correlations[n] += dot(input(n), targets));
        self.target_energy += dot(targets, targets);
    }

    /// The best equalizer for an output that is then multiplied by `gain`. Where the signal is weaker than
    /// `stiffness` times its mean power, the response stays that of `prior`.
    pub(super) fn solve(mut self, prior: &Equalizer, gain: f32, stiffness: f64) -> Option<Equalizer> {
        let ridge = stiffness * self.products[0];
        let mut right = self.correlations.clone();
        for (n, coefficient) in prior.coefficients.iter().enumerate() {
            self.products[n * self.size + n] += ridge;
            right[n] += ridge * f64::from(coefficient * gain);
        }
        let best = dsp::solve_symmetric(self.products, right)?;
        // Least squares shrinks the levels to lessen the noise, and a detector wants them true.
        let level = best.iter().zip(&self.correlations).map(|(a, b)| a * b).sum::<f64>() / self.target_energy;
        let coefficients = best.iter().map(|value| (value / level) as f32 / gain).collect();
        (level > 0.2).then(|| Equalizer::new(coefficients, prior.samples_per_cell))
    }
}
