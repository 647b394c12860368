//! Taking a track's cells at the times of its clock.

use std::sync::Arc;

use super::filters::Filter;
use super::line::CELLS_PER_KNOT;
use crate::dsp::polyphase::{BATCH, Bank, ticks};
use crate::dsp::{Isa, Samples, smoothed, vectorized};

/// The knots that one call of the filter may cover, if none lies further than so many cells from a steady speed.
const LONGEST_SPAN: usize = 4;
const STRAIGHT: f64 = 0.01;

/// The cells over which the drift is a straight line, and the runs of them that it is a mean of on each side.
const RUN: usize = 32;
const DRIFT_REACH: usize = 4;

/// So many samples show the digitizer's offset. What is left of it goes with the drift.
const SAMPLES_FOR_MEAN: usize = 1 << 13;

pub(super) struct Track<'a> {
    pub(super) samples: &'a [i16],
    pub(super) mean: f32,
}

impl<'a> Track<'a> {
    pub(super) fn of(samples: &'a [i16]) -> Self {
        Track { samples, mean: crate::dsp::mean(&samples[..samples.len().min(SAMPLES_FOR_MEAN)]) }
    }
}

/// A place at which the common clock changes its speed.
struct Bend {
    cell: usize,
    sample: f64,
    samples_per_cell: f64,
    /// Where it lies in a track's leads.
    step: f32,
}

/// The common clock of a burst, as straight spans.
pub(super) struct Sampler {
    bank: Arc<Bank>,
    bends: Vec<Bend>,
}

/// The value at a place between those of a series.
#[inline(always)]
fn between(series: &[f32], place: f32) -> f32 {
    let before = (place.max(0.0) as u32 as usize).min(series.len() - 1);
    let after = (before + 1).min(series.len() - 1);
    series[before] + (series[after] - series[before]) * (place - before as f32).clamp(0.0, 1.0)
}

vectorized! {
    /// Scales the sums. Hum and drift go with the mean of the cells around, as a ramp, since a step would look like a transition.
    fn without_drift(sums: &[i32], scale: f32, offset: f32) -> Vec<f32> {
        let mut cells = vec![0.0; sums.len().next_multiple_of(RUN)];
        for (cell, &sum) in cells.iter_mut().zip(sums) {
            *cell = sum as f32 * scale - offset;
        }
        let runs = cells.as_chunks_mut::<RUN>().0;
        let mut means = vec![0.0; runs.len()];
        for (mean, run) in means.iter_mut().zip(&*runs) {
            *mean = crate::dsp::total(*run) / RUN as f32;
        }
        let means = smoothed(&means, DRIFT_REACH);
        for (index, run) in runs.iter_mut().enumerate() {
            let from = (means[index.saturating_sub(1)] + means[index]) / 2.0;
            let to = (means[index] + means[(index + 1).min(means.len() - 1)]) / 2.0;
            for (n, cell) in run.iter_mut().enumerate() {
                *cell -= from + (to - from) * (n as f32 / RUN as f32);
            }
        }
        cells.truncate(sums.len());
        cells
    }
}

impl Sampler {
    /// `times` has the nominal cell of each knot. A track's leads lie `cells_per_lead` apart.
    pub(super) fn new(times: &[f64], samples_per_cell: f64, cells_per_lead: usize) -> Self {
        let is_straight = |span: &[f64]| {
            let pace = (span[span.len() - 1] - span[0]) / (span.len() - 1) as f64;
            span.iter().zip(0..).all(|(time, n)| (span[0] + pace * f64::from(n) - time).abs() < STRAIGHT)
        };
        let next = |&knot: &usize| {
            let mut ends = [LONGEST_SPAN, LONGEST_SPAN / 2, 1].into_iter().map(|span| knot + span);
            ends.find(|&end| times.get(knot..=end).is_some_and(is_straight))
        };
        let bend = |knot: usize| Bend {
            cell: knot * CELLS_PER_KNOT,
            sample: times[knot] * samples_per_cell,
            samples_per_cell: (times[knot.max(1)] - times[knot.max(1) - 1]) / CELLS_PER_KNOT as f64
                * samples_per_cell,
            step: times[knot] as f32 / cells_per_lead as f32 - 0.5,
        };
        let bends = std::iter::successors((times.len() > 1).then_some(0), next).map(bend).collect();
        Sampler { bank: Filter::LowPass { cutoff: 0.56 }.bank(samples_per_cell), bends }
    }

    /// The cells of a track that is ahead of the common clock by `leads` cells, as shares of full scale.
    pub(super) fn cells(&self, track: &Track, leads: &[f32]) -> Vec<f32> {
        let place =
            |bend: &Bend| ticks(bend.sample - f64::from(between(leads, bend.step)) * bend.samples_per_cell);
        let places: Vec<_> = self.bends.iter().map(place).collect();
        let count = self.bends.last().map_or(0, |last| last.cell);
        let mut sums = vec![0; count + BATCH];
        let isa = Isa::current();
        for ([from, to], [start, end]) in self.bends.array_windows().zip(places.array_windows()) {
            let cells = to.cell - from.cell;
            let out = &mut sums[from.cell..][..cells.next_multiple_of(BATCH)];
            // A span is a power of two of cells.
            self.bank.filter(isa, Samples::Wide(track.samples), *start, (end - start) >> cells.ilog2(), out);
        }
        without_drift(isa, &sums[..count], 1.0 / (32768.0 * self.bank.dc_gain), track.mean / 32768.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_takes_a_slow_drift_out_of_a_tone() {
        let tone = |n: usize| if n.is_multiple_of(2) { 1000 } else { -1000 };
        let sums: Vec<i32> = (0..1001).map(|n| tone(n) + n as i32).collect();
        let all: Vec<_> =
            Isa::available().into_iter().map(|isa| without_drift(isa, &sums, 1.0, 0.0)).collect();
        assert!(all.iter().all(|own| *own == all[0]));
        assert!((160..800).all(|n| (all[0][n] - tone(n) as f32).abs() < 1.0));
    }
}
