//! The general stages, from the read channel to the tape model. None knows a format.
//!
//! May use: `base`, `io`.

pub mod adapt;
pub mod analogue;
pub mod channel;
pub mod code;
pub mod detect;
pub mod ecc;
pub mod frames;
#[doc(hidden)]
pub mod function;
pub mod medium;
pub mod multiplex;
pub mod sync;
pub mod video;
