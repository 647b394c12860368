//! The multiplexes, and the graphs that make them and take them apart.

use std::path::Path;

use crate::graph::Block;
use crate::job::path_text;
use crate::{Graph, Job, Mistake};

/// A way of putting several channels into one stream of bytes.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Multiplex {
    /// What `-f` and `--demux` call it.
    pub name: &'static str,
    /// What it is.
    pub summary: &'static str,
    /// What it has been checked against.
    pub evidence: &'static str,
    /// What is still needed to be sure of reading a real recording.
    pub missing: &'static str,
}

const MULTIPLEXES: &[Multiplex] = &[
    Multiplex {
        name: "submux",
        summary: "Submux, up to 31 channels (IRIG 106, 6.5); provisional",
        evidence: "frames spelled out from the standard's figure; no real recording",
        missing: "Appendix G, for the places of six header fields and the coding of analogue samples",
    },
    Multiplex {
        name: "armor",
        summary: "ARMOR, by a scan list (IRIG 106, 6.7)",
        evidence: "the standard's sample frame; no real recording",
        missing: "the recording's scan list, typed in by hand, since the body of a setup block (Appendix L) is not read",
    },
    Multiplex {
        name: "adario",
        summary: "ADARIO, up to 16 channels (IRIG 106, 6.4); provisional",
        evidence: "only itself",
        missing: "Appendix G, for the channel headers and the coding of analogue samples",
    },
];

impl Multiplex {
    /// Every multiplex.
    pub fn all() -> &'static [Multiplex] {
        MULTIPLEXES
    }

    /// The multiplex of this name, in any letter case.
    pub fn named(name: &str) -> Result<&'static Multiplex, Mistake> {
        let unknown = || {
            Mistake::new(format!("there is no multiplex `{name}`"))
                .suggest(name, MULTIPLEXES.iter().map(|known| known.name))
        };
        MULTIPLEXES.iter().find(|known| known.name.eq_ignore_ascii_case(name.trim())).ok_or_else(unknown)
    }

    /// The graph from a channel list to the stream.
    pub fn mux(&self) -> Graph {
        self.graph(&[("mux", &format!("{}_mux", self.name)), ("output", "byte_sink")])
    }

    /// The graph from the stream to a folder of channels.
    pub fn demux(&self) -> Graph {
        self.graph(&[
            ("input", "byte_source"),
            ("words", "bytes_to_words"),
            ("demux", &self.demux_kind()),
            ("channels", "channel_folder"),
        ])
    }

    fn demux_kind(&self) -> String {
        format!("{}_demux", self.name)
    }

    fn graph(&self, blocks: &[(&str, &str)]) -> Graph {
        let mut graph = Graph {
            format: Some(self.name.into()),
            blocks: Default::default(),
            connections: Vec::new(),
            path: None,
        };
        blocks.iter().for_each(|(name, kind)| drop(graph.add(name, Block::new(kind))));
        blocks.windows(2).for_each(|pair| graph.connect(pair[0].0, pair[1].0));
        graph
    }
}

impl Job<'_> {
    /// Also takes the data of a playback apart, into a file for each channel in `folder`. The block is called `demux`.
    pub fn demux(mut self, multiplex: &Multiplex, folder: &Path) -> Result<Self, Mistake> {
        let last = self
            .graph
            .feeder_of_type("data_sink")
            .ok_or(Mistake::new("this format gives no stream of bytes to take apart"))?;
        let mut sink = Block::new("channel_folder");
        sink.set("path", path_text(folder)?);
        let [demux, sink] = [("demux", Block::new(&multiplex.demux_kind())), ("channels", sink)]
            .map(|(name, block)| self.graph.add(name, block));
        self.graph.connect(&last, &demux);
        self.graph.connect(&demux, &sink);
        Ok(self)
    }

    /// Tells the graph of [`Multiplex::demux`] what the tape has lost, by the report of the run that gave its input.
    pub fn damage_from(self, report: &Path) -> Result<Self, Mistake> {
        self.set("words", "type", "reported_words")?.set("words", "report", path_text(report)?)
    }

    /// Gives the demultiplexer its channel list.
    pub fn channel_list(self, path: &Path) -> Result<Self, Mistake> {
        self.set_first("list", path_text(path)?)
    }
}
