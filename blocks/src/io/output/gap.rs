//! Places in a capture where samples were lost.

use serde::{Deserialize, Serialize};

/// With more gaps than this, the last one grows to cover the rest.
const MOST_GAPS: usize = 4096;

/// Silence that stands for lost samples.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gap {
    /// Where it starts.
    pub sample: u64,
    /// Its length.
    pub samples: u64,
    /// It is as long as what was lost, so times hold across it.
    pub length_known: bool,
    /// What happened.
    pub cause: String,
}

impl Gap {
    pub(crate) fn new(sample: u64, samples: u64, length_known: bool, cause: &str) -> Self {
        Gap { sample, samples, length_known, cause: cause.into() }
    }

    /// Appends it to an ordered list.
    pub(crate) fn add_to(self, gaps: &mut Vec<Gap>) {
        let is_full = gaps.len() >= MOST_GAPS;
        match gaps.last_mut() {
            Some(last) if is_full || last.sample.saturating_add(last.samples) == self.sample => {
                last.samples = self.sample.saturating_add(self.samples).saturating_sub(last.sample);
                last.length_known &= self.length_known;
            }
            _ => gaps.push(self),
        }
    }
}
