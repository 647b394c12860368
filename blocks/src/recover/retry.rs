//! The block that works further on the words that plain decoding would lose.

use anyhow::Result;

use super::frames::Frames;
use super::product::Rows;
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
    Product(Box<Rows>),
    Other(Box<dyn Judge<Words>>),
}

impl Retry {
    /// For the rows of a track, whose two codes it first decodes by turns. With `None` it does not even do that.
    pub fn new(code: ProductCode, attempts: Option<Vec<Chain>>) -> Self {
        Retry { rule: Rule::Product(Rows { code, has_turbo: false }.into()), attempts }
    }

    /// Where a product code fails on a soft detector's reading, it then goes on to turbo equalization: soft-decision
    /// decoding of the rows and columns, whose results go back into the line code's search of the signal.
    pub fn with_turbo_equalization(mut self, has_turbo: bool) -> Self {
        if let Rule::Product(rows) = &mut self.rule {
            rows.has_turbo = has_turbo;
        }
        self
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
            Rule::Product(rows) if rows.needs_iteration(&packet) => {
                let is_corrected = rows.correct(&mut packet, true);
                let readings = if is_corrected { 0 } else { read_again(&**rows, &mut packet, attempts) };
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
