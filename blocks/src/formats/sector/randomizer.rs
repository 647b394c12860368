//! Taking a randomizer off rows that may not have one.

use anyhow::Result;

use crate::code::Randomizer;
use crate::ecc::ReedSolomon;
use crate::output::Ledger;
use crate::packet::{Packet, Word, Words};
use crate::runtime::Stage;

/// The bits of evidence that a row must decode with to decide. That is 14 more than "verified" needs, so the choice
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

    fn decodes(&self, mut row: Vec<u8>) -> bool {
        let correction = self.inner.decode(&mut row, &[]);
        correction.is_some_and(|made| self.inner.evidence(0, made.errors.len()) >= DECISIVE)
    }

    /// Whether a row is randomized, if it decodes in either way.
    fn is_on(&self, row: &Word) -> Option<bool> {
        let restored =
            || row.bytes.iter().zip(self.randomizer.sequence()).map(|(byte, random)| byte ^ random);
        match row.bytes.len() == self.inner.length() {
            true if self.decodes(row.bytes.clone()) => Some(false),
            true if self.decodes(restored().collect()) => Some(true),
            _ => None,
        }
    }
}

impl Stage for AnyRandomizer {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        let Some(is_on) = packet.payload.words.iter().find_map(|row| self.is_on(row)) else {
            return Ok(packet);
        };
        let reading = if is_on { "the rows are randomized" } else { "the rows are not randomized" };
        self.ledger.settled("randomizer", reading, !is_on);
        if is_on { self.randomizer.process(packet) } else { Ok(packet) }
    }
}
