//! Frames that any player shows.

use anyhow::Result;

use super::system::COLOUR_STEP;
use super::{Field, System};

/// The picture area of two fields, as Y, Cb and Cr from 16 up (BT.601).
pub(super) struct Frame {
    system: System,
    planes: Vec<u8>,
}

fn size(system: System) -> [usize; 2] {
    [system.raster().picture.len(), 2 * system.raster().picture_rows.len()]
}

/// A sample's width over a line's height.
fn aspect(system: System) -> [usize; 2] {
    if system == System::Ntsc { [6, 7] } else { [59, 71] }
}

/// What the header of a Y4M file has if each field is a frame.
pub(super) const PROGRESSIVE: &str = " Ip ";

pub(super) fn y4m_header(system: System, is_progressive: bool) -> String {
    let [width, height] = size(system);
    let [across, down] = aspect(system);
    let (frames, seconds) = if system == System::Ntsc { (30_000, 1001) } else { (25, 1) };
    let (frames, scan) = if is_progressive { (2 * frames, PROGRESSIVE) } else { (frames, " It ") };
    format!(
        "YUV4MPEG2 W{width} H{height} F{frames}:{seconds}{scan}A{across}:{down} C444 XCOLORRANGE=LIMITED\n"
    )
}

impl Frame {
    pub(super) fn black(system: System) -> Self {
        let [width, height] = size(system);
        Frame { system, planes: [16, 128, 128].map(|level| vec![level; width * height]).concat() }
    }

    /// Draws a field on its lines. The row above hides a dropout.
    pub(super) fn draw(&mut self, field: &Field) {
        let raster = self.system.raster();
        let [width, height] = size(self.system);
        let range = raster.white - raster.black;
        let scales = [1.772 * 0.492_111, 1.402 * 0.877_283]
            .map(|weight| 224.0 / weight * (raster.white - raster.blanking) / range);
        let level = |value: f32| (crate::dsp::round_within(value - 128.0, 126.0) + 128) as u8;
        let start_of = |plane: usize, row: usize| {
            (plane * height + 2 * (row - raster.picture_rows.start) + usize::from(!field.is_first())) * width
        };
        for row in raster.picture_rows.clone() {
            let luma = &field.luma[row * raster.width..][raster.picture.clone()];
            for (out, &sample) in self.planes[start_of(0, row)..].iter_mut().zip(luma) {
                *out = level(16.0 + 219.0 / range * (f32::from(sample) - raster.black));
            }
            let colour = field.colour.get(row * raster.colour_width()..);
            let Some(colour) = colour.filter(|rest| !rest.is_empty()) else { continue };
            for (x, sample) in raster.picture.clone().enumerate() {
                let near = &colour[sample / COLOUR_STEP..][..2];
                let late = (sample % COLOUR_STEP) as f32 / COLOUR_STEP as f32;
                let value = near[0] + (near[1] - near[0]) * late;
                self.planes[start_of(1, row) + x] = level(128.0 + scales[0] * value.re);
                self.planes[start_of(2, row) + x] = level(128.0 + scales[1] * value.im);
            }
        }
        let below_top = raster.picture_rows.start + 1..raster.picture_rows.end;
        for dropout in field.dropouts.iter().filter(|dropout| below_top.contains(&dropout.row)) {
            let [from, to] = [dropout.samples.start, dropout.samples.end + 8]
                .map(|sample| sample.saturating_sub(raster.picture.start).min(width));
            for plane in 0..3 {
                let above = start_of(plane, dropout.row - 1);
                self.planes.copy_within(above + from..above + to, start_of(plane, dropout.row) + from);
            }
        }
    }

    /// Copies the lines of a field to those of the other.
    pub(super) fn double(&mut self, field: &Field) {
        let [width, _] = size(self.system);
        for pair in self.planes.chunks_mut(2 * width) {
            let own = width * usize::from(!field.is_first());
            pair.copy_within(own..own + width, width - own);
        }
    }

    pub(super) fn y4m(&self) -> Vec<u8> {
        [&b"FRAME\n"[..], &self.planes].concat()
    }

    /// With square pixels.
    pub(super) fn png(&self) -> Result<Vec<u8>> {
        let [width, height] = size(self.system);
        let [across, down] = aspect(self.system);
        let narrow = width * across / down;
        let mut pixels = Vec::new();
        let mut file = Vec::new();
        for line in 0..height {
            for x in (0..narrow).map(|x| (x * down) as f32 / across as f32) {
                let value = |plane: usize| {
                    let row = &self.planes[(plane * height + line) * width..];
                    let [left, right] = [0, 1].map(|next| f32::from(row[(x as usize + next).min(width - 1)]));
                    left + (right - left) * x.fract()
                };
                let y = (value(0) - 16.0) / 219.0;
                let [cb, cr] = [1, 2].map(|plane| (value(plane) - 128.0) / 224.0);
                let rgb = [y + 1.402 * cr, y - 0.344_136 * cb - 0.714_136 * cr, y + 1.772 * cb];
                pixels.extend(rgb.map(|value| (255.0 * value).round() as u8));
            }
        }
        let mut encoder = png::Encoder::new(&mut file, narrow as u32, height as u32);
        encoder.set_color(png::ColorType::Rgb);
        let mut writer = encoder.write_header()?;
        writer.write_image_data(&pixels)?;
        writer.finish()?;
        Ok(file)
    }
}
