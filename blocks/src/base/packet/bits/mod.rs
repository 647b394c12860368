//! Packed bits.

mod arrays;

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Error, Result};

use super::{
    Answer, Arrays, Given, Origin, Payload, Place, Reliability, SoftSignal, SyncMark, Tally, parse_cells,
};
use crate::dsp::{Isa, vectorized};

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
    /// Frames have been marked, even if there are none.
    has_frames: bool,
    decoded: Option<Arc<Decoded>>,
}

/// How the bits that a line code gave lie among the detector's cells.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Decoded {
    /// Where each bit starts.
    pub(crate) cells: Vec<usize>,
    /// The bits of each word that the code does not have, in order.
    pub(crate) invalid: Vec<Range<usize>>,
    pub(crate) words: u64,
    /// Only the frames were decoded, one after another. They may overlap, so `cells` may go back.
    pub(crate) is_by_frames: bool,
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
    pub(crate) sync: Option<SyncMark>,
}

impl Frame {
    /// Bits that are to be coded.
    pub(crate) fn to_record(bits: Range<usize>) -> Self {
        let place = Place { sample: 0.0, samples_per_cell: 1.0, noise: None };
        Frame { bits, place, slipped: false, sync: None }
    }

    /// What to add to its bits for them to have their true polarity.
    pub(crate) fn complement(&self) -> u64 {
        if self.sync.is_some_and(|sync| sync.is_inverted) { u64::MAX } else { 0 }
    }
}

impl Bits {
    /// The first `len` bits of `words`.
    pub fn from_words(mut words: Vec<u64>, len: usize) -> Self {
        words.resize(len.div_ceil(64), 0);
        if let Some(last) = words.last_mut() {
            *last &= u64::MAX >> (len.wrapping_neg() % 64);
        }
        Bits { words, len, ..Bits::default() }
    }

    pub(crate) fn with_frames(self, frames: Vec<Frame>) -> Self {
        Bits { frames, has_frames: true, ..self }
    }

    /// Whether a sync search or a framer has been at it.
    pub(crate) fn is_framed(&self) -> bool {
        self.has_frames || !self.frames.is_empty()
    }

    pub(crate) fn decoded_as(self, decoded: Decoded) -> Self {
        Bits { decoded: Some(decoded.into()), ..self }
    }

    /// Whether a line code gave it, so that its bits are no longer the detector's cells.
    pub(crate) fn is_decoded(&self) -> bool {
        self.decoded.is_some()
    }

    /// The detector's cell at which a bit starts, or would beyond the end.
    #[inline]
    pub(crate) fn cell_of(&self, bit: usize) -> usize {
        let Some(Decoded { cells, .. }) = self.decoded.as_deref() else { return bit };
        let at_mean_pace = || cells.last().map_or(0, |last| last * (bit + 1) / cells.len());
        cells.get(bit).copied().unwrap_or_else(at_mean_pace)
    }

    /// Whether any of these bits comes from what was no word of a line code.
    pub(crate) fn has_invalid(&self, bits: Range<usize>) -> bool {
        self.decoded.as_ref().is_some_and(|decoded| {
            let next = decoded.invalid.get(decoded.invalid.partition_point(|word| word.end <= bits.start));
            next.is_some_and(|word| word.start < bits.end)
        })
    }

    /// The bits and their reliabilities alone.
    pub(crate) fn decisions(&self) -> Self {
        Bits { reliabilities: self.reliabilities.clone(), ..Bits::from_words(self.words.clone(), self.len) }
    }

    /// The bits alone.
    pub(crate) fn hard(&self) -> Self {
        Bits::from_words(self.words.clone(), self.len)
    }

    pub(crate) fn inverted(mut self) -> Self {
        let reliabilities = self.reliabilities.take();
        Bits { reliabilities, ..self.map_words(|word| !word) }
    }

    /// Says how sure the detector is of each bit.
    #[doc(alias("LLR", "soft output"))]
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

    /// The bits that gave this magnetization, of either polarity, through the class-IV precoder.
    pub(crate) fn postcoded(self) -> Bits {
        self.differenced(2)
    }

    /// Each bit added, modulo two, to the one `lag` before it. It is as sure as the weaker of the two.
    pub(crate) fn differenced(self, lag: usize) -> Self {
        self.summed(&[lag])
    }

    /// The same for several `lags`, each from 1 to 63.
    #[inline(always)]
    pub(crate) fn summed(mut self, lags: &[usize]) -> Self {
        let mut reliabilities = self.reliabilities.take();
        if let Some(all) = &mut reliabilities {
            let own = all.clone();
            for &lag in lags {
                all.iter_mut().skip(lag).zip(&own).for_each(|(sure, &earlier)| *sure = earlier.min(*sure));
            }
        }
        if lags.len() % 2 == 1 {
            // The sum of an even number of bits is the same in either polarity.
            for sync in self.frames.iter_mut().flat_map(|frame| &mut frame.sync) {
                sync.is_inverted = false;
            }
        }
        let mut sums = self.words.clone();
        lags.iter().for_each(|&lag| add_delayed(Isa::current(), &self.words, lag, &mut sums));
        Bits { words: Bits::from_words(sums, self.len).words, reliabilities, ..self }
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
        let value = value & u64::MAX >> (64 - count);
        let used = self.len % 64;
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
    #[inline(always)]
    pub(crate) fn map_words(self, change: impl FnMut(u64) -> u64) -> Self {
        let words = Bits::from_words(self.words.into_iter().map(change).collect(), self.len).words;
        Bits { words, reliabilities: None, ..self }
    }
}

vectorized! {
    /// Adds to each bit of `sums` the one of `words` that lies `lag` places earlier.
    fn add_delayed(words: &[u64], lag: usize, sums: &mut [u64]) {
        let Some((first, later)) = sums.split_first_mut() else { return };
        *first ^= words[0] << lag;
        for (sum, (earlier, word)) in later.iter_mut().zip(words.iter().zip(&words[1..])) {
            *sum ^= word << lag | earlier >> (64 - lag);
        }
    }
}

impl FromIterator<bool> for Bits {
    fn from_iter<I: IntoIterator<Item = bool>>(source: I) -> Self {
        let source = source.into_iter();
        let mut words = Vec::with_capacity(source.size_hint().0.div_ceil(64));
        let add = |(word, len): (u64, usize), bit: bool| {
            let word = word | u64::from(bit) << (len % 64);
            if len % 64 < 63 {
                return (word, len + 1);
            }
            words.push(word);
            (0, len + 1)
        };
        let (last, len) = source.fold((0, 0), add);
        words.push(last);
        Bits::from_words(words, len)
    }
}

/// Reads zeros and ones as the standards print them, with any spaces. Groups may also be like `0x4489` or `10*64`.
impl FromStr for Bits {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bits: Option<Bits> = parse_cells(text)?.into_iter().collect();
        bits.context("each cell must be given here, with no `?`")
    }
}

impl Payload for Bits {
    const NAME: &'static str = "bits";
    type Plain = u8;

    fn flatten(&self, origin: &Origin, out: &mut Vec<u8>) {
        let runs = self.own(origin).map_or_else(|| self.shown(), |own| vec![own]);
        runs.into_iter().for_each(|run| self.unpack(run, out));
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        self.arrays(origin)
    }

    fn from_answer(answer: Answer, given: &mut Given) -> Result<Self> {
        Bits::of_answer(answer, given)
    }

    fn tally(&self, _: &Origin) -> Option<Tally> {
        let is_found = |frame: &&Frame| frame.sync.is_none_or(|sync| !sync.is_supplied);
        match self.decoded.as_deref().filter(|decoded| decoded.is_by_frames || !self.is_framed()) {
            Some(decoded) => Some(Tally::CodeWords {
                valid: decoded.words - decoded.invalid.len() as u64,
                all: decoded.words,
            }),
            None => {
                self.is_framed().then(|| Tally::Syncs(self.frames.iter().filter(is_found).count() as u64))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{random_bits, seeded};

    #[test]
    fn every_instruction_set_adds_the_delayed_bits() {
        let bits = random_bits(1, 64 * 21);
        for lag in [1, 2, 63] {
            let plain: Bits = (0..bits.len()).map(|n| n >= lag && bits.window(n - lag) & 1 == 1).collect();
            for isa in Isa::available() {
                let mut sums = vec![0; bits.words.len()];
                add_delayed(isa, &bits.words, lag, &mut sums);
                assert_eq!(sums, plain.words);
            }
        }
    }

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
