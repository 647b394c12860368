//! `tapeflow merge` and `tapeflow verify`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use tapeflow_blocks::output::Totals;
use tapeflow_flowgraphs::merge_with_account;

use crate::Status;
use crate::terminal::{counted, say};

/// Joins the parts of a capture, or fills the damage of one run from another
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow merge part-*.json -o data.bin --report data.json
  tapeflow merge monday.json tuesday.json -o best.bin --report best.json")]
pub struct Merge {
    /// The report of each run, in any order. Its output lies beside it
    #[arg(value_name = "REPORT", required = true)]
    reports: Vec<PathBuf>,
    /// Where the data goes, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Writes the report of the whole
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Replaces output files that exist
    #[arg(long)]
    force: bool,
    /// Shows no summary, only warnings and errors
    #[arg(short, long)]
    quiet: bool,
}

/// Checks that the files of a run are still what its report describes
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow verify data.json

Exit status: 0 they are, 1 they are not, 3 they are, with the losses that the report lists.")]
pub struct Verify {
    /// The JSON report, or a SigMF capture with a core:sha512
    report: PathBuf,
    /// Checks only this one of the files, which may have another name by now
    output: Option<PathBuf>,
}

fn status(totals: &Totals) -> Status {
    if totals.damaged_spans > 0 {
        say(format_args!(
            "warning: {} in {} cannot be trusted",
            counted(totals.damaged_bytes, "byte"),
            counted(totals.damaged_spans, "span")
        ));
    }
    if totals.cut_short {
        say("warning: the run was cut short");
    }
    if totals.has_unread_signal {
        say("warning: a capture has a signal that gave no output. The report lists it as `unread`");
    }
    if totals.has_further_losses {
        say("warning: a further output has losses. The report lists them under `tracks`");
    }
    if totals.has_losses() { Status::Losses } else { Status::Verified }
}

impl Merge {
    pub fn run(self) -> Result<Status> {
        let ledger = merge_with_account(&self.reports, &self.output, self.report.as_deref(), self.force)?;
        let totals = ledger.totals();
        ledger.notes().iter().for_each(|note| say(format_args!("warning: {note}")));
        if !self.quiet {
            say(crate::execute::summary(&totals));
        }
        Ok(status(&totals))
    }
}

impl Verify {
    pub fn run(self) -> Result<Status> {
        let verdict = tapeflow_flowgraphs::verify(&self.report, self.output.as_deref())?;
        for (path, bytes) in &verdict.files {
            say(format_args!("{} is as its report says: {}", path.display(), counted(*bytes, "byte")));
        }
        for (path, bytes) in &verdict.captures {
            say(format_args!("{} is as its metadata says: {}", path.display(), counted(*bytes, "byte")));
        }
        for note in &verdict.operator_notes {
            say(format_args!("note: {}", note.replace(char::is_control, " ")));
        }
        Ok(status(&verdict.totals))
    }
}
