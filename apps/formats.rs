//! `tapeflow formats`.

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::Format;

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
        print(&table(&Format::all().iter().flat_map(rows).collect::<Vec<_>>()))
    }
}
