//! What the standard leaves to another document.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::{GROUP_BITS, Vlds, WORD_CELLS};
use crate::formats::tables::Order;
use crate::output::Files;
use crate::packet::Bits;

/// The built-in tables, as a file to copy and change.
pub const TABLES: &str = include_str!("tables.toml");

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    byte_order: Order,
    group_order: Order,
    share: Option<usize>,
    code: Vec<[String; 2]>,
}

/// The 5/6 code, the 8 to 5 conversion, and how two channels share the data.
#[derive(Clone, Debug)]
pub struct Tables {
    pub(super) byte_order: Order,
    share: Option<usize>,
    /// For each group its two words, and for each word its group. All have their first bit lowest.
    pub(super) words: [[u8; 2]; 1 << GROUP_BITS],
    pub(super) groups: [Option<u8>; 1 << WORD_CELLS],
}

impl Tables {
    /// The built-in ones, with what the file at `path` changes.
    pub fn load(path: Option<&Path>, files: &Files) -> Result<Self> {
        crate::formats::tables::load(TABLES, path, files, Tables::of)
    }

    fn of(File { byte_order, group_order, share, code }: File) -> Result<Self> {
        ensure!(code.len() == 1 << GROUP_BITS, "`code` has {} rows, not 32", code.len());
        ensure!(
            share.is_none_or(|bytes| bytes.is_power_of_two() && bytes <= 65_536),
            "`share` is a power of two up to 65536"
        );
        let mut tables =
            Tables { byte_order, share, words: Default::default(), groups: [None; 1 << WORD_CELLS] };
        for (value, row) in (0..).zip(&code) {
            let group = group_order.turn(value, GROUP_BITS) as u8;
            for (column, text) in row.iter().enumerate() {
                let cells = text.parse::<Bits>().ok().filter(|cells| cells.len() == WORD_CELLS);
                let word = cells
                    .with_context(|| format!("the word `{text}` is not six zeros and ones"))?
                    .window(0) as u8;
                let before = tables.groups[usize::from(word)].replace(group);
                ensure!(before.is_none_or(|other| other == group), "the word `{text}` stands for two groups");
                tables.words[usize::from(group)][column] = word;
            }
        }
        Ok(tables)
    }

    pub(super) fn share(&self, format: Vlds) -> usize {
        self.share.unwrap_or(format.buffer_bytes())
    }
}
