//! Samples at the low end of a 16-bit word.

use std::fmt;

/// The size and the sign of samples that leave the top of their word unused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LowBits {
    bits: u32,
    is_signed: bool,
}

impl LowBits {
    /// What users call each.
    pub const NAMES: &[&str] = &["s10", "u10", "s12", "u12", "s14", "u14"];

    /// The type of this name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|kind| kind.to_string().eq_ignore_ascii_case(name))
    }

    /// From the narrowest on.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        [10, 12, 14].into_iter().flat_map(|bits| [true, false].map(|is_signed| LowBits { bits, is_signed }))
    }

    /// The bits of a sample.
    pub fn bits(self) -> u32 {
        self.bits
    }

    /// What brings such samples to the scale of 16 bits.
    pub(crate) fn gain(self) -> i32 {
        1 << (16 - self.bits)
    }

    /// A word's distance from the middle of the range. An unsigned one may have been read as s16 or as u16.
    pub(crate) fn centred(self, word: i16) -> i32 {
        if self.is_signed { word.into() } else { i32::from(word & i16::MAX) - self.half_range() }
    }

    pub(super) fn half_range(self) -> i32 {
        1 << (self.bits - 1)
    }
}

impl fmt::Display for LowBits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.is_signed { 's' } else { 'u' }, self.bits)
    }
}
