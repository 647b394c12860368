//! A calibration as a checkpoint stores it.

use serde::{Deserialize, Serialize};

use super::Calibration;
use super::equalizer::{Equalizer, LONGEST};
use super::known::Known;
use super::sparse::{self, Slicing};
use super::survey::CELL_LENGTHS;
use super::tones::{MOST_TONES, Tone};
use crate::packet::Calibrated;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Learned {
    /// The bits of the floats, since text would round them.
    coefficients: Vec<u32>,
    samples_per_cell: u64,
    noise: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    slicing: Option<Slicing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    bandwidth: Option<f32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    power: Option<u32>,
    /// The frequency and the share of each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tones: Vec<(u64, u32)>,
}

impl Learned {
    pub(super) fn of(calibration: &Calibration) -> Self {
        Learned {
            coefficients: calibration.equalizer.coefficients.iter().map(|value| value.to_bits()).collect(),
            samples_per_cell: calibration.samples_per_cell().to_bits(),
            noise: calibration.noise.to_bits(),
            slicing: calibration.slicing,
            bandwidth: Some(calibration.bandwidth).filter(|&bandwidth| bandwidth != 1.0),
            power: calibration.power.map(f32::to_bits),
            tones: calibration
                .tones
                .iter()
                .map(|tone| (tone.frequency.to_bits(), tone.share.to_bits()))
                .collect(),
        }
    }

    /// The calibration, unless it is damaged or is for another kind of receiver.
    pub(super) fn restored(&self, known: &Known) -> Option<Calibration> {
        let samples_per_cell = f64::from_bits(self.samples_per_cell);
        let count = self.coefficients.len();
        let coefficients: Vec<f32> = self.coefficients.iter().map(|&bits| f32::from_bits(bits)).collect();
        let longest_cell =
            if known.sparse.is_some() { 2.0 * sparse::CELL_LENGTHS.end() } else { 2.0 * CELL_LENGTHS.end };
        let tone =
            |&(frequency, share)| Tone { frequency: f64::from_bits(frequency), share: f32::from_bits(share) };
        let tones: Vec<Tone> = self.tones.iter().take(MOST_TONES).map(tone).collect();
        let is_sound = (1.0..longest_cell).contains(&samples_per_cell)
            && self.slicing.is_some_and(|slicing| slicing.is_sound()) == known.sparse.is_some()
            && count % 4 == 1
            && count <= 4 * LONGEST + 1
            && tones.iter().all(|tone| (0.0..=0.5).contains(&tone.frequency))
            && coefficients.iter().all(|value| value.is_finite());
        let equalizer = is_sound.then(|| Equalizer::new(coefficients, samples_per_cell))?;
        Some(Calibration {
            tones,
            slicing: self.slicing,
            power: self.power.map(f32::from_bits),
            bandwidth: self.bandwidth.unwrap_or(1.0).clamp(0.1, 2.0),
            ..Calibration::new(equalizer, known, f32::from_bits(self.noise))
        })
    }
}
