//! Reading a stretch from end to end.
//!
//! The reader finds a foothold, and runs the loops from it both backward and forward. When they lose their lock it
//! finds the next. So the first cells of a track, and the first after a dropout, are read with a settled clock.

use std::borrow::Cow;

use super::calibrate::Calibration;
use super::equalizer::{Equalizer, Training};
use super::foothold::{self, WINDOW};
use super::loops::{BLOCK, Loops, Quality};
use super::reading::Reading;
use crate::detect::{Detector, Pr4Viterbi, ideal_cells};
use crate::dsp::polyphase::{self, SAMPLE, Tick};

/// The noise of a block is about 0.04 where the codes give out, and 1/12 without lock.
const NOISE_WITHOUT_LOCK: f32 = 0.064;

/// The lock is lost when the noise above that adds up to this.
const DOUBT_LIMIT: f32 = 0.08;

/// With less noise the detector makes no errors, and training would gain nothing.
pub(super) const NOISE_OF_NO_ACCOUNT: f32 = 0.014;

/// The blocks that one training looks at, and the blocks from one to the next.
const TRAINING_BLOCKS: usize = 64;
const TRAINING_INTERVAL: usize = 1024;
const STIFFNESS: f64 = 3e-4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Adaptation {
    Never,
    WhenNoisy,
    Always,
}

/// A running sum of the evidence that the lock is lost.
#[derive(Default)]
struct Doubt(f32);

impl Doubt {
    fn add(&mut self, quality: Quality) {
        let excess = if quality.has_signal { quality.noise - NOISE_WITHOUT_LOCK } else { DOUBT_LIMIT / 3.5 };
        self.0 = (self.0 + excess).clamp(0.0, 2.0 * DOUBT_LIMIT);
    }
}

pub(super) struct Reader<'a> {
    samples: &'a [i16],
    calibration: &'a Calibration,
    pub(super) equalizer: Cow<'a, Equalizer>,
    adaptation: Adaptation,
    bandwidth: f32,
}

impl<'a> Reader<'a> {
    pub(super) fn new(
        samples: &'a [i16],
        calibration: &'a Calibration,
        adaptation: Adaptation,
        bandwidth: f32,
    ) -> Self {
        Reader {
            samples,
            calibration,
            equalizer: Cow::Borrowed(&calibration.equalizer),
            adaptation,
            bandwidth,
        }
    }

    /// All the cells up to where the signal is last found. There are none if it never is.
    pub(super) fn read(&mut self) -> Reading {
        let capacity =
            (1.07 * self.samples.len() as f64 / self.equalizer.samples_per_cell()) as usize + 4 * BLOCK;
        let mut reading =
            Reading { cells: Vec::with_capacity(capacity), marks: Vec::with_capacity(capacity / BLOCK + 16) };
        let (mut from, mut sure_until, mut last) = (0, 0, None);
        while let Some(mut loops) = self.next_foothold(from) {
            self.train_ahead(&mut loops);
            let back = self.run_backward(loops, polyphase::ticks(reading.sample_of(sure_until)));
            reading.join(back, sure_until);
            sure_until = self.run_forward(&mut loops, &mut reading);
            (from, last) = (loops.at, Some(loops));
        }
        // A last piece of signal may be too short for a foothold, and the loops may yet pull in on it.
        if let Some(mut loops) = last {
            let end = self.end().min(loops.at + loops.step * 2 * WINDOW as Tick);
            while loops.at < end {
                self.read_block(&mut loops, &mut reading);
            }
        }
        reading
    }

    fn end(&self) -> Tick {
        self.samples.len() as Tick * SAMPLE
    }

    #[inline]
    fn read_block(&self, loops: &mut Loops, reading: &mut Reading) -> Quality {
        let (cells, mark) = reading.open_block(loops);
        let quality = loops.advance(self.samples, &self.equalizer, self.bandwidth, cells);
        mark.noise = Some(quality.noise);
        quality
    }

    fn next_foothold(&mut self, from: Tick) -> Option<Loops> {
        let window = polyphase::ticks(self.equalizer.samples_per_cell()) * WINDOW as Tick;
        let (mut start, mut misses) = (from, 0);
        while start + window / 2 < self.end() {
            if let Some(loops) = foothold::find(self.samples, &self.equalizer, start) {
                return Some(loops);
            }
            // What was learned on the last track may not suit the next, or may have been learned on damage.
            self.equalizer = Cow::Borrowed(&self.calibration.equalizer);
            misses += 1;
            // A long silence is searched more thinly, but never so that its last window is left out.
            let next = start + window * if misses < 8 { 1 } else { 3 };
            start = next.min((self.end() - window).max(start + window));
        }
        None
    }

    /// Reads from just before `loops` back to `limit`, and holds the loops as they were once the signal is gone.
    fn run_backward(&self, loops: Loops, limit: Tick) -> Reading {
        let (mut loops, mut reading, mut doubt) = (loops.reversed(), Reading::default(), Doubt::default());
        let mut held = loops;
        while loops.at >= limit + loops.step {
            doubt.add(self.read_block(&mut loops, &mut reading));
            if doubt.0 == 0.0 {
                held = loops;
            } else if doubt.0 > DOUBT_LIMIT {
                loops = Loops { at: loops.at, ..held };
            }
        }
        reading.turned_round()
    }

    /// Reads until the lock is lost or the samples end. Gives the number of cells that were surely in lock.
    fn run_forward(&mut self, loops: &mut Loops, reading: &mut Reading) -> usize {
        let interval =
            if self.adaptation == Adaptation::Always { TRAINING_BLOCKS } else { TRAINING_INTERVAL };
        let (mut doubt, mut blocks, mut sure_until) = (Doubt::default(), 0, reading.cells.len());
        while loops.at < self.end() && doubt.0 <= DOUBT_LIMIT {
            doubt.add(self.read_block(loops, reading));
            blocks += 1;
            if doubt.0 == 0.0 {
                sure_until = sure_until.max(reading.cells.len().saturating_sub(2 * BLOCK));
                if blocks >= interval {
                    self.train(loops, reading);
                    blocks = 0;
                }
            }
        }
        sure_until
    }

    /// Fits the equalizer to what lies ahead of a foothold, which may come from another head.
    fn train_ahead(&mut self, loops: &mut Loops) {
        let (mut ahead, mut trial, mut doubt) = (*loops, Reading::default(), Doubt::default());
        while self.adaptation != Adaptation::Never
            && trial.marks.len() < TRAINING_BLOCKS
            && ahead.at < self.end()
        {
            doubt.add(self.read_block(&mut ahead, &mut trial));
            if doubt.0 > DOUBT_LIMIT && self.adaptation != Adaptation::Always {
                return;
            }
        }
        if self.train(&mut ahead, &trial) {
            *loops = Loops { at: loops.at, step: loops.step, ..ahead };
        }
    }

    /// Trains on the last blocks of `reading`, with the detector's decisions as the truth. Tells whether it did.
    fn train(&mut self, loops: &mut Loops, reading: &Reading) -> bool {
        let Some(marks) = reading.marks.last_chunk::<TRAINING_BLOCKS>() else { return false };
        let noise = marks.iter().filter_map(|mark| mark.noise).sum::<f32>() / TRAINING_BLOCKS as f32;
        if self.adaptation == Adaptation::Never
            || (self.adaptation == Adaptation::WhenNoisy && noise < NOISE_OF_NO_ACCOUNT)
        {
            return false;
        }
        let flat = &self.calibration.flat;
        let mut signal = [0, 1].map(|half| {
            let mut signal = Vec::with_capacity(TRAINING_BLOCKS * BLOCK);
            for mark in marks {
                let (at, step) = (polyphase::ticks(mark.sample), polyphase::ticks(mark.samples_per_cell));
                flat.sample(self.samples, at + half * step / 2, step, BLOCK, &mut signal);
            }
            signal
        });
        let index = |cell: usize| (reading.sample_of(cell).max(0.0) as usize).min(self.samples.len());
        let dc = crate::dsp::mean(&self.samples[index(marks[0].cell)..index(reading.cells.len())]);
        let mean = dc * flat.bank.dc_gain * flat.bank.unit;
        signal.iter_mut().flatten().for_each(|value| *value -= mean);

        let reach = self.equalizer.reach();
        let decided = Pr4Viterbi.detect(&reading.cells[marks[0].cell..]);
        let targets: Vec<f32> =
            ideal_cells(&decided).skip(reach - 2).take(decided.len() - 2 * reach).collect();
        let mut training = Training::new(&self.equalizer);
        training.add([&signal[0], &signal[1]], &targets);
        let Some(trained) = training.solve(&self.equalizer, loops.gain, STIFFNESS) else { return false };
        (self.equalizer, loops.dc, loops.offset) = (Cow::Owned(trained), dc, 0.0);
        true
    }
}
