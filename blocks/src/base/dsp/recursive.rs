//! The first-order recursive filter.

use super::{LANES, vectorized};

/// The values that are worked on at once, which stay in the first cache.
const RUN: usize = 1024;

vectorized! {
    /// Makes each value y\[n\] = x\[n\] + `kept` · y\[n − 1\].
    ///
    /// Four doublings give the sum of the latest sixteen, and then y\[n\] waits only for y\[n − 16\].
    pub(crate) fn leaky_sums(values: &mut [f32], kept: f32) {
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
                    // The tiny term keeps them from sinking into slow denormal numbers during a silence.
                    outputs[lane] = (sums[lane] + 1e-20) + fading * outputs[lane];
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
    use crate::dsp::Isa;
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
