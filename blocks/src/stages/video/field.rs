//! A field on a steady time base.

use std::ops::Range;

use anyhow::Result;
use rustfft::num_complex::Complex32;
use serde::{Deserialize, Serialize};

use super::{ColourSystem, LumaBand, SyncShape, System};
use crate::packet::{Answer, Given, Origin, Payload};

/// Samples of a row that the tape did not give.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Dropout {
    pub(super) row: usize,
    pub(super) samples: Range<usize>,
}

/// The frequencies of a field's carriers at the nominal speed, in hertz.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Carriers {
    pub(super) sync_tip: Option<u32>,
    /// What white would have, going by the depth of the sync.
    pub(super) white: Option<u32>,
    pub(super) sound: Vec<Option<u32>>,
}

/// What has set a field's white.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) enum Scale {
    /// The format's deviation, which the depth of the sync bears out.
    #[default]
    Agreed,
    BySync,
    /// The format's deviation, against the depth of the sync.
    ByFormat,
}

/// What playback has found out about a field's signal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Findings {
    pub(super) band: LumaBand,
    /// How far its levels are from those of the format, where 1 is what a deck may be off by.
    pub(super) misfit: f32,
    pub(super) scale: Scale,
    /// The flywheel has placed it, with no vertical sync.
    pub(super) is_counted: bool,
    /// It has a colour carrier that could not be decoded.
    pub(super) has_unread_colour: bool,
}

/// A field, as a `.tbc` file has it, with its colour and its sound.
#[derive(Clone, Debug)]
pub struct Field {
    pub(super) system: System,
    /// The even ones are first fields.
    pub(super) number: u64,
    /// The fields before it of which nothing is left.
    pub(super) missing_before: u64,
    /// The break before it, in fields, unless placeholders have filled that.
    pub(super) gap: Option<f64>,
    /// It stands for a field that could not be read.
    pub(super) is_placeholder: bool,
    /// It does not follow the field before it on the tape.
    pub(super) starts_segment: bool,
    /// Playback finds only whether it is progressive.
    pub(super) shape: SyncShape,
    pub(super) findings: Findings,
    /// How the tape carries its colour, if it has any.
    pub(super) colour_system: Option<ColourSystem>,
    pub(super) lines_found: usize,
    pub(super) luma: Vec<u16>,
    /// The colour-under carrier as the tape has it, until the colour is decoded.
    pub(super) under: Vec<Complex32>,
    /// U + jV, where blanking to white is one. It is empty if there is no colour.
    pub(super) colour: Vec<Complex32>,
    pub(super) dropouts: Vec<Dropout>,
    pub(super) carriers: Carriers,
    /// The level of the luminance's carrier from its start to its end, as rms shares of full scale.
    pub(super) envelope: Vec<f32>,
    /// In playback the frequency of each carrier, and in a recording the channels.
    pub(super) sound: Vec<Vec<f32>>,
    /// In a part, that as it would be in each frame of the sound's sequence.
    pub(super) sound_by_frame: Vec<Vec<Vec<f32>>>,
}

impl Field {
    pub(super) fn new(system: System, number: u64, luma: Vec<u16>) -> Self {
        Field {
            system,
            number,
            missing_before: 0,
            gap: None,
            is_placeholder: false,
            starts_segment: false,
            shape: SyncShape::default(),
            findings: Findings::default(),
            colour_system: None,
            lines_found: 0,
            luma,
            under: Vec::new(),
            colour: Vec::new(),
            dropouts: Vec::new(),
            carriers: Carriers::default(),
            envelope: Vec::new(),
            sound: Vec::new(),
            sound_by_frame: Vec::new(),
        }
    }

    pub(super) fn placeholder(system: System, number: u64) -> Self {
        Field { is_placeholder: true, ..super::patterns::black(system, SyncShape::default(), number) }
    }

    pub(crate) fn is_verified(&self) -> bool {
        !self.is_placeholder && self.dropouts.is_empty()
    }

    pub(super) fn is_first(&self) -> bool {
        self.number.is_multiple_of(2)
    }

    /// Whether it must be a first field or a second.
    pub(super) fn turn(&self) -> Option<bool> {
        (!self.shape.is_progressive).then(|| self.is_first())
    }

    /// The level of the back porches, and the rms of the noise on them.
    pub(super) fn blanking(&self) -> (f32, f32) {
        let raster = self.system.raster();
        let porch = |row: usize| {
            let samples = &self.luma[row * raster.width..][raster.burst.start + 12..][..24];
            let mean = samples.iter().map(|&sample| f32::from(sample)).sum::<f32>() / 24.0;
            let squares: f32 = samples.iter().map(|&sample| (f32::from(sample) - mean).powi(2)).sum();
            (mean, (squares / 23.0).sqrt())
        };
        let (means, noises): (Vec<f32>, Vec<f32>) = raster.picture_rows.clone().step_by(3).map(porch).unzip();
        (crate::dsp::quantile(means, 0.5), crate::dsp::quantile(noises, 0.5))
    }
}

impl Payload for Field {
    const NAME: &'static str = "fields";
    type Plain = f32;

    /// The luminance, from 0 at the sync tip to 1 at white.
    fn flatten(&self, _: &Origin, out: &mut Vec<f32>) {
        let raster = self.system.raster();
        out.extend(self.luma.iter().map(|&sample| raster.level_of(sample)));
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let (field, levels) = given.to_refill::<Self>(&mut answer)?;
        let raster = field.system.raster();
        let sample = |level: f32| (raster.sync + level * (raster.white - raster.sync)).round() as u16;
        Ok(Field { luma: levels.into_iter().map(sample).collect(), ..field })
    }
}
