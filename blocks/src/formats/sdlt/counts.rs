//! What the two byte counts of a MAP entry take in, which the text leaves open (12.1, 12.3.4).

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Those of a record's CRC, which is also the multiple that its pad bytes bring it to.
pub(super) const CRC_BYTES: usize = 4;

/// The bytes of a record that a count takes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ByteCount {
    /// The host's bytes alone.
    Data,
    /// Those and the pad bytes.
    Padded,
    /// Those, the pad bytes and the CRC.
    Whole,
}

impl ByteCount {
    /// The count for a `part` of a record as it is recorded, if the host gave so many bytes.
    pub(super) fn of(self, part: Range<usize>, data_bytes: usize) -> usize {
        let end = match self {
            ByteCount::Data => data_bytes,
            ByteCount::Padded => data_bytes.next_multiple_of(CRC_BYTES),
            ByteCount::Whole => part.end,
        };
        part.end.min(end).saturating_sub(part.start)
    }
}

/// The bytes on tape that a count stands for. Rounding up serves whether or not it has the pad bytes.
pub(super) fn recorded_bytes(count: usize, lacks_crc: bool) -> usize {
    count.next_multiple_of(CRC_BYTES) + if lacks_crc { CRC_BYTES } else { 0 }
}

/// Which of a record's counts take in its CRC.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Reading {
    pub(super) page_has_crc: bool,
    pub(super) record_has_crc: bool,
}

impl Reading {
    pub(super) const USUAL: Reading = Reading { page_has_crc: true, record_has_crc: false };

    pub(super) fn words(self) -> &'static str {
        match (self.page_has_crc, self.record_has_crc) {
            (true, false) => "the CRC is in the Page Byte Count, and not in the Record Byte Count",
            (false, true) => "the CRC is in the Record Byte Count, and not in the Page Byte Count",
            (true, true) => "the CRC is in both byte counts",
            (false, false) => "the CRC is in neither byte count",
        }
    }
}
