//! Power spectra of samples, under a Hann window.

use std::f64::consts::PI;
use std::sync::{Arc, LazyLock};

use realfft::{RealFftPlanner, RealToComplex};

use super::Samples;

/// The most samples in one.
pub(crate) const TRANSFORM: usize = 2048;
static PLAN: LazyLock<Arc<dyn RealToComplex<f32>>> =
    LazyLock::new(|| RealFftPlanner::new().plan_fft_forward(TRANSFORM));

pub(crate) fn power_spectrum(samples: Samples) -> Vec<f32> {
    let samples = samples.wide();
    let mean = super::mean(&samples);
    let taper = |n: usize| (PI as f32 * n as f32 / samples.len() as f32).sin().powi(2);
    let mut block: Vec<f32> =
        samples.iter().enumerate().map(|(n, &sample)| (f32::from(sample) - mean) * taper(n)).collect();
    block.resize(TRANSFORM, 0.0);
    let mut bins = PLAN.make_output_vec();
    PLAN.process(&mut block, &mut bins).expect("the lengths suit the plan");
    bins.iter().map(|bin| bin.norm_sqr()).collect()
}

/// The sum of those of these blocks. No power in it is zero.
pub(crate) fn summed_spectrum<'a>(blocks: impl Iterator<Item = Samples<'a>>) -> Vec<f32> {
    let mut sums = vec![f32::MIN_POSITIVE; TRANSFORM / 2 + 1];
    blocks
        .for_each(|block| sums.iter_mut().zip(power_spectrum(block)).for_each(|(sum, power)| *sum += power));
    sums
}
