//! An additive randomizer, which is its own inverse.

use std::sync::OnceLock;

use anyhow::{Result, ensure};

use crate::packet::{Packet, Words};
use crate::runtime::Stage;

/// The bytes of the sequence that are worked out ahead. Longer words work theirs out as they come.
const PREPARED: usize = 4608;

/// Adds the sequence of a shift register to each word, starting it afresh for each.
///
/// The polynomial x⁸ + x⁴ + x³ + x² + 1 means s\[n+8\] = s\[n+4\] ⊕ s\[n+3\] ⊕ s\[n+2\] ⊕ s\[n\]. The seed holds the
/// first bits of the sequence, from its least significant.
///
/// ```
/// # use tapeflow_blocks::{code::Randomizer, packet::{Confidence, Packet, Word, Words}, runtime::Stage};
/// let randomizer = Randomizer::new(0x11D, 0x80, false)?;
/// let zeros = Words::from_iter([Word::new(vec![0; 8], Confidence::CERTAIN)]);
/// let random = randomizer.process(Packet::new(zeros))?;
/// assert_eq!(random.payload.words[0].bytes[0], 0x80);
/// assert_eq!(randomizer.process(random)?.payload.words[0].bytes, [0; 8]);
/// # anyhow::Ok(())
/// ```
#[doc(alias("additive scrambler", "LFSR"))]
#[derive(Clone, Debug)]
pub struct Randomizer {
    polynomial: u32,
    seed: u32,
    msb_first: bool,
    restart: usize,
    prepared: OnceLock<Vec<u8>>,
    is_enabled: bool,
}

impl Randomizer {
    /// ID-1 has the polynomial 0x11D and the seed 0x80, and fills bytes from the least significant bit.
    pub fn new(polynomial: u32, seed: u32, msb_first: bool) -> Result<Self> {
        ensure!(polynomial > 1, "the polynomial {polynomial:#X} has no power of x");
        let fits = seed != 0 && seed >> polynomial.ilog2() == 0;
        ensure!(fits, "the seed must be {} bits that are not all zero", polynomial.ilog2());
        let prepared = OnceLock::new();
        Ok(Randomizer { polynomial, seed, msb_first, restart: usize::MAX, prepared, is_enabled: true })
    }

    /// Also starts afresh after each so many bytes of a word.
    pub fn restarting(self, bytes: usize) -> Self {
        Randomizer { restart: bytes.max(1), prepared: OnceLock::new(), ..self }
    }

    fn prepared(&self) -> &[u8] {
        self.prepared.get_or_init(|| {
            let period: Vec<u8> = self.sequence().take(self.restart.min(PREPARED)).collect();
            period.into_iter().cycle().take(PREPARED).collect()
        })
    }

    /// One that is not enabled leaves the words as they are.
    pub fn enabled(self, is_enabled: bool) -> Self {
        Randomizer { is_enabled, ..self }
    }

    pub(crate) fn sequence(&self) -> impl Iterator<Item = u8> + Clone + use<> {
        let polynomial = self.polynomial;
        let mut state = self.seed;
        let mut next_bit = move || {
            let bit = state as u8 & 1;
            state = state >> 1 | ((state & polynomial).count_ones() & 1) << (polynomial.ilog2() - 1);
            bit
        };
        let flip = if self.msb_first { 7 } else { 0 };
        std::iter::repeat_with(move || (0..8).fold(0, |byte, place| byte | next_bit() << (place ^ flip)))
    }
}

impl Stage for Randomizer {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        for word in packet.payload.words.iter_mut().filter(|_| self.is_enabled) {
            if word.bytes.len() <= PREPARED {
                word.bytes.iter_mut().zip(self.prepared()).for_each(|(byte, random)| *byte ^= random);
            } else {
                let sequence = self.sequence().take(self.restart).cycle();
                word.bytes.iter_mut().zip(sequence).for_each(|(byte, random)| *byte ^= random);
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
        let packet =
            Randomizer::new(0x11D, 0x80, false).unwrap().process(Packet::new(zeros.into_iter().collect()));
        let words = packet.unwrap().payload.words;
        assert_eq!([&words[0].bytes[..], &words[1].bytes[..16], &words[1].bytes[510..526]], [start; 3]);
    }

    #[test]
    fn the_sequence_of_dcrsi_is_that_of_its_table_5() {
        let sequence = Randomizer::new(0x125, 0xBF, true).unwrap().prepared().to_vec();
        assert_eq!(sequence[..8], [0xFD, 0xBC, 0xD5, 0x25, 0x13, 0x38, 0xC3, 0xBA]);
        assert_eq!(sequence[46..51], [0x77, 0x42, 0x0B, 0x4F, 0x81]);
    }

    #[test]
    fn a_register_that_gives_nothing_is_refused() {
        assert!(
            [(0x11D, 0), (0x11D, 0x100), (1, 1)]
                .iter()
                .all(|&(polynomial, seed)| Randomizer::new(polynomial, seed, false).is_err())
        );
    }
}
