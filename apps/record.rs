//! `tapeflow record`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Format, Job, Registry};

use crate::options::{RunOptions, SampleOptions, TapeOptions};
use crate::{Status, execute};

/// Records data, and writes what a head would read from the tape
#[derive(Args)]
pub struct Record {
    /// The data, or - for standard input
    input: PathBuf,

    /// The format. `tapeflow formats` lists them
    #[arg(short, long)]
    format: String,

    /// The capture: .sigmf-data, .sigmf, .wav, .u8, .s8, .u16, .s16, .f32, .bits (the magnetization), or - for
    /// standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    tape: TapeOptions,

    #[command(flatten)]
    samples: SampleOptions,

    #[command(flatten)]
    running: RunOptions,
}

impl Record {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let job = Job::new(registry, Format::named(&self.format)?.record());
        let job = self.tape.apply(self.samples.apply(job)?)?.input(&self.input)?.output(&self.output)?;
        execute::run_and_tell(self.running.apply(job)?, self.running.quiet)
    }
}
