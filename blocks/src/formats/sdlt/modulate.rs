//! Between a scrambled block and its bits (14.2 and 14.4).

use anyhow::{Result, ensure};

use super::code::GROUP_BITS;
use super::*;
use crate::packet::{Bits, Confidence, Packet, Word, Words};
use crate::runtime::Stage;

const GROUPS: usize = BLOCK_BYTES / 4;
const POSTAMBLE_BYTES: usize = 168 / 8;

/// The cells from each transition to the next. The standard's sync adds up to 35 of its 37, and the rest is put last.
const PREAMBLE: [usize; 200] = [4; 200];
const SYNC: [usize; 8] = [9, 9, 9, 2, 2, 2, 2, 2];

/// The cells of a 64-cell window on the sync that may be wrong, and how far in the sync may lie.
const SYNC_ERRORS: u32 = 8;
const LATEST_SYNC: usize = 2400;

/// The groups over which the alignment is checked, and the most among them that are no code words while it is right.
const RUN: usize = 28;
const MOST_INVALID: usize = 3;

/// The magnetization of the preamble and the sync.
fn lead() -> Bits {
    let runs = PREAMBLE.iter().chain(&SYNC).enumerate();
    runs.flat_map(|(n, &cells)| std::iter::repeat_n(n % 2 == 0, cells)).collect()
}

/// Gives the magnetization of the preamble and the sync, and then the bits for the precoder.
#[derive(Clone)]
pub struct SdltModulate(pub Tables);

impl Stage for SdltModulate {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        let tables = &self.0;
        let words = &packet.payload.words;
        let mut bits = lead();
        ensure!(
            words.len() == 1 && words[0].bytes.len() == BLOCK_BYTES,
            "a packet is one block of {BLOCK_BYTES} bytes"
        );
        for &bytes in words[0].bytes.as_chunks().0 {
            let group = tables.code.encode(u32::from_le_bytes(bytes));
            bits.push(tables.group_order.turn(group, GROUP_BITS), GROUP_BITS);
        }
        tables.postamble.sequence().take(POSTAMBLE_BYTES).for_each(|byte| bits.push(byte.into(), 8));
        Ok(packet.map(|_| bits))
    }
}

/// Finds the sync in bits that have been postcoded, and reads the block after it. The code words show where the clock
/// has slipped.
#[derive(Clone)]
pub struct SdltDemodulate {
    tables: Tables,
    /// The last 64 cells before the data.
    sync: u64,
}

impl SdltDemodulate {
    /// The demodulator for these tables.
    pub fn new(tables: Tables) -> Self {
        let lead = lead().differenced(2);
        SdltDemodulate { tables, sync: lead.window(lead.len() - 64) }
    }

    fn run_at(&self, bits: &Bits, start: usize) -> [(u32, bool); RUN] {
        let group = |n: usize| self.tables.group_order.turn(bits.window(start + n * GROUP_BITS), GROUP_BITS);
        std::array::from_fn(|n| self.tables.code.decode(group(n)))
    }

    /// The sync is written harder than the data and may read badly, so the first code words help to find it.
    fn start_of_data(&self, bits: &Bits) -> Option<usize> {
        let mut near: Vec<_> =
            (0..LATEST_SYNC).map(|at| ((bits.window(at) ^ self.sync).count_ones(), at + 64)).collect();
        near.retain(|&(misses, _)| misses <= 2 * SYNC_ERRORS);
        near.sort_unstable();
        let is_aligned = |&&(_, start): &&(u32, usize)| invalid(&self.run_at(bits, start)) <= 1;
        let clear = || near.first().filter(|&&(misses, _)| misses <= SYNC_ERRORS);
        near.iter().take(32).find(is_aligned).or_else(clear).map(|&(_, start)| start)
    }

    fn block(&self, bits: &Bits, mut start: usize) -> Word {
        let mut word = Word::given(&[]);
        for _ in 0..GROUPS / RUN {
            let mut run = self.run_at(bits, start);
            if invalid(&run) > MOST_INVALID {
                let places = (1..=GROUP_BITS / 2).flat_map(|slip| [start + slip, start - slip]);
                let aligned = |&place: &usize| {
                    invalid(&self.run_at(bits, place)) + invalid(&self.run_at(bits, place + RUN * GROUP_BITS))
                        <= 1
                };
                start = places.filter(|&place| place > GROUP_BITS).find(aligned).unwrap_or(start);
                run = self.run_at(bits, start);
            }
            let is_lost = invalid(&run) > MOST_INVALID;
            for (data, is_valid) in run {
                let confidence =
                    if is_valid && !is_lost { Confidence::UNCHECKED } else { Confidence::ERASED };
                word.bytes.extend(data.to_le_bytes());
                word.confidence.extend([confidence; 4]);
            }
            start += RUN * GROUP_BITS;
        }
        word
    }
}

fn invalid(run: &[(u32, bool)]) -> usize {
    run.iter().filter(|(_, is_valid)| !is_valid).count()
}

impl Stage for SdltDemodulate {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        let bits = &packet.payload;
        let clock = packet.origin.clock.as_deref();
        let read = |start| Word {
            place: clock.map(|clock| clock.place(start..start + GROUPS * GROUP_BITS)),
            ..self.block(bits, start)
        };
        let words = self.start_of_data(bits).map(read).into_iter().collect();
        Ok(packet.map(|_| words))
    }
}
