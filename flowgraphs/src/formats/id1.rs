//! ID-1.

use tapeflow_blocks::formats::id1;

use crate::library::sectors::{BIT_ORDER, deframe, frame, run_up};
use crate::registry::Demonstration;
use crate::{BlockType, Format};

const DEMONSTRATION: Demonstration = Demonstration {
    title: "ID-1",
    bytes: 16 * id1::TRACK_BYTES,
    // The 3,000 symbols that the codes are built to correct, in the third track.
    settings: &[["dropouts", "at", "2, 100000, 27000"], ["dropouts", "per_track", "0"]],
    wear: "noise, flutter, unequal heads, and a dropout 3,000 symbols long",
};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::ID1,
    evidence: "the standard's vectors and independent synthetic captures; no real tape",
    guesses: &[BIT_ORDER],
    blocks,
    demonstration: Some(DEMONSTRATION),
    recorder_setup: Some(0),
    ..built_in!("id1", "ID-1, 19 mm helical scan (STANAG 7024 Annex A)")
};

fn blocks() -> Vec<BlockType> {
    vec![
        frame(
            "id1_frame",
            "Numbers a track's rows, and adds ID-1's preamble, postamble and syncs",
            id1::SECTOR,
        )
        .param(run_up()),
        deframe("id1_deframe", "Sorts ID-1's rows into tracks, and reads their addresses", id1::SECTOR),
    ]
}
