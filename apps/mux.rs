//! `tapeflow mux` and `tapeflow demux`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Job, Multiplex, Registry};

use crate::options::RunOptions;
use crate::{Status, execute};

/// Multiplexes channels into one stream of bytes
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow mux channels.toml -f submux -o stream.bin")]
pub struct Mux {
    /// The TOML file that lists the channels and their files
    list: PathBuf,

    /// The multiplex. `tapeflow formats` lists them
    #[arg(short, long)]
    format: String,

    /// Where the stream goes, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    running: RunOptions,
}

/// Takes a multiplex apart, into a file for each channel
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow demux stream.bin -f submux -o channels
  tapeflow demux data.bin -f adario --damage data.json -o channels")]
pub struct Demux {
    /// The stream, or - for standard input. `play --demux` goes from a capture
    input: PathBuf,

    /// The multiplex. `tapeflow formats` lists them
    #[arg(short, long)]
    format: String,

    /// The folder, which is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,

    /// The channel list, which a multiplex with a scan list needs
    #[arg(long, value_name = "FILE")]
    channels: Option<PathBuf>,

    /// The report that `play` or `merge` wrote for the stream. What the tape has lost then goes into each channel's gaps
    #[arg(long, value_name = "REPORT")]
    damage: Option<PathBuf>,

    #[command(flatten)]
    running: RunOptions,
}

impl Mux {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let job = Job::new(registry, Multiplex::named(&self.format)?.mux())
            .input(&self.list)?
            .output(&self.output)?;
        execute::run_and_tell(self.running.apply(job)?, self.running.quiet)
    }
}

impl Demux {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let job = Job::new(registry, Multiplex::named(&self.format)?.demux())
            .input(&self.input)?
            .output(&self.output)?;
        let job = self.channels.iter().try_fold(job, |job, path| job.channel_list(path))?;
        let job = self.damage.iter().try_fold(job, |job, path| job.damage_from(path))?;
        execute::run_and_tell(self.running.apply(job)?, self.running.quiet)
    }
}
