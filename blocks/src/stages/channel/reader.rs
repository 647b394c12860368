//! Reading a stretch from end to end.
//!
//! The reader acquires the timing, and runs the PLL from there both backward and forward. When that loses its lock it
//! acquires it again. So the first cells of a track, and the first after a dropout, are read with a settled clock.

use std::borrow::Cow;
use std::cell::Cell;

use super::blind::MOST_MISFIT;
use super::calibrate::Calibration;
use super::equalizer::Equalizer;
use super::follower::{Follower, LOCK_LOST, LockDetector, LoopFilter, NOISE_OF_NO_ACCOUNT};
use super::interference::{NOTHING_TO_REMOVE, intersymbol_share};
use super::pll::{BLOCK, Pll, Raw, STRIDE};
use super::reading::{Reading, noise_of};
use super::survey;
use super::timing::{self, WINDOW};
use super::training::{Image, on_decisions};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp::polyphase::{self, SAMPLE, Tick};
use crate::dsp::{self, Isa, Moments, Samples, vectorized};

/// The noise of a block is about 0.04 where plain decoding gives out, and from 1/12 up without lock. The line between
/// lies this far above the noise at the calibration, within these bounds.
const NOISE_MARGIN: f32 = 0.017;
const NOISE_WITHOUT_LOCK: [f32; 2] = [0.064, 0.088];

/// A block is disturbed if it has so many times the calibration's noise, and the margin.
const DISTURBED: f32 = 1.5;

/// What a silent block counts for in the lock detector: the fourth loses the lock.
const SILENCE: f32 = LOCK_LOST / 3.5;

/// The blocks that one training looks at, and the blocks from one to the next.
const TRAINING_BLOCKS: usize = 64;
const TRAINING_INTERVAL: usize = 1024;

/// A clean signal is trained on only if its near cells explain this share of its noise, as they do once the head or its
/// contact has changed. So many cells show that. With less noise than the last, no detector would gain.
const MISMATCH: f32 = 0.08;
const NEAR_CELLS: usize = 3;
const MISMATCH_CELLS: usize = 2048;
const LEAST_NOISE: f32 = 0.0003;

/// What stands for [`MISMATCH`] where no detector errs. Training there only betters the SNR that is reported, so it
/// must gain a decibel.
const GROSS_MISMATCH: f32 = 0.2;

/// The cells that are read from an acquisition that no sync proves, before a better one is sought.
const UNPROVEN_CELLS: Tick = 1024;

/// The calm blocks in a row after which the reader goes on in strides.
const CALM_BLOCKS: usize = 12;

/// The blocks that the PLL takes to pull in after a jump of half a cell.
const SETTLING_BLOCKS: usize = 8;

/// A blind calibration suits a signal that it brings this near to the decisions, within one part in so many of its speed.
const GOOD_MISFIT: f32 = 0.04;
const SPEED_PARTS: Tick = 50;

/// No false lock brings varied data so near.
const CLEAN_MISFIT: f32 = 0.015;

/// The misses after which a silence is searched only at one window in so many.
const MISSES_IN_A_GAP: usize = 8;
const THIN_SEARCH: Tick = 3;

/// White noise that leaves the equalizer with less than this rms level is a gap. A recording's is about 0.7.
const GAP_LEVEL: f32 = 0.15;

/// The cells before the lock detector's last good block that may already be out of lock.
const LOCK_DELAY: usize = 2 * BLOCK;

pub(super) struct Reader<'a> {
    follower: Follower<'a>,
    calibration: &'a Calibration,
    /// As it is at each acquisition.
    lock: LockDetector,
    adapt: bool,
}

vectorized! {
    /// Reads in strides, at least a block short of `end`, and counts the blocks. They are too clean to train on.
    fn run_while_calm(follower: &mut Follower, reading: &mut Reading, end: Tick) -> usize {
        let Follower { samples, ref equalizer, ref mut pll, filter, .. } = *follower;
        let equalizer: &Equalizer = equalizer;
        let first = reading.marks.len();
        let mut cells = [[0; BLOCK]; STRIDE];
        let mut raw = Raw::new();
        let mut before = *pll;
        while pll.at + pll.step * (((STRIDE + 1) * BLOCK) as Tick) < end
            && let Some(noises) = pll.stride(samples, equalizer, filter.bandwidth, &mut raw, &mut cells)
        {
            reading.add_stride(std::mem::replace(&mut before, *pll), &cells, noises);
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
        let filter = LoopFilter { bandwidth: bandwidth * calibration.bandwidth, trend: None };
        let equalizer = Cow::Borrowed(&calibration.equalizer);
        let follower = Follower { samples, equalizer, pll: Pll::default(), filter, acceleration: 0.0 };
        let [least, most] = NOISE_WITHOUT_LOCK;
        let threshold = (calibration.noise + NOISE_MARGIN).clamp(least, most);
        let lock = LockDetector { sum: 0.0, threshold, silence: SILENCE, ceiling: 2.0 * LOCK_LOST };
        Reader { follower, calibration, lock, adapt }
    }

    /// All the cells up to where the signal is last found. There are none if it never is.
    pub(super) fn read(&mut self) -> Reading {
        let nominal = self.follower.samples.len() as f64 / self.follower.equalizer.samples_per_cell();
        let capacity = (1.07 * nominal) as usize + 4 * BLOCK;
        let mut reading =
            Reading { cells: Vec::with_capacity(capacity), marks: Vec::with_capacity(capacity / BLOCK + 16) };
        let mut sure_until = 0;
        while let Some((pll, is_proven)) = self.next_acquisition() {
            self.follower.pll = pll;
            if is_proven && self.adapt {
                // What lies ahead may come from another head.
                let ahead = self.read_in_lock(pll, TRAINING_BLOCKS * BLOCK, self.end());
                self.train(&ahead.unwrap_or_default());
            }
            self.join_backward(&mut reading, sure_until);
            let end = if is_proven { self.end() } else { self.end_within(UNPROVEN_CELLS) };
            sure_until = self.run_forward(&mut reading, end);
        }
        // A last piece of signal may be too short for timing acquisition, and the PLL may yet pull in on it.
        let end = self.end_within(2 * WINDOW as Tick);
        while !reading.cells.is_empty() && self.follower.pll.at < end {
            self.follower.read_block(&mut reading);
        }
        if self.calibration.known.sync.is_none() {
            reading.free_levels_in_gaps();
        }
        reading
    }

    fn end(&self) -> Tick {
        self.follower.samples.len() as Tick * SAMPLE
    }

    fn end_within(&self, cells: Tick) -> Tick {
        self.end().min(self.follower.pll.at + self.follower.pll.step * cells)
    }

    /// Reads so many `cells` from `pll`, or as far as `end`, unless the lock is lost first.
    fn read_in_lock(&self, pll: Pll, cells: usize, end: Tick) -> Option<Reading> {
        let mut follower = self.follower.fork(pll);
        let mut trial = Reading::default();
        let mut lock = self.lock;
        let mut calm_blocks = 0;
        while !lock.is_lost() && trial.cells.len() < cells && follower.pll.at < end {
            if calm_blocks >= CALM_BLOCKS && lock.is_sure() {
                let left = follower.pll.step * (cells - trial.cells.len()) as Tick;
                let end = end.min(follower.pll.at + left);
                run_while_calm(Isa::current(), &mut follower, &mut trial, end);
                calm_blocks = 0;
            }
            let quality = follower.read_block(&mut trial);
            lock.add(quality);
            calm_blocks = if quality.is_calm { calm_blocks + 1 } else { 0 };
        }
        (!lock.is_lost()).then_some(trial)
    }

    /// Whether the PLL holds its lock over two syncs, and reads them.
    fn reads_sync(&self, pll: Pll) -> bool {
        if self.calibration.known.sync.is_none() {
            // The PLL also rests on a preamble's tone, at any speed and gain, but no detector explains those cells.
            return self.misfits_by_less(pll, MOST_MISFIT);
        }
        // A precoded sync is short enough to turn up by chance, and its data is never constant.
        let Some(sync) = self.calibration.known.plain_sync() else { return true };
        self.read_in_lock(pll, 2 * sync.period() + 2 * BLOCK, Tick::MAX)
            .is_some_and(|trial| !sync.in_step(&Pr4Viterbi.detect(&trial.cells)).is_empty())
    }

    /// Whether the start of the samples reads about as well as where the calibration was learned, and at its speed.
    pub(super) fn reads_well(&self) -> bool {
        let Follower { samples, ref equalizer, .. } = self.follower;
        let step = polyphase::ticks(equalizer.samples_per_cell());
        let is_good =
            |pll: Pll| (pll.step - step).abs() < step / SPEED_PARTS && self.misfits_by_less(pll, GOOD_MISFIT);
        timing::acquire_proven(samples, equalizer, 0, is_good).is_some_and(|(_, is_good)| is_good)
    }

    /// The cells' distance from the decisions, if the start of the samples has a clock at about the calibration's speed.
    /// Timing acquisition alone also finds one in a recording at another rate, so a detector must explain the cells, or
    /// else they must have the syncs.
    pub(super) fn misfit_in_lock(&self) -> Option<f32> {
        let Follower { samples, ref equalizer, .. } = self.follower;
        let step = polyphase::ticks(equalizer.samples_per_cell());
        let misfit = Cell::new(0.0);
        let is_true = |pll: Pll| {
            misfit.set(noise_of(&self.follower.fork(pll).read_blocks(SETTLING_BLOCKS).cells));
            match self.calibration.known.plain_sync() {
                Some(_) => misfit.get() < CLEAN_MISFIT || self.reads_sync(pll),
                None => misfit.get() < GOOD_MISFIT.max(DISTURBED * self.calibration.noise),
            }
        };
        let is_good = |pll: Pll| (pll.step - step).abs() < step / SPEED_PARTS && is_true(pll);
        let (_, is_good) = timing::acquire_proven(samples, equalizer, 0, is_good)?;
        is_good.then(|| misfit.get())
    }

    /// Whether the cells from `pll` on are nearer to the decisions than `misfit`, or than the noise explains.
    fn misfits_by_less(&self, pll: Pll, misfit: f32) -> bool {
        let trial = self.follower.fork(pll).read_blocks(SETTLING_BLOCKS);
        // A block may end within the trial.
        let (early, late) = trial.cells.split_at(trial.cells.len() / 2);
        noise_of(early).min(noise_of(late)) < misfit.max(2.0 * self.calibration.noise)
    }

    /// Whether a window has only faint white noise at its start, its middle and its end. That is far quicker to see
    /// than that it has no clock.
    fn is_gap(&self, start: Tick, window: Tick) -> bool {
        let samples = self.follower.samples;
        let equalizer = &self.calibration.equalizer;
        let step = polyphase::ticks(equalizer.samples_per_cell());
        let is_quiet = |at: Tick| {
            let near = samples.part((at >> 32).max(0) as usize..).part(..Moments::SAMPLES);
            let mut cells = Vec::with_capacity(BLOCK);
            equalizer.sample((samples, near.mean()), at, step, BLOCK, &mut cells);
            dsp::dot(Isa::current(), &cells, &cells) < GAP_LEVEL * GAP_LEVEL * BLOCK as f32
                && Moments::at(near).correlation.abs() < Moments::COLOURED
        };
        // A signal that is sampled slowly looks white too.
        equalizer.samples_per_cell() > 2.0
            && [window, window / 2, 0].into_iter().all(|later| is_quiet(start + later))
    }

    /// Also tells whether a sync proves it. On constant data the PLL can rest at a wrong phase, level or speed.
    fn next_acquisition(&mut self) -> Option<(Pll, bool)> {
        let window = polyphase::ticks(self.follower.equalizer.samples_per_cell()) * WINDOW as Tick;
        let mut start = self.follower.pll.at;
        let mut misses = 0;
        while start + window / 2 < self.end() {
            let Follower { samples, ref equalizer, .. } = self.follower;
            let is_gap = self.is_gap(start, window);
            let acquire = || timing::acquire_proven(samples, equalizer, start, |pll| self.reads_sync(pll));
            let mut found = if is_gap { None } else { acquire() };
            if found.map_or(misses % 2 == 1 && !is_gap, |(_, is_proven)| !is_proven)
                && let Some(sync) = self.calibration.known.plain_sync()
            {
                let at_sync = survey::pll_at_sync(samples, equalizer, sync, (start >> 32) as usize);
                found = at_sync.filter(|&pll| self.reads_sync(pll)).map(|pll| (pll, true)).or(found);
            }
            if found.is_none_or(|(_, is_proven)| !is_proven) && matches!(equalizer, Cow::Owned(_)) {
                // What was learned on the last track may not suit the next, or may have been learned on damage.
                self.follower.equalizer = Cow::Borrowed(&self.calibration.equalizer);
                continue;
            }
            if found.is_some_and(|(_, is_proven)| is_proven || self.calibration.known.sync.is_some()) {
                return found;
            }
            misses += 1;
            // A long silence is searched more thinly, but never so that its last window is left out.
            let next = start + window * if misses < MISSES_IN_A_GAP { 1 } else { THIN_SEARCH };
            start = next.min((self.end() - window).max(start + window));
        }
        None
    }

    /// Reads until the lock is lost or `end` comes. Gives the number of cells that were surely in lock.
    fn run_forward(&mut self, reading: &mut Reading, end: Tick) -> usize {
        let mut lock = self.lock;
        let mut blocks = 0;
        let mut sure_until = reading.cells.len();
        let mut calm_blocks = 0;
        let mut settling = None;
        while self.follower.pll.at < end && !lock.is_lost() {
            if calm_blocks >= CALM_BLOCKS && lock.is_sure() && settling.is_none() {
                blocks += run_while_calm(Isa::current(), &mut self.follower, reading, end);
                sure_until = sure_until.max(reading.cells.len() - LOCK_DELAY);
                calm_blocks = 0;
            }
            let quality = self.follower.read_block(reading);
            lock.add(quality);
            blocks += 1;
            calm_blocks = if quality.is_calm { calm_blocks + 1 } else { 0 };
            if self.calibration.known.sync.is_none() {
                // At a write splice the phase jumps, and the PLL may pull in again without ever losing its lock. No
                // sync shows that, so once it has settled, what follows any disturbed block is read backward too.
                if !quality.has_signal || quality.noise > DISTURBED * self.calibration.noise + NOISE_MARGIN {
                    settling = Some(0);
                } else if settling.take_if(|blocks| *blocks == SETTLING_BLOCKS).is_some() {
                    self.join_backward(reading, sure_until);
                    sure_until = sure_until.min(reading.cells.len());
                } else {
                    settling = settling.map(|blocks| blocks + 1);
                }
            }
            if lock.is_sure() && settling.is_none() {
                sure_until = sure_until.max(reading.cells.len().saturating_sub(LOCK_DELAY));
                if blocks >= TRAINING_INTERVAL {
                    self.train(reading);
                    blocks = 0;
                }
            }
        }
        sure_until
    }

    /// Reads back to the cell `sure_until`, and goes over to that reading where it is the better.
    fn join_backward(&self, reading: &mut Reading, sure_until: usize) {
        let limit = polyphase::ticks(reading.sample_of(sure_until));
        let follower = self.follower.fork(self.follower.pll.reversed());
        let back = follower.follow(self.lock, None, |pll, _| pll.at >= limit + pll.step);
        reading.join(back.turned_round(), sure_until);
    }

    /// Trains on the last blocks of `reading`, with the detector's decisions as the truth, if that can gain anything.
    fn train(&mut self, reading: &Reading) {
        let Some(marks) = reading.marks.last_chunk::<TRAINING_BLOCKS>() else { return };
        let noise = marks.iter().filter_map(|mark| mark.noise).sum::<f32>() / TRAINING_BLOCKS as f32;
        let is_mismatched = || {
            let cells = &reading.cells[reading.cells.len().saturating_sub(MISMATCH_CELLS)..];
            let is_measured = self.calibration.known.sync.is_some() && noise > LEAST_NOISE;
            let least = if noise < NOTHING_TO_REMOVE { GROSS_MISMATCH } else { MISMATCH };
            is_measured && intersymbol_share(cells, 1..=NEAR_CELLS) > least
        };
        if self.adapt && (noise >= NOISE_OF_NO_ACCOUNT || is_mismatched()) {
            let Calibration { flat, known, .. } = self.calibration;
            let blocks = known.blocks(reading.marks.len() - TRAINING_BLOCKS, TRAINING_BLOCKS / 2);
            let Follower { samples, ref equalizer, .. } = self.follower;
            let trained = on_decisions(samples, reading, blocks, equalizer, flat, Image::Used, known.runs);
            self.follower.adopt(trained);
        }
    }
}
