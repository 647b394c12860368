//! Finding where the signal of a capture changes, without reading all of it.

use anyhow::Result;

use super::CaptureSource;
use crate::dsp::{Moments, Samples};
use crate::runtime::Source;

/// From one look to the next, and the runs of samples in a look.
const STRIDE: u64 = 1 << 17;
const RUNS: usize = 16;

/// The places at which one channel of a capture carries a signal that is unlike any before it.
pub struct Changes {
    source: CaptureSource,
    sample: u64,
    seen: Vec<Moments>,
}

impl Changes {
    /// Those from where the source stands, counted from there.
    pub fn new(source: CaptureSource) -> Self {
        Changes { source, sample: 0, seen: Vec::new() }
    }

    /// The next, or `None` at the capture's end.
    pub fn find_next(&mut self) -> Result<Option<u64>> {
        let mut samples = [0; RUNS * Moments::SAMPLES];
        while self.source.fill(&mut samples)? == samples.len() {
            let sample = self.sample;
            self.sample += samples.len() as u64 + self.source.skip(STRIDE - samples.len() as u64)?;
            let look =
                Moments::mean(samples.chunks(Moments::SAMPLES).map(|run| Moments::at(Samples::Wide(run))));
            if look.correlation.abs() > Moments::COLOURED
                && !self.seen.iter().any(|seen| seen.resembles(&look))
            {
                self.seen.push(look);
                return Ok(Some(sample));
            }
        }
        Ok(None)
    }
}
