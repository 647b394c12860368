//! Long filters, by overlap-save.

use std::borrow::Cow;
use std::f64::consts::{PI, TAU};
use std::sync::Arc;

use rustfft::Fft;
use rustfft::num_complex::{Complex32, Complex64};

use super::{Isa, dot, planned, vectorized};

/// A filter given by its frequency response. It adds no delay of its own.
pub(crate) struct Convolver {
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    spectrum: Vec<Complex32>,
    reach: usize,
    /// The taps in the order in which a block's inputs give the value before its first output.
    first_taps: Vec<f32>,
    /// With a low cut: the share of its state that is left after each sample of a block's output.
    decay: Vec<f32>,
}

vectorized! {
    fn add_decay(values: &mut [f32], state: f32, decay: &[f32]) {
        values.iter_mut().zip(decay).for_each(|(value, share)| *value += state * share);
    }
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
    fn split_parts(block: &[Complex32], re: &mut [f32], im: &mut [f32]) {
        re.iter_mut().zip(block).for_each(|(re, value)| *re = value.re);
        im.iter_mut().zip(block).for_each(|(im, value)| *im = value.im);
    }
}

impl Convolver {
    /// `response` takes cycles a sample. The impulse response is tapered to end `reach` samples either side of zero.
    pub(crate) fn new(reach: usize, response: impl Fn(f64) -> Complex64) -> Self {
        let reach = reach.max(1);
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
        let tap = |input: usize| spectrum[(size + reach - 1 - input) % size].re * size as f32;
        let first_taps = (0..2 * reach).map(tap).collect();
        forward.process(&mut spectrum);
        Convolver { forward, inverse, spectrum, reach, first_taps, decay: Vec::new() }
    }

    /// Adds a first-order high-pass filter with its `corner` at so many cycles a sample, which starts at rest.
    ///
    /// Its response has no end, so it wraps round a block. That only gives the block a wrong state to start from, which
    /// is put right afterwards.
    pub(crate) fn cutting_lows(mut self, corner: f64) -> Self {
        if corner == 0.0 {
            return self;
        }
        let kept = (-TAU * corner).exp();
        let turn = Complex64::cis(-TAU / self.spectrum.len() as f64);
        let mut delay = Complex64::ONE;
        self.spectrum[0] = Complex32::ZERO;
        for gain in &mut self.spectrum[1..] {
            delay *= turn;
            let high_pass = (1.0 - delay) / (1.0 - kept * delay);
            *gain *= Complex32::new(high_pass.re as f32, high_pass.im as f32);
        }
        // It ends before the numbers get so small that they are slow.
        let shares =
            std::iter::successors(Some(kept), |share| Some(share * kept)).take_while(|&share| share > 1e-9);
        self.decay = shares.take(self.spectrum.len()).map(|share| share as f32).collect();
        self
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
        // The inputs before those that are still in `signal`, where the outputs have overwritten them.
        let mut held = vec![0.0; self.reach.saturating_sub(advance)];
        let mut last_output = None;
        for start in (0..signal.len()).step_by(2 * hop) {
            let mut fresh =
                Cow::from(signal.get(start + advance + held.len() - self.reach..).unwrap_or_default());
            if fresh.len() < hop + size {
                fresh.to_mut().resize(hop + size, 0.0);
            }
            // The first output is `kept` times this, plus the step from the value before. From rest it is the value itself.
            let mut before = last_output.unwrap_or_else(|| {
                self.decay.first().map_or(0.0, |kept| dot(isa, &self.first_taps[held.len()..], &fresh) / kept)
            });
            join(isa, &held, &fresh[hop - held.len()..], &mut block);
            join(isa, &fresh, &fresh[hop..], &mut block[held.len()..]);
            held = fresh[2 * hop - held.len()..][..2 * self.reach].to_vec();
            self.forward.process_with_scratch(&mut block, &mut scratch);
            multiply(isa, &mut block, &self.spectrum);
            self.inverse.process_with_scratch(&mut block, &mut scratch);
            let outputs = &mut signal[start..];
            let (re, im) = outputs.split_at_mut(hop.min(outputs.len()));
            split_parts(isa, &block[self.reach..][..hop], re, im);
            let wrapped = block[self.reach - 1];
            for (part, wrapped) in outputs.chunks_mut(hop).zip([wrapped.re, wrapped.im]) {
                add_decay(isa, part, before - wrapped, &self.decay);
                before = part[part.len() - 1];
            }
            last_output = Some(before);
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
    fn a_low_cut_is_the_plain_recursion_from_rest() {
        let signal: Vec<f32> = crate::testing::float_noise(1, 9000).iter().map(|value| value + 1.0).collect();
        let smoothing =
            || Convolver::new(32, |f| Complex64::from_polar((-40.0 * f * f).exp(), -TAU * f * 3.0));
        for (corner, advance) in [(0.0, 0), (1e-7, 16), (4e-4, 16), (4e-4, 0), (0.1, 40)] {
            let [mut whole, mut cut] = [signal.clone(), signal.clone()];
            smoothing().apply(&mut whole, advance);
            smoothing().cutting_lows(corner).apply(&mut cut, advance);
            let mut low = 0.0;
            for (n, (&whole, &cut)) in whole.iter().zip(&cut).enumerate() {
                let plain = f64::from(whole) - low;
                assert!((f64::from(cut) - plain).abs() < 1e-4, "{corner}, {n}: {cut} and {plain}");
                low += (1.0 - (-TAU * corner).exp()) * plain;
            }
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
            let before = re;
            add_decay(isa, &mut re, 0.5, &values[..70]);
            assert!((0..100).all(|n| re[n] == before[n] + if n < 70 { 0.5 * values[n] } else { 0.0 }));
        }
    }
}
