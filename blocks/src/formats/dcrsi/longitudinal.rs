//! The longitudinal data track (section 7): search blocks of 24 bytes in bi-phase mark, least significant bit first.

use std::ops::Range;

use anyhow::{Context, Result, bail};
use serde_json::Value;

use crate::channel::Run;
use crate::code::{RunFrame, mark_runs, read_mark};
use crate::output::{Quality, Row, Tabular, hex};
use crate::packet::{Origin, Payload};

const BYTES: usize = 24;
const BLOCKS: u64 = 24;

/// The bits of a field, the least significant first: a byte as the standard numbers them, and bits within it.
type Field = &'static [(usize, Range<usize>)];

/// Tables 12 to 23. The first two come again twelve bytes on.
const SEQUENCE: Field = &[(2, 1..5)];
const BLOCK: Field = &[(3, 1..6)];
const SECOND_SEQUENCE: Field = &[(14, 1..5)];
const SECOND_BLOCK: Field = &[(15, 1..6)];
const HALVES: Field = &[(3, 6..7), (15, 6..7)];
const DATA: Field = &[
    (4, 1..4),
    (5, 1..4),
    (6, 1..4),
    (7, 1..4),
    (8, 1..4),
    (9, 1..4),
    (10, 1..8),
    (11, 1..8),
    (22, 7..8),
    (23, 1..8),
];
const ADDRESS: Field = &[(4, 4..8), (5, 4..8), (6, 4..8), (7, 4..8), (8, 4..8), (9, 4..8)];
const FINE_TIME: Field = &[(16, 1..8), (17, 1..2)];
const COARSE_TIME: Field = &[(17, 2..8), (18, 1..8), (19, 1..8), (20, 1..8), (21, 1..6)];
const RECORDER: Field = &[(21, 6..8), (22, 1..3)];

/// The milliseconds in a step of the coarse time (7.8).
const COARSE_MS: u64 = 125;

/// What the top byte of the coarse time holds outside the user zone (7.13, 7.14).
const ZONES: [(&str, u64); 3] = [("pre", 0xD0), ("countdown", 0xE0), ("post", 0xF0)];

/// A search block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SearchBlock([u8; BYTES]);

fn places(field: Field) -> impl Iterator<Item = (usize, (usize, usize))> {
    field.iter().flat_map(|(byte, bits)| bits.clone().map(move |bit| (byte - 1, bit))).enumerate()
}

/// 7.11.
fn check_sum(half: &[u8]) -> u8 {
    let sum = half[1..11].iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    (if sum >= 0x80 { !sum } else { sum }) & 0xFE
}

impl SearchBlock {
    fn get(&self, field: Field) -> u64 {
        places(field).map(|(n, (byte, bit))| u64::from(self.0[byte] >> bit & 1) << n).sum()
    }

    fn with_fields(fields: &[(Field, u64)]) -> Self {
        let mut bytes = [0; BYTES];
        for &(field, value) in fields {
            places(field).for_each(|(n, (byte, bit))| bytes[byte] |= ((value >> n & 1) as u8) << bit);
        }
        for half in bytes.chunks_mut(BYTES / 2) {
            half[11] = check_sum(half);
            half[0] = 0xFF;
        }
        SearchBlock(bytes)
    }

    fn sums_are_right(&self) -> bool {
        self.0.chunks(BYTES / 2).all(|half| half[11] == check_sum(half))
    }
}

impl Payload for SearchBlock {
    const NAME: &'static str = "search blocks";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend(self.0);
    }
}

impl RunFrame for SearchBlock {
    const TRACK: &str = "DCRsi's longitudinal track";
    const LONGEST: usize = 16 * BYTES;

    fn runs(&self) -> Vec<u8> {
        mark_runs(self.0.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1))).collect()
    }

    fn read(runs: &[Run], _: Option<&Self>) -> Option<(Self, usize)> {
        let (bits, used) =
            read_mark(Some(runs).filter(|runs| runs.iter().take(16).all(|run| run.halves == 1))?, 8 * BYTES)?;
        let block = SearchBlock(std::array::from_fn(|byte| {
            bits[8 * byte..][..8].iter().rfold(0, |byte, &bit| byte << 1 | u8::from(bit))
        }));
        let is_framed = |half: &[u8]| half[0] == 0xFF && half[1..].iter().all(|byte| byte & 1 == 0);
        (block.0.chunks(BYTES / 2).all(is_framed) && block.get(HALVES) == 0b10).then_some((block, used))
    }
}

impl Tabular for SearchBlock {
    const COLUMNS: &[&str] = &[
        "block",
        "sequence",
        "address",
        "zone",
        "time_ms",
        "zone_address",
        "recorder",
        "holds",
        "data",
        "sums_ok",
    ];
    const INPUT_COLUMNS: &[&str] = &["address", "time_ms", "data"];
    const EXAMPLE: &str = "20000,45296789,0x48656c6c6f";

    fn values(&self) -> Vec<Value> {
        let block = self.get(BLOCK) + 1;
        let coarse = self.get(COARSE_TIME);
        let zone = ZONES.iter().find(|(_, flag)| coarse >> 24 == *flag).map(|(name, _)| *name);
        vec![
            block.into(),
            self.get(SEQUENCE).into(),
            self.get(ADDRESS).into(),
            zone.unwrap_or("user").into(),
            zone.is_none().then(|| coarse * COARSE_MS + self.get(FINE_TIME)).into(),
            zone.map(|_| coarse % (1 << 24)).into(),
            self.get(RECORDER).into(),
            if (3..=22).contains(&block) { "user log" } else { "system" }.into(),
            // The prefix keeps a spreadsheet from taking it for a number.
            format!("0x{}", hex(&self.get(DATA).to_le_bytes()[..5])).into(),
            self.sums_are_right().into(),
        ]
    }

    fn from_row(row: &Row, number: u64) -> Result<Self> {
        let block = row.number("block", BLOCKS + 1)?.map_or(number % BLOCKS, |block| block.saturating_sub(1));
        let sequence = row.number("sequence", 16)?.unwrap_or(2 * number);
        let time = row.number("time_ms", (0xD0 << 24) * COARSE_MS)?.unwrap_or(0);
        let zone = row.text("zone");
        let (coarse, fine) = match ZONES.iter().find(|(name, _)| name.eq_ignore_ascii_case(zone)) {
            Some((_, flag)) => (flag << 24 | row.number("zone_address", 1 << 24)?.unwrap_or(0), 0),
            None if matches!(zone, "" | "user") => (time / COARSE_MS, time % COARSE_MS),
            None => bail!("the zone is `{zone}`, not pre, countdown, user or post"),
        };
        let data = crate::text::parse_hex(row.text("data"))?;
        anyhow::ensure!(matches!(data.len(), 0 | 5), "the data has {} bytes, not 5", data.len());
        Ok(SearchBlock::with_fields(&[
            (SEQUENCE, sequence),
            (SECOND_SEQUENCE, sequence + 1),
            (BLOCK, block),
            (SECOND_BLOCK, block),
            (HALVES, 0b10),
            (DATA, data.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))),
            (ADDRESS, row.number("address", 1 << 24)?.context("the address is missing")?),
            (FINE_TIME, fine),
            (COARSE_TIME, coarse),
            (RECORDER, row.number("recorder", 16)?.unwrap_or(2)),
        ]))
    }

    fn quality(&self) -> Quality {
        let verified = self.sums_are_right() && self.get(BLOCK) == self.get(SECOND_BLOCK);
        Quality { verified, bits: 8 * BYTES, snr_db: None, address: Some(self.get(ADDRESS)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_lie_where_tables_11_to_25_put_them() {
        let fields = [
            (SEQUENCE, 5),
            (BLOCK, 23),
            (HALVES, 0b10),
            (ADDRESS, 0x65_4321),
            (DATA, 1 | 1 << 32),
            (FINE_TIME, 124),
            (COARSE_TIME, 1 | 1 << 31),
            (RECORDER, 5),
        ];
        // The first half sums to 0x18A, so its check sum is 0x8A complemented. The second sums to 0x21E.
        let bytes = [
            0xFF, 0x0A, 0x2E, 0x12, 0x20, 0x30, 0x40, 0x50, 0x60, 0, 0, 0x74, 0xFF, 0, 0x40, 0xF8, 0x04, 0,
            0, 0, 0x60, 0x82, 0, 0x1E,
        ];
        assert_eq!(SearchBlock::with_fields(&fields).0, bytes);
    }
}
