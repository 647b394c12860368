//! The weighted sums of a short interpolator.
//!
//! An output's products are summed in eight lanes, and then neighbouring lanes are added three times over. Eight outputs
//! share the shuffles of that.

use super::PHASES;
use crate::dsp::polyphase::Tick;
use crate::dsp::{Isa, Level};

pub(super) const LANES: usize = 8;

/// The taps for a window that starts at this place.
#[inline(always)]
fn phase_at(bank: &[f32], taps: usize, at: Tick) -> &[f32] {
    &bank[(at as u32 >> (32 - PHASES.ilog2())) as usize * taps..][..taps]
}

/// The first and the last value go on for ever.
#[cold]
pub(super) fn at_edge(values: &[f32], first: i64, phase: &[f32]) -> f32 {
    let value =
        |index: i64| values.get((index.max(0) as usize).min(values.len().wrapping_sub(1))).unwrap_or(&0.0);
    phase.iter().zip(first..).map(|(tap, index)| tap * value(index)).sum()
}

#[inline(always)]
fn plain(values: &[f32], first: i64, phase: &[f32]) -> f32 {
    let Some(window) = values.get(first as usize..(first as usize).wrapping_add(phase.len())) else {
        return at_edge(values, first, phase);
    };
    let mut sums = [-0.0; LANES];
    for (values, taps) in window.as_chunks::<LANES>().0.iter().zip(phase.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            sums[lane] += values[lane] * taps[lane];
        }
    }
    let [a, b, c, d, e, f, g, h] = sums;
    ((a + b) + (c + d)) + ((e + f) + (g + h))
}

/// [`weigh`], an output at a time.
fn weigh_plainly(bank: &[f32], values: &[f32], first: Tick, step: Tick, out: &mut [f32]) {
    let mut at = first;
    for out in out {
        *out = plain(values, at >> 32, phase_at(bank, bank.len() / PHASES, at));
        at = at.wrapping_add(step);
    }
}

/// Fills `out` from the windows that start at `first`, `first + step` and so on. `bank` has each phase's taps.
pub(super) fn weigh(isa: Isa, bank: &[f32], values: &[f32], first: Tick, step: Tick, out: &mut [f32]) {
    match isa.level() {
        // SAFETY: an `Isa` exists only for features that were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 | Level::Avx512 => unsafe {
            // With the taps a constant, their loop unrolls.
            match bank.len() / PHASES {
                8 => x86::weigh::<1>(bank, values, first, step, out),
                16 => x86::weigh::<2>(bank, values, first, step, out),
                _ => x86::weigh::<0>(bank, values, first, step, out),
            }
        },
        Level::Portable => weigh_plainly(bank, values, first, step, out),
        #[cfg(target_arch = "aarch64")]
        Level::Neon => weigh_plainly(bank, values, first, step, out),
    }
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{LANES, PHASES, Tick, phase_at, weigh_plainly};
    use crate::dsp;

    /// The value so far beyond a run is asked into the cache.
    const AHEAD: usize = 128;

    /// A phase has so many `VECTORS` of taps, or with zero, as many as the bank has.
    #[target_feature(enable = "avx2,bmi2")]
    pub(super) fn weigh<const VECTORS: usize>(
        bank: &[f32],
        values: &[f32],
        first: Tick,
        step: Tick,
        out: &mut [f32],
    ) {
        let taps = if VECTORS == 0 { bank.len() / PHASES } else { VECTORS * LANES };
        let bank = &bank[..PHASES * taps];
        let starts = (values.len() + 1).saturating_sub(taps) as u64;
        let fits = |at: Tick| ((at >> 32) as u64) < starts;
        let span = step.checked_mul(LANES as Tick - 1);
        let (runs, rest) = out.as_chunks_mut::<LANES>();
        let mut at = first;
        for out in runs {
            let last = span.and_then(|span| at.checked_add(span));
            if !(fits(at) && last.is_some_and(fits)) {
                weigh_plainly(bank, values, at, step, out);
                at = at.wrapping_add(step.wrapping_mul(LANES as Tick));
                continue;
            }
            let mut sums = [_mm256_set1_ps(-0.0); LANES];
            for sum in &mut sums {
                let window = values.as_ptr().wrapping_add((at >> 32) as usize);
                for (vector, taps) in phase_at(bank, taps, at).as_chunks::<LANES>().0.iter().enumerate() {
                    // SAFETY: this window lies between the run's first and last, which both fit.
                    let (values, taps) = unsafe {
                        (_mm256_loadu_ps(window.add(vector * LANES)), _mm256_loadu_ps(taps.as_ptr()))
                    };
                    *sum = _mm256_add_ps(*sum, _mm256_mul_ps(values, taps));
                }
                at = at.wrapping_add(step);
            }
            dsp::prefetch(values.as_ptr().wrapping_add((at >> 32) as usize).wrapping_add(AHEAD), 1);
            let pairs =
                |a, b| _mm256_add_ps(_mm256_shuffle_ps::<0x88>(a, b), _mm256_shuffle_ps::<0xDD>(a, b));
            let a = pairs(pairs(sums[0], sums[1]), pairs(sums[2], sums[3]));
            let b = pairs(pairs(sums[4], sums[5]), pairs(sums[6], sums[7]));
            let totals =
                _mm256_add_ps(_mm256_permute2f128_ps::<0x20>(a, b), _mm256_permute2f128_ps::<0x31>(a, b));
            // SAFETY: `out` is eight floats.
            unsafe { _mm256_storeu_ps(out.as_mut_ptr(), totals) };
        }
        weigh_plainly(bank, values, at, step, rest);
    }
}
