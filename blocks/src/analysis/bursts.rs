//! Bursts of signal, such as the tracks of a scanner or the blocks between gaps.

use std::ops::Range;

use serde::Serialize;

use super::{Certainty, Excerpt};
use crate::dsp;

/// A gap has less than this share of the signal's power.
const GAP_POWER: f32 = 0.1;

/// Periods within this share of the usual one are regular.
const SAME_PERIOD: f32 = 0.05;

/// Irregular gaps that take less of the time may be dropouts.
const LEAST_IDLE: f64 = 0.05;

/// The bursts of an excerpt.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bursts {
    /// How many there are.
    pub count: usize,
    /// The samples in a usual one.
    pub samples: f64,
    /// The samples from one to the next, if they come regularly.
    pub period_samples: Option<f64>,
    /// How sure all that is.
    pub certainty: Certainty,
}

impl Bursts {
    /// Measures the power in blocks of so many samples, which must be longer than any run.
    pub(super) fn of(excerpt: &Excerpt, block: usize) -> Option<Self> {
        let powers = excerpt.powers(block);
        let threshold = GAP_POWER * dsp::quantile(powers.iter().copied(), 0.9);
        let mut bursts = Vec::<Range<usize>>::new();
        for index in (0..powers.len()).filter(|&index| powers[index] > threshold) {
            match bursts.last_mut() {
                Some(last) if index <= last.end + 1 => last.end = index + 1,
                _ => bursts.push(index..index + 1),
            }
        }
        bursts.retain(|burst| burst.len() > 2);
        // The first may have begun before the excerpt.
        let starts: Vec<usize> = bursts.iter().map(|burst| burst.start).filter(|&start| start > 0).collect();
        let periods: Vec<f32> = starts.windows(2).map(|pair| (pair[1] - pair[0]) as f32).collect();
        let usual = dsp::quantile(periods.iter().copied(), 0.5);
        let regular: Vec<f32> =
            periods.iter().copied().filter(|period| (period / usual - 1.0).abs() < SAME_PERIOD).collect();
        let is_regular = regular.len() >= 2 && 3 * regular.len() >= 2 * periods.len();
        let busy: usize = bursts.iter().map(Range::len).sum();
        let span = bursts.last()?.end - bursts[0].start;
        let mean_period = || f64::from(regular.iter().sum::<f32>()) / regular.len() as f64 * block as f64;
        (is_regular || (busy as f64) < (1.0 - LEAST_IDLE) * span as f64).then(|| Bursts {
            count: bursts.len(),
            samples: f64::from(dsp::quantile(bursts.iter().map(|burst| (burst.len() * block) as f32), 0.5)),
            period_samples: is_regular.then(mean_period),
            certainty: Certainty::sure_if(is_regular && regular.len() >= 4),
        })
    }
}
