//! From channels to one stream, and back.

use std::path::PathBuf;

use anyhow::Result;
use tapeflow_blocks::adapt::BytesToWords;
use tapeflow_blocks::formats::{adario, armor, submux};
use tapeflow_blocks::multiplex::{ChannelData, ChannelFolder, ChannelList, Demux, Mux};
use tapeflow_blocks::output::{Files, Ledger};

use crate::registry::PathRole;
use crate::report::MarkedWords;
use crate::{BlockType, Param};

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
        "the channel list: ARMOR's scan list, or the places of fields",
    ))
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        mux("submux_mux", "Makes Submux of the files in a channel list", submux::mux),
        mux("armor_mux", "Makes ARMOR of the files in a channel list", armor::mux),
        mux("adario_mux", "Makes ADARIO of the files in a channel list", adario::mux),
        BlockType::serial("bytes_to_words", "Takes a stream of bytes as verified data", |_| {
            Ok(BytesToWords::default())
        }),
        BlockType::serial(
            "reported_words",
            "Takes the output of an earlier run, with the doubt that its report lists",
            |setup| MarkedWords::open(&setup.get::<PathBuf>("report")?, setup.ledger()),
        )
        .param(Param::side_file("report", PathRole::Input, "the JSON report of that run").required()),
        demux("submux_demux", "Finds the frames of Submux (provisional)", submux::demux),
        demux("armor_demux", "Finds the frames of ARMOR", armor::demux),
        demux("adario_demux", "Finds the blocks of ADARIO (provisional)", adario::demux),
        BlockType::serial(
            "channel_data",
            "Gives one channel as packed bytes, for a multiplex that is nested in it",
            |setup| setup.get("number").map(ChannelData::new),
        )
        .param(Param::integer("number", 0..=255, "the channel")),
        BlockType::sink(
            "channel_folder",
            "Writes a folder with a file for each channel, and `index.json`",
            |setup| ChannelFolder::create(&setup.path()?, setup.files(), setup.ledger()),
        )
        .param(Param::output_path()),
    ]
}
