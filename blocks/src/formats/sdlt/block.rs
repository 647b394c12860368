//! A block and its two control fields (12.4).

use std::ops::Range;

use super::*;
use crate::packet::{Origin, Payload};

/// Bits of a structure, as the standard numbers them: from 1, the least significant of the first byte (5).
#[derive(Clone, Copy, Debug)]
pub(super) struct Field {
    first: usize,
    bits: usize,
}

impl Field {
    /// In a structure that starts at this byte.
    pub(super) const fn new(byte: usize, first: usize, last: usize) -> Self {
        Field { first: 8 * byte + first - 1, bits: last + 1 - first }
    }

    pub(super) fn get(self, bytes: &[u8]) -> u32 {
        (self.first..self.first + self.bits)
            .rfold(0, |value, bit| value << 1 | u32::from(bytes[bit / 8] >> (bit % 8) & 1))
    }

    pub(super) fn set(self, bytes: &mut [u8], value: u32) {
        for (n, bit) in (self.first..self.first + self.bits).enumerate() {
            bytes[bit / 8] = bytes[bit / 8] & !(1 << (bit % 8)) | ((value >> n) as u8 & 1) << (bit % 8);
        }
    }
}

/// Figure 30.
pub(super) mod cf1 {
    use super::{FIELD_BYTES as AT, Field};

    pub const BLOCK_OR_MARK_OFFSET: Field = Field::new(AT, 1, 16);
    pub const MARK_RUNS: Field = Field::new(AT, 17, 28);
    pub const IS_BLOCK_NUMBER: Field = Field::new(AT, 29, 29);
    pub const SET_MARKS: Field = Field::new(AT, 33, 56);
    pub const COMPRESSION: Field = Field::new(AT, 57, 64);
    pub const TAPE_MARKS: Field = Field::new(AT, 65, 88);
    pub const FORMAT: Field = Field::new(AT, 91, 96);
    pub const OBJECT: Field = Field::new(AT, 97, 128);
}

/// Figure 31. The entity's number has one more bit above it, which counts envelopes.
pub(super) mod cf2 {
    use super::{Field, PROTECTED_BYTES as AT};

    pub const TRACK: Field = Field::new(AT, 1, 8);
    pub const K: Field = Field::new(AT, 9, 9);
    pub const INSTANCE: Field = Field::new(AT, 10, 32);
    pub const PHYSICAL_BLOCK: Field = Field::new(AT, 33, 64);
    pub const LAST_PHYSICAL_BLOCK: Field = Field::new(AT, 65, 96);
    pub const OFFSET: Field = Field::new(AT, 97, 101);
    pub const TYPE: Field = Field::new(AT, 102, 104);
    pub const IS_FIRST: Field = Field::new(AT, 105, 105);
    pub const LAST_ENVELOPE: Field = Field::new(AT, 106, 128);
    pub const ENTITY: Field = Field::new(AT, 129, 132);
    pub const ENVELOPE_PARITY: Field = Field::new(AT, 133, 133);
    pub const ENTITY_SIZE: Field = Field::new(AT, 134, 138);
    pub const ENVELOPE_SIZE: Field = Field::new(AT, 139, 143);
    pub const ENVELOPE: Field = Field::new(AT, 145, 160);
    pub const FIRST_OBJECT: Field = Field::new(AT, 161, 192);
}

/// 12.4.1.7.
const FORMAT: u32 = 0b001010;

/// 12.4.2.7.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Type {
    Data = 1,
    TrackIdStart,
    EndOfTrack,
    EndOfData,
    Ecc,
    TrackIdEnd,
}

/// Where and how a block was read.
#[derive(Clone, Debug)]
pub(super) struct Sighting {
    pub(super) channel: usize,
    pub(super) samples: Range<u64>,
    pub(super) samples_per_cell: Option<f64>,
    pub(super) snr_db: Option<f32>,
    pub(super) level: f32,
    pub(super) attempts: u32,
    pub(super) measured: crate::records::Measured,
}

/// A block of any type, before it is scrambled.
#[derive(Clone, Debug)]
pub struct DataBlock {
    pub(super) bytes: Vec<u8>,
    pub(super) is_verified: bool,
    /// The bytes that the ECC changed.
    pub(super) corrected: u32,
    /// A block that the ECC gave may never have been seen.
    pub(super) sighting: Option<Sighting>,
}

impl DataBlock {
    pub(super) fn new(kind: Type) -> Self {
        let block =
            DataBlock { bytes: vec![0; BLOCK_BYTES], is_verified: true, corrected: 0, sighting: None };
        block.with(&[(cf1::FORMAT, FORMAT), (cf2::TYPE, kind as u32)])
    }

    pub(super) fn get(&self, field: Field) -> u32 {
        field.get(&self.bytes)
    }

    pub(super) fn with(mut self, values: &[(Field, u32)]) -> Self {
        values.iter().for_each(|&(field, value)| field.set(&mut self.bytes, value));
        self
    }

    pub(super) fn kind(&self) -> Option<Type> {
        use Type::*;
        [Data, TrackIdStart, EndOfTrack, EndOfData, Ecc, TrackIdEnd]
            .into_iter()
            .find(|&kind| kind as u32 == self.get(cf2::TYPE))
    }

    /// Its logical track, envelope and entity.
    pub(super) fn entity(&self) -> [u32; 3] {
        [cf2::TRACK, cf2::ENVELOPE, cf2::ENTITY].map(|field| self.get(field))
    }
}

impl Payload for DataBlock {
    const NAME: &'static str = "data blocks";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.bytes);
    }
}
