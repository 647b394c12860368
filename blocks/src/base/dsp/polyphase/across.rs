//! [`Bank::filter`] for 8-bit samples on the AVX-512 processors that can shuffle bytes freely.
//!
//! Each output has a lane of its own, so no sums across lanes are needed. Shuffles bring each lane its samples, four
//! at a time, and its phase's taps.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{BATCH, Bank, GROUP, Group, SAMPLE, Shape, Tick};

/// The phases that two vectors hold a pair of taps for.
const PHASES: usize = 32;
/// The samples that are loaded for four taps, and the longest step at which a batch's lie among them.
const LOADED: usize = 64;
const LONGEST_STEP: Tick = 39 * SAMPLE / 10;

/// For each four taps: the first and third of each phase, in two groups, and then the second and fourth.
#[derive(Clone, Debug)]
pub(super) struct Taps(Vec<[Group; 4]>);

impl Taps {
    /// They are empty if this processor or this shape does not suit.
    pub(super) fn new(shape: Shape, groups: &[Group]) -> Self {
        let suits = 1 << shape.phase_bits <= PHASES
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("avx512vnni");
        let mut taps = vec![[Group([0; GROUP]); 4]; if suits { shape.taps() / 4 } else { 0 }];
        for (phase, groups) in groups.chunks(shape.groups).enumerate() {
            let fours = groups.iter().flat_map(|group| group.0.as_chunks::<4>().0);
            for (taps, &[a, b, c, d]) in taps.iter_mut().zip(fours) {
                let half = phase / 16;
                let lane = 2 * (phase % 16);
                taps[half].0[lane..lane + 2].copy_from_slice(&[a, c]);
                taps[2 + half].0[lane..lane + 2].copy_from_slice(&[b, d]);
            }
        }
        Taps(taps)
    }

    /// Whether [`filter`] can make outputs `step` apart, the last with `spare` samples beyond its window.
    #[inline(always)]
    pub(super) fn serve(&self, step: Tick, spare: Tick) -> bool {
        !self.0.is_empty() && (0..=LONGEST_STEP).contains(&step) && spare >= LOADED as Tick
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
    let mut wholes = [0; BATCH];
    let mut fractions = [0; BATCH];
    for lane in 0..BATCH {
        wholes[lane] = ((lane as Tick * step) >> 32) as u32;
        fractions[lane] = (lane as Tick * step) as u32;
    }
    // SAFETY: any numbers are vectors.
    let lanes = unsafe { transmute::<[[u32; BATCH]; 2], [__m512i; 2]>([wholes, fractions]) };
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
    [wholes, fractions]: [__m512i; 2],
    out: &mut [[i32; BATCH]; COUNT],
) {
    let zero = _mm512_setzero_si512();
    let mut starts = [samples.as_ptr(); COUNT];
    let mut phases = [zero; COUNT];
    let mut places = [zero; COUNT];
    for n in 0..COUNT {
        let fraction = _mm512_add_epi32(fractions, _mm512_set1_epi32(*at as i32));
        let whole = _mm512_mask_add_epi32(
            wholes,
            _mm512_cmplt_epu32_mask(fraction, fractions),
            wholes,
            _mm512_set1_epi32(1),
        );
        starts[n] = samples.as_ptr().wrapping_add((*at >> 32) as usize);
        phases[n] = _mm512_srlv_epi32(fraction, _mm512_set1_epi32(32 - bank.shape.phase_bits as i32));
        places[n] = _mm512_add_epi32(
            _mm512_mullo_epi32(whole, _mm512_set1_epi32(0x0101_0101)),
            _mm512_set1_epi32(0x0302_0100),
        );
        *at += step * BATCH as Tick;
    }
    let mut even_sums = [zero; COUNT];
    let mut odd_sums = [zero; COUNT];
    for (four, &taps) in bank.across.0.iter().enumerate() {
        // SAFETY: any numbers are vectors.
        let [a, b, c, d] = unsafe { transmute::<[Group; 4], [__m512i; 4]>(taps) };
        for n in 0..COUNT {
            // SAFETY: the load starts within a window, and the caller vouches for `LOADED` samples beyond the last.
            let x = _mm512_permutexvar_epi8(places[n], unsafe {
                _mm512_loadu_si512(starts[n].add(4 * four).cast())
            });
            let even = _mm512_slli_epi16::<8>(x);
            let odd = _mm512_and_si512(x, _mm512_set1_epi16(-256));
            even_sums[n] =
                _mm512_dpwssd_epi32(even_sums[n], even, _mm512_permutex2var_epi32(a, phases[n], b));
            odd_sums[n] = _mm512_dpwssd_epi32(odd_sums[n], odd, _mm512_permutex2var_epi32(c, phases[n], d));
        }
    }
    for n in 0..COUNT {
        // SAFETY: any vector is numbers.
        out[n] = unsafe { transmute::<__m512i, [i32; BATCH]>(_mm512_add_epi32(even_sums[n], odd_sums[n])) };
    }
}
