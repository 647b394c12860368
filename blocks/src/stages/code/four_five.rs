//! The 4/5 group code of ISO 5652, clause 9, a byte at a time. No more than two zeros stand together.

use std::sync::LazyLock;

/// The word of each half byte, as the standard prints it.
const WORDS: [u16; 16] = [
    0b11001, 0b11011, 0b10010, 0b10011, 0b11101, 0b10101, 0b10110, 0b10111, 0b11010, 0b01001, 0b01010,
    0b01011, 0b11110, 0b01101, 0b01110, 0b01111,
];

/// The bits of a byte.
pub(crate) const BITS: usize = 10;

static BYTES: LazyLock<[Option<u8>; 1 << BITS]> = LazyLock::new(|| {
    let mut bytes = [None; 1 << BITS];
    (0..=u8::MAX).for_each(|byte| bytes[encode(byte) as usize] = Some(byte));
    bytes
});

/// The two words of a byte, with the first bit on tape in the least significant place.
pub(crate) fn encode(byte: u8) -> u64 {
    ((WORDS[usize::from(byte >> 4)] << 5 | WORDS[usize::from(byte & 15)]).reverse_bits() >> (16 - BITS))
        .into()
}

/// The byte that the low ten bits stand for, if both words are valid.
pub(crate) fn decode(bits: u64) -> Option<u8> {
    BYTES[bits as usize % (1 << BITS)]
}

/// The words as the rows of a code table.
pub(crate) fn rows() -> String {
    let row = |(data, word): (usize, &u16)| format!("0x{data:X} {word:05b}");
    WORDS.iter().enumerate().map(row).collect::<Vec<_>>().join("; ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Bits;

    #[test]
    fn the_words_are_the_standard_s() {
        for (byte, printed) in [(0x01, "11001 11011"), (0x9A, "01001 01010"), (0xF4, "01111 11101")] {
            assert_eq!(encode(byte), printed.parse::<Bits>().unwrap().window(0));
        }
        assert!((0..=255).all(|byte| decode(encode(byte)) == Some(byte)));
        assert_eq!((0..1024).filter_map(decode).count(), 256);
    }
}
