//! `tapeflow play`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Format, Job, Registry};

use crate::options::{PlayOptions, RunOptions, SampleOptions};
use crate::{Status, execute};

/// Recovers the data from a capture of the head signal
#[derive(Args)]
pub struct Play {
    /// Raw samples, SigMF, WAV, FLAC, .ldf or .lds, or - for standard input
    capture: PathBuf,

    /// The format. `tapeflow formats` lists them
    #[arg(short, long, default_value = "id1")]
    format: String,

    /// Where the data goes, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    samples: SampleOptions,

    #[command(flatten)]
    playing: PlayOptions,

    #[command(flatten)]
    running: RunOptions,
}

impl Play {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let job = Job::new(registry, Format::named(&self.format)?.play());
        let job = self.playing.apply(self.samples.apply(job)?)?.input(&self.capture)?.output(&self.output)?;
        execute::run_and_tell(self.running.apply(job)?, self.running.quiet)
    }
}
