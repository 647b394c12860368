//! Finding a self-synchronizing scrambler. Its output has no pattern, but with the right taps taken off, the sync and
//! any constant data make some patterns far more common than chance does.

use serde::Serialize;

use super::Certainty;
use super::stream::{Stream, mask};

/// The cells of a pattern: the transitions within a sync of 16 bits.
const PATTERN: usize = 15;

/// Every pair of taps up to this delay is tried, and the longer ones of Ethernet and of ATM.
const LONGEST_DELAY: usize = 31;
const LONGER_TAPS: [&[usize]; 2] = [&[39, 58], &[43]];

/// The cells that are looked at.
const MOST_CELLS: usize = 1 << 18;

/// A pattern stands out if chance makes it so common with less than this logarithm of a likelihood.
const SURPRISE: f64 = 24.0;

/// The right taps show so many times the surprise that the scrambled cells do, and a sure finding has this much.
const GAIN: f64 = 4.0;
const SURE_SURPRISE: f64 = 100.0;

/// A self-synchronizing scrambler.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Scrambler {
    /// The delays that it feeds back.
    pub taps: Vec<usize>,
    /// How sure they are.
    pub certainty: Certainty,
}

/// The sum of the surprise of all patterns that are too common, once these taps are taken off.
fn surprise(stream: &Stream, taps: &[usize]) -> f64 {
    const STEP: usize = 64 - PATTERN;
    let reach = taps.last().copied().unwrap_or(0);
    let starts = stream
        .varied
        .iter()
        .flat_map(|range| (range.start + reach..range.end.saturating_sub(64)).step_by(STEP));
    let mut counts = vec![0u32; 1 << PATTERN];
    let mut total = 0;
    for start in starts.take(MOST_CELLS / STEP) {
        let cells = &stream.transitions;
        let window = taps.iter().fold(cells.window(start), |sum, delay| sum ^ cells.window(start - delay));
        (0..STEP).for_each(|shift| counts[(window >> shift & mask(PATTERN)) as usize] += 1);
        total += STEP;
    }
    let mean = total as f64 / counts.len() as f64;
    let common = counts.into_iter().map(f64::from).filter(|&count| count > 2.0 * mean + 4.0);
    common.map(|count| count * (count / mean).ln() - count + mean).filter(|&own| own > SURPRISE).sum()
}

impl Scrambler {
    pub(super) fn of(stream: &Stream) -> Option<Self> {
        let pairs = (2..=LONGEST_DELAY).flat_map(|long| (1..long).map(move |short| vec![short, long]));
        let all = pairs.chain(LONGER_TAPS.map(<[usize]>::to_vec)).map(|taps| (surprise(stream, &taps), taps));
        // A multiple of the polynomial leaves patterns too, but fewer.
        let (best, taps) = all.reduce(|best, other| if other.0 > 1.1 * best.0 { other } else { best })?;
        let certainty = Certainty::sure_if(best > SURE_SURPRISE);
        (best > GAIN * surprise(stream, &[])).then_some(Scrambler { taps, certainty })
    }

    pub(super) fn taken_off(&self, stream: &Stream) -> Stream {
        Stream::new(stream.levels.clone().summed(&self.taps), stream.locked.clone())
    }
}
