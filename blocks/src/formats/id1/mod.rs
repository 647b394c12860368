//! ID-1, the 19 mm helical format of STANAG 7024 Annex A (ANSI X3.175). Clause numbers are from its section 5.

mod deframer;
mod framer;

pub use deframer::Id1Deframer;
pub use framer::Id1Framer;

use crate::sync::RowLayout;

/// The user bytes in a track (5.6.3.1).
pub const TRACK_BYTES: usize = 36_108;

/// The auxiliary bytes in a track (5.4.3.2).
pub const AUXILIARY_BYTES: usize = 6;

/// The tracks in a track set (5.7.2).
pub const TRACKS_PER_SET: u64 = 4;

/// The number of addresses: a track set in 22 bits, then a track in 2 (5.4.3.2).
pub const ADDRESSES: u64 = 1 << 24;

/// The magnetization of two run-up symbols (5.4.3.2).
pub(crate) const RUN_UP_PAIR: &str = "001110001 110001110";
const RUN_UP_SYMBOLS: usize = 20;

/// The magnetization before the preamble's and the postamble's data (5.4.3.2, 5.4.3.4).
pub(crate) const SECTOR_SYNC: &str = "000011001 111111110 010111000 000001101";

/// The magnetization before each row (5.4.3.3). It is the sector sync inverted, so only its place tells them apart.
pub(crate) const BLOCK_SYNC: &str = "111100110 000000001 101000111 111110010";

const SYMBOL_CELLS: usize = 9;
const SYNC_SYMBOLS: usize = 4;

/// The sync blocks (5.4.3.3).
const ROWS: RowLayout = RowLayout { rows: 256, bytes: 154, cells: 166 * SYMBOL_CELLS };

/// The first byte of the sector identification, and its length (5.4.3.2, 5.4.3.4).
const PREAMBLE_MARK: u8 = 0xFF;
const POSTAMBLE_MARK: u8 = 0x00;
const IDENTIFICATION_BYTES: usize = 4;
