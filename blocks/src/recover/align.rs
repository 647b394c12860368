//! Putting the runs of several passes on common lines of positions: by address, or else by their marks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use anyhow::Result;

use super::fit::{self, Choice};
use super::runs::{Certainty, Run, Runs};
use super::{Identifiable, pace};

/// The marks of a run that are looked for in the others, at most: in all, and of one unit.
const MOST_MARKS: usize = 2048;
const MARKS_IN_A_UNIT: usize = 64;

/// In a second search, the units at the end of a run and those along it, and the marks of each.
const UNITS_ALONG: i64 = 512;
const MARKS_ALONG: usize = 3;

/// What the positions of one run must gain to be those of another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    run: usize,
    other: usize,
    distance: i64,
}

/// Which marks of a run are looked for in the others.
#[derive(Clone, Copy, PartialEq)]
enum Search {
    /// Of two runs that overlap, one starts within the other, so its first mostly do.
    First,
    /// A few of each of its last units, and of units all along it.
    Along,
}

/// For the marks that are sought, where each run has them.
fn sought_marks<U: Identifiable>(runs: &Runs<U>, search: Search) -> Result<HashMap<u64, Vec<(usize, i64)>>> {
    let mut sought: HashMap<u64, Vec<(usize, i64)>> = HashMap::new();
    for run in &runs.all {
        let mut count = 0;
        let mut units = runs.read(run);
        let stride = (run.positions.end - run.positions.start) / UNITS_ALONG + 1;
        while (count < MOST_MARKS || search == Search::Along)
            && let Some((position, unit)) = units.next().transpose()?
        {
            let left = run.positions.end - position;
            let most = match search {
                Search::First => MARKS_IN_A_UNIT,
                Search::Along if left <= UNITS_ALONG || left % stride == 0 => MARKS_ALONG,
                Search::Along => continue,
            };
            let marks = unit.marks();
            for &mark in marks.iter().step_by(marks.len().div_ceil(most).max(1)) {
                let seen = sought.entry(mark).or_default();
                if seen.last().is_none_or(|&(index, _)| index != run.index) {
                    seen.push((run.index, position));
                    count += 1;
                }
            }
        }
    }
    Ok(sought)
}

/// A distance between two runs that some marks speak for.
#[derive(Clone, Copy)]
struct Vote {
    distance: i64,
    marks: usize,
    /// The position of the first of them in the earlier run.
    first: i64,
}

/// For each two runs, in the order of their passes, the distances that enough marks speak for. The likeliest is first.
fn votes<U: Identifiable>(runs: &Runs<U>, search: Search) -> Result<BTreeMap<[usize; 2], Vec<Vote>>> {
    let sought = sought_marks(runs, search)?;
    // A mark that recurs within a run, as constant data does, says nothing.
    let mut found: HashMap<(u64, usize), Option<i64>> = HashMap::new();
    for run in &runs.all {
        for unit in runs.read(run) {
            let (position, unit) = unit?;
            for mark in unit.marks().into_iter().filter(|mark| sought.contains_key(mark)) {
                found.entry((mark, run.index)).and_modify(|place| *place = None).or_insert(Some(position));
            }
        }
    }
    let mut votes = BTreeMap::new();
    for (&(mark, other), there) in &found {
        let Some(there) = there else { continue };
        for &(run, here) in
            sought[&mark].iter().filter(|&&(run, _)| run != other && found[&(mark, run)].is_some())
        {
            let (pair, distance) = fit::in_order([run, other].map(|index| &runs.all[index]), there - here);
            let first = if pair[0] == run { here } else { *there };
            let vote = votes.entry((pair, distance)).or_insert(Vote { distance, marks: 0, first });
            vote.marks += 1;
            vote.first = first.min(vote.first);
        }
    }
    let mut by_pair: BTreeMap<[usize; 2], Vec<Vote>> = BTreeMap::new();
    for ((pair, _), vote) in votes.into_iter().filter(|(_, vote)| vote.marks >= U::FEWEST_VOTES) {
        by_pair.entry(pair).or_default().push(vote);
    }
    for (pair, votes) in &mut by_pair {
        // Runs that are not counted may slip against one another, so their distance holds only where they first meet.
        votes
            .sort_by_key(|vote| ((!runs.all[pair[0]].is_counted).then_some(vote.first), Reverse(vote.marks)));
    }
    Ok(by_pair)
}

/// The likeliest of these votes whose first units are not told apart.
fn first_sound<U: Identifiable>(runs: &Runs<U>, pair: [&Run; 2], votes: &[Vote]) -> Result<Option<Vote>> {
    let unit_at = |run: &Run, position: i64| runs.take(&mut runs.seek(run, position)?);
    for vote in votes {
        let units = unit_at(pair[0], vote.first)?.zip(unit_at(pair[1], vote.first - vote.distance)?);
        if units.is_some_and(|((_, own), (_, other))| own.is_same(&other) != Some(false)) {
            return Ok(Some(*vote));
        }
    }
    Ok(None)
}

/// A link that may be made.
struct Proposal {
    link: Link,
    /// The evidence for it: marks that do not recur, and then units that are the same.
    weight: (usize, usize),
    certainty: Certainty,
}

/// How two runs join, given the votes for them and the distances at which one's start recurs in the other.
fn propose<U: Identifiable>(
    runs: &Runs<U>,
    indexes: [usize; 2],
    votes: &[Vote],
    openings: &[i64],
) -> Result<Option<Proposal>> {
    let pair = indexes.map(|index| &runs.all[index]);
    let voted = first_sound(runs, pair, votes)?;
    let mut others = openings.to_vec();
    if pair[0].is_counted {
        others.extend(votes.iter().take(fit::MOST_DISTANCES).map(|vote| vote.distance));
    } else {
        others.retain(|&distance| votes.iter().all(|vote| vote.distance != distance));
    }
    let choice = fit::choose(runs, pair, voted.map(|vote| vote.distance), &others)?;
    let Some(Choice { fit, certainty }) = choice else { return Ok(None) };
    let voted = voted.filter(|vote| vote.distance == fit.distance);
    let timed = match voted.filter(|_| !pair[0].is_counted) {
        Some(vote) => pace::distance_at_start(runs, pair, [vote.first, vote.first - vote.distance])?,
        None => None,
    };
    let link = Link { run: indexes[1], other: indexes[0], distance: timed.unwrap_or(fit.distance) };
    Ok(Some(Proposal { link, weight: (voted.map_or(0, |vote| vote.marks), fit.matches), certainty }))
}

/// Whether two runs have equally many units, and nothing tells any two at one position apart.
fn are_alike<U: Identifiable>(runs: &Runs<U>, a: &Run, b: &Run) -> Result<bool> {
    for (own, other) in runs.read(a).zip(runs.read(b)) {
        if own?.1.is_same(&other?.1) == Some(false) {
            return Ok(false);
        }
    }
    Ok(a.positions == b.positions)
}

/// Runs that are joined, each by the run that its line goes by. The line of addresses is `None`.
struct Lines {
    line_of: Vec<Option<(usize, usize)>>,
    runs: Vec<Run>,
    moved: Vec<i64>,
}

impl Lines {
    fn are_apart(&self, link: Link) -> bool {
        self.line_of[link.run] != self.line_of[link.other]
    }

    /// Moves the later of two lines onto the earlier.
    fn join(&mut self, Link { run, other, distance }: Link) {
        if self.runs[run].positions.start + distance > self.runs[other].positions.start {
            self.runs[run].starts_in = Some(other);
        } else {
            self.runs[other].starts_in = Some(run);
        }
        let (mover, stays, distance) = if self.line_of[run] > self.line_of[other] {
            (run, other, distance)
        } else {
            (other, run, -distance)
        };
        let from = self.line_of[mover];
        let to = self.line_of[stays];
        let shift = distance + self.moved[stays] - self.moved[mover];
        for (line, moved) in self.line_of.iter_mut().zip(&mut self.moved).filter(|(line, _)| **line == from) {
            *line = to;
            *moved += shift;
        }
    }

    fn positions(&self, run: usize) -> Range<i64> {
        let own = &self.runs[run].positions;
        own.start + self.moved[run]..own.end + self.moved[run]
    }

    fn line(&self, run: usize) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |other| self.line_of[other.index] == self.line_of[run])
    }

    /// The positions of each two runs of one pass, with no addresses, that a link would lay over one another.
    fn overlaps(&self, Link { run, other, distance }: Link) -> Vec<[Range<i64>; 2]> {
        let shift = distance + self.moved[other] - self.moved[run];
        let theirs: Vec<&Run> = self.line(other).collect();
        let pairs = self.line(run).flat_map(|a| theirs.iter().map(move |&b| (a, b)));
        let siblings = pairs.filter(|(a, b)| a.pass == b.pass && !a.has_addresses && !b.has_addresses);
        let place = |(a, b): (&Run, &Run)| {
            let moved = self.positions(a.index);
            [moved.start + shift..moved.end + shift, self.positions(b.index)]
        };
        siblings.map(place).filter(|[a, b]| a.start < b.end && b.start < a.end).collect()
    }

    /// Whether a link that lays runs of one pass over one another means a rewind, and not a second copy of the data.
    /// Another pass must then run on through both, and each must reach beyond the other.
    fn is_rewind(&self, link: Link) -> bool {
        let is_staggered = |[a, b]: &[Range<i64>; 2]| (a.start - b.start) * (a.end - b.end) > 0;
        self.runs[link.run].pass != self.runs[link.other].pass && self.overlaps(link).iter().all(is_staggered)
    }

    fn join_by_marks<U: Identifiable>(
        &mut self,
        runs: &Runs<U>,
        search: Search,
        openings: &BTreeMap<[usize; 2], Vec<i64>>,
    ) -> Result<()> {
        let votes = votes(runs, search)?;
        let mut pairs: BTreeSet<[usize; 2]> = votes.keys().chain(openings.keys()).copied().collect();
        // What only recurring marks speak for waits until the last search has had its say.
        pairs.retain(|pair| {
            self.line_of[pair[0]] != self.line_of[pair[1]]
                && (search == Search::Along || votes.contains_key(pair))
        });
        let mut proposals = Vec::new();
        for pair in pairs {
            let votes = votes.get(&pair).map_or(&[][..], Vec::as_slice);
            proposals.extend(propose(runs, pair, votes, openings.get(&pair).map_or(&[], Vec::as_slice))?);
        }
        proposals
            .sort_by_key(|proposal| (proposal.certainty == Certainty::Ambiguous, Reverse(proposal.weight)));
        for allows_rewinds in [false, true] {
            for &Proposal { link, certainty, .. } in &proposals {
                if self.are_apart(link)
                    && (self.overlaps(link).is_empty() || (allows_rewinds && self.is_rewind(link)))
                {
                    self.runs[link.run].certainty = certainty.max(self.runs[link.run].certainty);
                    self.join(link);
                }
            }
        }
        Ok(())
    }

    /// Two lines that one pass has in one order and another in the other mean a rewind, or that the tape holds one of
    /// them twice. Nothing tells which.
    fn doubt_crossings(&mut self) {
        let mut seen = BTreeSet::new();
        let mut by_pass: Vec<&Run> =
            self.runs.iter().filter(|run| !run.has_addresses && !run.is_backward).collect();
        by_pass.sort_by_key(|run| (run.pass, run.index));
        by_pass.retain(|run| seen.insert((run.pass, self.line_of[run.index])));
        let neighbours = by_pass.windows(2).filter(|pair| pair[0].pass == pair[1].pass);
        let steps: BTreeMap<_, usize> = neighbours
            .map(|pair| ([pair[0], pair[1]].map(|run| self.line_of[run.index]), pair[1].index))
            .collect();
        for (_, &run) in steps.iter().filter(|([from, to], _)| steps.contains_key(&[*to, *from])) {
            self.runs[run].certainty = Certainty::Ambiguous;
        }
    }

    /// With no mark of their own, only runs that are alike from end to end can be joined.
    fn join_alike<U: Identifiable>(&mut self, runs: &Runs<U>) -> Result<()> {
        let uncounted = || runs.all.iter().filter(|run| !run.is_counted);
        for (a, b) in uncounted().flat_map(|a| uncounted().map(move |b| (a, b))) {
            let link = Link { run: a.index, other: b.index, distance: 0 };
            if self.are_apart(link) && self.overlaps(link).is_empty() && are_alike(runs, a, b)? {
                self.join(link);
            }
        }
        Ok(())
    }
}

/// Any tape may have an address, and so may each recording on it. So two runs on the line of addresses are of one family
/// only if they have a unit in common, or if one pass goes on from the first to the second.
fn find_families<U: Identifiable>(runs: &Runs<U>, line: &mut [Run]) -> Result<()> {
    line.sort_by_key(|run| (run.pass, run.index));
    for later in 0..line.len() {
        let goes_on = |earlier: &&Run| {
            earlier.pass == line[later].pass && earlier.positions.end <= line[later].positions.start
        };
        line[later].family = line[..later].last().filter(goes_on).map_or(later, |earlier| earlier.family);
    }
    line.sort_by_key(|run| run.positions.start);
    for later in 0..line.len() {
        for earlier in 0..later {
            let pair = [&line[earlier], &line[later]];
            let families = pair.map(|run| run.family);
            let overlaps = pair[1].positions.start < pair[0].positions.end;
            if families[0] != families[1] && overlaps && fit::share_a_unit(runs, pair)? {
                let joined = line.iter_mut().filter(|run| families.contains(&run.family));
                joined.for_each(|run| run.family = families[0].min(families[1]));
            }
        }
    }
    line.sort_by_key(|run| run.index);
    Ok(())
}

/// A pass with several families shows that addresses may come again on this tape. Each family then gets a line of its own.
fn part_families(line: Vec<Run>) -> Vec<Vec<Run>> {
    let mut family_of_pass = BTreeMap::new();
    if line.iter().all(|run| *family_of_pass.entry(run.pass).or_insert(run.family) == run.family) {
        return vec![line];
    }
    let mut families: BTreeMap<usize, Vec<Run>> = BTreeMap::new();
    line.into_iter().for_each(|run| families.entry(run.family).or_default().push(run));
    let mut lines: Vec<Vec<Run>> = families.into_values().collect();
    lines.sort_by_key(|line| line.iter().map(|run| run.positions.start).min());
    lines
}

/// The runs, in groups whose positions can be compared. Those with addresses come first, and then the others in the
/// order of the captures.
pub(super) fn lines<U: Identifiable>(runs: &Runs<U>) -> Result<Vec<Vec<Run>>> {
    let line_of = runs.all.iter().map(|run| (!run.has_addresses).then_some((run.pass, run.index))).collect();
    let mut lines = Lines { line_of, runs: runs.all.clone(), moved: vec![0; runs.all.len()] };
    let openings = fit::openings(runs)?;
    for search in [Search::First, Search::Along] {
        if lines.line_of.iter().any(|line| *line != lines.line_of[0]) {
            lines.join_by_marks(runs, search, &openings)?;
        }
    }
    lines.join_alike(runs)?;
    lines.doubt_crossings();
    let mut groups: BTreeMap<_, Vec<Run>> = BTreeMap::new();
    for mut run in lines.runs {
        run.shift_by(lines.moved[run.index]);
        groups.entry(lines.line_of[run.index]).or_default().push(run);
    }
    let mut addressed = groups.remove(&None).unwrap_or_default();
    find_families(runs, &mut addressed)?;
    Ok(part_families(addressed).into_iter().chain(groups.into_values()).collect())
}
