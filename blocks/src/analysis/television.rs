//! Television on an FM carrier, known at any sample rate by the lines in its frequency.

use crate::dsp::{self, Isa, Moments, Samples};

/// The samples from one value of the frequency to the next, and the most that are looked at.
const STEP: usize = 16;
const LONGEST: usize = 1 << 19;

/// The samples in a line, from 10 to 130 MS/s.
const LINE_SAMPLES: std::ops::Range<usize> = 640..8400;

/// One line is at least so like the next, and the same holds for the line after that.
const LIKENESS: f32 = 0.5;

/// A carrier has 1.5, and the colour and the sound add a little.
const MOST_KURTOSIS: f32 = 2.1;

/// Lines a second, between those of the two systems, which differ by 0.7 %.
pub const LINE_RATE: f64 = 15_680.0;

/// The half cycles in each step. The slope is taken, so that a colour-under carrier does not count.
fn frequencies(samples: &[i16]) -> Vec<f32> {
    let slopes: Vec<f32> = samples.windows(2).map(|pair| f32::from(pair[1]) - f32::from(pair[0])).collect();
    let crossing = |(n, pair): (usize, &[f32])| {
        ((pair[0] < 0.0) != (pair[1] < 0.0)).then(|| n as f64 + f64::from(pair[0] / (pair[0] - pair[1])))
    };
    let crossings: Vec<f64> = slopes.windows(2).enumerate().filter_map(crossing).collect();
    let phase = |sample: usize| {
        let next = crossings.partition_point(|&time| time <= sample as f64);
        let [before, after] = [crossings.get(next.checked_sub(1)?)?, crossings.get(next)?];
        Some(next as f64 + (sample as f64 - before) / (after - before))
    };
    let phases: Vec<f64> = (0..slopes.len()).step_by(STEP).filter_map(phase).collect();
    phases.windows(2).map(|pair| (pair[1] - pair[0]) as f32).collect()
}

/// The samples in a line, if the start of these is such a signal.
pub(super) fn line_samples(samples: &[i16]) -> Option<f64> {
    let samples = &samples[..samples.len().min(LONGEST)];
    let looks = samples.chunks(LONGEST / 64).map(|part| Moments::at(Samples::Wide(part)));
    if Moments::mean(looks).kurtosis > MOST_KURTOSIS {
        return None;
    }
    let mut values = dsp::smoothed(&frequencies(samples), 3);
    let mean = values.iter().sum::<f32>() / values.len() as f32;
    values.iter_mut().for_each(|value| *value -= mean);
    let product = |lag: usize| dsp::dot(Isa::current(), &values, values.get(lag..).unwrap_or_default());
    let likeness = |lag: usize| product(lag) / product(0);
    let lags = LINE_SAMPLES.start / STEP..LINE_SAMPLES.end / STEP;
    let all: Vec<f32> = (0..lags.end).map(likeness).collect();
    let best = all[lags.clone()].iter().copied().fold(LIKENESS, f32::max);
    // A tone's crossings repeat too, but then they do so at short lags as well.
    let first_dip = all.iter().position(|&likeness| likeness < best / 2.0)?;
    let is_line = |&lag: &usize| all[lag] > 0.85 * best && all[lag] >= all[lag - 1].max(all[lag + 1]);
    let line = (first_dip.max(1)..lags.end - 1).find(is_line).filter(|lag| lags.contains(lag))?;
    const LINES: usize = 8;
    let later =
        (LINES * line - LINES..=LINES * line + LINES).max_by(|a, b| likeness(*a).total_cmp(&likeness(*b)))?;
    (all[line] > LIKENESS && likeness(later) > LIKENESS / 2.0).then(|| (later * STEP) as f64 / LINES as f64)
}
