//! Training the equalizer by least squares, with Tikhonov regularization toward a prior response.

use std::f64::consts::PI;

use super::equalizer::{Equalizer, LONG};
use super::pll::BLOCK;
use super::reading::Reading;
use crate::detect::{Detector, RunLimited, ideal_cells};
use crate::dsp::{self, Isa, Samples, polyphase, vectorized};
use crate::packet::{Bits, Mark, RunLimits};

/// What an equalizer may do with the signal above half the cell rate, which mirrors the signal below.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Image {
    Used,
    /// Write equalization makes it strong. Then it can cancel peak shift, but also the slope that the clock steers by.
    Shunned,
}

/// Where a shunned image starts, in cycles a cell, and the noise that is supposed there, over the signal's power.
const IMAGE_EDGE: f64 = 0.6;
const IMAGE_NOISE: f64 = 0.5;

pub(super) fn dot(a: &[f32], b: &[f32]) -> f64 {
    dsp::dot(Isa::current(), a, b).into()
}

/// Adds the products of an equalizer's `size` inputs to the lower triangle of a matrix. Each is half a cell after the last.
pub(super) fn add_products<'a>(products: &mut [f64], size: usize, input: impl Fn(usize) -> &'a [f32]) {
    let len = input(0).len();
    for first in 0..2 {
        for row in first..size {
            // Two steps along a diagonal, the same products come one cell later.
            let mut sum = dot(input(row), input(first));
            for (row, column) in (row..size).zip(first..).step_by(2) {
                if column >= 2 {
                    sum += f64::from(input(row)[len - 1] * input(column)[len - 1]);
                    sum -= f64::from(input(row - 2)[0] * input(column - 2)[0]);
                }
                products[row * size + column] += sum;
            }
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
        let input = |n: usize| &signal[n % 2][n / 2..][..targets.len()];
        add_products(&mut self.products, self.size, input);
        (0..self.size).for_each(|n| self.correlations[n] += dot(input(n), targets));
        self.target_energy += dot(targets, targets);
    }

    /// Adds the products that noise on the image would give.
    fn shun_image(&mut self) {
        let density = IMAGE_NOISE * self.products[0];
        for lag in 0..self.size {
            let angle = PI * lag as f64;
            let product =
                density * if lag == 0 { 1.0 - IMAGE_EDGE } else { -(angle * IMAGE_EDGE).sin() / angle };
            (lag..self.size).for_each(|row| self.products[row * self.size + row - lag] += product);
        }
    }

    /// The best equalizer, which needs no further gain. Where the signal is weaker than `regularization` times its mean
    /// power, the response stays that of `prior`.
    pub(super) fn solve(
        mut self,
        prior: &Equalizer,
        samples_per_cell: f64,
        regularization: f64,
    ) -> Option<Equalizer> {
        let level_of = |coefficients: &[f64]| {
            coefficients.iter().zip(&self.correlations).map(|(a, b)| a * b).sum::<f64>() / self.target_energy
        };
        let before: Vec<f64> = prior.coefficients.iter().map(|&value| value.into()).collect();
        let ridge = regularization * self.products[0];
        let gain = 1.0 / level_of(&before);
        let right =
            self.correlations.iter().zip(&before).map(|(sum, value)| sum + ridge * gain * value).collect();
        (0..self.size).for_each(|n| self.products[n * self.size + n] += ridge);
        let best = dsp::solve_symmetric(self.products, right)?;
        // Least squares shrinks the levels to lessen the noise, and a detector wants them true.
        let level = level_of(&best);
        let coefficients = best.iter().map(|value| (value / level) as f32);
        (level > 0.2).then(|| Equalizer::new(coefficients.collect(), samples_per_cell))
    }
}

/// With more noise, a block's decisions are not worth training on.
const MOST_NOISE: f32 = 0.08;

/// A block that repeats what lies up to this many cells away is constant data or a tone. Training on it would fit
/// the equalizer to a few frequencies.
const LONGEST_REPEAT: usize = 200;

/// The cells that may differ in a repeat.
const REPEAT_ERRORS: u32 = 10;

/// Slight, so that the prior counts only at frequencies where the signal has next to no power.
const REGULARIZATION: f64 = 3e-4;

vectorized! {
    /// Whether the 64 bits at a place come again near it, in either polarity.
    pub(crate) fn is_repeat(decided: &Bits, at: usize) -> bool {
        let own = decided.window(at);
        let first = at.saturating_sub(LONGEST_REPEAT);
        let mut repeats = 0;
        for start in (first..first + LONGEST_REPEAT).step_by(64) {
            let low = decided.window(start);
            let high = decided.window(start + 64);
            for shift in 0..64 {
                let other = start + shift;
                let differing = (own ^ (low >> shift | high << 1 << (63 - shift))).count_ones();
                let counts = (other.abs_diff(at) >= 2) & (other < first + LONGEST_REPEAT);
                repeats |= u64::from(counts & (differing.min(64 - differing) <= REPEAT_ERRORS));
            }
        }
        repeats != 0
    }
}

/// The blocks of a reading that are trained on: those from the `first` on, of which the `fewest` must be fit for it.
#[derive(Clone, Copy)]
pub(super) struct Blocks {
    pub(super) first: usize,
    pub(super) fewest: usize,
    /// No block is constant data, even if it comes again as a short randomizer's sequence does.
    pub(super) are_randomized: bool,
}

/// Whether a block of so many `cells` is worth training on. It starts at the bit `at` of those `decided`.
pub(super) fn is_fit(mark: &Mark, cells: usize, decided: &Bits, at: usize, are_randomized: bool) -> bool {
    cells == BLOCK
        && mark.has_signal
        && mark.noise < Some(MOST_NOISE)
        && (are_randomized || !is_repeat(Isa::current(), decided, at))
}

/// Trains on the blocks of a reading, with the detector's decisions as the truth, if enough of them are fit for
/// it. Gives the equalizer and the mean of the samples.
pub(super) fn on_decisions(
    samples: Samples,
    reading: &Reading,
    blocks: Blocks,
    prior: &Equalizer,
    flat: &Equalizer,
    image: Image,
    runs: RunLimits,
) -> Option<(Equalizer, f32)> {
    let Blocks { first, fewest, are_randomized } = blocks;
    let marks = &reading.marks[first..];
    let first_cell = marks.first()?.cell;
    let reach = prior.reach();
    let decided = RunLimited::pr4(runs).detect(&reading.cells[first_cell..]);
    let is_fit = |(mark, end): (&Mark, usize)| {
        is_fit(mark, end - mark.cell, &decided, mark.cell - first_cell, are_randomized)
    };
    let ends = marks[1..].iter().map(|next| next.cell).chain([reading.cells.len()]);
    let fit: Vec<&Mark> =
        marks.iter().zip(ends).filter(|&block| is_fit(block)).map(|(mark, _)| mark).collect();
    if fit.len() < fewest {
        return None;
    }

    let index = |cell: usize| reading.sample_of(cell) as usize;
    let dc = samples.part(index(first_cell)..index(reading.cells.len())).mean();
    let ideal = ideal_cells(&decided).collect::<Vec<_>>();
    let mut training = Training::new(prior);
    for run in fit.chunk_by(|a, b| a.cell + BLOCK == b.cell).filter(|run| run.len() * BLOCK > 2 * reach) {
        let signal = [0, 1].map(|half| {
            let mut signal = Vec::with_capacity(run.len() * BLOCK);
            for mark in run {
                let at = polyphase::ticks(mark.sample);
                let step = polyphase::ticks(mark.samples_per_cell);
                flat.sample((samples, dc), at + half * step / 2, step, BLOCK, &mut signal);
            }
            signal
        });
        let targets = &ideal[run[0].cell - first_cell + reach - 2..][..run.len() * BLOCK - 2 * reach];
        training.add([&signal[0], &signal[1]], targets);
    }
    if image == Image::Shunned {
        training.shun_image();
    }
    // The far taps of a long equalizer would miss their cells if its speed were not the signal's.
    let usual_length = fit.iter().map(|mark| mark.samples_per_cell).sum::<f64>() / fit.len() as f64;
    let samples_per_cell = if reach > LONG { usual_length } else { prior.samples_per_cell() };
    Some((training.solve(prior, samples_per_cell, REGULARIZATION)?, dc))
}
