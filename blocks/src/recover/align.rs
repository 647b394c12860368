//! Putting the runs of several passes on common lines of positions: by address, or else by their marks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::Identifiable;
use super::runs::{Run, Runs};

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

/// For each link that some marks speak for, how many, and the position of the first.
fn votes<U: Identifiable>(runs: &Runs<U>, search: Search) -> Result<BTreeMap<Link, (usize, i64)>> {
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
            let (count, first) =
                votes.entry(Link { run, other, distance: there - here }).or_insert((0, here));
            *count += 1;
            *first = here.min(*first);
        }
    }
    Ok(votes)
}

fn unit_at<U: Identifiable>(runs: &Runs<U>, run: usize, position: i64) -> Result<Option<U>> {
    let found = runs.read(&runs.all[run]).find(|unit| !unit.as_ref().is_ok_and(|(own, _)| *own < position));
    Ok(found.transpose()?.map(|(_, unit)| unit))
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

    fn join_by_marks<U: Identifiable>(&mut self, runs: &Runs<U>, search: Search) -> Result<()> {
        let mut links: Vec<_> =
            votes(runs, search)?.into_iter().filter(|(_, (count, _))| *count >= U::FEWEST_VOTES).collect();
        // Runs that are not counted may slip against one another, so their distance holds only where they first meet.
        links.sort_by_key(|&(link, (count, first))| {
            ((!runs.all[link.run].is_counted).then_some(first), Reverse(count))
        });
        for (link, (_, first)) in links {
            if !self.are_apart(link) {
                continue;
            }
            let pair = unit_at(runs, link.run, first)?.zip(unit_at(runs, link.other, first + link.distance)?);
            if pair.is_some_and(|(own, other)| own.is_same(&other) != Some(false)) {
                self.join(link);
            }
        }
        Ok(())
    }

    /// With no mark of their own, only runs that are alike from end to end can be joined.
    fn join_alike<U: Identifiable>(&mut self, runs: &Runs<U>) -> Result<()> {
        let uncounted = || runs.all.iter().filter(|run| !run.is_counted);
        for (a, b) in uncounted().flat_map(|a| uncounted().map(move |b| (a, b))) {
            let link = Link { run: a.index, other: b.index, distance: 0 };
            if self.are_apart(link) && are_alike(runs, a, b)? {
                self.join(link);
            }
        }
        Ok(())
    }
}

/// The runs, in groups whose positions can be compared. Those with addresses come first, and then the others in the
/// order of the captures.
pub(super) fn lines<U: Identifiable>(runs: &Runs<U>) -> Result<Vec<Vec<Run>>> {
    let line_of = runs.all.iter().map(|run| (!run.has_addresses).then_some((run.pass, run.index))).collect();
    let mut lines = Lines { line_of, runs: runs.all.clone(), moved: vec![0; runs.all.len()] };
    for search in [Search::First, Search::Along] {
        if lines.line_of.iter().any(|line| *line != lines.line_of[0]) {
            lines.join_by_marks(runs, search)?;
        }
    }
    lines.join_alike(runs)?;
    let mut groups: BTreeMap<_, Vec<Run>> = BTreeMap::new();
    for mut run in lines.runs {
        run.shift_by(lines.moved[run.index]);
        groups.entry(lines.line_of[run.index]).or_default().push(run);
    }
    Ok(groups.into_values().collect())
}
