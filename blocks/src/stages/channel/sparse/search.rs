//! Finding the cell rate of a sparse signal, and the best way to time its transitions.
//!
//! The usual distance between two transitions is a whole number of cells. The PLL is run at each such length, on the
//! transitions of each finder, and the pair that keeps the best time wins.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::pll::{Pll, Tick};
use super::transitions::{Finder, MOST_SMOOTHING, Trace, Transition, Transitions};
use crate::packet::RunLimits;

/// The cell lengths that can be found, in samples.
pub(in crate::stages::channel) const CELL_LENGTHS: std::ops::RangeInclusive<f64> = 2.0..=2000.0;

/// The transitions that one trial looks at, at most.
const MOST_TRANSITIONS: usize = 1 << 15;

/// Smoothing that leaves less of the power has taken out the signal.
const LEAST_POWER_LEFT: f64 = 0.02;

/// The run lengths that the usual distance is taken for, from the shortest up.
const RUNS_TRIED: usize = 8;

/// The PLL's gain in the search, and the others that the winner is tried with.
const USUAL_GAIN: f64 = 0.4;
const NARROW_GAIN: f64 = 0.15;
const WIDE_GAIN: f64 = 0.8;

/// A narrow PLL is slow to follow a change of speed, so it must score so many times as well.
const WORTH_A_NARROW_PLL: f64 = 1.15;

/// Distances within this share of one another are taken for one run length, and cell lengths within this for one.
const PEAK_SHIFT: f32 = 0.12;
const SAME_LENGTH: f64 = 0.02;

/// A group of so many transitions is in lock from this mean fit on, which is seven deviations above chance.
const GROUP: usize = 64;
const LOCKED_FIT: f64 = 0.6;

/// A tone fits any rate, so so many runs must be of other lengths than the usual one, and in lock too.
const FEWEST_OTHER_RUNS: usize = 16;

/// How a sparse signal is best read.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(in crate::stages::channel) struct Slicing {
    pub(super) finder: Finder,
    pub(super) gain: f64,
}

impl Slicing {
    pub(in crate::stages::channel) fn for_faint_signal(self) -> Self {
        Slicing { finder: Finder { is_faint: true, ..self.finder }, ..self }
    }

    pub(in crate::stages::channel) fn finds_like(&self, other: &Slicing) -> bool {
        self.finder == other.finder
    }

    /// Whether one that was stored can have come from a search.
    pub(in crate::stages::channel) fn is_sound(&self) -> bool {
        self.finder.smoothing <= MOST_SMOOTHING && (0.0..=1.0).contains(&self.gain)
    }
}

/// The outcome of one trial.
#[derive(Clone, Copy, Debug)]
pub(in crate::stages::channel) struct Lock {
    pub(in crate::stages::channel) slicing: Slicing,
    pub(in crate::stages::channel) samples_per_cell: f64,
    /// As the cells of a dense signal would have it.
    pub(in crate::stages::channel) noise: f32,
    /// It grows with the transitions in lock, and with how well they keep time.
    score: f64,
}

fn is_locked(group: &[Tick], runs: RunLimits) -> bool {
    group.iter().map(|tick| tick.fit(runs)).sum::<f64>() >= LOCKED_FIT * group.len().max(GROUP / 2) as f64
}

/// Whether most of these transitions are in lock.
pub(super) fn is_mostly_locked(ticks: &[Tick], runs: RunLimits) -> bool {
    let locked = ticks.chunks(GROUP).filter(|group| is_locked(group, runs));
    2 * locked.map(<[Tick]>::len).sum::<usize>() > ticks.len()
}

/// The transitions of all the tracks, in the order of time, up to the `most`.
pub(super) fn transitions_of(traces: &mut [Trace], finder: Finder, most: usize) -> Vec<Transition> {
    let mut all = Vec::new();
    for (track, trace) in traces.iter_mut().enumerate() {
        trace.smooth_to(finder.smoothing);
        all.extend(trace.first_transitions(finder, track, most));
    }
    all.sort_by(|a, b| a.time.total_cmp(&b.time));
    all.truncate(most);
    all
}

/// Whether these runs can be counted in just one length of cell.
fn fix_the_rate(locked: &[&Tick], runs: RunLimits) -> bool {
    let mut counts = BTreeMap::<usize, usize>::new();
    locked.iter().filter_map(|tick| tick.run).for_each(|run| *counts.entry(run).or_default() += 1);
    let Some((&usual, _)) = counts.iter().max_by_key(|(_, count)| **count) else { return false };
    // Of a longer cell, every run would be a multiple.
    let is_needed = |multiple: usize| {
        let others = locked.iter().filter(|tick| {
            tick.run.is_some_and(|run| run != usual && (multiple == 1 || run % multiple != 0))
        });
        let (count, fit) = others.fold((0, 0.0), |(count, fit), tick| (count + 1, fit + tick.fit(runs)));
        count >= FEWEST_OTHER_RUNS && fit >= LOCKED_FIT * count as f64
    };
    (1..=usual.min(RUNS_TRIED)).filter(|multiple| usual % multiple == 0).all(is_needed)
}

fn trial(transitions: &[Transition], tracks: usize, finder: Finder, pll: Pll, to_beat: f64) -> Option<Lock> {
    let ticks = pll.follow_deskewed(transitions, tracks);
    let locked: Vec<&Tick> =
        ticks.chunks(GROUP).filter(|group| is_locked(group, pll.runs)).flatten().collect();
    let score = locked.iter().map(|tick| tick.fit(pll.runs) - LOCKED_FIT).sum::<f64>();
    if score <= to_beat || !fix_the_rate(&locked, pll.runs) {
        return None;
    }
    let cells: usize = locked.iter().filter_map(|tick| tick.run).sum();
    let squared_errors: f64 = locked.iter().map(|tick| tick.error * tick.error).sum();
    Some(Lock {
        slicing: Slicing { finder, gain: pll.gain },
        samples_per_cell: crate::dsp::quantile(locked.iter().map(|tick| tick.samples_per_cell as f32), 0.5)
            .into(),
        noise: (2.0 * squared_errors / cells.max(1) as f64) as f32,
        score,
    })
}

/// The cell lengths that a short and a usual distance between transitions may stand for, the longest first.
fn cell_lengths(transitions: &[Transition], tracks: usize, runs: RunLimits) -> Vec<f64> {
    let mut last_times = vec![None; tracks];
    let distance = |transition: &Transition| {
        Some((transition.time - last_times[transition.track].replace(transition.time)?) as f32)
    };
    let distances: Vec<f32> = transitions.iter().filter_map(distance).collect();
    let mut lengths = Vec::new();
    for share in [0.15, 0.5] {
        // Peak shift splits one run length into several, so it takes the mean of those nearby.
        let rough = crate::dsp::quantile(distances.iter().copied(), share);
        let near = || distances.iter().filter(|&distance| (distance / rough - 1.0).abs() < PEAK_SHIFT);
        let distance = near().map(|&distance| f64::from(distance)).sum::<f64>() / near().count() as f64;
        lengths.extend((runs.shortest..=runs.longest).take(RUNS_TRIED).map(|run| distance / run as f64));
    }
    lengths.retain(|length| CELL_LENGTHS.contains(length));
    lengths.sort_by(|a, b| b.total_cmp(a));
    lengths.dedup_by(|shorter, longer| *shorter > (1.0 - SAME_LENGTH) * *longer);
    lengths
}

/// The best lock on these tracks, if there is any. With `known_length`, it tries no other.
pub(in crate::stages::channel) fn search(
    mut traces: Vec<Trace>,
    kind: Transitions,
    runs: RunLimits,
    known_length: Option<f64>,
) -> Option<Lock> {
    let tracks = traces.len();
    let power = |traces: &[Trace]| traces.iter().map(Trace::power).sum::<f64>();
    let least_power = LEAST_POWER_LEFT * power(&traces);
    let mut best: Option<(Lock, Vec<Transition>)> = None;
    let mut smoothing = None;
    for finder in kind.finders(traces.iter().all(Trace::is_logic)) {
        if smoothing.replace(finder.smoothing) != Some(finder.smoothing) {
            traces.iter_mut().for_each(|trace| trace.smooth_to(finder.smoothing));
            if power(&traces) < least_power {
                break;
            }
        }
        let transitions = transitions_of(&mut traces, finder, MOST_TRANSITIONS);
        let lengths =
            known_length.map_or_else(|| cell_lengths(&transitions, tracks, runs), |length| vec![length]);
        let is_resolved = |length: &f64| traces[0].resolves(length * runs.shortest as f64);
        for samples_per_cell in lengths.into_iter().filter(is_resolved) {
            let to_beat = best.as_ref().map_or(0.0, |(lock, _)| lock.score);
            let pll = Pll { samples_per_cell, gain: USUAL_GAIN, runs };
            if let Some(lock) = trial(&transitions, tracks, finder, pll, to_beat) {
                best = Some((lock, transitions.clone()));
            }
        }
    }
    let (lock, transitions) = best?;
    let with_gain = |gain: f64, to_beat: f64| {
        let pll = Pll { samples_per_cell: lock.samples_per_cell, gain, runs };
        trial(&transitions, tracks, lock.slicing.finder, pll, to_beat)
    };
    with_gain(NARROW_GAIN, WORTH_A_NARROW_PLL * lock.score)
        .or_else(|| with_gain(WIDE_GAIN, lock.score))
        .or(Some(lock))
}
