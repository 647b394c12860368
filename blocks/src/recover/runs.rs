//! The units of the passes, held in spill files until all are in.

use std::ops::Range;

use anyhow::Result;

use super::Identifiable;
use crate::files::{Spill, Ticket};

/// The units from one entry of a run's index to the next.
const INDEX_STRIDE: i64 = 64;

/// How sure a run's place among the others is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Certainty {
    #[default]
    Proved,
    /// One unit alone speaks for it.
    Slight,
    /// It matches another from end to end, though it would fit elsewhere too.
    Assumed,
    /// It fits at more than one place, or only fill speaks for this one.
    Ambiguous,
}

/// Units of one pass that follow one another. It is read from the front.
#[derive(Clone, Debug, Default)]
pub(super) struct Run {
    /// Its index among the runs, and that of the one which it starts within.
    pub(super) index: usize,
    pub(super) starts_in: Option<usize>,
    pub(super) pass: usize,
    /// The positions of its units. They are addresses if it `has_addresses`, and otherwise count from its first.
    pub(super) positions: Range<i64>,
    pub(super) has_addresses: bool,
    pub(super) is_counted: bool,
    /// Its capture has it from its end to its start.
    pub(super) is_backward: bool,
    /// Its units share samples, as records that are spread over several channels do. Their timing then gives no order.
    pub(super) is_interleaved: bool,
    /// The units that seem to be lost in the break before it.
    pub(super) lost_before: u64,
    pub(super) certainty: Certainty,
    /// It is the same for the runs that are proved to be of one recording, and lowest for those of the first pass.
    pub(super) family: usize,
    /// Some unit has a mark. Without one it is too faint to be of any recording, or of another.
    pub(super) has_marks: bool,
    first_sample: u64,
    last_samples: Range<u64>,
    units: i64,
    /// Where its units lie in the pass's spill file.
    bytes: Ticket,
    /// What is added to the position that is stored with a unit.
    shift: i64,
}

impl Run {
    /// Whether it has at most every second unit, as a capture of only some of the heads has.
    pub(super) fn is_of_some_heads(&self) -> bool {
        self.units > 1 && 2 * self.units <= self.positions.end - self.positions.start + 1
    }

    pub(super) fn shift_by(&mut self, units: i64) {
        self.shift += units;
        self.positions = self.positions.start + units..self.positions.end + units;
    }

    /// The same for one whose units before this position have been taken.
    pub(super) fn starting_at(self, position: i64) -> Run {
        Run { positions: position..self.positions.end, ..self }
    }
}

struct Pass<S> {
    /// Each with its position.
    units: Spill<(i64, S)>,
    latest_run: Option<usize>,
}

/// The runs of all the passes, in the order of arrival.
pub(super) struct Runs<U: Identifiable> {
    passes: Vec<Pass<U::Spilled>>,
    pub(super) all: Vec<Run>,
    /// For each, the stored position and the place in the spill file of some of its units.
    indexes: Vec<Vec<(i64, u64)>>,
}

impl<U: Identifiable> Runs<U> {
    pub(super) fn new() -> Self {
        Runs { passes: Vec::new(), all: Vec::new(), indexes: Vec::new() }
    }

    pub(super) fn push(&mut self, unit: &U) -> Result<()> {
        let Some(place) = unit.placement() else { return Ok(()) };
        let count = self.passes.len().max(place.capture + 1);
        self.passes.resize_with(count, || Pass { units: Spill::default(), latest_run: None });
        let pass = &mut self.passes[place.capture];
        let run = match pass.latest_run.filter(|_| !place.starts_segment) {
            Some(latest) => {
                let run = &mut self.all[latest];
                run.positions.end += place.missing_before as i64 + 1;
                run.is_backward = place.samples.start < run.first_sample;
                run
            }
            None => self.all.push_mut(Run {
                index: *pass.latest_run.insert(self.all.len()),
                pass: place.capture,
                positions: 0..1,
                is_counted: place.is_counted,
                lost_before: place.missing_before,
                first_sample: place.samples.start,
                ..Run::default()
            }),
        };
        // The latest address counts, so units from before the addresses start again at zero lie below it.
        if let Some(address) = place.address {
            run.shift_by(address as i64 + 1 - run.positions.end);
            run.has_addresses = true;
        }
        let before = std::mem::replace(&mut run.last_samples, place.samples.clone());
        run.is_interleaved |= before.start.max(place.samples.start) < before.end.min(place.samples.end);
        run.units += 1;
        run.has_marks = run.has_marks || !unit.marks().is_empty();
        let stored = run.positions.end - 1 - run.shift;
        let ticket = pass.units.put(&(stored, unit.spilled()))?;
        self.indexes.resize_with(self.indexes.len().max(run.index + 1), Vec::new);
        let index = &mut self.indexes[run.index];
        if index.last().is_none_or(|&(last, _)| stored >= last + INDEX_STRIDE) {
            index.push((stored, ticket.start));
        }
        run.bytes = if run.bytes.is_empty() { ticket } else { run.bytes.start..ticket.end };
        Ok(())
    }

    /// Takes the first unit off a run, and gives it with its position.
    pub(super) fn take(&self, run: &mut Run) -> Result<Option<(i64, U)>> {
        if run.bytes.is_empty() {
            return Ok(None);
        }
        let (position, unit) = self.passes[run.pass].units.take_first(&mut run.bytes)?;
        Ok(Some((position + run.shift, U::restored(unit))))
    }

    /// The rest of a run from a position on.
    pub(super) fn seek(&self, run: &Run, position: i64) -> Result<Run> {
        let index = &self.indexes[run.index];
        let entry = index[..index.partition_point(|&(stored, _)| stored + run.shift <= position)].last();
        let mut rest = run.clone();
        rest.bytes.start = entry.map_or(0, |&(_, start)| start).max(run.bytes.start);
        let mut ahead = rest.clone();
        while self.take(&mut ahead)?.is_some_and(|(own, _)| own < position) {
            rest = ahead.clone();
        }
        Ok(rest)
    }

    /// The units of a run, each with its position.
    pub(super) fn read(&self, run: &Run) -> impl Iterator<Item = Result<(i64, U)>> {
        let mut rest = run.clone();
        std::iter::from_fn(move || self.take(&mut rest).transpose())
    }
}
