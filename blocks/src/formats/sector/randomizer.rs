//! Taking a randomizer off rows that may not have one.

use anyhow::Result;

use crate::code::Randomizer;
use crate::ecc::ReedSolomon;
use crate::output::Ledger;
use crate::packet::{Packet, Word, Words};
use crate::runtime::Stage;

/// The bits of evidence that rows must decode with to decide. That is 14 more than "verified" needs, so the choice
/// adds nothing of account to the chance of a wrong row.
const DECISIVE: f64 = 34.0;

/// Takes a randomizer off the rows of a packet if the inner code shows that they have it.
#[derive(Clone, Debug)]
pub struct AnyRandomizer {
    randomizer: Randomizer,
    inner: ReedSolomon,
    ledger: Ledger,
}

impl AnyRandomizer {
    /// The `ledger` is told which it found.
    pub fn new(randomizer: Randomizer, inner: ReedSolomon, ledger: Ledger) -> Self {
        AnyRandomizer { randomizer, inner, ledger }
    }

    /// The bits of evidence that these bytes are a row. Silence and erased rows are constant, and prove nothing.
    fn evidence(&self, mut row: Vec<u8>) -> f64 {
        let correction = self.inner.decode(&mut row, &[]).filter(|_| row.iter().any(|&byte| byte != row[0]));
        correction.map_or(0.0, |made| self.inner.evidence(0, made.errors.len()))
    }

    /// Whether the rows are randomized, if they decode in either way.
    fn is_on(&self, words: &[Word]) -> Option<bool> {
        // Of so many rows, one is that much likelier to decode by chance.
        let toll = (words.len() as f64).log2();
        let mut plain = 0.0;
        let mut randomized = 0.0;
        for row in words.iter().filter(|row| row.bytes.len() == self.inner.length()) {
            plain += (self.evidence(row.bytes.clone()) - toll).max(0.0);
            if plain >= DECISIVE {
                return Some(false);
            }
            let restored =
                row.bytes.iter().zip(self.randomizer.sequence()).map(|(byte, random)| byte ^ random);
            randomized += (self.evidence(restored.collect()) - toll).max(0.0);
            if randomized >= DECISIVE {
                return Some(true);
            }
        }
        None
    }
}

impl Stage for AnyRandomizer {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        let Some(is_on) = self.is_on(&packet.payload.words) else {
            return Ok(packet);
        };
        let reading = if is_on { "the rows are randomized" } else { "the rows are not randomized" };
        self.ledger.settled("randomizer", reading, !is_on);
        if is_on { self.randomizer.process(packet) } else { Ok(packet) }
    }
}
