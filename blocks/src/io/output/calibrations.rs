//! What the receivers of a run have learned, kept so that a run which starts further on can read as this one would.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Those that are kept for each receiver, the latest.
const KEPT: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    from_sample: u64,
    /// Only its receiver knows what these are.
    #[serde(flatten)]
    fields: Value,
}

/// For each receiver, by its name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calibrations(BTreeMap<String, Vec<Entry>>);

impl Calibrations {
    /// Whether no receiver has learned anything.
    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `learned` is a struct, which holds from a sample on.
    pub(crate) fn add(&mut self, receiver: &str, from_sample: u64, learned: &impl Serialize) {
        let all = self.0.entry(receiver.into()).or_default();
        all.retain(|earlier| earlier.from_sample < from_sample);
        all.drain(..all.len().saturating_sub(KEPT));
        all.extend(serde_json::to_value(learned).map(|fields| Entry { from_sample, fields }));
    }

    /// The one that held at a sample.
    pub(crate) fn at<T: DeserializeOwned>(&self, receiver: &str, sample: u64) -> Option<T> {
        T::deserialize(&self.0.get(receiver)?.iter().rfind(|entry| entry.from_sample <= sample)?.fields).ok()
    }
}
