//! Writing for people. A closed pipe is no reason to panic, as `println!` would.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use indicatif::ProgressDrawTarget;

use crate::{Status, host};

/// A line on standard error.
pub fn say(line: impl Display) {
    if host::with(|transcript| transcript.said.push(line.to_string())).is_none() {
        let _ = writeln!(io::stderr(), "{line}");
    }
}

/// The text that a command was asked for, on standard output.
pub fn print(text: &str) -> Result<Status> {
    if host::with(|transcript| transcript.printed += text).is_some() {
        return Ok(Status::Verified);
    }
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(error).context("standard output: cannot write")
        }
        _ => Ok(Status::Verified),
    }
}

/// Where a progress bar is drawn.
pub fn progress_target() -> ProgressDrawTarget {
    if host::is_present() { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() }
}

/// Rows in aligned columns.
pub fn table<Row: AsRef<[String]>>(rows: impl IntoIterator<Item = Row>) -> String {
    let rows = Vec::from_iter(rows);
    let width =
        |column: usize| rows.iter().map(|row| row.as_ref()[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, |row| row.as_ref().len())).map(width).collect();
    let line = |row: &Row| {
        let cells: Vec<String> =
            row.as_ref().iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// A count with its noun, such as `1 track` or `36,108 bytes`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}
