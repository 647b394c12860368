//! Sorting the data blocks of one channel into tracks.
//!
//! No block bears a number. They are counted by their timing and by their syncs, which take turns, from the start
//! or the end of the track, or failing both from the track before.

use std::cmp::Reverse;
use std::collections::VecDeque;

use super::code::{EVEN, FIRST, LAST, SYNC_SEEN};
use super::*;
use crate::packet::{Confidence, Place, Word};
use crate::sync::{Anchor, Anchors, Grid};

const GRID: Grid = Grid { cells: BLOCK_CELLS, slip: 8.0, speed_tolerance: 0.012 };
/// A sync counts only with another in step, at most so many blocks away, and so many frames.
const NEAR: f64 = 4.5;
const NEAR_FRAMES: usize = 16;
/// The blocks that there is room for between two tracks.
const GAP_BLOCKS: i64 = 10;
/// A track is over once what was left of it would have passed at this much of its length.
const SLOWEST: f64 = 1.05;

/// A block whose sync was seen, and its marks. So far its slot is only odd or even.
fn anchor_of(word: &Word) -> Option<(Anchor, u8)> {
    let marks = *word.bytes.get(BLOCK_BYTES).filter(|&marks| marks & SYNC_SEEN != 0)?;
    Some((Anchor { grid: GRID, slot: i64::from(marks & EVEN != 0), place: word.place? }, marks))
}

/// How many blocks later `to` lies, as its sync allows, and whether the timing bears that out.
fn steps_between(from: &Anchor, to: &Anchor) -> (i64, bool) {
    let cells = from.place.cells_to(to.place);
    let steps = nearest_with_parity(cells / BLOCK_CELLS as f64, to.slot - from.slot);
    (steps, GRID.is_in_step(cells - GRID.cells_in(steps), cells))
}

fn nearest_with_parity(value: f64, like: i64) -> i64 {
    let parity = like.rem_euclid(2);
    2 * ((value - parity as f64) / 2.0).round() as i64 + parity
}

/// One helical track.
#[derive(Clone, Debug)]
pub(super) struct FoundTrack {
    pub(super) extent: std::ops::Range<f64>,
    pub(super) samples_per_cell: f64,
    /// One for each data block.
    pub(super) blocks: Vec<Option<Word>>,
    /// Something shows where in the track the blocks belong.
    pub(super) is_placed: bool,
    /// Its first block was seen, so its start is known to a cell.
    pub(super) has_start: bool,
    /// The same for its last block and its end.
    pub(super) has_end: bool,
    /// Its length, if it has lost no samples.
    pub(super) nominal_samples: f64,
    /// The timing between two of its blocks is wrong, as when a digitizer drops samples.
    pub(super) is_spliced: bool,
    /// Its blocks run in step from its start to its end, and they are as many as the other system has.
    pub(super) is_foreign: bool,
}

#[derive(Clone, Debug)]
struct Open {
    anchors: Anchors,
    is_placed: bool,
    /// Its first anchor is marked as the first block, and its last as the last.
    has_start: bool,
    has_end: bool,
}

/// Takes blocks in about the order of the capture, and gives tracks.
#[derive(Clone, Debug)]
pub(super) struct TrackGatherer {
    format: Vlds,
    /// In order. The first `looked_at` have been tried as anchors.
    blocks: VecDeque<Word>,
    looked_at: usize,
    open: Option<Open>,
    /// The end of the last track that was placed, and the cells between tracks.
    last_end: Option<f64>,
    gap: f64,
}

fn sample_of(word: &Word) -> f64 {
    word.place.map_or(0.0, |place| place.sample)
}

impl TrackGatherer {
    pub(super) fn new(format: Vlds) -> Self {
        TrackGatherer { format, blocks: VecDeque::new(), looked_at: 0, open: None, last_end: None, gap: 0.0 }
    }

    pub(super) fn push(&mut self, word: Word) {
        let index = self.blocks.partition_point(|other| sample_of(other) <= sample_of(&word));
        if index >= self.looked_at && word.bytes.len() == BLOCK_BYTES + 1 {
            self.blocks.insert(index, word);
        }
    }

    /// The earliest that a track which it has yet to give can start, if no block comes before `sample`.
    pub(super) fn earliest(&self, sample: f64, samples_per_cell: f64) -> f64 {
        match &self.open {
            Some(open) if open.is_placed => open.anchors.all[0].sample_at(-(self.format.lead_cells() as f64)),
            open => {
                open.as_ref().map_or(sample, |open| open.anchors.all[0].place.sample)
                    - self.format.track_cells() as f64 * samples_per_cell
            }
        }
    }

    /// Notes that no further block will start before `sample`, and gives the tracks that are therefore over.
    pub(super) fn advance_to(&mut self, sample: f64) -> Vec<FoundTrack> {
        let mut found = Vec::new();
        let blocks_before = |place: &Place| place.cells_until(sample) / BLOCK_CELLS as f64;
        while let Some(word) = self.blocks.get(self.looked_at)
            && word.place.is_some_and(|place| blocks_before(&place) > NEAR)
        {
            let anchor = anchor_of(word).filter(|(anchor, _)| self.is_borne_out(anchor));
            self.looked_at += 1;
            found.extend(anchor.and_then(|(anchor, marks)| self.add(anchor, marks)));
        }
        let blocks = self.format.blocks() as f64;
        let is_over =
            |last: Anchor| blocks_before(&last.place) > SLOWEST * (blocks - last.slot as f64) + 2.0 * NEAR;
        if self.open.as_ref().map(|open| open.anchors.last()).is_some_and(is_over) {
            found.extend(self.close());
        }
        if self.open.is_none() {
            self.drop_while(|word| word.place.is_none_or(|place| blocks_before(&place) > 4.0 * NEAR));
        }
        found
    }

    fn drop_while(&mut self, holds: impl FnMut(&Word) -> bool) {
        let count = self.blocks.partition_point(holds).min(self.looked_at);
        self.looked_at -= count;
        self.blocks.drain(..count);
    }

    fn is_borne_out(&self, anchor: &Anchor) -> bool {
        let end = self.blocks.len().min(self.looked_at + NEAR_FRAMES);
        let near = self.blocks.range(self.looked_at.saturating_sub(NEAR_FRAMES)..end);
        near.filter_map(anchor_of)
            .map(|(other, _)| steps_between(anchor, &other))
            .any(|(steps, in_step)| in_step && (1..=NEAR as i64).contains(&steps.abs()))
    }

    /// The place of a block in its track, going by the last track that ended.
    fn index_by_timing(&self, anchor: &Anchor) -> Option<i64> {
        let cells = -anchor.place.cells_until(self.last_end?);
        let blocks = (cells - self.gap - self.format.lead_cells() as f64) / BLOCK_CELLS as f64;
        Some(nearest_with_parity(blocks, anchor.slot))
            .filter(|index| (0..self.format.blocks() as i64 / 2).contains(index))
    }

    fn add(&mut self, mut anchor: Anchor, marks: u8) -> Option<FoundTrack> {
        let blocks = self.format.blocks() as i64;
        let has_start = marks & FIRST != 0;
        let has_end = marks & LAST != 0;
        if let Some(open) = &mut self.open {
            let last = open.anchors.last();
            let (steps, in_step) = steps_between(&last, &anchor);
            if steps <= 0 && in_step {
                return None;
            }
            let has_ended = open.has_end || (steps >= GAP_BLOCKS && !in_step && !open.is_placed);
            let runs_on = steps == 1 && in_step && last.slot < 3 * blocks;
            if !has_start && !has_ended && (last.slot + steps < blocks || runs_on) {
                open.anchors.push(Anchor { slot: last.slot + steps, ..anchor }, in_step);
                open.has_end = has_end;
                return None;
            }
        }
        let closed = self.close();
        let index = if has_start { Some(0) } else { self.index_by_timing(&anchor) };
        anchor.slot = index.unwrap_or(anchor.slot);
        self.open =
            Some(Open { anchors: Anchors::new(anchor), is_placed: index.is_some(), has_start, has_end });
        closed
    }

    fn close(&mut self) -> Option<FoundTrack> {
        let Open { mut anchors, mut is_placed, has_start, has_end } = self.open.take()?;
        let count = self.format.blocks() as i64;
        let track_cells = self.format.track_cells() as f64;
        let short_by = count - 1 - anchors.last().slot;
        let is_foreign =
            has_start && has_end && !anchors.is_spliced && [count / 2, -count].contains(&short_by);
        let is_spliced = anchors.is_spliced || has_start && has_end && short_by != 0;
        if has_end && !has_start {
            anchors.all.iter_mut().for_each(|anchor| anchor.slot += short_by);
            is_placed = true;
        }
        let last = anchors.last();
        let lead = self.format.lead_cells() as f64;
        let extent = anchors.all[0].sample_at(-lead)..last.sample_at(track_cells - lead);
        let samples_per_cell = Place::mean_samples_per_cell(anchors.places());
        let gap = self.last_end.filter(|_| has_start).map(|end| (extent.start - end) / samples_per_cell);
        self.gap = gap.filter(|gap| gap.abs() < track_cells / 2.0).unwrap_or(self.gap);
        self.last_end = (is_placed && last.slot > count / 2).then_some(extent.end);

        let end = last.sample_at(((last.slot as f64 + NEAR).min(count as f64) + 0.5) * BLOCK_CELLS as f64);
        let words = self.blocks.iter().take_while(|word| sample_of(word) < end).cloned();
        let erasures =
            |word: &Word| word.confidence.iter().filter(|&&sure| sure == Confidence::ERASED).count();
        let (blocks, _) = anchors.fill_slots(count as usize, words, |_, word| Reverse(erasures(word)));
        self.drop_while(|word| sample_of(word) <= last.place.sample);
        let nominal_samples = track_cells * samples_per_cell;
        Some(FoundTrack {
            extent,
            samples_per_cell,
            blocks,
            is_placed,
            has_start,
            has_end,
            nominal_samples,
            is_spliced,
            is_foreign,
        })
    }
}
