//! What the multiplexes share.

use std::path::PathBuf;

use tapeflow_blocks::adapt::BytesToWords;
use tapeflow_blocks::multiplex::{ChannelData, ChannelFolder};

use crate::registry::PathRole;
use crate::report::MarkedWords;
use crate::{BlockType, Param, Role};

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::serial("bytes_to_words", "Takes a stream of bytes as verified data", |_| {
            Ok(BytesToWords::default())
        })
        .role(Role::TRUSTING),
        BlockType::serial(
            "reported_words",
            "Takes the output of an earlier run, with the damage that its report lists",
            |setup| MarkedWords::open(&setup.get::<PathBuf>("report")?, setup.ledger()),
        )
        .param(Param::side_file("report", PathRole::Input, "the JSON report of that run").required()),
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
        .param(Param::output_path())
        .role(Role::BY_PRODUCT),
    ]
}
