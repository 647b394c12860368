//! Cancelling steady tones in a stream that has no calibration to judge them by.

use super::tones::{self, Tone};
use crate::dsp::Samples;

/// The samples that are searched and cleaned as one, and the windows from one search to the next.
const WINDOW: usize = 1 << 17;
const SEARCH_INTERVAL: u64 = 32;

/// Cancelling goes by cells of this length, whatever they really have.
const NOMINAL_CELL: f64 = 2.0;

/// A tone with less of the power costs a detector little, and one with more has no recording under it.
const SHARES: std::ops::Range<f32> = 0.004..0.9;

#[derive(Clone, Debug, Default)]
pub(super) struct SteadyTones {
    held: Vec<i16>,
    windows: u64,
    pub(super) tones: Vec<Tone>,
}

impl SteadyTones {
    /// Takes samples, and appends those that are ready. While it `is_searching`, every window is searched.
    pub(super) fn clean(&mut self, samples: &[i16], is_searching: bool, has_ended: bool, out: &mut Vec<i16>) {
        let is_due = is_searching || self.windows.is_multiple_of(SEARCH_INTERVAL);
        self.held.extend_from_slice(samples);
        if self.held.len() < WINDOW && !has_ended {
            return;
        }
        if is_due {
            let is_new = |line: &Tone| !self.tones.iter().any(|tone| tone.covers(line, NOMINAL_CELL));
            let mut lines = tones::lines(Samples::Wide(&self.held), NOMINAL_CELL);
            lines.retain(|line| {
                SHARES.contains(&line.share) && is_new(line) && tones::is_steady(&self.held, line)
            });
            self.tones.extend(lines);
            self.tones.truncate(tones::MOST_TONES);
        }
        self.windows += 1;
        if !self.tones.is_empty() {
            self.held = tones::cancel(Samples::Wide(&self.held), &self.tones, NOMINAL_CELL);
        }
        out.append(&mut self.held);
    }
}
