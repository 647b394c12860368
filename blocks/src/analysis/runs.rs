//! The lengths of the runs between transitions, and the limits that they keep.

use serde::Serialize;

use super::Certainty;
use super::stream::Stream;
use crate::packet::RunLimits;

/// Longer runs are counted as this long.
const LONGEST_COUNTED: usize = 32;

/// Errors make less than this share of the runs too short, or too long.
const STRAY: f64 = 0.03;

/// The longest run has at least this share, and is so many times as common as all longer ones together.
const RAREST_LONGEST: f64 = 0.002;
const DROP_AT_LIMIT: u32 = 4;

/// The runs that a finding needs, and a sure one.
const FEWEST_RUNS: u32 = 100;
const MANY_RUNS: u32 = 2000;

/// The runs of the varied data.
#[derive(Clone, Debug, Serialize)]
pub struct RunLengths {
    /// How many there are of each length in cells, from none up.
    pub counts: Vec<u32>,
    /// The fewest cells in one.
    pub shortest: usize,
    /// The most, if the code has a limit that shows.
    pub longest: Option<usize>,
    /// How sure those two are.
    pub certainty: Certainty,
}

impl RunLengths {
    pub(super) fn of(stream: &Stream) -> Option<Self> {
        let mut counts = vec![0; LONGEST_COUNTED + 1];
        for run in stream.varied.iter().flat_map(|range| stream.runs_within(range.clone())) {
            counts[run.min(LONGEST_COUNTED)] += 1;
        }
        let total: u32 = counts.iter().sum();
        let has_share = |count: u32, share: f64| f64::from(count) >= share * f64::from(total);
        let shortest = counts.iter().position(|&count| count > 0 && has_share(count, STRAY))?;
        let is_common = |run: &usize| counts[*run] >= 8 && has_share(counts[*run], RAREST_LONGEST);
        let last = (0..counts.len()).rfind(is_common)?;
        let is_limit = |&run: &usize| {
            let beyond: u32 = counts[run + 1..].iter().sum();
            // A sync can make one long run of NRZ common.
            let at_limit = if shortest == 1 { counts[run].min(counts[run - 1]) } else { counts[run] };
            DROP_AT_LIMIT * beyond < at_limit && !has_share(beyond, STRAY)
        };
        let longest = (shortest + 1..LONGEST_COUNTED).filter(is_common).rfind(is_limit);
        counts.truncate(counts.iter().rposition(|&count| count > 0)? + 1);
        let certainty = Certainty::sure_if(total >= MANY_RUNS);
        (total >= FEWEST_RUNS && last > shortest).then_some(RunLengths {
            counts,
            shortest,
            longest,
            certainty,
        })
    }

    pub(super) fn share_of_shortest(&self) -> f64 {
        f64::from(self.counts[self.shortest]) / f64::from(self.counts.iter().sum::<u32>())
    }

    /// What a receiver should be told.
    pub(super) fn limits(&self) -> RunLimits {
        RunLimits::new(self.shortest, self.longest).unwrap_or_default()
    }
}
