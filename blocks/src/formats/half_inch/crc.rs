//! The checks of nine-track tape that take in a whole character at each shift.

use std::sync::LazyLock;

use super::{Character, Code, MOST_TRACKS, TRACK_NUMBERS};
use crate::records::Parity;

/// That of NRZI, and the main one of GCR (ISO 5652, 8.4.3).
pub(crate) static CRC: LazyLock<Crc> =
    LazyLock::new(|| Crc::new(0b10_0111_1001, [4, 7, 6, 5, 3, 9, 1, 8, 2], 0b1_1101_0111));

/// After so many shifts, the register of [`CRC`] holds what it did before.
pub(super) const PERIOD: usize = 17;

/// The sums of a block's characters that lie equally far from its CRC character, modulo the period.
pub(super) type Folded = [Character; PERIOD];

pub(crate) struct Crc {
    polynomial: u16,
    /// For each track, the power of x that its bit is the coefficient of.
    powers: [usize; MOST_TRACKS],
    /// What is added at the end.
    mask: u16,
    /// The polynomial of each byte with its parity.
    of_bytes: [u16; 256],
    /// x to each power, modulo the polynomial.
    shifted: [u16; PERIOD + MOST_TRACKS],
}

fn shift(polynomial: u16, sum: u16) -> u16 {
    (sum << 1) ^ ((sum >> 8) * polynomial)
}

impl Crc {
    /// `numbers` has the track whose bit is the coefficient of x⁰, x¹ and so on.
    pub(crate) fn new(polynomial: u16, numbers: [usize; MOST_TRACKS], mask: u16) -> Self {
        let powers = TRACK_NUMBERS.map(|number| numbers.iter().position(|&own| own == number).unwrap_or(0));
        let of_bytes = std::array::from_fn(|byte| {
            let character = Code::NineTrackNrzi.character(byte as u8, Parity::Odd);
            (0..MOST_TRACKS).map(|track| (character >> track & 1) << powers[track]).sum()
        });
        let shifted = std::array::from_fn(|power| (0..power).fold(1, |sum, _| shift(polynomial, sum)));
        Crc { polynomial, powers, mask, of_bytes, shifted }
    }

    pub(super) fn character_of<'a>(&self, bytes: impl Iterator<Item = &'a u8>) -> Character {
        let sum = bytes.fold(0, |sum, &byte| shift(self.polynomial, sum ^ self.of_bytes[usize::from(byte)]));
        (0..MOST_TRACKS).map(|track| ((sum ^ self.mask) >> self.powers[track] & 1) << track).sum()
    }

    /// The check character of these bytes, without its parity bit.
    pub(crate) fn byte_of<'a>(&self, bytes: impl Iterator<Item = &'a u8>) -> u8 {
        Code::NineTrackNrzi.byte(self.character_of(bytes))
    }

    /// What the ones of a character add to the syndrome, so many rows before the CRC character.
    pub(super) fn term(&self, character: Character, distance: usize) -> u16 {
        let ones = (0..MOST_TRACKS).filter(|track| character >> track & 1 == 1);
        ones.fold(0, |sum, track| sum ^ self.shifted[self.powers[track] + distance % PERIOD])
    }

    /// Zero if the block is right.
    pub(super) fn syndrome(&self, block: &Folded) -> u16 {
        block
            .iter()
            .enumerate()
            .fold(self.mask, |sum, (distance, &character)| sum ^ self.term(character, distance))
    }
}

/// These characters end with the CRC's.
pub(super) fn folded(characters: &[Character]) -> Folded {
    let mut sums = [0; PERIOD];
    for run in characters.rchunks(PERIOD) {
        sums.iter_mut().zip(run.iter().rev()).for_each(|(sum, character)| *sum ^= character);
    }
    sums
}
