//! The points on which a standard can be read in more than one way, and what a run took for each.

use serde::{Deserialize, Serialize};

use super::Ledger;

/// What a reading rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Basis {
    /// The signal bears out the reading that tapeflow records by.
    Confirmed,
    /// The signal shows this reading.
    Found,
    /// No check can tell.
    Guessed,
}

/// How a run has read one open point.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Convention {
    /// The point, such as `row_numbers`.
    pub name: String,
    /// The reading, in words.
    pub reading: String,
    /// What it rests on.
    pub basis: Basis,
}

impl Convention {
    /// The name of the one that says how several channels are put in one order.
    #[doc(hidden)]
    pub const HEADS: &str = "heads";
    /// The name of the one that says whether there may be heads whose tracks are not seen.
    #[doc(hidden)]
    pub const MISSING_HEADS: &str = "missing_heads";
    /// The name of the one that says that some channels are not of the recording that is played.
    #[doc(hidden)]
    pub const OTHER_RECORDINGS: &str = "other_recordings";
}

impl Ledger {
    /// Enters a reading, in place of any earlier one of that name.
    #[doc(hidden)]
    pub fn add_convention(&self, name: &str, reading: impl Into<String>, basis: Basis) {
        let convention = Convention { name: name.into(), reading: reading.into(), basis };
        self.state().conventions.insert(name.into(), convention);
    }

    /// Enters a reading that the signal shows, which `is_usual` or not.
    pub(crate) fn settled(&self, name: &str, reading: impl Into<String>, is_usual: bool) {
        self.add_convention(name, reading, if is_usual { Basis::Confirmed } else { Basis::Found });
    }

    /// Enters one that the user should hear of in any case.
    pub(crate) fn found(&self, name: &str, reading: impl Into<String>) {
        self.add_convention(name, reading, Basis::Found);
    }

    /// The readings so far, in the order of their names.
    pub fn conventions(&self) -> Vec<Convention> {
        self.state().conventions.values().cloned().collect()
    }
}
