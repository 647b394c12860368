//! Reed-Solomon codes and the interleave that makes a product code of two.

mod field;
mod interleave;
mod reed_solomon;
mod stages;
mod syndromes;

pub use interleave::{Deinterleave, Interleave};
pub use reed_solomon::{Correction, ReedSolomon};
pub use stages::{RsDecode, RsEncode};
