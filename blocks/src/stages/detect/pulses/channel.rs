//! A whitening filter and its target, fitted to decisions by least squares.

use super::search::Target;
use crate::dsp::{Isa, Lanes, solve_symmetric, vectorized};
use crate::packet::Shape;

/// The cells that the filter reaches either side.
const REACH: usize = 3;
const TAPS: usize = 2 * REACH + 1;
/// The taps, and the target but for its first value, which is one.
const UNKNOWNS: usize = TAPS + 2;
/// The transitions that the channel before a fit counts as. Constant data leaves most of a fit open.
const INERTIA: f64 = 1.5;

/// What turns the cells of a track into its transitions, convolved with a short target, in white noise.
#[derive(Clone, Copy, Debug)]
pub(super) struct Channel {
    taps: [f32; TAPS],
    pub(super) target: Target,
}

vectorized! {
    fn convolved(values: &[Lanes], taps: &[f32], before: usize) -> Vec<Lanes> {
        let mut out = vec![Lanes::default(); values.len()];
        for (cell, sum) in out.iter_mut().enumerate() {
            for (index, &tap) in taps.iter().enumerate() {
                *sum += values[(cell + index).saturating_sub(before).min(values.len() - 1)] * tap;
            }
        }
        out
    }
}

vectorized! {
    /// The lower triangle of the normal equations, and their right side as a last row.
    fn normal_equations(cells: &[Lanes], transitions: &[Lanes]) -> Vec<[Lanes; UNKNOWNS]> {
        let mut sums = vec![[Lanes::default(); UNKNOWNS]; UNKNOWNS + 1];
        for (near, decided) in cells.windows(TAPS).zip(transitions.windows(TAPS)) {
            let mut terms = [Lanes::default(); UNKNOWNS + 1];
            terms[..TAPS].copy_from_slice(near);
            terms[TAPS] = decided[REACH - 1] * -1.0;
            terms[TAPS + 1] = decided[REACH - 2] * -1.0;
            terms[UNKNOWNS] = decided[REACH];
            // The noise of silent cells would only pull the filter toward zero.
            let is_near = decided.iter().fold(Lanes::default(), |any, own| any.max(own.squared()));
            terms.iter_mut().for_each(|term| *term = *term * is_near);
            for (row, sums) in sums.iter_mut().enumerate() {
                for (sum, term) in sums.iter_mut().zip(&terms[..=row]) {
                    *sum += terms[row] * *term;
                }
            }
        }
        sums
    }
}

impl Channel {
    /// Where the search starts.
    pub(super) fn guess(shape: Shape) -> Channel {
        let (middle, next) = match shape {
            Shape::Pulse => ([-0.1, 1.0, -0.1], 0.0),
            Shape::Dipulse => ([0.0, 1.0, 0.0], -1.0),
            Shape::Step => ([-1.0, 1.0, 0.0], 0.0),
        };
        let mut taps = [0.0; TAPS];
        taps[REACH - 1..=REACH + 1].copy_from_slice(&middle);
        Channel { taps, target: [1.0, next, 0.0] }
    }

    pub(super) fn filtered(&self, cells: &[Lanes]) -> Vec<Lanes> {
        convolved(Isa::current(), cells, &self.taps, REACH)
    }

    /// What the filtered cells should be for these transitions.
    pub(super) fn expected(&self, transitions: &[Lanes]) -> Vec<Lanes> {
        let [own, next, last] = self.target;
        convolved(Isa::current(), transitions, &[last, next, own], 2)
    }

    /// The one that best gives these transitions, in all the lanes together.
    pub(super) fn fitted(&self, cells: &[Lanes], transitions: &[Lanes]) -> Channel {
        let sums = normal_equations(Isa::current(), cells, transitions);
        let sum = |row: usize, column: usize| f64::from(sums[row][column].0.iter().sum::<f32>());
        let own = |n: usize| f64::from(if n < TAPS { self.taps[n] } else { self.target[n - TAPS + 1] });
        let entry = |n: usize| {
            let (row, column) = (n / UNKNOWNS, n % UNKNOWNS);
            sum(row, column) + if row == column { INERTIA } else { 0.0 }
        };
        let right = (0..UNKNOWNS).map(|n| sum(UNKNOWNS, n) + INERTIA * own(n)).collect();
        solve_symmetric((0..UNKNOWNS * UNKNOWNS).map(entry).collect(), right).map_or(*self, |found| Channel {
            taps: std::array::from_fn(|n| found[n] as f32),
            target: [1.0, found[TAPS] as f32, found[TAPS + 1] as f32],
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn every_instruction_set_fits_the_channel_that_undoes_a_response() {
        let levels: Vec<f32> = random_bits(1, 600).iter().map(f32::from).collect();
        let steps: Vec<f32> = levels.array_windows().map(|[before, after]| after - before).collect();
        let plain = steps.array_windows().map(|[earlier, own, later]| own + 0.25 * (earlier + later));
        let cells: Vec<Lanes> = plain.map(Lanes::all).collect();
        let transitions: Vec<Lanes> = steps[1..=cells.len()].iter().map(|&step| Lanes::all(step)).collect();
        let on =
            |isa| (convolved(isa, &cells, &[0.5, -1.0, 0.2], 1), normal_equations(isa, &cells, &transitions));
        assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::current())));
        let channel = Channel::guess(Shape::Pulse).fitted(&cells, &transitions);
        let pairs = channel.filtered(&cells).into_iter().zip(channel.expected(&transitions));
        assert!(pairs.skip(4).take(580).all(|(found, expected)| (found - expected).0[0].abs() < 0.05));
    }
}
