//! Raw complex samples, as software radios store them: a real part and then an imaginary one.

use super::SampleType;

/// The type of a raw complex sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ComplexType {
    pub(super) part: SampleType,
}

impl ComplexType {
    /// What users call each. These are the files' extensions too.
    pub const NAMES: &[&str] = &["cu8", "cs8", "cu16", "cs16", "cf32"];

    /// The type of this name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Some(ComplexType { part: name.strip_prefix(['c', 'C'])?.parse().ok()? })
    }
}
