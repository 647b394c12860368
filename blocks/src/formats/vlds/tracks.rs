//! Sorting the data blocks of one channel into tracks.
//!
//! No block bears a number. They are counted by their timing and by their syncs, which take turns, from the start
//! or the end of the track, or failing both from the track before.

use std::collections::VecDeque;

use super::code::{EVEN, FIRST, LAST, SYNC_SEEN};
use super::*;
use crate::packet::{Confidence, Place, Word};

/// The cells that the clock may slip, and the share by which the speed may stray, between blocks that are in step.
const SLIP: f64 = 8.0;
const SPEED_TOLERANCE: f64 = 0.012;
/// A sync counts only with another in step, at most so many blocks away.
const NEAR: f64 = 4.5;

/// A block whose sync can be believed, and its place in the track.
#[derive(Clone, Copy, Debug)]
struct Anchor {
    index: i64,
    place: Place,
    marks: u8,
}

impl Anchor {
    fn of(word: &Word) -> Option<Self> {
        let marks = *word.bytes.get(BLOCK_BYTES).filter(|&marks| marks & SYNC_SEEN != 0)?;
        Some(Anchor { index: i64::from(marks & EVEN != 0), place: word.place?, marks })
    }

    /// How many blocks later another lies, as its sync allows, and whether the timing bears that out.
    fn steps_to(&self, other: &Anchor) -> (i64, bool) {
        let cells = (other.place.sample - self.place.sample)
            / self.place.samples_per_cell.midpoint(other.place.samples_per_cell);
        let steps = nearest_with_parity(cells / BLOCK_CELLS as f64, other.index - self.index);
        (steps, (cells - (steps * BLOCK_CELLS as i64) as f64).abs() < SLIP + SPEED_TOLERANCE * cells.abs())
    }

    /// Where something lies that starts so many cells after the track's first data block.
    fn sample_at(&self, cells: f64) -> f64 {
        self.place.sample + (cells - (self.index * BLOCK_CELLS as i64) as f64) * self.place.samples_per_cell
    }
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
    /// The timing between two of its blocks is wrong, as when a digitizer drops samples.
    pub(super) is_spliced: bool,
    /// Its blocks run in step from its start to its end, and they are as many as the other system has.
    pub(super) is_foreign: bool,
}

#[derive(Clone, Debug)]
struct Open {
    anchors: Vec<Anchor>,
    is_placed: bool,
    is_spliced: bool,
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
            Some(open) if open.is_placed => open.anchors[0].sample_at(-(self.format.lead_cells() as f64)),
            open => {
                open.as_ref().map_or(sample, |open| open.anchors[0].place.sample)
                    - self.format.track_cells() as f64 * samples_per_cell
            }
        }
    }

    /// Notes that no further block will start before `sample`, and gives the tracks that are therefore over.
    pub(super) fn advance_to(&mut self, sample: f64) -> Vec<FoundTrack> {
        let mut found = Vec::new();
        let blocks_before =
            |place: &Place| (sample - place.sample) / place.samples_per_cell / BLOCK_CELLS as f64;
        while let Some(word) = self
            .blocks
            .get(self.looked_at)
            .filter(|word| word.place.is_some_and(|place| blocks_before(&place) > NEAR))
        {
            let anchor = Anchor::of(word).filter(|anchor| self.is_borne_out(anchor));
            self.looked_at += 1;
            found.extend(anchor.and_then(|anchor| self.add(anchor)));
        }
        let blocks = self.format.blocks() as f64;
        let is_over =
            |last: &Anchor| blocks_before(&last.place) > 1.05 * (blocks - last.index as f64) + 2.0 * NEAR;
        if self.open.as_ref().and_then(|open| open.anchors.last()).is_some_and(is_over) {
            found.extend(self.close());
        }
        if self.open.is_none() {
            self.take_while(|word| word.place.is_none_or(|place| blocks_before(&place) > 4.0 * NEAR));
        }
        found
    }

    fn take_while(&mut self, holds: impl FnMut(&Word) -> bool) -> Vec<Word> {
        let count = self.blocks.partition_point(holds).min(self.looked_at);
        self.looked_at -= count;
        self.blocks.drain(..count).collect()
    }

    fn is_borne_out(&self, anchor: &Anchor) -> bool {
        let near =
            self.blocks.range(self.looked_at.saturating_sub(16)..self.blocks.len().min(self.looked_at + 16));
        near.filter_map(Anchor::of)
            .map(|other| anchor.steps_to(&other))
            .any(|(steps, in_step)| in_step && (1..=NEAR as i64).contains(&steps.abs()))
    }

    /// The place of a block in its track, going by the last track that ended.
    fn index_by_timing(&self, anchor: &Anchor) -> Option<i64> {
        let cells = (anchor.place.sample - self.last_end?) / anchor.place.samples_per_cell;
        let blocks = (cells - self.gap - self.format.lead_cells() as f64) / BLOCK_CELLS as f64;
        Some(nearest_with_parity(blocks, anchor.index))
            .filter(|index| (0..self.format.blocks() as i64 / 2).contains(index))
    }

    fn add(&mut self, mut anchor: Anchor) -> Option<FoundTrack> {
        let blocks = self.format.blocks() as i64;
        if let Some(open) = &mut self.open
            && let Some(&last) = open.anchors.last()
        {
            let (steps, in_step) = last.steps_to(&anchor);
            if steps <= 0 && in_step {
                return None;
            }
            // There is room for ten blocks between two tracks.
            let has_ended = last.marks & LAST != 0 || (steps >= 10 && !in_step && !open.is_placed);
            let runs_on = steps == 1 && in_step && last.index < 3 * blocks;
            if anchor.marks & FIRST == 0 && !has_ended && (last.index + steps < blocks || runs_on) {
                open.is_spliced |= !in_step;
                open.anchors.push(Anchor { index: last.index + steps, ..anchor });
                return None;
            }
        }
        let closed = self.close();
        let index = if anchor.marks & FIRST != 0 { Some(0) } else { self.index_by_timing(&anchor) };
        anchor.index = index.unwrap_or(anchor.index);
        self.open = Some(Open { anchors: vec![anchor], is_placed: index.is_some(), is_spliced: false });
        closed
    }

    fn close(&mut self) -> Option<FoundTrack> {
        let Open { mut anchors, mut is_placed, mut is_spliced } = self.open.take()?;
        let blocks = self.format.blocks() as i64;
        let format = self.format;
        let has_start = anchors[0].marks & FIRST != 0;
        let has_end = anchors.last()?.marks & LAST != 0;
        let short_by = blocks - 1 - anchors.last()?.index;
        let is_foreign = has_start && has_end && !is_spliced && [blocks / 2, -blocks].contains(&short_by);
        if has_end && !has_start {
            anchors.iter_mut().for_each(|anchor| anchor.index += short_by);
            is_placed = true;
        }
        is_spliced |= has_start && has_end && short_by != 0;
        let first = anchors[0];
        let last = *anchors.last()?;
        let lead = format.lead_cells() as f64;
        let extent = first.sample_at(-lead)..last.sample_at(format.track_cells() as f64 - lead);
        let samples_per_cell =
            anchors.iter().map(|anchor| anchor.place.samples_per_cell).sum::<f64>() / anchors.len() as f64;
        let gap = self.last_end.filter(|_| has_start).map(|end| (extent.start - end) / samples_per_cell);
        self.gap = gap.filter(|gap| gap.abs() < format.track_cells() as f64 / 2.0).unwrap_or(self.gap);
        self.last_end = (is_placed && last.index > blocks / 2).then_some(extent.end);

        let mut track = FoundTrack {
            extent,
            samples_per_cell,
            blocks: vec![None; format.blocks()],
            is_placed,
            is_spliced,
            is_foreign,
        };
        let end = last.sample_at(((last.index as f64 + NEAR).min(blocks as f64) + 0.5) * BLOCK_CELLS as f64);
        let count = self.blocks.partition_point(|word| sample_of(word) < end);
        self.blocks.range(..count).for_each(|word| track.place(word, &anchors));
        self.take_while(|word| sample_of(word) <= last.place.sample);
        Some(track)
    }
}

impl FoundTrack {
    /// Puts a block where the nearest anchor says, unless a better reading is there.
    fn place(&mut self, word: &Word, anchors: &[Anchor]) {
        let sample = sample_of(word);
        let near = anchors
            [anchors.partition_point(|anchor| anchor.place.sample < sample).saturating_sub(1)..]
            .iter()
            .take(2);
        let steps = |anchor: &Anchor| {
            (sample - anchor.place.sample) / anchor.place.samples_per_cell / BLOCK_CELLS as f64
        };
        let Some(anchor) = near.min_by(|a, b| steps(a).abs().total_cmp(&steps(b).abs())) else { return };
        let steps = steps(anchor);
        let in_step =
            (steps - steps.round()).abs() < SLIP / BLOCK_CELLS as f64 + SPEED_TOLERANCE * steps.abs();
        let erased = |word: &Word| word.confidence.iter().filter(|&&sure| sure == Confidence::ERASED).count();
        if let Some(slot) = usize::try_from(anchor.index + steps.round() as i64)
            .ok()
            .and_then(|index| self.blocks.get_mut(index))
            && in_step
            && slot.as_ref().is_none_or(|held| erased(held) > erased(word))
        {
            *slot = Some(word.clone());
        }
    }
}
