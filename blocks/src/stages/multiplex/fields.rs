//! Where the fields of a header lie, for the headers whose tables a user may know better.

use anyhow::{Result, ensure};
use serde::Deserialize;

/// Its word, counted from 0, and its highest and lowest bit there.
#[derive(Clone, Copy, Debug, Deserialize)]
pub(crate) struct Field(pub(crate) usize, pub(crate) u32, pub(crate) u32);

impl Field {
    pub(crate) fn most(self) -> u32 {
        u32::MAX >> (31 - (self.1 - self.2))
    }

    pub(crate) fn get(self, words: &[u32]) -> u32 {
        words[self.0] >> self.2 & self.most()
    }

    pub(crate) fn put(self, words: &mut [u32], value: u32) {
        words[self.0] |= (value & self.most()) << self.2;
    }

    /// Refuses one that does not lie within a header of so many words of so many bits.
    pub(super) fn check(self, name: &str, words: usize, bits: u32) -> Result<Self> {
        ensure!(
            self.0 < words && self.1 < bits && self.2 <= self.1,
            "the field `{name}` must be a word from 0 to {}, and its highest and lowest bit, from {} to 0",
            words - 1,
            bits - 1
        );
        Ok(self)
    }
}
