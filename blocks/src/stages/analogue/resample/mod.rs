//! Reading a signal between its values.

mod sums;

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Result, ensure};

use super::{Operation, Signal, Signals};
use crate::dsp::{self, Isa, polyphase};
use sums::{LANES, at_edge};

const PHASES: usize = 256;
const MOST_TAPS: usize = 4096;
const MOST_VALUES: f64 = 1e8;

/// A low-pass filter at each of many fractions of a value.
#[derive(Debug)]
pub(crate) struct Interpolator {
    cutoff: f64,
    taps: usize,
    bank: Vec<f32>,
}

/// With so many taps, the sum of each output is long enough to fill the vectors by itself.
const LONG: usize = 64;

fn sample_long(filter: &Interpolator, values: &[f32], start: f64, step: f64, out: &mut [f32]) {
    let taps = filter.taps;
    for (n, out) in out.iter_mut().enumerate() {
        let at = start + n as f64 * step + 1.0 - (taps / 2) as f64 + 0.5 / PHASES as f64;
        let first = at.floor() as i64;
        let phase =
            &filter.bank[(((at - at.floor()) * PHASES as f64) as usize).min(PHASES - 1) * taps..][..taps];
        *out = match values.get(first as usize..(first as usize).wrapping_add(taps)) {
            Some(near) => dsp::dot(Isa::current(), near, phase),
            None => at_edge(values, first, phase),
        };
    }
}

fn sample(isa: Isa, filter: &Interpolator, values: &[f32], start: f64, step: f64, out: &mut [f32]) {
    if filter.taps >= LONG {
        return sample_long(filter, values, start, step, out);
    }
    let first = start + 1.0 - (filter.taps / 2) as f64 + 0.5 / PHASES as f64;
    sums::weigh(isa, &filter.bank, values, polyphase::ticks(first), polyphase::ticks(step), out);
}

impl Interpolator {
    /// It is 6 dB down at `cutoff`, in cycles a value, and spans at least so many values. The latest few are kept.
    pub(crate) fn new(cutoff: f64, taps: f64) -> Arc<Self> {
        static KEPT: Mutex<Vec<Arc<Interpolator>>> = Mutex::new(Vec::new());
        let mut kept = KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        let taps = (taps as usize).clamp(1, MOST_TAPS).next_multiple_of(LANES);
        if let Some(found) = kept.iter().find(|kept| (kept.cutoff, kept.taps) == (cutoff, taps)) {
            return found.clone();
        }
        let phase = |phase: usize| {
            let time = |tap: usize| tap as f64 + 1.0 - (taps / 2) as f64 - phase as f64 / PHASES as f64;
            let weights: Vec<f64> =
                (0..taps).map(|tap| dsp::low_pass(time(tap), cutoff, taps as f64 / 2.0)).collect();
            let sum: f64 = weights.iter().sum();
            weights.into_iter().map(move |weight| (weight / sum) as f32)
        };
        kept.truncate(15);
        kept.insert(0, Arc::new(Interpolator { cutoff, taps, bank: (0..PHASES).flat_map(phase).collect() }));
        kept[0].clone()
    }

    /// The one that keeps two thirds of the band that both rates hold.
    pub(crate) fn between(from_rate: f64, to_rate: f64) -> Arc<Self> {
        let share = (to_rate / from_rate).min(1.0);
        Interpolator::new(0.5 * share, 16.0 / share)
    }

    /// Fills `out` from the index `start` on, at intervals of `step`.
    pub(crate) fn sample(&self, values: &[f32], start: f64, step: f64, out: &mut [f32]) {
        sample(Isa::current(), self, values, start, step, out);
    }

    /// `signal` at the times of `grid`.
    fn onto(signal: &Signal, grid: &Signal, len: usize) -> Signal {
        let filter = Interpolator::between(signal.rate, grid.rate);
        let part = |values: &Vec<f32>| {
            let mut out = vec![0.0; len];
            for (n, run) in out.chunks_mut(4096).enumerate() {
                let start = signal.index_at(grid.time_of(4096.0 * n as f64));
                filter.sample(values, start, signal.rate / grid.rate, run);
            }
            out
        };
        let mut resampled = grid.with_parts(signal.parts().iter().map(part).collect());
        resampled.centre = signal.centre;
        resampled
    }

    pub(super) fn resampled(signal: &Signal, rate: f64) -> Result<Signal> {
        let [first, end] = [0, signal.len()].map(|index| (signal.time_of(index as f64) * rate).ceil());
        ensure!(
            end - first < MOST_VALUES && signal.rate / rate <= (MOST_TAPS / 16) as f64,
            "one step cannot go from {} to {rate} samples a second",
            signal.rate
        );
        Ok(Interpolator::onto(signal, &Signal::new(rate, first as i64, Vec::new()), (end - first) as usize))
    }
}

/// Changes the rate by any ratio.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Resampler {
    /// To so many samples a second.
    To(f64),
    /// To the very times of the signal of this name, so that the two can be added.
    Like(String),
}

impl Operation for Resampler {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        match self {
            Resampler::To(rate) => Interpolator::resampled(signal, *rate),
            Resampler::Like(name) => piece.get(name).map(|grid| Interpolator::onto(signal, grid, grid.len())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_plain_sums_with_any_taps_and_at_the_edges() {
        let values = crate::testing::float_noise(1, 300);
        for taps in [8, 16, 24, 128] {
            let filter = Interpolator::new(0.4, taps as f64);
            let on = |isa| {
                let mut out = [0.0; 150];
                sample(isa, &filter, &values, -10.0, 2.25, &mut out);
                out
            };
            let all: Vec<_> = Isa::available().into_iter().map(on).collect();
            assert!(all.iter().all(|own| *own == all[0]));
            for (n, found) in all[0].iter().enumerate() {
                let phase = &filter.bank[n % 4 * PHASES / 4 * taps..][..taps];
                let plain = at_edge(&values, (9 * n / 4) as i64 - 9 - taps as i64 / 2, phase);
                assert!((found - plain).abs() < 1e-5, "{taps}: {n}");
            }
        }
    }
}
