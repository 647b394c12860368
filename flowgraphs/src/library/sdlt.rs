//! Super DLT, and its read channel.

use anyhow::Result;
use tapeflow_blocks::channel::{CutBlocks, ReadBlock};
use tapeflow_blocks::formats::sdlt::*;

use super::tables_param;
use crate::{BlockType, Param, Setup};

fn tables(setup: &Setup) -> Result<Tables> {
    super::tables(setup, "Super DLT", Tables::load)
}

fn framer(setup: &mut Setup) -> Result<SdltFramer> {
    let mut layout = Layout::default();
    layout.has_full_zones = setup.get("full_zones")?;
    layout.envelopes = setup.get("envelopes")?;
    layout.rewrite_every = setup.optional("rewrite_every")?.unwrap_or(0);
    Ok(SdltFramer::new(tables(setup)?, layout))
}

fn receiver() -> [BlockType; 2] {
    let cells = || Param::integer("cells", 16_384..=1 << 20, "in a block, after its preamble");
    [
        BlockType::serial(
            "cut_blocks",
            "Finds the blocks of each channel by the tone of their preambles",
            |setup| CutBlocks::new(setup.get("tracks")?, setup.get("cells")?, setup.get("tone")?),
        )
        .param(Param::integer("tracks", 1..=16, "the samples in a frame").default(8))
        .param(cells())
        .param(Param::integer("tone", 4..=16, "the cells in a cycle of the preamble").default(8)),
        BlockType::stage(
            "read_block",
            "Learns an equalizer and a clock from each such block alone",
            |setup| Ok(ReadBlock::new(setup.get("cells")?)),
        )
        .param(cells()),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    let format = [
        BlockType::serial("sdlt_pack", "Puts records and marks into data fields, as pages", |setup| {
            Ok(SdltPack::new(tables(setup)?, setup.get("compression")?))
        })
        .param(
            Param::integer("compression", 0..=255, "flags the records as compressed by this algorithm")
                .default(0),
        ),
        BlockType::serial(
            "sdlt_frame",
            "Makes entities, envelopes and logical tracks, eight blocks at a time",
            framer,
        )
        .param(
            Param::flag("full_zones", "as many identification and end blocks as the standard wants")
                .default(false),
        )
        .param(Param::integer("envelopes", 1..=65_535, "on each logical track").default(4000))
        .param(
            Param::integer(
                "rewrite_every",
                8..=1 << 30,
                "one block in so many is written badly, and then again",
            )
            .optional(),
        ),
        BlockType::stage(
            "sdlt_scrambler",
            "Scrambles each block, or unscrambles it (provisional)",
            |setup| Ok(tables(setup)?.scrambler()),
        ),
        BlockType::stage(
            "sdlt_modulate",
            "Adds preamble, sync and postamble, and codes 32 bits in 33 (provisional)",
            |setup| tables(setup).map(SdltModulate),
        ),
        BlockType::stage("sdlt_demodulate", "Finds the sync, and undoes that code (provisional)", |setup| {
            tables(setup).map(SdltDemodulate::new)
        }),
        BlockType::serial(
            "sdlt_mend",
            "Checks each block, mends entities and lists the logical tracks",
            |setup| Ok(SdltMend::new(tables(setup)?, setup.ledger().clone())),
        ),
        BlockType::serial(
            "sdlt_unpack",
            "Puts the data blocks in order, and joins their pages into records",
            |setup| Ok(SdltUnpack::new(tables(setup)?, setup.get("crc")?, setup.ledger().clone())),
        )
        .param(Param::flag("crc", "a record must pass its own CRC too").default(true)),
    ];
    receiver().into_iter().chain(format.map(|block| block.param(tables_param()))).collect()
}
