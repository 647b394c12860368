//! The places at which an error locator is zero, found for all the places of a word at once.

use super::field::Field;

const RUN: usize = 16;

/// For each power and each low and high half of a coefficient, its term at every place.
#[derive(Clone, Debug)]
pub(super) struct Roots {
    length: usize,
    terms: Vec<[u8; RUN]>,
}

impl Roots {
    /// For polynomials up to `degree`. The last of the `length` places stands for α⁰.
    pub(super) fn new(field: &Field, length: usize, degree: usize) -> Self {
        let runs = length.div_ceil(RUN);
        let mut terms = Vec::new();
        for power in 0..=degree {
            let at: Vec<u8> =
                (0..runs * RUN).map(|place| field.alpha(length.saturating_sub(place + 1) * power)).collect();
            for half in (0..16).chain((0..16).map(|high| high << 4)) {
                terms.extend(at.as_chunks::<RUN>().0.iter().map(|run| run.map(|x| field.mul(half, x))));
            }
        }
        Roots { length, terms }
    }

    /// The lowest coefficient comes first.
    pub(super) fn of(&self, polynomial: &[u8]) -> Vec<usize> {
        let runs = self.length.div_ceil(RUN);
        let mut values = [0u128; 256 / RUN];
        for (power, &coefficient) in polynomial.iter().enumerate() {
            let row = |half: u8| &self.terms[(32 * power + usize::from(half)) * runs..][..runs];
            for (value, (low, high)) in
                values.iter_mut().zip(row(coefficient & 15).iter().zip(row(16 + (coefficient >> 4))))
            {
                *value ^= u128::from_le_bytes(*low) ^ u128::from_le_bytes(*high);
            }
        }
        const LOW_BITS: u128 = u128::MAX / 255 * 127;
        let mut places = Vec::with_capacity(polynomial.len());
        for (run, value) in values[..runs].iter().enumerate() {
            let mut zeros = !(((value & LOW_BITS) + LOW_BITS) | value | LOW_BITS);
            while zeros != 0 {
                let place = RUN * run + zeros.trailing_zeros() as usize / 8;
                places.extend((place < self.length).then_some(place));
                zeros &= zeros - 1;
            }
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bytes;

    #[test]
    fn they_are_those_of_a_plain_search() {
        let field = Field::new(0x11D).unwrap();
        for length in [5, 16, 162, 255] {
            let roots = Roots::new(&field, length, 4);
            for polynomial in (0..200).map(|seed| random_bytes(seed, 2 + seed as usize % 4)) {
                let is_root =
                    |place: &usize| field.evaluate(&polynomial, field.alpha(length - 1 - place)) == 0;
                assert_eq!(roots.of(&polynomial), (0..length).filter(is_root).collect::<Vec<_>>());
            }
        }
    }
}
