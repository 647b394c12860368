//! Joining several passes over a tape, block by block.

use std::cmp::Reverse;
use std::collections::VecDeque;

use anyhow::Result;

use super::Record;
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::recover::{Merger, add_pass};
use crate::runtime::{Junction, Serial};

/// Adds the records of one more capture, on its `second` input, to those of the captures before.
#[derive(Clone, Copy, Debug)]
pub struct NextRecordPass(pub usize);

impl Junction for NextRecordPass {
    type Item = Packet<Record>;

    fn join(&mut self, waiting: &mut [VecDeque<Packet<Record>>; 2], out: &mut Vec<Packet<Record>>) {
        add_pass(waiting, out, |packet| packet.payload.reading.captures = vec![self.0]);
    }
}

/// Takes the records of all the passes, and once they have ended, gives each once in its best reading.
pub struct MergeRecords {
    ledger: Ledger,
    combine: fn(&[&Record]) -> Option<Record>,
    merger: Merger<Packet<Record>>,
    given: u64,
}

impl MergeRecords {
    /// `combine` makes one block of readings that all failed. Notes go to `ledger`.
    pub fn new(combine: fn(&[&Record]) -> Option<Record>, ledger: Ledger) -> Self {
        MergeRecords { ledger, combine, merger: Merger::default(), given: 0 }
    }
}

impl Serial for MergeRecords {
    type In = Packet<Record>;
    type Out = Packet<Record>;

    fn feed(&mut self, records: &[Packet<Record>], _: &mut Vec<Packet<Record>>) -> Result<()> {
        records.iter().try_for_each(|record| self.merger.push(record))
    }

    fn finish(&mut self, _: &mut Vec<Packet<Record>>) -> Result<()> {
        self.merger.align().map(drop)
    }

    fn drain(&mut self, out: &mut Vec<Packet<Record>>) -> Result<bool> {
        let Some(merged) = self.merger.next_unit()? else { return Ok(false) };
        let mut readings: Vec<&Record> = merged.readings.iter().map(|packet| &packet.payload).collect();
        let captures: Vec<usize> = readings.iter().map(|record| record.reading.captures[0]).collect();
        readings.sort_by_key(|record| Reverse(record.worth()));
        let combined = readings[0].damage.and_then(|_| (self.combine)(&readings));
        let mut best =
            combined.filter(|all| all.worth() > readings[0].worth()).unwrap_or_else(|| readings[0].clone());
        if merged.is_unplaced {
            self.ledger
                .note("some records of a later capture have no sure place among the others, and are flagged");
            best.damage.get_or_insert(DamageState::Unplaced);
        }
        let own = best.reading.captures.clone();
        best.reading.captures.extend(captures.into_iter().filter(|capture| !own.contains(capture)));
        out.push(Packet::numbered(self.given, best));
        self.given += 1;
        Ok(true)
    }
}
