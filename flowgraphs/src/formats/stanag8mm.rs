//! 8 mm digital.

use tapeflow_blocks::formats::stanag8mm::{self, AtfTracker};

use crate::library::sectors::{BIT_ORDER, deframe, frame};
use crate::{BlockType, Format, Param, Role};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::STANAG8MM,
    evidence: "the standard's vectors and an independent synthetic capture; no real tape",
    missing: Some("the layout of the ATF areas, for the tracking error only"),
    guesses: &["the order in which the data fills an array (user.fill)", BIT_ORDER],
    blocks,
    recorder_setup: Some(2),
    ..built_in!("stanag8mm", "8 mm digital (STANAG 7024 Annex B); its ATF areas are provisional")
};

fn blocks() -> Vec<BlockType> {
    vec![
        frame("stanag8mm_frame", "Makes the tracks of 8 mm digital, with their ATF areas", stanag8mm::SECTOR)
            .param(
                Param::integer(
                    "lead_in",
                    0..=1024,
                    "the count-down tracks before the data; a tape starts with 128",
                )
                .default(0),
            ),
        deframe("stanag8mm_deframe", "Sorts the rows of 8 mm digital into tracks", stanag8mm::SECTOR),
        BlockType::stage(
            "atf_tracker",
            "Gives the tracking error of 8 mm, from its ATF areas (provisional)",
            |_| Ok(AtfTracker),
        )
        .role(Role::SAMPLE_READER),
    ]
}
