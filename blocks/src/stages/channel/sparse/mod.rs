//! The receiver for sparse signals: transitions are found one by one, and a PLL counts the cells between them.
//!
//! Its cells are those that PR4 would give for the same magnetization, so any detector can follow. A transition that
//! is nearly half a cell off is shared between its two cells, by their likelihoods.

mod pll;
mod search;
mod slicer;
mod transitions;

use pll::{Pll, Tick};
pub(super) use search::{CELL_LENGTHS, Lock, Slicing};
pub use slicer::{Run, Runs, Slicer};
use transitions::Trace;
pub use transitions::Transitions;

use super::pll::BLOCK;
use super::reading::Reading;
use crate::dsp::{Samples, round_within};
use crate::packet::{Cells, Mark, RunLimits};

/// The cells of silence that a reading has before its first transition and after its last.
const MARGIN: usize = BLOCK;

/// A block is in lock while its transitions' mean square timing error is below this. Random ones give 1/12.
const ERROR_IN_LOCK: f64 = 0.06;

/// The jitter is averaged over about so many transitions, and counts as this much at least.
const JITTER_MEMORY: f64 = 32.0;
const LEAST_VARIANCE: f64 = 0.003;

/// This share of each timing error stays in the cells, so that a detector can rank even the sure transitions.
const ERROR_KEPT: f64 = 0.1;

/// What is known of a sparse signal beforehand.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sparse {
    pub(super) transitions: Transitions,
    /// Those that share one clock. The samples are frames with one of each.
    pub(super) tracks: usize,
}

impl Sparse {
    fn traces(self, samples: Samples) -> Vec<Trace> {
        let samples = samples.wide();
        let of =
            |track: usize| samples.chunks_exact(self.tracks).map(|frame| f32::from(frame[track])).collect();
        (0..self.tracks).map(|track| Trace::new(of(track))).collect()
    }

    pub(super) fn is_logic(self, samples: Samples) -> bool {
        self.traces(samples).iter().all(Trace::is_logic)
    }

    /// Finds the rate and the way to read these samples.
    pub(super) fn learn(self, samples: Samples, runs: RunLimits, known_length: Option<f64>) -> Option<Lock> {
        search::search(self.traces(samples), self.transitions, runs, known_length)
    }

    /// A `bandwidth` above one makes the PLL follow faster changes of speed.
    pub(super) fn reader(
        self,
        slicing: Slicing,
        samples_per_cell: f64,
        runs: RunLimits,
        bandwidth: f32,
    ) -> SparseReader {
        let gain = (slicing.gain * f64::from(bandwidth)).min(1.0);
        SparseReader { sparse: self, slicing, pll: Pll { samples_per_cell, gain, runs } }
    }
}

pub(super) struct SparseReader {
    sparse: Sparse,
    slicing: Slicing,
    pll: Pll,
}

impl SparseReader {
    fn ticks(&self, samples: Samples) -> Vec<Tick> {
        let transitions =
            search::transitions_of(&mut self.sparse.traces(samples), self.slicing.finder, usize::MAX);
        self.pll.follow_deskewed(&transitions, self.sparse.tracks)
    }

    /// Whether most of these samples' transitions are in lock.
    pub(super) fn suits(&self, samples: Samples) -> bool {
        search::is_mostly_locked(&self.ticks(samples), self.pll.runs)
    }

    /// Several tracks become one stream, with a cell of each in turn.
    ///
    /// It also gives each cell whose transition may belong to a neighbour, with the chance of that.
    pub(super) fn read(&self, samples: Samples) -> (Reading, Vec<(usize, f32)>) {
        let mut ticks = self.ticks(samples);
        let tracks = self.sparse.tracks;
        // A second pulse within a cell is the first one's ringing. Two edges there are a glitch, and cancel.
        if tracks > 1 || self.slicing.finder.only_rising.is_some() {
            ticks.retain(|tick| tick.run != Some(0));
        }
        let place = |tick: &Tick| (MARGIN + tick.cell) * tracks + tick.track;
        ticks.sort_by_key(place);
        let len = ticks.last().map_or(0, |last| (place(last) + MARGIN * tracks).next_multiple_of(BLOCK));

        let mut cells = vec![0.0; len];
        let mut risks = Vec::new();
        let mut sign = 1.0;
        let mut variance = LEAST_VARIANCE;
        for tick in &ticks {
            variance += (tick.error * tick.error - variance) / JITTER_MEMORY;
            let log_odds = (1.0 - 2.0 * tick.error.abs()) / (2.0 * variance.max(LEAST_VARIANCE));
            let risk = 1.0 / (1.0 + log_odds.exp());
            // Among several tracks, the next cell in the stream is not the next in time.
            let share = if tracks == 1 { risk.max(ERROR_KEPT * tick.error.abs()) } else { 0.0 };
            let own = place(tick);
            let other = if tick.error > 0.0 { place(tick) + 1 } else { place(tick) - 1 };
            for (first, height) in [(own, 1.0 - share), (other, share)] {
                cells[first..first + 2].iter_mut().for_each(|cell| *cell += (sign * height) as f32);
            }
            risks.extend((risk > 1e-6).then_some((own, risk as f32)));
            sign = -sign;
        }
        let one = f32::from(Cells::ONE);
        let cells = cells.into_iter().map(|cell| round_within(cell * one, 4.0 * one)).collect();
        let marks = (0..len).step_by(BLOCK).map(|cell| self.mark(cell, &ticks, place)).collect();
        (Reading { cells, marks }, risks)
    }

    fn mark(&self, cell: usize, ticks: &[Tick], place: impl Fn(&Tick) -> usize) -> Mark {
        let [first, end] = [cell, cell + BLOCK].map(|cell| ticks.partition_point(|tick| place(tick) < cell));
        let own = &ticks[first..end];
        let nearest = &ticks[first.min(ticks.len() - 1)];
        let samples_per_cell = nearest.samples_per_cell / self.sparse.tracks as f64;
        let is_forbidden = |tick: &Tick| tick.run.is_some_and(|run| !self.pll.runs.allow(run));
        let squared_errors: f64 =
            own.iter().map(|tick| if is_forbidden(tick) { 0.25 } else { tick.error * tick.error }).sum();
        Mark {
            cell,
            sample: nearest.boundary
                + (cell as f64 - (place(nearest) - nearest.track) as f64) * samples_per_cell,
            samples_per_cell,
            // In PR4 a timing error shows in two cells.
            noise: Some((2.0 * squared_errors / BLOCK as f64) as f32),
            has_signal: squared_errors < ERROR_IN_LOCK * own.len() as f64,
        }
    }
}
