//! Keeping one frame for each place on the tape.
//!
//! A sync search marks every match, stretches overlap, and a stretch may be read twice. So frames come several times,
//! not quite in order, and among false ones.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::packet::{Check, Confidence, Parsed, Stretch, Word};

/// The evidence for a sync that chance gives about once in 64 stretches.
const SURE_SYNC: f32 = 24.0;

/// The cells by which two readings may differ on where a frame starts or ends.
const SLACK: f64 = 6.0;

/// Two syncs that start within this share of a cell are one.
const SAME_CELL: f64 = 0.75;

/// A frame, with the samples that it was read from.
#[derive(Clone, Debug)]
pub(super) struct Found {
    pub(super) word: Word,
    pub(super) parsed: Parsed,
    pub(super) samples: Vec<Stretch>,
}

impl Found {
    /// Becomes the better of two readings. If both pass and they differ, neither is believed.
    fn take_in(&mut self, other: Found) {
        let contradicts = [&*self, &other].iter().all(|found| found.parsed.check == Check::Passed)
            && self.word.bytes != other.word.bytes;
        if is_better(&other.word, &self.word) {
            *self = other;
        }
        if contradicts {
            self.word.confidence.fill(Confidence::UNCHECKED);
        }
    }
}

/// Among periodic frames, one that neither its CRC nor its neighbours speak for is chance.
pub(super) fn is_in_sync(frame: &Parsed) -> bool {
    frame.sync.period.is_none() || frame.check == Check::Passed || frame.sync.evidence >= SURE_SYNC
}

/// Whether two readings are of one frame.
pub(crate) fn is_same_place(one: &Parsed, other: &Parsed) -> bool {
    (one.extent.start - other.extent.start).abs() < SLACK * one.samples_per_cell
}

/// Greater is likelier to be a real frame.
fn standing(frame: &Parsed) -> (bool, bool, u32) {
    // Without a period, a sync that is sure is as good as any, and the earlier frame goes first.
    let evidence = if frame.sync.period.is_some() {
        frame.sync.evidence as u32
    } else {
        (frame.sync.evidence >= SURE_SYNC).into()
    };
    (frame.check == Check::Passed, !frame.is_misfit, evidence)
}

/// Whether a reading of a frame is better than another of the same.
pub(crate) fn is_better(one: &Word, other: &Word) -> bool {
    let merit = |word: &Word| {
        let read = word.confidence.iter().filter(|&&sure| sure > Confidence::ERASED).count();
        let has_passed = word.parsed().map(|parsed| parsed.check == Check::Passed);
        (has_passed, word.weakest(), word.parsed().map(standing), read)
    };
    merit(one) > merit(other)
}

/// Whether `frame` cannot be real if `kept` is.
fn conflicts(frame: &Parsed, kept: &Parsed) -> bool {
    let own = &frame.extent;
    let other = &kept.extent;
    let overlap = own.end.min(other.end) - own.start.max(other.start);
    if frame.sync.period.is_some() {
        // A slip makes neighbours overlap a little.
        return overlap > (own.end - own.start).min(other.end - other.start) / 4.0;
    }
    // A sure sync may open a frame that a later recording has cut short.
    let may_be_cut_short = own.start < other.start && !frame.is_misfit && frame.sync.evidence >= SURE_SYNC;
    overlap > SLACK * frame.samples_per_cell && !may_be_cut_short
}

/// Holds frames until nothing that comes later can change their fate.
#[derive(Debug, Default)]
pub(super) struct Selector {
    held: Vec<Found>,
}

impl Selector {
    pub(super) fn add(&mut self, found: Found) {
        let place = self.held.partition_point(|held| held.parsed.extent.start < found.parsed.extent.start);
        let is_same = |&index: &usize| {
            self.held.get(index).is_some_and(|held| is_same_place(&held.parsed, &found.parsed))
        };
        // A short pattern in a tone matches every few cells, and those are different frames.
        let is_other_reading = |&index: &usize| {
            let held = &self.held[index].parsed;
            (held.extent.start - found.parsed.extent.start).abs() < SAME_CELL * held.samples_per_cell
                || found.parsed.sync.period.is_some()
        };
        match [place.wrapping_sub(1), place].into_iter().filter(is_same).find(is_other_reading) {
            Some(same) => self.held[same].take_in(found),
            None => self.held.insert(place, found),
        }
    }

    /// For each frame, whether it is kept. The likeliest go first, and among equals the earliest.
    fn verdicts(&self) -> Vec<bool> {
        let frame = |index: usize| &self.held[index].parsed;
        let mut order: Vec<usize> = (0..self.held.len()).collect();
        order.sort_by_key(|&index| std::cmp::Reverse(standing(frame(index))));
        let mut kept = BTreeMap::new();
        let mut verdicts = vec![false; self.held.len()];
        for index in order {
            let neighbours = kept.range(..index).next_back().into_iter().chain(kept.range(index..).next());
            if neighbours.into_iter().all(|(_, &other)| !conflicts(frame(index), other)) {
                kept.insert(index, frame(index));
                verdicts[index] = true;
            }
        }
        verdicts
    }

    /// The frames that are kept, in order, given that none will come that starts before `horizon`.
    pub(super) fn release(&mut self, horizon: f64) -> Vec<Found> {
        let verdicts = self.verdicts();
        let is_open = |(held, &is_kept): (&Found, &bool)| {
            is_kept && held.parsed.extent.end + SLACK * held.parsed.samples_per_cell > horizon
        };
        let first_open = self.held.iter().zip(&verdicts).position(is_open).unwrap_or(self.held.len());
        let settled = self.held.drain(..first_open).zip(verdicts);
        let released: Vec<Found> = settled.filter_map(|(found, is_kept)| is_kept.then_some(found)).collect();
        if let Some(last) = released.last() {
            self.held.retain(|held| !conflicts(&held.parsed, &last.parsed));
        }
        released
    }
}

/// The samples of these ordered spans that lie `within` others, each counted once.
pub(super) fn covered(spans: &[Range<f64>], within: Range<f64>) -> f64 {
    let mut sum = 0.0;
    let mut from = within.start;
    for span in spans {
        sum += (span.end.min(within.end) - span.start.max(from)).max(0.0);
        from = from.max(span.end);
    }
    sum
}
