//! Half-inch tape before GCR: PE, and NRZI on nine tracks or seven.

use tapeflow_blocks::capture::Container;
use tapeflow_blocks::formats::half_inch::{
    self, Decoder, Direction, NrziDeframer, NrziFramer, PeDeframer, PeFramer, WrittenParity,
};
use tapeflow_blocks::records::MergeRecords;

use crate::{BlockType, Format, Param, Setup};

pub(super) const CONTAINERS: &[Container] = &[Container::Tbin, Container::Csv];
const ORDER: &str = "the order of the tracks, on a tape without labels (decode.order)";

pub(super) const PE: Format = Format {
    evidence: "an independent synthetic capture, and readtape; no real signal",
    guesses: &[ORDER, "the direction, without labels or an identification burst (decode.direction)"],
    channels: 9,
    containers: CONTAINERS,
    blocks,
    ..built_in!("pe1600", "nine-track PE at 1600 bytes an inch, to and from SIMH .tap")
};

pub(super) const NRZI: Format = Format {
    evidence: "one block off a real tape, an independent synthetic capture, and readtape",
    channels: 9,
    containers: CONTAINERS,
    ..built_in!("nrzi800", "nine-track NRZI at 800 bytes an inch, to and from SIMH .tap")
};

pub(super) const SEVEN_TRACK: Format = Format {
    evidence: "an independent synthetic capture, and readtape; no real signal",
    guesses: &["the order of the tracks (decode.order)"],
    channels: 7,
    containers: CONTAINERS,
    ..built_in!("nrzi7", "seven-track NRZI at 200, 556 or 800 an inch, to and from SIMH .tap")
};

fn tracks() -> Param {
    Param::integer("tracks", 7..=9, "7 or 9").default(9)
}

fn nrzi_framer(setup: &mut Setup) -> anyhow::Result<NrziFramer> {
    let parity = match setup.get::<String>("parity")?.as_str() {
        "odd" => WrittenParity::Odd,
        "even" => WrittenParity::Even,
        _ => WrittenParity::Either,
    };
    NrziFramer::new(setup.get("tracks")?, parity, setup.ledger().clone())
}

fn decoder(setup: &mut Setup) -> anyhow::Result<Decoder> {
    let direction = setup.optional::<String>("direction")?;
    let direction =
        direction.map(|name| if name == "forward" { Direction::Forward } else { Direction::Backward });
    Decoder::new(setup.get("crc")?, setup.ledger().clone())
        .in_direction(direction)
        .in_order(setup.optional::<String>("order")?.as_deref())
}

fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::serial(
            "pe_frame",
            "Makes the nine tracks of each block and tape mark, a packet each, in half bits",
            |setup| Ok(PeFramer::new(setup.get("bursts")?, setup.ledger().clone())),
        )
        .param(Param::flag("bursts", "the tape starts with its identification burst").default(true)),
        BlockType::stage("pe_deframe", "Finds a block or a tape mark of PE, and takes out the skew", |_| {
            Ok(PeDeframer)
        }),
        BlockType::serial(
            "nrzi_frame",
            "Makes the tracks of each block and tape mark, a packet each",
            nrzi_framer,
        )
        .param(tracks())
        .param(
            Param::choice(
                "parity",
                &["odd", "even", "either"],
                "either is even, but odd for a block with a zero",
            )
            .default("odd"),
        ),
        BlockType::repeatable(
            "nrzi_deframe",
            "Finds a block or a tape mark of NRZI, and takes out the skew",
            |setup| NrziDeframer::new(setup.get("tracks")?),
        )
        .param(tracks()),
        BlockType::repeatable(
            "character_decode",
            "Finds the order of the tracks of PE or NRZI, corrects the blocks and checks them",
            decoder,
        )
        .param(
            Param::text("order", "each channel's bit, from 0 for the most significant, as in 01234567p")
                .optional(),
        )
        .param(Param::choice("direction", &["forward", "backward"], "the way that a PE tape ran").optional())
        .param(Param::flag("crc", "a block of nine-track NRZI must pass its CRC").default(true))
        .merged_by("character_merge"),
        BlockType::serial(
            "character_merge",
            "Gives each record of several captures of PE or NRZI once, in its best reading",
            |setup| Ok(MergeRecords::new(half_inch::combine, setup.ledger().clone())),
        ),
    ]
}
