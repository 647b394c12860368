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

// The layers, from the lowest. Each folder's first comment says what it may use.
mod graph;

mod registry;

mod report;

mod library;

mod formats;

mod run;

mod tools;

pub use formats::Multiplex;
pub use graph::{Graph, Mistake};
pub use registry::Cost;
pub use registry::{BlockType, Format, Param, Port, Registry, Role, Setup};
#[doc(hidden)]
pub use registry::{Interrupter, Signature};
#[doc(hidden)]
pub use report::{Diagnosis, Fact, Nearest, advice, with_prefix};
pub use report::{Verdict, verify};
#[doc(hidden)]
pub use run::{Alternative, Channels};
pub use run::{Finding, Job, Live, LiveSource, Outcome, Point, Probe, Running, Signal};
pub use tapeflow_blocks as blocks;
pub use tools::compare::{Comparison, Measurement, Results, Subject};
pub use tools::merge::{merge, merge_with_account};
pub use tools::recorder::{Destination, Recorder, RecorderOptions};
