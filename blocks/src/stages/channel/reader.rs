//! Reading a stretch from end to end.
//!
//! The reader acquires the timing, and runs the PLL from there both backward and forward. When that loses its lock it
//! acquires it again. So the first cells of a track, and the first after a dropout, are read with a settled clock.

use std::borrow::Cow;

use super::blind::MOST_MISFIT;
use super::calibrate::Calibration;
use super::equalizer::Equalizer;
use super::pll::{BLOCK, Pll, Quality, STRIDE};
use super::reading::{Reading, noise_of};
use super::survey;
use super::timing::{self, WINDOW};
use super::training::{self, Blocks, Image};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp::polyphase::{self, SAMPLE, Tick};
use crate::dsp::{Isa, Samples, vectorized};

/// The noise of a block is about 0.04 where plain decoding gives out, and from 1/12 up without lock. The line between
/// lies this far above the noise at the calibration, within these bounds.
const NOISE_MARGIN: f32 = 0.017;
const NOISE_WITHOUT_LOCK: [f32; 2] = [0.064, 0.088];

/// The lock is lost when the noise above that adds up to this.
const LOCK_LOST: f32 = 0.08;

/// With less noise the detector makes no errors, and training would gain nothing.
pub(super) const NOISE_OF_NO_ACCOUNT: f32 = 0.014;

/// The blocks that one training looks at, and the blocks from one to the next.
const TRAINING_BLOCKS: usize = 64;
const TRAINING_INTERVAL: usize = 1024;

/// The cells that are read from an acquisition that no sync proves, before a better one is sought.
const UNPROVEN_CELLS: Tick = 1024;

/// The calm blocks in a row after which the reader goes on in strides.
const CALM_BLOCKS: usize = 12;

/// The blocks that the PLL takes to pull in after a jump of half a cell.
const SETTLING_BLOCKS: usize = 8;

/// A blind calibration suits a signal that it brings this near to the decisions, within one part in so many of its speed.
const GOOD_MISFIT: f32 = 0.04;
const SPEED_PARTS: Tick = 50;

/// A running sum of the evidence that the lock is lost.
struct LockDetector {
    sum: f32,
    noise_without_lock: f32,
}

impl LockDetector {
    fn new(calibration: &Calibration) -> Self {
        let [least, most] = NOISE_WITHOUT_LOCK;
        LockDetector { sum: 0.0, noise_without_lock: (calibration.noise + NOISE_MARGIN).clamp(least, most) }
    }

    fn add(&mut self, quality: Quality) {
        let excess =
            if quality.has_signal { quality.noise - self.noise_without_lock } else { LOCK_LOST / 3.5 };
        self.sum = (self.sum + excess).clamp(0.0, 2.0 * LOCK_LOST);
    }
}

pub(super) struct Reader<'a> {
    samples: Samples<'a>,
    calibration: &'a Calibration,
    equalizer: Cow<'a, Equalizer>,
    adapt: bool,
    bandwidth: f32,
}

vectorized! {
    /// Reads in strides, at least a block short of `end`, and counts the blocks. They are too clean to train on.
    fn run_while_calm(reader: &Reader, pll: &mut Pll, reading: &mut Reading, end: Tick) -> usize {
        let first = reading.marks.len();
        let mut cells = [[0; BLOCK]; STRIDE];
        let mut before = *pll;
        while pll.at + pll.step * (((STRIDE + 1) * BLOCK) as Tick) < end
            && let Some(noises) = pll.stride(reader.samples, &reader.equalizer, reader.bandwidth, &mut cells)
        {
            reading.add_stride(&std::mem::replace(&mut before, *pll), &cells, noises);
        }
        reading.marks.len() - first
    }
}

impl<'a> Reader<'a> {
    pub(super) fn new(
        samples: Samples<'a>,
        calibration: &'a Calibration,
        adapt: bool,
        bandwidth: f32,
    ) -> Self {
        let bandwidth = bandwidth * calibration.bandwidth;
        Reader { samples, calibration, equalizer: Cow::Borrowed(&calibration.equalizer), adapt, bandwidth }
    }

    /// All the cells up to where the signal is last found. There are none if it never is.
    pub(super) fn read(&mut self) -> Reading {
        let capacity =
            (1.07 * self.samples.len() as f64 / self.equalizer.samples_per_cell()) as usize + 4 * BLOCK;
        let mut reading =
            Reading { cells: Vec::with_capacity(capacity), marks: Vec::with_capacity(capacity / BLOCK + 16) };
        let mut from = 0;
        let mut sure_until = 0;
        let mut last = None;
        while let Some((mut pll, is_proven)) = self.next_acquisition(from) {
            if is_proven {
                self.train_ahead(&mut pll);
            }
            self.join_backward(pll, &mut reading, sure_until);
            let end = if is_proven { self.end() } else { self.end().min(pll.at + pll.step * UNPROVEN_CELLS) };
            sure_until = self.run_forward(&mut pll, &mut reading, end);
            from = pll.at;
            last = Some(pll);
        }
        // A last piece of signal may be too short for timing acquisition, and the PLL may yet pull in on it.
        if let Some(mut pll) = last {
            let end = self.end().min(pll.at + pll.step * 2 * WINDOW as Tick);
            while pll.at < end {
                self.read_block(&mut pll, &mut reading);
            }
        }
        if self.calibration.known.sync.is_none() {
            reading.free_levels_in_gaps();
        }
        reading
    }

    fn end(&self) -> Tick {
        self.samples.len() as Tick * SAMPLE
    }

    #[inline]
    fn read_block(&self, pll: &mut Pll, reading: &mut Reading) -> Quality {
        let (cells, mark) = reading.open_block(pll);
        let quality = pll.advance(self.samples, &self.equalizer, self.bandwidth, cells);
        mark.noise = Some(quality.noise);
        mark.has_signal = quality.has_signal;
        quality
    }

    /// Whether the PLL holds its lock over two syncs, and reads them.
    fn reads_sync(&self, mut pll: Pll) -> bool {
        if self.calibration.known.sync.is_none() {
            return self.reads_data(pll);
        }
        // A precoded sync is short enough to turn up by chance, and its data is never constant.
        let Some(sync) = self.calibration.known.plain_sync() else { return true };
        let mut trial = Reading::default();
        let mut lock = LockDetector::new(self.calibration);
        while trial.cells.len() < 2 * sync.period() + 2 * BLOCK {
            lock.add(self.read_block(&mut pll, &mut trial));
            if lock.sum > LOCK_LOST {
                return false;
            }
        }
        !sync.in_step(&Pr4Viterbi.detect(&trial.cells)).is_empty()
    }

    /// Whether a detector can explain what the PLL reads. It also rests on a preamble's tone, at any speed and gain.
    fn reads_data(&self, pll: Pll) -> bool {
        self.misfit_from(pll) < MOST_MISFIT.max(2.0 * self.calibration.noise)
    }

    /// Whether the start of the samples reads about as well as where the calibration was learned, and at its speed.
    pub(super) fn reads_well(&self) -> bool {
        let step = polyphase::ticks(self.equalizer.samples_per_cell());
        let is_good = |pll: Pll| {
            (pll.step - step).abs() < step / SPEED_PARTS
                && self.misfit_from(pll) < GOOD_MISFIT.max(2.0 * self.calibration.noise)
        };
        timing::acquire_proven(self.samples, &self.equalizer, 0, is_good).is_some_and(|(_, is_good)| is_good)
    }

    fn misfit_from(&self, mut pll: Pll) -> f32 {
        let mut trial = Reading::default();
        (0..SETTLING_BLOCKS).for_each(|_| _ = self.read_block(&mut pll, &mut trial));
        // A block may end within the trial.
        let (early, late) = trial.cells.split_at(trial.cells.len() / 2);
        noise_of(early).min(noise_of(late))
    }

    /// Also tells whether a sync proves it. On constant data the PLL can rest at a wrong phase, level or speed.
    fn next_acquisition(&mut self, from: Tick) -> Option<(Pll, bool)> {
        let window = polyphase::ticks(self.equalizer.samples_per_cell()) * WINDOW as Tick;
        let mut start = from;
        let mut misses = 0;
        while start + window / 2 < self.end() {
            let mut found =
                timing::acquire_proven(self.samples, &self.equalizer, start, |pll| self.reads_sync(pll));
            if found.map_or(misses % 2 == 1, |(_, is_proven)| !is_proven)
                && let Some(sync) = self.calibration.known.plain_sync()
            {
                let at_sync =
                    survey::pll_at_sync(self.samples, &self.equalizer, sync, (start >> 32) as usize);
                found = at_sync.filter(|&pll| self.reads_sync(pll)).map(|pll| (pll, true)).or(found);
            }
            if found.is_none_or(|(_, is_proven)| !is_proven) && matches!(self.equalizer, Cow::Owned(_)) {
                // What was learned on the last track may not suit the next, or may have been learned on damage.
                self.equalizer = Cow::Borrowed(&self.calibration.equalizer);
                continue;
            }
            if found.is_some_and(|(_, is_proven)| is_proven || self.calibration.known.sync.is_some()) {
                return found;
            }
            misses += 1;
            // A long silence is searched more thinly, but never so that its last window is left out.
            let next = start + window * if misses < 8 { 1 } else { 3 };
            start = next.min((self.end() - window).max(start + window));
        }
        None
    }

    /// Reads from just before `pll` back to `limit`, and holds the PLL as it was once the signal is gone.
    fn run_backward(&self, pll: Pll, limit: Tick) -> Reading {
        let mut pll = pll.reversed();
        let mut reading = Reading::default();
        let mut lock = LockDetector::new(self.calibration);
        let mut held = pll;
        while pll.at >= limit + pll.step {
            lock.add(self.read_block(&mut pll, &mut reading));
            if lock.sum == 0.0 {
                held = pll;
            } else if lock.sum > LOCK_LOST {
                pll = Pll { at: pll.at, ..held };
            }
        }
        reading.turned_round()
    }

    /// Reads until the lock is lost or `end` comes. Gives the number of cells that were surely in lock.
    fn run_forward(&mut self, pll: &mut Pll, reading: &mut Reading, end: Tick) -> usize {
        let mut lock = LockDetector::new(self.calibration);
        let mut blocks = 0;
        let mut sure_until = reading.cells.len();
        let mut calm_blocks = 0;
        let mut splice = None;
        while pll.at < end && lock.sum <= LOCK_LOST {
            if calm_blocks >= CALM_BLOCKS && lock.sum == 0.0 && splice.is_none() {
                blocks += run_while_calm(Isa::current(), self, pll, reading, end);
                sure_until = sure_until.max(reading.cells.len() - 2 * BLOCK);
                calm_blocks = 0;
            }
            let quality = self.read_block(pll, reading);
            lock.add(quality);
            blocks += 1;
            calm_blocks = if quality.is_calm { calm_blocks + 1 } else { 0 };
            if self.calibration.known.sync.is_none() {
                splice = self.read_back_to_splice(splice, quality, *pll, reading, sure_until);
                sure_until = sure_until.min(reading.cells.len());
            }
            if lock.sum == 0.0 && splice.is_none() {
                sure_until = sure_until.max(reading.cells.len().saturating_sub(2 * BLOCK));
                if blocks >= TRAINING_INTERVAL {
                    self.train(pll, reading);
                    blocks = 0;
                }
            }
        }
        sure_until
    }

    /// At a write splice the phase jumps, and the PLL may pull in again without ever losing its lock. No sync
    /// shows that, so once it has settled, what follows any disturbed block is read backward too.
    ///
    /// It takes and gives the blocks since the latest such one, if that is still to be read back to.
    fn read_back_to_splice(
        &self,
        since: Option<usize>,
        quality: Quality,
        pll: Pll,
        reading: &mut Reading,
        sure_until: usize,
    ) -> Option<usize> {
        if !quality.has_signal || quality.noise > 1.5 * self.calibration.noise + NOISE_MARGIN {
            return Some(0);
        }
        if since? < SETTLING_BLOCKS {
            return since.map(|blocks| blocks + 1);
        }
        self.join_backward(pll, reading, sure_until);
        None
    }

    /// Reads back from `pll` to the cell `sure_until`, and goes over to that reading where it is the better.
    fn join_backward(&self, pll: Pll, reading: &mut Reading, sure_until: usize) {
        let back = self.run_backward(pll, polyphase::ticks(reading.sample_of(sure_until)));
        reading.join(back, sure_until);
    }

    /// Fits the equalizer to what lies ahead of an acquisition, which may come from another head.
    fn train_ahead(&mut self, pll: &mut Pll) {
        let mut ahead = *pll;
        let mut trial = Reading::default();
        let mut lock = LockDetector::new(self.calibration);
        while self.adapt && trial.marks.len() < TRAINING_BLOCKS && ahead.at < self.end() {
            lock.add(self.read_block(&mut ahead, &mut trial));
            if lock.sum > LOCK_LOST {
                return;
            }
        }
        if self.train(&mut ahead, &trial) {
            *pll = Pll { at: pll.at, step: pll.step, ..ahead };
        }
    }

    /// Trains on the last blocks of `reading`, with the detector's decisions as the truth. Tells whether it did.
    fn train(&mut self, pll: &mut Pll, reading: &Reading) -> bool {
        let Some(marks) = reading.marks.last_chunk::<TRAINING_BLOCKS>() else { return false };
        let noise = marks.iter().filter_map(|mark| mark.noise).sum::<f32>() / TRAINING_BLOCKS as f32;
        let first = reading.marks.len() - TRAINING_BLOCKS;
        let flat = &self.calibration.flat;
        let train = || {
            training::on_decisions(
                self.samples,
                reading,
                Blocks { first, fewest: TRAINING_BLOCKS / 2 },
                &self.equalizer,
                flat,
                Image::Used,
                self.calibration.known.runs,
            )
        };
        let Some((trained, dc)) = (self.adapt && noise >= NOISE_OF_NO_ACCOUNT).then(train).flatten() else {
            return false;
        };
        self.equalizer = Cow::Owned(trained);
        pll.gain = 1.0;
        pll.dc = dc;
        pll.offset = 0.0;
        true
    }
}
