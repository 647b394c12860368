//! Taking the data of a run apart into channels.

use std::path::Path;

use super::job::path_text;
use crate::graph::Block;
use crate::{Job, Mistake, Multiplex, Role};

impl Job<'_> {
    /// Also takes the data of a playback apart, into a file for each channel in `folder`. The block is called `demux`.
    pub fn demux(mut self, multiplex: &Multiplex, folder: &Path) -> Result<Self, Mistake> {
        let last = self.feeder_in_role(Role::BYTE_OUTPUT);
        let last = last.ok_or(Mistake::new("this format gives no stream of bytes to take apart"))?;
        let mut sink = Block::new("channel_folder");
        sink.set("path", path_text(folder)?);
        self.graph.append(&last, [("demux", Block::new(&multiplex.demux_kind())), ("channels", sink)]);
        Ok(self)
    }

    /// Tells the graph of [`Multiplex::demux`] what the tape has lost, by the report of the run that gave its input.
    pub fn damage_from(self, report: &Path) -> Result<Self, Mistake> {
        self.set_in_role(Role::TRUSTING, "type", "reported_words")?.set_first("report", path_text(report)?)
    }

    /// Gives the demultiplexer its channel list.
    pub fn channel_list(self, path: &Path) -> Result<Self, Mistake> {
        self.set_first("list", path_text(path)?)
    }
}
