//! The one runner: a job changes a graph as it is asked to, and runs it.
//!
//! May use: `graph`, `registry`, `report`, `library`, `formats`.

mod assemble;
mod detectors;
mod diagnose;
mod heads;
mod identify;
mod job;
mod live;
mod multiplex;
mod passes;
mod point;
mod running;
mod sound;
mod stretch;
mod video;

pub use heads::{Alternative, Channels};
pub use identify::{Finding, Probe, Signal};
pub use job::Job;
pub use live::{Live, LiveSource};
pub use point::Point;
pub use running::{Outcome, Running};
pub(crate) use stretch::MOST_PARTS;
