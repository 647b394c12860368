//! What both PR4 readers follow a signal with: an equalizer, a PLL of the second or third order, and a lock detector.

use std::borrow::Cow;

use super::equalizer::Equalizer;
use super::pll::{Pll, Quality};
use super::reading::Reading;
use crate::dsp::Samples;
use crate::dsp::polyphase::{self, Tick};

/// With less noise the detector makes no errors, and training would gain nothing.
pub(super) const NOISE_OF_NO_ACCOUNT: f32 = 0.014;

/// The lock is lost when the noise above the lock detector's threshold adds up to this.
pub(super) const LOCK_LOST: f32 = 0.08;

/// The most that the speed may change in a block, and the share of that change which outlasts a block of silence.
const MOST_ACCELERATION: f64 = 2e-3;
const DECAY_IN_SILENCE: f64 = 0.95;

/// The share by which a third-order PLL may leave its equalizer's speed, before that is made again.
const EQUALIZER_SPEED_RANGE: f64 = 0.015;

/// Without a lock, the last acceleration is taken to go on for so many blocks, and so many searches are made.
const COASTING_BLOCKS: usize = 24;
const MOST_SEARCHES: usize = 16;

/// The lock detector's sum after a search: above zero, so that what was found is not held before it reads well.
const UNPROVEN: f32 = 0.001;

/// A cumulative sum (CUSUM) of the noise of each block above a threshold.
#[derive(Clone, Copy)]
pub(super) struct LockDetector {
    pub(super) sum: f32,
    pub(super) threshold: f32,
    /// What a block with no signal adds to the sum.
    pub(super) silence: f32,
    pub(super) ceiling: f32,
}

impl LockDetector {
    pub(super) fn add(&mut self, quality: Quality) {
        let excess = if quality.has_signal { quality.noise - self.threshold } else { self.silence };
        self.sum = (self.sum + excess).clamp(0.0, self.ceiling);
    }

    pub(super) fn is_sure(&self) -> bool {
        self.sum == 0.0
    }

    pub(super) fn is_lost(&self) -> bool {
        self.sum > LOCK_LOST
    }
}

#[derive(Clone, Copy)]
pub(super) struct LoopFilter {
    pub(super) bandwidth: f32,
    /// Makes the PLL of the third order: the share of each change of speed that is taken to go on.
    pub(super) trend: Option<f64>,
}

pub(super) struct Follower<'a> {
    pub(super) samples: Samples<'a>,
    pub(super) equalizer: Cow<'a, Equalizer>,
    pub(super) pll: Pll,
    pub(super) filter: LoopFilter,
    /// What each block adds to the PLL's step.
    pub(super) acceleration: f64,
}

impl Follower<'_> {
    /// One that goes on from `pll`, and leaves this one as it is.
    pub(super) fn fork(&self, pll: Pll) -> Follower<'_> {
        Follower { equalizer: Cow::Borrowed(&self.equalizer), pll, ..*self }
    }

    #[inline]
    pub(super) fn read_block(&mut self, reading: &mut Reading) -> Quality {
        let before = self.pll;
        let cell = reading.cells.len();
        let quality =
            self.pll.advance(self.samples, &self.equalizer, self.filter.bandwidth, reading.open_block());
        reading.mark(cell, before, quality.noise, quality.has_signal);
        if let Some(trend) = self.filter.trend {
            let limit = before.step.abs() as f64 * MOST_ACCELERATION;
            let acceleration =
                (self.acceleration + trend * (self.pll.step - before.step) as f64).clamp(-limit, limit);
            self.acceleration = acceleration * if quality.has_signal { 1.0 } else { DECAY_IN_SILENCE };
            self.pll.step += self.acceleration as Tick;
            let samples_per_cell = polyphase::samples(self.pll.step.abs());
            if (samples_per_cell / self.equalizer.samples_per_cell() - 1.0).abs() > EQUALIZER_SPEED_RANGE {
                self.equalizer = Cow::Owned(self.equalizer.resized(0, samples_per_cell));
            }
        }
        quality
    }

    pub(super) fn read_blocks(&mut self, blocks: usize) -> Reading {
        let mut reading = Reading::default();
        (0..blocks).for_each(|_| _ = self.read_block(&mut reading));
        reading
    }

    /// Reads on while `goes_on`. Without a lock it holds the PLL as it last was in lock, and lets any `search` put it right.
    pub(super) fn follow(
        mut self,
        mut lock: LockDetector,
        search: Option<fn(&Follower) -> Pll>,
        goes_on: impl Fn(&Pll, &Reading) -> bool,
    ) -> Reading {
        let mut reading = Reading::default();
        let mut held = self.pll;
        let mut held_acceleration = self.acceleration;
        let mut blocks_since = 0;
        let mut searches = 0;
        while goes_on(&self.pll, &reading) {
            let quality = self.read_block(&mut reading);
            lock.add(quality);
            blocks_since += 1;
            if lock.is_sure() {
                held = self.pll;
                held_acceleration = self.acceleration;
                blocks_since = 0;
                searches = 0;
            } else if lock.is_lost() {
                let step = held.step + (held_acceleration * blocks_since.min(COASTING_BLOCKS) as f64) as Tick;
                self.pll = Pll { at: self.pll.at, step, ..held };
                self.acceleration = held_acceleration;
                if let Some(search) = search.filter(|_| quality.has_signal && searches < MOST_SEARCHES) {
                    self.pll = search(&self);
                    lock.sum = UNPROVEN;
                    searches += 1;
                }
            }
        }
        reading
    }

    /// Takes any equalizer that a training gave, which needs no gain, and the mean of its samples.
    pub(super) fn adopt(&mut self, trained: Option<(Equalizer, f32)>) {
        let Some((equalizer, dc)) = trained else { return };
        self.equalizer = Cow::Owned(equalizer);
        self.pll = Pll { gain: 1.0, dc, offset: 0.0, ..self.pll };
    }
}
