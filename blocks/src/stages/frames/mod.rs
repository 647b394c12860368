//! Frames by parameters: header fields, data and a CRC, and their order in the output.
//!
//! [`Deframer`] takes each frame apart and checks it, a stretch at a time. [`FrameOrder`] then sees them in order. It
//! keeps one reading of each place on the tape (`select`), counts the frames that are lost between two (`holes`), and
//! where they are numbered gives each number once (`numbers`). [`Framer`] records.
//!
//! May use: `base`, `io`, `channel`, `detect`.

mod check;
mod deframer;
mod evidence;
mod framer;
mod holes;
mod layout;
mod numbers;
mod order;
mod select;
#[cfg(test)]
mod tests;
mod values;

pub(crate) use check::stored_crc;
pub use deframer::Deframer;
pub use framer::{Framer, Recording};
pub use layout::Layouts;
pub use numbers::Numbering;
pub use order::FrameOrder;
pub(crate) use select::{is_better, is_same_place};
