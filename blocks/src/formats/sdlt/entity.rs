//! Correcting an entity with its ECC blocks (15.2.4).

use super::block::{Type, cf2};
use super::field::has_its_edc;
use super::*;
use crate::packet::Confidence;

/// A block as it was read.
#[derive(Clone, Debug)]
pub(super) struct Copy {
    pub(super) block: DataBlock,
    pub(super) confidence: Vec<Confidence>,
}

impl Copy {
    /// Lower is better.
    fn rank(&self) -> (bool, usize) {
        (!self.block.is_verified, self.confidence.iter().filter(|&&sure| sure == Confidence::ERASED).count())
    }
}

/// The best copy of each of its blocks.
#[derive(Clone, Debug, Default)]
pub(super) struct Entity([Option<Copy>; ENTITY_BLOCKS]);

impl Entity {
    pub(super) fn add(&mut self, copy: Copy) {
        let slot = (copy.block.get(cf2::OFFSET) as usize).checked_sub(1).and_then(|row| self.0.get_mut(row));
        if let Some(slot) = slot.filter(|slot| slot.as_ref().is_none_or(|held| copy.rank() < held.rank())) {
            *slot = Some(copy);
        }
    }

    /// Fills an empty row from an entity that is only one unverified block, which a misread number may have put there.
    pub(super) fn adopt(&mut self, stray: &Entity) {
        if stray.blocks().count() == 1 && stray.blocks().all(|block| !block.is_verified) {
            for (own, other) in self.0.iter_mut().zip(&stray.0).filter(|(own, _)| own.is_none()) {
                own.clone_from(other);
            }
        }
    }

    fn blocks(&self) -> impl Iterator<Item = &DataBlock> {
        self.0.iter().flatten().map(|copy| &copy.block)
    }

    /// The rows that are not verified.
    fn unsure(&self) -> Vec<usize> {
        (0..ENTITY_BLOCKS)
            .filter(|&row| !self.0[row].as_ref().is_some_and(|copy| copy.block.is_verified))
            .collect()
    }

    pub(super) fn has_all_data(&self) -> bool {
        self.unsure().first().is_none_or(|&row| row >= DATA_BLOCKS)
    }

    /// Decodes each column, and gives what then stands in the rows that are not verified.
    fn decode(&self, tables: &Tables, unsure: &[usize]) -> Vec<Vec<u8>> {
        let bytes_of =
            |copy: &Option<Copy>| copy.as_ref().map_or(vec![0; BLOCK_BYTES], |copy| copy.block.bytes.clone());
        let mut rows: Vec<Vec<u8>> = self.0.iter().map(bytes_of).collect();
        let absent: Vec<usize> = unsure
            .iter()
            .copied()
            .filter(|&row| self.0[row].is_none() || unsure.len() <= CHECK_BLOCKS)
            .collect();
        #[allow(clippy::needless_range_loop, reason = "a column runs across all the rows")]
        for column in 0..PROTECTED_BYTES {
            let is_erased = |row: &usize| {
                absent.contains(row)
                    || self.0[*row].as_ref().is_some_and(|copy| copy.confidence[column] == Confidence::ERASED)
            };
            let erased: Vec<usize> = unsure.iter().copied().filter(is_erased).collect();
            let attempt = |erased: &Vec<usize>| {
                let mut word: [u8; ENTITY_BLOCKS] = std::array::from_fn(|row| rows[row][column]);
                let errors = tables.ecc.decode(&mut word, erased)?.errors;
                errors.iter().all(|row| unsure.contains(row)).then_some(word)
            };
            if let Some(word) = [&erased, &absent].into_iter().find_map(attempt) {
                unsure.iter().for_each(|&row| rows[row][column] = word[row]);
            }
        }
        rows
    }

    /// Gives the data blocks that were not verified as read: corrected, or else as the best guess.
    ///
    /// A block is verified if it then passes its CRC. So is one that follows from 16 such blocks and passes its EDC.
    pub(super) fn correct(mut self, tables: &Tables) -> Vec<DataBlock> {
        let wanted: Vec<usize> = self.unsure().into_iter().filter(|&row| row < DATA_BLOCKS).collect();
        let mut guesses = Vec::new();
        while !self.has_all_data() && self.blocks().count() >= DATA_BLOCKS {
            let unsure = self.unsure();
            let sibling = self
                .blocks()
                .find(|block| block.is_verified)
                .filter(|_| unsure.len() <= CHECK_BLOCKS)
                .cloned();
            guesses = self.decode(tables, &unsure);
            for &row in &unsure {
                let bytes = &guesses[row];
                let read = self.0[row].as_ref().map(|copy| &copy.block);
                let mut block = match &sibling {
                    Some(sibling) if row < DATA_BLOCKS && has_its_edc(bytes) => {
                        sibling.clone().with(&[(cf2::OFFSET, row as u32 + 1), (cf2::TYPE, Type::Data as u32)])
                    }
                    _ if tables.block_crc.closes(bytes) && read.is_some() => {
                        DataBlock { bytes: bytes.clone(), ..DataBlock::new(Type::Data) }
                    }
                    _ => continue,
                };
                block.bytes[..PROTECTED_BYTES].copy_from_slice(&bytes[..PROTECTED_BYTES]);
                let changes = |read: &DataBlock| read.bytes.iter().zip(bytes).filter(|(a, b)| a != b).count();
                block.corrected = read.map_or(PROTECTED_BYTES, changes) as u32;
                block.sighting = read.and_then(|read| read.sighting.clone());
                self.0[row] = Some(Copy { block, confidence: Vec::new() });
            }
            if self.unsure() == unsure {
                break;
            }
        }
        let result = |row: usize| {
            let block = self.0[row].take()?.block;
            let guess = guesses.get(row).filter(|_| !block.is_verified).cloned();
            Some(guess.into_iter().fold(block, |block, bytes| DataBlock { bytes, ..block }))
        };
        wanted.into_iter().filter_map(result).collect()
    }
}
