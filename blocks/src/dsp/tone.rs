//! Measuring one frequency.

use std::f64::consts::{PI, TAU};

use rustfft::num_complex::Complex64;

/// The Fourier sum of `values` at so many cycles a value.
pub(crate) fn phasor(values: &[f32], frequency: f64) -> Complex64 {
    let step = Complex64::cis(-TAU * frequency);
    values.iter().rfold(Complex64::ZERO, |sum, &value| sum * step + f64::from(value))
}

/// The amplitude and phase, at the first sample, of the cosine at this frequency. A taper keeps other tones out.
pub(crate) fn tone_in(samples: &[f32], frequency: f64) -> Complex64 {
    let (len, mean) = (samples.len() as f64, samples.iter().sum::<f32>() / samples.len() as f32);
    let tapered =
        |(n, sample): (usize, &f32)| (sample - mean) * ((PI * (n as f64 + 0.5) / len) as f32).sin().powi(2);
    phasor(&samples.iter().enumerate().map(tapered).collect::<Vec<_>>(), frequency) * 4.0 / len
}
