//! Finding in which order the checks of a codeword were recorded.

use crate::ecc::{Correction, ReedSolomon};
use crate::output::Ledger;

/// A codeword votes with so many bits of evidence, and the order is settled by a lead of so many votes.
const BITS_FOR_A_VOTE: f64 = 16.0;
const LEAD: i32 = 8;

/// Decodes a codeword as it lies on the tape, where its checks may be reversed.
pub(super) fn decode(
    code: &ReedSolomon,
    word: &mut [u8],
    erased: &[usize],
    is_reversed: bool,
) -> Option<Correction> {
    if !is_reversed {
        return code.decode(word, erased);
    }
    let data = code.length() - code.checks();
    let turned = |&place: &usize| if place < data { place } else { data + code.length() - 1 - place };
    word[data..].reverse();
    let correction = code.decode(word, &erased.iter().map(turned).collect::<Vec<_>>());
    word[data..].reverse();
    correction
}

/// The codewords that decode only with their checks reversed, less those that decode only as they are.
#[derive(Clone, Debug)]
pub(super) struct CheckVote {
    lead: i32,
    ledger: Ledger,
}

impl CheckVote {
    pub(super) fn new(ledger: Ledger) -> Self {
        CheckVote { lead: 0, ledger }
    }

    pub(super) fn is_open(&self) -> bool {
        self.lead.abs() < LEAD
    }

    pub(super) fn favours_reversed(&self) -> bool {
        self.lead > 0
    }

    pub(super) fn add(&mut self, code: &ReedSolomon, word: &[u8], erased: &[usize]) {
        let votes = |is_reversed: bool| {
            let correction = decode(code, &mut word.to_vec(), erased, is_reversed);
            correction.is_some_and(|made| code.evidence(erased.len(), made.errors.len()) >= BITS_FOR_A_VOTE)
        };
        self.lead += i32::from(votes(true)) - i32::from(votes(false));
        if !self.is_open() {
            let first = if self.favours_reversed() { "lowest" } else { "highest" };
            let reading = format!("the checks of a codeword start with that of the {first} power");
            self.ledger.settled("check_order", reading, !self.favours_reversed());
        }
    }
}
