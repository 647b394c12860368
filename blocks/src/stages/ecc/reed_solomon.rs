//! Reed-Solomon codes over GF(256).

use anyhow::{Result, ensure};

use super::field::{Field, ORDER};
use super::roots::Roots;
use super::syndromes::Syndromes;
use crate::dsp::Isa;

/// A systematic code, shortened at the front, whose first byte is the highest coefficient and whose checks come last.
///
/// ```
/// # use tapeflow_blocks::ecc::ReedSolomon;
/// let code = ReedSolomon::new(0x11D, 0, 12, 4)?;
/// let mut word = *b"tapeflow\0\0\0\0";
/// code.encode(&mut word);
/// word[0] = b'?';
/// word[3..5].fill(0);
/// assert!(code.decode(&mut word, &[3, 4]).is_some());
/// assert_eq!(&word[..8], b"tapeflow");
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct ReedSolomon {
    field: Field,
    first_root: usize,
    length: usize,
    checks: usize,
    /// Where the checks start.
    checks_at: usize,
    syndromes: Syndromes,
    roots: Roots,
    /// For each syndrome of a word whose checks are zero, and each low and high half of it, its part in the checks.
    checks_from_syndromes: Vec<[u8; CHECK_RUN]>,
}

/// What decoding did to a word.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Correction {
    /// The wrong bytes that it found for itself.
    pub errors: Vec<usize>,
    /// The bytes that it changed, erased ones included.
    pub changed: usize,
}

/// The check bytes that the encoder sums at once.
const CHECK_RUN: usize = 16;

/// Room for any polynomial of the decoder, lowest coefficient first.
type Polynomial = [u8; 256];

impl ReedSolomon {
    /// The code of `length` bytes in all whose roots are the `checks` powers of α = 2 from `first_root` on.
    pub fn new(field_polynomial: u16, first_root: usize, length: usize, checks: usize) -> Result<Self> {
        ensure!(length <= ORDER, "a codeword has at most {ORDER} bytes, not {length}");
        ensure!(
            (1..length).contains(&checks),
            "a codeword of {length} bytes cannot have {checks} check bytes"
        );
        let field = Field::new(field_polynomial)?;
        let first_root = first_root % ORDER;
        let syndromes = Syndromes::new(&field, first_root, checks);
        let mut code = ReedSolomon {
            roots: Roots::new(&field, length, checks / 2),
            field,
            first_root,
            length,
            checks,
            checks_at: length - checks,
            syndromes,
            checks_from_syndromes: Vec::new(),
        };
        // Encoding is the correction of erased checks, which is linear in the syndromes.
        let places: Vec<usize> = (length - checks..length).collect();
        let locator = code.erasure_locator(&places);
        for column in 0..checks {
            let mut unit = vec![0; checks];
            let mut word = vec![0; length];
            unit[column] = 1;
            code.correct(&mut word, &unit, &locator[..=checks], &places);
            word.resize(length - checks + checks.next_multiple_of(CHECK_RUN), 0);
            for half in (0..16).chain((0..16).map(|high| high << 4)) {
                let runs = word[length - checks..].as_chunks::<CHECK_RUN>().0.iter();
                code.checks_from_syndromes.extend(runs.map(|run| run.map(|unit| code.field.mul(half, unit))));
            }
        }
        Ok(code)
    }

    /// The same code with its checks from this place on, and not at the end.
    pub fn with_checks_at(self, checks_at: usize) -> Result<Self> {
        ensure!(checks_at <= self.length - self.checks, "the checks must lie within the codeword");
        Ok(ReedSolomon { checks_at, ..self })
    }

    /// Where the check bytes lie in a codeword.
    pub(crate) fn check_places(&self) -> std::ops::Range<usize> {
        self.checks_at..self.checks_at + self.checks
    }

    /// The bytes in a codeword.
    pub fn length(&self) -> usize {
        self.length
    }

    /// The check bytes in a codeword.
    pub fn checks(&self) -> usize {
        self.checks
    }

    /// Overwrites the check bytes of `word`, which must have the code's length.
    pub fn encode(&self, word: &mut [u8]) {
        if self.check_places().end < self.length {
            // As many erasures as there are checks always decode.
            self.decode(word, &self.check_places().collect::<Vec<_>>());
            return;
        }
        word[self.length - self.checks..].fill(0);
        let syndromes = self.syndromes_of(word);
        let runs = self.checks.div_ceil(CHECK_RUN);
        for (run, checks) in word[self.length - self.checks..].chunks_mut(CHECK_RUN).enumerate() {
            let part = |n: usize, half: u8| {
                u128::from_le_bytes(self.checks_from_syndromes[(32 * n + usize::from(half)) * runs + run])
            };
            let add = |sum, (n, &syndrome): (usize, &u8)| {
                sum ^ part(n, syndrome & 15) ^ part(n, 16 + (syndrome >> 4))
            };
            let sum = syndromes[..self.checks].iter().enumerate().fold(0, add);
            checks.copy_from_slice(&sum.to_le_bytes()[..checks.len()]);
        }
    }

    /// Corrects `word`, which must have the code's length, if twice its errors and its `erasures` come to no more than
    /// the checks. With more it nearly always gives `None` and changes nothing, but see [`ReedSolomon::evidence`].
    pub fn decode(&self, word: &mut [u8], erasures: &[usize]) -> Option<Correction> {
        let distinct = |(n, place): (usize, &usize)| *place < self.length && !erasures[..n].contains(place);
        if erasures.len() > self.checks || !erasures.iter().enumerate().all(distinct) {
            return None;
        }
        let syndromes = &self.syndromes_of(word)[..self.checks];
        if syndromes.iter().all(|&syndrome| syndrome == 0) {
            return Some(Correction::default());
        }
        // The syndromes with the erasures taken out show the errors alone.
        let mut cleared: Polynomial = [0; 256];
        cleared[..self.checks].copy_from_slice(syndromes);
        erasures.iter().for_each(|&place| {
            self.field.times_binomial(&mut cleared[..self.checks], self.locator_of(place))
        });
        let errors = self.find_errors(&cleared[erasures.len()..self.checks])?;
        if errors.iter().any(|place| erasures.contains(place)) {
            return None;
        }
        let places = [erasures, &errors].concat();
        let changed = self.correct(word, syndromes, &self.erasure_locator(&places)[..=places.len()], &places);
        Some(Correction { errors, changed })
    }

    /// The evidence in bits that is left after correcting so much: a word of random bytes decodes with as many
    /// errors with a chance of at most 2⁻ᵉᵛⁱᵈᵉⁿᶜᵉ.
    pub fn evidence(&self, erasures: usize, errors: usize) -> f64 {
        let places = self.length.saturating_sub(erasures) as f64;
        let patterns: f64 = (0..errors).map(|n| (255.0 * (places - n as f64) / (n + 1) as f64).log2()).sum();
        (8.0 * (self.checks as f64 - erasures as f64) - patterns).max(0.0)
    }

    /// For each root, its products with 1, 2, 4 and so on.
    pub(super) fn multiples_of_roots(&self) -> impl Iterator<Item = [u8; 8]> {
        (self.first_root..self.first_root + self.checks)
            .map(|root| std::array::from_fn(|bit| self.field.alpha(root + bit)))
    }

    pub(super) fn is_codeword(&self, word: &[u8]) -> bool {
        self.syndromes_of(word)[..self.checks].iter().all(|&syndrome| syndrome == 0)
    }

    /// The first 16 syndromes, side by side, of a word that is zero but for these bytes at these places.
    pub(super) fn packed_syndromes(&self, bytes: impl IntoIterator<Item = (usize, u8)>) -> u128 {
        let mut syndromes = [0; 16];
        for (place, byte) in bytes {
            let power = self.length - 1 - place;
            for (root, syndrome) in (self.first_root..).zip(syndromes.iter_mut().take(self.checks)) {
                *syndrome ^= self.field.mul(byte, self.field.alpha(root * power));
            }
        }
        u128::from_le_bytes(syndromes)
    }

    fn syndromes_of(&self, word: &[u8]) -> Polynomial {
        assert_eq!(word.len(), self.length, "the word does not have the code's length");
        let mut syndromes = [0; 256];
        self.syndromes.compute(Isa::current(), word, &mut syndromes[..self.checks]);
        syndromes
    }

    fn locator_of(&self, place: usize) -> u8 {
        self.field.alpha(self.length - 1 - place)
    }

    fn erasure_locator(&self, places: &[usize]) -> Polynomial {
        let mut locator = [0; 256];
        locator[0] = 1;
        for (n, &place) in places.iter().enumerate() {
            self.field.times_binomial(&mut locator[..n + 2], self.locator_of(place));
        }
        locator
    }

    /// Berlekamp and Massey's algorithm, and a search for the roots of its result.
    fn find_errors(&self, syndromes: &[u8]) -> Option<Vec<usize>> {
        let field = &self.field;
        let mut locator: Polynomial = [0; 256];
        let mut previous: Polynomial = [0; 256];
        locator[0] = 1;
        previous[0] = 1;
        let mut degree = 0;
        let mut shift = 1;
        let mut previous_miss = 1;
        for n in 0..syndromes.len() {
            let miss = (0..=degree).fold(0, |sum, k| sum ^ field.mul(locator[k], syndromes[n - k]));
            if miss != 0 {
                let before = locator;
                let factor = field.mul(miss, field.inverse(previous_miss));
                (shift..=n + 1).for_each(|k| locator[k] ^= field.mul(factor, previous[k - shift]));
                if 2 * degree <= n {
                    degree = n + 1 - degree;
                    previous = before;
                    previous_miss = miss;
                    shift = 0;
                }
            }
            shift += 1;
        }
        if 2 * degree > syndromes.len() {
            return None;
        }
        // Reversed, the polynomial has the places' own locators as its roots.
        locator[..=degree].reverse();
        let errors = if degree == 0 { Vec::new() } else { self.roots.of(&locator[..=degree]) };
        (errors.len() == degree).then_some(errors)
    }

    /// Forney's formula. Gives the number of bytes changed.
    fn correct(&self, word: &mut [u8], syndromes: &[u8], locator: &[u8], places: &[usize]) -> usize {
        let field = &self.field;
        let mut evaluator: Polynomial = [0; 256];
        let mut derivative: Polynomial = [0; 256];
        for n in 0..places.len() {
            evaluator[n] = (0..=n).fold(0, |sum, k| sum ^ field.mul(locator[k], syndromes[n - k]));
            if n % 2 == 0 {
                derivative[n / 2] = locator[n + 1];
            }
        }
        let mut changed = 0;
        for &place in places {
            let x = field.inverse(self.locator_of(place));
            let slope = field.evaluate(&derivative[..places.len().div_ceil(2)], field.mul(x, x));
            let value = field.mul(field.evaluate(&evaluator[..places.len()], x), field.inverse(slope));
            let error =
                field.mul(value, field.alpha((self.length - 1 - place) * (ORDER + 1 - self.first_root)));
            word[place] ^= error;
            changed += usize::from(error != 0);
        }
        changed
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::RngExt;
    use rand::seq::SliceRandom;

    use super::*;
    use crate::testing::{random_bytes, rng, seeded};

    /// The checks of the three patterns of STANAG 7024 Annex A: an impulse, a count, and all CC.
    fn checks_of_patterns(length: usize, checks: usize) -> [Vec<u8>; 3] {
        let code = ReedSolomon::new(0x11D, 0, length, checks).unwrap();
        let data = length - checks;
        let patterns: [&dyn Fn(usize) -> u8; 3] = [&|n| u8::from(n == data - 1), &|n| n as u8, &|_| 0xCC];
        patterns.map(|pattern| {
            let mut word: Vec<u8> = (0..length).map(pattern).collect();
            code.encode(&mut word);
            word.split_off(data)
        })
    }

    #[test]
    fn the_inner_code_gives_table_2() {
        let table = [
            [0xFF, 0x0B, 0x51, 0x36, 0xEF, 0xAD, 0xC8, 0x18],
            [0xA1, 0x93, 0x20, 0x86, 0xF9, 0x5B, 0xE7, 0xD0],
            [0x24, 0x4B, 0x05, 0x22, 0xED, 0x70, 0x0C, 0xD9],
        ];
        assert_eq!(checks_of_patterns(162, 8), table);
    }

    #[test]
    fn the_outer_code_gives_table_6() {
        let table = [
            [0xD8, 0xC2, 0x9F, 0x6F, 0xC7, 0x5E, 0x5F, 0x71, 0x9D, 0xC1],
            [0x5B, 0x78, 0x59, 0x23, 0x8A, 0x14, 0xAA, 0xDD, 0xEF, 0x5E],
            [0x33, 0x32, 0x4A, 0xDD, 0xAE, 0xEB, 0xE7, 0xAF, 0x24, 0xBF],
        ];
        assert_eq!(checks_of_patterns(128, 10), table);
    }

    #[test]
    fn impossible_codes_and_erasures_are_refused() {
        for (polynomial, length, checks) in
            [(0x11B, 20, 4), (0x1D, 20, 4), (0x100, 20, 4), (0x11D, 256, 4), (0x11D, 4, 4), (0x11D, 4, 0)]
        {
            assert!(ReedSolomon::new(polynomial, 0, length, checks).is_err());
        }
        let code = ReedSolomon::new(0x11D, 0, 20, 4).unwrap();
        for erasures in [&[3, 3][..], &[20], &[0, 1, 2, 3, 4]] {
            assert_eq!(code.decode(&mut [1; 20], erasures), None);
        }
    }

    #[test]
    fn random_words_decode_as_often_as_the_evidence_says() {
        let code = ReedSolomon::new(0x11D, 0, 162, 8).unwrap();
        let passed =
            (0..40_000).filter(|&seed| code.decode(&mut random_bytes(seed, 162), &[]).is_some()).count();
        let expected = 40_000.0 * (-code.evidence(0, 4)).exp2();
        assert!((passed as f64 / expected - 1.0).abs() < 0.2, "{passed} against {expected}");
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn any_code_corrects_all_that_it_can_and_gives_only_codewords(
            seed: u64, polynomial in prop::sample::select(&[0x11D, 0x12B, 0x187]),
            first_root in 0usize..255, checks in 1usize..33, data in 4usize..223, excess in 0usize..3,
        ) {
            let code = ReedSolomon::new(polynomial, first_root, data + checks, checks).unwrap();
            let mut rng = rng(seed);
            let mut sent = random_bytes(seed, data + checks);
            code.encode(&mut sent);
            let erased = rng.random_range(0..=checks);
            let errors = (checks - erased) / 2 + excess;
            let mut places: Vec<usize> = (0..sent.len()).collect();
            places.shuffle(&mut rng);
            let mut received = sent.clone();
            places[..erased].iter().for_each(|&place| received[place] = rng.random());
            places[erased..erased + errors].iter().for_each(|&place| received[place] ^= rng.random_range(1..=255u8));

            let mut word = received.clone();
            match code.decode(&mut word, &places[..erased]) {
                Some(correction) if excess == 0 => prop_assert_eq!((word, correction.errors.len()), (sent, errors)),
                Some(_) => prop_assert_eq!(code.decode(&mut word, &[]), Some(Correction::default())),
                None => prop_assert!(excess > 0 && word == received),
            }
        }
    }
}
