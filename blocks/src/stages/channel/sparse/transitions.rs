//! Finding the transitions of a signal in which they stand far enough apart to be found one by one.

use serde::{Deserialize, Serialize};

use crate::dsp::{Isa, dot};

/// What marks a transition in a sparse signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transitions {
    /// Whichever of the next three keeps the best time.
    Any,
    /// The peaks of a head's pulses, positive and negative by turns.
    Peaks,
    /// The crossings of the middle level, as after a differentiator, or both edges of a logic signal.
    ZeroCrossings,
    /// The steepest places, as in a level that droops.
    Slopes,
    /// One whole pulse or cycle for each, of either polarity, timed by whichever of its edges or peaks is the steadiest.
    Pulses,
}

impl Transitions {
    /// Every way to find them that is worth trying.
    pub(super) fn finders(self, is_logic: bool) -> Vec<Finder> {
        let features: &[Feature] = match self {
            _ if is_logic => &[Feature::Crossing],
            Transitions::Peaks => &[Feature::Peak],
            Transitions::ZeroCrossings => &[Feature::Crossing],
            Transitions::Slopes => &[Feature::Slope],
            Transitions::Any | Transitions::Pulses => &[Feature::Crossing, Feature::Peak, Feature::Slope],
        };
        let ways: &[Option<bool>] =
            if self == Transitions::Pulses { &[Some(true), Some(false)] } else { &[None] };
        let mut finders = Vec::new();
        for smoothing in 0..=if is_logic { 0 } else { MOST_SMOOTHING } {
            for &feature in features {
                let finder = Finder::new(smoothing, feature);
                finders.extend(ways.iter().map(|&only_rising| Finder { only_rising, ..finder }));
            }
        }
        finders
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Feature {
    Crossing,
    Peak,
    Slope,
    /// Where it comes out of a wide band around the middle, which suits both pulses and a level.
    Threshold,
}

/// One way to find the transitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Finder {
    /// How often the band is halved first.
    pub(super) smoothing: u8,
    pub(super) feature: Feature,
    /// Where only every second one counts: whether those that rise.
    pub(super) only_rising: Option<bool>,
    /// It reads a faint recording beside a loud one, and so takes hiss for a signal too.
    pub(super) is_faint: bool,
}

impl Finder {
    /// One that takes both ways, and no hiss.
    pub(super) fn new(smoothing: u8, feature: Feature) -> Self {
        Finder { smoothing, feature, only_rising: None, is_faint: false }
    }
}

/// That leaves a few samples of a run of 2,000.
pub(super) const MOST_SMOOTHING: u8 = 9;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Transition {
    /// In the capture's samples.
    pub(super) time: f64,
    /// It is a rising edge or a positive peak.
    pub(super) rises: bool,
    pub(super) track: usize,
}

/// The samples over which the highest and the lowest are noted, and how many such blocks either side set a threshold.
const ENVELOPE_BLOCK: usize = 32;
const ENVELOPE_REACH: usize = 2;

/// As shares of the swing nearby: the comparator's hysteresis either side of the middle, and a peak's least prominence.
const HYSTERESIS: f32 = 0.08;
const PROMINENCE: f32 = 0.15;
/// A level's droop is a slope too, so a pulse of the derivative must stand this far from zero.
const SLOPE_THRESHOLD: f32 = 0.2;

/// The share of the usual peak that pulses and levels both pass, and noise does not.
const THRESHOLD: f32 = 0.45;

/// The swing nearby counts as this share of the loud parts' at least, so that a quiet place gives no transitions.
const LEAST_SWING: f32 = 0.5;

/// A signal, perhaps smoothed and at a lower rate.
pub(super) struct Trace {
    values: Vec<f32>,
    smoothing: u8,
    /// The capture's samples from one value to the next.
    step: f64,
}

impl Trace {
    pub(super) fn new(values: Vec<f32>) -> Self {
        Trace { values, smoothing: 0, step: 1.0 }
    }

    /// Whether it has only two levels.
    pub(super) fn is_logic(&self) -> bool {
        let Some(&first) = self.values.first() else { return true };
        let mut others = self.values.iter().filter(|&&value| value != first);
        others.next().is_none_or(|second| others.all(|value| value == second))
    }

    /// Whether it has values enough between transitions this far apart. With fewer, they are aliases.
    pub(super) fn resolves(&self, distance: f64) -> bool {
        self.step == 1.0 || distance >= 3.0 * self.step
    }

    /// The mean square, without DC.
    pub(super) fn power(&self) -> f64 {
        const RUN: usize = 1024;
        let mean = |term: &dyn Fn(&[f32]) -> f32| {
            self.values.chunks(RUN).map(|run| f64::from(term(run))).sum::<f64>()
                / self.values.len().max(1) as f64
        };
        let dc = mean(&|run| dot(Isa::current(), run, &[1.0; RUN][..run.len()])) as f32;
        mean(&|run| {
            let mut centred = [0.0; RUN];
            centred.iter_mut().zip(run).for_each(|(centred, value)| *centred = value - dc);
            dot(Isa::current(), &centred, &centred)
        })
    }

    /// Halves the band until that has been done `smoothing` times. From the second time on it halves the rate too.
    pub(super) fn smooth_to(&mut self, smoothing: u8) {
        while self.smoothing < smoothing {
            if self.smoothing > 0 {
                self.values = self.values.iter().step_by(2).copied().collect();
                self.step *= 2.0;
            }
            // Beyond each end the signal is mirrored.
            let mut before = self.values.get(1).or(self.values.first()).copied().unwrap_or(0.0);
            for n in 0..self.values.len() {
                let own = self.values[n];
                let after = self.values.get(n + 1).copied().unwrap_or(before);
                self.values[n] = 0.25 * (before + after) + 0.5 * own;
                before = own;
            }
            self.smoothing += 1;
        }
    }

    /// The transitions in order, as those of `track`. The trace must have the finder's smoothing.
    pub(super) fn transitions(&self, finder: Finder, track: usize) -> Vec<Transition> {
        self.first_transitions(finder, track, usize::MAX)
    }

    /// The same, but it may stop once it has `enough`.
    pub(super) fn first_transitions(&self, finder: Finder, track: usize, enough: usize) -> Vec<Transition> {
        // Only every second one may count, and the last may yet be replaced.
        let most = enough.saturating_add(1).saturating_mul(2);
        let least_swing = if finder.is_faint { 0.0 } else { LEAST_SWING };
        let found = match finder.feature {
            Feature::Crossing => crossings(&self.values, least_swing, most),
            Feature::Threshold => thresholds(&self.values, most),
            Feature::Peak => peaks(&self.values, least_swing, most),
            Feature::Slope => slopes(&self.values, least_swing, most),
        };
        let counts = |&(_, rises): &(f64, bool)| finder.only_rising.is_none_or(|only| only == rises);
        let placed = |(place, rises)| Transition { time: place * self.step, rises, track };
        found.into_iter().filter(counts).map(placed).collect()
    }
}

/// The middle and the swing of the signal around a block.
#[derive(Clone, Copy)]
struct Envelope {
    middle: f32,
    swing: f32,
}

const NO_RANGE: [f32; 2] = [f32::INFINITY, f32::NEG_INFINITY];

/// Unlike `min` and `max`, each comparison is one instruction.
fn widened([low, high]: [f32; 2], [from, to]: [f32; 2]) -> [f32; 2] {
    [if from < low { from } else { low }, if to > high { to } else { high }]
}

/// The lowest and the highest. They are sought in several lanes, so that no comparison waits for the one before.
fn extremes(values: &[f32]) -> [f32; 2] {
    const LANES: usize = 8;
    let (runs, rest) = values.as_chunks::<LANES>();
    let [mut lows, mut highs] = NO_RANGE.map(|start| [start; LANES]);
    for run in runs {
        for lane in 0..LANES {
            [lows[lane], highs[lane]] = widened([lows[lane], highs[lane]], [run[lane]; 2]);
        }
    }
    let lanes = lows.into_iter().zip(highs).map(|(low, high)| [low, high]);
    lanes.chain(rest.iter().map(|&value| [value; 2])).fold(NO_RANGE, widened)
}

fn envelopes(values: &[f32], least_swing: f32) -> Vec<Envelope> {
    let own: Vec<[f32; 2]> = values.chunks(ENVELOPE_BLOCK).map(extremes).collect();
    let around = |block: usize| {
        let near = &own[block.saturating_sub(ENVELOPE_REACH)..own.len().min(block + ENVELOPE_REACH + 1)];
        let [low, high] = near.iter().copied().fold(NO_RANGE, widened);
        Envelope { middle: (low + high) / 2.0, swing: high - low }
    };
    let mut all: Vec<Envelope> = (0..own.len()).map(around).collect();
    // A click is louder than the signal, but short.
    let loudest = crate::dsp::quantile(all.iter().map(|envelope| envelope.swing), 0.99);
    let loud = all.iter().map(|envelope| envelope.swing).filter(|&swing| swing > loudest / 8.0);
    let least = least_swing * crate::dsp::quantile(loud, 0.5);
    all.iter_mut().for_each(|envelope| envelope.swing = envelope.swing.max(least));
    all
}

/// Where a line between the values at `from` and `to`, which are neighbours, has this level.
fn place_of(values: &[f32], from: usize, to: usize, level: f32) -> f64 {
    let share = ((level - values[from]) / (values[to] - values[from])).clamp(0.0, 1.0);
    from as f64 + (to as f64 - from as f64) * if share.is_nan() { 0.5 } else { f64::from(share) }
}

/// A comparator with hysteresis. Each turn is timed where the signal last crossed the middle.
fn crossings(values: &[f32], least_swing: f32, most: usize) -> Vec<(f64, bool)> {
    let envelopes = envelopes(values, least_swing);
    let mut found = Vec::new();
    let mut is_high = None;
    let mut last_turn = 0;
    for (n, &value) in values.iter().enumerate() {
        if found.len() == most {
            break;
        }
        let Envelope { middle, swing } = envelopes[n / ENVELOPE_BLOCK];
        let rises = value > middle;
        if is_high == Some(rises) || (value - middle).abs() <= HYSTERESIS * swing {
            continue;
        }
        if is_high.replace(rises).is_some() {
            let before = (last_turn..n).rfind(|&k| (values[k] > middle) != rises).unwrap_or(n - 1);
            found.push((place_of(values, before, before + 1, middle), rises));
        }
        last_turn = n;
    }
    found
}

/// A comparator with wide hysteresis, timed where it turns over. That is as early on every pulse or edge.
fn thresholds(values: &[f32], most: usize) -> Vec<(f64, bool)> {
    let mean = (values.iter().map(|&value| f64::from(value)).sum::<f64>() / values.len() as f64) as f32;
    let threshold = THRESHOLD * crate::dsp::quantile(values.iter().map(|value| (value - mean).abs()), 0.995);
    let mut found = Vec::new();
    let mut is_high = None;
    for (n, &value) in values.iter().enumerate() {
        if found.len() == most {
            break;
        }
        let rises = value > mean;
        if (value - mean).abs() > threshold && is_high.replace(rises) != Some(rises) && n > 0 {
            found.push((place_of(values, n - 1, n, mean + threshold.copysign(value - mean)), rises));
        }
    }
    found
}

/// The middle of the part around `top` that lies less than `depth` from it. That times a flat or noisy top too.
fn centre_of_peak(values: &[f32], top: usize, depth: f32, earliest: usize) -> f64 {
    let level = values[top] - depth;
    let is_outside = |&k: &usize| (values[k] - level) * depth < 0.0;
    let start = (earliest..top).rfind(is_outside).map(|k| place_of(values, k, k + 1, level));
    let end = (top + 1..values.len()).find(is_outside).map(|k| place_of(values, k, k - 1, level));
    start.zip(end).map_or(top as f64, |(start, end)| (start + end) / 2.0)
}

/// Highs and lows by turns. Each counts once the signal has come back from it by the least prominence.
fn peaks(values: &[f32], least_swing: f32, most: usize) -> Vec<(f64, bool)> {
    let envelopes = envelopes(values, least_swing);
    let mut found = Vec::new();
    let mut sign = 1.0;
    let mut top = 0;
    let mut last_top = 0;
    for (n, &value) in values.iter().enumerate() {
        if found.len() == most {
            break;
        }
        let prominence = PROMINENCE * envelopes[n / ENVELOPE_BLOCK].swing;
        let fall = sign * (values[top] - value);
        if fall < 0.0 {
            top = n;
        } else if fall > prominence {
            if top > 0 {
                found.push((centre_of_peak(values, top, sign * prominence / 2.0, last_top), sign > 0.0));
            }
            last_top = top;
            top = n;
            sign = -sign;
        }
    }
    found
}

/// The pulses of the derivative.
fn slopes(values: &[f32], least_swing: f32, most: usize) -> Vec<(f64, bool)> {
    let slopes: Vec<f32> = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
    let envelopes = envelopes(&slopes, least_swing);
    let mut found = Vec::<(f64, bool)>::new();
    let threshold = |n: usize| SLOPE_THRESHOLD * envelopes[n / ENVELOPE_BLOCK].swing;
    let mut n = 0;
    let mut last_height = 0.0;
    while n < slopes.len() && found.len() < most {
        let start = n;
        let sign = slopes[n].signum();
        n = (start..slopes.len()).find(|&k| sign * slopes[k] <= threshold(k)).unwrap_or(slopes.len());
        let Some(top) = (start..n).max_by(|&a, &b| slopes[a].abs().total_cmp(&slopes[b].abs())) else {
            n += 1;
            continue;
        };
        // Transitions go up and down by turns, so of two that go the same way the weaker is none.
        if found.last().is_some_and(|&(_, rises)| rises == (sign > 0.0)) {
            if slopes[top].abs() <= last_height {
                continue;
            }
            found.pop();
        }
        found.push((centre_of_peak(&slopes, top, slopes[top] / 4.0, 0) + 0.5, sign > 0.0));
        last_height = slopes[top].abs();
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMES: [f64; 6] = [100.3, 131.0, 220.6, 250.2, 312.9, 400.0];

    fn found_in(feature: Feature, response: impl Fn(f64) -> f64) -> Vec<Transition> {
        let signs = [1.0, -1.0].into_iter().cycle();
        let value = |n: u32| {
            TIMES.iter().zip(signs.clone()).map(|(at, sign)| sign * response(f64::from(n) - at)).sum::<f64>()
        };
        let mut trace = Trace::new((0..500).map(|n| (40.0 + 900.0 * value(n)) as f32).collect());
        trace.smooth_to(2);
        trace.transitions(Finder { smoothing: 2, feature, only_rising: None, is_faint: false }, 0)
    }

    #[test]
    fn each_feature_is_timed_between_the_samples() {
        let step = |t: f64| 0.5 + 0.5 * (t / 4.0).tanh();
        let all = [
            found_in(Feature::Peak, |t| (-(t / 6.0).powi(2)).exp()),
            found_in(Feature::Crossing, step),
            found_in(Feature::Slope, |t| step(t) * (-t.max(0.0) / 200.0).exp()),
        ];
        for found in all {
            assert_eq!(found.len(), TIMES.len(), "{found:?}");
            assert!(found.iter().zip(TIMES).all(|(found, at)| (found.time - at).abs() < 0.4), "{found:?}");
            assert!(found.iter().enumerate().all(|(n, found)| found.rises == (n % 2 == 0)));
        }
    }

    #[test]
    fn the_first_transitions_are_the_same_if_it_stops_early() {
        let trace = Trace::new(crate::testing::float_noise(1, 5000));
        for finder in Transitions::Any.finders(false).into_iter().chain(Transitions::Pulses.finders(false)) {
            let times = |found: Vec<Transition>| found.iter().map(|found| found.time).collect::<Vec<_>>();
            let [all, first] =
                [usize::MAX, 50].map(|enough| times(trace.first_transitions(finder, 0, enough)));
            assert!(first.len() < all.len() && first[..50] == all[..50]);
        }
    }
}
