//! The two channels of FM sound.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{BySystem, Field, SOUND_RATE};
use crate::analogue::Emphasis;
use crate::dsp::round_within;
use crate::output::Ledger;
use crate::packet::Packet;
use crate::runtime::Serial;

/// The samples from before that the emphasis needs to settle.
const MEMORY: usize = 64;

/// The share of a carrier's offset that is taken out with each sample, for a corner of 0.2 Hz.
const LEAK: f32 = 2.5e-5;

/// How two channels become the signals of two carriers.
#[derive(Clone, Copy, Debug)]
pub struct SoundFormat {
    time_constant: f64,
    gain: f64,
    is_matrixed: bool,
}

impl SoundFormat {
    /// The first two set the [`Emphasis`]. If it `is_matrixed`, the carriers have half the sum and half the difference.
    pub fn new(time_constant: f64, gain: f64, is_matrixed: bool) -> Self {
        SoundFormat { time_constant, gain, is_matrixed }
    }

    pub(super) fn encode(&self, [left, right]: [&[f32]; 2]) -> [Vec<f32>; 2] {
        let weights = if self.is_matrixed { [[0.5, 0.5], [0.5, -0.5]] } else { [[1.0, 0.0], [0.0, 1.0]] };
        weights.map(|[a, b]| {
            let mixed: Vec<f32> = left.iter().zip(right).map(|(left, right)| a * left + b * right).collect();
            let emphasized = Emphasis::pre(self.time_constant, self.gain).filter(&mixed, SOUND_RATE);
            emphasized.into_iter().map(|value| value.clamp(-1.0, 1.0)).collect()
        })
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Carrier {
    /// The latest values before the de-emphasis.
    recent: Vec<f32>,
    offset: f32,
    has_been_heard: bool,
}

/// Gives the sound of each field as frames of samples. It is silent where there is no carrier, and as long as the picture.
#[derive(Clone, Debug)]
pub struct FieldSound {
    format: SoundFormat,
    /// The frequency of each carrier, and the deviation that is full scale.
    scales: [(BySystem, f64); 2],
    only: Option<usize>,
    carriers: [Carrier; 2],
    /// The samples so far, of all channels.
    given: u64,
    ledger: Ledger,
    /// Its name in a checkpoint.
    branch: String,
}

impl FieldSound {
    /// The note of a run that has no sound at all.
    #[doc(hidden)]
    pub const SILENT: &str = "no carrier of FM sound was found, so the sound is silent";

    /// With `only`, it gives just that channel. `ledger` gets a note if there is no sound at all.
    pub fn new(
        format: SoundFormat,
        scales: [(BySystem, f64); 2],
        only: Option<usize>,
        ledger: Ledger,
    ) -> Self {
        let carriers = Default::default();
        FieldSound { format, scales, only, carriers, given: 0, ledger, branch: String::new() }
    }

    /// Takes part in the ledger's checkpoints, under this name.
    #[doc(hidden)]
    pub fn named(self, name: &str) -> Result<Self> {
        let (given, carriers) = self.ledger.add_branch(name)?.unwrap_or_default();
        Ok(FieldSound { given, carriers, branch: name.into(), ..self })
    }

    fn channel(&mut self, index: usize, field: &Field, len: usize) -> Vec<f32> {
        let (centre, deviation) = self.scales[index];
        let carrier = &mut self.carriers[index];
        let centre = centre.of(Some(field.system)) as f32;
        let mut values = std::mem::take(&mut carrier.recent);
        let known = values.len();
        for frequency in field.sound.get(index).into_iter().flatten() {
            let value = if frequency.is_nan() {
                0.0
            } else {
                (frequency - centre) / deviation as f32 - carrier.offset
            };
            carrier.offset += LEAK * value;
            carrier.has_been_heard |= !frequency.is_nan();
            values.push(value);
        }
        values.resize(known + len, 0.0);
        carrier.recent = values[values.len().saturating_sub(MEMORY)..].to_vec();
        Emphasis::de(self.format.time_constant, self.format.gain).filter(&values, SOUND_RATE).split_off(known)
    }
}

impl Serial for FieldSound {
    type In = Packet<Field>;
    type Out = i16;

    fn feed(&mut self, fields: &[Packet<Field>], out: &mut Vec<i16>) -> Result<()> {
        let channels = if self.only.is_some() { 1 } else { 2 };
        for Packet { payload: field, origin } in fields {
            let [silence, start, end] = [field.number - field.missing_before, field.number, field.number + 1]
                .map(|number| field.system.raster().sound_before(number));
            out.resize(out.len() + ((start - silence) * channels) as usize, 0);
            self.given += (start - silence) * channels;
            if !field.is_placeholder {
                let state = (self.given, &self.carriers);
                self.ledger.carry(&self.branch, origin.span.start, self.given, &state)?;
            }
            self.given += (end - start) * channels;
            let [first, second] = [0, 1].map(|index| self.channel(index, field, (end - start) as usize));
            for (a, b) in first.into_iter().zip(second) {
                let frame = if self.format.is_matrixed { [a + b, a - b] } else { [a, b] };
                let kept = (0..2).filter(|&index| self.only.is_none_or(|only| only == index));
                out.extend(kept.map(|index| round_within(frame[index] * 32_768.0, 32_767.0)));
            }
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<i16>) -> Result<()> {
        if self.carriers.iter().all(|carrier| !carrier.has_been_heard && !carrier.recent.is_empty()) {
            self.ledger.note(Self::SILENT);
        }
        Ok(())
    }
}
