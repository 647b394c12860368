//! Joining several passes over a tape, block by block.

use std::cmp::Reverse;
use std::collections::VecDeque;

use anyhow::Result;

use super::Record;
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::recover::{Merger, add_pass, capture_name};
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
        self.merger.align()?;
        self.merger.guesses(capture_name).into_iter().for_each(|guess| self.ledger.note(guess));
        Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::Kind;
    use crate::testing::run_serial;

    /// Records by their numbers. A zero is a tape mark, and a negative number a block of which nothing was read.
    fn record(number: i32) -> Record {
        match number {
            0 => Record::new(Kind::Mark, Vec::new()),
            1.. => Record::new(Kind::Block, number.to_be_bytes().repeat(20)),
            _ => Record { damage: Some(DamageState::Missing), ..Record::new(Kind::Block, vec![0]) },
        }
    }

    fn merged_records(passes: &[Vec<Record>]) -> Vec<Record> {
        let mut all = Vec::new();
        for (capture, records) in passes.iter().enumerate() {
            all.extend(records.iter().cloned().map(|mut record| {
                record.reading.captures = vec![capture];
                Packet::new(record)
            }));
        }
        let merged = run_serial(MergeRecords::new(|_| None, Ledger::default()), &all, 1);
        merged.into_iter().map(|packet| packet.payload).collect()
    }

    /// The number of each record of the result, or −1 if it is flagged.
    fn merged(passes: &[&[i32]]) -> Vec<i32> {
        let passes: Vec<Vec<Record>> =
            passes.iter().map(|pass| pass.iter().copied().map(record).collect()).collect();
        let number = |record: Record| match record.damage {
            Some(_) => -1,
            None => record.data.first_chunk().map_or(0, |&bytes| i32::from_be_bytes(bytes)),
        };
        merged_records(&passes).into_iter().map(number).collect()
    }

    #[test]
    fn records_that_a_pass_lost_without_a_trace_come_from_the_other() {
        let whole = [1, 2, 0, 3, 4, 5, 0, 0, 6, 7];
        for (a, b) in [
            (&[1, 0, 3, 4, 5, 0, 0, 7][..], &[1, 2, 0, 3, 5, 0, 0, 6, 7][..]),
            (&[1, 2, 0, 3, -1, 5], &[3, 4, -1, 0, 0, 6, 7]),
            (&whole, &[2, 7]),
        ] {
            assert_eq!(merged(&[a, b]), whole);
            assert_eq!(merged(&[b, a]), whole);
        }
        // With no timing, nothing says whether the block or the second mark comes first.
        assert_eq!(merged(&[&[5, 0, 0, 7], &[5, 0, 6, 7]]), [5, 0, 0, -1, 7]);
        assert_eq!(merged(&[&[1, 3, 4], &[6, 7], &[1, 2, 3, 4, 5, 6]]), [1, 2, 3, 4, 5, 6, 7]);
    }

    #[test]
    fn a_long_loss_is_filled_by_counting_only_if_both_passes_have_equally_many_records() {
        let lost: Vec<i32> = [vec![1000], vec![-1; 300], vec![1001]].concat();
        let read = |count: i32| [vec![1000], (1..=count).collect(), vec![1001]].concat();
        assert_eq!(merged(&[&lost, &read(300)]), read(300));
        assert_eq!(merged(&[&lost, &read(297)]), [vec![1000], vec![-1; 597], vec![1001]].concat());
    }

    #[test]
    fn a_pass_that_starts_in_a_long_loss_of_the_other_finds_its_place() {
        let whole: Vec<i32> = (1..=3000).collect();
        let harmed: Vec<i32> =
            whole.iter().map(|&number| if (10..2500).contains(&number) { -1 } else { number }).collect();
        assert!(merged(&[&harmed, &whole[9..2600]]) == whole);
    }

    #[test]
    fn a_bad_record_that_shares_its_samples_with_a_good_one_is_no_piece_of_it() {
        let pass = |numbers: [i32; 4]| {
            let mut records = numbers.map(record).to_vec();
            for record in &mut records {
                record.reading.samples = 1000..90_000;
                record.reading.samples_per_cell = Some(2.5);
            }
            records
        };
        let merged = merged_records(&[pass([1, -1, 3, 4]), pass([1, -1, -1, 4])]);
        assert_eq!(
            merged.iter().map(|record| record.damage.is_some()).collect::<Vec<_>>(),
            [false, true, false, false]
        );
    }

    #[test]
    fn a_bad_reading_of_another_length_never_hangs_the_merger() {
        for length in 1690..1760 {
            let good = Record::new(Kind::Block, (0..1600).map(|place| (place % 251) as u8).collect());
            let mut bad = Record { damage: Some(DamageState::Uncorrectable), ..good.clone() };
            bad.data.resize(length, 0);
            bad.reading.groups = 1;
            let passes = [good.clone(), bad].map(|own| vec![record(1), own, record(2)]);
            assert_eq!(merged_records(&passes)[1].data, good.data);
        }
    }
}
