//! Nine-track tape, group coded at 6250 bytes an inch (ISO 5652).
//!
//! Tracks are counted here as captures have them: the most significant bit first, and parity last.

mod anchors;
mod checks;
mod decoder;
mod deframer;
mod framer;
mod groups;
mod order;
mod other_codes;
mod peak_shift;
mod rows;

pub use decoder::{Decoder, mend};
pub use deframer::{Deframer, Sightings};
pub use framer::Framer;
pub use other_codes::Unsupported;

use super::half_inch::TRACK_NUMBERS;

/// The tracks across the tape (6.1).
pub const TRACKS: usize = 9;

const PARITY: usize = 8;

/// The data bytes of a group, its rows on tape, and the groups from one resync burst to the next (8.1, 11.2.4).
const GROUP_BYTES: usize = 7;
const GROUP_ROWS: usize = 10;
const GROUPS_TO_RESYNC: usize = 158;

/// The control sub-groups (10), as the standard prints them.
const SYNC: &str = "11111";
const END_MARK: &str = "11111";
const MARK_1: &str = "00111";
const MARK_2: &str = "11100";
const RESYNC: &str = "11100 11111 11111 00111";
const MARK_ROWS: usize = 5;
const RESYNC_ROWS: usize = 20;
/// The end mark, the residual group and the CRC group.
const TRAILER_ROWS: usize = MARK_ROWS + 2 * GROUP_ROWS;

/// A longer tone is no tape mark, which has 400 cells at most (12.5).
const LONGEST_MARK: usize = 2000;

/// The tracks that are erased in a tape mark (12.5), and in the ARA identification burst (12.3.2).
const ERASED_IN_MARK: [usize; 3] = [3, 6, 9];
const ERASED_IN_ARA_ID: [usize; 3] = [1, 4, 7];

/// A group as its tracks hold it: a byte of each, with the group's first character in the most significant bit.
type Group = [u8; TRACKS];

#[cfg(test)]
mod tests;
