//! Bytes in rows or codewords, each with the evidence for it.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    Answer, Arrays, Bits, ByteCells, Check, Frame, Framing, Given, Origin, Parsed, Payload, Place,
    SharedSearch, Tally, word_arrays,
};
use crate::dsp::prefetch;

/// How sure a byte is. Greater is surer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Confidence(u8);

/// The least or the greatest, by `join`. Runs that overlap leave no odd bytes, which would take longer than the rest.
#[inline(always)]
fn extreme(all: &[Confidence], start: u8, join: impl Fn(u8, u8) -> u8) -> Confidence {
    const RUN: usize = 32;
    let of = |run: &[Confidence]| Confidence(run.iter().fold(start, |so_far, own| join(so_far, own.0)));
    let Some(mut lanes) = all.last_chunk::<RUN>().copied() else { return of(all) };
    for run in all.as_chunks::<RUN>().0 {
        for lane in 0..RUN {
            lanes[lane].0 = join(lanes[lane].0, run[lane].0);
        }
    }
    of(&lanes)
}

impl Confidence {
    /// Unknown or known to be wrong. The byte is only a guess.
    #[doc(alias = "erasure")]
    pub const ERASED: Confidence = Confidence(0);
    /// As read, with nothing for it or against it.
    pub const UNCHECKED: Confidence = Confidence::from_bits(0);
    /// The least that counts as right.
    pub const VERIFIED: Confidence = Confidence::from_bits(20);
    /// Given, not read.
    pub const CERTAIN: Confidence = Confidence(u8::MAX);

    /// Backed by checks that a wrong byte passes with a chance of at most 2⁻ᵇⁱᵗˢ.
    pub const fn from_bits(bits: u32) -> Self {
        Confidence(if bits < 255 { bits as u8 + 1 } else { u8::MAX })
    }

    /// The inverse of [`Confidence::from_bits`].
    pub fn bits(self) -> u32 {
        self.0.saturating_sub(1).into()
    }
}

/// How sure a detector is of a bit or a byte. It steers guesses, and verifies nothing without a check.
///
/// It is the magnitude of the log-likelihood ratio (LLR), in eighths of a nat.
#[doc(alias("LLR", "soft output"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Reliability(pub(crate) u8);

impl Reliability {
    /// Nothing was read.
    pub const NONE: Reliability = Reliability(0);
    pub(crate) const MOST: Reliability = Reliability(u8::MAX);
    /// That of a detector that does not say.
    pub(crate) const USUAL: Reliability = Reliability(60);

    /// From the natural logarithm of the odds that it is right.
    #[inline]
    pub fn from_log_odds(nats: f32) -> Self {
        Reliability(crate::dsp::round_within((8.0 * nats - 0.499).max(1.0), 255.0) as u8)
    }

    pub(crate) fn log_odds(self) -> f32 {
        f32::from(self.0) / 8.0
    }

    pub(crate) fn chance_of_error(self) -> f32 {
        if self == Reliability::NONE { 1.0 } else { 1.0 / (1.0 + self.log_odds().exp()) }
    }
}

/// A row, a column or a label: the bytes that one code or one sync pattern holds together.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Word {
    /// The bytes, the first on tape first.
    pub bytes: Vec<u8>,
    /// One for each byte.
    pub confidence: Vec<Confidence>,
    /// One for each byte if a soft detector gave them, and otherwise none.
    pub reliability: Vec<Reliability>,
    /// What the inner code was given, with its checks, if it could not verify it.
    pub as_read: Option<Box<Word>>,
    /// The bytes that the last decoder changed.
    pub corrected: u32,
    /// Where it was read.
    pub place: Option<Place>,
    /// In recording: no error-correcting code covers it.
    pub unprotected: bool,
    /// In recording: what to write before it without coding, such as a sync pattern.
    pub lead: Option<Arc<Bits>>,
    pub(crate) framing: Option<Box<Framing>>,
    /// The way to search its signal again, if a soft line decoder read it.
    pub(crate) search: Option<SharedSearch>,
}

impl Word {
    /// Bytes that are all equally sure.
    pub fn new(bytes: Vec<u8>, confidence: Confidence) -> Self {
        let confidence = vec![confidence; bytes.len()];
        Word::with_confidence(bytes, confidence)
    }

    /// Bytes to record, with room for the check bytes that a code will add.
    pub(crate) fn given(parts: &[&[u8]]) -> Self {
        const ROOM: usize = 16;
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let mut word = Word::with_confidence(Vec::with_capacity(len + ROOM), Vec::with_capacity(len + ROOM));
        parts.iter().for_each(|part| word.bytes.extend_from_slice(part));
        word.confidence.resize(len, Confidence::CERTAIN);
        word
    }

    /// Bytes with a confidence each.
    pub fn with_confidence(bytes: Vec<u8>, confidence: Vec<Confidence>) -> Self {
        assert_eq!(bytes.len(), confidence.len(), "a word has one confidence for each byte");
        Word {
            bytes,
            confidence,
            reliability: Vec::new(),
            as_read: None,
            corrected: 0,
            place: None,
            unprotected: false,
            lead: None,
            framing: None,
            search: None,
        }
    }

    /// The same bytes, as read from a frame at `each` cells a byte.
    pub(crate) fn of_frame(self, frame: &Frame, each: usize, first_invalid: Option<usize>) -> Self {
        let cells = ByteCells::Even { first: frame.bits.start, each };
        let framing = frame.sync.map(|sync| Framing::Raw { sync, cells, first_invalid }.into());
        Word { place: Some(frame.place), framing, ..self }
    }

    /// What a deframer made of it.
    pub(crate) fn parsed(&self) -> Option<&Parsed> {
        match self.framing.as_deref()? {
            Framing::Parsed(parsed) => Some(parsed),
            Framing::Raw { .. } => None,
        }
    }

    /// The confidence of its weakest byte.
    pub fn weakest(&self) -> Confidence {
        extreme(&self.confidence, u8::MAX, u8::min)
    }

    /// That of its surest byte.
    pub(crate) fn surest(&self) -> Confidence {
        extreme(&self.confidence, 0, u8::max)
    }

    /// Whether each of its bytes is just as sure as the other's at that place.
    pub(crate) fn has_confidences_of(&self, other: &Word) -> bool {
        let pairs = self.confidence.iter().zip(&other.confidence);
        self.confidence.len() == other.confidence.len()
            && pairs.fold(0, |differences, (own, theirs)| differences | own.0 ^ theirs.0) == 0
    }

    /// Whether every byte counts as right.
    pub(crate) fn is_verified(&self) -> bool {
        self.weakest() >= Confidence::VERIFIED
    }

    /// Makes all from its first unverified byte to its last as weak as the weakest.
    pub(crate) fn with_one_unverified_run(mut self) -> Self {
        let weakest = self.weakest();
        let is_unverified = |confidence: &Confidence| *confidence < Confidence::VERIFIED;
        if is_unverified(&weakest)
            && let Some(first) = self.confidence.iter().position(is_unverified)
            && let Some(last) = self.confidence.iter().rposition(is_unverified)
        {
            self.confidence[first..=last].fill(weakest);
        }
        self
    }

    /// Cuts it short, or lengthens it with erased zeros.
    pub fn resize(&mut self, len: usize) {
        self.bytes.resize(len, 0);
        self.confidence.resize(len, Confidence::ERASED);
        self.reliability.truncate(len);
    }

    /// Erases the bytes that lie in any of these ordered runs of cells. The word's own start at `first`, `width` a byte.
    pub(crate) fn erase_cells(&mut self, runs: &[Range<usize>], first: usize, width: usize) {
        let count = self.bytes.len();
        let later = &runs[runs.partition_point(|cells| cells.end <= first)..];
        for cells in later.iter().take_while(|cells| cells.start < first + width * count) {
            let end = (cells.end - first).div_ceil(width).min(count);
            self.confidence[cells.start.saturating_sub(first) / width..end].fill(Confidence::ERASED);
        }
    }

    pub(crate) fn reliability_at(&self, place: usize) -> Reliability {
        match self.confidence[place] {
            Confidence::ERASED => Reliability::NONE,
            _ => self.reliability.get(place).copied().unwrap_or(Reliability::USUAL),
        }
    }

    /// Takes in a reading of the same bytes with other noise. Where the two are equally sure and differ, it erases.
    pub(crate) fn combine_bytes(&mut self, other: &Word) {
        self.search = None;
        self.reliability = (0..self.bytes.len()).map(|place| self.reliability_at(place)).collect();
        for place in 0..self.bytes.len().min(other.bytes.len()) {
            let own = self.reliability[place].0;
            let theirs = other.reliability_at(place).0;
            let agree = self.bytes[place] == other.bytes[place];
            self.reliability[place].0 = if agree { own.saturating_add(theirs) } else { own.abs_diff(theirs) };
            if theirs > own {
                self.bytes[place] = other.bytes[place];
            }
            self.confidence[place] =
                if self.reliability[place].0 == 0 { Confidence::ERASED } else { Confidence::UNCHECKED };
        }
    }
}

/// The words of a stretch or a track.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Words {
    /// In order.
    pub words: Vec<Word>,
    /// The bytes that are missing between the packet before and this one. The output has zeros for them.
    pub missing_before: u64,
}

impl Words {
    /// The bytes in all of them.
    pub fn byte_count(&self) -> usize {
        self.words.iter().map(|word| word.bytes.len()).sum()
    }
}

impl FromIterator<Word> for Words {
    fn from_iter<I: IntoIterator<Item = Word>>(words: I) -> Self {
        Words { words: words.into_iter().collect(), missing_before: 0 }
    }
}

impl Payload for Words {
    const NAME: &'static str = "words";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.resize(out.len() + self.missing_before as usize, 0);
        self.words.iter().for_each(|word| out.extend_from_slice(&word.bytes));
    }

    fn prefetch(&self) {
        // The processor finds the rest of a longer word by itself.
        const MOST: usize = 256;
        for word in &self.words {
            prefetch(word.bytes.as_ptr(), word.bytes.len().min(MOST));
            prefetch(word.confidence.as_ptr(), word.confidence.len().min(MOST));
        }
    }

    fn to_arrays(&self, _: &Origin) -> Arrays {
        word_arrays::arrays(self)
    }

    fn from_answer(answer: Answer, given: &mut Given) -> Result<Self> {
        word_arrays::of_answer(answer, given)
    }

    fn tally(&self, _: &Origin) -> Option<Tally> {
        let has_passed = |word: &&Word| match word.parsed() {
            Some(parsed) => parsed.check == Check::Passed,
            None => !word.bytes.is_empty() && word.is_verified(),
        };
        let passed = self.words.iter().filter(has_passed).count() as u64;
        Some(Tally::Words { passed, all: self.words.len() as u64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_weakest_and_the_surest_byte_are_found_at_any_place() {
        for (len, place) in
            [1, 31, 32, 33, 100].into_iter().flat_map(|len| (0..len).map(move |place| (len, place)))
        {
            let with = |odd: u8| {
                let confidence = (0..len).map(|n| Confidence(if n == place { odd } else { 100 }));
                Word::with_confidence(vec![0; len], confidence.collect())
            };
            assert_eq!([with(99).weakest(), with(101).surest()], [Confidence(99), Confidence(101)]);
            assert!(with(99).has_confidences_of(&with(99)) && !with(99).has_confidences_of(&with(100)));
        }
    }
}
