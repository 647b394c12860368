//! Further attempts on the rows of a product code's track.

use std::ops::Range;

use super::Judge;
use super::words::{is_same_place, take_labels};
use crate::ecc::ProductCode;
use crate::packet::{Confidence, Origin, Packet, Word, Words};

/// A share of wrong bytes that no other way of reading brings down far enough.
const HOPELESS: f32 = 0.05;

/// The same for turbo equalization. The detector expects half of the errors that there are, and at this share too many
/// rows have changed in a quarter for an array to be verified.
const HOPELESS_FOR_TURBO: f32 = 0.09;

/// The share of the way to the next row that a verified row is sure to cover.
const ROW_SHARE: f64 = 0.95;

/// The rows of a track whose samples have a gap are left unchecked, and only the outer code may speak for them.
fn is_spliced(rows: &[Word]) -> bool {
    rows.iter().any(|row| row.weakest() == Confidence::UNCHECKED)
}

/// The share of a row's bytes that are expected to be wrong, if it is verified or a soft detector read it.
fn expected_errors(row: &Word) -> Option<f32> {
    match row.as_read.as_deref() {
        Some(read) if !read.reliability.is_empty() => Some(
            (0..read.bytes.len()).map(|place| read.reliability_at(place).chance_of_error()).sum::<f32>()
                / read.bytes.len() as f32,
        ),
        _ => row.is_verified().then_some(0.0),
    }
}

/// Their sum over a track, in which any other row is all wrong.
fn expected_in_all(rows: &[Word]) -> f32 {
    rows.iter().map(|row| expected_errors(row).unwrap_or(1.0)).sum()
}

fn row_numbers(origin: &Origin) -> Option<&[u8]> {
    origin.track.as_ref()?.row_numbers.as_deref()
}

/// What decodes the rows of a track, and judges its further readings.
pub(super) struct Rows {
    pub(super) code: ProductCode,
    pub(super) has_turbo: bool,
}

impl Rows {
    /// Whether this is a track that plain decoding would lose, and that iteration may work on.
    pub(super) fn needs_iteration(&self, packet: &Packet<Words>) -> bool {
        let rows = &packet.payload.words;
        packet.origin.track.is_some()
            && self.code.fits(rows)
            && !self.code.is_readable(rows)
            && !is_spliced(rows)
    }

    /// Whether a soft detector expects even the better rows to have far more errors than iteration corrects.
    fn is_hopeless(&self, rows: &[Word]) -> bool {
        let limit = if self.has_turbo { HOPELESS_FOR_TURBO } else { HOPELESS };
        let shares: Vec<f32> = rows.iter().filter_map(expected_errors).collect();
        shares.len() > rows.len() / 2
            && shares.iter().filter(|&&share| share < limit).count() < shares.len() / 4
    }

    /// Tells whether the track is now readable. Turbo equalization is slow, so it is only for a reading that `is_better`
    /// than the one before.
    pub(super) fn correct(&self, packet: &mut Packet<Words>, is_better: bool) -> bool {
        let rows = &mut packet.payload.words;
        let numbers = row_numbers(&packet.origin);
        if self.code.correct(rows, numbers) {
            return true;
        }
        self.has_turbo && is_better && !self.is_hopeless(rows) && self.code.correct_by_turbo(rows, numbers)
    }
}

impl Judge<Words> for Rows {
    /// It is asked only once iteration has failed.
    fn wants_more(&self, _: &Packet<Words>) -> bool {
        true
    }

    fn verified_samples(&self, packet: &Packet<Words>) -> Vec<Range<f64>> {
        let rows = &packet.payload.words;
        let length = packet.origin.track.as_ref().map_or(0.0, |track| track.extent.end - track.extent.start);
        let row_samples = ROW_SHARE * length / rows.len() as f64;
        let places = rows.iter().filter(|row| row.is_verified()).filter_map(|row| row.place);
        places.map(|place| place.sample..place.sample + row_samples).collect()
    }

    /// Keeps the surer of each row. Rows that are equally sure go to the later reading, as its detector is better.
    fn take_better(&self, packet: &mut Packet<Words>, found: Vec<Packet<Words>>, _: u32) -> bool {
        let found = found
            .into_iter()
            .find(|found| is_same_place(packet, found) && self.code.fits(&found.payload.words));
        let Some(found) = found.filter(|found| !is_spliced(&found.payload.words)) else { return true };
        take_labels(&mut packet.origin, found.origin);
        let rows = &mut packet.payload.words;
        let expected_before = expected_in_all(rows);
        for (row, mut new) in rows.iter_mut().zip(found.payload.words) {
            if new.weakest() > row.weakest() || (new.weakest() == row.weakest() && new.as_read.is_some()) {
                *row = new;
            } else if !row.is_verified() {
                row.as_read = new.as_read.take().or(row.as_read.take());
            }
        }
        let is_better = expected_in_all(rows) < expected_before;
        !self.correct(packet, is_better) && !self.is_hopeless(&packet.payload.words)
    }
}
