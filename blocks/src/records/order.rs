//! Putting the records of a capture in the order of the tape.

use anyhow::Result;

use super::{Kind, Record};
use crate::files::{Spill, Ticket};
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::runtime::Serial;

/// Without a verified block, so many that agree on a direction settle it.
const LEAD: i32 = 8;

/// Turns round a tape that was captured backward, and stands a bad block in for lost samples.
#[derive(Debug, Default)]
pub struct RecordOrder {
    ledger: Ledger,
    is_backward: Option<bool>,
    /// By how many the bad blocks that seem to be backward outnumber the others.
    lead: i32,
    spill: Spill<Record>,
    waiting: Vec<Ticket>,
    /// The sample at which the last record ended, and how many have been given.
    end: u64,
    given: u64,
}

impl RecordOrder {
    /// `ledger` knows the gaps in the capture, and takes the notes.
    pub fn new(ledger: Ledger) -> Self {
        RecordOrder { ledger, ..RecordOrder::default() }
    }

    fn give(&mut self, mut record: Record, out: &mut Vec<Packet<Record>>) {
        if record.damage.is_none()
            && record.reading.is_backward.is_some_and(|own| Some(own) != self.is_backward)
        {
            self.ledger.note("the tape changed its direction. Blocks that were read the other way are flagged, and may repeat others");
            record.damage = Some(DamageState::Unplaced);
        }
        let mut packet = Packet::numbered(self.given, record);
        packet.origin.span = packet.payload.reading.samples.clone();
        self.given += 1;
        out.push(packet);
    }

    fn take(&mut self, record: Record, out: &mut Vec<Packet<Record>>) -> Result<()> {
        if let (None, Some(own)) = (self.is_backward, record.reading.is_backward) {
            self.lead += if own { 1 } else { -1 };
            self.is_backward = (record.damage.is_none() || self.lead.abs() >= LEAD).then_some(own);
        }
        if self.is_backward != Some(false) {
            self.waiting.push(self.spill.put(&record)?);
            return Ok(());
        }
        for ticket in std::mem::take(&mut self.waiting) {
            let earlier = self.spill.get(&ticket)?;
            self.give(earlier, out);
        }
        self.give(record, out);
        Ok(())
    }

    /// Whole blocks may have gone by in samples that were lost.
    fn mind_gaps(&mut self, before: u64, out: &mut Vec<Packet<Record>>) -> Result<()> {
        if self.end >= before || self.ledger.gaps_within(self.end as f64..before as f64).is_none() {
            return Ok(());
        }
        let mut lost = Record { damage: Some(DamageState::Missing), ..Record::new(Kind::Block, vec![0]) };
        lost.reading.samples = self.end..if before == u64::MAX { self.end } else { before };
        self.take(lost, out)
    }
}

impl Serial for RecordOrder {
    type In = Packet<Record>;
    type Out = Packet<Record>;

    fn feed(&mut self, records: &[Packet<Record>], out: &mut Vec<Packet<Record>>) -> Result<()> {
        for Packet { payload: record, .. } in records {
            if record.is_content() {
                self.mind_gaps(record.reading.samples.start, out)?;
                self.end = record.reading.samples.end;
            }
            self.take(record.clone(), out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        if self.end > 0 {
            self.mind_gaps(u64::MAX, out)?;
        }
        if *self.is_backward.get_or_insert(self.lead > 0) {
            self.ledger.note("the tape was captured backward, and is given from its start");
        } else {
            self.waiting.reverse();
        }
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<Packet<Record>>) -> Result<bool> {
        let Some(ticket) = self.waiting.pop() else { return Ok(false) };
        let record = self.spill.get(&ticket)?;
        self.give(record, out);
        Ok(true)
    }
}
