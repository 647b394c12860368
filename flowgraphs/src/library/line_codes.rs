//! Line codes by parameters: tables, scramblers and characters.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use tapeflow_blocks::code::{
    Character, CodeTable, Descramble, Parity, ReadCharacters, Scramble, TableDecode, TableEncode, Taps,
    WriteCharacters,
};
use tapeflow_blocks::output::Files;

use super::{counts, runs, runs_param};
use crate::registry::{Params, PathRole};
use crate::{BlockType, Param, Setup};

fn with_table(block: BlockType) -> BlockType {
    block
        .param(Param::choice("code", CodeTable::NAMES, "a code that has a name").optional())
        .param(Param::text("table", "or rows of data and their words, like `11 1000; 10 0100`").optional())
        .param(Param::side_file("file", PathRole::Input, "or a file with such rows"))
        .param(
            Param::list(
                "widths",
                1,
                "or a pulse-width code: the cells between transitions in a zero and in a one",
            )
            .optional(),
        )
        .param(
            Param::list("pulses", 1, "the transitions in a zero and in a one of that code").default("1, 1"),
        )
        .param(
            Param::integer("data_bits", 1..=12, "the rows give their data as numbers of so many bits")
                .optional(),
        )
        .param(Param::integer("spare", 0..=8, "the cells before each word that carry no data").default(0))
}

fn table(params: Params, files: &Files) -> Result<CodeTable> {
    let pair = |name: &str| match params.get::<Vec<f64>>(name)?[..] {
        [zero, one] if [zero, one].iter().all(|count| count.fract() == 0.0) => {
            Ok([zero as usize, one as usize])
        }
        _ => bail!("`{name}` is two whole numbers, for a zero and for a one"),
    };
    let data_bits = params.optional("data_bits")?;
    let table = match (
        params.optional::<String>("code")?,
        params.optional::<String>("table")?,
        params.optional::<PathBuf>("file")?,
        params.0.contains_key("widths"),
    ) {
        (Some(name), None, None, false) => CodeTable::named(&name),
        (None, Some(rows), None, false) => CodeTable::parse(&rows, data_bits),
        (None, None, Some(path), false) => CodeTable::load(&path, data_bits, files),
        (None, None, None, true) => CodeTable::pulse_width(pair("widths")?, pair("pulses")?),
        _ => bail!("it needs just one of `code`, `table`, `file` and `widths`"),
    };
    table?.with_spare(params.get("spare")?)
}

/// A table that cannot be read fails when its own block is made.
fn cells_for_bits(params: Params, bits: usize) -> usize {
    bits.saturating_mul(table(params, &Files::for_trial()).map_or(1, |table| table.cells_per_bit()))
}

fn with_character(block: BlockType) -> BlockType {
    block
        .param(Param::integer("width", 1..=8, "the data bits in a character").default(8))
        .param(Param::flag("lsb_first", "the least significant comes first").default(false))
        .param(Param::flag("invert", "every bit is complemented").default(false))
        .param(
            Param::text("start", "the bits before them, like `0`. The line may idle before those").optional(),
        )
        .param(Param::choice("parity", &["odd", "even"], "a parity bit follows them").optional())
        .param(Param::text("stop", "the bits after that, like `11`").optional())
}

fn character(setup: &Setup) -> Result<Character> {
    let bits = |name: &str| {
        setup.optional::<String>(name)?.unwrap_or_default().parse().with_context(|| format!("`{name}`"))
    };
    let mut character = Character::default();
    character.width = setup.get("width")?;
    character.lsb_first = setup.get("lsb_first")?;
    character.inverted = setup.get("invert")?;
    character.start = bits("start")?;
    character.parity = setup
        .optional::<String>("parity")?
        .map(|name| if name == "odd" { Parity::Odd } else { Parity::Even });
    character.stop = bits("stop")?;
    Ok(character)
}

fn taps(setup: &Setup) -> Result<Taps> {
    Taps::new(counts(setup, "taps")?.unwrap_or_default())
}

/// Text with no pauses may fit a wrong framing for many characters.
fn bits_to_find_characters(params: Params, later: usize) -> usize {
    let has_start = params.get::<String>("start").is_ok_and(|start| !start.is_empty());
    if has_start { later.max(2048) } else { later }
}

pub(super) fn blocks() -> Vec<BlockType> {
    let taps_param = || Param::list("taps", 1, "the delays that are fed back, in bits");
    vec![
        with_character(BlockType::stage(
            "bytes_to_bits",
            "Writes each word after its lead, a character for each byte",
            |setup| WriteCharacters::new(character(setup)?),
        )),
        with_character(BlockType::stage(
            "bits_to_bytes",
            "Reads each frame, and erases what is invalid or had a poor signal",
            |setup| {
                let reader = ReadCharacters::new(character(setup)?)?;
                Ok(reader.of_stream(setup.signal.syncs.is_empty()))
            },
        ))
        .reaching(bits_to_find_characters),
        with_table(BlockType::serial(
            "line_encode",
            "Codes bits by a table, and passes syncs and preambles as they are",
            |setup| {
                let table = table(Params(setup.params), setup.files())?;
                TableEncode::new(table, runs(setup)?, setup.get("levels")?)
            },
        ))
        .param(runs_param())
        .param(
            Param::flag(
                "levels",
                "for the digital sum and the runs, the cells are levels and not transitions",
            )
            .default(false),
        ),
        with_table(BlockType::stage(
            "line_decode",
            "Decodes each frame by a table, or before a sync search all the bits, and erases what is no word",
            |setup| {
                setup.signal.tracks = None;
                table(Params(setup.params), setup.files()).map(TableDecode)
            },
        ))
        .reaching(cells_for_bits),
        BlockType::serial("scramble", "The self-synchronizing scrambler", |setup| {
            taps(setup).map(Scramble::new)
        })
        .param(taps_param()),
        BlockType::stage("descramble", "Takes that scrambling off, from any place on", |setup| {
            taps(setup).map(Descramble)
        })
        .param(taps_param()),
    ]
}
