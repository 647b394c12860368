//! The sync separator: finding the pulses in demodulated luminance, at levels that it learns from each piece.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::vertical::{LINE, nearest, next_line};
use super::{LumaBand, Pulse, PulseKind, Syncs};
use crate::analogue::{Signal, Signals, When};
use crate::dsp::{Isa, quantile, round_within, vectorized};
use crate::packet::Packet;
use crate::runtime::Stage;

/// The signal is brought down to about this rate, which takes out most noise and any colour.
const WORKING_RATE: f64 = 5e6;

/// The levels are counted in so many steps to the usual depth of a sync.
const STEPS: f32 = 12.0;
/// Those that are counted above the highest tip, to hold it against.
const STEPS_ABOVE: f32 = 9.0;

/// Sync takes up 7 % of the time. Three steps with this share, and twice as many values as three just above, are its tip.
const LEAST_SHARE: f32 = 0.025;

/// The first slice lies this share of the usual depth above the tip, which suits a sync of half that depth too.
const FIRST_SLICE: f32 = 0.28;

/// The back porches that give the level of blanking, and the seconds after a sync's end at which they are taken.
const PORCHES: usize = 12;
const PORCH: Range<f64> = 2e-6..3.6e-6;

/// A shorter break in a pulse is a click of the demodulator.
const CLICK: f64 = 0.7e-6;

/// A piece has sync if so many of its pulses have two more a line apart, to within the seconds of jitter.
/// A fallback sees mostly noise, and needs more.
const FEWEST_LINES: usize = 2;
const FEWEST_FOR_A_FALLBACK: usize = 5;
const JITTER: f64 = 0.5e-6;

/// Marks the sync pulses of each piece. It finds the levels of their tips and of blanking anew in each.
#[derive(Clone, Debug)]
pub struct SyncSeparator {
    signal: String,
    tips: [f32; 2],
    depth: f32,
    when: When,
}

/// The luminance at the working rate.
struct Smooth<'a> {
    values: Vec<f32>,
    signal: &'a Signal,
    /// The signal's values for each of its own.
    run: usize,
}

vectorized! {
    /// The means of each `run` values, weighted 1, 2, 1 with their neighbours.
    fn thinned(values: &[f32], run: usize) -> Vec<f32> {
        let mut sums = vec![0.0; values.len() / run];
        match run {
            // The usual one vectorizes.
            4 => sums.iter_mut().zip(values.as_chunks().0).for_each(|(sum, [a, b, c, d])| *sum = a + b + c + d),
            _ => sums.iter_mut().zip(values.chunks_exact(run)).for_each(|(sum, run)| *sum = run.iter().sum()),
        }
        let mut means = vec![0.0; sums.len().saturating_sub(2)];
        for (mean, [before, own, after]) in means.iter_mut().zip(sums.array_windows()) {
            *mean = (before + 2.0 * own + after) / (4 * run) as f32;
        }
        means
    }
}

vectorized! {
    /// How many values lie in each of so many steps from `lowest` on.
    fn histogram(values: &[f32], lowest: f32, step: f32, steps: usize) -> Vec<f32> {
        const RUN: usize = 256;
        // Neighbours fall in one step and would wait for each other, so they take turns with several counts.
        const TURNS: usize = 8;
        let mut counts = vec![[0u32; TURNS]; steps + 1];
        let mut indices = [0; RUN];
        for run in values.chunks(RUN) {
            for (index, value) in indices.iter_mut().zip(run) {
                let place = (value - lowest) / step;
                *index = round_within(if place >= 0.0 { place.floor() } else { f32::MAX }, steps as f32);
            }
            for (turn, &index) in indices[..run.len()].iter().enumerate() {
                counts[index as usize][turn % TURNS] += 1;
            }
        }
        counts[..steps].iter().map(|counts| counts.iter().sum::<u32>() as f32).collect()
    }
}

impl<'a> Smooth<'a> {
    fn of(signal: &'a Signal) -> Result<Self> {
        let run = (signal.rate / WORKING_RATE).round().max(1.0) as usize;
        Ok(Smooth { values: thinned(Isa::current(), signal.real()?, run), signal, run })
    }

    fn time_of(&self, index: f64) -> f64 {
        self.signal.time_of((index + 1.0) * self.run as f64 + (self.run - 1) as f64 / 2.0)
    }

    fn mean(&self, times: Range<f64>) -> Option<f32> {
        let index = |time: f64| ((time - self.time_of(0.0)) * self.signal.rate / self.run as f64) as usize;
        let own = self.values.get(index(times.start)..=index(times.end))?;
        Some(own.iter().sum::<f32>() / own.len() as f32)
    }

    /// The first value from one on that is low, or not.
    fn next(&self, from: usize, level: f32, is_low: bool) -> Option<usize> {
        const RUN: usize = 16;
        let is_it = |value: &f32| (*value < level) == is_low;
        let has_it = |run: &[f32; RUN]| run.iter().fold(false, |any, value| any | is_it(value));
        let runs = self.values[from..].as_chunks::<RUN>().0;
        let first = from + RUN * runs.iter().position(has_it).unwrap_or(runs.len());
        Some(first + self.values[first..].iter().position(is_it)?)
    }

    /// When it crosses a level, just before a value. At its ends, that is their time.
    fn crossing(&self, index: usize, level: f32) -> f64 {
        match index.checked_sub(1).and_then(|before| self.values.get(before..=index)) {
            Some(&[before, after]) => {
                self.time_of(index as f64 - f64::from((after - level) / (after - before)))
            }
            _ => self.time_of(index as f64),
        }
    }

    /// The times for which it stays under a level.
    fn lows(&self, level: f32) -> impl Iterator<Item = Range<f64>> {
        let mut from = 0;
        let mut runs = std::iter::from_fn(move || {
            let start = self.next(from, level, true)?;
            from = self.next(start, level, false).unwrap_or(self.values.len());
            Some(self.crossing(start, level)..self.crossing(from, level))
        })
        .peekable();
        std::iter::from_fn(move || {
            let mut low = runs.next()?;
            while let Some(more) =
                runs.next_if(|next| next.start - low.end < CLICK && low.end - low.start > CLICK)
            {
                low.end = more.end;
            }
            Some(low)
        })
    }
}

impl SyncSeparator {
    /// What the names of a fallback's signals start with.
    const FALLBACK: &str = "other_";

    /// The tips lie between the two levels of `tips`, and blanking about `depth` above them.
    pub fn new(signal: &str, tips: [f32; 2], depth: f32) -> Result<Self> {
        ensure!(
            depth > 0.0 && (0.0..=100.0 * depth).contains(&(tips[1] - tips[0])),
            "the tips' range must rise, by at most 100 times the depth"
        );
        Ok(SyncSeparator { signal: signal.into(), tips, depth, when: When::Always })
    }

    /// Makes it a fallback. Where it finds sync, each signal `other_NAME` takes the place of `NAME`.
    pub fn only(self, when: When) -> Self {
        SyncSeparator { when, ..self }
    }

    fn tip(&self, values: &[f32]) -> Option<f32> {
        let step = self.depth / STEPS;
        let steps = ((self.tips[1] - self.tips[0]) / step + 1.0 + STEPS_ABOVE) as usize;
        let counts = histogram(Isa::current(), values, self.tips[0] - step, step, steps);
        let sums: Vec<f32> = counts.windows(3).map(|three| three.iter().sum()).collect();
        let is_tip = |near: &[f32]| {
            near[0] > LEAST_SHARE * values.len() as f32
                && near[0] >= near[1].max(near[2])
                && near[3..].iter().any(|above| near[0] > 2.0 * above)
        };
        let first = sums.windows(6).position(is_tip)?;
        Some(self.tips[0] + step * (first as f32 + 0.5 + (counts[first + 2] - counts[first]) / sums[first]))
    }

    /// The level of blanking. Macrovision raises some porches, which the median leaves out.
    fn blanking(&self, smooth: &Smooth, tip: f32) -> Option<f32> {
        let slice = tip + FIRST_SLICE * self.depth;
        let lines =
            smooth.lows(slice).filter(|low| PulseKind::of(low.end - low.start) == Some(PulseKind::Line));
        let porches = lines.filter_map(|low| smooth.mean(low.end + PORCH.start..low.end + PORCH.end));
        let is_possible = |porch: &f32| (slice..tip + 2.0 * self.depth).contains(porch);
        let porches: Vec<f32> = porches.filter(is_possible).take(PORCHES).collect();
        (!porches.is_empty()).then(|| quantile(porches, 0.5))
    }

    fn syncs(&self, smooth: &Smooth, span: &Range<f64>) -> Option<Syncs> {
        let tip = self.tip(&smooth.values)?;
        let mut syncs = Syncs::default();
        for low in smooth.lows(tip.midpoint(self.blanking(smooth, tip)?)) {
            let Some(kind) = PulseKind::of(low.end - low.start) else { continue };
            let own = low.start.max(span.start)..low.end.min(span.end);
            syncs.pulses.extend(span.contains(&low.start).then_some(Pulse { time: low.start, kind, tip }));
            syncs.lows.extend((kind == PulseKind::Broad && !own.is_empty()).then_some(own));
        }
        let is_line = |pulse: &&Pulse| {
            let next = next_line(&syncs.pulses, pulse, LINE);
            next.is_some_and(|next| nearest(&syncs.pulses, 2.0 * next.time - pulse.time, JITTER).is_some())
        };
        let fewest = if self.when == When::Always { FEWEST_LINES } else { FEWEST_FOR_A_FALLBACK };
        syncs.pulses.iter().filter(is_line).nth(fewest - 1).is_some().then_some(syncs)
    }
}

impl Stage for SyncSeparator {
    type In = Signals;
    type Out = Signals;

    fn process(&self, mut packet: Packet<Signals>) -> Result<Packet<Signals>> {
        let piece = &mut packet.payload;
        if !self.when.includes(piece) {
            return Ok(packet);
        }
        let syncs = self.syncs(&Smooth::of(piece.get(&self.signal)?)?, &piece.span);
        let band = if self.when == When::Always { LumaBand::Usual } else { LumaBand::Fallback };
        piece.band = syncs.is_some().then_some(band);
        if band == LumaBand::Fallback {
            for (name, signal) in piece.take_prefixed(Self::FALLBACK).into_iter().filter(|_| syncs.is_some())
            {
                piece.set(&name, signal);
            }
        }
        piece.syncs = syncs.unwrap_or_default();
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_thins_as_a_plain_loop_does() {
        let values = crate::testing::float_noise(1, 403);
        for run in [3, 4] {
            let sums: Vec<f32> = values.chunks_exact(run).map(|run| run.iter().sum()).collect();
            let mean = |near: &[f32]| (near[0] + 2.0 * near[1] + near[2]) / (4 * run) as f32;
            let plain: Vec<f32> = sums.windows(3).map(mean).collect();
            assert!(Isa::available().into_iter().all(|isa| thinned(isa, &values, run) == plain));
        }
    }

    #[test]
    fn every_instruction_set_counts_levels_as_a_plain_loop_does() {
        let mut values = crate::testing::float_noise(1, 1000);
        values.extend([-0.25, -0.1875, -0.125, 0.3125, f32::NAN, f32::INFINITY, f32::NEG_INFINITY, 1e30]);
        let count = |step: u8| {
            values.iter().filter(|&value| ((value + 0.25) / 0.0625).floor() == f32::from(step)).count()
        };
        let plain: Vec<f32> = (0..9).map(|step| count(step) as f32).collect();
        assert!(plain.iter().all(|&count| count > 0.0));
        assert!(Isa::available().into_iter().all(|isa| histogram(isa, &values, -0.25, 0.0625, 9) == plain));
    }
}
