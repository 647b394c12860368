//! Channel codes and error correction.

use anyhow::Result;
use tapeflow_blocks::code::{
    BitsToBytes, BytesToBits, EightNineDecode, EightNineEncode, NrziDecode, NrziEncode, Postcode, Precode,
    Randomizer,
};
use tapeflow_blocks::ecc::{
    Deinterleave, Interleave, ReedSolomon, RsCheck, RsDecode, RsEncode, Weave, WeaveDecode, WeaveEncode,
};

use crate::{BlockType, Param, Setup};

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

fn with_weave(block: BlockType) -> BlockType {
    with_code(block)
        .param(Param::integer("depth", 1..=65_536, "the bytes from one of a codeword's to its next"))
        .param(Param::integer("period", 1..=65_536, "the bytes after which the layout repeats"))
        .param(Param::list("starts", 1, "where in a period codewords start"))
}

fn weave(setup: &Setup) -> Result<Weave> {
    let starts = setup.get::<Vec<f64>>("starts")?.into_iter().map(|start| start as usize).collect();
    Weave::new(code(setup)?, setup.get("depth")?, setup.get("period")?, starts)
}

pub(super) fn blocks() -> Vec<BlockType> {
    let arrays =
        || Param::integer("arrays", 1..=64, "the arrays in a packet, whose rows take turns").default(1);
    vec![
        BlockType::stage("nrzi_encode", "Turns each one into a change of level", |_| Ok(NrziEncode)),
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
                Ok(setup.optional("restart")?.into_iter().fold(randomizer, Randomizer::restarting))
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
        .param(
            Param::integer("restart", 1..=1 << 20, "also starts afresh after each so many bytes of a word")
                .optional(),
        ),
        with_code(BlockType::stage("rs_encode", "Appends Reed-Solomon check bytes to each word", |setup| {
            code(setup).map(RsEncode)
        })),
        with_code(BlockType::stage(
            "rs_decode",
            "Corrects errors and erasures, and says how sure each word is",
            |setup| {
                Ok(RsDecode::new(code(setup)?, setup.get("together")?).keeping_all(setup.get("keep_all")?))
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
        with_weave(BlockType::serial(
            "weave_encode",
            "Fills in the checks of a Reed-Solomon code whose interleave runs on across packets",
            |setup| weave(setup).map(WeaveEncode::new),
        )),
        with_weave(BlockType::serial(
            "weave_decode",
            "Corrects such a stream, rebuilds missing packets, and says how sure each byte is",
            |setup| weave(setup).map(WeaveDecode::new),
        )),
        BlockType::serial("precode", "The class-IV precoder, 1/(1 ⊕ D²)", |setup| {
            setup.get("plain").map(Precode::new)
        })
        .param(
            Param::integer("plain", 0..=1 << 20, "the bits at the start of each packet that go round it")
                .default(0),
        ),
        BlockType::stage("postcode", "Takes that precoding off", |_| Ok(Postcode)),
        BlockType::stage(
            "bytes_to_bits",
            "Writes each word after its lead, most significant bit first",
            |_| Ok(BytesToBits),
        ),
        BlockType::stage("bits_to_bytes", "Reads each frame, and erases what had a poor signal", |_| {
            Ok(BitsToBytes)
        }),
    ]
}
