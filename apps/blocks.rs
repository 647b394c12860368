//! `tapeflow blocks`.

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{BlockType, Param, Registry};

use crate::Status;
use crate::terminal::{print, table};

/// Lists the blocks that graphs are made of
#[derive(Args)]
#[command(after_help = "Example:
  tapeflow blocks read_channel")]
pub struct Blocks {
    /// Shows this one, with its parameters
    name: Option<String>,

    /// Prints the whole reference, as Markdown
    #[arg(long, conflicts_with = "name")]
    markdown: bool,
}

fn describe(block: &BlockType) -> String {
    let param = |param: &Param| {
        format!(
            "\n  {}: {}\n      {}; default: {}\n",
            param.name(),
            param.meaning(),
            param.values(),
            param.default_text()
        )
    };
    let params: String = block.params().iter().map(param).collect();
    let example = block.example().map_or(String::new(), |example| format!("\n{example}"));
    format!("{}: {}\n{}.\n{params}{example}", block.name(), block.signature(), block.summary())
}

impl Blocks {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let row = |block: &BlockType| [block.name().into(), block.signature(), block.summary().into()];
        match self.name {
            Some(name) => print(&describe(registry.get(&name)?)),
            None if self.markdown => print(&registry.reference()),
            None => {
                let list = table(registry.iter().map(row));
                print(&format!("{list}\n`tapeflow blocks NAME` shows a block's parameters.\n"))
            }
        }
    }
}
