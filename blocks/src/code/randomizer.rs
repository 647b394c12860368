//! An additive randomizer, which is its own inverse.

use anyhow::{Result, ensure};

use crate::packet::{Packet, Words};
use crate::runtime::Stage;

/// The bytes of the sequence that are worked out ahead. Longer words work theirs out as they come.
const PREPARED: usize = 512;

/// Adds the sequence of a shift register to each word, starting it afresh for each.
///
/// The polynomial x⁸ + x⁴ + x³ + x² + 1 means s\[n+8\] = s\[n+4\] ⊕ s\[n+3\] ⊕ s\[n+2\] ⊕ s\[n\]. The seed holds the
/// first bits of the sequence, and bytes fill from the least significant bit.
#[derive(Clone, Debug)]
pub struct Randomizer {
    polynomial: u32,
    seed: u32,
    prepared: Vec<u8>,
}

impl Randomizer {
    /// ID-1 has the polynomial 0x11D and the seed 0x80.
    pub fn new(polynomial: u32, seed: u32) -> Result<Self> {
        ensure!(polynomial > 1, "the polynomial {polynomial:#X} has no power of x");
        let fits = seed != 0 && seed >> polynomial.ilog2() == 0;
        ensure!(fits, "the seed must be {} bits that are not all zero", polynomial.ilog2());
        let mut randomizer = Randomizer { polynomial, seed, prepared: Vec::new() };
        randomizer.prepared = randomizer.sequence().take(PREPARED).collect();
        Ok(randomizer)
    }

    fn sequence(&self) -> impl Iterator<Item = u8> + use<> {
        let (polynomial, mut state) = (self.polynomial, self.seed);
        let mut next_bit = move || {
            let bit = state as u8 & 1;
            state = state >> 1 | ((state & polynomial).count_ones() & 1) << (polynomial.ilog2() - 1);
            bit
        };
        std::iter::repeat_with(move || (0..8).fold(0, |byte, place| byte | next_bit() << place))
    }
}

impl Stage for Randomizer {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        for word in &mut packet.payload.words {
            if word.bytes.len() <= PREPARED {
                word.bytes.iter_mut().zip(&self.prepared).for_each(|(byte, random)| *byte ^= random);
            } else {
                word.bytes.iter_mut().zip(self.sequence()).for_each(|(byte, random)| *byte ^= random);
            }
        }
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Confidence, Word};

    #[test]
    fn each_word_gets_the_sequence_of_id1() {
        let start =
            [0x80, 0x38, 0xD2, 0x81, 0x49, 0x76, 0x82, 0xDA, 0x9A, 0x86, 0x6F, 0xAF, 0x8B, 0xB0, 0xF1, 0x9C];
        let zeros = [16, 600].map(|len| Word::new(vec![0; len], Confidence::CERTAIN));
        let packet = Randomizer::new(0x11D, 0x80).unwrap().process(Packet::new(zeros.into_iter().collect()));
        let words = packet.unwrap().payload.words;
        assert_eq!([&words[0].bytes[..], &words[1].bytes[..16], &words[1].bytes[510..526]], [start; 3]);
    }

    #[test]
    fn a_register_that_gives_nothing_is_refused() {
        assert!(
            [(0x11D, 0), (0x11D, 0x100), (1, 1)]
                .iter()
                .all(|&(polynomial, seed)| Randomizer::new(polynomial, seed).is_err())
        );
    }
}
