//! Finding where two runs meet again, after one of them has lost or gained a unit without a trace.

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;

use anyhow::Result;

use super::Identifiable;
use super::pace::Landmark;
use super::runs::{Run, Runs};

/// A mark counts only if it does not recur within so many units after it either.
const LOOK_AHEAD: usize = 16;

/// The marks of each run that are remembered. Later ones are only looked for among the other run's.
const MOST_MARKS: usize = 1 << 17;

/// The units before one, and the run from that one on.
type Sighting = Rc<(usize, Run)>;

/// A mark that both runs have.
struct Candidate {
    mark: u64,
    sightings: [Sighting; 2],
    step: usize,
}

/// A unit that surely is in both runs.
pub(super) struct Meeting {
    /// The units of each run before it.
    pub(super) units_before: [usize; 2],
    pub(super) landmarks: Option<[Landmark; 2]>,
}

/// The nearest. `None` means that they do not meet again within `reach`.
pub(super) fn next_meeting<U: Identifiable>(
    runs: &Runs<U>,
    mut rests: [Run; 2],
    reach: usize,
) -> Result<Option<Meeting>> {
    // For each mark, the one unit that has it.
    let mut owners: [HashMap<u64, Option<Sighting>>; 2] = Default::default();
    let mut candidates = VecDeque::new();
    for step in 0..reach {
        let mut has_ended = true;
        for (own, other) in [(0, 1), (1, 0)] {
            let here = Rc::new((step, rests[own].clone()));
            let Some((_, unit)) = runs.take(&mut rests[own])? else { continue };
            has_ended = false;
            for mark in unit.marks() {
                if let Some(Some(there)) = owners[other].get(&mark) {
                    let sightings = [own, other].map(|side| if side == 0 { &here } else { there }.clone());
                    candidates.push_back(Candidate { mark, sightings, step });
                }
                if owners[own].len() < MOST_MARKS {
                    owners[own].entry(mark).and_modify(|owner| *owner = None).or_insert(Some(here.clone()));
                }
            }
        }
        while let Some(found) = candidates.pop_front_if(|found| has_ended || found.step + LOOK_AHEAD <= step)
        {
            if owners.iter().any(|owners| matches!(owners.get(&found.mark), Some(None))) {
                continue;
            }
            let [a, b] = found.sightings.each_ref().map(|sighting| runs.take(&mut sighting.1.clone()));
            if let Some(((_, a), (_, b))) = a?.zip(b?)
                && a.is_same(&b) != Some(false)
            {
                let landmarks = Landmark::at(&a, &rests[0]).zip(Landmark::at(&b, &rests[1])).map(Into::into);
                return Ok(Some(Meeting {
                    units_before: found.sightings.map(|sighting| sighting.0),
                    landmarks,
                }));
            }
        }
        if has_ended {
            break;
        }
    }
    Ok(None)
}

/// Whether the next so many units of one run are all among the next so many of another, in their order.
pub(super) fn is_among<U: Identifiable>(
    runs: &Runs<U>,
    few: (&Run, usize),
    many: (&Run, usize),
) -> Result<bool> {
    let mut others = runs.read(many.0).take(many.1);
    'units: for unit in runs.read(few.0).take(few.1) {
        let (_, unit) = unit?;
        for other in others.by_ref() {
            if unit.is_same(&other?.1) == Some(true) {
                continue 'units;
            }
        }
        return Ok(false);
    }
    Ok(true)
}
