//! `tapeflow formats`.

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Mistake, Multiplex, Registry};

use crate::Status;
use crate::terminal::{print, table};

/// Lists the formats, and what each has been checked against
#[derive(Args)]
pub struct Formats {
    /// Prints the tables of a provisional format, to change and give to --tables
    #[arg(long, value_name = "FORMAT")]
    tables: Option<String>,
}

fn rows(
    name: &str,
    summary: String,
    evidence: &str,
    missing: Option<&str>,
    guesses: &[&str],
) -> Vec<[String; 2]> {
    let missing = missing.map(|missing| format!("  a real recording needs {missing}"));
    let guesses = guesses.iter().map(|guess| format!("  a guess: {guess}"));
    let notes = [format!("  checked against {evidence}")].into_iter().chain(missing).chain(guesses);
    [[name.into(), summary]].into_iter().chain(notes.map(|note| [String::new(), note])).collect()
}

impl Formats {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        if let Some(name) = &self.tables {
            let tables = registry.format(name)?.tables;
            return print(tables.ok_or(Mistake::new(format!("{name} has no tables to replace")))?);
        }
        let formats = registry
            .formats()
            .flat_map(|it| rows(it.name, it.summary.into(), it.evidence, it.missing, it.guesses));
        let multiplexes = Multiplex::all().iter().flat_map(|it| {
            rows(it.name, format!("a multiplex: {}", it.summary), it.evidence, Some(it.missing), &[])
        });
        print(&table(formats.chain(multiplexes)))
    }
}
