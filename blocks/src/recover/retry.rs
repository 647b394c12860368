//! The block that works further on the words that plain decoding would lose.

use anyhow::Result;

use super::frames::Frames;
use super::product::{needs_iteration, row_numbers};
use super::words::{UntilChecked, UntilRead, UntilVerified};
use super::{Judge, read_again};
use crate::ecc::ProductCode;
use crate::packet::{Packet, Word, Words};
use crate::runtime::{Chain, Stage};

/// Passes on what has been read well enough. Anything else is read again from its samples in other ways, until one serves.
///
/// Each attempt is a chain from stretches or bursts to what this stage takes.
pub struct Retry {
    rule: Rule,
    attempts: Option<Vec<Chain>>,
}

enum Rule {
    Product(Box<ProductCode>),
    Other(Box<dyn Judge<Words>>),
}

impl Retry {
    /// For the rows of a track, whose two codes it first decodes by turns. With `None` it does not even do that.
    pub fn new(code: ProductCode, attempts: Option<Vec<Chain>>) -> Self {
        Retry { rule: Rule::Product(code.into()), attempts }
    }

    /// One that follows a [`Deframer`](crate::frames::Deframer). It reads a stretch again while any frame in it fails.
    pub fn of_frames(attempts: Option<Vec<Chain>>) -> Self {
        Retry { rule: Rule::Other(Box::new(Frames)), attempts }
    }

    /// For a track that has been through all its codes. It reads it again while any word is not verified.
    pub fn until_verified(attempts: Option<Vec<Chain>>) -> Self {
        Retry { rule: Rule::Other(Box::new(UntilVerified)), attempts }
    }

    /// For a track whose code comes later. It reads it again while it is noisy, or has erasures that no dropout explains.
    pub fn until_read(attempts: Option<Vec<Chain>>) -> Self {
        Retry { rule: Rule::Other(Box::new(UntilRead)), attempts }
    }

    /// For a block of one word, which it reads again until that `passes`.
    pub fn until(
        passes: impl Fn(&Word) -> bool + Send + Sync + 'static,
        attempts: Option<Vec<Chain>>,
    ) -> Self {
        Retry { rule: Rule::Other(Box::new(UntilChecked(passes))), attempts }
    }
}

impl Stage for Retry {
    type In = Words;
    type Out = Words;

    fn is_quick(&self, packet: &Packet<Words>) -> bool {
        self.attempts.is_none() || matches!(&self.rule, Rule::Other(judge) if !judge.wants_more(packet))
    }

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let Some(attempts) = &self.attempts else { return Ok(packet) };
        let made = match &self.rule {
            Rule::Other(judge) => read_again(&**judge, &mut packet, attempts),
            Rule::Product(code)
                if packet.origin.track.is_some() && needs_iteration(code, &packet.payload.words) =>
            {
                let is_corrected = code.correct(&mut packet.payload.words, row_numbers(&packet.origin));
                let readings = if is_corrected { 0 } else { read_again(&**code, &mut packet, attempts) };
                packet.origin.track.iter_mut().for_each(|track| track.count_rows(&packet.payload.words));
                1 + readings
            }
            Rule::Product(_) => 0,
        };
        packet.origin.attempts += made;
        packet.origin.track.iter_mut().for_each(|track| track.attempts += made);
        Ok(packet)
    }
}
