//! The recent course of a figure, and the best that it has been.

use std::collections::VecDeque;

use super::draw::chart;

/// The readings that are kept, and those that the best is held for. There are about four a second.
const HELD: usize = 240;

#[derive(Default)]
pub(super) struct Trend(VecDeque<Option<f64>>);

impl Trend {
    pub(super) fn push(&mut self, value: Option<f64>) {
        self.0.push_back(value);
        self.0.drain(..self.0.len().saturating_sub(HELD));
    }

    /// The least and the greatest that are held.
    pub(super) fn extremes(&self) -> Option<[f64; 2]> {
        let values = || self.0.iter().flatten().copied();
        Some([values().reduce(f64::min)?, values().reduce(f64::max)?])
    }

    /// The latest readings, the last at the right, on a scale between two values.
    pub(super) fn line(&self, [low, high]: [f64; 2], columns: usize) -> String {
        let share = |value: &Option<f64>| value.map_or(0.0, |value| ((value - low) / (high - low)).max(0.01));
        let mut shares: Vec<f64> =
            self.0.iter().rev().map(share).chain(std::iter::repeat(0.0)).take(columns).collect();
        shares.reverse();
        chart(&shares, columns, 1).remove(0)
    }
}
