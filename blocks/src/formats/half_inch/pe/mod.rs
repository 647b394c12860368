//! Phase encoding, at 1600 bytes an inch.
//!
//! A cell here is half a bit. A bit is the direction of the transition between its two cells, so the magnetization
//! stays the same for two cells at most.

mod anchors;
mod deframer;
mod framer;

pub use deframer::PeDeframer;
pub use framer::PeFramer;

/// The zeros of a preamble or a postamble. A one lies between them and the data.
const AMBLE_ZEROS: usize = 40;
