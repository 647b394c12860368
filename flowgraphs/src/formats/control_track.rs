//! The control track.

use tapeflow_blocks::formats::control_track::{ControlDeframer, ControlFrame, ControlFramer};

use crate::library::longitudinal::table;
use crate::{BlockType, Format, Param};

pub(super) const FORMAT: Format = Format {
    missing: Some("the order of the fields in a servo word"),
    is_longitudinal: true,
    blocks,
    ..built_in!(
        "control-track",
        "servo words and DCRsi's square wave, to and from CSV; the order of the fields is provisional"
    )
};

fn bit_order(meaning: &'static str) -> Param {
    Param::choice("bit_order", &["lsb", "msb"], meaning)
}

fn blocks() -> Vec<BlockType> {
    let coding = [
        BlockType::serial(
            "control_track_frame",
            "Codes frames in bi-phase mark, at four cells to a bit",
            |setup| setup.get("bit_order").map(ControlFramer::new),
        )
        .param(bit_order("the end of each field that comes first").default("lsb")),
        BlockType::serial("control_track_deframe", "Finds the frames in bi-phase mark", |setup| {
            Ok(ControlDeframer::new(setup.optional("bit_order")?, setup.ledger().clone()))
        })
        .param(bit_order("the end of each field that comes first; without it, the numbers show").optional()),
    ];
    let table = table::<ControlFrame>("control_track_parse", "control_track_sink");
    table.into_iter().chain(coding).collect()
}
