//! The calibrations of a run, kept so that a run which starts further on can read as this one would.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Calibration;
use super::equalizer::{Equalizer, LONG};
use super::known::Known;
use super::sparse::{self, Slicing};

/// Those that are kept for each receiver, the latest.
const KEPT: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Learned {
    from_sample: u64,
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
}

/// For each receiver, by its name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calibrations(BTreeMap<String, Vec<Learned>>);

impl Calibrations {
    pub(super) fn add(&mut self, receiver: &str, from_sample: u64, calibration: &Calibration) {
        let (all, coefficients) = (
            self.0.entry(receiver.into()).or_default(),
            calibration.equalizer.coefficients.iter().map(|value| value.to_bits()).collect(),
        );
        all.retain(|earlier| earlier.from_sample < from_sample);
        all.drain(..all.len().saturating_sub(KEPT));
        all.push(Learned {
            from_sample,
            coefficients,
            samples_per_cell: calibration.samples_per_cell().to_bits(),
            noise: calibration.noise.to_bits(),
            slicing: calibration.slicing,
            bandwidth: Some(calibration.bandwidth).filter(|&bandwidth| bandwidth != 1.0),
            power: calibration.power.map(f32::to_bits),
        });
    }

    /// The one that held at a sample.
    pub(super) fn at(&self, receiver: &str, sample: u64, known: &Known) -> Option<Calibration> {
        let learned = self.0.get(receiver)?.iter().rfind(|learned| learned.from_sample <= sample)?;
        let (samples_per_cell, count) =
            (f64::from_bits(learned.samples_per_cell), learned.coefficients.len());
        let coefficients: Vec<f32> = learned.coefficients.iter().map(|&bits| f32::from_bits(bits)).collect();
        let longest_cell = if known.sparse.is_some() { 2.0 * sparse::CELL_LENGTHS.end() } else { 80.0 };
        let is_sound = (1.0..longest_cell).contains(&samples_per_cell)
            && learned.slicing.is_some_and(|slicing| slicing.is_sound()) == known.sparse.is_some()
            && count % 4 == 1
            && count <= 4 * LONG + 1
            && coefficients.iter().all(|value| value.is_finite());
        is_sound.then(|| Calibration {
            slicing: learned.slicing,
            power: learned.power.map(f32::from_bits),
            bandwidth: learned.bandwidth.unwrap_or(1.0).clamp(0.1, 2.0),
            ..Calibration::new(
                Equalizer::new(coefficients, samples_per_cell),
                known,
                f32::from_bits(learned.noise),
            )
        })
    }
}
