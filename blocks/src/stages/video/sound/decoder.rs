//! From the frequencies of two carriers to frames of sound.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::carriers::TOLERANCE;
use super::{CircuitState, SoundFormat};
use crate::analogue::{BySystem, System};
use crate::dsp::round_within;

/// The share of a carrier's offset that is taken out with each sample, for a corner of 0.2 Hz.
const LEAK: f32 = 2.5e-5;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Carrier {
    circuit: CircuitState,
    offset: f32,
    has_been_heard: bool,
    /// It has not been heard since this recording began.
    is_new: bool,
    /// The last run of samples had some of it.
    is_present: bool,
}

impl Carrier {
    fn is_known(&self) -> bool {
        self.has_been_heard && !self.is_new
    }
}

/// Their mean under a smooth window, which leaves next to nothing of a tone. NaN does not count.
fn mean_of(values: &[f32]) -> f32 {
    let [mut sum, mut weights] = [0.0, f32::MIN_POSITIVE];
    for (n, value) in values.iter().enumerate().filter(|(_, value)| !value.is_nan()) {
        let parabola = (n + 1) as f32 * (values.len() - n) as f32 / (values.len() * values.len()) as f32;
        let weight = parabola * parabola * parabola;
        sum += weight * value;
        weights += weight;
    }
    sum / weights
}

/// Takes the samples in runs of about a field.
#[derive(Clone, Debug)]
pub(super) struct Decoder {
    format: SoundFormat,
    /// The frequency of each carrier, and the deviation that is full scale.
    scales: [(BySystem, f64); 2],
    only: Option<usize>,
    pub(super) carriers: [Carrier; 2],
}

impl Decoder {
    pub(super) fn new(format: SoundFormat, scales: [(BySystem, f64); 2], only: Option<usize>) -> Self {
        Decoder { format, scales, only, carriers: Default::default() }
    }

    /// The samples in a frame.
    pub(super) fn channels(&self) -> u64 {
        if self.only.is_some() { 1 } else { 2 }
    }

    pub(super) fn has_heard_any(&self) -> bool {
        self.carriers.iter().any(|carrier| carrier.has_been_heard)
    }

    /// What follows is another recording, with offsets and levels of its own.
    pub(super) fn start_afresh(&mut self) {
        for carrier in &mut self.carriers {
            carrier.is_present = false;
            carrier.is_new = true;
        }
    }

    /// Whether the output lacks something without this carrier. A tape in mono has none for the difference.
    fn needs(&self, index: usize) -> bool {
        if self.format.is_matrixed {
            index == 0 || self.carriers[index].is_known()
        } else {
            self.only.is_none_or(|only| only == index)
        }
    }

    fn expand(&mut self, index: usize, values: &[f32]) -> Vec<f32> {
        let circuit = self.format.circuit();
        let carrier = &mut self.carriers[index];
        let is_present = values.iter().any(|value| !value.is_nan());
        if is_present && !carrier.is_present && self.format.compander.is_some() {
            // After a mere loss it is as it was. Deep bass would pass for more than any deck is off by.
            if !carrier.is_known() {
                let most = (TOLERANCE / self.scales[index].1) as f32;
                carrier.offset = mean_of(values).clamp(-most, most);
            }
            carrier.circuit = CircuitState::settled(|state| {
                for value in values {
                    circuit.expand(state, value - carrier.offset);
                }
            });
        }
        carrier.is_present = is_present;
        carrier.has_been_heard |= is_present;
        carrier.is_new &= !is_present;
        let expand = |value: &f32| {
            let value = value - carrier.offset;
            if !value.is_nan() {
                carrier.offset += LEAK * value;
            }
            circuit.expand(&mut carrier.circuit, value)
        };
        values.iter().map(expand).collect()
    }

    /// Appends `len` frames, from frequencies that are NaN where there is no carrier. It gives the frames that lack one.
    pub(super) fn decode(
        &mut self,
        frequencies: &[Vec<f32>],
        len: usize,
        system: Option<System>,
        out: &mut Vec<i16>,
    ) -> Vec<Range<u64>> {
        let values = [0, 1].map(|index| {
            let (centre, deviation) = self.scales[index];
            let centre = centre.of(system) as f32;
            let given = frequencies.get(index).into_iter().flatten();
            let mut values: Vec<f32> =
                given.map(|frequency| (frequency - centre) / deviation as f32).collect();
            values.resize(len, f32::NAN);
            values
        });
        let needed = [0, 1].map(|index| self.needs(index));
        let [first, second] = [0, 1].map(|index| self.expand(index, &values[index]));
        for (first, second) in first.into_iter().zip(second) {
            let frame = self.format.to_channels([first, second]);
            let kept = (0..2).filter(|&index| self.only.is_none_or(|only| only == index));
            out.extend(kept.map(|index| round_within(frame[index] * 32_768.0, 32_767.0)));
        }
        let is_lost = |&n: &usize| (0..2).any(|index| needed[index] && values[index][n].is_nan());
        let lost: Vec<usize> = (0..len).filter(is_lost).collect();
        let runs = lost.chunk_by(|a, b| a + 1 == *b);
        runs.map(|run| run[0] as u64..run[run.len() - 1] as u64 + 1).collect()
    }
}
