//! Nine-track GCR.

use tapeflow_blocks::formats::gcr;
use tapeflow_blocks::records::MergeRecords;

use crate::{BlockType, Format, Param};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::GCR,
    evidence: "rows off a real tape, independent synthetic captures and readtape; no real signal, and no outside vector for its auxiliary CRC",
    channels: gcr::TRACKS,
    containers: super::half_inch::CONTAINERS,
    blocks,
    ..built_in!("gcr6250", "nine-track GCR at 6250 bytes an inch (ISO 5652), to and from SIMH .tap")
};

fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::serial(
            "gcr_frame",
            "Makes the nine tracks of each block and tape mark, a packet each",
            |setup| Ok(gcr::Framer::new(setup.get("bursts")?, setup.ledger().clone())),
        )
        .param(Param::flag("bursts", "the tape starts with its identification and ARA bursts").default(true)),
        BlockType::stage(
            "gcr_deframe",
            "Finds blocks and tones, takes out the skew, and undoes the 4/5 code",
            |_| Ok(gcr::Deframer),
        ),
        BlockType::repeatable(
            "gcr_decode",
            "Finds the order of the tracks, corrects the blocks and checks them",
            |setup| Ok(gcr::Decoder::new(setup.get("crc")?, setup.ledger().clone())),
        )
        .param(
            Param::flag("crc", "a block must pass both CRCs; if not, a sure ECC verifies it").default(true),
        )
        .merged_by("gcr_merge")
        .speaking_of_the_tape(|error| error.is::<gcr::Unsupported>()),
        BlockType::serial(
            "gcr_merge",
            "Gives each record of several captures once, in its best reading",
            |setup| Ok(MergeRecords::new(gcr::mend, setup.ledger().clone())),
        ),
    ]
}
