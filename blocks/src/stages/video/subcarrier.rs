//! Colour on its subcarrier, which has four samples to a cycle, and off it.

use rustfft::num_complex::Complex32;

use super::system::COLOUR_STEP;
use super::{ColourSystem, Field, System};
use crate::dsp;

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

/// Calls `each` with every sample of the wave that [`demodulate`] would give these values for.
pub(super) fn modulate(values: &[Complex32], samples: &mut [u16], mut each: impl FnMut(&mut u16, f32)) {
    // Catmull and Rom's cubic.
    let weights: [[f32; 4]; COLOUR_STEP] = std::array::from_fn(|step| {
        let t = step as f32 / COLOUR_STEP as f32;
        [
            t * (-1.0 + t * (2.0 - t)),
            2.0 + t * t * (3.0 * t - 5.0),
            t * (1.0 + t * (4.0 - 3.0 * t)),
            t * t * (t - 1.0),
        ]
        .map(|weight| weight / 2.0)
    });
    let runs = samples.as_chunks_mut::<COLOUR_STEP>().0.iter_mut().skip(1);
    for ((near, run), n) in values.windows(4).zip(runs).zip(1usize..) {
        // Five samples take the subcarrier a quarter turn further.
        let turn = [Complex32::ONE, Complex32::I, -Complex32::ONE, -Complex32::I][n % 4];
        for (step, (sample, weights)) in run.iter_mut().zip(&weights).enumerate() {
            let value =
                (near[0] * weights[0] + near[1] * weights[1] + near[2] * weights[2] + near[3] * weights[3])
                    * turn;
            each(sample, [value.re, -value.im, -value.re, value.im][step % 4]);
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
    let mut values = field.colour.clone();
    for (row, line) in values.chunks_mut(raster.colour_width()).zip(first_line..) {
        let sign = v_sign(ColourSystem::usual(field.system), line);
        row.iter_mut().for_each(|value| *value = Complex32::new(value.re, sign * value.im) * scale);
    }
    modulate(&values, &mut chroma, |sample, value| {
        *sample = dsp::round_within(value - 1.0, 32_767.0) as u16 ^ 0x8000
    });
    chroma
}
