//! A search of every bit position, counting mismatches at 64 positions in each word at once.
//!
//! It is cheap enough to run everywhere, so no lock on a false pattern in the data can hide a true one.

use super::SyncPattern;
use crate::dsp::{Isa, vectorized};
use crate::packet::Bits;

/// The most cells that the quick count compares. It counts modulo this, so that a match in either polarity
/// comes out near zero.
const COUNTED: usize = 32;

pub(super) fn find(isa: Isa, sync: &SyncPattern, bits: &Bits, tolerance: u32) -> Vec<usize> {
    let places = (bits.len() + 1).saturating_sub(sync.bits.len());
    let matches = |place: &usize| *place < places && sync.mismatches(bits, *place) <= tolerance;
    if sync.bits.len() < COUNTED || tolerance > 3 {
        return (0..places).filter(matches).collect();
    }
    let words = [bits.words(), &[0]].concat();
    let mut near = vec![0; bits.words().len()];
    mark_near_matches(isa, &words, sync.bits.window(0), &mut near);
    let mut found = Vec::new();
    for (word, &marks) in near.iter().enumerate().filter(|(_, marks)| **marks != 0) {
        let rest =
            std::iter::successors(Some(marks), |marks| Some(marks & (marks - 1)).filter(|&rest| rest != 0));
        found.extend(rest.map(|marks| word * 64 + marks.trailing_zeros() as usize).filter(matches));
    }
    found
}

/// Adds two bits to a binary digit of 64 counters, and gives the carry.
#[inline(always)]
fn add(digit: &mut u64, a: u64, b: u64) -> u64 {
    let carry = (*digit & a) | ((*digit ^ a) & b);
    *digit ^= a ^ b;
    carry
}

vectorized! {
    /// Marks where at most 3, or at least 28, of the first 32 cells differ. `words` has one more than `near`.
    fn mark_near_matches(words: &[u64], pattern: u64, near: &mut [u64]) {
        let levels: [u64; COUNTED] = std::array::from_fn(|cell| (pattern >> cell & 1).wrapping_neg());
        for ((near, &word), &next) in near.iter_mut().zip(words).zip(&words[1..]) {
            let [mut ones, mut twos, mut fours, mut eights] = [0; 4];
            macro_rules! differs { ($n:expr) => { (word >> ($n) | next << 1 << (63 - ($n))) ^ levels[$n] } }
            macro_rules! two { ($n:expr) => { add(&mut ones, differs!($n), differs!($n + 1)) } }
            macro_rules! four { ($n:expr) => { add(&mut twos, two!($n), two!($n + 2)) } }
            macro_rules! eight { ($n:expr) => { add(&mut fours, four!($n), four!($n + 4)) } }
            macro_rules! sixteen { ($n:expr) => { add(&mut eights, eight!($n), eight!($n + 8)) } }
            let sixteens = sixteen!(0) ^ sixteen!(16);
            *near = !(fours ^ eights) & !(fours ^ sixteens);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::RngExt;

    use super::*;
    use crate::testing::{random_bits, rng, seeded};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn every_instruction_set_finds_what_a_plain_search_does(seed: u64, len in 16usize..=64, tolerance in 0u32..5) {
            let (sync, mut rng) = (SyncPattern::new(random_bits(seed, len), 100).unwrap(), rng(seed));
            let mut bits = Bits::default();
            for errors in (0..30).map(|n| n % 5) {
                bits.push(rng.random(), rng.random_range(0..64));
                let flips = (0..errors).fold(0, |flips, _| flips | 1u64 << rng.random_range(0..len));
                bits.push(sync.bits.window(0) ^ flips ^ if rng.random() { u64::MAX } else { 0 }, len);
            }
            let expected: Vec<usize> = (0..=bits.len() - len).filter(|&at| sync.mismatches(&bits, at) <= tolerance).collect();
            prop_assert!(expected.len() >= 6);
            for isa in Isa::available() {
                prop_assert_eq!(&find(isa, &sync, &bits, tolerance), &expected);
            }
        }
    }
}
