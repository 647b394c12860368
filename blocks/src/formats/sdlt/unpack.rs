//! From data blocks, in any order and with repeats, to records and marks.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::assemble::Assembler;
use super::block::{Type, cf1, cf2};
use super::field::{Page, pages};
use super::tables::Counted;
use super::*;
use crate::failure::NoRecording;
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::records::Record;
use crate::runtime::Serial;

/// The blocks that wait for any that belong before them.
const WINDOW: usize = 2 * super::correct::PATIENCE as usize;

/// Where a block belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    /// That of its first page, or of what follows if that is a set mark.
    pub(super) object: u32,
    set_marks: u32,
    /// Which block of that object it is: 1 for the first, and the highest number for the last of several.
    pub(super) part: u32,
}

impl Position {
    fn of(block: &DataBlock, pages: &[Page], counted: Counted) -> Option<Self> {
        let later = match counted {
            Counted::First => 0,
            Counted::Last => pages.iter().filter(|page| page.is_object()).count().saturating_sub(1),
        };
        let part = match pages.first()? {
            Page { came_before: false, .. } => 1,
            Page { goes_on: true, .. } => block.get(cf1::BLOCK_OR_MARK_OFFSET),
            _ => u32::MAX,
        };
        let object = block.get(cf1::OBJECT).checked_sub(later as u32)?;
        Some(Position { object, set_marks: block.get(cf1::SET_MARKS), part })
    }
}

/// What the control fields say of the ends of a recording, where no gap in the numbers would show a loss.
#[derive(Default)]
struct Ends {
    /// The logical track whose identification came before any data.
    identified: Option<u32>,
    /// The latest logical track and envelope that any block speaks of, and the latest whose last data block was read.
    latest: [u32; 2],
    finished: [u32; 2],
    /// The unverified blocks since the last that was verified, and those before the first.
    unread: usize,
    unread_at_first: Option<usize>,
    /// Two verified blocks with one number have differed, so neither is given.
    has_conflict: bool,
}

impl Ends {
    fn add(&mut self, block: &DataBlock) {
        if !block.is_verified {
            return self.unread += 1;
        }
        let unread = std::mem::take(&mut self.unread);
        self.unread_at_first.get_or_insert(unread);
        let [track, envelope, entity] = block.entity();
        match block.kind() {
            Some(Type::TrackIdStart | Type::TrackIdEnd) if self.latest == [0, 0] => {
                self.identified = Some(track)
            }
            Some(Type::Data | Type::Ecc) => self.latest = self.latest.max([track, envelope]),
            Some(Type::EndOfTrack | Type::EndOfData) if block.get(cf2::LAST_ENVELOPE) > 0 => {
                self.latest = self.latest.max([track, block.get(cf2::LAST_ENVELOPE)]);
            }
            _ => {}
        }
        if entity == block.get(cf2::ENVELOPE_SIZE) && block.get(cf2::OFFSET) == DATA_BLOCKS as u32 {
            self.finished = self.finished.max([track, envelope]);
        }
    }

    /// The first object that the capture should hold, going by its first data block.
    fn first_object(&self, block: &DataBlock) -> u32 {
        let is_late = self.identified.is_some_and(|track| block.entity()[..2] != [track, 1])
            || self.unread_at_first > Some(2 * CHANNELS);
        if self.identified == Some(0) {
            1
        } else {
            block.get(cf2::FIRST_OBJECT).saturating_sub(is_late.into()).max(1)
        }
    }
}

/// Puts the data blocks in order, drops repeats, and gives the records. Stand-ins keep the count of those that are lost.
pub struct SdltUnpack {
    counted: Counted,
    ledger: Ledger,
    /// `None` where two verified blocks differ.
    waiting: BTreeMap<Position, Option<DataBlock>>,
    last: Option<Position>,
    ends: Ends,
    assembler: Assembler,
}

impl SdltUnpack {
    /// Unless it `checks_crc` of each record, the CRCs of the blocks alone verify it.
    pub fn new(tables: Tables, checks_crc: bool, ledger: Ledger) -> Self {
        let assembler = Assembler::new(checks_crc.then_some(tables.record_crc), ledger.clone());
        SdltUnpack {
            counted: tables.object_number,
            ledger,
            waiting: BTreeMap::new(),
            last: None,
            ends: Ends::default(),
            assembler,
        }
    }

    fn release(&mut self, keep: usize) {
        while self.waiting.len() > keep
            && let Some((position, block)) = self.waiting.pop_first()
        {
            let Some((block, pages)) = block.as_ref().and_then(|block| Some((block, pages(&block.bytes)?)))
            else {
                continue;
            };
            if block.is_verified {
                if self.last.replace(position).is_none() {
                    self.assembler.start_at(self.ends.first_object(block).min(position.object), block);
                }
                self.assembler.add(position, block, &pages);
                continue;
            }
            // An unverified block only fills a hole of its own shape.
            let is_verified =
                |block: &Option<DataBlock>| block.as_ref().is_some_and(|block| block.is_verified);
            let next = self.waiting.iter().find(|(_, block)| is_verified(block));
            let whole = pages.iter().filter(|page| page.is_object() && !page.goes_on).count() as u32;
            let fits = next.is_some_and(|(next, _)| position.object.saturating_add(whole) <= next.object);
            if fits && self.last.is_some() && self.assembler.expects(position, &pages) {
                self.assembler.add(position, block, &pages);
            }
        }
    }

    /// With `has_end`, the recording's end-of-data blocks were read.
    fn end_recording(&mut self, has_end: bool) {
        self.release(0);
        let ends = std::mem::take(&mut self.ends);
        let is_short = ends.has_conflict
            || ends.finished < ends.latest
            || (!has_end && self.last.is_some() && ends.unread > 2 * CHANNELS);
        self.assembler.end(is_short, if has_end { DamageState::Missing } else { DamageState::Partial });
        self.assembler.is_unplaced |= self.last.take().is_some();
    }

    fn take(&mut self, block: &DataBlock) {
        let position = pages(&block.bytes)
            .filter(|_| block.kind() == Some(Type::Data))
            .and_then(|pages| Position::of(block, &pages, self.counted));
        if block.is_verified && position.is_some() && position < self.last {
            self.end_recording(false);
        }
        self.ends.add(block);
        if block.is_verified && block.kind() == Some(Type::EndOfData) {
            if self.last.is_some() || !self.waiting.is_empty() {
                self.end_recording(true);
            }
            self.ends = Ends::default();
            return;
        }
        if block.is_verified && block.kind() == Some(Type::Data) && pages(&block.bytes).is_none() {
            self.ledger.note("a block has its CRC, but its MAP entries make no sense");
            self.ends.finished = [0, 0];
        }
        let Some(position) = position.filter(|&position| Some(position) > self.last) else { return };
        let slot = self.waiting.entry(position).or_insert_with(|| Some(block.clone()));
        match slot {
            Some(held) if block.is_verified && !held.is_verified => *held = block.clone(),
            Some(held) if block.is_verified && held.bytes[..FIELD_BYTES] != block.bytes[..FIELD_BYTES] => {
                *slot = None;
                self.ends.has_conflict = true;
                self.ledger.note("blocks of two recordings bear the same numbers, and are left out. Play each with --start and --length");
            }
            _ => {}
        }
        self.release(WINDOW);
    }
}

impl Serial for SdltUnpack {
    type In = Packet<DataBlock>;
    type Out = Packet<Record>;

    fn feed(&mut self, blocks: &[Packet<DataBlock>], out: &mut Vec<Packet<Record>>) -> Result<()> {
        blocks.iter().for_each(|block| self.take(&block.payload));
        out.append(&mut self.assembler.done);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.end_recording(false);
        out.append(&mut self.assembler.done);
        ensure!(
            self.assembler.given > 0,
            NoRecording::because("there are Super DLT blocks, but none with data")
        );
        Ok(())
    }
}
