//! A record as a unit. Blocks have no addresses, so their contents and their order must tell them apart.

use super::{Check, Kind, Record};
use crate::packet::{Packet, is_constant};
use crate::recover::{Identifiable, Placement, Unit, mark_of};

/// The pieces of a block that stand for it, and the bytes in each.
const PIECES: usize = 24;
const PIECE: usize = 14;

/// Two readings of a bad block may differ in length by so many bytes, and by one part in so many more.
const LENGTH_SLACK: usize = 28;
const LENGTH_PARTS: usize = 16;

/// Whether two readings of these lengths may be of one block, if either is bad.
pub fn may_be_one_length(own: usize, theirs: usize) -> bool {
    own.abs_diff(theirs) <= LENGTH_SLACK + own.max(theirs) / LENGTH_PARTS
}

impl Record {
    /// Whether it has bytes from the tape, and does not only stand for a record that was lost.
    fn was_read(&self) -> bool {
        self.damage.is_none() || self.reading.groups > 0
    }

    /// Its length, if its end was found.
    fn known_length(&self) -> Option<usize> {
        (self.was_read() && !self.reading.failed.contains(&Check::Framing)).then_some(self.data.len())
    }

    /// The better of two readings has the greater.
    pub(super) fn worth(&self) -> (bool, u32) {
        (self.damage.is_none(), self.reading.groups - self.reading.groups_lost)
    }
}

impl Unit for Packet<Record> {
    fn placement(&self) -> Option<Placement> {
        let reading = &self.payload.reading;
        self.payload.is_content().then(|| Placement {
            capture: reading.captures.first().copied().unwrap_or(0),
            samples: reading.samples.clone(),
            samples_per_cell: reading.samples_per_cell,
            ..Placement::default()
        })
    }

    fn is_verified(&self) -> bool {
        self.payload.damage.is_none()
    }
}

impl Identifiable for Packet<Record> {
    type Spilled = Record;

    fn spilled(&self) -> Record {
        self.payload.clone()
    }

    fn restored(mut record: Record) -> Self {
        record.reading.captures.resize(1, 0);
        Packet::new(record)
    }

    fn marks(&self) -> Vec<u64> {
        let Record { data, kind, .. } = &self.payload;
        if *kind != Kind::Block || !self.payload.was_read() {
            return Vec::new();
        }
        // The pieces lie ever further apart, so that their places do not depend on the length.
        let starts = (0..PIECES).map(|n| n * n.div_ceil(2) * PIECE).take_while(|&start| start < data.len());
        let pieces = starts.map(|start| mark_of((start, &data[start..data.len().min(start + PIECE)])));
        self.is_verified().then(|| mark_of(data)).into_iter().chain(pieces).collect()
    }

    /// Pieces alone prove nothing, since blocks often have some in common.
    fn is_same(&self, other: &Self) -> Option<bool> {
        let is_same_kind = self.payload.kind == other.payload.kind;
        if self.is_verified() && other.is_verified() {
            return Some(is_same_kind && self.payload.data == other.payload.data);
        }
        let (own, theirs) = self.payload.known_length().zip(other.payload.known_length())?;
        (!is_same_kind || !may_be_one_length(own, theirs)).then_some(false)
    }

    fn is_fill(&self) -> bool {
        self.payload.kind != Kind::Block || is_constant(&self.payload.data)
    }
}
