//! The bytes of a field: their shuffle, and the two cross-interleaved parities.

use super::{BLOCKS, FIELD_BYTES, ROW};
use crate::packet::{Confidence, Word};

/// Where a block has Q, P, and W0 to W7.
const Q: usize = 0;
const P: usize = 5;
const W: [usize; 8] = [1, 2, 3, 4, 6, 7, 8, 9];

/// How far from P's block each W of its word lies. The bytes of a Q word are evenly spaced.
const P_DISTANCES: [isize; 8] = [-59, -44, -29, -15, 15, 29, 44, 59];
const Q_DISTANCE: usize = 12;

/// The first frame that each W holds, and the blocks in each of the three groups that take turns.
const FIRST_FRAMES: [usize; 8] = [0, 63, 129, 195, 261, 327, 393, 459];
const GROUP: usize = 44;

/// The evidence in a parity that holds, and what a correction loses for resting on up to nine bytes.
const PARITY_BITS: u32 = 8;
const COST_OF_CORRECTION: u32 = 4;

/// The places of a P word. Its parity is the first.
fn p_word(block: usize) -> Vec<usize> {
    let place = |(column, distance): (usize, isize)| {
        (block + BLOCKS).strict_add_signed(distance) % BLOCKS * ROW + column
    };
    [(P, 0)].into_iter().chain(W.into_iter().zip(P_DISTANCES)).map(place).collect()
}

fn q_word(block: usize) -> Vec<usize> {
    (Q..ROW).map(|column| (block + Q_DISTANCE * column) % BLOCKS * ROW + column).collect()
}

/// Q covers P, so the P words come first.
fn parity_words() -> impl Iterator<Item = Vec<usize>> {
    (0..BLOCKS).map(p_word).chain((0..BLOCKS).map(q_word))
}

/// The place of each sample, and its index in the data.
fn shuffle() -> impl Iterator<Item = (usize, usize)> {
    (0..BLOCKS).flat_map(|block| {
        let turn = block / GROUP;
        let column = block % GROUP;
        (0..W.len()).filter_map(move |word| {
            // W0 starts with the identification.
            let pair = (column / 2).checked_sub(usize::from(word == 0))?;
            Some((block * ROW + W[word], 2 * (FIRST_FRAMES[word] + turn + 3 * pair) + column % 2))
        })
    })
}

/// The ten bytes of each block in turn.
#[derive(Clone, Debug)]
pub(super) struct Field(Word);

impl Field {
    /// One of which nothing has been read.
    pub(super) fn erased() -> Self {
        Field(Word::new(vec![0; BLOCKS * ROW], Confidence::ERASED))
    }

    /// The one that records this data. Its identification is zeros.
    pub(super) fn of(data: &[u8; FIELD_BYTES]) -> Self {
        let mut field = Field(Word::new(vec![0; BLOCKS * ROW], Confidence::CERTAIN));
        shuffle().for_each(|(place, index)| field.0.bytes[place] = data[index]);
        parity_words().for_each(|word| field.0.bytes[word[0]] = field.sum(&word));
        field
    }

    pub(super) fn block(&self, address: usize) -> &[u8] {
        &self.0.bytes[address * ROW..][..ROW]
    }

    pub(super) fn set_block(&mut self, address: usize, block: &Word) {
        self.0.bytes[address * ROW..][..ROW].copy_from_slice(&block.bytes);
        self.0.confidence[address * ROW..][..ROW].copy_from_slice(&block.confidence);
    }

    fn sum(&self, word: &[usize]) -> u8 {
        word.iter().fold(0, |sum, &place| sum ^ self.0.bytes[place])
    }

    fn erasures(&self, word: &[usize]) -> Vec<usize> {
        word.iter().copied().filter(|&place| self.0.confidence[place] == Confidence::ERASED).collect()
    }

    /// Fills in the erasures as far as the parities allow. Each parity either corrects one byte, or vouches for its word.
    pub(super) fn correct(&mut self) {
        let mut unused: Vec<Vec<usize>> = parity_words().collect();
        let mut is_contradicted = false;
        loop {
            let whole: Vec<_> = unused.extract_if(.., |word| self.erasures(word).is_empty()).collect();
            for word in whole {
                is_contradicted |= self.sum(&word) != 0;
                for place in word {
                    let sure = &mut self.0.confidence[place];
                    *sure = Confidence::from_bits(sure.bits() + PARITY_BITS);
                }
            }
            let before = unused.len();
            unused.retain(|word| {
                let [lost] = self.erasures(word)[..] else { return true };
                let others = word.iter().filter(|&&place| place != lost);
                let weakest = others.map(|&place| self.0.confidence[place].bits()).min().unwrap_or(0);
                self.0.bytes[lost] ^= self.sum(word);
                self.0.confidence[lost] = Confidence::from_bits(weakest.saturating_sub(COST_OF_CORRECTION));
                self.0.corrected += 1;
                false
            });
            if unused.len() == before {
                break;
            }
        }
        // Some block has passed its CRC wrongly or is of another field, and any correction may rest on it.
        if is_contradicted {
            self.0.confidence.iter_mut().for_each(|sure| *sure = Confidence::UNCHECKED.min(*sure));
        }
    }

    /// The six bytes that are no samples.
    pub(super) fn identification(&self) -> Word {
        let places = (0..BLOCKS).filter(|block| block % GROUP < 2).map(|block| block * ROW + W[0]);
        let (bytes, confidence) = places.map(|place| (self.0.bytes[place], self.0.confidence[place])).unzip();
        Word::with_confidence(bytes, confidence)
    }

    /// The samples in their order.
    pub(super) fn data(&self) -> Word {
        let mut data = Word::new(vec![0; FIELD_BYTES], Confidence::ERASED);
        for (place, index) in shuffle() {
            data.bytes[index] = self.0.bytes[place];
            data.confidence[index] = self.0.confidence[place];
        }
        data.corrected = self.0.corrected;
        data
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn data() -> [u8; FIELD_BYTES] {
        std::array::from_fn(|n| (n * n / 7) as u8)
    }

    fn read(change: impl Fn(usize, &mut Word)) -> Word {
        let recorded = Field::of(&data());
        let mut field = Field::erased();
        for address in 0..BLOCKS {
            let mut block = Word::new(recorded.block(address).to_vec(), Confidence::from_bits(16));
            change(address, &mut block);
            field.set_block(address, &block);
        }
        field.correct();
        field.data()
    }

    #[test]
    fn the_shuffle_and_the_parities_are_as_described() {
        let field = Field::of(&data());
        let byte = |block: usize, column: usize| field.block(block)[column];
        // Block 47 is column 3 of the second group.
        assert_eq!([byte(47, 1), byte(47, 9)], [data()[2 + 1], data()[2 * (459 + 1 + 3) + 1]]);
        let of_p = [(73, 1), (88, 2), (103, 3), (117, 4), (15, 6), (29, 7), (44, 8), (59, 9)];
        assert_eq!(byte(0, 5), of_p.iter().fold(0, |sum, &(block, column)| sum ^ byte(block, column)));
        let of_q = [112, 124, 4, 16, 28, 40, 52, 64, 76].into_iter().zip(1..);
        assert_eq!(byte(100, 0), of_q.fold(0, |sum, (block, column)| sum ^ byte(block, column)));
    }

    #[test]
    fn a_burst_of_lost_blocks_is_corrected_or_not_verified() {
        for lost in 0..BLOCKS {
            let data_read = read(|address, block| {
                if (address + 40) % BLOCKS < lost {
                    *block = Word::new(vec![0x55; ROW], Confidence::ERASED);
                }
            });
            let is_right = |n: usize| data_read.bytes[n] == data()[n];
            assert!((0..FIELD_BYTES).all(|n| is_right(n) || data_read.confidence[n] == Confidence::ERASED));
            assert!(lost > Q_DISTANCE || (0..FIELD_BYTES).all(is_right), "{lost}");
            assert!(lost > 2 || data_read.is_verified(), "{lost}");
        }
    }

    #[test]
    fn a_block_that_passes_its_crc_wrongly_is_not_verified() {
        let data_read = read(|address, block| block.bytes[2] ^= u8::from(address == 7));
        assert!(data_read.confidence.iter().all(|&sure| sure < Confidence::VERIFIED));
    }
}
