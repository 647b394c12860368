//! What our copy of the standard lacks.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::code::Code;
use super::{CHECK_BLOCKS, ENTITY_BLOCKS};
use crate::code::Randomizer;
use crate::ecc::ReedSolomon;
use crate::formats::tables::Order;
use crate::frames::stored_crc;
use crate::output::Files;

/// The built-in tables, as a file to copy and change.
pub const TABLES: &str = include_str!("tables.toml");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Register {
    polynomial: u32,
    start: u32,
    msb_first: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CrcRule {
    polynomial: String,
    start: String,
    r#final: String,
    reflected: bool,
    big_endian: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EccRule {
    polynomial: u16,
    first_root: usize,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub(super) enum Counted {
    First,
    Last,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    group_order: Order,
    object_number: Counted,
    scrambler: Register,
    postamble: Register,
    block_crc: CrcRule,
    record_crc: CrcRule,
    ecc: EccRule,
    code: BTreeMap<String, String>,
}

/// A CRC of so many bytes.
#[derive(Clone)]
pub(super) struct Crc<const BYTES: usize> {
    engine: Arc<crc::Crc<u64, crc::Table<16>>>,
    big_endian: bool,
}

impl<const BYTES: usize> Crc<BYTES> {
    fn new(rule: &CrcRule) -> Result<Self> {
        let number = |text: &str| {
            let number = u64::from_str_radix(text.trim().trim_start_matches("0x"), 16).ok();
            number
                .filter(|number| number.unbounded_shr(8 * BYTES as u32) == 0)
                .with_context(|| format!("`{text}` is not {BYTES} bytes in hexadecimal"))
        };
        let poly = number(&rule.polynomial)?;
        let init = number(&rule.start)?;
        let xorout = number(&rule.r#final)?;
        ensure!(poly % 2 == 1, "the polynomial of a CRC is odd, and is written without its highest term");
        let width = 8 * BYTES as u8;
        let refin = rule.reflected;
        let algorithm =
            crc::Algorithm { width, poly, init, refin, refout: refin, xorout, check: 0, residue: 0 };
        let engine = crc::Crc::<u64, crc::Table<16>>::new(stored_crc(algorithm));
        Ok(Crc { engine: engine.into(), big_endian: rule.big_endian })
    }

    /// As it is recorded.
    pub(super) fn of(&self, bytes: &[u8]) -> [u8; BYTES] {
        let sum = self.engine.checksum(bytes).to_le_bytes();
        std::array::from_fn(|n| sum[if self.big_endian { BYTES - 1 - n } else { n }])
    }

    /// Whether bytes end in their CRC.
    pub(super) fn closes(&self, bytes: &[u8]) -> bool {
        bytes.split_last_chunk().is_some_and(|(bytes, sum)| self.of(bytes) == *sum)
    }
}

/// The scrambler, the postamble, the CRCs, the ECC and the open cases of the 32/33 code.
#[derive(Clone)]
pub struct Tables {
    pub(super) group_order: Order,
    pub(super) object_number: Counted,
    scrambler: Randomizer,
    pub(super) postamble: Randomizer,
    pub(super) block_crc: Crc<8>,
    pub(super) record_crc: Crc<4>,
    pub(super) ecc: ReedSolomon,
    pub(super) code: Code,
}

impl Tables {
    /// Whether the bytes of a block, unscrambled, pass its CRC.
    pub fn block_passes(&self, bytes: &[u8]) -> bool {
        bytes.len() == super::BLOCK_BYTES && self.block_crc.closes(bytes)
    }

    /// The built-in ones, with what the file at `path` changes.
    pub fn load(path: Option<&Path>, files: &Files) -> Result<Self> {
        let register = |rule: &Register| Randomizer::new(rule.polynomial, rule.start, rule.msb_first);
        crate::formats::tables::load(TABLES, path, files, |file: File| {
            Ok(Tables {
                group_order: file.group_order,
                object_number: file.object_number,
                scrambler: register(&file.scrambler).context("scrambler")?,
                postamble: register(&file.postamble).context("postamble")?,
                block_crc: Crc::new(&file.block_crc).context("block_crc")?,
                record_crc: Crc::new(&file.record_crc).context("record_crc")?,
                ecc: ReedSolomon::new(file.ecc.polynomial, file.ecc.first_root, ENTITY_BLOCKS, CHECK_BLOCKS)
                    .context("ecc")?,
                code: Code::new(&file.code).context("code")?,
            })
        })
    }

    /// The stage that scrambles a block, and unscrambles it (14.1).
    pub fn scrambler(&self) -> Randomizer {
        self.scrambler.clone()
    }
}
