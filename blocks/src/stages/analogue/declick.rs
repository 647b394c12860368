//! Bridging the clicks that a head switch or a dropout leaves in demodulated sound.

use std::ops::Range;

use anyhow::Result;

use super::{Operation, Signal, Signals};
use crate::dsp::quantile;

/// A value counts as a click if it lies so many times the usual distance from what its neighbours suggest.
const STANDS_OUT: f32 = 7.0;

/// A curve spans only as much of a click as has this share of its peak. The ringing beyond has no area, so it is not heard.
const CORE: f32 = 0.15;

/// A jump of phase misses by more than this share of the sample rate, in hertz, which the sound itself does not.
const MISS_OF_A_JUMP: f32 = 0.15;

/// Draws a line or a curve across each click. It works at a rate far above the sound's, where a click is still short.
#[derive(Clone, Copy, Debug)]
pub struct Declick {
    reach: f64,
    is_curved: bool,
    longest: f64,
}

fn mean(values: &[f32]) -> f32 {
    values.iter().sum::<f32>() / values.len() as f32
}

fn draw_line(values: &mut [f32], from: usize, to: usize, near: usize) {
    // The filters ring at a piece's ends, so a click that reaches one is bridged from its other side alone.
    let before = from.checked_sub(near).map(|first| mean(&values[first..=from]));
    let after = values.get(to..=to + near).map(mean);
    let Some((before, after)) = before.or(after).zip(after.or(before)) else { return };
    for (n, value) in values[from..=to].iter_mut().enumerate() {
        *value = before + (after - before) * n as f32 / (to - from).max(1) as f32;
    }
}

/// The cubic through the means of two runs of `side` values on each side of the gap.
fn draw_cubic(values: &mut [f32], gap: Range<usize>, side: usize) {
    let starts = [gap.start - 2 * side, gap.start - side, gap.end, gap.end + side];
    let places = starts.map(|start| start as f32 + (side - 1) as f32 / 2.0);
    // Distances from one of them keep the digits that matter.
    let base = values[gap.end];
    let means = starts.map(|start| mean(&values[start..start + side]) - base);
    for n in gap {
        let term = |own: usize| {
            let others = (0..4).filter(|&other| other != own).map(|other| places[other]);
            means[own] * others.map(|place| (n as f32 - place) / (places[own] - place)).product::<f32>()
        };
        values[n] = base + (0..4).map(term).sum::<f32>();
    }
}

impl Declick {
    /// A click rings for `reach` seconds either way.
    pub fn new(reach: f64) -> Self {
        Declick { reach, is_curved: false, longest: f64::INFINITY }
    }

    /// If it `is_curved`, it goes by cubics in place of lines. Loud treble then neither counts as a click, nor is cut by the bridge.
    pub fn curved(self, is_curved: bool) -> Self {
        Declick { is_curved, ..self }
    }

    /// What stands out for more than so many seconds is a sudden loud sound, and only a jump within it is bridged.
    pub fn at_most(self, longest: f64) -> Self {
        Declick { longest, ..self }
    }

    /// How far each value is from what those at steps of `near` suggest. The first is that of the value that it also gives.
    fn misses(&self, values: &[f32], near: usize) -> (Vec<f32>, usize) {
        let from = |first: usize| values.get(first * near..).unwrap_or_default().iter();
        let of_line = from(0).zip(from(1)).zip(from(2)).map(|((a, b), c)| b - a.midpoint(*c));
        if !self.is_curved {
            return (of_line.map(f32::abs).collect(), near);
        }
        let bends: Vec<f32> = of_line.collect();
        let from = |first: usize| bends.get(first * near..).unwrap_or_default().iter();
        let of_cubic = from(0).zip(from(1)).zip(from(2)).map(|((a, b), c)| (2.0 * b - a - c).abs());
        (of_cubic.collect(), 2 * near)
    }
}

impl Operation for Declick {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        let mut values = signal.real()?.to_vec();
        let reach = (self.reach * signal.rate).ceil() as usize;
        let near = reach.div_ceil(4);
        let (misses, first) = self.misses(&values, near);
        // The silence that fills up the last piece must not make all else stand out.
        let limit = STANDS_OUT * quantile(misses.iter().copied().step_by(3).filter(|&miss| miss > 0.0), 0.5);
        let clicks: Vec<usize> =
            (0..misses.len()).filter(|&n| misses[n] > limit).map(|n| n + first).collect();
        for run in clicks.chunk_by(|a, b| b - a <= 2 * reach) {
            let from = run[0].saturating_sub(reach);
            let to = (run[run.len() - 1] + reach).min(values.len() - 1);
            let peak = run.iter().map(|n| misses[n - first]).fold(0.0, f32::max);
            let above = |least: f32| {
                let mut core = run.iter().filter(|&n| misses[n - first] >= least);
                let start = core.next()?;
                Some(start.saturating_sub(near)..core.next_back().unwrap_or(start) + near + 1)
            };
            let is_short = |gap: &Range<usize>| gap.len() as f64 <= self.longest * signal.rate;
            let jump = || above(MISS_OF_A_JUMP * signal.rate as f32).filter(is_short);
            let Some(gap) = above(CORE * peak).filter(is_short).or_else(jump) else { continue };
            let side = reach.div_ceil(2).max(gap.len() / 4);
            let is_inside = gap.start >= 2 * side && gap.end + 2 * side <= values.len();
            if self.is_curved && is_inside {
                draw_cubic(&mut values, gap, side);
            } else if self.is_curved {
                // The run may reach far into a loud sound, and only its core is the click.
                draw_line(
                    &mut values,
                    from.max(gap.start.saturating_sub(reach)),
                    to.min(gap.end + reach),
                    near,
                );
            } else {
                draw_line(&mut values, from, to, near);
            }
        }
        Ok(signal.with_values(values))
    }
}
