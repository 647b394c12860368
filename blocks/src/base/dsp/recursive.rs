//! The first-order recursive filter.

use super::{Isa, LANES, vectorized};

/// The values that are worked on at once, which stay in the first cache.
const RUN: usize = 1024;

/// This keeps the outputs from sinking into slow denormal numbers during a silence.
const TINY: f32 = 1e-20;

/// Makes each value y\[n\] = x\[n\] + `kept` · y\[n − 1\].
///
/// Four doublings give the sum of the latest sixteen, and then y\[n\] waits only for y\[n − 16\].
pub(crate) fn leaky_sums(isa: Isa, values: &mut [f32], kept: f32) {
    #[cfg(target_arch = "x86_64")]
    if isa.level() == super::Level::Avx512 {
        // SAFETY: an `Isa` exists only for features that were detected.
        return unsafe { in_registers(values, kept) };
    }
    in_memory(isa, values, kept);
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
fn in_registers(values: &mut [f32], kept: f32) {
    use std::arch::x86_64::*;

    /// Adds to each lane a share of the value that lies `16 - SHIFT` before it.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn doubled<const SHIFT: i32>(before: &mut __m512, own: __m512, fading: f32) -> __m512 {
        let before = std::mem::replace(before, own);
        let earlier = _mm512_alignr_epi32::<SHIFT>(_mm512_castps_si512(own), _mm512_castps_si512(before));
        _mm512_add_ps(own, _mm512_mul_ps(_mm512_set1_ps(fading), _mm512_castsi512_ps(earlier)))
    }

    let mut fading = [kept; 5];
    (1..5).for_each(|step| fading[step] = fading[step - 1] * fading[step - 1]);
    let mut before = [_mm512_setzero_ps(); 4];
    let mut outputs = _mm512_setzero_ps();
    for run in values.chunks_mut(LANES) {
        let mask = u16::MAX >> (LANES - run.len());
        // SAFETY: the mask has only the lanes that the run has.
        let sums = unsafe { _mm512_maskz_loadu_ps(mask, run.as_ptr()) };
        let sums = doubled::<15>(&mut before[0], sums, fading[0]);
        let sums = doubled::<14>(&mut before[1], sums, fading[1]);
        let sums = doubled::<12>(&mut before[2], sums, fading[2]);
        let sums = doubled::<8>(&mut before[3], sums, fading[3]);
        let faded = _mm512_mul_ps(_mm512_set1_ps(fading[4]), outputs);
        outputs = _mm512_add_ps(_mm512_add_ps(sums, _mm512_set1_ps(TINY)), faded);
        // SAFETY: as above.
        unsafe { _mm512_mask_storeu_ps(run.as_mut_ptr(), mask, outputs) };
    }
}

vectorized! {
    fn in_memory(values: &mut [f32], kept: f32) {
        let mut earlier = [0.0; LANES];
        let mut outputs = [0.0; LANES];
        let mut buffers = [[0.0; LANES + RUN]; 2];
        for run in values.chunks_mut(RUN) {
            let end = LANES + run.len().next_multiple_of(LANES);
            let [mut sums, mut longer] = buffers.each_mut().map(|buffer| &mut buffer[..end]);
            sums[..LANES].copy_from_slice(&earlier);
            sums[LANES..][..run.len()].copy_from_slice(run);
            earlier.copy_from_slice(&sums[end - LANES..]);
            let mut fading = kept;
            for distance in [1, 2, 4, 8] {
                for (longer, (own, before)) in longer[distance..].iter_mut().zip(sums[distance..].iter().zip(&*sums)) {
                    *longer = own + fading * before;
                }
                std::mem::swap(&mut sums, &mut longer);
                fading *= fading;
            }
            for sums in sums[LANES..].as_chunks_mut::<LANES>().0 {
                for lane in 0..LANES {
                    outputs[lane] = (sums[lane] + TINY) + fading * outputs[lane];
                }
                *sums = outputs;
            }
            run.copy_from_slice(&sums[LANES..][..run.len()]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::float_noise;

    #[test]
    fn every_instruction_set_gives_the_plain_recursion() {
        let input = float_noise(1, 2 * RUN + 21);
        for kept in [-0.5, 0.3, 0.998] {
            let on = |isa| {
                let mut values = input.clone();
                leaky_sums(isa, &mut values, kept);
                values
            };
            let all: Vec<Vec<f32>> = Isa::available().into_iter().map(on).collect();
            assert!(all.iter().all(|own| *own == all[0]));
            let mut plain = 0.0;
            for (&value, &found) in input.iter().zip(&all[0]) {
                plain = f64::from(value) + f64::from(kept) * plain;
                assert!((plain - f64::from(found)).abs() < 1e-3, "{kept}: {plain} and {found}");
            }
        }
    }
}
