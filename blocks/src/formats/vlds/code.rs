//! The 8 to 5 conversion and the 5/6 code (6.6.9.2.3 to 6.6.9.2.5).
//!
//! A data block is a word of its 128 bytes and a further one. That has the miscellaneous bit, and on playback also
//! what was seen around the block.

use anyhow::{Result, ensure};

use super::*;
use crate::packet::{Bits, Confidence, Frame, Packet, Word, Words};
use crate::runtime::Stage;

/// The bits of a block's last byte.
pub(super) const MISCELLANEOUS: u8 = 1;
/// Its sync was read, and is the one that follows an even data block, counted from 1.
pub(super) const SYNC_SEEN: u8 = 2;
pub(super) const EVEN: u8 = 4;
/// It follows the track synchronization area, or comes before the postamble.
pub(super) const FIRST: u8 = 8;
pub(super) const LAST: u8 = 16;

/// Writes each word's lead as it is, and then its data block, if it has one.
#[derive(Clone, Debug)]
pub struct FiveSixEncode(pub Tables);

impl Stage for FiveSixEncode {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        let mut cells = Bits::default();
        let mut sum = 0;
        for word in &packet.payload.words {
            for lead in word.lead.iter() {
                cells.append(lead);
                sum += 2 * lead.words().iter().map(|run| run.count_ones() as i32).sum::<i32>()
                    - lead.len() as i32;
            }
            let Some((&last, bytes)) = word.bytes.split_last() else { continue };
            ensure!(
                bytes.len() == BLOCK_BYTES,
                "a data block has {BLOCK_BYTES} bytes, and one for its further bit"
            );
            let mut string = Bits::default();
            bytes.iter().for_each(|&byte| string.push(self.0.byte_order.turn(byte.into(), 8), 8));
            string.push((last & MISCELLANEOUS).into(), 1);
            for start in (0..BLOCK_BITS).step_by(GROUP_BITS) {
                let coded = self.0.words[string.window(start) as usize % 32][usize::from(sum > 0)];
                cells.push(coded.into(), WORD_CELLS);
                sum += 2 * coded.count_ones() as i32 - WORD_CELLS as i32;
            }
        }
        Ok(packet.map(|_| cells))
    }
}

/// Reads the data block before each frame's sync, in the polarity that the syncs show, and erases what is no code
/// word or had no signal.
#[derive(Clone, Debug)]
pub struct FiveSixDecode {
    tables: Tables,
    shared_cells: usize,
    syncs: [Bits; 2],
    before_data: Bits,
    tone: Bits,
}

/// The cells at a place that differ from a pattern. `flip` is all ones for the other polarity.
fn misses(bits: &Bits, at: usize, flip: u64, pattern: &Bits) -> u32 {
    let differing = |(n, word): (usize, &u64)| {
        ((bits.window(at + 64 * n) ^ flip ^ word) << 64usize.saturating_sub(pattern.len() - 64 * n))
            .count_ones()
    };
    pattern.words().iter().enumerate().map(differing).sum()
}

impl FiveSixDecode {
    /// The decoder for these tables.
    pub fn new(tables: Tables) -> Self {
        FiveSixDecode::with_sync_order(tables, SyncOrder::Msb)
    }

    /// The same for syncs in this order, whose pattern the sync search must have.
    pub fn with_sync_order(tables: Tables, order: SyncOrder) -> Self {
        let syncs = DATA_SYNCS.map(|last| cells_of(order.words(last)));
        let before_data = cells_of(order.words_before_data());
        let shared_cells = order.shared_cells();
        FiveSixDecode { tables, shared_cells, syncs, before_data, tone: cells_of([TONE; 256]) }
    }

    /// The polarity and the kind of the data sync at a place, if it is plainly one.
    fn sync_at(&self, bits: &Bits, at: usize) -> Option<(u64, bool)> {
        let holds = |&(flip, is_even): &(u64, bool)| {
            let sync = &self.syncs[usize::from(is_even)];
            let last = SYNC_CELLS - WORD_CELLS;
            misses(bits, at, flip, sync) <= 4 && (bits.window(at + last) ^ flip) % 64 == sync.window(last)
        };
        [(0, false), (0, true), (u64::MAX, false), (u64::MAX, true)].into_iter().find(holds)
    }

    fn block(&self, bits: &Bits, start: usize, flip: u64) -> Word {
        let mut string = Bits::default();
        let mut confidence = vec![Confidence::UNCHECKED; BLOCK_BYTES + 1];
        for n in 0..BLOCK_BITS / GROUP_BITS {
            let group = self.tables.groups[(bits.window(start + n * WORD_CELLS) ^ flip) as usize % 64];
            string.push(group.unwrap_or(0).into(), GROUP_BITS);
            if group.is_none() {
                confidence[n * GROUP_BITS / 8..=((n + 1) * GROUP_BITS - 1) / 8].fill(Confidence::ERASED);
            }
        }
        let bytes = (0..BLOCK_BYTES).map(|n| self.tables.byte_order.turn(string.window(8 * n), 8) as u8);
        Word::with_confidence(bytes.chain([string.get(BLOCK_BITS - 1).into()]).collect(), confidence)
    }

    fn surroundings(&self, bits: &Bits, start: usize, flip: u64, is_even: bool) -> u8 {
        let follows = |at: usize| misses(bits, at, flip, &self.before_data) <= 8;
        let is_first = !is_even && start.checked_sub(self.before_data.len()).is_some_and(follows);
        // Data can look like the tone, but for the sync that would come next.
        let tone_misses = misses(bits, start + BLOCK_CELLS, flip, &self.tone);
        let lacks_sync = misses(bits, start + BLOCK_CELLS + DATA_CELLS, flip, &cells_of([TONE; 6])) <= 4;
        let is_last = is_even && tone_misses < self.tone.len() as u32 / 8 && lacks_sync;
        let mark = |holds: bool, bit: u8| if holds { bit } else { 0 };
        SYNC_SEEN | mark(is_even, EVEN) | mark(is_first, FIRST) | mark(is_last, LAST)
    }
}

impl Stage for FiveSixDecode {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        let bits = &packet.payload;
        let clock = packet.origin.clock.as_deref();
        let start_of = |frame: &Frame| frame.bits.start.checked_sub(self.shared_cells + DATA_CELLS);
        let starts = bits.frames.iter().filter_map(start_of);
        let blocks: Vec<_> = starts.map(|start| (start, self.sync_at(bits, start + DATA_CELLS))).collect();
        let silent = clock.map_or(Vec::new(), |clock| clock.silent_cells());
        let read = |&(start, sync): &(usize, Option<(u64, bool)>)| {
            let seen = || blocks.iter().filter_map(|&(other, sync)| Some((other.abs_diff(start), sync?.0)));
            let flip = sync.map(|(flip, _)| flip).or_else(|| seen().min().map(|(_, flip)| flip))?;
            let mut word = self.block(bits, start, flip);
            let byte_at =
                |cell: usize| cell.saturating_sub(start).min(DATA_CELLS) * GROUP_BITS / WORD_CELLS / 8;
            for cells in silent.iter().filter(|cells| cells.start < start + DATA_CELLS && cells.end > start) {
                word.confidence[byte_at(cells.start)..=byte_at(cells.end)].fill(Confidence::ERASED);
            }
            word.bytes[BLOCK_BYTES] |=
                sync.map_or(0, |(_, is_even)| self.surroundings(bits, start, flip, is_even));
            Some(Word { place: Some(clock?.place(start..start + BLOCK_CELLS)), ..word })
        };
        let words = blocks.iter().filter_map(read).collect();
        Ok(packet.map(|_| words))
    }
}
