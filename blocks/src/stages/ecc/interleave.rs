//! The interleave of a product code: columns are the outer codewords, and rows go to tape.
//!
//! With several arrays, the columns fill one array after another, and the rows take turns (STANAG 7024 Annex A,
//! 5.5.2.3 and 5.6.5.2).

use anyhow::{Result, ensure};

use crate::dsp::{Isa, vectorized};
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

const TILE: usize = 16;

type Tile = [[u8; TILE]; TILE];

/// A perfect shuffle of the two halves. Four of them make the rows columns.
#[inline(always)]
fn shuffle(tile: &Tile, out: &mut Tile) {
    let (first, second) = tile.as_flattened().split_at(TILE * TILE / 2);
    for (pair, (&first, &second)) in
        out.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(first.iter().zip(second))
    {
        *pair = [first, second];
    }
}

vectorized! {
    /// Fills each of the `columns` with the bytes that the `rows` have at its place. Both are whole tiles.
    fn turn(rows: &[[u8; TILE]], across: usize, columns: &mut [[u8; TILE]]) {
        let down = rows.len() / across / TILE;
        for (band, rows) in rows.chunks_exact(across * TILE).enumerate() {
            for (place, columns) in columns.chunks_exact_mut(down * TILE).enumerate() {
                let mut tile: Tile = std::array::from_fn(|row| rows[row * across + place]);
                let mut other = Tile::default();
                for _ in 0..2 {
                    shuffle(&tile, &mut other);
                    shuffle(&other, &mut tile);
                }
                for (column, turned) in tile.into_iter().enumerate() {
                    columns[column * down + band] = turned;
                }
            }
        }
    }
}

fn transpose(array: &[&Word], len: usize) -> Vec<Word> {
    if len == 0 {
        return Vec::new();
    }
    let is_uniform = array.iter().all(|word| word.weakest() == word.surest());
    let confidence_at = |place: usize| array.iter().map(|word| word.confidence[place]).collect::<Vec<_>>();
    let shared = is_uniform.then(|| confidence_at(0));
    let [across, down] = [len, array.len()].map(|bytes| bytes.div_ceil(TILE));
    let mut rows = vec![[0; TILE]; across * down * TILE];
    for (row, word) in rows.chunks_mut(across).zip(array) {
        row.as_flattened_mut()[..len].copy_from_slice(&word.bytes);
    }
    let mut columns = vec![[0; TILE]; rows.len()];
    turn(Isa::current(), &rows, across, &mut columns);
    let word = |(place, column): (usize, &[[u8; TILE]])| {
        let confidence = shared.clone().unwrap_or_else(|| confidence_at(place));
        Word::with_confidence(column.as_flattened()[..array.len()].to_vec(), confidence)
    };
    columns.chunks(down).take(len).enumerate().map(word).collect()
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

    #[test]
    fn every_instruction_set_turns_as_a_plain_loop_does() {
        let [across, down] = [3, 2];
        let bytes = crate::testing::random_bytes(1, across * down * TILE * TILE);
        let plain: Vec<u8> = (0..across * TILE)
            .flat_map(|place| bytes[place..].iter().step_by(across * TILE).copied())
            .collect();
        for isa in Isa::available() {
            let mut columns = vec![[0; TILE]; across * down * TILE];
            turn(isa, bytes.as_chunks().0, across, &mut columns);
            assert_eq!(columns.as_flattened(), plain);
        }
    }
}
