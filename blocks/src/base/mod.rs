//! What all else stands on: arithmetic, files, packets, and the blocks that run stages.
//!
//! May use: nothing.

pub mod dsp;
pub(crate) mod failure;
pub(crate) mod files;
pub mod packet;
pub mod runtime;
pub mod text;
