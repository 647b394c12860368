//! Telling by their timing which units of two runs lie at one place, where a count cannot.
//!
//! A dropout may cut a block in two or wipe it out. Its distance from a block that both runs have stays the same.

use std::ops::Range;

use anyhow::Result;

use super::runs::{Run, Runs};
use super::{Identifiable, Unit};

/// The cells, and the share of a distance, by which two runs may differ on a place. A gap has 2,500 or more.
const SLACK_CELLS: f64 = 500.0;
const SLACK_SHARE: f64 = 0.03;

/// The units that timing is followed over, at most.
pub(super) const MOST_TIMED: usize = 256;

/// A unit that places in its run are measured from.
#[derive(Clone, Debug)]
pub(super) struct Landmark {
    samples: Range<u64>,
    samples_per_cell: f64,
    is_backward: bool,
}

/// The samples of a unit that was found.
pub(super) fn samples_of(unit: &impl Unit) -> Option<Range<u64>> {
    unit.placement().map(|place| place.samples).filter(|samples| !samples.is_empty())
}

impl Landmark {
    pub(super) fn at(unit: &impl Unit, run: &Run) -> Option<Self> {
        let samples_per_cell =
            unit.placement()?.samples_per_cell.filter(|&cell| cell > 0.0 && !run.is_interleaved)?;
        Some(Landmark { samples: samples_of(unit)?, samples_per_cell, is_backward: run.is_backward })
    }

    /// Where these samples lie along the tape, in cells after its end.
    pub(super) fn cells_of(&self, samples: &Range<u64>) -> Range<f64> {
        let cells = |from: u64, to: u64| (to as f64 - from as f64) / self.samples_per_cell;
        if self.is_backward {
            cells(samples.end, self.samples.start)..cells(samples.start, self.samples.start)
        } else {
            cells(self.samples.end, samples.start)..cells(self.samples.end, samples.end)
        }
    }

    /// Whether it is as far from here to the next unit that two runs share, in both. If so, the second's cells are
    /// scaled to suit the first's.
    pub(super) fn prove([own, theirs]: &mut [Landmark; 2], next: &[Landmark; 2]) -> bool {
        let expected = own.cells_of(&next[0].samples).end;
        let found = theirs.cells_of(&next[1].samples).end;
        let agrees =
            expected > 0.0 && found > 0.0 && (expected - found).abs() < SLACK_CELLS + SLACK_SHARE * expected;
        if agrees {
            theirs.samples_per_cell *= found / expected;
        }
        agrees
    }
}

pub(super) fn is_before(one: &Range<f64>, other: &Range<f64>) -> bool {
    one.end + SLACK_CELLS < other.start
}

pub(super) fn is_within(inner: &Range<f64>, outer: &Range<f64>) -> bool {
    inner.start > outer.start - SLACK_CELLS && inner.end < outer.end + SLACK_CELLS
}

/// A unit before the one at which two runs meet.
struct Earlier {
    position: i64,
    cells: Range<f64>,
    is_verified: bool,
}

/// The last units of a run before a position, if all have a place.
fn units_before<U: Identifiable>(runs: &Runs<U>, run: &Run, meeting: i64) -> Result<Option<Vec<Earlier>>> {
    let mut seen = Vec::new();
    for unit in runs.read(&runs.seek(run, meeting - MOST_TIMED as i64)?) {
        let (position, unit) = unit?;
        if position < meeting {
            seen.push((position, samples_of(&unit), unit.is_verified()));
            continue;
        }
        let landmark = Landmark::at(&unit, run);
        let place = |(position, samples, is_verified): (i64, Option<Range<u64>>, bool)| {
            Some(Earlier { position, cells: landmark.as_ref()?.cells_of(&samples?), is_verified })
        };
        return Ok(seen.into_iter().map(place).collect());
    }
    Ok(None)
}

/// The distance at which one of two runs starts within the other, if they meet at these positions and bad units
/// before that may have upset the count.
pub(super) fn distance_at_start<U: Identifiable>(
    runs: &Runs<U>,
    pair: [&Run; 2],
    meeting: [i64; 2],
) -> Result<Option<i64>> {
    let Some(own) = units_before(runs, pair[0], meeting[0])? else { return Ok(None) };
    let Some(theirs) = units_before(runs, pair[1], meeting[1])? else { return Ok(None) };
    let Some((first, their_first)) = own.first().zip(theirs.first()) else { return Ok(None) };
    let (inner, start, outer, sign) = if their_first.cells.start >= first.cells.start {
        (pair[1], their_first, &own, 1)
    } else {
        (pair[0], first, &theirs, -1)
    };
    let is_whole = start.position == inner.positions.start;
    let is_upset =
        own.iter().chain(&theirs).any(|unit| !unit.is_verified && !is_before(&unit.cells, &start.cells));
    let twin = outer.iter().find(|unit| !is_before(&unit.cells, &start.cells));
    let twin = twin.filter(|twin| is_whole && is_upset && !is_before(&start.cells, &twin.cells));
    Ok(twin.map(|twin| sign * (twin.position - start.position)))
}
