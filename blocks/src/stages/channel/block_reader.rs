//! A read channel for blocks that stand alone. It learns all that it needs from each, and follows deep flutter.

use anyhow::Result;

use super::equalizer::{Equalizer, LONG};
use super::pll::{BLOCK, Pll};
use super::reader::NOISE_OF_NO_ACCOUNT;
use super::reading::{Reading, noise_of};
use super::training::{self, Blocks, Image};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Isa, Samples};
use crate::packet::{Burst, Cells, Clock, Packet, RunLimits};
use crate::runtime::Stage;

/// The heads that it first tries equalizers for: the widths of their pulses, and the turns of their phase.
const WIDTHS: [f64; 3] = [1.3, 0.7, 1.9];
const TURNS: [f64; 4] = [0.0, -0.5, 0.5, -1.0];

/// The cells after the tone's end at which it seeks a lock, and by how much the cells may have grown there. Each is
/// tried if those before give none.
const ACQUISITIONS: [(f64, f64); 9] = [
    (100.0, 0.0),
    (100.0, 0.004),
    (100.0, -0.004),
    (900.0, 0.0),
    (900.0, 0.006),
    (900.0, -0.006),
    (900.0, 0.012),
    (900.0, -0.012),
    (3000.0, 0.0),
];

/// The blocks of cells in a trial, and in each round of training.
const TRIAL_BLOCKS: usize = 10;
const TRAINING_BLOCKS: [usize; 4] = [24, 32, 48, 96];

/// The mean square distance of cells from their levels that ends a search, and that shows a lock.
const CONVINCING: f32 = 0.025;
const LOCKED: f32 = 0.055;

/// The rms of random data in PR4.
const CELL_LEVEL: f32 = 0.74;

/// PLL bandwidths, with the share of each change of speed that is taken to go on.
const QUICK: (f32, f64) = (1.7, 0.12);
const STEADY: (f32, f64) = (1.0, 0.05);

/// A PLL of the third order, and an equalizer that keeps to its speed.
#[derive(Clone)]
struct Follower {
    pll: Pll,
    equalizer: Equalizer,
    /// What each block adds to the step.
    acceleration: f64,
}

impl Follower {
    /// Reads a block, and gives its noise if it has a signal.
    fn advance(
        &mut self,
        samples: Samples,
        (bandwidth, trend): (f32, f64),
        reading: &mut Reading,
    ) -> Option<f32> {
        let step = self.pll.step;
        let (cells, mark) = reading.open_block(&self.pll);
        let quality = self.pll.advance(samples, &self.equalizer, bandwidth, cells);
        mark.noise = Some(quality.noise);
        mark.has_signal = quality.has_signal;
        let limit = step.abs() as f64 * 2e-3;
        self.acceleration = (self.acceleration + trend * (self.pll.step - step) as f64).clamp(-limit, limit)
            * if quality.has_signal { 1.0 } else { 0.95 };
        self.pll.step += self.acceleration as Tick;
        let samples_per_cell = polyphase::samples(self.pll.step.abs());
        if (samples_per_cell / self.equalizer.samples_per_cell() - 1.0).abs() > 0.015 {
            self.equalizer = self.equalizer.resized(0, samples_per_cell);
        }
        quality.has_signal.then_some(quality.noise)
    }

    /// Reads on, and gives the noise of the later half.
    fn trial(&mut self, samples: Samples, blocks: usize, reading: &mut Reading) -> f32 {
        (0..blocks).for_each(|_| _ = self.advance(samples, QUICK, reading));
        noise_of(&reading.cells[reading.cells.len() / 2..])
    }

    /// The same PLL at the phase that reads best, and how well that is.
    fn at_best_phase(&self, samples: Samples) -> (f32, Follower) {
        let attempt = |quarter: Tick| {
            let start = Follower {
                pll: Pll { at: self.pll.at + self.pll.step * quarter / 4, ..self.pll },
                ..self.clone()
            };
            (start.clone().trial(samples, TRIAL_BLOCKS, &mut Reading::default()), start)
        };
        [-1, 1, 2]
            .map(attempt)
            .into_iter()
            .fold(attempt(0), |best, next| if next.0 < best.0 { next } else { best })
    }

    /// Trains on a reading of its own.
    fn train(&mut self, samples: Samples, reading: &Reading, reach: usize) {
        let prior = self.equalizer.resized(reach, self.equalizer.samples_per_cell());
        let flat = Equalizer::flat(prior.samples_per_cell());
        if let Some((equalizer, dc)) = training::on_decisions(
            samples,
            reading,
            Blocks { first: reading.marks.len() / 8, fewest: 8 },
            &prior,
            &flat,
            Image::Shunned,
            RunLimits::NONE,
        ) {
            self.equalizer = equalizer;
            self.pll.gain = 1.0;
            self.pll.dc = dc;
            self.pll.offset = 0.0;
        }
    }
}

/// The guessed equalizers, each with a PLL at its best phase, the most promising first.
fn guesses(samples: Samples, at: Tick, samples_per_cell: f64) -> Vec<(f32, Follower)> {
    let step = polyphase::ticks(samples_per_cell);
    let mut guesses = Vec::<(f32, Follower)>::new();
    let first = (at >> 32) as usize;
    let dc = samples.part(first..first + (samples_per_cell * 2048.0) as usize).mean();
    for (turn, width) in TURNS.into_iter().flat_map(|turn| WIDTHS.map(|width| (turn, width))) {
        let equalizer = Equalizer::new(Equalizer::first_guess(width, turn), samples_per_cell);
        let mut signal = Vec::new();
        equalizer.sample((samples, dc), at, step, TRIAL_BLOCKS * BLOCK, &mut signal);
        let gain = CELL_LEVEL * (signal.len() as f32 / dsp::dot(Isa::current(), &signal, &signal)).sqrt();
        if gain.is_normal() {
            guesses.push(
                Follower { pll: Pll { at, step, gain, dc, offset: 0.0 }, equalizer, acceleration: 0.0 }
                    .at_best_phase(samples),
            );
        }
        if guesses.last().is_some_and(|(noise, _)| *noise < CONVINCING) {
            break;
        }
    }
    guesses.sort_by(|a, b| a.0.total_cmp(&b.0));
    guesses
}

/// A PLL that is locked some way after `at`, with a trained equalizer, and its noise.
fn lock(samples: Samples, at: Tick, samples_per_cell: f64) -> Option<(f32, Follower)> {
    let mut best: Option<(f32, Follower)> = None;
    for (_, mut follower) in guesses(samples, at, samples_per_cell).into_iter().take(4) {
        let mut noise = 0.0;
        for (round, blocks) in TRAINING_BLOCKS.into_iter().enumerate() {
            let mut reading = Reading::default();
            noise = follower.trial(samples, blocks, &mut reading);
            if round > 0 && noise < NOISE_OF_NO_ACCOUNT {
                return Some((noise, follower));
            }
            follower.train(samples, &reading, if round < 2 { 0 } else { LONG });
        }
        if noise < CONVINCING {
            return Some((noise, follower));
        }
        best = best.filter(|best| best.0 < noise).or(Some((noise, follower)));
    }
    best.filter(|best| best.0 < LOCKED)
}

/// Reads until `is_over`. After a dropout it goes on from the speed that it had, and seeks the phase again.
fn follow(
    mut follower: Follower,
    samples: Samples,
    pace: (f32, f64),
    is_over: impl Fn(&Pll) -> bool,
) -> Reading {
    let mut reading = Reading::default();
    let mut lock_error = 0.0f32;
    let mut held = (follower.pll, follower.acceleration);
    let mut blocks_since = 0.0f64;
    let mut searches = 0;
    while !is_over(&follower.pll) {
        let noise = follower.advance(samples, pace, &mut reading);
        lock_error = (lock_error + noise.unwrap_or(0.1) - LOCKED).max(0.0);
        blocks_since += 1.0;
        if lock_error == 0.0 {
            held = (follower.pll, follower.acceleration);
            blocks_since = 0.0;
            searches = 0;
        } else if lock_error > 0.08 {
            let step = held.0.step + (held.1 * blocks_since.min(24.0)) as Tick;
            follower.pll = Pll { at: follower.pll.at, step, ..held.0 };
            follower.acceleration = held.1;
            if noise.is_some() && searches < 16 {
                let at_speed = |change: Tick| {
                    Follower {
                        pll: Pll { step: step + step * change / 300, ..follower.pll },
                        ..follower.clone()
                    }
                    .at_best_phase(samples)
                };
                let found =
                    [0, 1, -1, 2, -2, 3, -3].into_iter().map(at_speed).find(|(noise, _)| *noise < LOCKED);
                follower = found.map_or(follower.clone(), |(_, found)| found);
                lock_error = 0.001;
                searches += 1;
            }
        }
    }
    reading
}

/// Equalizes a burst of one track to PR4, and recovers its clock. The burst's span is where its data lies.
///
/// It has the AGC and the decision-directed equalizer of [`ReadChannel`](super::ReadChannel), and a third-order PLL.
#[doc(alias("PLL", "AGC", "timing recovery"))]
#[derive(Clone, Copy, Debug)]
pub struct ReadBlock {
    cells: usize,
}

impl ReadBlock {
    /// A block has so many `cells` after its preamble.
    pub fn new(cells: usize) -> Self {
        ReadBlock { cells }
    }

    fn read(&self, samples: Samples, start: f64, samples_per_cell: f64) -> Option<Reading> {
        let place = |cells: f64| polyphase::ticks(start + cells * samples_per_cell);
        let mut best: Option<(f32, Follower)> = None;
        for (tried, (cells, growth)) in ACQUISITIONS.into_iter().enumerate() {
            // A lock that is not convincing may be a false one, from a wrong speed.
            if best.as_ref().is_some_and(|best| best.0 < CONVINCING || tried >= 3) {
                break;
            }
            best = best
                .into_iter()
                .chain(lock(samples, place(cells), samples_per_cell * (1.0 + growth)))
                .min_by(|a, b| a.0.total_cmp(&b.0));
        }
        let (_, locked) = best?;
        let read_with = |pace| {
            let back = Follower { pll: locked.pll.reversed(), ..locked.clone() };
            let mut reading = follow(back, samples, pace, |pll| pll.at < place(-400.0).max(0)).turned_round();
            let blocks =
                std::cell::Cell::new((self.cells + 1600).saturating_sub(reading.cells.len()) / BLOCK);
            let rest = follow(locked.clone(), samples, pace, |_| {
                blocks.replace(blocks.get().saturating_sub(1)) == 0
            });
            reading.append(rest);
            (noise_of(&reading.cells[reading.cells.len() / 64..reading.cells.len() * 15 / 16]), reading)
        };
        let quick = read_with(QUICK);
        // A steadier clock adds less noise of its own, if the flutter allows it.
        let steady = (quick.0 > NOISE_OF_NO_ACCOUNT).then(|| read_with(STEADY));
        Some(steady.filter(|steady| steady.0 < quick.0).unwrap_or(quick).1)
    }
}

impl Stage for ReadBlock {
    type In = Burst;
    type Out = Cells;

    fn process(&self, packet: Packet<Burst>) -> Result<Packet<Cells>> {
        let Packet { payload: burst, mut origin } = packet;
        let read = |(samples, cell): (&Vec<i16>, f64)| {
            self.read(Samples::Wide(samples), (origin.span.start as f64 - burst.first_sample).max(0.0), cell)
        };
        let reading = burst.tracks.first().zip(burst.samples_per_cell).and_then(read).unwrap_or_default();
        origin.clock = Some(Clock::new(burst.first_sample as u64, reading.marks).into());
        Ok(Packet { payload: Cells(reading.cells), origin })
    }
}
