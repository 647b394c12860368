//! Joining several passes over a tape, block by block.

use std::collections::VecDeque;

use anyhow::Result;

use super::Record;
use super::pairing::{Likeness, pair_up};
use crate::files::{Spill, Ticket};
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::runtime::{Junction, Serial};

/// Adds the records of one more capture, on its `second` input, to those of the captures before.
#[derive(Clone, Copy, Debug)]
pub struct NextRecordPass(pub usize);

impl Junction for NextRecordPass {
    type Item = Packet<Record>;

    fn join(&mut self, [earlier, next]: &mut [VecDeque<Packet<Record>>; 2], out: &mut Vec<Packet<Record>>) {
        next.iter_mut().for_each(|packet| packet.payload.reading.captures = vec![self.0]);
        out.extend(earlier.drain(..).chain(next.drain(..)));
    }
}

/// One record of the tape, and each reading of it.
struct Place {
    likeness: Likeness,
    readings: Vec<Ticket>,
    is_sure: bool,
}

/// Takes the records of all the passes, and once they have ended, gives each once in its best reading.
pub struct MergeRecords {
    ledger: Ledger,
    mend: fn(&[&Record]) -> Option<Record>,
    spill: Spill<Record>,
    passes: Vec<Vec<Place>>,
    merged: VecDeque<Place>,
    given: u64,
}

fn joined(first: Vec<Place>, second: Vec<Place>) -> Vec<Place> {
    let [a, b] =
        [&first, &second].map(|places| places.iter().map(|place| &place.likeness).collect::<Vec<_>>());
    let pairs = pair_up(&a, &b);
    let mut first = first.into_iter();
    let mut second = second.into_iter();
    let place = |((a, b), is_sure): ((Option<usize>, Option<usize>), bool)| match (
        a.and_then(|_| first.next()),
        b.and_then(|_| second.next()),
    ) {
        (Some(own), Some(other)) => {
            let likeness = if other.likeness.is_verified() { other.likeness } else { own.likeness };
            Some(Place { likeness, readings: [own.readings, other.readings].concat(), is_sure: own.is_sure })
        }
        (own, other) => own.or(other).map(|place| Place { is_sure: place.is_sure && is_sure, ..place }),
    };
    pairs.into_iter().filter_map(place).collect()
}

impl MergeRecords {
    /// `mend` makes one block of readings that all failed. Notes go to `ledger`.
    pub fn new(mend: fn(&[&Record]) -> Option<Record>, ledger: Ledger) -> Self {
        MergeRecords {
            ledger,
            mend,
            spill: Spill::default(),
            passes: Vec::new(),
            merged: VecDeque::new(),
            given: 0,
        }
    }
}

impl Serial for MergeRecords {
    type In = Packet<Record>;
    type Out = Packet<Record>;

    fn feed(&mut self, records: &[Packet<Record>], _: &mut Vec<Packet<Record>>) -> Result<()> {
        for mut record in records.iter().map(|packet| packet.payload.clone()).filter(Record::is_content) {
            let pass = record.reading.captures.first().copied().unwrap_or(0);
            record.reading.captures = vec![pass];
            self.passes.resize_with(self.passes.len().max(pass + 1), Vec::new);
            let readings = vec![self.spill.put(&record)?];
            self.passes[pass].push(Place { likeness: Likeness::of(&record), readings, is_sure: true });
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Packet<Record>>) -> Result<()> {
        let mut passes = std::mem::take(&mut self.passes);
        let mut merged = Vec::new();
        // A pass may share nothing with those before it, but bridge to them through a later one.
        while !passes.is_empty() {
            let overlaps = |pass: &Vec<Place>| {
                let [a, b] = [&merged, pass]
                    .map(|places| places.iter().map(|place| &place.likeness).collect::<Vec<_>>());
                pair_up(&a, &b).len() < a.len() + b.len()
            };
            let next = passes.remove(passes.iter().position(overlaps).unwrap_or(0));
            merged = joined(merged, next);
        }
        if merged.iter().any(|place| !place.is_sure) {
            self.ledger
                .note("some records of a later capture have no sure place among the others, and are flagged");
        }
        self.merged = merged.into();
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<Packet<Record>>) -> Result<bool> {
        let Some(place) = self.merged.pop_front() else { return Ok(false) };
        let mut readings =
            place.readings.iter().map(|ticket| self.spill.get(ticket)).collect::<Result<Vec<_>>>()?;
        let captures: Vec<usize> =
            readings.iter().flat_map(|record| record.reading.captures.clone()).collect();
        let flaws = |record: &Record| {
            (record.damage.is_some(), std::cmp::Reverse(record.reading.groups - record.reading.groups_lost))
        };
        readings.sort_by_key(flaws);
        let mended = readings[0].damage.and_then(|_| (self.mend)(&readings.iter().collect::<Vec<_>>()));
        let mut best = mended
            .filter(|mended| flaws(mended) < flaws(&readings[0]))
            .unwrap_or_else(|| readings.swap_remove(0));
        best.damage = best.damage.or((!place.is_sure).then_some(DamageState::Unplaced));
        let own = best.reading.captures.clone();
        best.reading.captures.extend(captures.into_iter().filter(|capture| !own.contains(capture)));
        out.push(Packet::numbered(self.given, best));
        self.given += 1;
        Ok(true)
    }
}
