//! Payloads that are still, or already, a signal.

use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::Result;

use super::{Answer, Arrays, Given, Landmark, Origin, Payload};
use crate::dsp::{SampleBuffer, Samples};

/// What a receiver has learned of a signal. Only that receiver knows more of it than this.
pub(crate) trait Calibrated: Any + std::fmt::Debug + Send + Sync + std::panic::RefUnwindSafe {
    fn samples_per_cell(&self) -> f64;

    /// The samples in a frame of the capture.
    fn tracks(&self) -> usize;
}

/// A run of the capture's samples, with what the read channel needs to start on them. Clones share the samples.
#[derive(Clone, Debug)]
pub struct Stretch {
    pub(crate) first_sample: u64,
    /// Which of several channels that are read together it is of.
    pub(crate) channel: usize,
    /// With a wide copy of narrow samples, once somebody has asked for it.
    samples: Arc<(SampleBuffer, OnceLock<Vec<i16>>)>,
    pub(crate) calibration: Arc<dyn Calibrated>,
    /// The samples of the capture that an earlier attempt has verified.
    pub(crate) verified: Arc<[Range<f64>]>,
}

impl Stretch {
    pub(crate) fn new(first_sample: u64, samples: SampleBuffer, calibration: Arc<dyn Calibrated>) -> Self {
        Stretch {
            first_sample,
            channel: 0,
            samples: (samples, OnceLock::new()).into(),
            calibration,
            verified: Arc::default(),
        }
    }

    pub(crate) fn view(&self) -> Samples<'_> {
        self.samples.0.view()
    }

    pub(crate) fn end(&self) -> u64 {
        self.first_sample + (self.view().len() / self.calibration.tracks()) as u64
    }

    fn overlaps(&self, samples: &Range<u64>) -> bool {
        self.end() > samples.start && self.first_sample < samples.end
    }

    /// Those of these samples of the capture that it holds. Each is a frame, if there are several tracks.
    fn part(&self, samples: Range<u64>) -> Samples<'_> {
        let index = |sample: u64| {
            (sample.saturating_sub(self.first_sample) as usize).saturating_mul(self.calibration.tracks())
        };
        self.view().part(index(samples.start)..index(samples.end))
    }

    /// One stretch with as much of `wanted` as these hold in one piece, and the calibration that suits it best.
    pub(crate) fn joined(parts: &[Stretch], wanted: Range<u64>, samples_per_cell: f64) -> Option<Stretch> {
        let parts = || parts.iter().filter(|part| part.overlaps(&wanted));
        let first_sample = parts().map(|part| part.first_sample).min()?.max(wanted.start);
        let capacity = wanted.end.saturating_sub(first_sample) as usize;
        let mut samples = SampleBuffer::copy_of(parts().next()?.view().part(..0), capacity);
        for part in parts() {
            let next = first_sample + (samples.view().len() / part.calibration.tracks()) as u64;
            if next >= part.first_sample {
                samples.extend(part.part(next..wanted.end));
            }
        }
        let misfit =
            |part: &&Stretch| (100.0 * (part.samples_per_cell() / samples_per_cell - 1.0).abs()) as u32 / 2;
        let calibration = parts().rev().min_by_key(misfit)?.calibration.clone();
        Some(Stretch { channel: parts().next()?.channel, ..Stretch::new(first_sample, samples, calibration) })
    }

    /// The place of its first sample in the capture.
    pub fn first_sample(&self) -> u64 {
        self.first_sample
    }

    /// The samples, at a full scale of ±32768.
    pub fn samples(&self) -> &[i16] {
        match self.view() {
            Samples::Wide(samples) => samples,
            narrow => self.samples.1.get_or_init(|| narrow.wide().into()),
        }
    }

    /// The length of a bit cell where the receiver was calibrated.
    pub fn samples_per_cell(&self) -> f64 {
        self.calibration.samples_per_cell()
    }
}

impl Payload for Stretch {
    const NAME: &'static str = "stretches";
    type Plain = i16;

    fn flatten(&self, origin: &Origin, out: &mut Vec<i16>) {
        out.extend_from_slice(&self.part(origin.span.clone()).wide());
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        let index = |sample: u64| self.part(0..sample).len();
        let landmark = |sample: u64| Landmark { index: index(sample), sample: sample as f64 };
        Arrays {
            tracks: self.calibration.tracks(),
            own: index(origin.span.start)..index(origin.span.end),
            landmarks: vec![landmark(self.first_sample), landmark(self.end())],
            ..Arrays::of(self.view().wide().into_owned())
        }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let (stretch, samples) = given.to_refill::<Self>(&mut answer)?;
        Ok(Stretch { samples: (SampleBuffer::Wide(samples), OnceLock::new()).into(), ..stretch })
    }
}

/// The latest stretches, which a deframer holds so that each track can take its samples along.
#[derive(Clone, Debug, Default)]
pub(crate) struct RecentStretches(Vec<Stretch>);

impl RecentStretches {
    /// Adds those of a packet, and lets go of any that ended more than `cells` before it starts.
    pub(crate) fn add(&mut self, origin: &Origin, cells: f64) {
        self.0.retain(|stretch| {
            origin.span.start.saturating_sub(stretch.end()) as f64 <= cells * stretch.samples_per_cell()
        });
        self.0.extend(origin.samples.iter().cloned());
    }

    /// Those that hold some of these samples.
    pub(crate) fn around(&self, span: &Range<u64>) -> Vec<Stretch> {
        self.0.iter().filter(|stretch| stretch.overlaps(span)).cloned().collect()
    }
}

/// A track as the tape model holds it. Times count steps: cells until the transport has run, samples after.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Flux {
    /// When the magnetization turns over. It starts negative.
    pub transitions: Vec<f64>,
    /// Smaller changes, each a time and a height as a share of a transition's: a pilot, or a neighbouring track.
    pub ripples: Vec<(f64, f32)>,
    /// What the ripples start from. It is there before the track, so it gives no pulse.
    pub(crate) bias: f32,
    /// The share of the transitions' signal that the head picks up.
    pub level: f32,
    /// The time that the track takes up, with the silence around it.
    pub steps: usize,
    /// The part that is recorded.
    pub recorded: Range<f64>,
    /// The mean length of a cell.
    pub steps_per_cell: f64,
    /// The share of the magnetization that write equalization leaves, on average over a cell.
    pub(crate) depth: f32,
    /// The cells before its start and after its end that it has the transitions of, in a track that goes on.
    pub(crate) context: usize,
    /// The tape around it is erased by a direct current, to the level that it starts and ends at.
    pub(crate) is_in_erased_tape: bool,
}

impl Flux {
    /// The mean magnetization in each step, from −1 to 1. Outside the recorded part it is 0, unless that is erased.
    pub(crate) fn magnetization(&self) -> Vec<f32> {
        let mut changes = vec![0.0; self.steps + 2];
        let mut add_edge = |time: f64, height: f32| {
            let time = time.clamp(0.0, self.steps as f64);
            let step = time as usize;
            let late = (time - step as f64) as f32;
            changes[step] += height * (1.0 - late);
            changes[step + 1] += height * late;
        };
        let mut level = -self.level;
        let magnetized = if self.is_in_erased_tape { 0.0..self.steps as f64 } else { self.recorded.clone() };
        add_edge(magnetized.start, level + self.bias);
        for &time in &self.transitions {
            level = -level;
            add_edge(time, 2.0 * level);
        }
        self.ripples.iter().for_each(|&(time, height)| add_edge(time, 2.0 * height));
        let ripples: f32 = self.ripples.iter().map(|ripple| ripple.1).sum();
        add_edge(magnetized.end, -level - self.bias - 2.0 * ripples);
        changes.truncate(self.steps);
        let mut sum = 0.0;
        for change in &mut changes {
            sum += f64::from(*change);
            *change = sum as f32;
        }
        changes
    }
}

impl Payload for Flux {
    const NAME: &'static str = "flux";
    type Plain = f32;

    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        out.extend(self.magnetization());
    }
}

/// An analogue signal in the tape model, scaled so that a good track has an rms level of one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Wave {
    /// The signal.
    pub samples: Vec<f32>,
    /// The part that comes from a recorded track, in samples.
    pub recorded: Range<f64>,
    /// The mean length of a cell.
    pub samples_per_cell: f64,
}

impl Wave {
    /// A signal that is recorded from end to end.
    pub fn new(samples: Vec<f32>, samples_per_cell: f64) -> Self {
        Wave { recorded: 0.0..samples.len() as f64, samples, samples_per_cell }
    }
}

impl Payload for Wave {
    const NAME: &'static str = "waves";
    type Plain = f32;

    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        out.extend_from_slice(&self.samples);
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        if given.payload::<Wave>().is_some() {
            let (wave, samples) = given.to_refill::<Self>(&mut answer)?;
            return Ok(Wave { samples, ..wave });
        }
        let Some(flux) = given.payload::<Flux>() else {
            return Ok(Wave::new(given.plain_stream(answer)?, 1.0));
        };
        given.expect_match(&answer)?;
        let samples = answer.values.take()?;
        Ok(Wave { samples, recorded: flux.recorded.clone(), samples_per_cell: flux.steps_per_cell })
    }
}
