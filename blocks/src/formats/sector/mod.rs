//! The sector that ID-1, MIL-STD-2179A and 8 mm share: a preamble, numbered rows and a postamble.
//!
//! Clause numbers are from STANAG 7024 Annex A.

mod deframer;
mod framer;

pub use deframer::SectorDeframer;
pub use framer::SectorFramer;

use crate::sync::RowLayout;

/// The magnetization before the preamble's and the postamble's data (5.4.3.2, 5.4.3.4).
pub(crate) const SECTOR_SYNC: &str = "000011001 111111110 010111000 000001101";

/// The magnetization before each row (5.4.3.3). It is the sector sync inverted, so only its place tells them apart.
pub(crate) const BLOCK_SYNC: &str = "111100110 000000001 101000111 111110010";

const SYMBOL_CELLS: usize = 9;
const SYNC_SYMBOLS: usize = 4;
const IDENTIFICATION_BYTES: usize = 4;

/// The first byte of ID-1's sector identification. The address follows, low byte first.
const PREAMBLE_MARK: u8 = 0xFF;
const POSTAMBLE_MARK: u8 = 0x00;
const ADDRESSES: u64 = 1 << 24;

/// What sets one format's sector apart.
#[derive(Clone, Copy, Debug)]
pub struct Sector {
    pub(super) rows: usize,
    pub(super) tracks_per_set: u64,
    pub(super) auxiliary_bytes: usize,
    /// The magnetization of the run-up is this, so many times.
    pub(super) run_up: (&'static str, usize),
    /// Makes the area that stands before the rows of a track and again after them.
    pub(super) tracking_area: fn(track: u64) -> String,
    /// The standard says what the sector identification holds, so that playback can use it.
    pub(super) has_addresses: bool,
}

impl Sector {
    fn row_layout(&self) -> RowLayout {
        RowLayout { rows: self.rows, bytes: 154, cells: 166 * SYMBOL_CELLS, margin: self.area_cells() + 700 }
    }

    fn area_cells(&self) -> usize {
        (self.tracking_area)(0).len()
    }
}
