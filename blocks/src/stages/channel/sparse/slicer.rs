//! The sparse receiver as one block for the longitudinal tracks, whose frames are patterns of runs.
//!
//! Their speed may be any and a tone is data, so it takes the rate afresh in each short window.

use anyhow::{Result, ensure};

use super::pll::{Pll, Tick};
use super::search::is_mostly_locked;
use super::transitions::{Feature, Finder, Trace, Transition};
use crate::dsp::{RunSums, quantile};
use crate::failure::NoRecording;
use crate::packet::{Origin, Packet, Payload, RunLimits};
use crate::runtime::Serial;

/// Faster captures are averaged down to at least this rate.
const WORKING_RATE: f64 = 150_000.0;

/// The samples that one level, one smoothing and one first guess at the clock hold for.
const WINDOW: usize = 1 << 15;

/// Those of all the codes, in half cells, and how far off a run may be.
const RUNS: RunLimits = RunLimits { shortest: 1, longest: 3 };
const WORST_ERROR: f64 = 0.35;

/// That averages over about 64 samples.
const MOST_SMOOTHING: u8 = 6;

/// The time from one transition to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Run {
    /// The samples at its two ends.
    pub samples: [u64; 2],
    /// Its length in half cells, or 0 if it fits no length.
    pub halves: u8,
    /// It starts with a rise.
    pub high: bool,
}

/// Runs, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Runs(pub Vec<Run>);

impl Payload for Runs {
    const NAME: &'static str = "runs";
    type Plain = u8;

    /// The level in each half cell.
    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|run| std::iter::repeat_n(u8::from(run.high), run.halves.into())));
    }
}

/// Finds the transitions and the clock of a code whose runs are one to three half cells long, at any speed.
#[doc(alias("data separator", "clock recovery"))]
#[derive(Clone, Debug)]
pub struct Slicer {
    decimator: RunSums,
    held: Vec<f32>,
    first_held: u64,
    /// The level at the start of `held`, if the window before showed it.
    starts_high: Option<bool>,
    /// The samples in a half cell, in the window before.
    half: Option<f64>,
    has_had_clock: bool,
    packets: u64,
}

/// Each run in half cells, and how many samples fit how well, for a first guess at the `half` cell.
fn count_halves(edges: &[Transition], half: f64) -> (Vec<Tick>, f64) {
    // The frames are short and the flutter deep, so each transition sets the phase.
    let ticks = Pll { samples_per_cell: half, gain: 1.0, runs: RUNS }.follow(edges, 1);
    let worth = |(pair, tick): (&[Transition], &Tick)| match halves(tick) {
        // A glitch is short, but costs a whole frame.
        0 => -8.0 * half,
        _ => (pair[1].time - pair[0].time) * (1.0 - 2.0 * tick.error.abs()),
    };
    let score = edges.windows(2).zip(ticks.iter().skip(1)).map(worth).sum();
    (ticks, score)
}

/// The length of the run that ends at a transition, or 0 if it fits none.
fn halves(tick: &Tick) -> u8 {
    tick.run.filter(|&run| RUNS.allow(run) && tick.error.abs() <= WORST_ERROR).unwrap_or(0) as u8
}

impl Slicer {
    /// With the capture's `rate`, it can read one that was taken far faster than it needs.
    pub fn new(rate: Option<f64>) -> Self {
        Slicer {
            decimator: RunSums::down_to(rate.unwrap_or(0.0), WORKING_RATE),
            held: Vec::new(),
            first_held: 0,
            starts_high: None,
            half: None,
            has_had_clock: false,
            packets: 0,
        }
    }

    fn slice(&mut self, out: &mut Vec<Packet<Runs>>) {
        let mut best = (Vec::new(), Vec::new());
        let mut best_score = f64::NEG_INFINITY;
        let known = self.half.filter(|_| self.held.len() < WINDOW).map(|half| (half, 0.0));
        let mut trace = Trace::new(self.held.clone());
        for smoothing in 0..=MOST_SMOOTHING {
            trace.smooth_to(smoothing);
            let mut edges = trace.transitions(Finder::new(smoothing, Feature::Threshold), 0);
            if edges.first().is_some_and(|first| Some(first.rises) == self.starts_high) {
                edges.remove(0);
            }
            let intervals = edges.windows(2).map(|pair| (pair[1].time - pair[0].time) as f32);
            // The usual run is one half cell or two, and a window too short to tell goes by the one before.
            let usual = Some(f64::from(quantile(intervals, 0.5))).filter(|&usual| usual > 0.0);
            let guesses = usual.into_iter().flat_map(|usual| [(usual, 0.02), (usual / 2.0, 0.04)]);
            for (half, handicap) in known.into_iter().chain(guesses) {
                let (ticks, score) = count_halves(&edges, half);
                let score = score - handicap * WINDOW as f64;
                if score > best_score && (handicap == 0.0 || ticks.iter().any(|tick| halves(tick) == 1)) {
                    best = (edges.clone(), ticks);
                    best_score = score;
                    self.half = Some(half);
                }
            }
        }
        let (edges, ticks) = best;
        self.has_had_clock |= is_mostly_locked(&ticks, RUNS);
        let sample = |place: f64| ((self.first_held as f64 + place) * f64::from(self.decimator.run)) as u64;
        let run = |(pair, tick): (&[Transition], &Tick)| Run {
            samples: [sample(pair[0].time), sample(pair[1].time)],
            halves: halves(tick),
            high: pair[0].rises,
        };
        let runs = edges.windows(2).zip(ticks.iter().skip(1)).map(run).collect();
        out.push(Packet::numbered(self.packets, Runs(runs)));

        // The next window starts in the middle of the last run, so that it finds the last edge again.
        let middle = edges.last_chunk().map_or(0, |[before, last]| before.time.midpoint(last.time) as usize);
        let done = if middle > self.held.len() / 2 { middle } else { self.held.len() };
        self.starts_high = edges.last().filter(|_| done == middle).map(|last| !last.rises);
        self.held.drain(..done);
        self.first_held += done as u64;
        self.packets += 1;
    }
}

impl Serial for Slicer {
    type In = i16;
    type Out = Packet<Runs>;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<Packet<Runs>>) -> Result<()> {
        for &sample in samples {
            self.held.extend(self.decimator.push(sample).map(|sum| sum as f32));
            if self.held.len() >= WINDOW {
                self.slice(out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Runs>>) -> Result<()> {
        self.slice(out);
        ensure!(
            self.has_had_clock,
            NoRecording::because("no clock fits the capture. Check --channel and --sample-type")
        );
        Ok(())
    }
}
