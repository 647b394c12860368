//! From data blocks to entities, envelopes and logical tracks (15 to 18).

use anyhow::{Result, ensure};

use super::block::{Type, cf1, cf2};
use super::*;
use crate::packet::{Packet, Word, Words};
use crate::runtime::Serial;

const LOGICAL_TRACKS: u32 = 56;

/// The blocks of each kind that the standard asks for (11.3.1.6, 15.2.2 and 15.2.3), and those of a short zone.
const FULL_ZONES: [(Type, usize); 4] = [
    (Type::TrackIdStart, 150 * CHANNELS),
    (Type::TrackIdEnd, 160),
    (Type::EndOfTrack, 74),
    (Type::EndOfData, 120),
];
const SHORT_ZONE: usize = CHANNELS;

/// How a recording lies on the tape.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Layout {
    /// The zones of identification, end-of-track and end-of-data blocks have the standard's lengths.
    pub has_full_zones: bool,
    /// The envelopes on a logical track. Zero is no limit.
    pub envelopes: u32,
    /// One block in so many is written badly, and again in the next envelope. Zero is none.
    pub rewrite_every: u64,
}

/// Gives the blocks with their ECC, second control field and CRC, eight at a time for the eight heads.
#[derive(Clone)]
pub struct SdltFramer {
    tables: Tables,
    layout: Layout,
    waiting: Vec<DataBlock>,
    to_rewrite: Vec<DataBlock>,
    at: Progress,
}

/// How far the recording has come.
#[derive(Clone, Default)]
struct Progress {
    track: u32,
    /// The envelopes on this track and on the tape.
    envelope: u32,
    envelopes: u32,
    /// The blocks on each physical track, and where the last envelope ended.
    rows: u32,
    last_row: u32,
    written: u64,
    given: u64,
}

/// Where the blocks of so many entities go, as indices into them all. A dead head, or a flaw across the tape, takes
/// few from each.
pub(super) fn spread(entities: usize) -> impl Iterator<Item = usize> {
    let count = entities * ENTITY_BLOCKS;
    (0..count.next_multiple_of(CHANNELS)).map(move |place| {
        let row = place / CHANNELS;
        let turn = if entities.is_multiple_of(2) { place / CHANNELS } else { 0 };
        let index = (row * CHANNELS + (place + turn) % CHANNELS) % count;
        index % entities * ENTITY_BLOCKS + index / entities
    })
}

impl SdltFramer {
    /// The framer of a recording from the start of the tape.
    pub fn new(tables: Tables, layout: Layout) -> Self {
        SdltFramer { tables, layout, waiting: Vec::new(), to_rewrite: Vec::new(), at: Progress::default() }
    }

    fn write(&mut self, block: DataBlock, is_spoiled: bool, out: &mut Vec<Packet<Words>>) {
        self.at.rows += u32::from(self.at.given.is_multiple_of(CHANNELS as u64));
        let mut block = match block.kind() {
            Some(Type::TrackIdStart) => block.with(&[(cf2::PHYSICAL_BLOCK, 0xFFFF), (cf2::K, 1)]),
            Some(Type::TrackIdEnd) => block.with(&[(cf2::K, 1)]),
            _ => block.with(&[(cf2::PHYSICAL_BLOCK, self.at.rows)]),
        };
        let crc = self.tables.block_crc.of(&block.bytes[..CHECKED_BYTES]);
        block.bytes[CHECKED_BYTES..].copy_from_slice(&crc);
        if is_spoiled {
            block.bytes[..FIELD_BYTES / 2].iter_mut().for_each(|byte| *byte ^= 0x5A);
        }
        out.push(Packet::numbered(self.at.given, Words::from_iter([Word::given(&[&block.bytes])])));
        self.at.given += 1;
    }

    fn linked(&self, block: DataBlock) -> DataBlock {
        block.with(&[
            (cf2::TRACK, self.at.track),
            (cf2::LAST_PHYSICAL_BLOCK, self.at.last_row),
            (cf2::LAST_ENVELOPE, self.at.envelope),
        ])
    }

    fn write_zone(&mut self, kind: Type, out: &mut Vec<Packet<Words>>) {
        self.rewrite(out);
        let full = FULL_ZONES.iter().find(|zone| zone.0 == kind && self.layout.has_full_zones);
        for _ in 0..full.map_or(SHORT_ZONE, |zone| zone.1).next_multiple_of(CHANNELS) {
            self.write(self.linked(DataBlock::new(kind)), false, out);
        }
    }

    /// Each block that failed gets a row, so that it lies on other tracks too.
    fn rewrite(&mut self, out: &mut Vec<Packet<Words>>) {
        for block in std::mem::take(&mut self.to_rewrite) {
            (0..CHANNELS).for_each(|_| self.write(block.clone(), false, out));
        }
    }

    fn entity(&self, data: &[DataBlock]) -> Vec<DataBlock> {
        let repeats = data.last().into_iter().cycle();
        let mut blocks: Vec<DataBlock> = data.iter().chain(repeats).take(DATA_BLOCKS).cloned().collect();
        blocks.resize(ENTITY_BLOCKS, DataBlock::new(Type::Ecc));
        for column in 0..PROTECTED_BYTES {
            let mut word: [u8; ENTITY_BLOCKS] = std::array::from_fn(|row| blocks[row].bytes[column]);
            self.tables.ecc.encode(&mut word);
            (DATA_BLOCKS..ENTITY_BLOCKS).for_each(|row| blocks[row].bytes[column] = word[row]);
        }
        blocks
    }

    fn start_track_if_due(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        if self.at.envelope > 0 && [self.layout.envelopes, u16::MAX.into()].contains(&self.at.envelope) {
            self.write_zone(Type::EndOfTrack, out);
            self.at.track += 1;
            self.at.envelope = 0;
            self.at.last_row = 0;
            ensure!(self.at.track < LOGICAL_TRACKS, "the tape is full, at {LOGICAL_TRACKS} logical tracks");
        }
        if self.at.envelope == 0 {
            [Type::TrackIdStart, Type::TrackIdEnd].into_iter().for_each(|kind| self.write_zone(kind, out));
            self.at.rows = 0;
        }
        Ok(())
    }

    fn write_envelope(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.start_track_if_due(out)?;
        let data = std::mem::take(&mut self.waiting);
        let entities = data.len().div_ceil(DATA_BLOCKS);
        let mut blocks = Vec::new();
        for (entity, own) in (1..).zip(data.chunks(DATA_BLOCKS)) {
            blocks.extend((1..).zip(self.entity(own)).map(|(offset, block)| {
                self.linked(block).with(&[
                    (cf2::INSTANCE, (self.at.envelopes + 1).wrapping_mul(0x9E37_79B9) >> 9),
                    (cf2::OFFSET, offset),
                    (cf2::IS_FIRST, u32::from(offset == 1)),
                    (cf2::ENTITY, entity),
                    (cf2::ENVELOPE_PARITY, self.at.envelopes),
                    (cf2::ENTITY_SIZE, ENTITY_BLOCKS as u32),
                    (cf2::ENVELOPE_SIZE, entities as u32),
                    (cf2::ENVELOPE, self.at.envelope + 1),
                    (cf2::FIRST_OBJECT, data[0].get(cf1::OBJECT)),
                ])
            }));
        }
        let mut failed = Vec::new();
        for (place, index) in spread(entities).enumerate() {
            if place == CHANNELS {
                self.rewrite(out);
            }
            self.at.written += 1;
            let is_spoiled =
                self.layout.rewrite_every > 0 && self.at.written.is_multiple_of(self.layout.rewrite_every);
            failed.extend(is_spoiled.then(|| blocks[index].clone()));
            let block = blocks[index].clone().with(&[(cf2::K, u32::from(!self.to_rewrite.is_empty()))]);
            self.write(block, is_spoiled, out);
        }
        self.at.envelope += 1;
        self.at.envelopes += 1;
        self.at.last_row = self.at.rows;
        self.to_rewrite = failed;
        Ok(())
    }
}

impl Serial for SdltFramer {
    type In = Packet<DataBlock>;
    type Out = Packet<Words>;

    fn feed(&mut self, blocks: &[Packet<DataBlock>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for block in blocks {
            self.waiting.push(block.payload.clone());
            if self.waiting.len() == ENVELOPE_ENTITIES * DATA_BLOCKS {
                self.write_envelope(out)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        if !self.waiting.is_empty() {
            self.write_envelope(out)?;
        }
        ensure!(self.at.envelopes > 0, "there is no record and no tape mark to record");
        self.write_zone(Type::EndOfData, out);
        Ok(())
    }
}
