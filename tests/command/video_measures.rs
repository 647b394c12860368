//! Measuring pictures and sound, without the product's code.

use std::f64::consts::{FRAC_PI_2, TAU};
use std::ops::Range;

pub struct System {
    pub name: &'static str,
    pub width: usize,
    pub rows: usize,
    pub fields_a_second: f64,
    /// The first that our bars are on.
    pub first_row: usize,
    black: f64,
    picture: Range<usize>,
    burst: usize,
    black_to_white: f64,
    /// The angle of the burst from the U axis, and its amplitude.
    burst_vector: (f64, f64),
}

#[rustfmt::skip]
pub const SYSTEMS: [System; 2] = [
    System { name: "ntsc", width: 910, rows: 263, fields_a_second: 60.0 / 1.001, first_row: 20, black: 18_048.0, picture: 134..894, burst: 88, black_to_white: 33_152.0, burst_vector: (180.0, 0.2 / 0.925) },
    System { name: "pal", width: 1135, rows: 313, fields_a_second: 50.0, first_row: 22, black: 16_384.0, picture: 185..1107, burst: 112, black_to_white: 37_632.0, burst_vector: (135.0, 0.2143) },
];

/// As vhs-decode writes it.
pub const PAL_M: System = System {
    name: "pal-m",
    width: 909,
    picture: 134..894,
    burst_vector: (135.0, 0.2143 / 0.925),
    ..SYSTEMS[0]
};

pub fn samples(file: &[u8]) -> Vec<f64> {
    file.as_chunks().0.iter().map(|&pair| u16::from_le_bytes(pair).into()).collect()
}

/// What a field of 75 % bars measures.
#[derive(Debug)]
pub struct Bars {
    /// In per cent from black to white.
    pub black: f64,
    pub white: f64,
    /// The first row of the picture, and the samples by which its left edge wanders.
    pub top: usize,
    pub wobble: usize,
}

impl System {
    pub fn bars(&self, luma: &[f64]) -> Bars {
        let level =
            |row: usize, x: usize| 100.0 * (luma[row * self.width + x] - self.black) / self.black_to_white;
        let bar = |row: usize, bar: usize| {
            let middle = self.picture.start + self.picture.len() * (2 * bar + 1) / 16;
            (middle - 16..middle + 16).map(|x| level(row, x)).sum::<f64>() / 32.0
        };
        let rows = || 110..self.rows - 20;
        let mean = |index: usize| rows().map(|row| bar(row, index)).sum::<f64>() / rows().len() as f64;
        let edges = || rows().filter_map(|row| (self.burst..self.width).position(|x| level(row, x) > 35.0));
        Bars {
            black: mean(7),
            white: mean(0),
            // Macrovision has nothing so far to the right.
            top: (14..self.rows).find(|&row| bar(row, 5) > 12.0 && bar(row, 0) > 50.0).unwrap_or(0),
            wobble: edges().max().unwrap_or(usize::MAX) - edges().min().unwrap_or(0),
        }
    }

    pub fn fields<'a>(&self, samples: &'a [f64]) -> Vec<&'a [f64]> {
        samples.chunks(self.width * self.rows).collect()
    }

    fn porch(&self, luma: &[f64]) -> f64 {
        (40..240).flat_map(|row| &luma[row * self.width + self.burst + 8..][..24]).sum::<f64>()
            / (200.0 * 24.0)
    }

    /// The PSNR over the picture area at the best shift, with both clamped to their back porches, and that shift.
    pub fn psnr(&self, given: &[f64], played: &[f64]) -> (f64, isize) {
        let offset = self.porch(given) - self.porch(played);
        let at = |shift: isize| {
            let places = || {
                (23..self.rows - 3).flat_map(|row| self.picture.clone().map(move |x| row * self.width + x))
            };
            let power = places()
                .map(|n| (given[n] - offset - played[n.strict_add_signed(shift)]).powi(2))
                .sum::<f64>()
                / places().count() as f64;
            (20.0 * self.black_to_white.log10() - 10.0 * power.log10(), shift)
        };
        (-6..=6).map(at).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
    }

    /// The angle and the amplitude of the subcarrier in 16 samples.
    fn phasor(&self, chroma: &[f64], first: usize) -> (f64, f64) {
        let [re, im] = [0.0, FRAC_PI_2].map(|turn| {
            (first..first + 16).map(|n| chroma[n] * (FRAC_PI_2 * n as f64 + turn).cos()).sum::<f64>()
        });
        (im.atan2(re).to_degrees(), re.hypot(im))
    }

    /// The hue and the saturation of a row at a share of the picture's width, as a receiver would take them.
    pub fn colour(&self, chroma: &[f64], row: usize, along: f64) -> (f64, f64) {
        let [burst, next] = [row, row + 1].map(|row| self.phasor(chroma, row * self.width + self.burst));
        let bar = self.phasor(
            chroma,
            row * self.width + self.picture.start + (along * self.picture.len() as f64) as usize - 8,
        );
        let sign = if self.name.starts_with("pal") { apart(next.0, burst.0).signum() } else { 1.0 };
        (self.burst_vector.0 + sign * (bar.0 - burst.0), self.burst_vector.1 * bar.1 / burst.1)
    }

    /// The mean amplitude of the subcarrier in some rows, at a share of the picture's width.
    pub fn amplitude(&self, chroma: &[f64], rows: Range<usize>, along: f64) -> f64 {
        let x = self.picture.start + (along * self.picture.len() as f64) as usize - 8;
        rows.clone().map(|row| self.phasor(chroma, row * self.width + x).1).sum::<f64>() / rows.len() as f64
    }

    /// The largest error of hue in 75 % bars over groups of eight rows, and that of their saturation.
    pub fn errors_of_bars(&self, chroma: &[f64]) -> (f64, f64) {
        let mut worst = (0.0f64, 0.0f64);
        for (bar, [r, g, b]) in
            (1..).zip([[1., 1., 0.], [0., 1., 1.], [0., 1., 0.], [1., 0., 1.], [1., 0., 0.], [0., 0., 1.]])
        {
            let y: f64 = 0.299 * r + 0.587 * g + 0.114 * b;
            let (u, v) = (0.75 * 0.492 * (b - y), 0.75 * 0.877 * (r - y));
            for first in (24..self.rows - 20).step_by(8) {
                let colours =
                    || (first..first + 8).map(|row| self.colour(chroma, row, (f64::from(bar) + 0.5) / 8.0));
                let hue = colours().map(|(hue, _)| apart(hue, v.atan2(u).to_degrees())).sum::<f64>() / 8.0;
                let saturation = colours().map(|(_, size)| size / u.hypot(v) - 1.0).sum::<f64>() / 8.0;
                worst = (worst.0.max(hue.abs()), worst.1.max(saturation.abs()));
            }
        }
        worst
    }
}

/// In degrees, from −180 to 180.
pub fn apart(a: f64, b: f64) -> f64 {
    (a - b + 180.0).rem_euclid(360.0) - 180.0
}

/// One of the two channels of 16-bit sound.
pub fn channel(wav: &[u8], index: usize) -> Vec<f64> {
    let start = wav.windows(4).position(|name| name == b"data").unwrap() + 8;
    wav[start..]
        .as_chunks()
        .0
        .iter()
        .skip(index)
        .step_by(2)
        .map(|&pair| f64::from(i16::from_le_bytes(pair)) / 32_768.0)
        .collect()
}

/// The amplitude of a tone at 48 kHz, and its decibels over all else.
pub fn tone(sound: &[f64], hertz: f64) -> (f64, f64) {
    let sound = &sound[..sound.len() / 480 * 480];
    let wave = |n: usize, turn: f64| (TAU * hertz * n as f64 / 48_000.0 + turn).cos();
    let parts = [0.0, FRAC_PI_2].map(|turn| {
        2.0 * (0..sound.len()).map(|n| sound[n] * wave(n, turn)).sum::<f64>() / sound.len() as f64
    });
    let rest = (0..sound.len())
        .map(|n| (sound[n] - parts[0] * wave(n, 0.0) - parts[1] * wave(n, FRAC_PI_2)).powi(2))
        .sum::<f64>();
    let amplitude = parts[0].hypot(parts[1]);
    (amplitude, 10.0 * (amplitude * amplitude / 2.0 * sound.len() as f64 / rest).log10())
}

/// A WAV file of two channels at 44.1 kHz.
pub fn wav(seconds: f64, frame: impl Fn(f64) -> [f64; 2]) -> Vec<u8> {
    let frames = (0..(seconds * 44_100.0) as u32).flat_map(|n| frame(f64::from(n) / 44_100.0));
    let data: Vec<u8> = frames.flat_map(|value| ((value * 32_767.0) as i16).to_le_bytes()).collect();
    let numbers = [16, 0x2_0001, 44_100, 4 * 44_100, 0x10_0004].map(u32::to_le_bytes).concat();
    [
        &b"RIFF"[..],
        &(36 + data.len() as u32).to_le_bytes(),
        b"WAVEfmt ",
        &numbers,
        b"data",
        &(data.len() as u32).to_le_bytes(),
        &data,
    ]
    .concat()
}
