//! Reed-Solomon coding of packets, and the weighing of evidence that decides what counts as verified.

use anyhow::{Result, ensure};

use super::{Correction, ReedSolomon};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Stage;

/// Appends check bytes to each word but the unprotected ones.
///
/// ```
/// # use tapeflow_blocks::{ecc::{ReedSolomon, RsEncode}, packet::{Confidence, Packet, Word, Words}, runtime::Stage};
/// let data = Words::from_iter([Word::new(b"tapeflow".to_vec(), Confidence::CERTAIN)]);
/// let coded = RsEncode(ReedSolomon::new(0x11D, 0, 16, 8)?).process(Packet::new(data))?;
/// let codeword = &coded.payload.words[0].bytes;
/// assert!(codeword.len() == 16 && codeword.starts_with(b"tapeflow"));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug)]
pub struct RsEncode(pub ReedSolomon);

impl Stage for RsEncode {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let data = self.0.length() - self.0.checks();
        for word in packet.payload.words.iter_mut().filter(|word| !word.unprotected) {
            let len = word.bytes.len();
            ensure!(len == data, "the code takes words of {data} bytes, but got one of {len}");
            word.resize(self.0.length());
            word.confidence.fill(Confidence::CERTAIN);
            word.bytes[self.0.check_places().start..].rotate_right(self.0.checks());
            self.0.encode(&mut word.bytes);
        }
        Ok(packet)
    }
}

/// Corrects each word, sets its confidence and drops its check bytes. Words of another length pass unchanged.
///
/// A wrong result needs two things. Enough of the bytes that the decoder kept must be wrong, against their
/// confidence, and the checks left over must fit by chance. The result's confidence counts both.
///
/// It is an errors-and-erasures decoder: the Berlekamp-Massey algorithm, a Chien search and Forney's formula.
///
/// ```
/// # use tapeflow_blocks::{ecc::{ReedSolomon, RsDecode}, packet::{Confidence, Packet, Word, Words}, runtime::Stage};
/// let code = ReedSolomon::new(0x11D, 0, 16, 8)?;
/// let mut word = Word::new(b"tapeflow\0\0\0\0\0\0\0\0".to_vec(), Confidence::UNCHECKED);
/// code.encode(&mut word.bytes);
/// word.bytes[0] = b'?';
/// let decoded = RsDecode::new(code, 1).process(Packet::new(Words::from_iter([word])))?;
/// assert_eq!(decoded.payload.words[0].bytes, b"tapeflow");
/// assert!(decoded.payload.words[0].weakest() >= Confidence::VERIFIED);
/// # anyhow::Ok(())
/// ```
#[doc(alias("Reed-Solomon", "erasure"))]
#[derive(Clone, Debug)]
pub struct RsDecode {
    code: ReedSolomon,
    together: usize,
    /// The least confidence of a result that is kept.
    least: Confidence,
}

/// A result with less than this is of more use to the next code as an erasure.
const WORTH_KEEPING: Confidence = Confidence::from_bits(4);

/// The outcome of one attempt on a group of words.
struct Attempt {
    confidence: Confidence,
    /// The index, new bytes and count of changes of each word that changed.
    corrected: Vec<(usize, Vec<u8>, usize)>,
}

impl RsDecode {
    /// Each run of `together` words is verified whole or not at all. The columns of an array belong together:
    /// they cross the same rows, so one that fails casts doubt on the rest.
    pub fn new(code: ReedSolomon, together: usize) -> Self {
        RsDecode { code, together: together.max(1), least: WORTH_KEEPING }
    }

    /// Also keeps a result that has used up all the checks, for a later code that cannot correct but can check it.
    pub fn keeping_all(self, keeps_all: bool) -> Self {
        RsDecode { least: if keeps_all { Confidence::UNCHECKED } else { WORTH_KEEPING }, ..self }
    }

    fn decode_group(&self, group: &mut [&mut Word]) {
        // Each further attempt gives up one more of the weakest bytes, which an earlier code may have made up.
        let is_weak = |confidence: &&Confidence| (WORTH_KEEPING..Confidence::VERIFIED).contains(confidence);
        let weak = || group[0].confidence.iter().filter(is_weak).count().min(self.code.checks());
        let mut best = self.attempt(group, 0);
        let confidence_of = |attempt: &Option<Attempt>| attempt.as_ref().map(|attempt| attempt.confidence);
        if confidence_of(&best) < Some(Confidence::VERIFIED) {
            for given_up in 1..=weak() {
                let next = self.attempt(group, given_up);
                if confidence_of(&next) > confidence_of(&best) {
                    best = next;
                }
                if confidence_of(&best) >= Some(Confidence::VERIFIED) {
                    break;
                }
            }
        }
        let confidence =
            confidence_of(&best).filter(|&found| found >= self.least).unwrap_or(Confidence::ERASED);
        for word in group.iter_mut() {
            let keeps_as_read = self.together == 1 && confidence < Confidence::VERIFIED;
            word.as_read = keeps_as_read.then(|| word.clone().into());
            word.reliability.clear();
            word.search = None;
            word.corrected = 0;
            word.confidence.fill(confidence);
        }
        // With nothing to show for it, a lone word's correction is more often wrong than right.
        let best = best.filter(|_| confidence > Confidence::ERASED || self.together > 1);
        for (index, bytes, changed) in best.into_iter().flat_map(|attempt| attempt.corrected) {
            group[index].bytes = bytes;
            group[index].corrected = changed as u32;
        }
        for word in group {
            word.bytes.drain(self.code.check_places());
            word.resize(self.code.length() - self.code.checks());
        }
    }

    fn attempt(&self, group: &[&mut Word], given_up: usize) -> Option<Attempt> {
        let mut corrected = Vec::new();
        let mut least_alone = f64::INFINITY;
        let mut least_in_all = f64::INFINITY;
        let mut contradicted = false;
        let mut erasures = Erasures::default();
        let mut bytes = Vec::new();
        let mut has_weighed_clean = false;
        for (index, word) in group.iter().enumerate() {
            if index == 0 || !word.has_confidences_of(group[index - 1]) {
                erasures = Erasures::of(word, self.code.checks(), given_up)?;
                has_weighed_clean = false;
            }
            // Codewords with the same confidences weigh the same.
            let is_clean = self.code.is_codeword(&word.bytes);
            if is_clean && std::mem::replace(&mut has_weighed_clean, true) {
                continue;
            }
            let correction = if is_clean {
                Correction::default()
            } else {
                bytes.clone_from(&word.bytes);
                self.code.decode(&mut bytes, &erasures.places)?
            };
            let alone = self.code.evidence(erasures.places.len(), correction.errors.len());
            // Two codewords differ in more places than there are checks.
            let must_be_wrong = self.code.checks() + 1 - erasures.places.len() - correction.errors.len();
            let kept = erasures.weakest_first.iter().filter(|place| !correction.errors.contains(place));
            let earlier: u32 = kept.take(must_be_wrong).map(|&place| word.confidence[place].bits()).sum();
            contradicted |=
                correction.errors.iter().any(|&place| word.confidence[place] >= Confidence::VERIFIED);
            least_alone = least_alone.min(alone);
            least_in_all = least_in_all.min(alone + f64::from(earlier));
            if correction.changed > 0 {
                corrected.push((index, std::mem::take(&mut bytes), correction.changed));
            }
        }
        // A verified byte that proves wrong may come from another track, and then so may any other.
        let bits = if contradicted { least_alone } else { least_in_all };
        Some(Attempt { confidence: Confidence::from_bits(bits as u32), corrected })
    }
}

/// The places in a word that are erased, and the order in which the others are trusted.
#[derive(Default)]
struct Erasures {
    places: Vec<usize>,
    /// The others, or none if they add no evidence.
    weakest_first: Vec<usize>,
}

impl Erasures {
    /// Gives `None` if more are erased than the code has `checks`.
    fn of(word: &Word, checks: usize, given_up: usize) -> Option<Erasures> {
        let confidence = &word.confidence;
        let mut erased = Vec::new();
        if word.weakest() == Confidence::ERASED {
            erased.extend((0..confidence.len()).filter(|&place| confidence[place] == Confidence::ERASED));
        }
        if erased.len() + given_up > checks {
            return None;
        }
        let mut weakest_first = Vec::new();
        if word.surest() > Confidence::UNCHECKED {
            weakest_first
                .extend((0..confidence.len()).filter(|&place| confidence[place] != Confidence::ERASED));
            weakest_first.sort_by_key(|&place| confidence[place]);
            erased.extend(weakest_first.drain(..given_up));
        }
        Some(Erasures { places: erased, weakest_first })
    }
}

impl Stage for RsDecode {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let whole = |word: &&mut Word| {
            word.bytes.len() == self.code.length() && word.confidence.len() == word.bytes.len()
        };
        let before = packet.payload.byte_count().max(1) as u64;
        let mut codewords: Vec<&mut Word> = packet.payload.words.iter_mut().filter(whole).collect();
        codewords.chunks_mut(self.together).for_each(|group| self.decode_group(group));
        // The packets that are missing would have lost their checks too.
        packet.payload.missing_before =
            packet.payload.missing_before / before * packet.payload.byte_count() as u64;
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bytes;

    const STRONG: Confidence = Confidence::from_bits(64);
    const WEAK: Confidence = Confidence::from_bits(7);

    /// Decodes 153 columns of ID-1's outer code after `harm`, and tells whether they are right and verified.
    fn outer(harm: impl Fn(usize, &mut Word)) -> (bool, bool) {
        let code = ReedSolomon::new(0x11D, 0, 128, 10).unwrap();
        let data: Words =
            (0..153).map(|seed| Word::new(random_bytes(seed, 118), Confidence::CERTAIN)).collect();
        let mut packet = RsEncode(code.clone()).process(Packet::new(data.clone())).unwrap();
        for (column, word) in packet.payload.words.iter_mut().enumerate() {
            word.confidence.fill(STRONG);
            harm(column, word);
        }
        let decoded = RsDecode::new(code, 153).process(packet).unwrap().payload.words;
        let right = decoded.iter().zip(&data.words).all(|(a, b)| a.bytes == b.bytes);
        (right, decoded.iter().any(|word| word.weakest() >= Confidence::VERIFIED))
    }

    fn erase(word: &mut Word, rows: usize) {
        word.bytes[..rows].fill(0);
        word.confidence[..rows].fill(Confidence::ERASED);
    }

    #[test]
    fn ten_erased_rows_are_verified_only_if_the_rest_had_checks_to_spare() {
        assert_eq!(outer(|_, word| erase(word, 10)), (true, true));
        assert_eq!(outer(|_, word| erase(word, 11)), (false, false));
        let with_a_made_up_row = |column: usize, word: &mut Word| {
            erase(word, 10);
            word.confidence[50] = WEAK;
            word.bytes[50] ^= u8::from(column < 9);
        };
        assert_eq!(outer(with_a_made_up_row), (false, false));
    }

    #[test]
    fn a_row_that_the_inner_code_made_up_is_given_up_and_corrected() {
        let harm = |column: usize, word: &mut Word| {
            erase(word, 9);
            word.confidence[50] = WEAK;
            word.bytes[50] ^= u8::from(column < 9);
        };
        assert_eq!(outer(harm), (true, true));
    }

    #[test]
    fn rows_from_another_track_void_the_inner_evidence() {
        let foreign = |erased: usize| {
            move |_, word: &mut Word| {
                erase(word, erased);
                word.bytes[60] ^= 0x55;
            }
        };
        assert_eq!(outer(foreign(0)), (true, true));
        assert_eq!(outer(foreign(8)), (true, false));
    }

    #[test]
    fn checks_in_the_middle_make_a_codeword_and_are_taken_out_again() {
        let plain = ReedSolomon::new(0x11D, 0, 28, 4).unwrap();
        let code = plain.clone().with_checks_at(12).unwrap();
        let data = random_bytes(1, 24);
        let mut packet =
            RsEncode(code.clone()).process(Packet::new(Words::from_iter([Word::given(&[&data])]))).unwrap();
        let word = &mut packet.payload.words[0];
        assert!(plain.is_codeword(&word.bytes) && [&word.bytes[..12], &word.bytes[16..]].concat() == data);
        word.bytes[20] ^= 1;
        assert_eq!(RsDecode::new(code, 1).process(packet).unwrap().payload.words[0].bytes, data);
    }

    #[test]
    fn a_row_is_as_sure_as_the_checks_left_over() {
        let code = ReedSolomon::new(0x11D, 0, 162, 8).unwrap();
        let confidence_with = |errors: usize| {
            let mut word = Word::new(vec![0; 162], Confidence::UNCHECKED);
            word.bytes[..errors].fill(0xA7);
            let decoded = RsDecode::new(code.clone(), 1).process(Packet::new([word].into_iter().collect()));
            decoded.unwrap().payload.words[0].weakest()
        };
        assert_eq!([0, 1, 2, 3, 4].map(|errors| confidence_with(errors).bits()), [64, 48, 34, 20, 7]);
        assert_eq!(confidence_with(5), Confidence::ERASED);
    }
}
