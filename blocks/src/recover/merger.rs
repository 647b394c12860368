//! Joining several passes over one tape, unit by unit.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use anyhow::Result;

use super::runs::{Run, Runs};
use super::{Identifiable, align, slip};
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

/// A run that is being read.
struct Cursor<U> {
    position: i64,
    unit: U,
    /// The run from that unit on, and from the next.
    from_here: Run,
    rest: Run,
    /// Some of its units have been given, so its place among the others is proved.
    has_begun: bool,
    /// Its next units that lie where another run has different ones.
    unplaced: usize,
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
    /// No pass counts its units, and nothing shows where among the others this one belongs.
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
        align::lines(&self.runs)?.into_iter().for_each(|line| self.add_line(line));
        Ok(self.lines.len() <= 1)
    }

    /// The captures so far that have other data than an earlier one at the same place.
    pub fn conflicting(&self) -> impl Iterator<Item = usize> {
        self.conflicting.iter().copied()
    }

    fn add_line(&mut self, mut line: Vec<Run>) {
        line.sort_by_key(|run| Reverse(run.positions.start));
        self.lines.extend(Some(line).filter(|line| !line.is_empty()));
    }

    fn advance(&mut self, from_here: Run, has_begun: bool, unplaced: usize) -> Result<()> {
        let mut rest = from_here.clone();
        if let Some((position, unit)) = self.runs.take(&mut rest)? {
            self.open.push(Cursor { position, unit, from_here, rest, has_begun, unplaced });
        }
        Ok(())
    }

    /// Opens the runs that have begun, and gives the next position.
    fn next_position(&mut self) -> Result<Option<i64>> {
        while let Some(line) = self.lines.front_mut() {
            let next = self.open.iter().map(|cursor| cursor.position).min();
            if let Some(run) = line.pop_if(|run| next.is_none_or(|next| run.positions.start <= next)) {
                self.advance(run, false, 0)?;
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

    /// Moves an open run further on, with the runs that start within it.
    fn delay(&mut self, index: usize, units: usize) {
        let cursor = &mut self.open[index];
        cursor.position += units as i64;
        self.in_step_until.retain(|pair, _| !pair.contains(&cursor.rest.index));
        let waiting = self.lines[0].iter_mut().filter(|run| run.starts_in == Some(cursor.rest.index));
        waiting.for_each(|run| run.shift_by(units as i64));
        cursor.from_here.shift_by(units as i64);
        cursor.rest.shift_by(units as i64);
        self.lines[0].sort_by_key(|run| Reverse(run.positions.start));
    }

    /// If a run that is not counted has slipped against the first that is open, delays one of the two, and tells so.
    fn undo_slip(&mut self, index: usize) -> Result<bool> {
        let lead = &self.open[0];
        let other = &self.open[index];
        let pair = [lead.rest.index, other.rest.index];
        let verdict = lead.unit.is_same(&other.unit);
        let is_in_step =
            verdict.is_none() && self.in_step_until.get(&pair).is_some_and(|&end| lead.position < end);
        if other.rest.is_counted || verdict == Some(true) || is_in_step {
            return Ok(false);
        }
        let meeting = slip::next_meeting(&self.runs, [lead, other].map(|cursor| cursor.from_here.clone()))?;
        // Counting is enough only if both have equally many units up to there, or if they never meet again.
        let [own, theirs] = match meeting {
            Some([own, theirs]) if own != theirs || (own > 0 && verdict.is_some()) => [own, theirs],
            _ => {
                self.in_step_until
                    .insert(pair, meeting.map_or(i64::MAX, |[own, _]| lead.position + own as i64));
                return Ok(false);
            }
        };
        if own > 0 || (lead.has_begun && !other.has_begun) {
            self.open[index].unplaced = theirs;
        }
        if own > 0 {
            self.delay(index, own)
        } else {
            self.delay(0, theirs)
        }
        Ok(true)
    }

    /// Takes out the runs that have a unit at the next position.
    fn next_cursors(&mut self) -> Result<Vec<Cursor<U>>> {
        'again: while let Some(position) = self.next_position()? {
            self.open.sort_by_key(|cursor| (cursor.position, !cursor.has_begun, cursor.rest.pass));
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
        let Some(first) = here.first() else { return Ok(None) };
        let position = first.position;
        let is_counted = first.rest.is_counted;
        let spans_gap = |cursor: &Cursor<U>| Some(cursor.rest.positions.start) <= self.last;
        let is_within_a_run = here.iter().chain(&self.open).any(spans_gap);
        let is_unplaced =
            !is_counted && (self.lines_done > 0 || here.iter().all(|cursor| cursor.unplaced > 0));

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
            readings.extend((!is_dropped).then_some(cursor.unit));
            self.advance(cursor.rest, true, cursor.unplaced.saturating_sub(1))?;
        }

        let skipped = self.last.replace(position).map(|last| (position - last - 1) as u64);
        let missing = skipped.filter(|&units| is_within_a_run || units <= LONGEST_SKIP);
        Ok(Some(Merged {
            readings,
            missing_before: missing.filter(|_| is_counted).unwrap_or(0),
            // The units before may have come from a run that has just proved to be another recording.
            starts_segment: missing.is_none() || has_conflict,
            is_unplaced,
        }))
    }
}
