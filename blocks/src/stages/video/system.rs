//! The two television systems, and how a `.tbc` file lays their fields out.

use std::ops::Range;

use crate::analogue::System;

/// The samples of a row for each of its colour values.
pub(super) const COLOUR_STEP: usize = 5;

pub(super) struct Raster {
    pub(super) name: &'static str,
    pub(super) lines: usize,
    pub(super) line_rate: f64,
    /// The samples of a row, at four to a cycle of the subcarrier, and the rows of a field.
    pub(super) width: usize,
    pub(super) rows: usize,
    /// The broad pulses of a vertical sync, and the short ones on each side of them.
    pub(super) vertical_pulses: usize,
    /// The rows of a first field before its broad pulses.
    pub(super) rows_before_vertical: f64,
    /// The sample of a row at which its sync starts, as in the files of vhs-decode.
    pub(super) sync_at: f64,
    pub(super) sync: f32,
    pub(super) blanking: f32,
    pub(super) black: f32,
    pub(super) white: f32,
    pub(super) burst: Range<usize>,
    pub(super) picture: Range<usize>,
    pub(super) picture_rows: Range<usize>,
    /// The fields after which the subcarrier repeats.
    pub(super) colour_fields: u64,
    /// Those after which the samples of the sound fall on the same places.
    pub(super) sound_fields: u64,
}

const NTSC: Raster = Raster {
    name: "NTSC",
    lines: 525,
    line_rate: 4.5e6 / 286.0,
    width: 910,
    rows: 263,
    vertical_pulses: 6,
    rows_before_vertical: 3.0,
    sync_at: 2.0,
    sync: 1024.0,
    blanking: 15_360.0,
    black: 18_048.0,
    white: 51_200.0,
    burst: 74..110,
    picture: 134..894,
    picture_rows: 20..262,
    colour_fields: 4,
    sound_fields: 10,
};

const PAL: Raster = Raster {
    name: "PAL",
    lines: 625,
    line_rate: 15_625.0,
    width: 1135,
    rows: 313,
    vertical_pulses: 5,
    rows_before_vertical: 0.0,
    sync_at: 0.5,
    sync: 256.0,
    blanking: 16_384.0,
    black: 16_384.0,
    white: 54_016.0,
    burst: 98..138,
    picture: 185..1107,
    picture_rows: 22..310,
    colour_fields: 8,
    sound_fields: 2,
};

impl System {
    pub(super) const ALL: [System; 2] = [System::Ntsc, System::Pal];

    /// `ntsc` or `pal`, in any letter case.
    pub fn named(name: &str) -> Option<System> {
        System::ALL.into_iter().find(|system| system.raster().name.eq_ignore_ascii_case(name))
    }

    pub(super) fn raster(self) -> &'static Raster {
        if self == System::Ntsc { &NTSC } else { &PAL }
    }
}

impl Raster {
    pub(super) fn sample_rate(&self) -> f64 {
        self.width as f64 * self.line_rate
    }

    pub(super) fn colour_width(&self) -> usize {
        self.width / COLOUR_STEP
    }

    /// A sample of luminance, from 0 at the sync tip to 1 at white.
    pub(super) fn level_of(&self, sample: u16) -> f32 {
        (f32::from(sample) - self.sync) / (self.white - self.sync)
    }

    /// The lines before a field. Fields count from 0, and the even ones are first fields. A second field's last row is
    /// the next field's first.
    pub(super) fn lines_before(&self, field: u64) -> u64 {
        field / 2 * self.lines as u64 + field % 2 * self.rows as u64
    }

    pub(super) fn lines_in(&self, field: u64) -> usize {
        self.rows - (field % 2) as usize
    }

    /// The numbers that such a field can have in the sound's sequence. A progressive one is neither a first nor a second.
    pub(super) fn sound_sequence(
        &self,
        field: u64,
        is_progressive: bool,
    ) -> impl Iterator<Item = u64> + use<> {
        (0..self.sound_fields).filter(move |number| is_progressive || number % 2 == field % 2)
    }

    pub(super) fn field_lines(&self) -> f64 {
        self.lines as f64 / 2.0
    }

    /// The number of the first sample of sound that goes with a field.
    pub(super) fn sound_before(&self, field: u64) -> u64 {
        (self.lines_before(field) as f64 * super::SOUND_RATE / self.line_rate).round() as u64
    }
}
