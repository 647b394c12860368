//! The Viterbi detector for PR4.
//!
//! The even and the odd cells are two separate channels of two states each, so one number for each, the
//! difference of the two path metrics, is the whole state. A cell y clamps it to y ± ½. When the clamp moves it,
//! the two paths merge, which settles every bit back to the last merge.
//!
//! A clamp after a clamp is a clamp again. So the vector paths find the state at all the cells of a vector at
//! once, as a prefix sum finds its totals, and they decide exactly as the plain loop does. Where the pulses beyond ±½
//! alternate in sign, as those of a good signal do, each is a merge and no other merge matters, which spares the scan.

use super::{Detector, HALF};
use crate::dsp::{Isa, Level, vectorized};
use crate::packet::Bits;

/// Finds the most likely magnetization in white noise, by the difference-metric Viterbi algorithm for 1 − D².
///
/// ```
/// # use tapeflow_blocks::{detect::{Detector, Pr4Viterbi}, packet::Cells};
/// // Cell 4 is nearer to 1 than to 0, but two rises cannot follow each other in the even cells.
/// let cells = [0.0, 0.0, 1.0, 1.0, 0.6, 0.0, -1.0, -1.0].map(|level| (level * f32::from(Cells::ONE)) as i16);
/// assert_eq!(Pr4Viterbi.detect(&cells), "00111100".parse()?);
/// # anyhow::Ok(())
/// ```
#[doc(alias("PRML", "MLSD"))]
#[derive(Clone, Copy, Debug)]
pub struct Pr4Viterbi;

/// For 64 cells, where the paths merged and on which level.
#[derive(Clone, Copy, Default)]
struct Merges {
    on_one: u64,
    on_zero: u64,
}

const EVEN: u64 = 0x5555_5555_5555_5555;

impl Detector for Pr4Viterbi {
    fn detect(&self, cells: &[i16]) -> Bits {
        detect(Isa::current(), cells)
    }
}

fn detect(isa: Isa, cells: &[i16]) -> Bits {
    let (whole, rest) = cells.as_chunks::<64>();
    let mut merges = Vec::with_capacity(whole.len() + 1);
    let mut state = [0; 2];
    match isa.level() {
        Level::Portable => merges.extend(whole.iter().map(|run| merges_in(run, &mut state))),
        // SAFETY: an `Isa` exists only for features that were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => state = unsafe { vector::avx2(whole, &mut merges) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => state = unsafe { vector::avx512(whole, &mut merges) },
        // SAFETY: as above.
        #[cfg(target_arch = "aarch64")]
        Level::Neon => state = unsafe { vector::neon(whole, &mut merges) },
    }
    merges.push(merges_in(rest, &mut state));
    Bits::from_words(trace_back(isa, &mut merges, state), cells.len())
}

fn merges_in(cells: &[i16], state: &mut [i16; 2]) -> Merges {
    let mut merges = Merges::default();
    for (n, &cell) in cells.iter().enumerate() {
        let before = state[n % 2];
        state[n % 2] = before.max(cell.saturating_sub(HALF)).min(cell.saturating_add(HALF));
        merges.on_one |= u64::from(state[n % 2] < before) << n;
        merges.on_zero |= u64::from(state[n % 2] > before) << n;
    }
    merges
}

vectorized! {
    /// A bit has the level of the first merge that comes after it in its own channel.
    fn trace_back(merges: &mut [Merges], last_state: [i16; 2]) -> Vec<u64> {
        // Within each word first, which leaves `on_zero` with the bits that a later word settles.
        for merges in merges.iter_mut() {
            let mut ones = merges.on_one;
            let mut settled = merges.on_one | merges.on_zero;
            for shift in [2, 4, 8, 16, 32] {
                ones |= ones >> shift & !settled;
                settled |= settled >> shift;
            }
            *merges = Merges { on_one: ones, on_zero: !settled };
        }
        let mut words = vec![0; merges.len()];
        let mut later = u64::from(last_state[0] > 0) | u64::from(last_state[1] > 0) << 1;
        for (word, &Merges { on_one, on_zero: open }) in words.iter_mut().zip(&*merges).rev() {
            *word = (on_one | (later * EVEN) & open) >> 2 | later << 62;
            later = (on_one | later & open) & 3;
        }
        words
    }
}

/// A 32-bit lane holds an even cell and an odd one.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod vector {
    #[cfg(target_arch = "aarch64")]
    use std::arch::aarch64::*;
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{EVEN, HALF, Merges};

    /// The runs of 64 cells that are taken by their pulses together, or not at all.
    const GROUP: usize = 16;

    /// Whether the pulses alternate from this state on, and the last run has one in each channel.
    #[inline(always)]
    fn alternate(pulses: &[Merges; GROUP], state: [i16; 2]) -> bool {
        let mut levels_before = u64::from(state[0] > 0) | u64::from(state[1] > 0) << 1;
        let mut faults = 0;
        let mut changes = 0;
        for &Merges { on_one: falls, on_zero: rises } in pulses {
            changes = falls | rises;
            let toggled = [2, 4, 8, 16, 32].into_iter().fold(changes, |sums, shift| sums ^ sums << shift);
            faults |= rises ^ changes & (toggled ^ (levels_before * EVEN));
            levels_before ^= toggled >> 62;
        }
        faults == 0 && changes & EVEN != 0 && changes & !EVEN != 0
    }

    /// The one algorithm, given a vector's operations.
    ///
    /// `$earlier` brings each lane an earlier one for each step of the scan, so that after them all it has met every
    /// lane before it. A lane may be met twice, which is harmless: a clamp done twice is the same clamp. `$shifted`
    /// moves the lanes up by one, with a lane of its second vector as the first. `$last` copies the last lane to all.
    macro_rules! kernel {
        ($name:ident, $feature:literal, $vector:ty, $lanes:literal, $splat:ident, $min:ident, $max:ident,
         $add:ident, $sub:ident, $earlier:expr, $shifted:expr, $last:expr, $greater:expr) => {
            #[target_feature(enable = $feature)]
            pub(super) fn $name(cells: &[[i16; 64]], out: &mut Vec<Merges>) -> [i16; 2] {
                // SAFETY: any numbers are vectors.
                let vectors = |run: &[i16; 64]| -> [$vector; 32 / $lanes] { unsafe { transmute(*run) } };
                // SAFETY: any vector is numbers.
                let first_lane = |state| unsafe { transmute::<$vector, [[i16; 2]; $lanes]>(state)[0] };
                let mut state = $splat(0);
                let mut pulses = [Merges::default(); GROUP];
                for mut runs in cells.chunks(GROUP) {
                    for (pulses, run) in pulses.iter_mut().zip(runs) {
                        *pulses = Merges::default();
                        for (part, cells) in vectors(run).into_iter().enumerate() {
                            pulses.on_one |= u64::from($greater($splat(-HALF), cells)) << (part * 2 * $lanes);
                            pulses.on_zero |= u64::from($greater(cells, $splat(HALF))) << (part * 2 * $lanes);
                        }
                    }
                    if runs.len() == GROUP && alternate(&pulses, first_lane(state)) {
                        // The last run gives the state. Up to its pulses that is only known to be on the other side of zero.
                        out.extend_from_slice(&pulses[..GROUP - 1]);
                        runs = &runs[GROUP - 1..];
                        state = $splat(0);
                    }
                    for run in runs {
                        let mut merges = Merges::default();
                        for (part, cells) in vectors(run).into_iter().enumerate() {
                            let mut low = $sub(cells, $splat(HALF));
                            let mut high = $add(cells, $splat(HALF));
                            for step in 0..usize::ilog2($lanes) {
                                let clamp = |bound| $min($max($earlier(bound, step), low), high);
                                let new_low = clamp(low);
                                high = clamp(high);
                                low = new_low;
                            }
                            let after = $min($max(state, low), high);
                            let before = $shifted(after, state);
                            merges.on_one |= u64::from($greater(before, after)) << (part * 2 * $lanes);
                            merges.on_zero |= u64::from($greater(after, before)) << (part * 2 * $lanes);
                            state = $last(after);
                        }
                        out.push(merges);
                    }
                }
                first_lane(state)
            }
        };
    }

    #[cfg(target_arch = "aarch64")]
    kernel!(
        neon,
        "neon",
        int16x8_t,
        4,
        vdupq_n_s16,
        vminq_s16,
        vmaxq_s16,
        vqaddq_s16,
        vqsubq_s16,
        |value, step| {
            let first = vreinterpretq_s16_u32(vdupq_laneq_u32::<0>(vreinterpretq_u32_s16(value)));
            if step == 0 { vextq_s16::<6>(first, value) } else { vextq_s16::<4>(first, value) }
        },
        |value, first| vextq_s16::<6>(first, value),
        |value| vreinterpretq_s16_u32(vdupq_laneq_u32::<3>(vreinterpretq_u32_s16(value))),
        |a, b| vaddv_u8(vand_u8(vmovn_u16(vcgtq_s16(a, b)), vcreate_u8(0x8040_2010_0804_0201)))
    );
    #[cfg(target_arch = "x86_64")]
    kernel!(
        avx2,
        "avx2",
        __m256i,
        8,
        _mm256_set1_epi16,
        _mm256_min_epi16,
        _mm256_max_epi16,
        _mm256_adds_epi16,
        _mm256_subs_epi16,
        // Free shuffles across the halves are slow on many processors, so each half is scanned first.
        |value, step| match step {
            0 => _mm256_shuffle_epi32::<0x90>(value),
            1 => _mm256_shuffle_epi32::<0x40>(value),
            _ =>
                _mm256_inserti128_si256::<1>(value, _mm_shuffle_epi32::<0xFF>(_mm256_castsi256_si128(value))),
        },
        |value, first| {
            _mm256_alignr_epi8::<12>(
                value,
                _mm256_inserti128_si256::<1>(first, _mm256_castsi256_si128(value)),
            )
        },
        |value| _mm256_shuffle_epi32::<0xFF>(_mm256_permute2x128_si256::<0x11>(value, value)),
        |a, b| {
            let greater = _mm256_cmpgt_epi16(a, b);
            _mm_movemask_epi8(_mm_packs_epi16(
                _mm256_castsi256_si128(greater),
                _mm256_extracti128_si256::<1>(greater),
            )) as u32
        }
    );
    #[cfg(target_arch = "x86_64")]
    kernel!(
        avx512,
        "avx512bw",
        __m512i,
        16,
        _mm512_set1_epi16,
        _mm512_min_epi16,
        _mm512_max_epi16,
        _mm512_adds_epi16,
        _mm512_subs_epi16,
        |value, step: u32| {
            let own = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
            let earlier = _mm512_sub_epi32(own, _mm512_set1_epi32(1 << step));
            _mm512_permutexvar_epi32(_mm512_max_epi32(earlier, _mm512_setzero_si512()), value)
        },
        |value, first| _mm512_alignr_epi32::<15>(value, first),
        |value| _mm512_permutexvar_epi32(_mm512_set1_epi32(15), value),
        _mm512_cmpgt_epi16_mask
    );
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packet::Cells;
    use crate::testing::{noise, random_bits, seeded};

    /// The squared distance of the cells from what `levels` would give, after the best two levels before them.
    fn distance(cells: &[i16], levels: u64) -> i64 {
        let after = |start: u64| {
            let level = |n: usize| ((levels << 2 | start) >> n & 1) as i64;
            let miss = |(n, &cell): (usize, &i16)| {
                i64::from(cell) - (level(n + 2) - level(n)) * i64::from(Cells::ONE)
            };
            cells.iter().enumerate().map(miss).map(|miss| miss * miss).sum()
        };
        (0..4).map(after).min().unwrap()
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn no_magnetization_is_nearer_than_the_one_found(cells in prop::collection::vec(-1500i16..1500, 1..11)) {
            let nearest = (0..1 << cells.len()).map(|levels| distance(&cells, levels)).min().unwrap();
            prop_assert_eq!(distance(&cells, Pr4Viterbi.detect(&cells).window(0)), nearest);
        }

        #[test]
        fn every_instruction_set_agrees(seed: u64, len in 0usize..700, quieter in 0u32..8) {
            let cells: Vec<i16> = noise(seed, len).into_iter().map(|cell| cell >> quieter).collect();
            let results: Vec<Bits> = Isa::available().into_iter().map(|isa| detect(isa, &cells)).collect();
            prop_assert!(results.iter().all(|result| *result == results[0]));
        }

        /// The noise reaches from well inside the thresholds to just past them, and a step of 64 makes ties.
        #[test]
        fn every_instruction_set_agrees_on_a_signal(seed: u64, reach in 490i32..520, step in prop_oneof![Just(1), Just(64)]) {
            let mut levels: Vec<i16> = random_bits(seed, 9002).iter().map(i16::from).collect();
            levels[3000..3000 + seed as usize % 1200].fill(0);
            let cell = |(near, noise): (&[i16], i16)| {
                (near[2] - near[0]) * Cells::ONE + (i32::from(noise) * reach / 32_768) as i16 / step * step
            };
            let mut cells: Vec<i16> = levels.windows(3).zip(noise(seed, 9000)).map(cell).collect();
            (0..4).for_each(|n| cells[(seed >> (16 * n)) as usize % 9000] = [600, -600, 512, -512][n]);
            let results: Vec<Bits> = Isa::available().into_iter().map(|isa| detect(isa, &cells)).collect();
            prop_assert!(results.iter().all(|result| *result == results[0]));
        }
    }

    #[test]
    fn a_merge_settles_any_length_of_zeros_before_it() {
        let mut cells = vec![0; 1000];
        cells[998..].fill(-Cells::ONE);
        assert_eq!(Pr4Viterbi.detect(&cells), (0..1000).map(|n| n < 998).collect());
    }
}
