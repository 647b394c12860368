//! The ways to take the rows of a burst for a block: where it starts and ends, its direction and its parity.
//!
//! Only the blank cells before the check characters show these. Each way costs what it must change in the rows.

use std::ops::Range;

use super::super::sighting::Framing;
use super::super::{Code, MOST_TRACKS, Row, has_parity, nats, ones_of};
use super::{CHECK_SPACING, trailer_cells};
use crate::records::Parity;

/// In nats: the most that a stray pulse costs, and a missing one, and a missing one where many are.
const STRAY: f32 = 14.0;
const MISSING: f32 = 12.0;
const MISSING_IN_DROPOUT: f32 = 2.0;
/// The same for a check character that is a cell out of place, and for a character that left no trace.
const MISPLACED: f32 = 10.0;
const UNSEEN: f32 = 3.5;
/// Framings that cost this much more than the best are dropped, and so are all beyond this many.
const RIVAL: f32 = 16.0;
const MOST_FRAMINGS: usize = 6;
/// The rows at a block's end that show a dropout there, and the failures among them that do.
const EDGE: usize = 24;
const FAILURES_OF_DROPOUT: usize = 3;
/// The most characters before the first pulse that only a dead track may have held.
const MOST_UNSEEN: usize = 2;

/// A tape mark or a click can be misread as a shorter block that passes its LRC.
const SHORTEST_WITHOUT_CRC: usize = 6;

/// The blank rows that the rows of a block must come with, at each end.
pub(super) const MARGIN: usize = 12;

/// The rows that a framing takes for data.
struct Extent {
    data: Range<usize>,
    cost: f32,
    is_whole: bool,
}

struct Rows<'a> {
    rows: &'a [Row],
    code: Code,
    parity: Parity,
}

impl Rows<'_> {
    fn softs(&self, row: usize) -> &[i16] {
        &self.rows[row][..self.code.tracks()]
    }

    fn as_blank(&self, row: usize) -> f32 {
        self.softs(row).iter().map(|&soft| nats(soft.max(0)).min(STRAY)).sum()
    }

    fn as_character(softs: &[i16], parity: Parity, missing: f32) -> f32 {
        let weakest = || softs.iter().map(|&soft| nats(soft)).fold(missing, f32::min);
        if has_parity(ones_of(softs), parity) { 0.0 } else { weakest() }
    }

    /// With even parity too, a character of data has some one.
    fn as_data(&self, row: usize, missing: f32) -> f32 {
        match ones_of(self.softs(row)) {
            0 if self.parity == Parity::Even => missing + STRAY / 2.0,
            0 => Rows::as_character(self.softs(row), self.parity, missing) + UNSEEN,
            _ => Rows::as_character(self.softs(row), self.parity, missing),
        }
    }

    fn has_dropout(&self, rows: impl Iterator<Item = usize>) -> bool {
        let seen = rows.map(|row| ones_of(self.softs(row))).filter(|&ones| ones != 0).take(EDGE);
        seen.filter(|&ones| !has_parity(ones, self.parity)).count() >= FAILURES_OF_DROPOUT
    }

    /// A check character, from the cell that is its place and those either side.
    fn check(&self, place: usize) -> Row {
        std::array::from_fn(|track| {
            let own = self.rows[place][track];
            let beside = self.rows[place - 1][track].max(self.rows[place + 1][track]);
            if beside > own.max(0) { beside } else { own }
        })
    }

    /// The cost of all the rows from `end` on, if the data ends there.
    fn as_trailer(&self, start: usize, end: usize, missing: f32) -> f32 {
        let places = || (1..=self.code.check_characters()).map(|number| end - 1 + number * CHECK_SPACING);
        let blank = |row: usize| match places().map(|place| place.abs_diff(row)).min() {
            Some(0) => 0.0,
            Some(1) => self.as_blank(row).min(MISPLACED),
            _ => self.as_blank(row),
        };
        let parity_of = self.code.parities(self.parity, end - start);
        let check = |(number, place): (usize, usize)| {
            Rows::as_character(
                &self.check(place)[..self.code.tracks()],
                parity_of(end - start + number),
                missing,
            )
        };
        (end..self.rows.len()).map(blank).sum::<f32>() + places().enumerate().map(check).sum::<f32>()
    }

    fn extents(&self) -> Vec<Extent> {
        let seen = MARGIN..self.rows.len() - MARGIN;
        let trailer = trailer_cells(self.code);
        let data = seen.start..seen.end.saturating_sub(trailer).max(seen.start);
        let starts_in_dropout = self.has_dropout(data.clone());
        let missing = if self.has_dropout(data.rev()) { MISSING_IN_DROPOUT } else { MISSING };
        let first_end = seen.end.saturating_sub(trailer + 2).max(seen.start + 1);
        // So that the directions can be compared, the head is priced as the tail is.
        let missing_at = |row: usize| match row {
            _ if row + EDGE >= seen.end => missing,
            _ if row < seen.start + EDGE && !starts_in_dropout => MISSING,
            _ => MISSING_IN_DROPOUT,
        };
        let mut body: f32 = (seen.start..first_end).map(|row| self.as_data(row, missing_at(row))).sum();
        let most_unseen = if starts_in_dropout && self.code == Code::NineTrackNrzi { MOST_UNSEEN } else { 0 };
        // Without a CRC, nothing shows the characters that a dropout may have taken from the start.
        let is_whole = !starts_in_dropout || self.code == Code::NineTrackNrzi;
        // A track that is out at the start may be dead, though the data at the end has no ones on it.
        let missing_in_check = if starts_in_dropout { MISSING_IN_DROPOUT } else { missing };
        let mut all = Vec::new();
        for end in first_end..=seen.end + 1 {
            let earlier = (0..=most_unseen).map(|count| (UNSEEN * count as f32, seen.start - count));
            let later = (self.as_blank(seen.start) - self.as_data(seen.start, MISSING), seen.start + 1);
            for (head, start) in earlier.chain([later]).filter(|&(_, start)| start < end) {
                let is_whole =
                    is_whole && (self.code == Code::NineTrackNrzi || end - start >= SHORTEST_WITHOUT_CRC);
                all.push(Extent {
                    data: start..end,
                    cost: head + body + self.as_trailer(start, end, missing_in_check),
                    is_whole,
                });
            }
            body += self.as_data(end, missing);
        }
        all
    }

    fn framing(
        &self,
        Extent { data: Range { start, end }, cost, is_whole }: Extent,
        is_backward: bool,
    ) -> Framing {
        let checks =
            (1..=self.code.check_characters()).map(|number| self.check(end - 1 + number * CHECK_SPACING));
        let rows = self.rows[start..end].iter().copied().chain(checks).collect();
        Framing { rows, parity: self.parity, is_backward: Some(is_backward), cost, is_whole }
    }
}

/// The framings of these rows, the likeliest first. Their first and their last pulse lie a [`MARGIN`] inside them.
pub(super) fn of(code: Code, rows: &[Row]) -> Vec<Framing> {
    let turned: Vec<[i16; MOST_TRACKS]> = rows.iter().rev().copied().collect();
    let parities =
        if code == Code::SevenTrackNrzi { &[Parity::Odd, Parity::Even][..] } else { &[Parity::Odd] };
    let ways: Vec<(Rows, bool)> = [(rows, false), (&turned[..], true)]
        .into_iter()
        .flat_map(|(rows, is_backward)| {
            parities.iter().map(move |&parity| (Rows { rows, code, parity }, is_backward))
        })
        .collect();
    let mut all: Vec<_> =
        ways.iter().flat_map(|way| way.0.extents().into_iter().map(move |extent| (extent, way))).collect();
    all.sort_by(|a, b| a.0.cost.total_cmp(&b.0.cost));
    let least = all.first().map_or(0.0, |(extent, _)| extent.cost);
    let near = all.into_iter().take_while(|(extent, _)| extent.cost < least + RIVAL).take(MOST_FRAMINGS);
    near.map(|(extent, (rows, is_backward))| rows.framing(extent, *is_backward)).collect()
}
