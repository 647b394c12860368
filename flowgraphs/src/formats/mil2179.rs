//! MIL-STD-2179A.

use tapeflow_blocks::formats::mil2179;

use crate::library::sectors::{BIT_ORDER, deframe, frame, run_up};
use crate::{BlockType, Format};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::MIL2179,
    evidence: "the standard's vectors and an independent synthetic capture; no real tape",
    guesses: &[BIT_ORDER],
    blocks,
    recorder_setup: Some(1),
    ..built_in!("mil2179", "MIL-STD-2179A, 19 mm helical scan")
};

fn blocks() -> Vec<BlockType> {
    vec![
        frame("mil2179_frame", "Makes the sectors of MIL-STD-2179A", mil2179::SECTOR).param(run_up()),
        deframe("mil2179_deframe", "Sorts the rows of MIL-STD-2179A into tracks", mil2179::SECTOR),
    ]
}
