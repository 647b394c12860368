//! Counting the frames that are lost between those that were found.
//!
//! Four things can tell of one: a header with no data after it, the period, an even spacing, and varied data that
//! made no frame.

use std::collections::VecDeque;
use std::ops::Range;

use super::select::{Found, covered};
use crate::packet::{Check, Parsed, Role};

/// Timing counts frames surely up to so many, and while the count is this near to a whole number.
const LONGEST_COUNT: f64 = 64.0;
const NEAR_WHOLE: f64 = 0.2;

/// A longer loss is listed as one frame, and starts a segment.
pub(super) const LONGEST_LOSS: u64 = 4096;

/// The distances between frames, before and after, that an even spacing is judged by.
const NEIGHBOURS: usize = 4;

/// The quantile of those that is taken for the spacing. Losses make some longer, so it is a low one.
const USUAL_DISTANCE: f32 = 0.3;

/// A splice and the end of a preamble may look like so many cells of varied data.
const CELLS_OF_A_SPLICE: f64 = 256.0;

/// The share of a frame that counts as a whole one.
const NEARLY_WHOLE: f64 = 0.95;

/// The spans of unread signal that are kept apart. Any more are joined to the last.
const MOST_SPANS: usize = 1 << 12;

/// Frames that are lost in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Loss {
    pub(super) frames: u64,
    /// The count is a guess, so the offsets after it start afresh.
    pub(super) is_unsure: bool,
}

impl Loss {
    pub(super) fn of(frames: u64, is_unsure: bool) -> Self {
        if frames > LONGEST_LOSS { Loss { frames: 1, is_unsure: true } } else { Loss { frames, is_unsure } }
    }
}

/// A frame with data, which has its header's fields too.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub(super) found: Found,
    /// Those before it.
    pub(super) lost: Loss,
    /// A CRC has passed on all its fields.
    pub(super) fields_are_sure: bool,
}

impl Block {
    pub(super) fn extent(&self) -> &Range<f64> {
        &self.found.parsed.extent
    }

    fn length(&self) -> f64 {
        self.extent().end - self.extent().start
    }

    pub(super) fn period(&self) -> Option<f64> {
        period_of(&self.found.parsed)
    }
}

/// In samples.
fn period_of(frame: &Parsed) -> Option<f64> {
    frame.sync.period.map(|cells| cells as f64 * frame.samples_per_cell)
}

/// Takes frames in the order of the tape, and gives the blocks with the losses between them.
#[derive(Debug, Default)]
pub(super) struct Holes {
    pub(super) is_evenly_spaced: bool,
    unread: Vec<Range<f64>>,
    /// The latest header, while its data may still come, and those since the last block whose data did not.
    header: Option<Found>,
    orphans: u64,
    /// The blocks that wait for later ones: to show the spacing, or that a flywheel was right to supply them.
    waiting: VecDeque<Block>,
    /// The last block that went out.
    last: Option<Parsed>,
    distances: VecDeque<f64>,
}

impl Holes {
    pub(super) fn add_unread(&mut self, spans: &[Range<f64>]) {
        self.unread.extend_from_slice(spans);
        self.unread.sort_by(|a, b| a.start.total_cmp(&b.start));
        if self.unread.len() > MOST_SPANS {
            let end = self.unread.drain(MOST_SPANS..).fold(0.0, |end: f64, span| end.max(span.end));
            self.unread[MOST_SPANS - 1].end = end;
        }
    }

    /// Counts the header that waits as one whose data is lost, if it can be believed.
    fn give_up_header(&mut self) {
        let is_believed = |header: Found| {
            !header.parsed.is_misfit && matches!(header.parsed.role, Role::Header { announces: Some(_) })
        };
        self.orphans += u64::from(self.header.take().is_some_and(is_believed));
    }

    pub(super) fn push(&mut self, mut found: Found, out: &mut Vec<Block>) {
        let Role::Data { follows, .. } = found.parsed.role else {
            self.give_up_header();
            self.header = Some(found);
            return;
        };
        // From further away it may be the header of a frame that was lost, together with this one's own.
        let start = found.parsed.extent.start;
        let length = found.parsed.extent.end - found.parsed.extent.start;
        let header = self.header.take_if(|header| {
            Some(header.parsed.layout) == follows && start - header.parsed.extent.end < length
        });
        self.give_up_header();
        let mut fields_are_sure = found.parsed.check == Check::Passed && follows.is_none();
        if let Some(header) = header.filter(|header| header.parsed.check != Check::Failed) {
            fields_are_sure = header.parsed.check == Check::Passed;
            found.parsed.fields.retain(|_| found.parsed.check != Check::Failed);
            found.parsed.fields.retain(|own| header.parsed.fields.iter().all(|field| field.name != own.name));
            found.parsed.fields.splice(0..0, header.parsed.fields);
        }
        let lost = Loss::of(std::mem::take(&mut self.orphans), false);
        let block = Block { found, lost, fields_are_sure };
        if is_supplied(&block) && self.last.is_none() && self.waiting.is_empty() {
            return;
        }
        self.waiting.push_back(block);
        let look_ahead = if self.is_evenly_spaced { NEIGHBOURS } else { 0 };
        while self.waiting.len() > look_ahead && !self.waiting.iter().all(is_supplied) {
            out.extend(self.next_block());
        }
    }

    /// The usual distance from one frame to the next.
    fn spacing(&self, own: &Block) -> Option<f64> {
        let starts = || [own].into_iter().chain(&self.waiting).map(|block| block.extent().start);
        let later = starts().zip(starts().skip(1)).map(|(from, to)| to - from);
        let all: Vec<f32> =
            self.distances.iter().copied().chain(later).map(|distance| distance as f32).collect();
        (self.is_evenly_spaced && !all.is_empty()).then(|| crate::dsp::quantile(all, USUAL_DISTANCE).into())
    }

    /// The frames like this one that the varied data among these samples would have filled.
    fn unread_frames(&self, within: Range<f64>, like: &Parsed) -> u64 {
        let unread = covered(&self.unread, within);
        let length = like.extent.end - like.extent.start;
        // A stream may well start and end within a frame, but a block that has lost its sync may have lost more.
        if like.sync.period.is_some() && like.check == Check::Absent {
            return (unread / length + 1.0 - NEARLY_WHOLE) as u64;
        }
        let hides_one = unread > (like.shortest / 2.0).max(CELLS_OF_A_SPLICE * like.samples_per_cell);
        ((unread / length).round() as u64).max(hides_one.into())
    }

    fn loss_before(&self, block: &Block) -> Loss {
        let own = &block.found.parsed;
        let start = block.extent().start;
        let orphans = block.lost.frames;
        let Some(before) = &self.last else {
            // The capture may start within a frame, which then cannot be known of, unless the period shows it whole.
            let period = block.period().filter(|_| own.check != Check::Absent);
            let from = period.map_or(block.length().min(start), |period| start % period);
            return Loss::of(orphans.max(self.unread_frames(from..start, own)), false);
        };
        let last = &before.extent;
        if let Some((own, before)) = block.period().zip(period_of(before)) {
            let count = (start - last.start) / own.midpoint(before);
            let is_unsure = (count - count.round()).abs() > NEAR_WHOLE || count > LONGEST_COUNT;
            return Loss::of((count.round() as u64).saturating_sub(1).max(is_unsure.into()), is_unsure);
        }
        let longer = if block.length() > last.end - last.start { own } else { before };
        let unread = self.unread_frames(last.end..start, longer);
        let Some(count) = self.spacing(block).map(|spacing| (start - last.start) / spacing) else {
            return Loss::of(orphans.max(unread), unread > orphans);
        };
        // One gap in each turn of a disk is longer than the others, by less than a frame.
        let by_spacing = ((count + NEAR_WHOLE / 2.0) as u64).saturating_sub(1);
        let frames = by_spacing.max(orphans).max(unread.min(1));
        Loss::of(frames, frames > orphans && (count - (frames + 1) as f64).abs() > NEAR_WHOLE)
    }

    fn next_block(&mut self) -> Option<Block> {
        let mut block = self.waiting.pop_front()?;
        block.lost = self.loss_before(&block);
        let extent = block.extent().clone();
        self.unread.retain(|span| span.end > extent.end);
        if let Some(last) = self.last.replace(block.found.parsed.clone()) {
            self.distances.push_back(extent.start - last.extent.start);
            self.distances.drain(..self.distances.len().saturating_sub(NEIGHBOURS));
        }
        Some(block)
    }

    /// Gives what waits, and the loss after the last block. The capture ends at the sample `end`.
    pub(super) fn finish(&mut self, end: f64, out: &mut Vec<Block>) -> Loss {
        while !self.waiting.iter().all(is_supplied) {
            out.extend(self.next_block());
        }
        let Some(last) = self.last.clone() else { return Loss::default() };
        let length = last.extent.end - last.extent.start;
        // Its data may lie beyond the capture.
        self.header.take_if(|header| end - header.parsed.extent.end < length / 4.0);
        self.give_up_header();
        Loss::of(self.orphans.max(self.unread_frames(last.extent.end..end, &last)), false)
    }
}

/// A flywheel goes on beyond the ends of a recording too.
fn is_supplied(block: &Block) -> bool {
    block.found.parsed.sync.is_supplied && block.found.word.weakest() <= crate::packet::Confidence::UNCHECKED
}
