//! Following the line syncs through a field.

use super::vertical::nearest;
use super::{Pulse, Syncs};
use crate::dsp::{Isa, quantile, running_median, vectorized};

/// In seconds: how far a sync may be from where it is expected, how much more for each that was missed, and how far
/// if the next bears it out, as after a head switch.
const SLACK: f64 = 1.2e-6;
const SLACK_GROWTH: f64 = 0.15e-6;
const JUMP: f64 = 14e-6;

/// A line whose length is off by more has a jump or a damaged sync, and tells nothing of the speed.
const STRAY: f64 = 0.12e-6;

/// The lines on each side that the speed is fitted to.
const REACH: usize = 36;

/// The times at which the rows of a field start, and the one after them.
#[derive(Clone, Debug)]
pub(super) struct Lines {
    pub(super) starts: Vec<f64>,
    pub(super) found: Vec<bool>,
}

impl Lines {
    pub(super) fn even(start: f64, line: f64, rows: usize) -> Self {
        let starts = (0..=rows).map(|row| start + row as f64 * line).collect();
        Lines { starts, found: vec![false; rows + 1] }
    }

    pub(super) fn follow(Syncs { pulses, lows }: &Syncs, start: f64, mut line: f64, rows: usize) -> Self {
        let mut lines = Lines::even(start, line, rows);
        let mut last = None::<usize>;
        for row in 0..=rows {
            let expected = if row == 0 { start } else { lines.starts[row - 1] + line };
            let missed = last.map_or(row + 8, |last| row - last - 1);
            let is_borne_out = |pulse: &&Pulse| nearest(pulses, pulse.time + line, SLACK / 2.0).is_some();
            let near = nearest(pulses, expected, (SLACK + SLACK_GROWTH * missed as f64).min(JUMP))
                .filter(|pulse| missed < 4 || is_borne_out(pulse));
            let Some(pulse) = near.or_else(|| nearest(pulses, expected, JUMP).filter(is_borne_out)) else {
                lines.starts[row] = expected;
                continue;
            };
            let miss = pulse.time - expected;
            for back in 0..last.map_or(row, |_| missed) {
                lines.starts[row - 1 - back] +=
                    miss * last.map_or(1.0, |_| (missed - back) as f64 / (missed + 1) as f64);
            }
            line += if missed == 0 && miss.abs() < 3.0 * STRAY { miss / 8.0 } else { 0.0 };
            lines.starts[row] = pulse.time;
            lines.found[row] = true;
            last = Some(row);
        }
        lines.smooth(line);
        // A vertical sync with no breaks hides the syncs of its lines.
        for (found, start) in lines.found.iter_mut().zip(&lines.starts).filter(|(found, _)| !**found) {
            *found = lows.iter().any(|low| low.contains(&(start + JUMP)));
        }
        lines
    }

    /// Lessens the noise of the edges, and puts right any that lies alone out of step. A jump stays.
    fn smooth(&mut self, line: f64) {
        for (row, near) in self.starts.clone().windows(3).enumerate() {
            let miss = near[0].midpoint(near[2]) - near[1];
            if miss.abs() < STRAY / 2.0 {
                self.starts[row + 1] += miss / 2.0;
            } else if (near[2] - near[0] - 2.0 * line).abs() < miss.abs() / 2.0 {
                self.starts[row + 1] += miss;
            }
        }
    }

    pub(super) fn count_found(&self) -> usize {
        self.found[1..].iter().filter(|&&found| found).count()
    }

    /// The time at so many rows from the start.
    pub(super) fn time_at(&self, rows: f64) -> f64 {
        let row = (rows as usize).min(self.starts.len() - 2);
        self.starts[row] + (rows - row as f64) * (self.starts[row + 1] - self.starts[row])
    }

    /// The length of each row as the tape's speed gives it, without noise and jumps.
    pub(super) fn steady_lengths(&self) -> Vec<f64> {
        let lengths: Vec<f64> = self.starts.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let around = |row: usize, reach: usize| row.saturating_sub(reach)..lengths.len().min(row + reach + 1);
        let narrow: Vec<f32> = lengths.iter().map(|&length| length as f32).collect();
        let misses: Vec<f32> =
            narrow.iter().zip(running_median(&narrow, 4)).map(|(own, usual)| (own - usual).abs()).collect();
        // A jump within a sync is shared by the lines on both sides.
        let limit = 4.0 * quantile(misses.iter().copied(), 0.8) + 4e-9;
        let is_steady = |row: usize| misses[around(row, 1)].iter().all(|&miss| miss < limit);
        let steady: Vec<f64> = (0..lengths.len()).map(|row| f64::from(is_steady(row))).collect();
        let [count, x, xx] = [0, 1, 2].map(|power| moments(Isa::current(), &steady, power));
        let fit = |lengths: &[f64]| -> Vec<f64> {
            let counted: Vec<f64> =
                lengths.iter().zip(&steady).map(|(length, steady)| length * steady).collect();
            let [y, xy] = [0, 1].map(|power| moments(Isa::current(), &counted, power));
            let on_line =
                |row: usize| (y[row] * xx[row] - xy[row] * x[row]) / (count[row] * xx[row] - x[row] * x[row]);
            (0..lengths.len()).map(|row| if count[row] > 4.0 { on_line(row) } else { lengths[row] }).collect()
        };
        // A line misses the bends of the flutter, which a second fit to what is left puts back.
        let first = fit(&lengths);
        let left: Vec<f64> = lengths.iter().zip(&first).map(|(length, first)| length - first).collect();
        first.iter().zip(fit(&left)).map(|(first, second)| first + second).collect()
    }
}

vectorized! {
    /// For each row, the sum of the values around it, times a bell and a power of their distance.
    fn moments(values: &[f64], power: i32) -> Vec<f64> {
        let padded = [&[0.0; REACH], values, &[0.0; REACH]].concat();
        let mut sums = vec![0.0; values.len()];
        for first in 0..=2 * REACH {
            let distance = first as f64 - REACH as f64;
            let weight = (1.0 - (distance / (REACH + 1) as f64).powi(2)).powi(2) * distance.powi(power);
            for (sum, value) in sums.iter_mut().zip(&padded[first..]) {
                *sum += weight * value;
            }
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_takes_moments_as_a_plain_loop_does() {
        let values: Vec<f64> = crate::testing::float_noise(1, 101).into_iter().map(f64::from).collect();
        let plain = |row: usize, power: i32| -> f64 {
            let distances = (0..).map(|other: i32| f64::from(other) - row as f64);
            let bell = |distance: f64| (1.0 - (distance / (REACH + 1) as f64).powi(2)).max(0.0).powi(2);
            distances
                .zip(&values)
                .map(|(distance, value)| value * bell(distance) * distance.powi(power))
                .sum()
        };
        for (isa, power) in Isa::available().into_iter().flat_map(|isa| [0, 1, 2].map(|power| (isa, power))) {
            let sums = moments(isa, &values, power);
            assert!((0..values.len()).all(|row| (sums[row] - plain(row, power)).abs() < 1e-9));
        }
    }
}
