//! Finding sync patterns, and finding the rows and tracks that they mark.
//!
//! May use: `base`, `detect`.

mod anchors;
mod correlate;
mod gather;
mod pattern;
mod search;

pub(crate) use anchors::{Anchor, Anchors, Grid};
use anyhow::{Result, ensure};
pub(crate) use gather::{GatheredTrack, RowGatherer, RowLayout};
pub use pattern::Pattern;
pub use search::{Spacing, SyncSearch};

use crate::packet::Bits;

/// A magnetization that recurs at a fixed distance.
#[derive(Clone, Debug)]
pub struct SyncPattern {
    bits: Bits,
    pattern: Pattern,
    period: usize,
    precoded: bool,
}

impl SyncPattern {
    /// `period` counts the cells from the start of one to the start of the next.
    pub fn new(bits: Bits, period: usize) -> Result<Self> {
        ensure!((16..=64).contains(&bits.len()), "a sync pattern has 16 to 64 cells, not {}", bits.len());
        ensure!(
            period > bits.len(),
            "the period must be longer than the pattern, which has {} cells",
            bits.len()
        );
        let changes = crate::detect::ideal_cells(&bits).any(|cell| cell != 0.0);
        ensure!(changes, "a constant or alternating pattern gives no signal to find");
        Ok(SyncPattern { pattern: Pattern::of(&bits), bits, period, precoded: false })
    }

    /// Says whether the pattern goes through the class-IV precoder on its way to the tape.
    pub fn precoded(self, precoded: bool) -> Self {
        SyncPattern { precoded, ..self }
    }

    pub(crate) fn is_precoded(&self) -> bool {
        self.precoded
    }

    pub(crate) fn bits(&self) -> &Bits {
        &self.bits
    }

    /// Where it is followed by itself a period on, each with few enough wrong cells not to be chance.
    pub(crate) fn in_step(&self, bits: &Bits) -> Vec<usize> {
        let found = self.find(bits, self.bits.len() as u32 / 12);
        found.iter().copied().filter(|place| found.binary_search(&(place + self.period)).is_ok()).collect()
    }

    pub(crate) fn period(&self) -> usize {
        self.period
    }

    /// Every place where at most `tolerance` cells differ.
    pub(crate) fn find(&self, bits: &Bits, tolerance: u32) -> Vec<usize> {
        correlate::find(crate::dsp::Isa::current(), &self.pattern, bits, tolerance)
    }
}
