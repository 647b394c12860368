//! Counts of what a stage gave, which tell a user how far a failing run got.

use std::fmt;

/// What some packets held.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Tally {
    /// The cells that had a signal.
    Cells(u64),
    /// The syncs that were found.
    Syncs(u64),
    /// The words of a line code.
    CodeWords {
        /// Those that the code has.
        valid: u64,
        /// Those that were read.
        all: u64,
    },
    /// Rows, codewords or frames.
    Words {
        /// Those that passed a check.
        passed: u64,
        /// Those that were read.
        all: u64,
    },
}

impl Tally {
    /// The sum of two of one kind. Otherwise it is the later.
    #[doc(hidden)]
    pub fn plus(self, later: Tally) -> Tally {
        match (self, later) {
            (Tally::Cells(a), Tally::Cells(b)) => Tally::Cells(a + b),
            (Tally::Syncs(a), Tally::Syncs(b)) => Tally::Syncs(a + b),
            (Tally::CodeWords { valid, all }, Tally::CodeWords { valid: more_valid, all: more }) => {
                Tally::CodeWords { valid: valid + more_valid, all: all + more }
            }
            (Tally::Words { passed, all }, Tally::Words { passed: more_passed, all: more }) => {
                Tally::Words { passed: passed + more_passed, all: all + more }
            }
            _ => later,
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Tally::Cells(count) => write!(f, "cells with a signal: {count}"),
            Tally::Syncs(count) => write!(f, "syncs: {count}"),
            Tally::CodeWords { valid, all } => write!(f, "valid words: {valid} of {all}"),
            Tally::Words { passed, all } => write!(f, "checks passed: {passed} of {all}"),
        }
    }
}
