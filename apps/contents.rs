//! `tapeflow list` and `tapeflow extract`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_blocks::records::{self, Findings};

use crate::Status;
use crate::terminal::{counted, print, say};

/// Lists the labels, files and tape marks of a SIMH .tap
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow list tape.tap")]
pub struct List {
    /// The image, or - for standard input
    tap: PathBuf,
    /// Lists every block, not only the bad ones
    #[arg(long)]
    blocks: bool,
}

/// Writes the files of a SIMH .tap to a folder, named by their numbers and labels
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow extract tape.tap -o files")]
pub struct Extract {
    /// The image, or - for standard input
    tap: PathBuf,
    /// The folder, which is made if need be
    #[arg(short, long, value_name = "DIR")]
    output: PathBuf,
    /// Replaces files that exist
    #[arg(long)]
    force: bool,
}

fn tell(findings: &Findings) -> Status {
    say(format_args!(
        "{} of {} in all, {} and {}",
        counted(findings.files, "file"),
        counted(findings.bytes, "byte"),
        counted(findings.blocks, "block"),
        counted(findings.marks, "tape mark")
    ));
    findings.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
    if findings.warnings.is_empty() { Status::Verified } else { Status::Losses }
}

impl List {
    pub fn run(self) -> Result<Status> {
        Ok(tell(&records::list(&self.tap, self.blocks, |line| print(&format!("{line}\n")).map(drop))?))
    }
}

impl Extract {
    pub fn run(self) -> Result<Status> {
        Ok(tell(&records::extract(&self.tap, &self.output, self.force)?))
    }
}
