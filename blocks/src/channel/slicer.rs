//! The read channel of a longitudinal track, whose transitions stand far enough apart to be found one by one.
//!
//! A comparator with hysteresis turns over on each transition, whether the signal is a head's pulses or a level.

use anyhow::Result;

use crate::dsp::RunSums;
use crate::packet::{Origin, Packet, Payload};
use crate::runtime::Serial;

/// Faster captures are averaged down to at least this rate.
const WORKING_RATE: f64 = 150_000.0;

/// The samples that one level, one smoothing and one first guess at the clock hold for.
const WINDOW: usize = 1 << 15;

/// The longest run in any of the codes, in half cells.
const LONGEST: f64 = 3.0;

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
#[derive(Clone, Debug)]
pub struct Slicer {
    decimator: RunSums,
    held: Vec<f64>,
    first_held: u64,
    /// The level at the start of `held`, if the window before showed it.
    starts_high: Option<bool>,
    /// The samples in a half cell, in the window before.
    half: Option<f64>,
    packets: u64,
}

/// Each place where the signal, averaged over `width` samples, turns over, and whether it rises there.
fn edges(signal: &[f64], width: usize, starts_high: Option<bool>) -> Vec<(f64, bool)> {
    let mean = signal.iter().sum::<f64>() / signal.len() as f64;
    let mut sum: f64 = signal.iter().take(width - 1).map(|value| value - mean).sum();
    let slide = |near: &[f64]| {
        let total = sum + near[width - 1] - mean;
        sum = total - (near[0] - mean);
        total
    };
    let smooth: Vec<f64> = signal.windows(width).map(slide).collect();
    let mut sizes: Vec<f64> = smooth.iter().map(|value| value.abs()).collect();
    if sizes.is_empty() {
        return Vec::new();
    }
    let threshold = 0.45 * *sizes.select_nth_unstable_by(smooth.len() / 200, |a, b| b.total_cmp(a)).1;
    let (mut high, mut found) =
        (starts_high.or(Some(smooth[0] > 0.0).filter(|_| smooth[0].abs() > threshold)), Vec::new());
    for (n, pair) in smooth.windows(2).enumerate() {
        if pair[1].abs() > threshold && high.replace(pair[1] > 0.0) != Some(pair[1] > 0.0) {
            let late = (threshold.copysign(pair[1]) - pair[0]) / (pair[1] - pair[0]);
            found.push((n as f64 + late.clamp(0.0, 1.0) + (width - 1) as f64 / 2.0, pair[1] > 0.0));
        }
    }
    found
}

/// Each interval in half cells, following the speed from a first `half`, and how many samples fit how well.
fn count_halves(intervals: &[f64], first_half: f64) -> (Vec<u8>, f64) {
    let (mut half, mut score) = (first_half, 0.0);
    let count = |&interval: &f64| {
        let (halves, miss) = ((interval / half).round(), (interval / half - (interval / half).round()).abs());
        if !(1.0..=LONGEST).contains(&halves) || miss > 0.35 {
            // A glitch is short, but costs a whole frame.
            (half, score) = (half + (first_half - half) / 4.0, score - 8.0 * first_half);
            return 0;
        }
        (half, score) = (half + (interval / halves - half) / 16.0, score + interval * (1.0 - 2.0 * miss));
        halves as u8
    };
    (intervals.iter().map(count).collect(), score)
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
            packets: 0,
        }
    }

    fn slice(&mut self, out: &mut Vec<Packet<Runs>>) {
        let (mut best, mut best_score) = ((Vec::new(), Vec::new()), f64::NEG_INFINITY);
        let known = self.half.filter(|_| self.held.len() < WINDOW).map(|half| (half, 0.0));
        for width in [1, 2, 4, 8, 16, 32, 64] {
            let edges = edges(&self.held, width, self.starts_high);
            let intervals: Vec<f64> = edges.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
            let mut sorted = intervals.clone();
            sorted.sort_by(f64::total_cmp);
            // The usual run is one half cell or two, and a window too short to tell goes by the one before.
            let guesses = sorted
                .get(sorted.len() / 2)
                .into_iter()
                .flat_map(|&usual| [(usual, 0.02), (usual / 2.0, 0.04)]);
            for (half, handicap) in known.into_iter().chain(guesses) {
                let (counts, score) = count_halves(&intervals, half);
                let score = score - handicap * WINDOW as f64;
                if score > best_score && (handicap == 0.0 || counts.contains(&1)) {
                    (best, best_score, self.half) = ((edges.clone(), counts), score, Some(half));
                }
            }
        }
        let (edges, counts) = best;
        let sample = |place: f64| ((self.first_held as f64 + place) * f64::from(self.decimator.run)) as u64;
        let run = |(pair, halves): (&[(f64, bool)], u8)| Run {
            samples: [sample(pair[0].0), sample(pair[1].0)],
            halves,
            high: pair[0].1,
        };
        out.push(Packet::numbered(self.packets, Runs(edges.windows(2).zip(counts).map(run).collect())));

        // The next window starts in the middle of the last run, so that it finds the last edge again.
        let middle = edges.last_chunk().map_or(0, |[before, last]| ((before.0 + last.0) / 2.0) as usize);
        let done = if middle > self.held.len() / 2 { middle } else { self.held.len() };
        self.starts_high = edges.last().filter(|_| done == middle).map(|(_, rises)| !rises);
        self.held.drain(..done);
        (self.first_held, self.packets) = (self.first_held + done as u64, self.packets + 1);
    }
}

impl Serial for Slicer {
    type In = i16;
    type Out = Packet<Runs>;

    fn feed(&mut self, samples: &[i16], out: &mut Vec<Packet<Runs>>) -> Result<()> {
        for &sample in samples {
            self.held.extend(self.decimator.push(sample));
            if self.held.len() >= WINDOW {
                self.slice(out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Runs>>) -> Result<()> {
        self.slice(out);
        Ok(())
    }
}
