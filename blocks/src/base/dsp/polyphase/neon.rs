//! [`Bank::filter`] for NEON.

use std::arch::aarch64::*;

use super::{Bank, GROUP, Sample, Tick};

/// # Safety
///
/// - The processor must have NEON.
/// - `samples` must hold a whole window of taps at `first`, `first + step` and so on, one for each of `out`.
#[target_feature(enable = "neon")]
pub(super) unsafe fn filter<S: Sample>(bank: &Bank, samples: &[S], first: Tick, step: Tick, out: &mut [i32]) {
    let mut at = first;
    for out in out.as_chunks_mut::<4>().0 {
        let mut sums = [vdupq_n_s32(0); 4];
        for sum in &mut sums {
            let mut x = samples.as_ptr().wrapping_add((at >> 32) as usize);
            let mut high = vdupq_n_s32(0);
            for group in bank.phase(at) {
                for offset in (0..GROUP).step_by(8) {
                    // SAFETY: the caller vouches for the window, and the taps lie within the group.
                    let (x, taps) = unsafe {
                        let x = x.add(offset);
                        let x = if S::SHIFT == 0 { vld1q_s16(x.cast()) } else { vmovl_s8(vld1_s8(x.cast())) };
                        (x, vld1q_s16(group.0.as_ptr().add(offset)))
                    };
                    *sum = vmlal_s16(*sum, vget_low_s16(x), vget_low_s16(taps));
                    high = vmlal_high_s16(high, x, taps);
                }
                x = x.wrapping_add(GROUP);
            }
            *sum = vaddq_s32(*sum, high);
            at += step;
        }
        let totals = vpaddq_s32(vpaddq_s32(sums[0], sums[1]), vpaddq_s32(sums[2], sums[3]));
        // SAFETY: `out` is four 32-bit numbers.
        unsafe { vst1q_s32(out.as_mut_ptr(), vshlq_s32(totals, vdupq_n_s32(S::SHIFT))) };
    }
}
