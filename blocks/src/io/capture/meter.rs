//! The level meter.

use anyhow::Result;

use crate::dsp::{Levels, Samples, TRANSFORM, summed_spectrum};
use crate::output::Ledger;
use crate::runtime::Sink;

/// Keeps the [`Levels`] and the spectrum of the latest samples in the ledger.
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
        self.ledger.change_latest(|latest| latest.samples += samples.len() as u64);
        if self.seen >= Self::INTERVAL && samples.len() >= 256 {
            let look = &samples[samples.len().saturating_sub(Self::LOOK)..];
            let levels = Levels::of(look);
            let spectrum = summed_spectrum(look.chunks(TRANSFORM).map(Samples::Wide));
            self.ledger.change_latest(|latest| {
                latest.levels = Some(levels);
                latest.spectrum = spectrum;
            });
            self.seen = 0;
        }
        Ok(())
    }
}
