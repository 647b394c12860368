//! The interleave of a product code: columns are the outer codewords, and rows go to tape.
//!
//! With several arrays, the columns fill one array after another, and the rows take turns (STANAG 7024 Annex A,
//! 5.5.2.3 and 5.6.5.2).

use anyhow::{Result, ensure};

use crate::packet::{Packet, Word, Words};
use crate::runtime::Stage;

/// Turns the columns of so many arrays into rows.
///
/// ```
/// # use tapeflow_blocks::{ecc::{Deinterleave, Interleave}, packet::{Confidence, Packet, Word, Words}, runtime::Stage};
/// let columns = [b"abc", b"def"].map(|bytes| Word::new(bytes.to_vec(), Confidence::CERTAIN));
/// let rows = Interleave(1).process(Packet::new(Words::from_iter(columns)))?;
/// assert_eq!(rows.payload.words[0].bytes, b"ad");
/// assert_eq!(Deinterleave(1).process(rows)?.payload.words[1].bytes, b"def");
/// # anyhow::Ok(())
/// ```
#[doc(alias = "block interleaver")]
#[derive(Clone, Copy, Debug)]
pub struct Interleave(pub usize);

/// Turns the rows of so many arrays into columns.
#[derive(Clone, Copy, Debug)]
pub struct Deinterleave(pub usize);

/// The common length of the words.
fn check_shape(words: &[Word], arrays: usize) -> Result<usize> {
    let count = words.len();
    ensure!(arrays > 0 && count.is_multiple_of(arrays), "{count} words do not make {arrays} arrays");
    let len = words.first().map_or(0, |word| word.bytes.len());
    let even = words.iter().all(|word| word.bytes.len() == len && word.confidence.len() == len);
    ensure!(even, "the words of an array must have one length");
    Ok(len)
}

const TILE: usize = 8;

/// A square of bytes with its rows made columns, by swapping ever larger blocks.
#[inline(always)]
fn turned(tile: [[u8; TILE]; TILE]) -> [[u8; TILE]; TILE] {
    let mut rows = tile.map(u64::from_le_bytes);
    for (size, mask) in [(1, 0x00FF_00FF_00FF_00FF), (2, 0x0000_FFFF_0000_FFFF), (4, 0xFFFF_FFFF)] {
        for row in 0..TILE {
            if row & size == 0 {
                let swapped = (rows[row] >> (8 * size) ^ rows[row + size]) & mask;
                rows[row] ^= swapped << (8 * size);
                rows[row + size] ^= swapped;
            }
        }
    }
    rows.map(u64::to_le_bytes)
}

fn transpose(array: &[&Word], len: usize) -> Vec<Word> {
    let uniform = array
        .iter()
        .all(|word| word.confidence.iter().fold(true, |all, &next| all & (next == word.confidence[0])));
    let confidence_at = |place: usize| array.iter().map(|word| word.confidence[place]).collect::<Vec<_>>();
    let shared = (uniform && len > 0).then(|| confidence_at(0));
    let height = array.len().next_multiple_of(TILE);
    let mut lines = Vec::new();
    let mut bytes = vec![0; height * len.next_multiple_of(TILE)];
    for (n, words) in array.chunks(TILE).enumerate() {
        lines.resize(TILE * len.next_multiple_of(TILE), 0);
        for (line, word) in lines.chunks_mut(len.next_multiple_of(TILE).max(1)).zip(words) {
            line[..len].copy_from_slice(&word.bytes);
        }
        let tiles = lines.as_chunks::<TILE>().0;
        let across = len.div_ceil(TILE);
        for tile in 0..across {
            for (row, turned) in
                turned(std::array::from_fn(|row| tiles[row * across + tile])).iter().enumerate()
            {
                bytes[(tile * TILE + row) * height + n * TILE..][..TILE].copy_from_slice(turned);
            }
        }
    }
    let across = |place: usize| {
        let confidence = shared.clone().unwrap_or_else(|| confidence_at(place));
        Word::with_confidence(bytes[place * height..][..array.len()].to_vec(), confidence)
    };
    (0..len).map(across).collect()
}

impl Stage for Interleave {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let columns = &packet.payload.words;
        let height = check_shape(columns, self.0)?;
        let width = columns.len() / self.0;
        let rows_of = |array: &[Word]| transpose(&array.iter().collect::<Vec<_>>(), height).into_iter();
        let mut arrays: Vec<_> = columns.chunks(width.max(1)).map(rows_of).collect();
        packet.payload.words = (0..height * self.0).filter_map(|row| arrays[row % self.0].next()).collect();
        Ok(packet)
    }
}

impl Stage for Deinterleave {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let rows = &packet.payload.words;
        let width = check_shape(rows, self.0)?;
        let columns_of =
            |array| transpose(&rows.iter().skip(array).step_by(self.0).collect::<Vec<_>>(), width);
        packet.payload.words = (0..self.0).flat_map(columns_of).collect();
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Confidence;

    fn packet(words: &[&[u8]]) -> Packet<Words> {
        let word = |bytes: &&[u8]| {
            Word::with_confidence(
                bytes.to_vec(),
                bytes.iter().map(|&byte| Confidence::from_bits(byte.into())).collect(),
            )
        };
        Packet::new(words.iter().map(word).collect())
    }

    #[test]
    fn the_rows_of_two_arrays_take_turns_and_keep_their_confidence() {
        let columns = packet(&[&[1, 2, 3], &[4, 5, 6], &[11, 12, 13], &[14, 15, 16]]);
        let rows = packet(&[&[1, 4], &[11, 14], &[2, 5], &[12, 15], &[3, 6], &[13, 16]]);
        assert_eq!(Interleave(2).process(columns.clone()).unwrap().payload, rows.payload);
        assert_eq!(Deinterleave(2).process(rows).unwrap().payload, columns.payload);
    }

    #[test]
    fn ragged_arrays_are_refused() {
        assert!(Interleave(2).process(packet(&[&[1], &[2], &[3]])).is_err());
        assert!(Deinterleave(1).process(packet(&[&[1], &[2, 3]])).is_err());
    }
}
