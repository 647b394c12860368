//! What is built on whole runs: comparing detectors, merging reports, the recorder and the block reference.
//!
//! May use: `graph`, `registry`, `report`, `library`, `formats`, `run`.

pub(crate) mod compare;
pub(crate) mod merge;
pub(crate) mod recorder;
mod reference;
