//! Joining pages into records.

use super::block::cf1;
use super::counts::{CRC_BYTES, Reading, recorded_bytes};
use super::field::{Page, PageType};
use super::tables::Crc;
use super::unpack::Position;
use super::*;
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::records::{Check, Kind, Record, TrackFigures};

/// With more objects lost, one stand-in does for all.
const MOST_STAND_INS: u32 = 1 << 14;

/// A page that has a block to itself.
const FULL_PAGE: usize = FIELD_BYTES - 12;

/// What the ledger keeps the reading of the byte counts under, and the report names it by.
const BYTE_COUNTS: &str = "sdlt_byte_counts";

const MAY_BE_PADDED: &str = "the Record Byte Count has the CRC, and so most likely the pad bytes. A record may end in up to three zeros that the host did not write";

/// A record of which some pages have come.
struct Open {
    /// With its pad bytes and CRC.
    record: Record,
    /// Its Record Byte Count.
    bytes: usize,
    /// As its last page shows, or until then as the records before it have.
    reading: Reading,
    /// The number of the last block that came, and the bytes up to its end, if its start is known.
    reached: Option<(u32, usize)>,
}

impl Open {
    /// Settles the byte counts by where its last page can end. Any lost pages between were full, so only one reading fits.
    fn settle_counts(&mut self, last: &Page) {
        let fits = |&has_crc: &bool| {
            let before = recorded_bytes(self.bytes, !has_crc).checked_sub(last.bytes.len());
            let lost = before.zip(self.reached).and_then(|(before, (_, end))| before.checked_sub(end));
            lost.is_some_and(|lost| lost.is_multiple_of(FULL_PAGE))
        };
        let record_has_crc = [false, true].into_iter().find(fits).unwrap_or(self.reading.record_has_crc);
        self.reading = Reading { page_has_crc: last.counts_crc(), record_has_crc };
        self.record.data.truncate(recorded_bytes(self.bytes, !self.counts_crc()));
    }

    /// No record is empty, so a count that the CRC alone would fill does not have it.
    fn counts_crc(&self) -> bool {
        self.reading.record_has_crc && self.bytes > CRC_BYTES
    }
}

#[derive(Default)]
pub(super) struct Assembler {
    crc: Option<Crc<4>>,
    ledger: Ledger,
    /// The number of the object that is open or comes next, and the tape marks before it.
    object: u32,
    tape_marks: u32,
    open: Option<Open>,
    /// That of the latest verified record.
    reading: Option<Reading>,
    reported: Vec<Reading>,
    /// Where the last block that was seen starts.
    sample: u64,
    /// The numbers have started again.
    pub(super) is_unplaced: bool,
    pub(super) done: Vec<Packet<Record>>,
    pub(super) given: u64,
}

/// Enters a block in a record's figures. Its corrections count for the record of its first page.
fn add_figures(record: &mut Record, block: &DataBlock, is_first_page: bool) {
    let reading = &mut record.reading;
    reading.groups += 1;
    reading.groups_lost += u32::from(!block.is_verified);
    reading.corrected += if is_first_page { block.corrected } else { 0 };
    if !block.is_verified {
        record.damage = Some(DamageState::Uncorrectable);
    }
    let Some(seen) = &block.sighting else { return };
    let so_far = if reading.samples.is_empty() { &seen.samples } else { &reading.samples };
    reading.samples = so_far.start.min(seen.samples.start)..so_far.end.max(seen.samples.end);
    reading.attempts = reading.attempts.max(seen.attempts);
    reading.samples_per_cell = seen.samples_per_cell;
    reading.measured.add(&seen.measured);
    let wrong = u32::from(block.corrected > 0 || !block.is_verified);
    match reading.tracks.iter_mut().find(|track| track.channel == seen.channel) {
        Some(track) => track.wrong += wrong,
        None => reading.tracks.push(TrackFigures {
            track: seen.channel + 1,
            channel: seen.channel,
            level: seen.level,
            snr_db: seen.snr_db,
            wrong,
            ..TrackFigures::default()
        }),
    }
}

impl Assembler {
    pub(super) fn new(crc: Option<Crc<4>>, ledger: Ledger) -> Self {
        // A run that starts further on may begin with a record whose start is lost.
        let reading = ledger.calibrations().at(BYTE_COUNTS, ledger.origin()).filter(|_| ledger.origin() > 0);
        Assembler { crc, ledger, reading, object: 1, ..Assembler::default() }
    }

    pub(super) fn start_at(&mut self, object: u32, block: &DataBlock) {
        self.object = object;
        self.tape_marks = if object == 1 { 0 } else { block.get(cf1::TAPE_MARKS) };
    }

    fn give(&mut self, mut record: Record) {
        if self.is_unplaced {
            self.ledger.note("there is data after the end of the data, or out of order. It is flagged: it may be older, or repeat");
            record.damage.get_or_insert(DamageState::Unplaced);
        }
        if record.reading.samples.is_empty() {
            record.reading.samples = self.sample..self.sample;
        }
        self.object = self.object.saturating_add(u32::from(record.kind != Kind::SetMark));
        self.tape_marks += u32::from(record.kind == Kind::Mark);
        self.done.push(Packet::numbered(self.given, record));
        self.given += 1;
    }

    fn stand_in(&mut self, kind: Kind, state: DamageState) {
        let data = vec![0; usize::from(kind == Kind::Block)];
        self.give(Record { damage: Some(state), ..Record::new(kind, data) });
    }

    /// Takes note of how the counts of a verified record were meant.
    fn learn(&mut self, reading: Reading, record: &Record) {
        if self.reading.replace(reading) != Some(reading) {
            let sample = self.ledger.origin() + self.sample;
            self.ledger.change_calibrations(|all| all.add(BYTE_COUNTS, sample, &reading));
        }
        if !self.reported.contains(&reading) {
            self.reported.push(reading);
            self.ledger.settled(BYTE_COUNTS, reading.words(), reading == Reading::USUAL);
        }
        if reading.record_has_crc
            && record.data.len().is_multiple_of(CRC_BYTES)
            && record.data.ends_with(&[0])
        {
            self.ledger.note(MAY_BE_PADDED);
        }
    }

    fn close(&mut self, unless_whole: DamageState) {
        let Some(open) = self.open.take() else { return };
        let length = if open.counts_crc() { open.bytes - CRC_BYTES } else { open.bytes };
        let Open { mut record, reached, reading, .. } = open;
        if reached.is_none_or(|(_, end)| end != record.data.len()) {
            record.reading.failed.push(Check::Framing);
            record.damage = Some(unless_whole);
        } else if self.crc.as_ref().is_some_and(|crc| !crc.closes(&record.data)) {
            record.reading.failed.push(Check::Crc);
            record.damage = Some(DamageState::Uncorrectable);
        }
        record.data.truncate(length);
        if record.damage.is_none() {
            self.learn(reading, &record);
        }
        self.give(record);
    }

    /// Whether a block takes up just where the last left off.
    pub(super) fn expects(&self, position: Position, pages: &[Page]) -> bool {
        let first = pages.first().filter(|_| position.object == self.object);
        first.is_some_and(|page| match &self.open {
            Some(open) => page.came_before && open.bytes == page.record_bytes as usize,
            None => !page.came_before,
        })
    }

    fn skip_to(&mut self, object: u32, tape_marks: u32) {
        if object > self.object {
            self.close(DamageState::Uncorrectable);
        }
        let lost = object.saturating_sub(self.object);
        let marks = tape_marks.saturating_sub(self.tape_marks);
        if lost > MOST_STAND_INS {
            self.ledger.note(format!(
                "one bad block stands for the {lost} records and tape marks from number {} on",
                self.object
            ));
            self.stand_in(Kind::Block, DamageState::Missing);
        } else {
            (0..lost).rev().for_each(|left| {
                self.stand_in(if left < marks { Kind::Mark } else { Kind::Block }, DamageState::Missing)
            });
        }
        self.object = object;
        self.tape_marks = tape_marks;
    }

    fn add_data(&mut self, page: &Page, part: u32, block: &DataBlock, is_first_page: bool) {
        let bytes = page.record_bytes as usize;
        if !page.came_before || self.open.as_ref().is_some_and(|open| open.bytes != bytes) {
            self.close(DamageState::Uncorrectable);
        }
        let mut open = self.open.take().unwrap_or_else(|| {
            let record = Record::new(Kind::Block, vec![0; recorded_bytes(bytes, true)]);
            let reading = self.reading.unwrap_or(Reading::USUAL);
            Open { record, bytes, reading, reached: (!page.came_before).then_some((0, 0)) }
        });
        if !page.goes_on {
            open.settle_counts(page);
        }
        let data = &mut open.record.data;
        let follows =
            open.reached.map(|(last, end)| end + part.saturating_sub(last + 1) as usize * FULL_PAGE);
        let start = if page.came_before && !page.goes_on {
            data.len().checked_sub(page.bytes.len())
        } else {
            follows
        };
        let end = start.and_then(|start| {
            data.get_mut(start..)?.get_mut(..page.bytes.len())?.copy_from_slice(page.bytes);
            Some(start + page.bytes.len())
        });
        if start != open.reached.map(|(_, end)| end) {
            open.record.damage = Some(DamageState::Uncorrectable);
        }
        open.reached = end.map(|end| (part.min(u16::MAX.into()), end));
        if page.is_compressed {
            self.ledger
                .note("there are compressed records. They are given as they are, and the report flags them");
            open.record.reading.compression = Some(block.get(cf1::COMPRESSION) as u8);
        }
        add_figures(&mut open.record, block, is_first_page);
        self.open = Some(open);
        if !page.goes_on {
            self.close(DamageState::Uncorrectable);
        }
    }

    pub(super) fn add(&mut self, position: Position, block: &DataBlock, pages: &[Page]) {
        if block.is_verified {
            self.skip_to(position.object, block.get(cf1::TAPE_MARKS));
        }
        self.sample = block.sighting.as_ref().map_or(self.sample, |seen| seen.samples.start);
        for (n, page) in pages.iter().enumerate() {
            if page.kind == PageType::Data {
                self.add_data(page, if n == 0 { position.part } else { 1 }, block, n == 0);
            } else {
                self.close(DamageState::Uncorrectable);
                let kind = if page.kind == PageType::TapeMark { Kind::Mark } else { Kind::SetMark };
                let mut mark = Record::new(kind, Vec::new());
                add_figures(&mut mark, block, n == 0);
                self.give(mark);
            }
        }
    }

    /// If the recording `is_short`, more may have followed.
    pub(super) fn end(&mut self, is_short: bool, state: DamageState) {
        self.close(if state == DamageState::Partial { state } else { DamageState::Uncorrectable });
        if is_short {
            self.stand_in(Kind::Block, state);
        }
    }
}
