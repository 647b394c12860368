//! A word's value at each root of the code: all zero for a codeword.
//!
//! The vector paths run Horner's rule on sixteen bytes at a time, one root in each 128-bit lane, and then fold
//! the sixteen partial sums into one. They multiply by looking up nibbles, which suits any field polynomial.

use super::field::Field;
use crate::dsp::{Isa, Level};

/// Roots in the widest vector.
const LANES: usize = 4;

/// The products of a constant with each low nibble and each high nibble, a constant to a lane.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
struct Multiplier {
    low: [[u8; 16]; LANES],
    high: [[u8; 16]; LANES],
}

#[derive(Clone, Debug)]
pub(super) struct Syndromes {
    /// For each root, its product with every byte.
    products: Vec<[u8; 256]>,
    /// For each four roots, their 16th, 8th, 4th, 2nd and 1st powers.
    #[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
    powers: Vec<[Multiplier; 5]>,
}

impl Syndromes {
    pub(super) fn new(field: &Field, first_root: usize, count: usize) -> Self {
        let multiplier = |root: usize, power: usize| {
            let table = |shift: usize| {
                std::array::from_fn(|lane| {
                    std::array::from_fn(|nibble| {
                        field.mul(field.alpha((root + lane) * power), (nibble << shift) as u8)
                    })
                })
            };
            Multiplier { low: table(0), high: table(4) }
        };
        let products = |root: usize| std::array::from_fn(|byte| field.mul(field.alpha(root), byte as u8));
        let powers = |root: usize| [16, 8, 4, 2, 1].map(|power| multiplier(root, power));
        let roots = first_root..first_root + count;
        Syndromes {
            products: roots.clone().map(products).collect(),
            powers: roots.step_by(LANES).map(powers).collect(),
        }
    }

    /// `out` has one byte for each root.
    pub(super) fn compute(&self, isa: Isa, word: &[u8], out: &mut [u8]) {
        match isa.level() {
            Level::Portable => {
                out.fill(0);
                for &byte in word {
                    out.iter_mut()
                        .zip(&self.products)
                        .for_each(|(sum, times)| *sum = times[usize::from(*sum)] ^ byte);
                }
            }
            // SAFETY: an `Isa` exists only for features that were detected.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { vector::avx2(&self.powers, word, out) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { vector::avx512(&self.powers, word, out) },
            // SAFETY: as above.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { vector::neon(&self.powers, word, out) },
        }
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector {
    #[cfg(target_arch = "aarch64")]
    use std::arch::aarch64::*;
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{LANES, Multiplier};

    #[cfg(target_arch = "aarch64")]
    type Lane = uint8x16_t;
    #[cfg(target_arch = "x86_64")]
    type Lane = __m128i;

    #[cfg(target_arch = "aarch64")]
    #[target_feature(enable = "neon")]
    fn bytes_down<const BYTES: i32>(value: Lane) -> Lane {
        vextq_u8::<BYTES>(value, vdupq_n_u8(0))
    }

    /// The first `count` bytes, fewer than sixteen, with zeros before them. A copy would stall the load that follows it.
    #[inline(always)]
    fn padded(word: &[u8], count: usize) -> [u8; 16] {
        let bytes = match word.first_chunk() {
            Some(&bytes) => u128::from_le_bytes(bytes),
            None => word.iter().rfold(0, |bytes, &byte| bytes << 8 | u128::from(byte)),
        };
        bytes.unbounded_shl(8 * (16 - count as u32)).to_le_bytes()
    }

    /// The one algorithm, given a vector's operations.
    macro_rules! kernel {
        ($name:ident, $feature:literal, $vector:ty, $lanes:literal,
         $broadcast:path, $splat:ident, $and:ident, $xor:ident, $shift:ident, $shuffle:ident, $bytes_down:ident) => {
            #[target_feature(enable = $feature)]
            pub(super) fn $name(powers: &[[Multiplier; 5]], word: &[u8], out: &mut [u8]) {
                // Zeros in front leave a polynomial's value alone.
                let (head, chunks) = word.as_rchunks::<16>();
                let first = padded(word, head.len());
                // SAFETY: any sixteen bytes are a vector.
                let spread = |chunk: [u8; 16]| $broadcast(unsafe { transmute::<[u8; 16], Lane>(chunk) });
                for (part, out) in out.chunks_mut($lanes).enumerate() {
                    let powers = &powers[part * $lanes / LANES];
                    let lane = part * $lanes % LANES;
                    let times = |value: $vector, power: usize| {
                        let table = |lanes: &[[u8; 16]; LANES]| {
                            // SAFETY: the slice is as long as the vector, and the read is unaligned.
                            unsafe { lanes[lane..lane + $lanes].as_ptr().cast::<$vector>().read_unaligned() }
                        };
                        let low = $and(value, $splat(15));
                        let high = $and($shift::<4>(value), $splat(15));
                        $xor(
                            $shuffle(table(&powers[power].low), low),
                            $shuffle(table(&powers[power].high), high),
                        )
                    };
                    let mut sums = spread(first);
                    for &chunk in chunks {
                        sums = $xor(times(sums, 0), spread(chunk));
                    }
                    sums = $xor(times(sums, 1), $bytes_down::<8>(sums));
                    sums = $xor(times(sums, 2), $bytes_down::<4>(sums));
                    sums = $xor(times(sums, 3), $bytes_down::<2>(sums));
                    sums = $xor(times(sums, 4), $bytes_down::<1>(sums));
                    // SAFETY: any vector is bytes.
                    let lanes = unsafe { transmute::<$vector, [[u8; 16]; $lanes]>(sums) };
                    out.iter_mut().zip(lanes).for_each(|(out, lane)| *out = lane[0]);
                }
            }
        };
    }

    #[cfg(target_arch = "aarch64")]
    kernel!(
        neon,
        "neon",
        uint8x16_t,
        1,
        std::convert::identity,
        vdupq_n_u8,
        vandq_u8,
        veorq_u8,
        vshrq_n_u8,
        vqtbl1q_u8,
        bytes_down
    );
    #[cfg(target_arch = "x86_64")]
    kernel!(
        avx2,
        "avx2",
        __m256i,
        2,
        _mm256_broadcastsi128_si256,
        _mm256_set1_epi8,
        _mm256_and_si256,
        _mm256_xor_si256,
        _mm256_srli_epi16,
        _mm256_shuffle_epi8,
        _mm256_bsrli_epi128
    );
    #[cfg(target_arch = "x86_64")]
    kernel!(
        avx512,
        "avx512bw",
        __m512i,
        4,
        _mm512_broadcast_i32x4,
        _mm512_set1_epi8,
        _mm512_and_si512,
        _mm512_xor_si512,
        _mm512_srli_epi16,
        _mm512_shuffle_epi8,
        _mm512_bsrli_epi128
    );
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{random_bytes, seeded};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn every_instruction_set_evaluates_the_polynomial(
            seed: u64, polynomial in prop::sample::select(&[0x11D, 0x12B, 0x187]),
            first_root in 0usize..255, count in 1usize..34, len in 0usize..256,
        ) {
            let field = Field::new(polynomial).unwrap();
            let word = random_bytes(seed, len);
            let lowest_first: Vec<u8> = word.iter().rev().copied().collect();
            let expected: Vec<u8> = (0..count).map(|n| field.evaluate(&lowest_first, field.alpha(first_root + n))).collect();
            let syndromes = Syndromes::new(&field, first_root, count);
            for isa in Isa::available() {
                let mut out = vec![1; count];
                syndromes.compute(isa, &word, &mut out);
                prop_assert_eq!(&out, &expected);
            }
        }
    }
}
