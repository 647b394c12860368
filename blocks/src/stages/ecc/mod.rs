//! Reed-Solomon codes and their interleaves.
//!
//! May use: `base`, `io`.

mod check;
mod convolutional;
mod delay;
pub(crate) mod field;
mod interleave;
mod ordered_statistics;
mod product;
mod reed_solomon;
mod roots;
mod running;
mod stages;
mod syndromes;

pub use check::RsCheck;
pub use convolutional::{Weave, WeaveDecode, WeaveEncode};
pub use delay::{DelayLines, Permute};
pub use interleave::{Deinterleave, Interleave};
pub use product::ProductCode;
pub use reed_solomon::{Correction, ReedSolomon};
pub use stages::{RsDecode, RsEncode};
