//! What a logic analyser stores: words with a bit for each channel, the low byte first.

use anyhow::Result;

use super::input::{Append, Units};
use super::pcm::Selection;
use super::{CaptureOptions, Decode};

/// The samples that stand for a low and a high level.
const LEVELS: [i16; 2] = [-16_384, 16_384];

/// The sample of one channel of a word.
pub(super) fn level(word: &[u8], bit: usize) -> i16 {
    LEVELS[usize::from(word[bit / 8] >> (bit % 8) & 1)]
}

/// The size of the words in a raw logic capture.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogicWord {
    bytes: usize,
}

impl LogicWord {
    /// What users call each size. These are the files' extensions too.
    pub const NAMES: &[&str] = &["logic8", "logic16", "logic32", "logic64"];

    /// The size of this name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        let index = Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name))?;
        Some(LogicWord { bytes: 1 << index })
    }
}

/// Reads words with no header. Bit 0 is channel 0.
pub(super) struct Logic {
    words: Units,
    size: LogicWord,
    selection: Selection,
}

impl Logic {
    pub(super) fn new(
        source: impl Append + 'static,
        size: LogicWord,
        options: &CaptureOptions,
    ) -> Result<Self> {
        let selection = Selection::of(options, 8 * size.bytes)?;
        Ok(Logic { words: Units::new(source, size.bytes), size, selection })
    }
}

impl Decode for Logic {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn frames(&self) -> Option<u64> {
        self.words.left()
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        Ok(self.words.skip(frames))
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(words) = self.words.next()? else { return Ok(false) };
        let Selection { first, count, .. } = self.selection;
        for word in words.chunks_exact(self.size.bytes) {
            out.extend((first..first + count).map(|bit| level(word, bit)));
        }
        Ok(true)
    }
}
