//! The sync patterns (6.6.9.1). The standard gives their words as numbers, and not the end that is recorded first.

use super::*;

/// The first five words of every sync.
const SYNC_WORDS: [u8; 5] = [0x2A, 0x2A, 0x0C, 0x0F, 0x21];

/// The end of each word of a sync that is recorded first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SyncOrder {
    /// The most significant bit. The sync search looks for `101010 101010 001100 001111 100001 101`.
    Msb,
    /// The least significant bit. The sync search looks for `010101 010101 001100 111100 100001`.
    Lsb,
}

impl SyncOrder {
    /// The words of the sync that ends in `last`, each with its first cell highest.
    pub(super) fn words(self, last: u8) -> impl Iterator<Item = u8> {
        SYNC_WORDS.into_iter().chain([last]).map(move |word| match self {
            SyncOrder::Msb => word,
            SyncOrder::Lsb => word.reverse_bits() >> (8 - WORD_CELLS),
        })
    }

    /// The last track sync and the tone that ends the track synchronization area.
    pub(super) fn words_before_data(self) -> impl Iterator<Item = u8> {
        self.words(TRACK_SYNCS[3]).chain([TONE; TONES_BEFORE_DATA])
    }

    /// The cells that all data syncs start with, which the sync search looks for.
    pub(super) fn shared_cells(self) -> usize {
        match self {
            SyncOrder::Msb => 33,
            SyncOrder::Lsb => 30,
        }
    }
}
