//! Long filters, by overlap-save.

use std::f64::consts::PI;
use std::sync::Arc;

use rustfft::Fft;
use rustfft::num_complex::{Complex32, Complex64};

use super::{Isa, planned, vectorized};

/// A filter given by its frequency response. It adds no delay of its own.
pub(crate) struct Convolver {
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    spectrum: Vec<Complex32>,
    reach: usize,
}

vectorized! {
    fn multiply(bins: &mut [Complex32], gains: &[Complex32]) {
        bins.iter_mut().zip(gains).for_each(|(bin, gain)| *bin *= gain);
    }
}

vectorized! {
    fn join(re: &[f32], im: &[f32], block: &mut [Complex32]) {
        block.iter_mut().zip(re.iter().zip(im)).for_each(|(value, (&re, &im))| *value = Complex32::new(re, im));
    }
}

vectorized! {
    pub(crate) fn split_parts(block: &[Complex32], re: &mut [f32], im: &mut [f32]) {
        re.iter_mut().zip(block).for_each(|(re, value)| *re = value.re);
        im.iter_mut().zip(block).for_each(|(im, value)| *im = value.im);
    }
}

impl Convolver {
    /// `response` takes cycles a sample. The impulse response is tapered to end `reach` samples either side of zero.
    pub(crate) fn new(reach: usize, response: impl Fn(f64) -> Complex64) -> Self {
        let size = (8 * reach).next_power_of_two().max(1024);
        let forward = planned(|planner| planner.plan_fft_forward(size));
        let inverse = planned(|planner| planner.plan_fft_inverse(size));
        let at_bin = |bin: usize| response(bin as f64 / size as f64);
        let mut spectrum: Vec<_> =
            (0..=size / 2).map(at_bin).map(|h| Complex32::new(h.re as f32, h.im as f32)).collect();
        (1..size / 2).rev().for_each(|bin| spectrum.push(spectrum[bin].conj()));

        inverse.process(&mut spectrum);
        for (n, tap) in spectrum.iter_mut().enumerate() {
            let taper = (2.0 * n.min(size - n) as f64 / reach as f64 - 1.0).clamp(0.0, 1.0);
            let weight = if taper < 1.0 { 0.5 + 0.5 * (PI * taper).cos() } else { 0.0 };
            *tap = (tap.re * (weight / (size as f64).powi(2)) as f32).into();
        }
        forward.process(&mut spectrum);
        Convolver { forward, inverse, spectrum, reach }
    }

    /// Filters `signal`, which is taken as zero beyond its ends, and moves it earlier by `advance` samples.
    ///
    /// The filter is real, so two blocks go through each transform, as its real and its imaginary part.
    pub(crate) fn apply(&self, signal: &mut [f32], advance: usize) {
        let isa = Isa::current();
        let size = self.spectrum.len();
        let hop = size - 2 * self.reach;
        let scratch_size = self.forward.get_inplace_scratch_len().max(self.inverse.get_inplace_scratch_len());
        let mut scratch = vec![Complex32::ZERO; scratch_size];
        let mut block = vec![Complex32::ZERO; size];
        // What the two blocks need of the signal, which the outputs overwrite.
        let mut inputs = vec![0.0; hop + size];
        let mut held = self.reach.saturating_sub(advance);
        for start in (0..signal.len()).step_by(2 * hop) {
            let fresh = signal.get(start + advance + held - self.reach..).unwrap_or_default();
            let count = fresh.len().min(inputs.len() - held);
            inputs[held..][..count].copy_from_slice(&fresh[..count]);
            inputs[held + count..].fill(0.0);
            join(isa, &inputs, &inputs[hop..], &mut block);
            self.forward.process_with_scratch(&mut block, &mut scratch);
            multiply(isa, &mut block, &self.spectrum);
            self.inverse.process_with_scratch(&mut block, &mut scratch);
            let outputs = &mut signal[start..];
            let (re, im) = outputs.split_at_mut(hop.min(outputs.len()));
            split_parts(isa, &block[self.reach..][..hop], re, im);
            inputs.copy_within(2 * hop.., 0);
            held = 2 * self.reach;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_linear_phase_delays_across_block_boundaries() {
        let delay = Convolver::new(32, |f| Complex64::from_polar(1.0, -2.0 * PI * f * 3.0));
        let signal: Vec<f32> = (0..5000).map(|n| (n * n % 101) as f32).collect();
        for advance in [0, 16, 40] {
            let mut delayed = signal.clone();
            delay.apply(&mut delayed, advance);
            let expected =
                |n: usize| (n + advance).checked_sub(3).and_then(|n| signal.get(n)).unwrap_or(&0.0);
            assert!(
                delayed.iter().enumerate().all(|(n, value)| (value - expected(n)).abs() < 1e-2),
                "{advance}"
            );
        }
    }

    #[test]
    fn every_instruction_set_joins_multiplies_and_splits_as_plain_loops_do() {
        let values = crate::testing::float_noise(1, 101);
        let plain: Vec<Complex32> = values.windows(2).map(|pair| Complex32::new(pair[0], pair[1])).collect();
        for isa in Isa::available() {
            let mut block = [Complex32::ZERO; 100];
            join(isa, &values, &values[1..], &mut block);
            multiply(isa, &mut block, &plain);
            let [mut re, mut im] = [[0.0; 100]; 2];
            split_parts(isa, &block, &mut re, &mut im);
            assert!((0..100).all(|n| Complex32::new(re[n], im[n]) == plain[n] * plain[n]));
        }
    }
}
