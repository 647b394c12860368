//! The level meter.

use anyhow::Result;

use crate::dsp::Levels;
use crate::output::Ledger;
use crate::runtime::Sink;

/// Keeps the [`Levels`] of the latest samples in the ledger.
pub struct LevelMeter {
    ledger: Ledger,
    seen: u64,
}

impl LevelMeter {
    /// The samples that it looks at, and those from one look to the next.
    const LOOK: usize = 1 << 15;
    const INTERVAL: u64 = 1 << 19;

    /// The meter that keeps them in this ledger.
    pub fn new(ledger: Ledger) -> Self {
        LevelMeter { ledger, seen: Self::INTERVAL }
    }
}

impl Sink for LevelMeter {
    type In = i16;

    fn feed(&mut self, samples: &[i16]) -> Result<()> {
        self.seen += samples.len() as u64;
        if self.seen >= Self::INTERVAL && samples.len() >= 256 {
            self.ledger.set_levels(Levels::of(&samples[samples.len().saturating_sub(Self::LOOK)..]));
            self.seen = 0;
        }
        Ok(())
    }
}
