//! Putting the runs of several passes on common lines of positions: by address, or else by their verified rows.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::Result;

use super::spool::{Run, Spool};
use crate::packet::{Confidence, Words};

/// The rows of a run that are looked for in the others, at most: in all, and of one track.
const MOST_MARKS: usize = 2048;
const MARKS_IN_A_TRACK: usize = 64;

/// The rows that must agree on the distance between two runs.
const FEWEST_VOTES: usize = 3;

/// A digest of each verified row, with its number.
fn marks(rows: &Words) -> impl Iterator<Item = u64> + '_ {
    rows.words.iter().enumerate().filter(|(_, row)| row.weakest() >= Confidence::VERIFIED).map(
        |(number, row)| {
            let mut hasher = DefaultHasher::new();
            (number, &row.bytes).hash(&mut hasher);
            hasher.finish()
        },
    )
}

/// For pairs of runs, what the first's positions must gain to be the second's.
///
/// Of two runs that overlap, one starts within the other. So only the first rows of each are looked for.
fn distances(spool: &Spool) -> Result<Vec<(usize, usize, i64)>> {
    let mut sought: HashMap<u64, Vec<(usize, i64)>> = HashMap::new();
    for (index, mut run) in spool.runs.iter().cloned().enumerate() {
        let mut count = 0;
        while count < MOST_MARKS
            && let Some((position, track)) = spool.take(&mut run)?
        {
            for mark in
                marks(&track.payload).step_by(track.payload.words.len().div_ceil(MARKS_IN_A_TRACK).max(1))
            {
                let seen = sought.entry(mark).or_default();
                if seen.last().is_none_or(|&(run, _)| run != index) {
                    seen.push((index, position));
                    count += 1;
                }
            }
        }
    }
    // A row that recurs within a run, as constant data does, says nothing.
    let mut found: HashMap<(u64, usize), Option<i64>> = HashMap::new();
    for (index, mut run) in spool.runs.iter().cloned().enumerate() {
        while let Some((position, track)) = spool.take(&mut run)? {
            for mark in marks(&track.payload).filter(|mark| sought.contains_key(mark)) {
                found.entry((mark, index)).and_modify(|place| *place = None).or_insert(Some(position));
            }
        }
    }
    let mut votes: BTreeMap<(usize, usize, i64), usize> = BTreeMap::new();
    for (&(mark, other), there) in &found {
        for &(run, here) in
            sought[&mark].iter().filter(|&&(run, _)| run != other && found[&(mark, run)].is_some())
        {
            there.iter().for_each(|there| *votes.entry((run, other, there - here)).or_default() += 1);
        }
    }
    let mut distances: Vec<_> = votes.into_iter().filter(|&(_, votes)| votes >= FEWEST_VOTES).collect();
    distances.sort_by_key(|&(_, votes)| std::cmp::Reverse(votes));
    Ok(distances.into_iter().map(|(distance, _)| distance).collect())
}

/// The runs, in groups whose positions can be compared. Those with addresses come first, and then the others in the
/// order of the captures.
pub(super) fn lines(spool: &Spool) -> Result<Vec<Vec<Run>>> {
    let mut runs = spool.runs.clone();
    // The line of addresses is `None`. Any other goes by its first run.
    let mut line_of: Vec<Option<(usize, usize)>> = runs
        .iter()
        .enumerate()
        .map(|(index, run)| (!run.has_addresses).then_some((run.pass, index)))
        .collect();
    if line_of.iter().any(Option::is_some) {
        let mut moved = vec![0; runs.len()];
        for (a, b, distance) in distances(spool)? {
            let (mover, stays, distance) =
                if line_of[a] > line_of[b] { (a, b, distance) } else { (b, a, -distance) };
            let from = line_of[mover];
            let to = line_of[stays];
            let shift = distance + moved[stays] - moved[mover];
            for index in (0..runs.len()).filter(|_| from != to) {
                if line_of[index] == from {
                    line_of[index] = to;
                    moved[index] += shift;
                }
            }
        }
        runs.iter_mut().zip(moved).for_each(|(run, shift)| run.shift_by(shift));
    }
    let mut lines: BTreeMap<_, Vec<Run>> = BTreeMap::new();
    line_of.into_iter().zip(runs).for_each(|(line, run)| lines.entry(line).or_default().push(run));
    Ok(lines.into_values().collect())
}
