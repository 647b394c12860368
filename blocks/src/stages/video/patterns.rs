//! Fields that are made from nothing.

use rustfft::num_complex::Complex32;

use super::PulseKind;
use super::system::COLOUR_STEP;
use super::vertical::pulse_at;
use super::{Field, System};

/// From 0 to 1 over about 250 ns around zero, given in samples.
fn edge(samples: f64) -> f32 {
    let along = (samples / 4.5 + 0.5).clamp(0.0, 1.0) as f32;
    along * along * (3.0 - 2.0 * along)
}

/// Blanking and the sync pulses.
pub(super) fn black(system: System, number: u64) -> Field {
    let raster = system.raster();
    let mut luma = vec![raster.blanking as u16; raster.width * raster.rows];
    let first = (2.0 * raster.rows_before_vertical) as i64 - (number % 2) as i64;
    for half in 0..2 * raster.rows {
        let kind = pulse_at(system, half as i64 - first).or((half % 2 == 0).then_some(PulseKind::Line));
        let Some(kind) = kind else { continue };
        let start = (half * raster.width) as f64 / 2.0 + raster.sync_at;
        let end = start + kind.seconds() * raster.sample_rate();
        for (n, sample) in luma.iter_mut().enumerate().take(end as usize + 4).skip((start - 3.0) as usize) {
            let depth = edge(n as f64 - start) - edge(n as f64 - end);
            *sample = (raster.blanking + (raster.sync - raster.blanking) * depth) as u16;
        }
    }
    Field::new(system, number, luma)
}

/// The U + jV of a burst. That of PAL swings with V.
pub(super) fn burst(system: System) -> Complex32 {
    if system == System::Ntsc { Complex32::new(-0.2, 0.0) } else { Complex32::new(-0.1515, 0.1515) }
}

/// White, yellow, cyan, green, magenta, red, blue and black, at 75 %.
pub(super) fn bars(system: System, number: u64) -> Field {
    let raster = system.raster();
    let mut field = black(system, number);
    let bar_width = raster.picture.len() as f64 / 8.0;
    let scale = (raster.white - raster.black) / (raster.white - raster.blanking);
    let at = |sample: usize| {
        let mut level = 0.0;
        let mut colour = Complex32::ZERO;
        for (n, bits) in [7u8, 6, 3, 2, 5, 4, 1, 0].into_iter().enumerate() {
            let [r, g, b] = [4, 2, 1].map(|bit| if bits & bit == 0 { 0.0f32 } else { 0.75 });
            let from = sample as f64 - raster.picture.start as f64 - n as f64 * bar_width;
            let share = edge(from) - edge(from - bar_width);
            let y = 0.299 * r + 0.587 * g + 0.114 * b;
            level += share * (raster.black - raster.blanking + y * (raster.white - raster.black));
            colour += Complex32::new(0.492_111 * (b - y), 0.877_283 * (r - y)) * share * scale;
        }
        (level, colour)
    };
    let line: Vec<(f32, Complex32)> = (0..raster.width).map(at).collect();
    field.colour = vec![Complex32::ZERO; raster.rows * raster.colour_width()];
    let rows = field.colour.chunks_mut(raster.colour_width()).enumerate();
    for (row, colour) in rows.take(raster.picture_rows.end).skip(9) {
        if raster.picture_rows.contains(&row) {
            for (sample, (level, _)) in field.luma[row * raster.width..].iter_mut().zip(&line) {
                *sample += *level as u16;
            }
            for (value, (_, bar)) in colour.iter_mut().zip(line.iter().step_by(COLOUR_STEP)) {
                *value = *bar;
            }
        }
        colour[raster.burst.start / COLOUR_STEP + 2..=raster.burst.end / COLOUR_STEP + 1].fill(burst(system));
    }
    field
}
