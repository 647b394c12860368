//! The blind receiver on samples that are all at hand, for an analysis that tries it in several ways.

use std::sync::Arc;

use super::calibrate::Calibration;
use super::known::Known;
use super::learner::Learner;
use super::sparse::{Sparse, Transitions};
use super::{ReadChannel, tones};
use crate::dsp::{SampleBuffer, Samples};
use crate::packet::{Cells, Packet, RunLimits, Stretch};
use crate::runtime::Stage;

/// What a blind receiver is told.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Receiver {
    pub(crate) runs: RunLimits,
    /// Without it the signal is dense.
    pub(crate) transitions: Option<Transitions>,
}

/// One that has found a clock.
#[derive(Clone, Debug)]
pub(crate) struct Tuned(Arc<Calibration>);

impl Receiver {
    /// Calibrates on the start of these samples.
    pub(crate) fn tune(self, samples: &[i16], samples_per_cell: Option<f64>) -> Option<Tuned> {
        let sparse = self.transitions.map(|transitions| Sparse { transitions, tracks: 1 });
        let known = Known { sync: None, frame_cells: 0, runs: self.runs, sparse };
        Learner::new(known, samples_per_cell).attempt(Samples::Wide(samples)).map(Tuned)
    }
}

impl Tuned {
    pub(crate) fn receiver(&self) -> Receiver {
        let Known { runs, sparse, .. } = self.0.known;
        Receiver { runs, transitions: sparse.map(|sparse| sparse.transitions) }
    }

    pub(crate) fn read(&self, samples: &[i16]) -> Packet<Cells> {
        let mut packet = Packet::new(Stretch::new(0, SampleBuffer::Wide(samples.into()), self.0.clone()));
        packet.origin.span = 0..samples.len() as u64;
        ReadChannel::new(true, 1.0).process(packet).expect("the read channel does not fail")
    }
}

/// The frequency of each steady tone at the start of these samples, in cycles a sample, and its share of the power.
pub(crate) fn steady_tones_in(samples: &[i16]) -> Vec<(f64, f32)> {
    const LOOK: usize = 1 << 19;
    let start = &samples[..samples.len().min(LOOK)];
    let lines = tones::lines(Samples::Wide(start), 0.0).into_iter();
    lines.filter(|tone| tones::is_steady(start, tone)).map(|tone| (tone.frequency, tone.share)).collect()
}
