//! Power spectra of samples, under a Hann window.

use std::borrow::Cow;
use std::f64::consts::PI;
use std::sync::{Arc, LazyLock};

use realfft::{RealFftPlanner, RealToComplex};

use super::Samples;

/// The most samples in one.
pub(crate) const TRANSFORM: usize = 2048;
static PLAN: LazyLock<Arc<dyn RealToComplex<f32>>> =
    LazyLock::new(|| RealFftPlanner::new().plan_fft_forward(TRANSFORM));

static TAPER: LazyLock<Vec<f32>> = LazyLock::new(|| taper(TRANSFORM));

fn taper(len: usize) -> Vec<f32> {
    (0..len).map(|n| (PI as f32 * n as f32 / len as f32).sin().powi(2)).collect()
}

pub(crate) fn power_spectrum(samples: Samples) -> Vec<f32> {
    let samples = samples.wide();
    let mean = super::mean(&samples);
    let taper = if samples.len() == TRANSFORM { Cow::from(&*TAPER) } else { taper(samples.len()).into() };
    let mut block: Vec<f32> =
        samples.iter().zip(&*taper).map(|(&sample, taper)| (f32::from(sample) - mean) * taper).collect();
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
