//! [`Bank::filter`] for AVX2 and AVX-512.

use std::arch::x86_64::*;

use super::{Bank, GROUP, Group, Sample, Shape, Tick};

/// The even taps, and then the odd ones.
pub(super) fn parted(group: &Group) -> Group {
    Group(std::array::from_fn(|n| group.0[2 * n % GROUP + 2 * n / GROUP]))
}

/// Where the samples and taps of the output at `at` start.
#[inline(always)]
fn operands<S>(
    shape: Shape,
    taps: &[Group],
    groups: usize,
    samples: &[S],
    at: Tick,
) -> (*const S, *const i16) {
    // Shifting to a count of bytes and masking saves a step for each output.
    let bytes = (at as u64 >> (26 - shape.phase_bits)) as usize & ((64 << shape.phase_bits) - 64);
    let taps = taps.as_ptr().wrapping_byte_add(bytes * groups);
    (samples.as_ptr().wrapping_add((at >> 32) as usize), taps.cast())
}

/// Runs `$body` with `$groups` as a constant for the common sizes, so that their loops unroll.
macro_rules! with_groups {
    ($bank:expr, $groups:ident => $body:expr) => {
        with_groups!($bank, $groups => $body, 1 2 3 4)
    };
    ($bank:expr, $groups:ident => $body:expr, $($size:literal)*) => {
        match $bank.shape.groups {
            $($size => {
                let $groups = $size;
                $body
            })*
            $groups => $body,
        }
    };
}

/// # Safety
///
/// - The processor must have AVX2 and BMI2.
/// - `samples` must hold a whole window of taps at `first`, `first + step` and so on, one for each of `out`.
#[target_feature(enable = "avx2,bmi2")]
pub(super) unsafe fn filter_avx2<S: Sample>(
    bank: &Bank,
    samples: &[S],
    first: Tick,
    step: Tick,
    out: &mut [i32],
) {
    let mut at = first;
    let all_taps = if S::SHIFT == 0 { &bank.groups } else { &bank.parted };
    with_groups!(bank, groups => for out in out.as_chunks_mut::<8>().0 {
        let mut sums = [_mm256_setzero_si256(); 8];
        for sum in &mut sums {
            let (x, taps) = operands(bank.shape, all_taps, groups, samples, at);
            for offset in (0..groups).map(|group| group * GROUP) {
                // SAFETY: the caller vouches for the window, and a phase is `groups` groups long.
                let (halves, taps) = unsafe {
                    let first = _mm256_loadu_si256(x.add(offset).cast());
                    // Loads are what limits it, so bytes come in one. Each moves to the top of a word.
                    let halves = if S::SHIFT == 0 {
                        [first, _mm256_loadu_si256(x.add(offset + GROUP / 2).cast())]
                    } else {
                        [_mm256_slli_epi16::<8>(first), _mm256_and_si256(first, _mm256_set1_epi16(-256))]
                    };
                    (halves, taps.add(offset).cast::<[__m256i; 2]>().read())
                };
                for half in 0..2 {
                    *sum = _mm256_add_epi32(*sum, _mm256_madd_epi16(halves[half], taps[half]));
                }
            }
            at += step;
        }
        let pairs = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let fours = |a, b| _mm256_add_epi32(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
        let a = fours(pairs(sums[0], sums[1]), pairs(sums[2], sums[3]));
        let b = fours(pairs(sums[4], sums[5]), pairs(sums[6], sums[7]));
        let totals = _mm256_add_epi32(_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b));
        // SAFETY: `out` is eight 32-bit numbers.
        unsafe { _mm256_storeu_si256(out.as_mut_ptr().cast(), totals) };
    })
}

/// # Safety
///
/// - The processor must have AVX-512 BW and VL, and BMI2.
/// - `samples` must hold a whole window of taps at `first`, `first + step` and so on, one for each of `out`.
#[target_feature(enable = "avx512bw,avx512vl,bmi2")]
pub(super) unsafe fn filter_avx512<S: Sample>(
    bank: &Bank,
    samples: &[S],
    first: Tick,
    step: Tick,
    out: &mut [i32],
) {
    let mut at = first;
    with_groups!(bank, groups => for out in out.as_chunks_mut::<16>().0 {
        let pairs = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
        let fours = |a, b| _mm512_add_epi32(_mm512_unpacklo_epi64(a, b), _mm512_unpackhi_epi64(a, b));
        let lanes = |a, b| _mm512_add_epi32(_mm512_shuffle_i32x4::<0x88>(a, b), _mm512_shuffle_i32x4::<0xDD>(a, b));
        let mut quarters = [_mm512_setzero_si512(); 4];
        for quarter in &mut quarters {
            let mut sums = [_mm512_setzero_si512(); 4];
            for sum in &mut sums {
                let (x, taps) = operands(bank.shape, &bank.groups, groups, samples, at);
                for offset in (0..groups).map(|group| group * GROUP) {
                    // SAFETY: the caller vouches for the window, and a phase is `groups` groups long.
                    let (x, taps) = unsafe {
                        let x = x.add(offset);
                        let x = if S::SHIFT == 0 { _mm512_loadu_si512(x.cast()) } else { _mm512_cvtepi8_epi16(_mm256_loadu_si256(x.cast())) };
                        (x, _mm512_load_si512(taps.add(offset).cast()))
                    };
                    *sum = _mm512_add_epi32(*sum, _mm512_madd_epi16(x, taps));
                }
                at += step;
            }
            *quarter = fours(pairs(sums[0], sums[1]), pairs(sums[2], sums[3]));
        }
        let totals = lanes(lanes(quarters[0], quarters[1]), lanes(quarters[2], quarters[3]));
        // SAFETY: `out` is sixteen 32-bit numbers.
        unsafe { _mm512_storeu_si512(out.as_mut_ptr().cast(), _mm512_sll_epi32(totals, _mm_cvtsi32_si128(S::SHIFT))) };
    })
}
