//! Measuring one frequency.

use std::f64::consts::{PI, TAU};

use rustfft::num_complex::Complex64;

use super::{Isa, vectorized};

/// So many sums take turns, since one alone would wait for each product.
const LANES: usize = 32;

vectorized! {
    /// The real and imaginary parts of the polynomials in `stride` that every `LANES`th value makes.
    fn partial_sums(values: &[f32], stride: Complex64) -> [[f64; LANES]; 2] {
        let (runs, rest) = values.as_chunks::<LANES>();
        let mut sums = [[0.0; LANES]; 2];
        sums[0].iter_mut().zip(rest).for_each(|(sum, &value)| *sum = value.into());
        for run in runs.iter().rev() {
            for n in 0..LANES {
                let [re, im] = [sums[0][n], sums[1][n]];
                sums[0][n] = re * stride.re - im * stride.im + f64::from(run[n]);
                sums[1][n] = re * stride.im + im * stride.re;
            }
        }
        sums
    }
}

/// The Fourier sum of `values` at so many cycles a value.
pub(crate) fn phasor(values: &[f32], frequency: f64) -> Complex64 {
    let step = Complex64::cis(-TAU * frequency);
    let [re, im] = partial_sums(Isa::current(), values, step.powu(LANES as u32));
    (0..LANES).rfold(Complex64::ZERO, |sum, n| sum * step + Complex64::new(re[n], im[n]))
}

/// The amplitude and phase, at the first sample, of the cosine at this frequency. A taper keeps other tones out.
pub(crate) fn tone_in(samples: &[f32], frequency: f64) -> Complex64 {
    let len = samples.len() as f64;
    let mean = samples.iter().sum::<f32>() / samples.len() as f32;
    let centred: Vec<f32> = samples.iter().map(|sample| sample - mean).collect();
    // The Hann taper is a constant less a cosine, which mixes in the frequencies one bin either side.
    let beside = |side: f64| phasor(&centred, frequency - side / len) * Complex64::cis(side * PI / len);
    (2.0 * phasor(&centred, frequency) - beside(1.0) - beside(-1.0)) / len
}
