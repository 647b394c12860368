//! Joining several passes over one tape, unit by unit.

mod slips;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use anyhow::Result;

use super::elsewhere::Elsewhere;
use super::pace::{self, Landmark};
use super::runs::{Certainty, Run, Runs};
use super::{Identifiable, align};
use crate::output::LONGEST_SKIP;

/// Gives the units of a further pass, each told of its capture by `label`, with those of the passes before.
pub(crate) fn add_pass<U>(
    [earlier, next]: &mut [VecDeque<U>; 2],
    out: &mut Vec<U>,
    label: impl FnMut(&mut U),
) {
    next.iter_mut().for_each(label);
    out.extend(earlier.drain(..).chain(next.drain(..)));
}

/// What notes call a pass.
pub(crate) fn capture_name(pass: usize) -> String {
    format!("capture {}", pass + 1)
}

/// A run that is being read.
struct Cursor<U> {
    position: i64,
    unit: U,
    /// The run from that unit on, and from the next.
    from_here: Run,
    rest: Run,
    past: Past,
}

/// What is known of a run from the units before.
#[derive(Clone, Default)]
struct Past {
    /// Some of its units have been given, so its place among the others is proved.
    has_begun: bool,
    /// Its next units that lie where another run has different ones.
    unplaced: usize,
    /// The samples of its last unit, if that is verified.
    verified: Option<Range<u64>>,
}

impl<U: Identifiable> Cursor<U> {
    fn is_guessed(&self) -> bool {
        self.unit.placement().is_some_and(|place| place.is_guessed)
    }
}

/// One unit of the tape, and each reading of it.
pub struct Merged<U> {
    /// In the order of the captures, but for those whose place is a guess, which come last. There is at least one.
    pub readings: Vec<U>,
    /// The units just before it that no pass has.
    pub missing_before: u64,
    /// It does not follow the unit before it on the tape.
    pub starts_segment: bool,
    /// Nothing proves where among the others this one belongs.
    pub is_unplaced: bool,
}

/// Takes the ordered units of all the passes, and once they have ended, gives each unit once with all its readings.
///
/// Passes may start anywhere and overlap in any way, so they wait in spill files. Memory grows only with their segments.
pub struct Merger<U: Identifiable> {
    runs: Runs<U>,
    /// The runs that are yet to be opened, in groups whose positions can be compared, each with its latest first.
    lines: VecDeque<Vec<Run>>,
    lines_done: usize,
    open: Vec<Cursor<U>>,
    /// The runs of this line that have proved to be another recording. They make a line of their own.
    apart: Vec<Run>,
    conflicting: BTreeSet<usize>,
    /// For two runs that are not counted, the position up to which they are known not to slip.
    in_step_until: BTreeMap<[usize; 2], i64>,
    /// For two such runs, the last unit that both have verified, as the first of them has it.
    landmarks: BTreeMap<[usize; 2], Landmark>,
    elsewhere: Elsewhere,
    /// The passes that fit others at more than one place, and those that only their addresses join to the first.
    uncertain: BTreeSet<(usize, Certainty)>,
    unproved: BTreeSet<usize>,
    /// The position of the last unit given from this line.
    last: Option<i64>,
}

impl<U: Identifiable> Default for Merger<U> {
    fn default() -> Self {
        Merger {
            runs: Runs::new(),
            lines: VecDeque::new(),
            lines_done: 0,
            open: Vec::new(),
            apart: Vec::new(),
            conflicting: BTreeSet::new(),
            in_step_until: BTreeMap::new(),
            landmarks: BTreeMap::new(),
            elsewhere: Elsewhere::default(),
            uncertain: BTreeSet::new(),
            unproved: BTreeSet::new(),
            last: None,
        }
    }
}

impl<U: Identifiable> Merger<U> {
    /// Takes the next unit of any pass.
    pub fn push(&mut self, unit: &U) -> Result<()> {
        self.runs.push(unit)
    }

    /// Lines the passes up once all are in, and tells whether they make one line.
    pub fn align(&mut self) -> Result<bool> {
        for line in align::lines(&self.runs)? {
            let marked = || line.iter().filter(|run| run.has_marks);
            let first_family = marked().map(|run| run.family).min();
            let uncertain = line.iter().filter(|run| run.certainty > Certainty::Proved);
            self.uncertain.extend(uncertain.map(|run| (run.pass, run.certainty)));
            self.unproved.extend(marked().filter(|run| Some(run.family) > first_family).map(|run| run.pass));
            self.add_line(line);
        }
        Ok(self.lines.len() <= 1)
    }

    /// What the alignment has had to guess, with each pass called by its `name`.
    pub fn guesses(&self, name: impl Fn(usize) -> String) -> Vec<String> {
        let uncertain = self.uncertain.iter().map(|&(pass, certainty)| {
            let repeats = "fits the others at more than one place, since the tape may repeat itself";
            let name = name(pass);
            match certainty {
                Certainty::Slight => format!("{name} has only one record in common with the others. If the tape holds that twice, what lies between is missing"),
                Certainty::Assumed => format!("{name} {repeats}. It matches one from end to end, and is taken to be of the same stretch"),
                _ => format!("{name} {repeats}. What it holds is flagged. A pass that covers both would settle it"),
            }
        });
        let unproved = self.unproved.iter().map(|&pass| {
            format!(
                "{} has no data but fill in common with the others, so nothing proves that it is of the same tape. Unless each holds only some of the heads, what it puts in their holes is flagged. Let it overlap tracks that they have verified",
                name(pass)
            )
        });
        uncertain.chain(unproved).collect()
    }

    /// Whether other passes have given the units that lie in these samples of a capture. It knows once all are given.
    pub fn has_elsewhere(&self, capture: usize, samples: &Range<u64>) -> bool {
        self.elsewhere.covers(capture, samples)
    }

    /// The captures so far that have other data than an earlier one at the same place.
    pub fn conflicting(&self) -> impl Iterator<Item = usize> {
        self.conflicting.iter().copied()
    }

    fn add_line(&mut self, mut line: Vec<Run>) {
        line.sort_by_key(|run| Reverse(run.positions.start));
        self.lines.extend(Some(line).filter(|line| !line.is_empty()));
    }

    fn advance(&mut self, from_here: Run, past: Past) -> Result<()> {
        let mut rest = from_here.clone();
        if let Some((position, unit)) = self.runs.take(&mut rest)? {
            self.open.push(Cursor { position, unit, from_here, rest, past });
        }
        Ok(())
    }

    /// Opens the runs that have begun, and gives the next position.
    fn next_position(&mut self) -> Result<Option<i64>> {
        while let Some(line) = self.lines.front_mut() {
            let next = self.open.iter().map(|cursor| cursor.position).min();
            if let Some(run) = line.pop_if(|run| next.is_none_or(|next| run.positions.start <= next)) {
                self.advance(run, Past::default())?;
            } else if next.is_some() {
                return Ok(next);
            } else {
                self.lines.pop_front();
                self.lines_done += 1;
                self.last = None;
                let apart = std::mem::take(&mut self.apart);
                self.add_line(apart);
            }
        }
        Ok(None)
    }

    /// Takes out the runs that have a unit at the next position.
    fn next_cursors(&mut self) -> Result<Vec<Cursor<U>>> {
        'again: while let Some(position) = self.next_position()? {
            self.open.sort_by_key(|cursor| (cursor.position, !cursor.past.has_begun, cursor.rest.pass));
            let count = self.open.partition_point(|cursor| cursor.position == position);
            for index in 1..count {
                if self.undo_slip(index)? {
                    continue 'again;
                }
            }
            return Ok(self.open.drain(..count).collect());
        }
        Ok(Vec::new())
    }

    /// The next unit of the tape. `None` means the end.
    pub fn next_unit(&mut self) -> Result<Option<Merged<U>>> {
        let mut here = self.next_cursors()?;
        here.sort_by_key(|cursor| (cursor.is_guessed(), cursor.rest.pass));
        let Some(first) = here.first() else {
            self.elsewhere.end_segment();
            return Ok(None);
        };
        let position = first.position;
        let is_counted = first.rest.is_counted;
        let spans_gap = |cursor: &Cursor<U>| Some(cursor.rest.positions.start) <= self.last;
        let is_within_a_run = here.iter().chain(&self.open).any(spans_gap);
        let is_stray =
            !is_counted && (self.lines_done > 0 || here.iter().all(|cursor| cursor.past.unplaced > 0));
        let is_ambiguous = here.iter().any(|cursor| cursor.rest.certainty == Certainty::Ambiguous);
        let family = here.iter().map(|cursor| &cursor.rest).find(|run| run.has_marks).map(|run| run.family);
        let is_foreign = |run: &Run| run.has_marks && family.is_some_and(|family| run.family != family);
        let beginning = here.iter().filter(|cursor| !cursor.past.has_begun);
        let lost_in_break = beginning.map(|cursor| cursor.rest.lost_before).max();
        let mut is_unproved = self.open.iter().any(|cursor| is_foreign(&cursor.rest));
        // Heads that were captured apart can have no track in common.
        let are_heads = here.iter().chain(&self.open).all(|cursor| cursor.rest.is_of_some_heads());
        self.set_landmarks(&here);

        let mut readings: Vec<U> = Vec::new();
        let mut has_conflict = false;
        for cursor in here {
            let verdict = readings.iter().filter_map(|reading| reading.is_same(&cursor.unit)).min();
            let is_dropped = !readings.is_empty() && cursor.is_guessed() && verdict != Some(true);
            if verdict == Some(false) && !is_dropped {
                has_conflict = true;
                self.conflicting.insert(cursor.rest.pass);
                self.apart.push(cursor.from_here.starting_at(position));
                continue;
            }
            is_unproved |= is_foreign(&cursor.rest) && verdict != Some(true);
            let verified = pace::samples_of(&cursor.unit).filter(|_| cursor.unit.is_verified());
            let past = Past { has_begun: true, unplaced: cursor.past.unplaced.saturating_sub(1), verified };
            readings.extend((!is_dropped).then_some(cursor.unit));
            self.advance(cursor.rest, past)?;
        }

        let skipped = self.last.replace(position).map(|last| (position - last - 1) as u64);
        let missing = skipped.filter(|&units| is_within_a_run || units <= LONGEST_SKIP);
        // The units before may have come from a run that has just proved to be another recording.
        let starts_segment = missing.is_none() || has_conflict;
        if starts_segment {
            self.elsewhere.end_segment();
        }
        let places: Vec<_> =
            readings.iter().filter_map(|unit| Some((unit.placement()?, unit.is_verified()))).collect();
        self.elsewhere.add(missing.unwrap_or(0), &places);
        Ok(Some(Merged {
            readings,
            missing_before: missing.or(lost_in_break).filter(|_| is_counted).unwrap_or(0),
            starts_segment,
            is_unplaced: is_stray || is_ambiguous || (is_unproved && !are_heads),
        }))
    }
}
