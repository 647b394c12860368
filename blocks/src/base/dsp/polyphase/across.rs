//! [`Bank::filter`] for 8-bit samples on the AVX-512 processors that can shuffle bytes freely.
//!
//! Each output has a lane of its own, so no sums across lanes are needed. Shuffles bring each lane its samples, four
//! at a time, and its phase's taps. The high and the low bytes of the taps are summed apart, since the processor
//! multiplies bytes fastest. That takes unsigned samples, so 128 is added to each, and its part taken off again.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{BATCH, Bank, Group, SAMPLE, Shape, Tick};

/// The phases that two vectors hold four bytes for.
const PHASES: usize = 32;
/// The samples that are loaded for eight taps, and the longest step at which a batch's lie among them.
const LOADED: usize = 64;
const LONGEST_STEP: Tick = 37 * SAMPLE / 10;

/// One in each byte of a lane.
const EACH_BYTE: i32 = 0x0101_0101;

/// Four bytes for each phase.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(64))]
struct ByPhase([[u8; 4]; PHASES]);

impl ByPhase {
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn at(&self, phases: __m512i) -> __m512i {
        // SAFETY: any numbers are vectors.
        let [first, second] = unsafe { transmute::<ByPhase, [__m512i; 2]>(*self) };
        _mm512_permutex2var_epi32(first, phases, second)
    }
}

/// The low and the high bytes of four taps. Both are signed.
#[derive(Clone, Copy, Debug, Default)]
struct Four {
    low: ByPhase,
    /// The outer taps are small enough to need none.
    high: Option<ByPhase>,
}

#[derive(Clone, Debug)]
pub(super) struct Taps {
    fours: Vec<Four>,
    /// Minus what the 128 adds.
    offset: i32,
}

impl Taps {
    /// They are empty if this processor or this shape does not suit.
    pub(super) fn new(shape: Shape, groups: &[Group]) -> Self {
        let phases = || groups.chunks(shape.groups);
        let sum = |phase: &[Group]| phase.iter().flat_map(|group| group.0).map(i32::from).sum::<i32>();
        let first_sum = sum(&groups[..shape.groups]);
        let suits = 1 << shape.phase_bits <= PHASES
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("avx512vnni")
            && groups.iter().flat_map(|group| group.0).all(|tap| tap.checked_add(128).is_some())
            && phases().all(|phase| sum(phase) == first_sum);
        let mut fours = vec![Four::default(); if suits { shape.taps() / 4 } else { 0 }];
        for (phase, groups) in phases().enumerate() {
            let own = groups.iter().flat_map(|group| group.0.as_chunks::<4>().0);
            for (four, taps) in fours.iter_mut().zip(own) {
                four.low.0[phase] = taps.map(|tap| tap as u8);
                let high = taps.map(|tap| ((tap + 128) >> 8) as u8);
                if high != [0; 4] {
                    four.high.get_or_insert_default().0[phase] = high;
                }
            }
        }
        Taps { fours, offset: -128 * first_sum }
    }

    /// Whether [`filter`] can make outputs `step` apart, the last with `spare` samples beyond its window.
    #[inline(always)]
    pub(super) fn serve(&self, step: Tick, spare: Tick) -> bool {
        !self.fours.is_empty() && (0..=LONGEST_STEP).contains(&step) && spare >= LOADED as Tick
    }
}

/// # Safety
///
/// - The processor must have AVX-512 BW, VL, VBMI and VNNI.
/// - `samples` must hold a whole window of taps at `first`, `first + step` and so on, one for each of `out`.
/// - [`Taps::serve`] must hold for `step` and the samples beyond the last window, since loads run past it.
#[target_feature(enable = "avx512bw,avx512vl,avx512vbmi,avx512vnni")]
pub(super) unsafe fn filter(bank: &Bank, samples: &[i8], first: Tick, step: Tick, out: &mut [i32]) {
    let (fours, rest) = out.as_chunks_mut::<BATCH>().0.as_chunks_mut::<4>();
    let counts = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    let fraction = _mm512_set1_epi32(step as i32);
    let [even, odd] =
        [counts, _mm512_srli_epi64::<32>(counts)].map(|counts| _mm512_mul_epu32(counts, fraction));
    let carried = _mm512_mask_blend_epi32(0xAAAA, _mm512_srli_epi64::<32>(even), odd);
    let wholes =
        _mm512_add_epi32(_mm512_mullo_epi32(counts, _mm512_set1_epi32((step >> 32) as i32)), carried);
    let places = _mm512_add_epi32(
        _mm512_mullo_epi32(wholes, _mm512_set1_epi32(EACH_BYTE)),
        _mm512_set1_epi32(0x0302_0100),
    );
    let lanes = [places, _mm512_mullo_epi32(counts, fraction)];
    let mut at = first;
    for out in fours {
        // SAFETY: the caller vouches for the samples.
        unsafe { batches(bank, samples, &mut at, step, lanes, out) };
    }
    for out in rest {
        // SAFETY: as above.
        unsafe { batches(bank, samples, &mut at, step, lanes, std::array::from_mut(out)) };
    }
}

/// Several batches share the loads of the taps.
///
/// # Safety
///
/// - The processor must have AVX-512 BW, VL, VBMI and VNNI.
/// - `samples` must hold a whole window of taps at `at`, `at + step` and so on, one for each of `out`.
/// - `samples` must go on for [`LOADED`] more beyond the last window.
#[inline]
#[target_feature(enable = "avx512bw,avx512vl,avx512vbmi,avx512vnni")]
unsafe fn batches<const COUNT: usize>(
    bank: &Bank,
    samples: &[i8],
    at: &mut Tick,
    step: Tick,
    [first_places, fractions]: [__m512i; 2],
    out: &mut [[i32; BATCH]; COUNT],
) {
    let zero = _mm512_setzero_si512();
    let mut starts = [samples.as_ptr(); COUNT];
    let mut phases = [zero; COUNT];
    let mut places = [zero; COUNT];
    for n in 0..COUNT {
        let fraction = _mm512_add_epi32(fractions, _mm512_set1_epi32(*at as i32));
        let carries = _mm512_cmplt_epu32_mask(fraction, fractions);
        places[n] = _mm512_mask_add_epi32(first_places, carries, first_places, _mm512_set1_epi32(EACH_BYTE));
        starts[n] = samples.as_ptr().wrapping_add((*at >> 32) as usize);
        phases[n] = _mm512_srlv_epi32(fraction, _mm512_set1_epi32(32 - bank.shape.phase_bits as i32));
        *at += step * BATCH as Tick;
    }
    let mut low_sums = [_mm512_set1_epi32(bank.across.offset); COUNT];
    let mut high_sums = [zero; COUNT];
    for (eight, fours) in bank.across.fours.as_chunks::<2>().0.iter().enumerate() {
        let mut unsigned = [zero; COUNT];
        for n in 0..COUNT {
            // SAFETY: the load starts within a window, and the caller vouches for `LOADED` samples beyond the last.
            let signed = unsafe { _mm512_loadu_si512(starts[n].add(8 * eight).cast()) };
            unsigned[n] = _mm512_xor_si512(signed, _mm512_set1_epi8(i8::MIN));
        }
        for (index, Four { low, high }) in fours.iter().enumerate() {
            let mut x = [zero; COUNT];
            for n in 0..COUNT {
                let places = _mm512_add_epi8(places[n], _mm512_set1_epi8(4 * index as i8));
                x[n] = _mm512_permutexvar_epi8(places, unsigned[n]);
                low_sums[n] = _mm512_dpbusd_epi32(low_sums[n], x[n], low.at(phases[n]));
            }
            let Some(high) = high else { continue };
            for n in 0..COUNT {
                high_sums[n] = _mm512_dpbusd_epi32(high_sums[n], x[n], high.at(phases[n]));
            }
        }
    }
    for n in 0..COUNT {
        let sums = _mm512_add_epi32(low_sums[n], _mm512_slli_epi32::<8>(high_sums[n]));
        // SAFETY: any vector is numbers.
        out[n] = unsafe { transmute::<__m512i, [i32; BATCH]>(_mm512_slli_epi32::<8>(sums)) };
    }
}
