//! The stages of a tape recorder's electronics.
//!
//! Each stage is a plain type that implements one of the traits in [`runtime`] and can be used alone. The same
//! module wraps any of them as a FutureSDR block. `tapeflow-flowgraphs` names the blocks and joins them into formats.

pub mod adapt;
pub mod analogue;
pub mod capture;
pub mod channel;
pub mod code;
pub mod detect;
pub mod dsp;
pub mod ecc;
pub mod formats;
pub mod frames;
pub mod live;
pub mod medium;
pub mod multiplex;
pub mod output;
pub mod packet;
pub mod records;
pub mod recover;
pub mod runtime;
pub mod sync;
#[cfg(test)]
mod testing;
pub mod text;
pub mod video;

pub use anyhow::{Error, Result};
pub use futuresdr;
