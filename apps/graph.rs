//! `tapeflow graph`.

use std::path::Path;

use anyhow::{Result, bail};
use clap::Args;
use tapeflow_flowgraphs::{Graph, Mistake, Multiplex, Registry};

use crate::Status;
use crate::terminal::print;

/// Prints the graph of a format, to read, or to change and run
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow graph id1 --record
  tapeflow graph dcrsi --dot")]
pub struct PrintGraph {
    /// A format or a multiplex, or with --dot, a graph file too
    format: String,

    /// The graph that records or multiplexes, not the one that plays
    #[arg(long)]
    record: bool,

    /// In Graphviz's language, not TOML
    #[arg(long, visible_alias = "graphviz")]
    dot: bool,
}

impl PrintGraph {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        if let Ok(multiplex) = Multiplex::named(&self.format) {
            let graph = if self.record { multiplex.mux() } else { multiplex.demux() };
            return print(&if self.dot { graph.to_dot(registry)? } else { graph.to_toml(registry)? });
        }
        let file = Path::new(&self.format);
        match registry.format(&self.format) {
            Ok(format) if self.dot => {
                print(&if self.record { format.record() } else { format.play() }.to_dot(registry)?)
            }
            Ok(format) => print(if self.record { format.record_toml } else { format.play_toml }),
            Err(_) if file.is_file() && self.dot => print(&Graph::load(file)?.to_dot(registry)?),
            Err(_) if file.is_file() => {
                let mistake = Mistake::new(format!("{}: this is a file, not a format", self.format));
                bail!(mistake.help("--dot draws it"))
            }
            Err(unknown) => Err(unknown.into()),
        }
    }
}
