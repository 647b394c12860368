//! The multiplexes, and the graphs that make them and take them apart.

use std::path::PathBuf;

use anyhow::Result;
use tapeflow_blocks::formats::{adario, armor, submux};
use tapeflow_blocks::multiplex::{ChannelList, Demux, Mux};
use tapeflow_blocks::output::{Files, Ledger};

use crate::graph::Block;
use crate::registry::PathRole;
use crate::{BlockType, Graph, Mistake, Param};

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

    pub(crate) fn demux_kind(&self) -> String {
        format!("{}_demux", self.name)
    }

    fn graph(&self, blocks: &[(&str, &str)]) -> Graph {
        let mut graph = Graph { format: Some(self.name.into()), ..Graph::empty() };
        blocks.iter().for_each(|(name, kind)| drop(graph.add(name, Block::new(kind))));
        blocks.windows(2).for_each(|pair| graph.connect(pair[0].0, pair[1].0));
        graph
    }
}

fn mux(
    name: &'static str,
    summary: &'static str,
    make: fn(ChannelList, &Files, &Ledger) -> Result<Mux>,
) -> BlockType {
    BlockType::source(name, summary, move |setup| {
        make(ChannelList::load(&setup.path()?, setup.files())?, setup.files(), setup.ledger())
    })
    .param(Param::input_path())
}

fn demux(name: &'static str, summary: &'static str, make: fn(&ChannelList) -> Result<Demux>) -> BlockType {
    BlockType::serial(name, summary, move |setup| {
        let list = setup.optional::<PathBuf>("list")?.map(|path| ChannelList::load(&path, setup.files()));
        make(&list.transpose()?.unwrap_or_default())
    })
    .param(Param::side_file(
        "list",
        PathRole::Input,
        "the channel list: a scan list, or the places of fields",
    ))
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        mux("submux_mux", "Makes Submux of the files in a channel list", submux::mux),
        mux("armor_mux", "Makes ARMOR of the files in a channel list", armor::mux),
        mux("adario_mux", "Makes ADARIO of the files in a channel list", adario::mux),
        demux("submux_demux", "Finds the frames of Submux (provisional)", submux::demux),
        demux("armor_demux", "Finds the frames of ARMOR", armor::demux),
        demux("adario_demux", "Finds the blocks of ADARIO (provisional)", adario::demux),
    ]
}
