//! The stages of a tape recorder's electronics.
//!
//! Each stage is a plain type that implements one of the traits in [`runtime`] and can be used alone. The same
//! module wraps any of them as a FutureSDR block. `tapeflow-flowgraphs` names the blocks and joins them into formats.

// The layers, from the lowest. Each folder's first comment says what it may use.
mod base;

mod io;

mod stages;

#[doc(hidden)]
pub mod analysis;

pub mod recover;

pub mod records;

pub mod formats;

#[cfg(test)]
mod testing;

pub use anyhow::{Error, Result};
pub use base::{dsp, packet, runtime, text};
use base::{failure, files};
pub use futuresdr;
pub use io::{capture, live, output};
#[doc(hidden)]
pub use stages::function;
pub use stages::{adapt, analogue, channel, code, detect, ecc, frames, medium, multiplex, sync, video};
