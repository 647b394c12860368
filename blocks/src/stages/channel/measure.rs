//! Scaling blocks of the equalizer's output to cells, and the sums that the PLL, AGC and DC loop steer by.

use super::pll::{BLOCK, nearest_level};
use crate::dsp::{Isa, Level, round_within};
use crate::packet::Cells;

/// Cells stop at this level, which keeps a block's sums within 32 bits.
const LIMIT: f32 = 4.0 * Cells::ONE as f32;

/// Sums over each of up to four blocks, with d the nearest level of each cell, e its distance from it, and
/// s = d\[k+1\] − d\[k−1\].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sums<const BLOCKS: usize> {
    /// Σ e·s, the timing error of Mueller and Müller, which grows as the clock gets late.
    pub(super) timing: [i32; BLOCKS],
    /// Σ s², the gain of that timing error.
    pub(super) slope: [i32; BLOCKS],
    /// Σ d².
    pub(super) pulses: [i32; BLOCKS],
    /// Σ e².
    pub(super) noise: [i32; BLOCKS],
    /// Σ e·d over all the blocks, the AGC's error.
    pub(super) level: i32,
    /// Σ e over all the blocks, the DC loop's error.
    pub(super) error: i32,
}

/// Scales the filter's output into `cells`, and sums their errors.
#[inline(always)]
pub(super) fn measure<const BLOCKS: usize>(
    isa: Isa,
    raw: &[[i32; BLOCK]; BLOCKS],
    scale: f32,
    bias: f32,
    cells: &mut [[i16; BLOCK]; BLOCKS],
) -> Sums<BLOCKS> {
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

fn plain<const BLOCKS: usize>(
    raw: &[[i32; BLOCK]; BLOCKS],
    scale: f32,
    bias: f32,
    cells: &mut [[i16; BLOCK]; BLOCKS],
) -> Sums<BLOCKS> {
    let zeros = [0; BLOCKS];
    let mut sums = Sums { timing: zeros, slope: zeros, pulses: zeros, noise: zeros, level: 0, error: 0 };
    let add =
        |sum: &mut i32, a: i16, b: i16| *sum = sum.wrapping_add(i32::from(a).wrapping_mul(i32::from(b)));
    for (block, (raw, cells)) in raw.iter().zip(cells).enumerate() {
        let mut levels = [0; BLOCK + 2];
        let mut errors = [0; BLOCK];
        for k in 0..BLOCK {
            cells[k] = round_within(raw[k] as f32 * scale - bias, LIMIT);
            levels[k + 1] = nearest_level(cells[k]);
            errors[k] = cells[k].wrapping_sub(levels[k + 1].wrapping_mul(Cells::ONE));
        }
        for k in 0..BLOCK {
            let level = levels[k + 1];
            let error = errors[k];
            let slope = levels[k + 2].wrapping_sub(levels[k]);
            add(&mut sums.timing[block], error, slope);
            add(&mut sums.slope[block], slope, slope);
            add(&mut sums.pulses[block], level, level);
            add(&mut sums.noise[block], error, error);
            add(&mut sums.level, error, level);
            add(&mut sums.error, error, 1);
        }
    }
    sums
}

/// The next blocks wait for these sums, so they stay in registers: a load across two stores would stall. Each step is
/// taken for all the blocks before the next, since the processor does not look as far as a whole block ahead.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;
    use std::array::from_fn;
    use std::mem::transmute;

    use super::{BLOCK, Cells, LIMIT, Sums};

    const ONE: i32 = Cells::ONE as i32;
    const _: () = assert!(4 * (BLOCK as i32) < ONE, "a block's slope must fit below its pulses");

    /// From each block's timing, its slope plus [`ONE`] times its pulses, and its noise, and then the two totals.
    #[inline(always)]
    fn unpacked<const BLOCKS: usize>(
        [timing, counts, noise, [level, error, ..]]: [[i32; 4]; 4],
    ) -> Sums<BLOCKS> {
        const { assert!(BLOCKS <= 4, "a vector has the sums of four blocks") };
        Sums {
            timing: from_fn(|block| timing[block]),
            slope: from_fn(|block| counts[block] & (ONE - 1)),
            pulses: from_fn(|block| counts[block] >> ONE.ilog2()),
            noise: from_fn(|block| noise[block]),
            level,
            error,
        }
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    pub(super) fn avx2<const BLOCKS: usize>(
        raw: &[[i32; BLOCK]; BLOCKS],
        scale: f32,
        bias: f32,
        cells: &mut [[i16; BLOCK]; BLOCKS],
    ) -> Sums<BLOCKS> {
        let scaled = |raw: [i32; 8]| {
            // SAFETY: any numbers are a vector.
            let raw = unsafe { transmute::<[i32; 8], __m256i>(raw) };
            let value = _mm256_mul_ps(_mm256_cvtepi32_ps(raw), _mm256_set1_ps(scale));
            _mm256_cvtps_epi32(_mm256_min_ps(
                _mm256_set1_ps(LIMIT),
                _mm256_sub_ps(value, _mm256_set1_ps(bias)),
            ))
        };
        let pairs = raw.as_flattened().as_chunks::<8>().0.as_chunks::<2>().0;
        for (cells, &[first, second]) in
            cells.as_flattened_mut().as_chunks_mut::<16>().0.iter_mut().zip(pairs)
        {
            let packed = _mm256_permute4x64_epi64::<0xD8>(_mm256_packs_epi32(scaled(first), scaled(second)));
            let limited = _mm256_max_epi16(packed, _mm256_set1_epi16(-LIMIT as i16));
            // SAFETY: any vector is numbers.
            *cells = unsafe { transmute::<__m256i, [i16; 16]>(limited) };
        }
        let zero = _mm256_setzero_si256();
        let mut sums = [[zero; 4]; 4];
        let add = |sum: &mut __m256i, a, b| *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(a, b));
        let [timing, counts, noise, [level_sum, error_sum, ..]] = &mut sums;
        for block in 0..BLOCKS {
            // SAFETY: any numbers are vectors.
            let found = unsafe { transmute::<[i16; BLOCK], [__m256i; 4]>(cells[block]) };
            let mut levels = [zero; 6];
            for n in 0..4 {
                let above = _mm256_cmpgt_epi16(found[n], _mm256_set1_epi16(Cells::ONE / 2));
                let below = _mm256_cmpgt_epi16(_mm256_set1_epi16(-Cells::ONE / 2), found[n]);
                levels[n + 1] = _mm256_sub_epi16(below, above);
            }
            for n in 0..4 {
                let [before, level, after] = [levels[n], levels[n + 1], levels[n + 2]];
                let ideal = _mm256_slli_epi16::<{ ONE.ilog2() as i32 }>(level);
                let error = _mm256_sub_epi16(found[n], ideal);
                let slope = _mm256_sub_epi16(
                    _mm256_alignr_epi8::<2>(_mm256_permute2x128_si256::<0x21>(level, after), level),
                    _mm256_alignr_epi8::<14>(level, _mm256_permute2x128_si256::<0x21>(before, level)),
                );
                add(&mut timing[block], error, slope);
                add(&mut counts[block], slope, slope);
                add(&mut counts[block], level, ideal);
                add(&mut noise[block], error, error);
                add(level_sum, error, level);
                add(error_sum, error, _mm256_set1_epi16(1));
            }
        }
        let pairs = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let fours = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
        let four = |[a, b, c, d]: [__m256i; 4]| fours(pairs(a, b), pairs(c, d));
        let halves = |a, b| {
            _mm256_add_epi32(_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b))
        };
        let totals = [halves(four(sums[0]), four(sums[1])), halves(four(sums[2]), four(sums[3]))];
        // SAFETY: any vectors are numbers.
        unpacked(unsafe { transmute::<[__m256i; 2], [[i32; 4]; 4]>(totals) })
    }

    /// The lanes from `first` on of two vectors.
    const fn lanes_from(first: i16) -> __m512i {
        let mut lanes = [0; 32];
        let mut n = 0;
        while n < 32 {
            lanes[n] = first + n as i16;
            n += 1;
        }
        // SAFETY: any numbers are a vector.
        unsafe { transmute::<[i16; 32], __m512i>(lanes) }
    }

    #[inline]
    #[target_feature(enable = "avx512bw,avx512vl")]
    pub(super) fn avx512<const BLOCKS: usize>(
        raw: &[[i32; BLOCK]; BLOCKS],
        scale: f32,
        bias: f32,
        cells: &mut [[i16; BLOCK]; BLOCKS],
    ) -> Sums<BLOCKS> {
        let scaled = |raw: [i32; 16]| {
            // SAFETY: any numbers are a vector.
            let raw = unsafe { transmute::<[i32; 16], __m512i>(raw) };
            let value = _mm512_mul_ps(_mm512_cvtepi32_ps(raw), _mm512_set1_ps(scale));
            _mm512_cvtps_epi32(_mm512_min_ps(
                _mm512_set1_ps(LIMIT),
                _mm512_sub_ps(value, _mm512_set1_ps(bias)),
            ))
        };
        let pairs = raw.as_flattened().as_chunks::<16>().0.as_chunks::<2>().0;
        for (cells, &[first, second]) in
            cells.as_flattened_mut().as_chunks_mut::<32>().0.iter_mut().zip(pairs)
        {
            let packed = _mm512_packs_epi32(scaled(first), scaled(second));
            let in_order = _mm512_permutexvar_epi64(_mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), packed);
            let limited = _mm512_max_epi16(in_order, _mm512_set1_epi16(-LIMIT as i16));
            // SAFETY: any vector is numbers.
            *cells = unsafe { transmute::<__m512i, [i16; 32]>(limited) };
        }
        let zero = _mm512_setzero_si512();
        let one = _mm512_set1_epi16(1);
        let mut sums = [[zero; 4]; 4];
        let add = |sum: &mut __m512i, a, b| *sum = _mm512_add_epi32(*sum, _mm512_madd_epi16(a, b));
        let [timing, counts, noise, [level_sum, error_sum, ..]] = &mut sums;
        for block in 0..BLOCKS {
            // SAFETY: any numbers are vectors.
            let found = unsafe { transmute::<[i16; BLOCK], [__m512i; 2]>(cells[block]) };
            let mut levels = [zero; 4];
            for n in 0..2 {
                levels[n + 1] = {
                    let below = _mm512_movm_epi16(_mm512_cmplt_epi16_mask(
                        found[n],
                        _mm512_set1_epi16(-Cells::ONE / 2),
                    ));
                    let above = _mm512_cmpgt_epi16_mask(found[n], _mm512_set1_epi16(Cells::ONE / 2));
                    _mm512_mask_mov_epi16(below, above, one)
                };
            }
            for n in 0..2 {
                let [before, level, after] = [levels[n], levels[n + 1], levels[n + 2]];
                let ideal = _mm512_slli_epi16::<{ ONE.ilog2() }>(level);
                let error = _mm512_sub_epi16(found[n], ideal);
                let slope = _mm512_sub_epi16(
                    _mm512_permutex2var_epi16(level, const { lanes_from(1) }, after),
                    _mm512_permutex2var_epi16(before, const { lanes_from(31) }, level),
                );
                add(&mut timing[block], error, slope);
                add(&mut counts[block], slope, slope);
                add(&mut counts[block], level, ideal);
                add(&mut noise[block], error, error);
                add(level_sum, error, level);
                add(error_sum, error, one);
            }
        }
        let pairs = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
        let fours = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi64(a, b), _mm512_unpackhi_epi64(a, b));
        let four = |[a, b, c, d]: [__m512i; 4]| fours(pairs(a, b), pairs(c, d));
        let lanes =
            |a, b| _mm512_add_epi32(_mm512_shuffle_i32x4::<0x88>(a, b), _mm512_shuffle_i32x4::<0xDD>(a, b));
        let totals = lanes(lanes(four(sums[0]), four(sums[1])), lanes(four(sums[2]), four(sums[3])));
        // SAFETY: any vector is numbers.
        unpacked(unsafe { transmute::<__m512i, [[i32; 4]; 4]>(totals) })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, seeded};

    fn check<const BLOCKS: usize>(seed: u64, scale: f32, bias: f32) {
        let values = noise(seed, BLOCKS * BLOCK);
        let raw = std::array::from_fn(|block| std::array::from_fn(|n| values[block * BLOCK + n].into()));
        let mut expected = [[0; BLOCK]; BLOCKS];
        let sums = plain(&raw, scale, bias, &mut expected);
        let miss =
            |cell: i16| [-1024, 0, 1024].map(|level| (i32::from(cell) - level).pow(2)).into_iter().min();
        assert_eq!(
            expected.map(|block| block.into_iter().map(miss).sum::<Option<i32>>()),
            sums.noise.map(Some)
        );
        for isa in Isa::available() {
            let mut cells = [[0; BLOCK]; BLOCKS];
            assert_eq!((measure(isa, &raw, scale, bias, &mut cells), cells), (sums, expected));
        }
    }

    proptest! {
        #![proptest_config(seeded(300))]
        #[test]
        fn every_instruction_set_agrees_with_the_plain_sums(
            seed: u64,
            scale in prop_oneof![0.001f32..0.3, Just(0.0625), Just(1e9), Just(f32::NAN)],
            bias in prop_oneof![-500f32..500.0, Just(0.0)],
        ) {
            check::<1>(seed, scale, bias);
            check::<4>(seed, scale, bias);
        }
    }
}
