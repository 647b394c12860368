//! Finding where there may be a recording that the receiver could not lock to.
//!
//! Without a clock, only the spectrum tells of one. It is about as strong as the recording that was read, and broad.

use std::ops::Range;

use super::pll::BLOCK;
use crate::dsp::{self, Samples, TRANSFORM, power_spectrum};
use crate::packet::{Mark, Stretch};

/// The share of the bins, the strongest, that may hold the lines of a tone or of constant data.
const LINES: f32 = 0.03;

/// A signal is varied if this share of its power lies outside those.
const VARIED_SHARE: f32 = 0.3;

/// The share of the calibration's power that a varied signal must have to count.
const LEAST_POWER: f32 = 0.2;

/// Samples are averaged down to about so many a cell, which leaves out the noise above the band.
const SAMPLES_A_CELL: f64 = 3.0;

/// A block with more noise may be noise alone.
pub(crate) const NOISE_OF_DATA: f32 = 0.06;

/// The windows that the power of a recording is taken from, at most.
const MOST_WINDOWS: usize = 64;

/// The power of a signal, and the part of it that lies in no spectral line.
pub(super) struct Powers {
    pub(super) all: f32,
    broad: f32,
}

impl Powers {
    pub(super) fn in_bins(bins: &[f32]) -> Self {
        let line = dsp::quantile(bins.iter().copied(), 1.0 - LINES);
        Powers { all: bins.iter().sum(), broad: bins.iter().map(|bin| bin.min(line)).sum() }
    }

    /// Those of the window at the start of `samples`.
    pub(super) fn at(samples: Samples, samples_per_cell: f64) -> Self {
        let averaged = averaged(samples_per_cell);
        let samples = samples.part(..TRANSFORM * averaged).wide();
        let means: Vec<i16> = samples.chunks(averaged).map(|run| dsp::mean(run) as i16).collect();
        Powers::in_bins(&power_spectrum(Samples::Wide(&means)))
    }

    pub(super) fn broad_share(&self) -> f32 {
        self.broad / self.all.max(f32::MIN_POSITIVE)
    }
}

fn averaged(samples_per_cell: f64) -> usize {
    ((samples_per_cell / SAMPLES_A_CELL) as usize).max(1)
}

/// The power of the recording that starts within these samples.
pub(super) fn power_of_recording(samples: Samples, samples_per_cell: f64) -> f32 {
    let starts = (0..samples.len()).step_by(TRANSFORM * averaged(samples_per_cell)).take(MOST_WINDOWS);
    dsp::quantile(starts.map(|start| Powers::at(samples.part(start..), samples_per_cell).all), 0.85)
}

/// The samples within `span` that seem to hold a recording, though few of the `marks` there are in lock.
pub(super) fn unlocked(stretch: &Stretch, span: &Range<u64>, marks: &[Mark]) -> Vec<Range<f64>> {
    let Some(power) = super::Calibration::of(stretch).power else { return Vec::new() };
    let samples = stretch.view();
    let samples_per_cell = stretch.calibration.samples_per_cell();
    let window = TRANSFORM * averaged(samples_per_cell);
    let blocks = window as f64 / samples_per_cell / BLOCK as f64;
    let is_unlocked = |&start: &usize| {
        let [first, end] =
            [start, start + window].map(|edge| marks.partition_point(|mark| mark.sample < edge as f64));
        let locked =
            marks[first..end].iter().filter(|mark| mark.has_signal && mark.noise < Some(NOISE_OF_DATA));
        (locked.count() as f64) < blocks / 2.0
    };
    let has_recording = |&start: &usize| {
        let powers = Powers::at(samples.part(start..), samples_per_cell);
        powers.broad_share() > VARIED_SHARE && powers.all > LEAST_POWER * power
    };
    let [first, end] = [span.start, span.end].map(|edge| edge.saturating_sub(stretch.first_sample) as usize);
    let starts = (first..end.min(samples.len().saturating_sub(window))).step_by(window);
    let mut found: Vec<Range<f64>> = Vec::new();
    for start in starts.filter(is_unlocked).filter(has_recording) {
        let start = (stretch.first_sample + start as u64) as f64;
        match found.last_mut() {
            Some(last) if last.end == start => last.end += window as f64,
            _ => found.push(start..start + window as f64),
        }
    }
    found
}
