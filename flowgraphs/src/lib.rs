//! Tape formats as graphs of blocks: the registry that names the blocks, the TOML that joins them, the runner and
//! the report.
//!
//! ```
//! use tapeflow_flowgraphs::{Format, Job, Registry};
//!
//! # let folder = tempfile::tempdir()?;
//! # let [data, capture, copy] = ["data.bin", "tape.s8", "copy.bin"].map(|name| folder.path().join(name));
//! std::fs::write(&data, "tapeflow")?;
//! let (registry, id1) = (Registry::standard(), Format::named("id1")?);
//! Job::new(&registry, id1.record()).input(&data)?.output(&capture)?.run()?;
//! let outcome = Job::new(&registry, id1.play()).input(&capture)?.output(&copy)?.run()?;
//! assert!(outcome.is_verified() && std::fs::read(&copy)?.starts_with(b"tapeflow"));
//! # anyhow::Ok(())
//! ```

mod compare;
mod formats;
mod graph;
mod html;
mod identify;
mod job;
mod library;
mod live;
mod merge;
mod mistake;
mod multiplex;
mod plot;
mod point;
mod recorder;
mod registry;
mod report;
mod run;
mod video;

pub use compare::{Comparison, Measurement, Results, Subject};
pub use formats::Format;
pub use graph::Graph;
pub use identify::{Finding, Probe, Signal};
pub use job::Job;
pub use live::{Live, LiveSource};
pub use merge::merge;
pub use mistake::Mistake;
pub use multiplex::Multiplex;
pub use point::Point;
pub use recorder::{Destination, Recorder, RecorderOptions};
pub use registry::{BlockType, Param, Port, Registry, Setup};
pub use report::{Verdict, verify};
pub use run::{Cost, Outcome, Running};
pub use tapeflow_blocks as blocks;
