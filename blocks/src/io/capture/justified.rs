//! Moving samples from the low end of their words to the top.

use anyhow::Result;

use super::pcm::Selection;
use super::{Decode, LowBits};
use crate::output::Ledger;

/// A decoder's samples, at the scale of 16 bits.
pub(super) struct Justified {
    pub(super) words: Box<dyn Decode>,
    pub(super) kind: LowBits,
    pub(super) name: String,
    pub(super) ledger: Ledger,
}

impl Decode for Justified {
    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let start = out.len();
        let goes_on = self.words.decode(out)?;
        let mut fits = true;
        for sample in &mut out[start..] {
            let scaled = self.kind.centred(*sample) * self.kind.gain();
            *sample = scaled.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
            fits &= i32::from(*sample) == scaled;
        }
        if !fits {
            let Justified { name, kind, .. } = self;
            self.ledger.note(format!(
                "{name}: some samples do not fit {kind}, and were clipped. Check --sample-type"
            ));
        }
        Ok(goes_on)
    }

    fn selection(&self) -> Selection {
        self.words.selection()
    }

    fn frames(&self) -> Option<u64> {
        self.words.frames()
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        self.words.skip(frames)
    }
}
