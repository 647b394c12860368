//! Bridging the clicks that a head switch or a dropout leaves in demodulated sound.

use anyhow::Result;

use super::{Operation, Signal, Signals};
use crate::dsp::quantile;

/// A value counts as a click if it lies so many times the usual distance from the line between its neighbours.
const STANDS_OUT: f32 = 7.0;

/// Draws a straight line across each click. It works at a rate far above the sound's, where a click is still short.
#[derive(Clone, Copy, Debug)]
pub struct Declick {
    reach: f64,
}

impl Declick {
    /// A click rings for `reach` seconds either way.
    pub fn new(reach: f64) -> Self {
        Declick { reach }
    }
}

impl Operation for Declick {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        let mut values = signal.real()?.to_vec();
        let reach = (self.reach * signal.rate).ceil() as usize;
        let near = reach.div_ceil(4);
        let misses: Vec<f32> = values
            .windows(2 * near + 1)
            .map(|run| (run[near] - run[0].midpoint(run[2 * near])).abs())
            .collect();
        // The silence that fills up the last piece must not make all else stand out.
        let limit = STANDS_OUT * quantile(misses.iter().copied().step_by(3).filter(|&miss| miss > 0.0), 0.5);
        let clicks: Vec<usize> = (0..misses.len()).filter(|&n| misses[n] > limit).map(|n| n + near).collect();
        for run in clicks.chunk_by(|a, b| b - a <= 2 * reach) {
            let from = run[0].saturating_sub(reach);
            let to = (run[run.len() - 1] + reach).min(values.len() - 1);
            let mean = |run: &[f32]| run.iter().sum::<f32>() / run.len() as f32;
            // The filters ring at a piece's ends, so a click that reaches one is bridged from its other side alone.
            let before = from.checked_sub(near).map(|first| mean(&values[first..=from]));
            let after = values.get(to..=to + near).map(mean);
            let Some((before, after)) = before.or(after).zip(after.or(before)) else { continue };
            for (n, value) in values[from..=to].iter_mut().enumerate() {
                *value = before + (after - before) * n as f32 / (to - from).max(1) as f32;
            }
        }
        Ok(signal.with_values(values))
    }
}
