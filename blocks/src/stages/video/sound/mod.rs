//! The two channels of FM sound.

mod alone;
mod beside;
mod carriers;
mod compander;
mod compress;
mod decoder;
mod of_fields;

pub use alone::CarrierSound;
pub use beside::SoundCapture;
pub use carriers::FindCarriers;
pub use compander::Compander;
pub(crate) use compander::{Circuit, CircuitState};
pub use compress::CompressSound;
pub use of_fields::FieldSound;

use super::SOUND_RATE;
use crate::analogue::Emphasis;

/// How two channels become the signals of two carriers.
#[derive(Clone, Copy, Debug)]
pub struct SoundFormat {
    time_constant: f64,
    gain: f64,
    is_matrixed: bool,
    compander: Option<Compander>,
}

impl SoundFormat {
    /// The first two set the [`Emphasis`]. If it `is_matrixed`, the carriers have half the sum and half the difference.
    pub fn new(time_constant: f64, gain: f64, is_matrixed: bool) -> Self {
        SoundFormat { time_constant, gain, is_matrixed, compander: None }
    }

    /// Each carrier has this noise reduction, between the matrix and the emphasis (STANAG 7024, Annex B, 200.5.5).
    pub fn with_compander(self, compander: Compander) -> Self {
        SoundFormat { compander: Some(compander), ..self }
    }

    fn circuit(&self) -> Circuit {
        Circuit::new(self.compander, (self.time_constant, self.gain), SOUND_RATE)
    }

    fn to_carriers(self, [left, right]: [f32; 2]) -> [f32; 2] {
        if self.is_matrixed { [0.5 * (left + right), 0.5 * (left - right)] } else { [left, right] }
    }

    fn to_channels(self, [first, second]: [f32; 2]) -> [f32; 2] {
        if self.is_matrixed { [first + second, first - second] } else { [first, second] }
    }

    /// The matrix and the emphasis. [`CompressSound`] comes before it.
    pub(super) fn encode(&self, [left, right]: [&[f32]; 2]) -> [Vec<f32>; 2] {
        [0, 1].map(|index| {
            let frames = left.iter().zip(right);
            let mixed: Vec<f32> =
                frames.map(|(&left, &right)| self.to_carriers([left, right])[index]).collect();
            let emphasized = Emphasis::pre(self.time_constant, self.gain).filter(&mixed, SOUND_RATE);
            emphasized.into_iter().map(|value| value.clamp(-1.0, 1.0)).collect()
        })
    }
}
