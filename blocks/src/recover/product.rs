//! Further attempts on the rows of a product code's track.

use std::ops::Range;

use super::Judge;
use super::words::{is_same_place, take_labels};
use crate::ecc::ProductCode;
use crate::packet::{Confidence, Origin, Packet, Word, Words};

/// A share of wrong bytes that no other way of reading brings down far enough.
const HOPELESS: f32 = 0.05;

/// The share of the way to the next row that a verified row is sure to cover.
const ROW_SHARE: f64 = 0.95;

/// The rows of a track whose samples have a gap are left unchecked, and only the outer code may speak for them.
fn is_spliced(rows: &[Word]) -> bool {
    rows.iter().any(|row| row.weakest() == Confidence::UNCHECKED)
}

/// Whether a soft detector expects even the better rows to have far more errors than iteration corrects.
fn is_hopeless(rows: &[Word]) -> bool {
    let expected_errors = |row: &Word| match row.as_read.as_deref() {
        Some(read) if !read.reliability.is_empty() => Some(
            (0..read.bytes.len()).map(|place| read.reliability_at(place).chance_of_error()).sum::<f32>()
                / read.bytes.len() as f32,
        ),
        _ => row.is_verified().then_some(0.0),
    };
    let shares: Vec<f32> = rows.iter().filter_map(expected_errors).collect();
    shares.len() > rows.len() / 2
        && shares.iter().filter(|&&share| share < HOPELESS).count() < shares.len() / 4
}

/// Whether these are the rows of a track that plain decoding would lose, and that iteration may work on.
pub(super) fn needs_iteration(code: &ProductCode, rows: &[Word]) -> bool {
    code.fits(rows) && !code.is_readable(rows) && !is_spliced(rows)
}

pub(super) fn row_numbers(origin: &Origin) -> Option<&[u8]> {
    origin.track.as_ref()?.row_numbers.as_deref()
}

impl Judge<Words> for ProductCode {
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
        let found =
            found.into_iter().find(|found| is_same_place(packet, found) && self.fits(&found.payload.words));
        let Some(found) = found.filter(|found| !is_spliced(&found.payload.words)) else { return true };
        take_labels(&mut packet.origin, found.origin);
        let rows = &mut packet.payload.words;
        for (row, mut new) in rows.iter_mut().zip(found.payload.words) {
            if new.weakest() > row.weakest() || (new.weakest() == row.weakest() && new.as_read.is_some()) {
                *row = new;
            } else if !row.is_verified() {
                row.as_read = new.as_read.take().or(row.as_read.take());
            }
        }
        !self.correct(rows, row_numbers(&packet.origin)) && !is_hopeless(rows)
    }
}
