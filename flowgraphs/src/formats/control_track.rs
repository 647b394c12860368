//! The control track.

use tapeflow_blocks::formats::control_track::ControlFrame;

use crate::library::longitudinal::{biphase, table};
use crate::{BlockType, Format};

pub(super) const FORMAT: Format = Format {
    missing: Some("the order of the bits in a servo word"),
    is_longitudinal: true,
    blocks,
    ..built_in!(
        "control-track",
        "servo words and DCRsi's square wave, to and from CSV; the bit order is provisional"
    )
};

fn blocks() -> Vec<BlockType> {
    let table = table::<ControlFrame>("control_track_parse", "control_track_sink");
    table.into_iter().chain(biphase::<ControlFrame>("control_track_frame", "control_track_deframe")).collect()
}
