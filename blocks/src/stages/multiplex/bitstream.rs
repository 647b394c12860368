//! Bits in bytes, the most significant first, as all the multiplexes pack them.

use std::ops::Range;

/// Reads from any bit on. Beyond the end there are zeros.
#[derive(Clone, Copy)]
pub(crate) struct BitReader<'a> {
    bytes: &'a [u8],
    first: usize,
}

impl<'a> BitReader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        BitReader { bytes, first: 0 }
    }

    /// The bits from `at` on.
    pub(crate) fn from(self, at: usize) -> Self {
        BitReader { first: self.first + at, ..self }
    }

    pub(crate) fn len(self) -> usize {
        (8 * self.bytes.len()).saturating_sub(self.first)
    }

    /// The number in `width` bits, from 1 to 32.
    #[inline]
    pub(crate) fn number(self, at: usize, width: usize) -> u32 {
        let rest = self.bytes.get((self.first + at) / 8..).unwrap_or_default();
        let shift = (self.first + at) % 8;
        let padded = || std::array::from_fn(|n| rest.get(n).copied().unwrap_or(0));
        let window = rest.first_chunk().copied().unwrap_or_else(padded);
        (u64::from_be_bytes(window) << shift >> (64 - width)) as u32
    }

    /// So many numbers of `width` bits in a row.
    pub(crate) fn words<const COUNT: usize>(self, at: usize, width: usize) -> [u32; COUNT] {
        std::array::from_fn(|word| self.number(at + word * width, width))
    }

    /// How many words of `width` ones there are in a row from `at`, up to `end`.
    pub(crate) fn words_of_ones(self, at: usize, end: usize, width: usize) -> usize {
        let is_ones = |&word: &usize| self.number(at + word * width, width) == u32::MAX >> (32 - width);
        (0..end.saturating_sub(at) / width).take_while(is_ones).count()
    }
}

/// Gathers bits.
#[derive(Clone, Debug, Default)]
pub(crate) struct BitWriter {
    bytes: Vec<u8>,
    /// The bits that do not yet make a byte, at the low end, and their count.
    rest: u64,
    rest_bits: usize,
}

impl BitWriter {
    pub(crate) fn len(&self) -> usize {
        8 * self.bytes.len() + self.rest_bits
    }

    /// Appends the low `width` bits of `value`, at most 32.
    #[inline]
    pub(crate) fn push(&mut self, value: u32, width: usize) {
        let bits = self.rest << width | u64::from(value) & ((1 << width) - 1);
        let count = self.rest_bits + width;
        let len = self.bytes.len() + count / 8;
        self.bytes.extend_from_slice(&bits.unbounded_shl((64 - count) as u32).to_be_bytes());
        self.bytes.truncate(len);
        self.rest_bits = count % 8;
        self.rest = bits & ((1 << self.rest_bits) - 1);
    }

    pub(crate) fn append(&mut self, bits: BitReader, range: Range<usize>) {
        let head = ((8 - self.rest_bits) % 8).min(range.len());
        if head > 0 {
            self.push(bits.number(range.start, head), head);
        }
        let at = bits.first + range.start + head;
        let whole = (range.len() - head) / 8;
        let source = bits.bytes.get(at / 8..).unwrap_or_default();
        let start = self.bytes.len();
        let shifted = |(&high, &low): (&u8, &u8)| (u16::from_be_bytes([high, low]) << (at % 8) >> 8) as u8;
        self.bytes.extend(source.iter().zip(source.get(1..).unwrap_or_default()).take(whole).map(shifted));
        let done = range.start + head + 8 * (self.bytes.len() - start);
        for at in (done..range.end).step_by(32) {
            self.push(bits.number(at, (range.end - at).min(32)), (range.end - at).min(32));
        }
    }

    /// Appends ones or zeros until it has `len` bits.
    pub(crate) fn pad(&mut self, len: usize, with_ones: bool) {
        while self.len() < len {
            self.push(if with_ones { u32::MAX } else { 0 }, (len - self.len()).min(32));
        }
    }

    /// Takes out the whole bytes.
    pub(crate) fn take_bytes(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.bytes)
    }

    /// The last byte is filled with zeros.
    pub(crate) fn into_bytes(mut self) -> Vec<u8> {
        self.pad(self.len().next_multiple_of(8), false);
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{random_bytes, seeded};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn ranges_are_copied_bit_for_bit(skip in 0usize..9, ranges in prop::collection::vec((0usize..200, 0usize..150), 0..5)) {
            let bytes = random_bytes(1, 40);
            let mut writer = BitWriter::default();
            let bit = |bytes: &[u8], at: usize| bytes.get(at / 8).is_some_and(|byte| byte >> (7 - at % 8) & 1 == 1);
            ranges.iter().for_each(|&(at, len)| writer.append(BitReader::new(&bytes).from(skip), at..at + len));
            let expected: Vec<bool> = ranges.iter().flat_map(|&(at, len)| at..at + len).map(|at| bit(&bytes, skip + at)).collect();
            prop_assert_eq!(writer.len(), expected.len());
            let copied = writer.into_bytes();
            prop_assert_eq!((0..expected.len()).map(|at| bit(&copied, at)).collect::<Vec<_>>(), expected);
        }
    }
}
