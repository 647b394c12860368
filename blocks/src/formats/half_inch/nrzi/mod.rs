//! NRZI, on nine tracks or seven: a one is a transition, and a block has nothing before its data.

mod deframer;
mod framer;
mod framings;
mod skew;

pub use deframer::NrziDeframer;
pub use framer::{NrziFramer, WrittenParity};

use super::Code;

/// The cells from a block's last character to its first check character, and from that to a second.
const CHECK_SPACING: usize = 4;

/// The cells that a block has after its data. So many lie between the two characters of a tape mark too.
fn trailer_cells(code: Code) -> usize {
    CHECK_SPACING * code.check_characters()
}
