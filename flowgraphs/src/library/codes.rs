//! Channel codes and error correction.

use anyhow::Result;
use tapeflow_blocks::code::{
    EightNineDecode, EightNineEncode, NrziDecode, NrziEncode, Postcode, Precode, Randomizer,
};
use tapeflow_blocks::ecc::{
    Deinterleave, DelayLines, Interleave, Permute, ReedSolomon, RsCheck, RsDecode, RsEncode, Weave,
    WeaveDecode, WeaveEncode,
};

use super::counts;
use crate::{BlockType, Param, Role, Setup};

fn with_code(block: BlockType) -> BlockType {
    block
        .param(Param::integer("length", 2..=255, "the bytes in a codeword"))
        .param(Param::integer("checks", 1..=254, "the check bytes among them"))
        .param(Param::integer("polynomial", 0x100..=0x1FF, "the field polynomial").default("0x11D"))
        .param(
            Param::integer("first_root", 0..=254, "the power of α that is the generator's first root")
                .default(0),
        )
}

fn code(setup: &Setup) -> Result<ReedSolomon> {
    ReedSolomon::new(
        setup.get("polynomial")?,
        setup.get("first_root")?,
        setup.get("length")?,
        setup.get("checks")?,
    )
}

fn with_movable_checks(block: BlockType) -> BlockType {
    with_code(block).param(
        Param::integer("checks_at", 0..=254, "where the checks start, if they are not at the end").optional(),
    )
}

fn movable_code(setup: &Setup) -> Result<ReedSolomon> {
    setup.optional("checks_at")?.into_iter().try_fold(code(setup)?, ReedSolomon::with_checks_at)
}

fn delay_lines(setup: &mut Setup) -> Result<DelayLines> {
    let lines = DelayLines::new(counts(setup, "delays")?.unwrap_or_default())?;
    Ok(if setup.get("inverse")? { lines.inverse() } else { lines })
}

fn permute(setup: &mut Setup) -> Result<Permute> {
    let order = counts(setup, "order")?.unwrap_or_default();
    let invert = counts(setup, "invert")?.unwrap_or_default();
    let permute = Permute::new(&order, &invert)?;
    if setup.get("inverse")? { permute.inverse() } else { Ok(permute) }
}

fn with_interleaver(block: BlockType) -> BlockType {
    with_code(block)
        .param(Param::integer("depth", 1..=65_536, "the bytes from one of a codeword's to its next"))
        .param(Param::integer("period", 1..=65_536, "the bytes after which the layout repeats"))
        .param(Param::list("starts", 1, "where in a period codewords start"))
        .param(
            Param::flag(
                "reversed_checks",
                "the check of the lowest power comes first; else it does not, unless decoding shows so",
            )
            .optional(),
        )
}

fn interleaver(setup: &Setup) -> Result<Weave> {
    let starts = setup.get::<Vec<f64>>("starts")?.into_iter().map(|start| start as usize).collect();
    let interleaver = Weave::new(code(setup)?, setup.get("depth")?, setup.get("period")?, starts)?;
    Ok(interleaver.reversing_checks(setup.optional("reversed_checks")?.unwrap_or(false)))
}

fn weave_decode(setup: &mut Setup) -> Result<WeaveDecode> {
    let decoder = WeaveDecode::new(interleaver(setup)?).keeping_samples(setup.are_samples_needed_later());
    let is_given = setup.params.contains_key("reversed_checks");
    Ok(if is_given { decoder } else { decoder.finding_check_order(setup.ledger().clone()) })
}

pub(super) fn blocks() -> Vec<BlockType> {
    let arrays =
        || Param::integer("arrays", 1..=64, "the arrays in a packet, whose rows take turns").default(1);
    vec![
        BlockType::stage("nrzi_encode", "Turns each one into a change of level", |_| Ok(NrziEncode))
            .role(Role::MAGNETIZATION),
        BlockType::stage("nrzi_decode", "Turns each change of level into a one", |_| Ok(NrziDecode)),
        BlockType::stage(
            "eight_nine_encode",
            "Codes bytes in 9 bits each, keeping the digital sum near zero",
            |_| Ok(EightNineEncode),
        ),
        BlockType::stage("eight_nine_decode", "Decodes each frame, and erases what is no code word", |_| {
            Ok(EightNineDecode)
        }),
        BlockType::stage(
            "randomizer",
            "Adds a shift register's sequence to each word, which also takes it off",
            |setup| {
                let randomizer =
                    Randomizer::new(setup.get("polynomial")?, setup.get("start")?, setup.get("msb_first")?)?;
                let randomizer =
                    setup.optional("restart")?.into_iter().fold(randomizer, Randomizer::restarting);
                Ok(randomizer.enabled(setup.get("enabled")?))
            },
        )
        .param(Param::integer("polynomial", 2..=0xFFFF_FFFF, "the register's polynomial").default("0x11D"))
        .param(
            Param::integer(
                "start",
                1..=0x7FFF_FFFF,
                "the first bits of the sequence, from the least significant",
            )
            .default("0x80"),
        )
        .param(Param::flag("msb_first", "bytes fill from their most significant bit").default(false))
        .param(Param::flag("enabled", "without it, the words stay as they are").default(true))
        .param(
            Param::integer("restart", 1..=1 << 20, "also starts afresh after each so many bytes of a word")
                .optional(),
        ),
        with_movable_checks(BlockType::stage(
            "rs_encode",
            "Appends Reed-Solomon check bytes to each word",
            |setup| movable_code(setup).map(RsEncode),
        )),
        with_movable_checks(BlockType::stage(
            "rs_decode",
            "Corrects errors and erasures, and says how sure each word is",
            |setup| {
                Ok(RsDecode::new(movable_code(setup)?, setup.get("together")?)
                    .keeping_all(setup.get("keep_all")?))
            },
        ))
        .param(
            Param::integer("together", 1..=65_536, "the words that are verified as one: an array's columns")
                .default(1),
        )
        .param(
            Param::flag("keep_all", "keeps a result that has used up all the checks, for `rs_check`")
                .default(false),
        ),
        with_code(BlockType::stage(
            "rs_check",
            "Joins words into codewords, and checks them without correcting",
            |setup| code(setup).map(RsCheck),
        )),
        BlockType::stage("interleave", "Turns the columns of a product code into rows", |setup| {
            setup.get("arrays").map(Interleave)
        })
        .param(arrays()),
        BlockType::stage("deinterleave", "Turns the rows of a product code into columns", |setup| {
            setup.get("arrays").map(Deinterleave)
        })
        .param(arrays()),
        BlockType::serial(
            "delay_lines",
            "Delays each byte of the words by its own number of words: a convolutional interleaver",
            delay_lines,
        )
        .param(Param::list("delays", 1, "the words of delay, for each byte"))
        .param(Param::flag("inverse", "undoes those delays instead").default(false)),
        BlockType::stage(
            "permute",
            "Rearranges the bytes of each word, and may drop or complement some",
            permute,
        )
        .param(Param::list("order", 1, "for each byte of the result, its place in the word, from 0"))
        .param(Param::list("invert", 1, "the places in the word whose bytes are complemented").optional())
        .param(Param::flag("inverse", "undoes all that instead").default(false)),
        with_interleaver(BlockType::serial(
            "weave_encode",
            "Fills in the checks of a Reed-Solomon code with a convolutional interleaver, which runs on across packets",
            |setup| interleaver(setup).map(WeaveEncode::new),
        )),
        with_interleaver(BlockType::serial(
            "weave_decode",
            "Corrects such a stream, rebuilds missing packets, and says how sure each byte is",
            weave_decode,
        )),
        BlockType::serial("precode", "The class-IV precoder, 1/(1 ⊕ D²)", |setup| {
            setup.get("plain").map(Precode::new)
        })
        .param(
            Param::integer("plain", 0..=1 << 20, "the bits at the start of each packet that go round it")
                .default(0),
        )
        .role(Role::MAGNETIZATION),
        BlockType::stage("postcode", "Takes that precoding off", |_| Ok(Postcode)),
    ]
}
