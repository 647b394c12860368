//! A search of every bit position, counting mismatches at 64 positions in each word at once.
//!
//! It is cheap enough to run everywhere, so no lock on a false pattern in the data can hide a true one.

use super::Pattern;
use crate::dsp::{Isa, vectorized};
use crate::packet::Bits;

/// The most cells that the quick count compares. It counts modulo this, so that a match in either polarity
/// comes out near zero.
const COUNTED: usize = 32;

/// Every place where at most `tolerance` cells differ from the pattern or from its complement.
pub(super) fn find(isa: Isa, pattern: &Pattern, bits: &Bits, tolerance: u32) -> Vec<usize> {
    let places = (bits.len() + 1).saturating_sub(pattern.cells());
    let matches = |place: &usize| *place < places && pattern.mismatches(bits, *place) <= tolerance;
    let Some((offset, counted)) = pattern.known_run().filter(|_| tolerance <= 3) else {
        return find_plainly(isa, pattern, bits, places, tolerance);
    };
    let words = [bits.words(), &[0]].concat();
    let mut near = vec![0; bits.words().len()];
    mark_near_matches(isa, &words, counted, &mut near);
    let mut found = Vec::new();
    for (word, &marks) in near.iter().enumerate().filter(|(_, marks)| **marks != 0) {
        let rest =
            std::iter::successors(Some(marks), |marks| Some(marks & (marks - 1)).filter(|&rest| rest != 0));
        let starts =
            rest.filter_map(|marks| (word * 64 + marks.trailing_zeros() as usize).checked_sub(offset));
        found.extend(starts.filter(matches));
    }
    found
}

vectorized! {
    fn find_plainly(pattern: &Pattern, bits: &Bits, places: usize, tolerance: u32) -> Vec<usize> {
        let mut found = Vec::new();
        for place in 0..places {
            if pattern.mismatches(bits, place) <= tolerance {
                found.push(place);
            }
        }
        found
    }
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
        fn every_instruction_set_finds_what_a_plain_search_does(seed: u64, len in 8usize..=128, tolerance in 0u32..5) {
            let cells = random_bits(seed, len);
            let mut rng = rng(seed);
            let is_known = |cell: usize| seed % 2 == 0 || cell != 3;
            let digit = |cell: usize| if !is_known(cell) { '?' } else if cells.get(cell) { '1' } else { '0' };
            let sync: Pattern = (0..len).map(digit).collect::<String>().parse().unwrap();
            let mut bits = Bits::default();
            for errors in (0..30).map(|n| n % 5) {
                bits.push(rng.random(), rng.random_range(0..64));
                let flips = (0..errors).fold(0, |flips, _| flips | 1u128 << rng.random_range(0..len));
                let flips = if rng.random() { !flips } else { flips };
                bits.append(&(0..len).map(|cell| cells.get(cell) ^ (flips >> cell & 1 == 1)).collect());
            }
            let wrong = |at: usize, flip: bool| (0..len).filter(|&cell| is_known(cell) && bits.get(at + cell) ^ flip != cells.get(cell)).count();
            let expected: Vec<usize> = (0..=bits.len() - len).filter(|&at| wrong(at, false).min(wrong(at, true)) <= tolerance as usize).collect();
            prop_assert!(expected.len() >= 6);
            for isa in Isa::available() {
                prop_assert_eq!(&find(isa, &sync, &bits, tolerance), &expected);
            }
        }
    }
}
