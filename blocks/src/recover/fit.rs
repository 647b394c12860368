//! Choosing among the distances at which two runs may overlap. Tapes repeat themselves, so more than one may fit.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::Identifiable;
use super::runs::{Certainty, Run, Runs};

/// The units at the start of a run that are looked for in the others, and the marks of each.
const OPENING_UNITS: usize = 4;
const OPENING_MARKS: usize = 8;

/// The distances that are tried for two runs: the first that are found, and as many of the last.
pub(super) const MOST_DISTANCES: usize = 32;

/// The units that are compared at one distance if it has rivals, and if it has none.
const LONGEST_WALK: usize = 1 << 14;
const SHORT_WALK: usize = 64;

/// So many identifications that differ, with none that agrees, rule a distance out.
const TELLING_LABELS: usize = 3;

/// How the units of two runs compare at one distance.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fit {
    /// What the positions of the later run gain.
    pub(super) distance: i64,
    /// The units that are the same, and those of them that are not fill.
    pub(super) matches: usize,
    varied: usize,
    agreeing_labels: usize,
    differing_labels: usize,
    has_conflict: bool,
}

impl Fit {
    /// Compares the overlap until a conflict, or until it `has_seen_enough`.
    fn walk<U: Identifiable>(
        runs: &Runs<U>,
        [earlier, later]: [&Run; 2],
        distance: i64,
        has_seen_enough: impl Fn(&Fit, usize) -> bool,
    ) -> Result<Fit> {
        let start = earlier.positions.start.max(later.positions.start + distance);
        let mut own = runs.seek(earlier, start)?;
        let mut theirs = runs.seek(later, start - distance)?;
        theirs.shift_by(distance);
        let mut fit = Fit { distance, ..Fit::default() };
        let mut compared = 0;
        let mut next = [runs.take(&mut own)?, runs.take(&mut theirs)?];
        while let [Some((here, a)), Some((there, b))] = &next
            && !fit.has_conflict
            && !has_seen_enough(&fit, compared)
        {
            let order = here.cmp(there);
            if order.is_eq() {
                compared += usize::from(fit.add(a, b));
            }
            if order.is_le() {
                next[0] = runs.take(&mut own)?;
            }
            if order.is_ge() {
                next[1] = runs.take(&mut theirs)?;
            }
        }
        Ok(fit)
    }

    /// Tells whether the two could be compared.
    fn add<U: Identifiable>(&mut self, a: &U, b: &U) -> bool {
        let verdict = a.is_same(b);
        let is_guessed = [a, b].iter().any(|unit| unit.placement().is_some_and(|place| place.is_guessed));
        self.has_conflict = verdict == Some(false) && !is_guessed;
        self.matches += usize::from(verdict == Some(true));
        self.varied += usize::from(verdict == Some(true) && !a.is_fill() && !b.is_fill());
        let labels = a.labels_agree(b);
        self.agreeing_labels += usize::from(labels == Some(true));
        self.differing_labels += usize::from(labels == Some(false));
        verdict.is_some()
    }
}

/// Whether two runs on one line have a unit in common that is not fill.
pub(super) fn share_a_unit<U: Identifiable>(runs: &Runs<U>, pair: [&Run; 2]) -> Result<bool> {
    Ok(Fit::walk(runs, pair, 0, |fit, _| fit.varied > 0)?.varied > 0)
}

/// The indexes of two runs, that of the earlier pass first, and the distance from the later's positions to its.
pub(super) fn in_order([run, other]: [&Run; 2], distance: i64) -> ([usize; 2], i64) {
    if (other.pass, other.index) < (run.pass, run.index) {
        ([other.index, run.index], distance)
    } else {
        ([run.index, other.index], -distance)
    }
}

/// Of two runs that overlap, one starts within the other. This gives each distance at which one does by its marks.
pub(super) fn openings<U: Identifiable>(runs: &Runs<U>) -> Result<BTreeMap<[usize; 2], Vec<i64>>> {
    let mut sought: HashMap<u64, Vec<(&Run, i64)>> = HashMap::new();
    for run in runs.all.iter().filter(|run| !run.has_addresses) {
        let marked = runs.read(run).map(|unit| unit.map(|(position, unit)| (position, unit.marks())));
        for unit in
            marked.filter(|unit| !unit.as_ref().is_ok_and(|(_, marks)| marks.is_empty())).take(OPENING_UNITS)
        {
            let (position, marks) = unit?;
            for &mark in marks.iter().step_by(marks.len().div_ceil(OPENING_MARKS)) {
                sought.entry(mark).or_default().push((run, position));
            }
        }
    }
    let mut found: BTreeMap<[usize; 2], Vec<i64>> = BTreeMap::new();
    for other in runs.all.iter().filter(|_| !sought.is_empty()) {
        for unit in runs.read(other) {
            let (there, unit) = unit?;
            let places = unit.marks().into_iter().filter_map(|mark| sought.get(&mark)).flatten();
            for &(run, here) in places.filter(|(run, _)| run.pass != other.pass) {
                let (pair, distance) = in_order([run, other], there - here);
                let distances = found.entry(pair).or_default();
                if !distances.contains(&distance) {
                    distances.push(distance);
                }
                if distances.len() > MOST_DISTANCES {
                    distances.remove(MOST_DISTANCES / 2);
                }
            }
        }
    }
    Ok(found)
}

/// The distance that two runs are joined at.
pub(super) struct Choice {
    pub(super) fit: Fit,
    pub(super) certainty: Certainty,
}

/// Chooses by the units' content, then by their identification, and then by the order of the passes. `voted` is the
/// distance that marks which do not recur speak for.
pub(super) fn choose<U: Identifiable>(
    runs: &Runs<U>,
    pair: [&Run; 2],
    voted: Option<i64>,
    others: &[i64],
) -> Result<Option<Choice>> {
    let mut distances: Vec<i64> = others.iter().copied().chain(voted).collect();
    distances.sort_by_key(|&distance| (distance.abs(), distance));
    distances.dedup();
    let longest = if distances.len() > 1 { LONGEST_WALK } else { SHORT_WALK };
    let walk = |&distance: &i64| Fit::walk(runs, pair, distance, |_, compared| compared >= longest);
    let mut fits = distances.iter().map(walk).collect::<Result<Vec<Fit>>>()?;

    let is_sound = |fit: &Fit| fit.matches > 0 && !fit.has_conflict;
    let has_labels = fits.iter().any(|fit| is_sound(fit) && fit.agreeing_labels > fit.differing_labels);
    let count = fits.len();
    fits.retain(|fit| match has_labels {
        true => fit.differing_labels <= fit.agreeing_labels,
        false => fit.agreeing_labels > 0 || fit.differing_labels < TELLING_LABELS,
    });
    let labels_tell = fits.len() < count;
    let by_votes = fits.iter().copied().find(|fit| Some(fit.distance) == voted);
    // Runs that are not counted may slip against one another, so a conflict does not rule their distance out.
    let may_slip = |fit: &Fit| !pair[0].is_counted && Some(fit.distance) == voted;
    fits.retain(|fit| is_sound(fit) || may_slip(fit));
    // The units that have voted may lie beyond the walk's end, or have only pieces in common.
    let is_varied = |fit: &Fit| {
        fit.varied > 0
            || (Some(fit.distance) == voted && (fit.has_conflict || !(1..longest).contains(&fit.matches)))
    };
    let has_varied = fits.iter().any(is_varied);
    fits.retain(|fit| is_varied(fit) || !has_varied);

    let [earlier, later] = pair.map(|run| run.positions.clone());
    let is_whole = |fit: &Fit| earlier == (later.start + fit.distance..later.end + fit.distance);
    let is_in_order = |fit: &Fit| later.start + fit.distance >= earlier.start;
    let Some(&fit) = fits.iter().max_by_key(|fit| (is_whole(fit), is_in_order(fit), fit.matches)) else {
        return Ok(by_votes.map(|fit| Choice { fit, certainty: Certainty::Proved }));
    };
    let certainty = match (is_whole(&fit), fits.len()) {
        _ if fit.differing_labels > fit.agreeing_labels && fit.matches < TELLING_LABELS => {
            Certainty::Ambiguous
        }
        (true, 1) => Certainty::Proved,
        (true, _) => Certainty::Assumed,
        (false, 1) if has_varied && fit.matches == 1 && !fit.has_conflict && !pair[0].is_counted => {
            Certainty::Slight
        }
        (false, 1) if has_varied || labels_tell => Certainty::Proved,
        (false, _) => Certainty::Ambiguous,
    };
    Ok(Some(Choice { fit, certainty }))
}
