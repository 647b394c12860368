//! Saving the samples of the tracks that were not verified.

use std::ops::Range;

use anyhow::Result;

use crate::packet::{Confidence, Packet, Stretch, Words};
use crate::runtime::Serial;

/// From a track to a later one that did not follow it, in track lengths. It is no whole number of tracks, so that
/// timing cannot make neighbours of them.
const DISTANCE_AT_A_BREAK: f64 = 2.55;

/// Gives the samples of the tracks that hold a byte that is not verified, as a capture that can be played.
#[derive(Debug, Default)]
pub struct KeepDamaged {
    /// The samples of the last track that was kept, with its margins.
    last: Option<Range<u64>>,
}

impl Serial for KeepDamaged {
    type In = Packet<Words>;
    type Out = i16;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<i16>) -> Result<()> {
        for Packet { payload, origin } in packets {
            let is_damaged = payload.words.iter().any(|word| word.weakest() < Confidence::VERIFIED);
            let Some(track) = origin.track.as_deref().filter(|track| is_damaged || track.unplaced) else {
                continue;
            };
            let wanted = track.samples_with_margin();
            let length = track.extent.end - track.extent.start;
            let from = wanted.start.max(self.last.as_ref().map_or(0, |last| last.end));
            let Some(stretch) = Stretch::joined(&origin.samples, from..wanted.end, track.samples_per_cell)
            else {
                continue;
            };
            let start = stretch.first_sample();
            if let Some(last) = &self.last {
                let skipped = start - last.end;
                let at_a_break = (DISTANCE_AT_A_BREAK * length) as u64
                    - (wanted.end - wanted.start).min(2 * length as u64);
                let silence = if (skipped as f64) < length / 2.0 { skipped } else { at_a_break };
                out.resize(out.len() + silence as usize, crate::dsp::mean(stretch.samples()) as i16);
            }
            out.extend_from_slice(stretch.samples());
            self.last = Some(start..start + stretch.samples().len() as u64);
        }
        Ok(())
    }
}
