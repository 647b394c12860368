//! `tapeflow formats`.

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Format, Multiplex};

use crate::Status;
use crate::terminal::{print, table};

/// Lists the formats, and what each has been checked against
#[derive(Args)]
pub struct Formats {}

impl Formats {
    pub fn run(self) -> Result<Status> {
        let rows = |format: &Format| {
            [
                [format.name.into(), format.summary.into()],
                [String::new(), format!("  checked against {}", format.evidence)],
            ]
        };
        let multiplex_rows = |multiplex: &Multiplex| {
            [
                [multiplex.name.into(), format!("a multiplex: {}", multiplex.summary)],
                [String::new(), format!("  checked against {}", multiplex.evidence)],
                [String::new(), format!("  a real recording needs {}", multiplex.missing)],
            ]
        };
        let rows =
            Format::all().iter().flat_map(rows).chain(Multiplex::all().iter().flat_map(multiplex_rows));
        print(&table(&rows.collect::<Vec<_>>()))
    }
}
