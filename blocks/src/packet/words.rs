//! Bytes in rows or codewords, each with the evidence for it.

use std::sync::Arc;

use super::{Bits, Origin, Payload, Place};

/// How sure a byte is. Greater is surer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Confidence(u8);

impl Confidence {
    /// Unknown or known to be wrong. The byte is only a guess.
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

/// A row, a column or a label: the bytes that one code or one sync pattern holds together.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Word {
    /// The bytes, the first on tape first.
    pub bytes: Vec<u8>,
    /// One for each byte.
    pub confidence: Vec<Confidence>,
    /// The bytes that the last decoder changed.
    pub corrected: u32,
    /// Where it was read.
    pub place: Option<Place>,
    /// In recording: no error-correcting code covers it.
    pub unprotected: bool,
    /// In recording: what to write before it without coding, such as a sync pattern.
    pub lead: Option<Arc<Bits>>,
}

impl Word {
    /// Bytes that are all equally sure.
    pub fn new(bytes: Vec<u8>, confidence: Confidence) -> Self {
        let confidence = vec![confidence; bytes.len()];
        Word::with_confidence(bytes, confidence)
    }

    /// Bytes with a confidence each.
    pub fn with_confidence(bytes: Vec<u8>, confidence: Vec<Confidence>) -> Self {
        assert_eq!(bytes.len(), confidence.len(), "a word has one confidence for each byte");
        Word { bytes, confidence, corrected: 0, place: None, unprotected: false, lead: None }
    }

    /// The confidence of its weakest byte.
    pub fn weakest(&self) -> Confidence {
        Confidence(self.confidence.iter().fold(u8::MAX, |least, confidence| least.min(confidence.0)))
    }

    /// Cuts it short, or lengthens it with erased zeros.
    pub fn resize(&mut self, len: usize) {
        self.bytes.resize(len, 0);
        self.confidence.resize(len, Confidence::ERASED);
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
}
