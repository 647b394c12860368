//! A read channel for blocks that stand alone. It learns all that it needs from each, and follows deep flutter.

use std::borrow::Cow;
use std::sync::LazyLock;

use anyhow::Result;

use super::equalizer::{Equalizer, LONG, LONGEST};
use super::follower::{Follower, LockDetector, LoopFilter, NOISE_OF_NO_ACCOUNT};
use super::interference::{FAR_SHARE, WORTH_LENGTHENING, intersymbol_share};
use super::pll::{BLOCK, Pll};
use super::reading::{Reading, noise_of};
use super::training::{Blocks, Image, on_decisions};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Isa, Samples};
use crate::packet::{Burst, Cells, Clock, Packet, RunLimits};
use crate::runtime::Stage;

/// The heads that it first tries equalizers for: the widths of their pulses, and the turns of their phase.
const WIDTHS: [f64; 3] = [1.3, 0.7, 1.9];
const TURNS: [f64; 4] = [0.0, -0.5, 0.5, -1.0];

static GUESSES: LazyLock<Vec<Vec<f32>>> = LazyLock::new(|| {
    TURNS.into_iter().flat_map(|turn| WIDTHS.map(|width| Equalizer::first_guess(width, turn))).collect()
});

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

/// The blocks of cells in a trial.
const TRIAL_BLOCKS: usize = 10;

/// The blocks and the equalizer's least reach in each round of training, and the blocks that must be fit for it.
const TRAINING_ROUNDS: [(usize, usize); 4] = [(24, 0), (32, 0), (48, LONG), (96, LONG)];
const FEWEST_BLOCKS: usize = 8;

/// Against an echo, these reaches are trained in turn, each on so many blocks.
const ECHO_REACHES: [usize; 3] = [28, 28, 44];
const ECHO_BLOCKS: usize = 160;

/// The mean square distance of cells from their levels that ends a search, and that shows a lock.
const CONVINCING: f32 = 0.025;
const LOCKED: f32 = 0.055;

/// The rms of random data in PR4.
const CELL_LEVEL: f32 = 0.74;

/// The cells that the DC is first measured on, and the guesses that are trained at most.
const DC_CELLS: f64 = 2048.0;
const MOST_GUESSES: usize = 4;

/// The cells that are read before the tone's end, and in all beyond a block's own.
const CELLS_BEFORE: f64 = 400.0;
const SPARE_CELLS: usize = 1600;

/// After a dropout the speeds that are tried lie one part in so many apart.
const SPEED_PARTS: Tick = 300;

const QUICK: LoopFilter = LoopFilter { bandwidth: 1.7, trend: Some(0.12) };
const STEADY: LoopFilter = LoopFilter { bandwidth: 1.0, trend: Some(0.05) };

/// Silence counts as a noise of 0.1, so two blocks of it lose the lock.
const LOCK: LockDetector =
    LockDetector { sum: 0.0, threshold: LOCKED, silence: 0.1 - LOCKED, ceiling: f32::INFINITY };

/// The noise of the later half, by which the PLL has settled.
fn settled_noise(reading: &Reading) -> f32 {
    noise_of(&reading.cells[reading.cells.len() / 2..])
}

/// The same PLL at the phase that reads best, and how well that is.
fn at_best_phase(follower: &Follower, pll: Pll) -> (f32, Pll) {
    let attempt = |quarter: Tick| {
        let start = Pll { at: pll.at + pll.step * quarter / 4, ..pll };
        let trial = Follower { filter: QUICK, ..follower.fork(start) }.read_blocks(TRIAL_BLOCKS);
        (settled_noise(&trial), start)
    };
    let better = |best: (f32, Pll), next: (f32, Pll)| if next.0 < best.0 { next } else { best };
    [-1, 1, 2].map(attempt).into_iter().fold(attempt(0), better)
}

/// Seeks the phase again after a dropout, at speeds around the one that was held.
fn reacquire(follower: &Follower) -> Pll {
    let held = follower.pll;
    let at_speed =
        |change| at_best_phase(follower, Pll { step: held.step + held.step * change / SPEED_PARTS, ..held });
    let found = [0, 1, -1, 2, -2, 3, -3].into_iter().map(at_speed).find(|(noise, _)| *noise < LOCKED);
    found.map_or(held, |(_, pll)| pll)
}

/// The guessed equalizers, each with a PLL at its best phase, the most promising first.
fn guesses(samples: Samples<'_>, at: Tick, samples_per_cell: f64) -> Vec<(f32, Follower<'_>)> {
    let step = polyphase::ticks(samples_per_cell);
    let mut guesses = Vec::<(f32, Follower)>::new();
    let first = (at >> 32) as usize;
    let dc = samples.part(first..first + (samples_per_cell * DC_CELLS) as usize).mean();
    for coefficients in &*GUESSES {
        let equalizer = Equalizer::new(coefficients.clone(), samples_per_cell);
        let mut signal = Vec::new();
        equalizer.sample((samples, dc), at, step, TRIAL_BLOCKS * BLOCK, &mut signal);
        let gain = CELL_LEVEL * (signal.len() as f32 / dsp::dot(Isa::current(), &signal, &signal)).sqrt();
        if gain.is_normal() {
            let pll = Pll { at, step, gain, dc, offset: 0.0 };
            let equalizer = Cow::Owned(equalizer);
            let follower = Follower { samples, equalizer, pll, filter: QUICK, acceleration: 0.0 };
            let (noise, pll) = at_best_phase(&follower, pll);
            guesses.push((noise, Follower { pll, ..follower }));
        }
        if guesses.last().is_some_and(|(noise, _)| *noise < CONVINCING) {
            break;
        }
    }
    guesses.sort_by(|a, b| a.0.total_cmp(&b.0));
    guesses
}

/// An equalizer of at least this reach, from what a follower has read.
fn trained(follower: &Follower, reading: &Reading, reach: usize) -> Option<(Equalizer, f32)> {
    let prior = follower.equalizer.resized(reach, follower.equalizer.samples_per_cell());
    let flat = Equalizer::flat(prior.samples_per_cell());
    let blocks =
        Blocks { first: reading.marks.len() / 8, fewest: FEWEST_BLOCKS.max(reach), are_randomized: false };
    on_decisions(follower.samples, reading, blocks, &prior, &flat, Image::Shunned, RunLimits::NONE)
}

/// Gives a follower a longer equalizer if far cells explain much of its noise, and tells what is then left.
fn lengthen(follower: &mut Follower) -> Option<f32> {
    let ahead = |follower: &Follower| follower.fork(follower.pll).read_blocks(ECHO_BLOCKS);
    let mut reading = ahead(follower);
    let before = settled_noise(&reading);
    if intersymbol_share(&reading.cells, LONG..=LONGEST) < FAR_SHARE {
        return None;
    }
    let mut longer = follower.fork(follower.pll);
    for reach in ECHO_REACHES {
        longer.adopt(trained(&longer, &reading, reach));
        reading = ahead(&longer);
    }
    let noise = Some(settled_noise(&reading)).filter(|&noise| noise < WORTH_LENGTHENING * before)?;
    let dc = longer.pll.dc;
    follower.adopt(Some((longer.equalizer.into_owned(), dc)));
    Some(noise)
}

/// A PLL that is locked some way after `at`, with a trained equalizer, and its noise.
fn lock(samples: Samples<'_>, at: Tick, samples_per_cell: f64) -> Option<(f32, Follower<'_>)> {
    let mut best: Option<(f32, Follower)> = None;
    for (_, mut follower) in guesses(samples, at, samples_per_cell).into_iter().take(MOST_GUESSES) {
        let mut noise = 0.0;
        for (round, (blocks, reach)) in TRAINING_ROUNDS.into_iter().enumerate() {
            let reading = follower.read_blocks(blocks);
            noise = settled_noise(&reading);
            if round > 0 && noise < NOISE_OF_NO_ACCOUNT {
                return Some((noise, follower));
            }
            follower.adopt(trained(&follower, &reading, reach));
        }
        let noise = lengthen(&mut follower).unwrap_or(noise);
        if noise < CONVINCING {
            return Some((noise, follower));
        }
        best = best.filter(|best| best.0 < noise).or(Some((noise, follower)));
    }
    best.filter(|best| best.0 < LOCKED)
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
            let found = lock(samples, place(cells), samples_per_cell * (1.0 + growth));
            best = best.into_iter().chain(found).min_by(|a, b| a.0.total_cmp(&b.0));
        }
        let (_, locked) = best?;
        let read_with = |filter| {
            let from = |pll| Follower { filter, ..locked.fork(pll) };
            let limit = place(-CELLS_BEFORE).max(0);
            let back = from(locked.pll.reversed()).follow(LOCK, Some(reacquire), |pll, _| pll.at >= limit);
            let mut reading = back.turned_round();
            let blocks = (self.cells + SPARE_CELLS).saturating_sub(reading.cells.len()) / BLOCK;
            let rest = from(locked.pll).follow(LOCK, Some(reacquire), |_, rest| rest.marks.len() < blocks);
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
