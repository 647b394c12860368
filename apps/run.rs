//! `tapeflow run`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Graph, Job, Registry};

use crate::options::{CaptureOptions, PlayOptions, RunOptions, TapeOptions};
use crate::{Status, execute};

/// Runs a graph file
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow graph id1 > mine.toml
  tapeflow run mine.toml tape.s8 -o data.bin")]
pub struct Run {
    /// The graph, in TOML
    graph: PathBuf,

    /// A file for each source that has no `path`
    inputs: Vec<PathBuf>,

    /// A file for each sink that has no `path`
    #[arg(short, long = "output", value_name = "FILE")]
    outputs: Vec<PathBuf>,

    #[command(flatten)]
    capture: CaptureOptions,

    #[command(flatten)]
    playing: PlayOptions,

    #[command(flatten)]
    tape: TapeOptions,

    #[command(flatten)]
    running: RunOptions,
}

impl Run {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let job = Job::new(registry, Graph::load(&self.graph)?);
        let job = self.tape.apply(self.playing.apply(self.capture.apply(job)?)?)?;
        let job = self.inputs.iter().try_fold(job, |job, path| job.input(path))?;
        let job = self.outputs.iter().try_fold(job, |job, path| job.output(path))?;
        let mut display = execute::Display::new(self.running.quiet, self.playing.monitor);
        execute::tell(&execute::finish(self.running.apply(job)?.start()?, &mut display)?, self.running.quiet)
    }
}
