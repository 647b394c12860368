//! Fields that are made from nothing.

use rustfft::num_complex::Complex32;

use super::PulseKind;
use super::system::COLOUR_STEP;
use super::vertical::pulse_at;
use super::{ColourSystem, Field, SOUND_RATE, System};

/// The rows that Macrovision puts false syncs in, their number in each, and the microseconds of the first, of each, and between them.
const FALSE_SYNC_ROWS: std::ops::Range<usize> = 11..19;
const FALSE_SYNCS: u8 = 4;
const FALSE_SYNC_TIMES: [f64; 3] = [10.0, 2.3, 8.5];

/// How a source's sync differs from the standard's.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct SyncShape {
    /// Each field has whole lines, 262 or 312, as game consoles and home computers give.
    pub is_progressive: bool,
    /// The vertical sync is one pulse of three lines, with no equalizing pulses.
    pub is_plain: bool,
    /// Macrovision's false syncs follow it, each with a pulse above white.
    pub has_false_syncs: bool,
    /// As a share of the standard's.
    pub depth: f32,
}

impl Default for SyncShape {
    fn default() -> Self {
        SyncShape { is_progressive: false, is_plain: false, has_false_syncs: false, depth: 1.0 }
    }
}

impl SyncShape {
    /// The lines that are recorded before a field.
    pub(super) fn lines_before(&self, system: System, field: u64) -> u64 {
        let raster = system.raster();
        if self.is_progressive { field * (raster.lines as u64 / 2) } else { raster.lines_before(field) }
    }

    /// The samples of sound that go with them.
    pub(super) fn sound_before(&self, system: System, field: u64) -> u64 {
        (self.lines_before(system, field) as f64 * SOUND_RATE / system.raster().line_rate).round() as u64
    }

    /// The seconds of the pulse that starts so many half lines after the vertical sync does.
    fn pulse(&self, system: System, half: i64, starts_line: bool) -> Option<f64> {
        const PLAIN_HALVES: i64 = 6;
        let line = starts_line.then_some(PulseKind::Line.seconds());
        match half {
            _ if !self.is_plain => pulse_at(system, half).map(PulseKind::seconds).or(line),
            0 => Some(PLAIN_HALVES as f64 / 2.0 / system.raster().line_rate),
            1..PLAIN_HALVES => None,
            _ => line,
        }
    }
}

/// From 0 to 1 over about 250 ns around zero, given in samples.
fn edge(samples: f64) -> f32 {
    let along = (samples / 4.5 + 0.5).clamp(0.0, 1.0) as f32;
    along * along * (3.0 - 2.0 * along)
}

/// Blanking and the sync pulses.
pub(super) fn black(system: System, shape: SyncShape, number: u64) -> Field {
    let raster = system.raster();
    let mut luma = vec![raster.blanking; raster.width * raster.rows];
    let depth = (raster.sync - raster.blanking) * shape.depth;
    let mut add_pulse = |start: f64, seconds: f64, level: f32| {
        let end = start + seconds * raster.sample_rate();
        for (n, sample) in luma.iter_mut().enumerate().take(end as usize + 4).skip((start - 3.0) as usize) {
            *sample += level * (edge(n as f64 - start) - edge(n as f64 - end));
        }
    };
    let period = 2 * (shape.lines_before(system, 2) / 2) as i64 + i64::from(!shape.is_progressive);
    let first =
        (2.0 * raster.rows_before_vertical) as i64 - i64::from(!shape.is_progressive && number % 2 == 1);
    // A second field of PAL starts within its vertical sync.
    for half in -1..2 * raster.rows as i64 {
        let lead = raster.vertical_pulses as i64;
        let since = (half - first + lead).rem_euclid(period) - lead;
        if let Some(seconds) = shape.pulse(system, since, half % 2 == 0) {
            add_pulse(half as f64 * raster.width as f64 / 2.0 + raster.sync_at, seconds, depth);
        }
    }
    let [earliest, width, pitch] = FALSE_SYNC_TIMES.map(|microseconds| microseconds * 1e-6);
    for row in FALSE_SYNC_ROWS.filter(|_| shape.has_false_syncs) {
        for time in (0..FALSE_SYNCS).map(|index| earliest + f64::from(index) * pitch) {
            let start = |time: f64| (row * raster.width) as f64 + time * raster.sample_rate();
            add_pulse(start(time), width, depth);
            add_pulse(start(time + width), width, 1.17 * (raster.white - raster.blanking));
        }
    }
    Field { shape, ..Field::new(system, number, luma.into_iter().map(|level| level as u16).collect()) }
}

/// The U + jV of a burst. That of PAL swings with V.
pub(super) fn burst(colour: ColourSystem) -> Complex32 {
    if colour.swings() { Complex32::new(-0.1515, 0.1515) } else { Complex32::new(-0.2, 0.0) }
}

/// The rows before the first burst.
pub(super) const ROWS_WITHOUT_BURST: usize = 9;

/// The colour values of a row that come before its picture, with the burst.
pub(super) fn burst_zone(system: System) -> usize {
    let raster = system.raster();
    (raster.burst.end + 2 * raster.picture.start) / 3 / COLOUR_STEP + 1
}

/// Gives a field's colour the bursts of a system, in place of any that it has.
pub(super) fn set_bursts(values: &mut [Complex32], colour: ColourSystem) {
    let raster = colour.system().raster();
    for (row, values) in values.chunks_mut(raster.colour_width()).enumerate() {
        values[..burst_zone(colour.system())].fill(Complex32::ZERO);
        if (ROWS_WITHOUT_BURST..raster.picture_rows.end).contains(&row) {
            values[raster.burst.start / COLOUR_STEP + 2..=raster.burst.end / COLOUR_STEP + 1]
                .fill(burst(colour));
        }
    }
}

/// White, yellow, cyan, green, magenta, red, blue and black, at 75 %.
pub(super) fn bars(system: System, shape: SyncShape, number: u64) -> Field {
    let raster = system.raster();
    let mut field = black(system, shape, number);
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
    for (row, colour) in rows.filter(|(row, _)| raster.picture_rows.contains(row)) {
        for (sample, (level, _)) in field.luma[row * raster.width..].iter_mut().zip(&line) {
            *sample += *level as u16;
        }
        for (value, (_, bar)) in colour.iter_mut().zip(line.iter().step_by(COLOUR_STEP)) {
            *value = *bar;
        }
    }
    set_bursts(&mut field.colour, ColourSystem::usual(system));
    field
}
