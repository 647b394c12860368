//! Super DLT.

use anyhow::Result;
use tapeflow_blocks::formats::sdlt::*;

use tapeflow_blocks::recover::Retry;

use crate::library::recovery::{BLOCK_BUDGET, attempts, with_attempts};
use crate::library::{self, tables_param};
use crate::{BlockType, Format, Param, Role, Setup};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::SDLT,
    evidence: "a block spelled out from the standard's figures; no real tape",
    missing: Some(
        "the scrambler, the postamble, both CRCs, the ECC and the 32/33 code for three or more zero nibbles, from the standard's figures and annexes C to E",
    ),
    tables: Some(TABLES),
    channels: 8,
    blocks,
    ..built_in!("sdlt1", "Super DLT 1 (ISO/IEC 22051), to and from SIMH .tap; provisional")
};

const ATTEMPTS: &str = "detector.type=npml detector.states=128; \
    detector.type=epr4; \
    detector.type=npml detector.states=16; \
    detector.type=npml detector.states=256; \
    detector.type=pr4";

/// The blocks of an entity lie anywhere in their envelope, which is 20 blocks long on each track.
const ENVELOPE_CELLS: usize = 21 * 36_000;

fn tables(setup: &Setup) -> Result<Tables> {
    library::tables(setup, "Super DLT", Tables::load)
}

fn framer(setup: &mut Setup) -> Result<SdltFramer> {
    let mut layout = Layout::default();
    layout.has_full_zones = setup.get("full_zones")?;
    layout.envelopes = setup.get("envelopes")?;
    layout.rewrite_every = setup.optional("rewrite_every")?.unwrap_or(0);
    Ok(SdltFramer::new(tables(setup)?, layout))
}

fn blocks() -> Vec<BlockType> {
    let format = [
        BlockType::serial("sdlt_pack", "Puts records and marks into data fields, as pages", |setup| {
            let pack = SdltPack::new(tables(setup)?, setup.get("compression")?);
            Ok(pack.with_byte_counts(setup.get("page_count")?, setup.get("record_count")?))
        })
        .param(
            Param::integer("compression", 0..=255, "flags the records as compressed by this algorithm")
                .default(0),
        )
        .param(
            Param::choice(
                "page_count",
                &["data", "padded", "whole"],
                "the Page Byte Count has the host's bytes, the pad bytes too, or the CRC as well",
            )
            .default("whole"),
        )
        .param(
            Param::choice(
                "record_count",
                &["data", "whole"],
                "the Record Byte Count has the host's bytes, or the pad bytes and the CRC too",
            )
            .default("data"),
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
        with_attempts(
            BlockType::stage("sdlt_retry", "Reads a block that fails its CRC again in other ways", |setup| {
                let tables = tables(setup)?;
                let attempts = attempts(setup, ATTEMPTS, BLOCK_BUDGET)?;
                Ok(Retry::until(move |word| tables.block_passes(&word.bytes), attempts))
            }),
            ATTEMPTS,
        ),
        BlockType::serial(
            "sdlt_mend",
            "Checks each block, corrects entities and lists the logical tracks",
            |setup| Ok(SdltMend::new(tables(setup)?, setup.ledger().clone()).audited_by(setup.audit()?)),
        ),
        BlockType::serial(
            "sdlt_unpack",
            "Puts the data blocks in order, and joins their pages into records",
            |setup| Ok(SdltUnpack::new(tables(setup)?, setup.get("crc")?, setup.ledger().clone())),
        )
        .param(Param::flag("crc", "a record must pass its own CRC too").default(true))
        .role(Role::ORDER)
        .with_context(ENVELOPE_CELLS),
    ];
    format.map(|block| block.param(tables_param())).into()
}
