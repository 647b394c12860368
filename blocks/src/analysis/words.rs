//! Finding the length of a block code's words. The patterns that the cells make depend on their place in a word.

use std::ops::Range;

use serde::Serialize;

use super::Certainty;
use super::period::Period;
use super::stream::{Stream, mask};

const LONGEST_WORD: usize = 20;

/// The cells of a pattern.
const PATTERN: usize = 9;

const FEWEST_CELLS: usize = 20_000;
const MOST_CELLS: usize = 1 << 18;

/// The least that a pattern tells of its place in a word, in nats, and what makes that sure.
const LEAST_INFORMATION: f64 = 0.01;
const SURE_INFORMATION: f64 = 0.03;

/// A multiple of the length tells as much, so a shorter one wins with this share of the best.
const AS_GOOD: f64 = 0.75;

/// The length of the words.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct WordLength {
    /// In cells.
    pub cells: usize,
    /// How sure it is.
    pub certainty: Certainty,
}

/// The mutual information of these patterns and their places in words of some length, without what chance gives.
fn information(patterns: &[(usize, usize)], length: usize) -> f64 {
    let mut counts = vec![0.0f64; length << PATTERN];
    patterns.iter().for_each(|(place, pattern)| counts[pattern * length + place % length] += 1.0);
    let mut sum = 0.0;
    for places in counts.chunks(length) {
        let mean = places.iter().sum::<f64>() / length as f64;
        let seen = || places.iter().filter(|&&count| count > 0.0);
        let by_chance =
            if mean > 0.0 { (seen().count() as f64 - 1.0).max((length - 1) as f64 / 2.0) } else { 0.0 };
        sum += seen().map(|count| count * (count / mean).ln()).sum::<f64>() - by_chance;
    }
    sum / patterns.len() as f64
}

impl WordLength {
    /// Counts places from each frame's anchor, or without frames, along the longest lock.
    pub(super) fn of(stream: &Stream, period: Option<&Period>) -> Option<Self> {
        /// The sync and the header lie about the anchor, and are the same in every frame.
        const HEADER: usize = 64;
        let spans: Vec<(usize, Range<usize>)> = match period {
            Some(period) => {
                let within = |&at: &usize| {
                    (at, at + HEADER..(at + period.cells).min(stream.end_of_lock(at)).saturating_sub(HEADER))
                };
                period.anchors.iter().map(within).collect()
            }
            None => vec![(0, stream.locked.iter().max_by_key(|range| range.len())?.clone())],
        };
        let pattern = |cell: usize| (stream.transitions.window(cell) & mask(PATTERN)) as usize;
        let of_span = |(origin, cells): (usize, Range<usize>)| {
            cells.filter(|&cell| !stream.is_fill(cell)).map(move |cell| (cell - origin, pattern(cell)))
        };
        let patterns: Vec<(usize, usize)> = spans.into_iter().flat_map(of_span).take(MOST_CELLS).collect();
        if patterns.len() < FEWEST_CELLS {
            return None;
        }
        let all: Vec<f64> = (1..=LONGEST_WORD).map(|length| information(&patterns, length)).collect();
        let best = all.iter().copied().fold(LEAST_INFORMATION, f64::max);
        let index = all.iter().position(|&own| own > AS_GOOD * best && own > LEAST_INFORMATION)?;
        // Frames that are all alike tell something of every length.
        let stands_out = all[index] > 4.0 * all[index - 1].max(*all.get(index + 1).unwrap_or(&0.0));
        stands_out
            .then(|| WordLength { cells: index + 1, certainty: Certainty::sure_if(best > SURE_INFORMATION) })
    }
}
