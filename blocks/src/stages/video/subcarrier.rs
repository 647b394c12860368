//! Colour on its subcarrier, which has four samples to a cycle, and off it.

use rustfft::num_complex::Complex32;

use super::system::COLOUR_STEP;
use super::{ColourSystem, Field, System};
use crate::dsp::{self, Isa, vectorized};

/// What a `_chroma.tbc` has where there is no colour.
pub(super) const CHROMA_ZERO: f32 = 32_767.0;

/// The sign of V on a line, counted from the start of the output.
pub(super) fn v_sign(colour: ColourSystem, line: u64) -> f32 {
    if colour.swings() && line % 2 == 1 { -1.0 } else { 1.0 }
}

/// The amplitude and phase of the subcarrier along a field, against one that has no phase at its first sample.
pub(super) fn demodulate(samples: &[u16], zero: f32) -> Vec<Complex32> {
    const REACH: usize = 12;
    let taps: [f32; 2 * REACH + 1] =
        std::array::from_fn(|tap| dsp::low_pass(tap as f64 - REACH as f64, 0.075, REACH as f64 + 1.0) as f32);
    let value = |centre: usize| {
        let mut sums = [0.0; 4];
        for (n, tap) in (centre - REACH..).zip(taps) {
            sums[n % 4] += tap * samples.get(n).map_or(0.0, |&sample| f32::from(sample) - zero);
        }
        2.0 * Complex32::new(sums[0] - sums[2], sums[3] - sums[1])
    };
    (0..samples.len()).step_by(COLOUR_STEP).map(|centre| value(centre.max(REACH))).collect()
}

/// The values that are modulated at once. The subcarrier has the same phase at the start of each run.
const RUN: usize = 256;

vectorized! {
    /// The samples from the second of these values to the last but two. The subcarrier has no phase at the first.
    fn wave_of(values: &[Complex32], wave: &mut [[f32; COLOUR_STEP]]) {
        // Five samples take the subcarrier a quarter turn further. These have each value so turned, and a quarter more.
        let mut planes = [[0.0; RUN + 4]; 2];
        let [own, ahead] = &mut planes;
        for (n, (value, (own, ahead))) in values.iter().zip(own.iter_mut().zip(ahead)).enumerate() {
            let sign = if n & 2 == 0 { 1.0 } else { -1.0 };
            *own = sign * if n & 1 == 0 { value.re } else { -value.im };
            *ahead = sign * if n & 1 == 0 { -value.im } else { -value.re };
        }
        for (n, samples) in wave.iter_mut().take(RUN).enumerate() {
            for (step, sample) in samples.iter_mut().enumerate() {
                let mut sum = -0.0;
                for (tap, weight) in cubic(step as f32 / COLOUR_STEP as f32).into_iter().enumerate() {
                    let quarters = (step + 5 - tap) % 4;
                    sum += if quarters < 2 { weight } else { -weight } * planes[quarters % 2][n + tap];
                }
                *sample = sum;
            }
        }
    }
}

/// The weights of Catmull and Rom's cubic, at a share `t` of the way from the second value to the third.
#[inline(always)]
fn cubic(t: f32) -> [f32; 4] {
    [
        0.5 * t * (-1.0 + t * (2.0 - t)),
        0.5 * (2.0 + t * t * (3.0 * t - 5.0)),
        0.5 * t * (1.0 + t * (4.0 - 3.0 * t)),
        0.5 * t * t * (t - 1.0),
    ]
}

/// Calls `each` with runs of the samples, and of the wave that [`demodulate`] would give these values for.
pub(super) fn modulate(values: &[Complex32], samples: &mut [u16], mut each: impl FnMut(&mut [u16], &[f32])) {
    let count = values.len().saturating_sub(3).min((samples.len() / COLOUR_STEP).saturating_sub(1));
    let mut wave = [[0.0; COLOUR_STEP]; RUN];
    for first in (0..count).step_by(RUN) {
        let wave = &mut wave[..RUN.min(count - first)];
        wave_of(Isa::current(), &values[first..], wave);
        each(&mut samples[(first + 1) * COLOUR_STEP..][..wave.len() * COLOUR_STEP], wave.as_flattened());
    }
}

vectorized! {
    fn store_chroma(samples: &mut [u16], wave: &[f32]) {
        for (sample, value) in samples.iter_mut().zip(wave) {
            *sample = dsp::round_within(value - 1.0, 32_767.0) as u16 ^ 0x8000;
        }
    }
}

/// A field of `_chroma.tbc`. The subcarrier runs on from field to field, with NTSC's samples on the I and Q axes.
pub(super) fn chroma_of(field: &Field) -> Vec<u16> {
    let raster = field.system.raster();
    let mut chroma = vec![CHROMA_ZERO as u16; field.luma.len()];
    let first_line = raster.lines_before(field.number);
    let degrees = if field.system == System::Ntsc { -123.0 } else { -45.0 }
        + 90.0 * ((first_line * raster.width as u64 + 3) % 4) as f32;
    let scale = Complex32::from_polar(raster.white - raster.blanking, degrees.to_radians());
    let mut values = Vec::with_capacity(field.colour.len());
    for (row, line) in field.colour.chunks(raster.colour_width()).zip(first_line..) {
        let sign = v_sign(ColourSystem::usual(field.system), line);
        values.extend(row.iter().map(|value| Complex32::new(value.re, sign * value.im) * scale));
    }
    modulate(&values, &mut chroma, |samples, wave| store_chroma(Isa::current(), samples, wave));
    chroma
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_plain_wave() {
        let values: Vec<Complex32> =
            (0..RUN + 3).map(|n| Complex32::from_polar(1.0, (n * n) as f32)).collect();
        for isa in Isa::available() {
            let mut wave = [[0.0; COLOUR_STEP]; RUN];
            wave_of(isa, &values, &mut wave);
            for (n, found) in wave.as_flattened().iter().enumerate() {
                let weights = cubic((n % COLOUR_STEP) as f32 / COLOUR_STEP as f32);
                let value: Complex32 =
                    values[n / COLOUR_STEP..].iter().zip(weights).map(|(a, b)| a * b).sum();
                let plain = (value * Complex32::I.powu((n + COLOUR_STEP) as u32 % 4)).re;
                assert!((found - plain).abs() < 1e-5, "{n}");
            }
        }
    }
}
