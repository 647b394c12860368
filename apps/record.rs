//! `tapeflow record`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_blocks::records::Image;
use tapeflow_flowgraphs::{Job, Registry};

use crate::live::DeviceOptions;
use crate::options::{RunOptions, SampleOptions, TapeOptions, given};
use crate::{Status, execute};

/// Records data, and writes what a head would read from the tape
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow record data.bin -f id1 -o tape.s8 --tape worn
  tapeflow record bars -f hi8 -o video.u8")]
pub struct Record {
    /// The data, or - for standard input. For a format of records, a .tap, .tpc or .aws image, or a plain file. For a
    /// video format, a .tbc, or `bars` for colour bars
    input: PathBuf,

    /// The format. `tapeflow formats` lists them
    #[arg(short, long)]
    format: String,

    /// The capture: .sigmf-data, .sigmf, .wav, .tbin, .u8, .s8, .u16, .s16, .f32, .bits (the magnetization), or - for
    /// standard output
    #[arg(short, long, value_name = "FILE", required_unless_present = "device", conflicts_with = "device")]
    output: Option<PathBuf>,

    /// For a format of records: cuts the input into blocks of so many bytes, whatever it holds [default: 8192]
    #[arg(long, value_name = "BYTES")]
    block_size: Option<String>,
    /// Gives each of so many heads a channel of its own. `--set heads.overlap=X` says how their tracks overlap in time
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=16), conflicts_with = "device")]
    heads: Option<u16>,
    #[command(flatten)]
    tape: TapeOptions,

    #[command(flatten)]
    samples: SampleOptions,

    #[command(flatten)]
    running: RunOptions,

    #[command(
        flatten,
        next_help_heading = "A DAC, which gets the write signal unless --tape says otherwise"
    )]
    device: DeviceOptions,

    /// Its channel, counted from 0
    #[arg(long, value_name = "N", requires = "device")]
    channel: Option<String>,
}

impl Record {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let format = registry.format(&self.format)?;
        let mut job = Job::new(registry, format.record()).heads(self.heads.map_or(1, usize::from))?;
        if let Some(device) = &self.device.device {
            if self.tape.settings().all(|(param, _)| param != "preset") {
                job = job.tape("write")?;
            }
            job = job.device_output(device)?;
            for (param, value) in self.device.settings().chain(given([("channel", &self.channel)])) {
                job = job.set("device_sink", param, value)?;
            }
        }
        if let Some(size) = &self.block_size {
            job = job.set_first("block_size", size)?.set_first("storage", "plain")?;
        } else if let Some(image) = Image::of(&self.input).filter(|_| format.has_parallel_tracks()) {
            job = job.set_first("storage", image.name())?;
        }
        let job = self.tape.apply(self.samples.apply(job)?)?.input(&self.input)?;
        let job = self.output.iter().try_fold(job, |job, path| job.output(path))?;
        execute::run_and_tell(self.running.apply(job)?, self.running.quiet)
    }
}
