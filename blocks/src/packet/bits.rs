//! Packed bits.

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Error, Result, bail};

use super::{Origin, Payload, Place, Reliability};
use crate::detect::SoftSignal;

/// A string of bits in the order of the tape, packed from the least significant bit of each word.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bits {
    /// The bits beyond `len` are zero.
    words: Vec<u64>,
    len: usize,
    reliabilities: Option<Vec<Reliability>>,
    /// What a soft detector decided them from, for a code that can make more of it.
    pub(crate) signal: Option<Arc<SoftSignal>>,
    /// What follows each sync pattern, once the sync search has run.
    pub frames: Vec<Frame>,
}

/// The bits that follow a sync pattern.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Frame {
    /// Which bits they are. Frames may overlap, since a later stage can tell best which one is real.
    pub bits: Range<usize>,
    /// Where the first of them lies in the capture.
    pub place: Place,
    /// The next sync is out of step with it, so its bits are likely to be too.
    pub slipped: bool,
}

impl Bits {
    /// The first `len` bits of `words`.
    pub fn from_words(mut words: Vec<u64>, len: usize) -> Self {
        words.resize(len.div_ceil(64), 0);
        if let Some(last) = words.last_mut() {
            *last &= u64::MAX >> (len.wrapping_neg() % 64);
        }
        Bits { words, len, reliabilities: None, signal: None, frames: Vec::new() }
    }

    /// Says how sure the detector is of each bit.
    pub fn with_reliabilities(self, mut reliabilities: Vec<Reliability>) -> Self {
        reliabilities.resize(self.len, Reliability::NONE);
        Bits { reliabilities: Some(reliabilities), ..self }
    }

    /// One for each bit, if a soft detector gave them.
    pub fn reliabilities(&self) -> Option<&[Reliability]> {
        self.reliabilities.as_deref().filter(|all| all.len() == self.len)
    }

    /// The least reliability in each of `count` symbols of `width` bits. It is empty if there are none.
    pub(crate) fn reliabilities_of_symbols(
        &self,
        first: usize,
        width: usize,
        count: usize,
    ) -> Vec<Reliability> {
        let symbols =
            self.reliabilities().and_then(|all| all.get(first..first + width * count)).unwrap_or_default();
        symbols.chunks(width).filter_map(|symbol| symbol.iter().min().copied()).collect()
    }

    /// Each bit added, modulo two, to the one `lag` before it. It is as sure as the weaker of the two.
    pub(crate) fn differenced(mut self, lag: usize) -> Self {
        let (mut before, mut reliabilities) = (0, self.reliabilities.take());
        if let Some(all) = &mut reliabilities {
            (lag..all.len()).rev().for_each(|n| all[n] = all[n].min(all[n - lag]));
        }
        let difference =
            |word: u64| word ^ (word << lag | std::mem::replace(&mut before, word >> (64 - lag)));
        Bits { reliabilities, ..self.map_words(difference) }
    }

    /// The number of bits.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The packed form.
    pub fn words(&self) -> &[u64] {
        &self.words
    }

    /// One bit. Those beyond the end are zero.
    pub fn get(&self, index: usize) -> bool {
        self.window(index) & 1 == 1
    }

    /// The 64 bits from `index` on, the first in the least significant place.
    #[inline]
    pub fn window(&self, index: usize) -> u64 {
        let word = |n: usize| u128::from(self.words.get(n).copied().unwrap_or(0));
        ((word(index / 64 + 1) << 64 | word(index / 64)) >> (index % 64)) as u64
    }

    /// Appends the low `count` bits of `value`, at most 64, the least significant first.
    #[inline]
    pub fn push(&mut self, value: u64, count: usize) {
        if count == 0 {
            return;
        }
        let (value, used) = (value & u64::MAX >> (64 - count), self.len % 64);
        match self.words.last_mut() {
            Some(last) if used > 0 => {
                *last |= value << used;
                if used + count > 64 {
                    self.words.push(value >> (64 - used));
                }
            }
            _ => self.words.push(value),
        }
        self.len += count;
    }

    /// Appends other bits.
    pub(crate) fn append(&mut self, other: &Bits) {
        for (n, &word) in other.words.iter().enumerate() {
            self.push(word, (other.len - 64 * n).min(64));
        }
    }

    /// The bits, one by one.
    pub fn iter(&self) -> impl Iterator<Item = bool> + '_ {
        (0..self.len).map(|index| self.words[index / 64] >> (index % 64) & 1 == 1)
    }

    /// Rewrites each packed word in order, and keeps the frames.
    pub(crate) fn map_words(self, change: impl FnMut(u64) -> u64) -> Self {
        let changed = Bits::from_words(self.words.into_iter().map(change).collect(), self.len);
        Bits { frames: self.frames, signal: self.signal, ..changed }
    }
}

impl FromIterator<bool> for Bits {
    fn from_iter<I: IntoIterator<Item = bool>>(source: I) -> Self {
        let mut bits = Bits::default();
        source.into_iter().for_each(|bit| bits.push(bit.into(), 1));
        bits
    }
}

/// Reads zeros and ones as the standards print them, with any spaces.
impl FromStr for Bits {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bit = |character| match character {
            '0' | '1' => Ok(character == '1'),
            _ => bail!("a pattern is made of 0, 1 and spaces, but this has `{character}`"),
        };
        text.chars().filter(|character| !character.is_whitespace()).map(bit).collect()
    }
}

impl Payload for Bits {
    const NAME: &'static str = "bits";
    type Plain = u8;

    fn flatten(&self, origin: &Origin, out: &mut Vec<u8>) {
        out.extend(
            origin.own_cells(self.len).map(|index| (self.words[index / 64] >> (index % 64) & 1) as u8),
        );
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn fields_come_back_from_where_they_were_pushed(fields in prop::collection::vec((any::<u64>(), 1usize..=64), 0..20)) {
            let mut bits = Bits::default();
            fields.iter().for_each(|&(value, count)| bits.push(value, count));
            let mut at = 0;
            for (value, count) in fields {
                prop_assert_eq!((bits.window(at) ^ value) << (64 - count), 0);
                at += count;
            }
            prop_assert_eq!((bits.len(), bits.window(at)), (at, 0));
        }
    }

    #[test]
    fn patterns_read_in_the_order_of_the_tape() {
        assert_eq!("110 1".parse::<Bits>().unwrap().words(), [0b1011]);
        assert!("10x".parse::<Bits>().is_err());
    }
}
