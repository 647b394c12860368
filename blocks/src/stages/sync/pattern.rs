//! A pattern of cells, some of which may be either.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, ensure};

use crate::packet::{Bits, parse_cells};

/// Up to 128 cells. It is read from text such as `11111 00111`, `0x4489`, `1?0?` or `10*16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// The first on tape is the least significant. Those that are not `known` are zero.
    cells: u128,
    known: u128,
    len: usize,
}

impl Pattern {
    /// Zeros and ones, with any spaces.
    pub(crate) const fn spelled(text: &str) -> Self {
        let mut pattern = Pattern { cells: 0, known: 0, len: 0 };
        let mut rest = text.as_bytes();
        while let [digit, later @ ..] = rest {
            if *digit != b' ' {
                pattern.push(Some(*digit == b'1'));
            }
            rest = later;
        }
        pattern
    }

    const fn push(&mut self, cell: Option<bool>) {
        if let Some(cell) = cell {
            self.cells |= (cell as u128) << self.len;
            self.known |= 1 << self.len;
        }
        self.len += 1;
    }

    /// There are at most 128.
    pub(super) fn of(bits: &Bits) -> Self {
        let mut pattern = Pattern::spelled("");
        bits.iter().for_each(|cell| pattern.push(Some(cell)));
        pattern
    }

    /// Its length.
    pub fn cells(&self) -> usize {
        self.len
    }

    /// The cells that must match.
    pub fn known_cells(&self) -> u32 {
        self.known.count_ones()
    }

    /// With zeros for the cells that may be either.
    pub(crate) fn bits(&self) -> Bits {
        Bits::from_words(vec![self.cells as u64, (self.cells >> 64) as u64], self.len)
    }

    /// The first 32 cells in a row that are all known, and where they start.
    pub(super) fn known_run(&self) -> Option<(usize, u64)> {
        let start = (0..self.len).find(|start| (self.known >> start) as u32 == u32::MAX)?;
        Some((start, (self.cells >> start) as u64))
    }

    /// The known cells that differ from those at `index`.
    #[inline]
    pub(crate) fn differing(&self, bits: &Bits, index: usize) -> u32 {
        let high = if self.len > 64 { bits.window(index + 64) } else { 0 };
        (((u128::from(high) << 64 | u128::from(bits.window(index))) ^ self.cells) & self.known).count_ones()
    }

    /// The same, in whichever polarity fits better.
    #[inline]
    pub(crate) fn mismatches(&self, bits: &Bits, index: usize) -> u32 {
        let differing = self.differing(bits, index);
        differing.min(self.known_cells() - differing)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digit = |cell: usize| match (self.known >> cell & 1, self.cells >> cell & 1) {
            (0, _) => '?',
            (_, 0) => '0',
            _ => '1',
        };
        f.write_str(&(0..self.len).map(digit).collect::<String>())
    }
}

impl FromStr for Pattern {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let cells = parse_cells(text)?;
        let mut pattern = Pattern::spelled("");
        ensure!(cells.len() <= 128, "a pattern has at most 128 cells, and this has {}", cells.len());
        cells.into_iter().for_each(|cell| pattern.push(cell));
        Ok(pattern)
    }
}
