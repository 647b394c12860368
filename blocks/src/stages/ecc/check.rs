//! A Reed-Solomon code that only detects.

use anyhow::{Result, ensure};

use super::ReedSolomon;
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Stage;

/// Joins words until they make a codeword, checks it and drops its check bytes. It corrects nothing.
///
/// A wrong result needs one of the words to be wrong, against its confidence, and all the checks to fit by chance.
#[derive(Clone, Debug)]
pub struct RsCheck(pub ReedSolomon);

impl RsCheck {
    fn check(&self, mut word: Word) -> Word {
        let weakest = word.weakest();
        let checks = self.0.checks();
        let holds = weakest > Confidence::ERASED && self.0.is_codeword(&word.bytes);
        word.resize(self.0.length() - checks);
        let checked = Confidence::from_bits(weakest.bits() + 8 * checks as u32);
        word.confidence.fill(if holds { checked } else { Confidence::ERASED });
        word
    }
}

impl Stage for RsCheck {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let length = self.0.length();
        let mut open = None::<Word>;
        for part in std::mem::take(&mut packet.payload.words) {
            let joined = open.get_or_insert_with(|| Word::given(&[]));
            joined.bytes.extend(part.bytes);
            joined.confidence.extend(part.confidence);
            joined.corrected += part.corrected;
            if let Some(word) = open.take_if(|word| word.bytes.len() == length) {
                packet.payload.words.push(self.check(word));
            }
        }
        ensure!(open.is_none(), "the words of a packet do not make codewords of {length} bytes");
        let missing = &mut packet.payload.missing_before;
        *missing = *missing / length as u64 * (length - self.0.checks()) as u64;
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_adds_its_checks_to_the_weaker_half_and_never_vouches_for_an_erased_one() {
        let check = RsCheck(ReedSolomon::new(0x11D, 24, 130, 2).unwrap());
        let confidence_of = |second: Word| {
            let words = [Word::new(vec![0; 65], Confidence::from_bits(32)), second];
            check.process(Packet::new(words.into_iter().collect())).unwrap().payload.words[0].weakest()
        };
        assert_eq!(
            confidence_of(Word::new(vec![0; 65], Confidence::from_bits(8))),
            Confidence::from_bits(24)
        );
        assert_eq!(confidence_of(Word::new(vec![0; 65], Confidence::ERASED)), Confidence::ERASED);
        assert_eq!(confidence_of(Word::new(vec![1; 65], Confidence::from_bits(32))), Confidence::ERASED);
    }
}
