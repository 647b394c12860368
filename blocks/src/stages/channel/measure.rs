//! Scaling a block of the equalizer's output to cells, and the sums that the PLL, AGC and DC loop steer by.

use super::pll::{BLOCK, nearest_level};
use crate::dsp::{Isa, Level, round_within};
use crate::packet::Cells;

/// Cells stop at this level, which keeps a block's sums within 32 bits.
const LIMIT: f32 = 4.0 * Cells::ONE as f32;

/// Sums over a block, with d the nearest level of each cell, e its distance from it, and s = d\[k+1\] − d\[k−1\].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(C, align(32))]
pub(super) struct Sums {
    /// Σ e·s, the timing error of Mueller and Müller, which grows as the clock gets late.
    pub(super) timing: i32,
    /// Σ s², the gain of that timing error.
    pub(super) slope: i32,
    /// Σ e·d, the AGC's error.
    pub(super) level: i32,
    /// Σ d².
    pub(super) pulses: i32,
    /// Σ e, the DC loop's error.
    pub(super) error: i32,
    /// Σ e².
    pub(super) noise: i32,
    /// These make it one vector, which is stored at once.
    zeros: [i32; 2],
}

impl Sums {
    /// Takes in a block that is not noisy enough to overflow them.
    #[inline(always)]
    pub(super) fn add(&mut self, other: &Sums) {
        self.timing += other.timing;
        self.slope += other.slope;
        self.level += other.level;
        self.pulses += other.pulses;
        self.error += other.error;
        self.noise += other.noise;
    }
}

/// Scales the filter's output into `cells`, and sums their errors.
#[inline(always)]
pub(super) fn measure(isa: Isa, raw: &[i32; BLOCK], scale: f32, bias: f32, cells: &mut [i16; BLOCK]) -> Sums {
    match isa.level() {
        Level::Portable => plain(raw, scale, bias, cells),
        #[cfg(target_arch = "aarch64")]
        Level::Neon => plain(raw, scale, bias, cells),
        // SAFETY: an `Isa` exists only for features that were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { x86::avx2(raw, scale, bias, cells) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { x86::avx512(raw, scale, bias, cells) },
    }
}

fn plain(raw: &[i32; BLOCK], scale: f32, bias: f32, cells: &mut [i16; BLOCK]) -> Sums {
    let mut levels = [0; BLOCK + 2];
    let mut errors = [0; BLOCK];
    for k in 0..BLOCK {
        cells[k] = round_within(raw[k] as f32 * scale - bias, LIMIT);
        levels[k + 1] = nearest_level(cells[k]);
        errors[k] = cells[k].wrapping_sub(levels[k + 1].wrapping_mul(Cells::ONE));
    }
    let mut sums = Sums::default();
    let add =
        |sum: &mut i32, a: i16, b: i16| *sum = sum.wrapping_add(i32::from(a).wrapping_mul(i32::from(b)));
    for k in 0..BLOCK {
        let level = levels[k + 1];
        let error = errors[k];
        let slope = levels[k + 2].wrapping_sub(levels[k]);
        add(&mut sums.timing, error, slope);
        add(&mut sums.slope, slope, slope);
        add(&mut sums.level, error, level);
        add(&mut sums.pulses, level, level);
        add(&mut sums.error, error, 1);
        add(&mut sums.noise, error, error);
    }
    sums
}

/// The next block waits for these sums, so they stay in registers: a load across two stores would stall.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{BLOCK, Cells, LIMIT, Sums};

    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn avx2(raw: &[i32; BLOCK], scale: f32, bias: f32, cells: &mut [i16; BLOCK]) -> Sums {
        // SAFETY: any numbers are vectors.
        let raw = unsafe { transmute::<[i32; BLOCK], [__m256i; 8]>(*raw) };
        let scaled = |raw: __m256i| {
            let value = _mm256_sub_ps(
                _mm256_mul_ps(_mm256_cvtepi32_ps(raw), _mm256_set1_ps(scale)),
                _mm256_set1_ps(bias),
            );
            _mm256_cvtps_epi32(_mm256_min_ps(
                _mm256_max_ps(value, _mm256_set1_ps(-LIMIT)),
                _mm256_set1_ps(LIMIT),
            ))
        };
        let zero = _mm256_setzero_si256();
        let mut found = [zero; 4];
        let mut levels = [zero; 6];
        let mut sums = [zero; 6];
        for n in 0..4 {
            found[n] = _mm256_permute4x64_epi64::<0xD8>(_mm256_packs_epi32(
                scaled(raw[2 * n]),
                scaled(raw[2 * n + 1]),
            ));
            let above = _mm256_cmpgt_epi16(found[n], _mm256_set1_epi16(Cells::ONE / 2));
            levels[n + 1] =
                _mm256_sub_epi16(_mm256_cmpgt_epi16(_mm256_set1_epi16(-Cells::ONE / 2), found[n]), above);
        }
        for n in 0..4 {
            let [before, level, after] = [levels[n], levels[n + 1], levels[n + 2]];
            let error = _mm256_sub_epi16(found[n], _mm256_slli_epi16::<{ Cells::ONE.ilog2() as i32 }>(level));
            let slope = _mm256_sub_epi16(
                _mm256_alignr_epi8::<2>(_mm256_permute2x128_si256::<0x21>(level, after), level),
                _mm256_alignr_epi8::<14>(level, _mm256_permute2x128_si256::<0x21>(before, level)),
            );
            let pairs = [
                (error, slope),
                (slope, slope),
                (error, level),
                (level, level),
                (error, _mm256_set1_epi16(1)),
                (error, error),
            ];
            for sum in 0..6 {
                sums[sum] = _mm256_add_epi32(sums[sum], _mm256_madd_epi16(pairs[sum].0, pairs[sum].1));
            }
        }
        let pairs = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let fours = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
        let a = fours(pairs(sums[0], sums[1]), pairs(sums[2], sums[3]));
        let b = fours(pairs(sums[4], sums[5]), zero);
        let totals = _mm256_add_epi32(
            _mm256_permute2x128_si256::<0x20>(a, b),
            _mm256_permute2x128_si256::<0x31>(a, b),
        );
        // SAFETY: any vectors are numbers.
        unsafe {
            *cells = transmute::<[__m256i; 4], [i16; BLOCK]>(found);
            transmute::<__m256i, Sums>(totals)
        }
    }

    /// The lanes `first`, `first + step` and so on of two vectors.
    const fn lanes(first: i16, step: i16) -> __m512i {
        let mut lanes = [0; 32];
        let mut n = 0;
        while n < 32 {
            lanes[n] = first + step * n as i16;
            n += 1;
        }
        // SAFETY: any numbers are a vector.
        unsafe { transmute::<[i16; 32], __m512i>(lanes) }
    }

    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl")]
    pub(super) fn avx512(raw: &[i32; BLOCK], scale: f32, bias: f32, cells: &mut [i16; BLOCK]) -> Sums {
        // SAFETY: any numbers are vectors.
        let raw = unsafe { transmute::<[i32; BLOCK], [__m512i; 4]>(*raw) };
        let scaled = |raw: __m512i| {
            let value = _mm512_mul_ps(_mm512_cvtepi32_ps(raw), _mm512_set1_ps(scale));
            let value = _mm512_max_ps(_mm512_sub_ps(value, _mm512_set1_ps(bias)), _mm512_set1_ps(-LIMIT));
            _mm512_cvtps_epi32(_mm512_min_ps(value, _mm512_set1_ps(LIMIT)))
        };
        let zero = _mm512_setzero_si512();
        let one = _mm512_set1_epi16(1);
        let mut found = [zero; 2];
        let mut levels = [zero; 4];
        let mut sums = [zero; 6];
        for n in 0..2 {
            found[n] =
                _mm512_permutex2var_epi16(scaled(raw[2 * n]), const { lanes(0, 2) }, scaled(raw[2 * n + 1]));
            let below =
                _mm512_movm_epi16(_mm512_cmplt_epi16_mask(found[n], _mm512_set1_epi16(-Cells::ONE / 2)));
            let above = _mm512_cmpgt_epi16_mask(found[n], _mm512_set1_epi16(Cells::ONE / 2));
            levels[n + 1] = _mm512_mask_mov_epi16(below, above, one);
        }
        for n in 0..2 {
            let [before, level, after] = [levels[n], levels[n + 1], levels[n + 2]];
            let error = _mm512_sub_epi16(found[n], _mm512_slli_epi16::<{ Cells::ONE.ilog2() }>(level));
            let slope = _mm512_sub_epi16(
                _mm512_permutex2var_epi16(level, const { lanes(1, 1) }, after),
                _mm512_permutex2var_epi16(before, const { lanes(31, 1) }, level),
            );
            let pairs = [
                (error, slope),
                (slope, slope),
                (error, level),
                (level, level),
                (error, one),
                (error, error),
            ];
            for sum in 0..6 {
                sums[sum] = _mm512_add_epi32(sums[sum], _mm512_madd_epi16(pairs[sum].0, pairs[sum].1));
            }
        }
        let pairs = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
        let fours = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi64(a, b), _mm512_unpackhi_epi64(a, b));
        let a = fours(pairs(sums[0], sums[1]), pairs(sums[2], sums[3]));
        let b = fours(pairs(sums[4], sums[5]), zero);
        // Lanes 0 and 2 hold the halves of `a`, and 1 and 3 those of `b`.
        let halves = _mm512_add_epi32(_mm512_shuffle_i32x4::<0x44>(a, b), _mm512_shuffle_i32x4::<0xEE>(a, b));
        let halves = _mm512_shuffle_i32x4::<0xD8>(halves, halves);
        let totals = _mm256_add_epi32(_mm512_castsi512_si256(halves), _mm512_extracti64x4_epi64::<1>(halves));
        // SAFETY: any vectors are numbers.
        unsafe {
            *cells = transmute::<[__m512i; 2], [i16; BLOCK]>(found);
            transmute::<__m256i, Sums>(totals)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, seeded};

    proptest! {
        #![proptest_config(seeded(300))]
        #[test]
        fn every_instruction_set_agrees_with_the_plain_sums(
            seed: u64, scale in prop_oneof![0.001f32..0.3, Just(0.0625), Just(f32::NAN)], bias in prop_oneof![-500f32..500.0, Just(0.0)],
        ) {
            let values = noise(seed, BLOCK);
            let raw = std::array::from_fn(|n| values[n].into());
            let mut expected = [0; BLOCK];
            let sums = plain(&raw, scale, bias, &mut expected);
            let miss = |cell: i16| [-1024, 0, 1024].map(|level| (i32::from(cell) - level).pow(2)).into_iter().min();
            prop_assert_eq!(expected.into_iter().map(miss).sum::<Option<i32>>(), Some(sums.noise));
            for isa in Isa::available() {
                let mut cells = [0; BLOCK];
                prop_assert_eq!((&measure(isa, &raw, scale, bias, &mut cells), cells), (&sums, expected));
            }
        }
    }
}
