//! Fitting a fractionally spaced equalizer to any target by least squares, and a generalized target with it.
//!
//! Let R be the products of the equalizer's inputs, A those of the delayed bits as ±½, and C the correlations of the two.
//! The best equalizer for a target g is R⁻¹Cg, and leaves the error gᵀMg, with M = A − CᵀR⁻¹C. Of the targets whose first
//! tap is one, M⁻¹e₀ / e₀ᵀM⁻¹e₀ leaves the least.

use std::ops::Range;

use super::TargetChoice;
use super::equalizer::Equalizer;
use super::training::{add_products, dot};
use crate::dsp::{self, Isa, Samples, polyphase, vectorized};
use crate::packet::{Bits, Cells, Target};

/// The cells either side of the equalizer's centre, at least. A longer target needs the pulses moved as well as shaped.
pub(super) const LEAST_REACH: usize = 10;

/// The share of their power that is added to the diagonals of R and M, which is well above their rounding errors.
const REGULARIZATION: f64 = 3e-5;

/// The cells that are worked on at once, which stay in the cache and keep the precision of their sums.
const PIECE: usize = 4096;

/// An equalizer whose output has less of the target in it has found no signal.
const LEAST_LEVEL: f64 = 1e-3;

/// An equalizer's input: the signal at each cell and half a cell later.
pub(super) struct HalfCells {
    /// Each starts with `reach` zeros.
    halves: [Vec<f32>; 2],
    reach: usize,
}

vectorized! {
    fn add_weighted(sums: &mut [f32], values: &[f32], weight: f32) {
        for (sum, value) in sums.iter_mut().zip(values) {
            *sum += weight * value;
        }
    }
}

impl HalfCells {
    /// For an equalizer that spans `reach` cells either side of its centre.
    pub(super) fn new(reach: usize) -> Self {
        HalfCells { halves: [vec![0.0; reach], vec![0.0; reach]], reach }
    }

    /// Adds so many `cells` from a `sample` on, through the interpolator `flat`. The samples come with their mean.
    pub(super) fn extend(
        &mut self,
        flat: &Equalizer,
        samples: (Samples, f32),
        sample: f64,
        samples_per_cell: f64,
        cells: usize,
    ) {
        let step = polyphase::ticks(samples_per_cell);
        for (half, values) in (0..).zip(&mut self.halves) {
            flat.sample(samples, polyphase::ticks(sample) + half * step / 2, step, cells, values);
        }
    }

    /// Adds the silence that the equalizer sees after the last cell.
    pub(super) fn finish(&mut self) {
        self.halves.iter_mut().for_each(|values| values.resize(values.len() + self.reach, 0.0));
    }

    fn coefficients(&self) -> usize {
        4 * self.reach + 1
    }

    /// What a coefficient weighs for each of these cells.
    fn input(&self, coefficient: usize, cells: &Range<usize>) -> &[f32] {
        &self.halves[coefficient % 2][coefficient / 2..][cells.clone()]
    }

    /// The output of an equalizer at these cells.
    pub(super) fn equalized(&self, fit: &Fit, cells: Range<usize>) -> Vec<f32> {
        let mut output = vec![0.0; cells.len()];
        for (sums, piece) in output.chunks_mut(PIECE).zip(pieces(cells)) {
            for (n, &weight) in fit.coefficients.iter().enumerate() {
                add_weighted(Isa::current(), sums, self.input(n, &piece), weight);
            }
        }
        output
    }
}

fn pieces(cells: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    cells.clone().step_by(PIECE).map(move |first| first..cells.end.min(first + PIECE))
}

/// Values as cells, after a `gain`.
pub(super) fn quantized(values: &[f32], gain: f32) -> impl Iterator<Item = i16> + '_ {
    values
        .iter()
        .map(move |value| dsp::round_within(value * gain * f32::from(Cells::ONE), f32::from(i16::MAX)))
}

/// R, C and A, summed over some cells.
#[derive(Clone)]
pub(super) struct Equations {
    size: usize,
    taps: usize,
    signal_products: Vec<f64>,
    /// A row for each of the target's taps.
    correlations: Vec<f64>,
    bit_products: Vec<f64>,
    pub(super) cells: f64,
}

/// An equalizer for a target.
pub(super) struct Fit {
    coefficients: Vec<f32>,
    /// The share of the target that its output has. Least squares shrinks the levels to lessen the noise.
    pub(super) level: f32,
    /// The share that a detector should get.
    pub(super) wanted_level: f32,
}

/// The equations solved for each tap alone, from which the answer for any target follows.
struct Solution<'a> {
    equations: &'a Equations,
    /// The columns of R⁻¹C.
    equalizers: Vec<Vec<f64>>,
    /// CᵀR⁻¹C.
    explained: Vec<f64>,
}

fn regularized(mut matrix: Vec<f64>, size: usize, power: f64) -> Vec<f64> {
    matrix.iter_mut().step_by(size + 1).for_each(|diagonal| *diagonal += REGULARIZATION * power);
    matrix
}

impl Equations {
    pub(super) fn new(signal: &HalfCells, choice: TargetChoice) -> Self {
        let size = signal.coefficients();
        let taps = choice.taps();
        Equations {
            size,
            taps,
            signal_products: vec![0.0; size * size],
            correlations: vec![0.0; taps * size],
            bit_products: vec![0.0; taps * taps],
            cells: 0.0,
        }
    }

    /// Adds a run of cells, but for any at the very start whose bits are not all known.
    pub(super) fn add(&mut self, signal: &HalfCells, bits: &Bits, cells: Range<usize>) {
        let memory = self.taps - 1;
        for piece in pieces(cells.start.max(memory)..cells.end) {
            let level = |cell: usize| f32::from(bits.get(cell)) - 0.5;
            let levels: Vec<f32> = (piece.start - memory..piece.end).map(level).collect();
            let delayed = |tap: usize| &levels[memory - tap..][..piece.len()];
            let input = |coefficient: usize| signal.input(coefficient, &piece);
            add_products(&mut self.signal_products, self.size, input);
            for (n, sum) in self.correlations.iter_mut().enumerate() {
                *sum += dot(delayed(n / self.size), input(n % self.size));
            }
            for (n, sum) in self.bit_products.iter_mut().enumerate() {
                *sum += dot(delayed(n / self.taps), delayed(n % self.taps));
            }
            self.cells += piece.len() as f64;
        }
    }

    /// Adds a `share` of other equations.
    pub(super) fn absorb(&mut self, other: &Equations, share: f64) {
        let add =
            |own: &mut [f64], other: &[f64]| own.iter_mut().zip(other).for_each(|(a, b)| *a += share * b);
        add(&mut self.signal_products, &other.signal_products);
        add(&mut self.correlations, &other.correlations);
        add(&mut self.bit_products, &other.bit_products);
        self.cells += share * other.cells;
    }

    fn solve(&self) -> Option<Solution<'_>> {
        let products = regularized(self.signal_products.clone(), self.size, self.signal_products[0]);
        let rows = || self.correlations.chunks(self.size);
        let equalizers: Vec<Vec<f64>> =
            rows().map(|row| dsp::solve_symmetric(products.clone(), row.to_vec())).collect::<Option<_>>()?;
        let inner = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let explained =
            rows().flat_map(|row| equalizers.iter().map(move |column| inner(row, column))).collect();
        Some(Solution { equations: self, equalizers, explained })
    }
}

impl Solution<'_> {
    fn fit(&self, target: &Target, choice: TargetChoice) -> Option<Fit> {
        let Equations { size, taps, bit_products, .. } = self.equations;
        let tap = |n: usize| f64::from(target.taps()[n]);
        let energy = |matrix: &[f64]| {
            matrix.iter().enumerate().map(|(n, product)| tap(n / taps) * product * tap(n % taps)).sum::<f64>()
        };
        let level = Some(energy(&self.explained) / energy(bit_products));
        let level = level.filter(|level| level.is_finite() && *level > LEAST_LEVEL)? as f32;
        let coefficient =
            |n: usize| (0..*taps).map(|lag| tap(lag) * self.equalizers[lag][n]).sum::<f64>() as f32;
        // A monic target's error is white with the levels as they are, and its bias is the same for any bits.
        let wanted_level = if choice.fixed().is_some() { 1.0 } else { level };
        Some(Fit { coefficients: (0..*size).map(coefficient).collect(), level, wanted_level })
    }
}

/// The monic target that leaves the least error in all these together.
fn monic_target(solutions: &[Solution], taps: usize) -> Option<Target> {
    let error = |n: usize| solutions.iter().map(|own| own.equations.bit_products[n] - own.explained[n]).sum();
    let power = solutions.iter().map(|own| own.equations.bit_products[0]).sum();
    let errors = regularized((0..taps * taps).map(error).collect(), taps, power);
    let best = dsp::solve_symmetric(errors, (0..taps).map(|tap| f64::from(tap == 0)).collect())?;
    Target::new(best.iter().map(|tap| (tap / best[0]) as f32).collect()).ok()
}

/// One target, and an equalizer for each of the `segments`. Gives `None` if any has no signal.
pub(super) fn fit(segments: &[Equations], choice: TargetChoice) -> Option<(Target, Vec<Fit>)> {
    let solutions: Vec<Solution> = segments.iter().map(Equations::solve).collect::<Option<_>>()?;
    let target = choice.fixed().or_else(|| monic_target(&solutions, choice.taps()))?;
    Some((target, solutions.iter().map(|solution| solution.fit(&target, choice)).collect::<Option<_>>()?))
}
