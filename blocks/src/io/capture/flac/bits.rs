//! Reading the numbers and the Rice codes of a FLAC frame.

use crate::dsp::{Isa, vectorized};

/// Why some bytes give no frame.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    CutShort,
    Damaged,
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

pub(super) fn check(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(Fault::Damaged) }
}

/// The bits that a look ahead is sure to hold.
const LOOK: u32 = 56;

/// Reads from the most significant bit on.
pub(super) struct Bits<'a> {
    bytes: &'a [u8],
    place: usize,
}

impl<'a> Bits<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Bits { bytes, place: 0 }
    }

    /// The next bits, from the top of a word down, with zeros beyond the end.
    fn look(&self) -> u64 {
        let rest = &self.bytes[self.place / 8..];
        let padded = || std::array::from_fn(|n| rest.get(n).copied().unwrap_or(0));
        u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded)) << (self.place % 8)
    }

    pub(super) fn pass(&mut self, count: u32) -> Result<()> {
        self.place += count as usize;
        if self.place <= 8 * self.bytes.len() { Ok(()) } else { Err(Fault::CutShort) }
    }

    pub(super) fn pass_to_byte(&mut self) {
        self.place = self.place.next_multiple_of(8);
    }

    pub(super) fn unsigned(&mut self, count: u32) -> Result<u64> {
        let value = self.look().checked_shr(64 - count).unwrap_or(0);
        self.pass(count).map(|()| value)
    }

    pub(super) fn signed(&mut self, count: u32) -> Result<i64> {
        let value = (self.look() as i64).checked_shr(64 - count).unwrap_or(0);
        self.pass(count).map(|()| value)
    }

    /// The zeros before the next one.
    pub(super) fn unary(&mut self) -> Result<u64> {
        let mut total = 0;
        loop {
            let zeros = self.look().leading_zeros();
            if zeros < LOOK {
                return self.pass(zeros + 1).map(|()| total + u64::from(zeros));
            }
            self.pass(LOOK)?;
            total += u64::from(LOOK);
        }
    }

    /// A number that is coded as UTF-8 codes a character.
    pub(super) fn coded_number(&mut self) -> Result<u64> {
        let first = self.unsigned(8)?;
        let ones = (first as u8).leading_ones();
        check(ones != 1 && ones != 8)?;
        let mut number = first & (0x7F >> ones);
        for _ in 1..ones {
            check(self.unsigned(2)? == 2)?;
            number = number << 6 | self.unsigned(6)?;
        }
        Ok(number)
    }

    pub(super) fn bytes_read(&self) -> &[u8] {
        &self.bytes[..self.place / 8]
    }

    /// Reads a signed Rice code with this parameter for each of `residuals`.
    pub(super) fn rice(&mut self, isa: Isa, parameter: u32, residuals: &mut [i32]) -> Result<()> {
        rice(isa, self, parameter, residuals)
    }

    fn rice_one_by_one(&mut self, parameter: u32, folded: &mut [i32]) -> Result<()> {
        for value in folded {
            *value = (self.unary()? << parameter | self.unsigned(parameter)?) as i32;
        }
        Ok(())
    }

    /// Takes `N` codes from each look ahead, with no branch between them, and goes back if they did not fit.
    #[inline(always)]
    fn rice_in_groups<const N: usize>(&mut self, parameter: u32, folded: &mut [i32]) -> Result<()> {
        let (groups, rest) = folded.as_chunks_mut::<N>();
        let mut place = self.place;
        for group in groups {
            if let Some(&eight) = self.bytes.get(place / 8..).and_then(<[u8]>::first_chunk) {
                let mut word = u64::from_be_bytes(eight) << (place % 8);
                let mut used = N as u32 * (parameter + 1);
                for value in &mut *group {
                    let zeros = word.leading_zeros();
                    let with_stop_bit = (word.wrapping_shl(zeros) >> (63 - parameter)) as u32;
                    *value = (zeros.wrapping_sub(1) << parameter).wrapping_add(with_stop_bit) as i32;
                    word = (word << (parameter + 1)).wrapping_shl(zeros);
                    used += zeros;
                }
                if used <= LOOK {
                    place += used as usize;
                    continue;
                }
            }
            self.place = place;
            self.rice_one_by_one(parameter, group)?;
            place = self.place;
        }
        self.place = place;
        self.rice_one_by_one(parameter, rest)
    }
}

vectorized! {
    fn rice(bits: &mut Bits, parameter: u32, residuals: &mut [i32]) -> Result<()> {
        // A well-chosen parameter leaves about one zero to a code, and these groups have room for two.
        match parameter {
            0..=3 => bits.rice_in_groups::<8>(parameter, residuals),
            4..=6 => bits.rice_in_groups::<6>(parameter, residuals),
            7..=10 => bits.rice_in_groups::<4>(parameter, residuals),
            11..=14 => bits.rice_in_groups::<3>(parameter, residuals),
            _ => bits.rice_in_groups::<1>(parameter, residuals),
        }?;
        for residual in residuals {
            *residual = (*residual as u32 >> 1) as i32 ^ -(*residual & 1);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::rng;

    #[test]
    fn every_instruction_set_reads_rice_codes_as_they_are_read_one_by_one() {
        let mut rng = rng(1);
        for parameter in 0..=30 {
            // Runs of zero bytes make codes that are longer than a look ahead.
            let mut bytes: Vec<u8> = (0..1000).map(|_| rng.random()).collect();
            bytes[40..40 + parameter as usize].fill(0);
            for count in [0, 5, 203, 9000] {
                let (mut plain, mut folded) = (Bits::new(&bytes), vec![0; count]);
                let fits = plain.rice_one_by_one(parameter, &mut folded).is_ok();
                assert_eq!(fits, count < 9000);
                for isa in Isa::available() {
                    let (mut bits, mut residuals) = (Bits::new(&bytes), vec![0; count]);
                    assert_eq!(bits.rice(isa, parameter, &mut residuals).is_ok(), fits);
                    let refolded = residuals.iter().map(|residual| residual << 1 ^ residual >> 31);
                    assert!(!fits || (bits.place == plain.place && refolded.eq(folded.iter().copied())));
                }
            }
        }
    }
}
