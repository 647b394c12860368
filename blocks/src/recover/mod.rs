//! Getting back what one plain pass loses: reading a track again, joining several passes, and saving what is left.
//!
//! May use: `base`, `io`, `stages`.

mod align;
mod frames;
mod keep;
mod merge;
mod retry;
mod spool;

pub use keep::KeepDamaged;
pub use merge::{MergePasses, NextPass};
pub use retry::Retry;

use crate::packet::{Confidence, Word, Words};

/// Takes into `row` what another reading of it adds, with noise of its own.
fn combine(row: &mut Word, other: &Word) {
    if other.weakest() > row.weakest() && other.weakest() > Confidence::UNCHECKED {
        let as_read = row.as_read.take();
        *row = other.clone();
        return combine_as_read(row, as_read.as_deref());
    }
    // Bytes that no code has checked yet, as a DCRsi scan's, are combined one by one.
    if row.weakest() <= Confidence::UNCHECKED {
        row.combine_bytes(other);
    }
    combine_as_read(row, other.as_read.as_deref());
}

fn combine_as_read(row: &mut Word, other: Option<&Word>) {
    match (&mut row.as_read, other) {
        (Some(own), Some(other)) => own.combine_bytes(other),
        (own, other) => *own = own.take().or(other.cloned().map(Box::new)),
    }
}

/// Whether two readings are of the same track, if they have anything in common to tell by.
fn are_the_same(a: &Words, b: &Words) -> Option<bool> {
    if a.words.len() != b.words.len() || a.byte_count() != b.byte_count() {
        return Some(false);
    }
    let mut verified = 0;
    let mut compared = 0;
    let mut differing = 0;
    for (a, b) in a.words.iter().zip(&b.words) {
        if a.weakest().min(b.weakest()) >= Confidence::VERIFIED {
            if a.bytes != b.bytes {
                return Some(false);
            }
            verified += 1;
        }
        let (a, b) = a.as_read.as_deref().zip(b.as_read.as_deref()).unwrap_or((a, b));
        for place in (0..a.bytes.len().min(b.bytes.len()))
            .filter(|&n| a.confidence[n].min(b.confidence[n]) > Confidence::ERASED)
        {
            compared += 1;
            differing += usize::from(a.bytes[place] != b.bytes[place]);
        }
    }
    (verified > 0 || compared >= 256).then_some(verified > 0 || differing < compared / 2)
}
