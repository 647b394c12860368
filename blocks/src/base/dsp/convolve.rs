//! Long filters, by overlap-save.

use std::f64::consts::PI;
use std::sync::Arc;

use realfft::num_complex::{Complex32, Complex64};
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};

/// A filter given by its frequency response. It adds no delay of its own.
pub(crate) struct Convolver {
    forward: Arc<dyn RealToComplex<f32>>,
    inverse: Arc<dyn ComplexToReal<f32>>,
    spectrum: Vec<Complex32>,
    reach: usize,
}

impl Convolver {
    /// `response` takes cycles a sample. The impulse response is tapered to end `reach` samples either side of zero.
    pub(crate) fn new(reach: usize, response: impl Fn(f64) -> Complex64) -> Self {
        let size = (8 * reach).next_power_of_two().max(1024);
        let mut planner = RealFftPlanner::new();
        let forward = planner.plan_fft_forward(size);
        let inverse = planner.plan_fft_inverse(size);
        let at_bin = |bin: usize| response(bin as f64 / size as f64);
        let mut spectrum: Vec<_> =
            (0..=size / 2).map(at_bin).map(|h| Complex32::new(h.re as f32, h.im as f32)).collect();
        spectrum[0].im = 0.0;
        spectrum[size / 2].im = 0.0;

        let mut impulse = vec![0.0; size];
        inverse.process(&mut spectrum, &mut impulse).expect("the lengths suit the plan");
        for (n, tap) in impulse.iter_mut().enumerate() {
            let taper = (2.0 * n.min(size - n) as f64 / reach as f64 - 1.0).clamp(0.0, 1.0);
            *tap *= ((0.5 + 0.5 * (PI * taper).cos()) / (size as f64).powi(2)) as f32;
        }
        forward.process(&mut impulse, &mut spectrum).expect("the lengths suit the plan");
        Convolver { forward, inverse, spectrum, reach }
    }

    /// Filters `signal`, which is taken as zero beyond its ends.
    pub(crate) fn apply(&self, signal: &[f32]) -> Vec<f32> {
        let mut block = self.forward.make_input_vec();
        let mut bins = self.forward.make_output_vec();
        let mut scratch =
            vec![Complex32::ZERO; self.forward.get_scratch_len().max(self.inverse.get_scratch_len())];
        let hop = block.len() - 2 * self.reach;
        let mut filtered = Vec::with_capacity(signal.len());
        for start in (0..signal.len()).step_by(hop) {
            let context =
                &signal[start.saturating_sub(self.reach)..signal.len().min(start + hop + self.reach)];
            block.fill(0.0);
            block[self.reach.saturating_sub(start)..][..context.len()].copy_from_slice(context);
            self.forward
                .process_with_scratch(&mut block, &mut bins, &mut scratch)
                .expect("the lengths suit the plan");
            bins.iter_mut().zip(&self.spectrum).for_each(|(bin, gain)| *bin *= gain);
            // The only complaint left is of imaginary parts at the band's ends, which a NaN in the signal causes.
            let _ = self.inverse.process_with_scratch(&mut bins, &mut block, &mut scratch);
            filtered.extend_from_slice(&block[self.reach..][..hop.min(signal.len() - start)]);
        }
        filtered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_linear_phase_delays_across_block_boundaries() {
        let delay = Convolver::new(32, |f| Complex64::from_polar(1.0, -2.0 * PI * f * 3.0));
        let signal: Vec<f32> = (0..5000).map(|n| (n * n % 101) as f32).collect();
        let delayed = delay.apply(&signal);
        assert_eq!(delayed.len(), signal.len());
        assert!(delayed[3..].iter().zip(&signal).all(|(a, b)| (a - b).abs() < 1e-2));
    }
}
