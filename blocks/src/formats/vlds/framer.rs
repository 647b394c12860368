//! From the data blocks of a principal block to its tracks (6.6.9).

use std::sync::Arc;

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::packet::{Bits, Packet, Word, Words};
use crate::runtime::Serial;

/// The last principal block of an ST-160 cartridge (6.6.8.5).
const LAST_NUMBER: i64 = 210_333;

/// What a recording says of itself.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Cartridge {
    /// Its volume label.
    pub label: u16,
    /// It is an ST-160, not an ST-120.
    pub is_st_160: bool,
    /// The principal blocks before number 1. The standard wants 450 or more (6.6.8.2).
    pub format_zone: u32,
    /// The principal blocks of data that the recording comes after. With any, it has no format zone.
    pub appends_to: u32,
}

/// Gives the tracks of each principal block in the order of the tape, with their syncs and miscellaneous bits.
///
/// The standard does not say what the data blocks of the format zone hold. Here they are random.
#[derive(Clone, Debug)]
pub struct VldsFramer {
    format: Vlds,
    label: u32,
    number: i64,
    /// What comes before the first data block, after an odd and an even one, and after the last.
    leads: [Arc<Bits>; 4],
    tracks: u64,
}

fn leads(format: Vlds, order: SyncOrder) -> [Arc<Bits>; 4] {
    let [preamble, postamble] = format.tones().map(|count| std::iter::repeat_n(TONE, count));
    let zone = |last| std::iter::repeat_n(CLOCK, CLOCK_WORDS).chain(order.words(last));
    let start =
        cells_of(preamble.chain(TRACK_SYNCS.into_iter().flat_map(zone)).chain([TONE; TONES_BEFORE_DATA]));
    let [odd, even] = DATA_SYNCS.map(|last| cells_of(order.words(last)));
    [start, odd, even, cells_of(order.words(DATA_SYNCS[1]).chain(postamble))].map(Arc::new)
}

impl VldsFramer {
    /// The framer of a recording on this cartridge.
    pub fn new(format: Vlds, cartridge: Cartridge) -> Self {
        let zone = if cartridge.appends_to == 0 { cartridge.format_zone } else { 0 };
        VldsFramer {
            format,
            label: u32::from(cartridge.label) | REVISION | if cartridge.is_st_160 { ST_160 } else { 0 },
            number: 1 + i64::from(cartridge.appends_to) - i64::from(zone),
            leads: leads(format, SyncOrder::Msb),
            tracks: 0,
        }
    }

    /// Records the words of the syncs in this order, which is otherwise from the most significant bit.
    pub fn with_sync_order(self, order: SyncOrder) -> Self {
        VldsFramer { leads: leads(self.format, order), ..self }
    }

    fn send(&mut self, blocks: &[Word], label: u32, out: &mut Vec<Packet<Words>>) {
        let number = u128::from(self.number as u64 % NUMBERS);
        let bits = (0..NUMBER_COPIES).fold(u128::from(label), |bits, _| bits << NUMBER_BITS | number);
        for (half, channel) in
            (0..2).flat_map(|half| (0..self.format.channels).map(move |channel| (half, channel)))
        {
            let word = |(n, block): (usize, &Word)| {
                let bit = (half, channel) == (0, 0) && bits.unbounded_shr(n as u32) & 1 == 1;
                let lead = self.leads[if n == 0 { 0 } else { 2 - n % 2 }].clone();
                Word { lead: Some(lead), ..Word::given(&[&block.bytes, &[bit.into()]]) }
            };
            let own = &blocks[(2 * channel + half) * self.format.blocks()..][..self.format.blocks()];
            let end = Word { lead: Some(self.leads[3].clone()), ..Word::given(&[]) };
            out.push(Packet::numbered(self.tracks, own.iter().enumerate().map(word).chain([end]).collect()));
            self.tracks += 1;
        }
        self.number += 1;
    }
}

impl Serial for VldsFramer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for Packet { payload: Words { words: blocks, .. }, origin } in packets {
            let count = self.format.all_blocks();
            ensure!(blocks.len() == count, "a principal block has {count} data blocks");
            ensure!(self.number <= LAST_NUMBER, "the cartridge is full, at {LAST_NUMBER} principal blocks");
            let label = self.label | origin.track.as_deref().and_then(label_of).unwrap_or(0);
            while self.number < 1 {
                let mut rng = Xoshiro256PlusPlus::seed_from_u64(self.number as u64);
                let filler: Vec<Word> =
                    (0..count).map(|_| Word::given(&[&rng.random::<[u8; BLOCK_BYTES]>()])).collect();
                self.send(&filler, label, out);
            }
            self.send(blocks, label, out);
        }
        Ok(())
    }
}
