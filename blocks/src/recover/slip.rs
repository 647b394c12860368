//! Finding where two runs meet again, after one of them has lost or gained a unit without a trace.

use std::collections::HashMap;

use anyhow::Result;

use super::Identifiable;
use super::runs::{Run, Runs};

/// The next units of each run that are held, to be looked for in the other.
const WINDOW: usize = 16;

struct Window<U> {
    units: Vec<U>,
    /// For each mark, the one unit that has it.
    owners: HashMap<u64, Option<usize>>,
}

impl<U: Identifiable> Window<U> {
    fn of(runs: &Runs<U>, run: &Run) -> Result<Self> {
        let units: Vec<U> = runs.read(run).take(WINDOW).map(|unit| Ok(unit?.1)).collect::<Result<_>>()?;
        let mut owners = HashMap::new();
        for (index, unit) in units.iter().enumerate() {
            for mark in unit.marks() {
                owners.entry(mark).and_modify(|owner| *owner = None).or_insert(Some(index));
            }
        }
        Ok(Window { units, owners })
    }

    /// Which of its units is `unit`, by a mark that recurs in neither window.
    fn find(&self, unit: &U, theirs: &Window<U>) -> Option<usize> {
        let marks = unit.marks().into_iter().filter(|mark| theirs.owners.get(mark) != Some(&None));
        marks
            .filter_map(|mark| *self.owners.get(&mark)?)
            .find(|&own| self.units[own].is_same(unit) != Some(false))
    }

    /// The first unit of a whole run that it has, and which of its own that is.
    fn first_in(&self, runs: &Runs<U>, run: &Run, theirs: &Window<U>) -> Result<Option<(usize, usize)>> {
        if self.owners.values().all(Option::is_none) {
            return Ok(None);
        }
        for (index, unit) in runs.read(run).enumerate() {
            if let Some(own) = self.find(&unit?.1, theirs) {
                return Ok(Some((index, own)));
            }
        }
        Ok(None)
    }
}

/// The units of each run before the nearest one that surely is in both.
pub(super) fn next_meeting<U: Identifiable>(
    runs: &Runs<U>,
    a: &Run,
    b: &Run,
) -> Result<Option<(usize, usize)>> {
    let of_a = Window::of(runs, a)?;
    let of_b = Window::of(runs, b)?;
    let near =
        of_a.units.iter().enumerate().filter_map(|(index, unit)| Some((index, of_b.find(unit, &of_a)?)));
    if let Some(nearest) = near.min_by_key(|(in_a, in_b)| in_a + in_b) {
        return Ok(Some(nearest));
    }
    let far_in_a = of_b.first_in(runs, a, &of_a)?;
    let far_in_b = of_a.first_in(runs, b, &of_b)?.map(|(in_b, in_a)| (in_a, in_b));
    Ok(far_in_a.into_iter().chain(far_in_b).min_by_key(|(in_a, in_b)| in_a + in_b))
}
