//! Finding the length of a frame, from the pattern of cells that recurs most regularly.

use std::f64::consts::E;

use serde::Serialize;

use super::Certainty;
use super::stream::{Stream, mask};

/// The lengths of the patterns that are counted. A short one fits in any sync, and a long one is seldom there by chance.
const WINDOWS: [usize; 5] = [12, 15, 20, 28, 40];

/// The bits that hold a place among the cells.
const PLACE_BITS: usize = 24;

const SHORTEST_FRAME: usize = 56;
const FEWEST_PLACES: usize = 4;

/// Frames with gaps between them lie within this share of their usual distance.
const LOOSENESS: f64 = 0.04;

/// The bits of evidence against chance that any finding needs, given how many patterns are tried, and a sure one.
const LEAST_EVIDENCE: f64 = 32.0;
const SURE_EVIDENCE: f64 = 80.0;

/// The share of the cells in lock that the frames cover, at least and for a sure finding.
const LEAST_COVERAGE: f64 = 0.25;
const SURE_COVERAGE: f64 = 0.6;
const FRAMES_FOR_SURE: usize = 8;

/// A counter's low bits recur at multiples of the period. So a shorter one wins if it has this share of the best merit.
const AS_GOOD: f64 = 0.93;

/// Cells that only repeat count for this share of frames.
const MERIT_OF_REPEATS: f64 = 0.3;

/// The length of the frames.
#[derive(Clone, Debug, Serialize)]
pub struct Period {
    /// From one to the next.
    pub cells: usize,
    /// Each follows the last without a gap, so that this holds to the cell.
    pub is_exact: bool,
    /// How many were seen.
    pub frames: usize,
    /// How sure it is.
    pub certainty: Certainty,
    /// One place in each frame, at which all have the same cells.
    #[serde(skip)]
    pub(super) anchors: Vec<usize>,
    #[serde(skip)]
    merit: f64,
}

/// The longest part of these sorted distances that lies within a share of its first.
fn cluster(distances: &[usize], share: f64) -> &[usize] {
    let mut best = &distances[..0];
    let mut end = 0;
    for (start, &first) in distances.iter().enumerate() {
        end += distances[end..]
            .iter()
            .take_while(|&&other| other as f64 <= first as f64 * (1.0 + share))
            .count();
        if end - start > best.len() {
            best = &distances[start..end];
        }
    }
    best
}

impl Period {
    /// That of a pattern at these places.
    fn of_places(
        stream: &Stream,
        places: &[usize],
        sorted_distances: &[usize],
        is_exact: bool,
    ) -> Option<Self> {
        let cells = stream.locked_cells;
        let usual = cluster(sorted_distances, if is_exact { 0.0 } else { 2.0 * LOOSENESS });
        let period = *usual.get(usual.len() / 2).filter(|_| usual.len() >= FEWEST_PLACES - 1)?;
        let spread = usual[usual.len() - 1 - usual.len() / 8] - usual[usual.len() / 8];
        let slack =
            if is_exact { 0 } else { (2 * spread + 8).min((2.0 * LOOSENESS * period as f64) as usize) };
        let next = |place: usize| {
            let first = places.partition_point(|&other| other + slack < place + period);
            places.get(first).copied().filter(|&other| other <= place + period + slack)
        };
        // Most patterns are too rare or too common to be worth the search.
        let most_coverage = (places.len() * period) as f64 / cells as f64;
        if !(LEAST_COVERAGE..8.0).contains(&most_coverage) {
            return None;
        }
        let pairs: Vec<[usize; 2]> = places.iter().filter_map(|&place| Some([place, next(place)?])).collect();
        let hits = pairs.len() as f64;
        let by_chance = places.len().pow(2) as f64 * (2 * slack + 1) as f64 / cells as f64;
        let evidence = (hits - 1.0) * (hits / (E * by_chance)).log2();
        let covered = (hits + 1.0) * period as f64 / cells as f64;
        // More than all is a pattern that comes several times in a frame, unless the lock is often lost.
        let coverage = if is_exact { covered.min(1.0) } else { covered.min(1.0 / covered) };
        if evidence < LEAST_EVIDENCE || coverage < LEAST_COVERAGE {
            return None;
        }
        // Data that repeats is no frame. Frames differ in a counter or in their data, or have a preamble or a gap.
        let is_frame = |&&[first, next]: &&[usize; 2]| {
            let cells = &stream.transitions;
            let differs = |at: usize| {
                (cells.window(first + at) ^ cells.window(next + at)) & mask((period - at).min(64)) != 0
            };
            stream.has_break_within(first..next) || (is_exact && (0..period).step_by(64).any(differs))
        };
        let are_frames = 2 * pairs.iter().filter(is_frame).count() > pairs.len();
        let mut anchors = pairs.concat();
        anchors.sort_unstable();
        anchors.dedup();
        let regularity = hits / (places.len() - 1) as f64;
        let is_sure =
            evidence > SURE_EVIDENCE && coverage > SURE_COVERAGE && anchors.len() >= FRAMES_FOR_SURE;
        (are_frames || is_exact).then(|| Period {
            cells: period,
            is_exact,
            frames: anchors.len(),
            certainty: if are_frames { Certainty::sure_if(is_sure) } else { Certainty::Guess },
            merit: coverage * regularity.sqrt() * if are_frames { 1.0 } else { MERIT_OF_REPEATS },
            anchors,
        })
    }

    /// Those of all the patterns of this length.
    fn by_window(stream: &Stream, window: usize) -> Vec<Period> {
        let cells = stream.locked_cells;
        let mut keys = Vec::new();
        let mut end = 0;
        for range in &stream.varied {
            // A sync may be no more than the end of a preamble.
            let places = range.start.saturating_sub(window - 1).max(end)..range.end;
            end = range.end;
            keys.extend(
                places.map(|place| {
                    (stream.transitions.window(place) & mask(window)) << PLACE_BITS | place as u64
                }),
            );
        }
        keys.sort_unstable();
        let groups = keys.chunk_by(|a, b| a >> PLACE_BITS == b >> PLACE_BITS);
        let mut found = Vec::new();
        for group in groups.filter(|group| (FEWEST_PLACES..=cells / SHORTEST_FRAME).contains(&group.len())) {
            let places: Vec<usize> = group.iter().map(|key| (key & mask(PLACE_BITS)) as usize).collect();
            let mut distances: Vec<usize> = places.windows(2).map(|pair| pair[1] - pair[0]).collect();
            distances.retain(|&distance| distance >= SHORTEST_FRAME);
            distances.sort_unstable();
            let [exact, loose] =
                [true, false].map(|is_exact| Period::of_places(stream, &places, &distances, is_exact));
            let is_better =
                |loose: &Period| exact.as_ref().is_none_or(|exact| exact.merit < AS_GOOD * loose.merit);
            found.extend(loose.filter(is_better).or(exact));
        }
        found
    }

    pub(super) fn of(stream: &Stream) -> Option<Self> {
        let mut all: Vec<Period> =
            WINDOWS.into_iter().flat_map(|window| Period::by_window(stream, window)).collect();
        let best_merit = |all: &[Period]| all.iter().map(|period| period.merit).fold(0.0, f64::max);
        let least = AS_GOOD * best_merit(&all);
        all.retain(|period| period.merit >= least);
        // Data that repeats within the frames is shifted by each sync, so it recurs only loosely.
        if all.iter().any(|period| period.is_exact) {
            all.retain(|period| period.is_exact);
        }
        // Records within a frame recur nearly as well, but the sync puts them out of step.
        if let Some(best) = all.iter().max_by(|a, b| a.merit.total_cmp(&b.merit)).filter(|best| best.is_exact)
        {
            let cells = best.cells;
            all.retain(|period| cells.is_multiple_of(period.cells));
        }
        let shortest = all.iter().map(|period| period.cells).min()?;
        all.retain(|period| period.cells as f64 <= shortest as f64 * (1.0 + LOOSENESS));
        all.into_iter().max_by(|a, b| a.merit.total_cmp(&b.merit))
    }

    /// Whether a place is in the frame after that of another.
    pub(super) fn follows(&self, before: usize, place: usize) -> bool {
        (place - before).abs_diff(self.cells) <= self.cells / 4
    }
}
