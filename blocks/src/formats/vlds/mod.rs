//! VLDS, the half-inch helical format of IRIG 106, 6.6. Clause numbers are from there.
//!
//! Provisional: what the standard leaves to Metrum's specification 16829019 is in [`Tables`].

mod code;
mod deframer;
mod filemarks;
mod framer;
mod interleave;
mod pulses;
mod share;
mod stagger;
mod sync;
mod tables;
#[cfg(test)]
mod tests;
mod tracks;
mod zones;

use anyhow::{Result, ensure};
pub use code::{FiveSixDecode, FiveSixEncode};
pub use deframer::VldsDeframer;
pub use filemarks::{Filemarks, MarkedBlock};
pub use framer::{Cartridge, VldsFramer};
pub use interleave::{VldsDeinterleave, VldsInterleave};
pub use pulses::{Revolution, RevolutionDeframer, RevolutionFramer};
pub use share::VldsShare;
pub use sync::SyncOrder;
pub use tables::{TABLES, Tables};
pub use zones::VldsZones;

/// The bytes of a data block, and the bits with its miscellaneous one (6.6.9.2.4).
const BLOCK_BYTES: usize = 128;
const BLOCK_BITS: usize = 8 * BLOCK_BYTES + 1;
const GROUP_BITS: usize = 5;
const WORD_CELLS: usize = 6;
const DATA_CELLS: usize = BLOCK_BITS / GROUP_BITS * WORD_CELLS;
const SYNC_CELLS: usize = 6 * WORD_CELLS;
const BLOCK_CELLS: usize = DATA_CELLS + SYNC_CELLS;

/// The last word of each kind of sync (6.6.9.1).
const TRACK_SYNCS: [u8; 4] = [0x39, 0x35, 0x2D, 0x1D];
const DATA_SYNCS: [u8; 2] = [0x2B, 0x2E];

/// The words of the preamble and the postamble, and of the zone before each track sync (6.6.9).
const TONE: u8 = 0b000111;
const CLOCK: u8 = 0b010101;
const CLOCK_WORDS: usize = 122;
const TONES_BEFORE_DATA: usize = 4;

/// The bytes of an inner codeword, and the user bytes of an outer one (6.6.9.2.1).
const CODEWORD_BYTES: usize = 69;
const GROUP_BYTES: usize = 128;

/// The miscellaneous bits of a principal block's first track (6.6.9.2.4): the copies of its number, and then the
/// volume label, the revision and the tape information.
const NUMBER_BITS: usize = 20;
const NUMBER_COPIES: usize = 3;
const NUMBERS: u64 = 1 << NUMBER_BITS;
const REVISION: u32 = 1 << 16;
const INSERTS: u32 = 1 << 20;
const ST_160: u32 = 1 << 21;
const LABEL_BITS: usize = 24;

/// With inserted bytes, the last of each so many comes from the other source.
const INSERT_PERIOD: usize = 16;

/// One of the four formats (6.6.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlds {
    is_dense: bool,
    channels: usize,
}

impl Vlds {
    /// The `system` is 32 or 64. The B formats have two `channels`, and the E formats one.
    pub fn new(system: u32, channels: usize) -> Result<Self> {
        ensure!([32, 64].contains(&system), "the system is 32 or 64");
        ensure!((1..=2).contains(&channels), "a B format has 2 channels, and an E format 1");
        Ok(Vlds { is_dense: system == 64, channels })
    }

    /// The cells a second of one channel: two tracks in each revolution, at 3,662.1 a minute (6.6.4).
    pub fn bit_rate(self) -> f64 {
        2.0 * self.track_cells() as f64 * 3662.1 / 60.0
    }

    /// The data blocks in a track.
    fn blocks(self) -> usize {
        if self.is_dense { 276 } else { 138 }
    }

    /// The words of the preamble and of the postamble.
    fn tones(self) -> [usize; 2] {
        if self.is_dense { [1540, 512] } else { [1036, 408] }
    }

    /// The cells before the first data block.
    fn lead_cells(self) -> usize {
        (self.tones()[0] + TONES_BEFORE_DATA) * WORD_CELLS
            + TRACK_SYNCS.len() * (CLOCK_WORDS * WORD_CELLS + SYNC_CELLS)
    }

    fn track_cells(self) -> usize {
        self.lead_cells() + self.blocks() * BLOCK_CELLS + self.tones()[1] * WORD_CELLS
    }

    /// The user bytes of one channel in a principal block, and of those in one interleave.
    fn channel_bytes(self) -> usize {
        if self.is_dense { 65_536 } else { 32_768 }
    }

    fn buffer_bytes(self) -> usize {
        if self.is_dense { 65_536 } else { 16_384 }
    }

    /// The data blocks in a principal block: the two tracks of channel 1, and then those of channel 2.
    fn all_blocks(self) -> usize {
        2 * self.channels * self.blocks()
    }
}

/// The cells of six-bit words, each from its most significant bit.
fn cells_of(words: impl IntoIterator<Item = u8>) -> crate::packet::Bits {
    let mut bits = crate::packet::Bits::default();
    words.into_iter().for_each(|word| bits.push((word.reverse_bits() >> 2).into(), WORD_CELLS));
    bits
}

/// The miscellaneous bits after the numbers, as a track's auxiliary bytes.
fn label_bytes(label: u32) -> Vec<u8> {
    label.to_le_bytes()[..LABEL_BITS / 8].to_vec()
}

fn label_of(track: &crate::packet::Track) -> Option<u32> {
    Some(track.auxiliary.as_ref()?.iter().rfold(0, |label, &byte| label << 8 | u32::from(byte)))
}
