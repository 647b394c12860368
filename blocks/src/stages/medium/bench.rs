//! What the bench adds between the head and the digitizer: the amplifier's faults, and interference.

use std::f64::consts::{SQRT_2, TAU};

use anyhow::Result;
use realfft::num_complex::Complex64;

use super::{Chance, Normals};
use crate::dsp::from_decibels;
use crate::packet::{Packet, Wave};
use crate::runtime::Stage;

/// The cells in which a head switch's step falls to 1/e, and by which it comes before its track.
const STEP_CELLS: f64 = 150.0;
const SWITCH_LEAD_CELLS: f64 = 30.0;

/// The harmonics of hum, each as a multiple and a share of the first.
const HUM: [(f64, f64); 3] = [(1.0, 1.0), (2.0, 0.3), (3.0, 0.4)];

/// A head amplifier that is switched from head to head, and saturates. The default does neither.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Amplifier {
    /// The step at each head switch, in times the signal's rms. Its sign changes from head to head.
    pub switch_step: f32,
    /// The level that its output approaches, in the same measure.
    pub saturation: Option<f32>,
}

impl Stage for Amplifier {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        let Wave { samples, recorded, samples_per_cell } = &mut packet.payload;
        let switch = ((recorded.start - SWITCH_LEAD_CELLS * *samples_per_cell) as usize).min(samples.len());
        let first = if packet.origin.index.is_multiple_of(2) { self.switch_step } else { -self.switch_step };
        let decay = (-1.0 / (STEP_CELLS * *samples_per_cell)).exp() as f32;
        let steps = std::iter::successors(Some(first), |step| Some(step * decay))
            .take_while(|step| step.abs() > 1e-4);
        samples[switch..].iter_mut().zip(steps).for_each(|(sample, step)| *sample += step);
        if let Some(most) = self.saturation {
            samples.iter_mut().for_each(|sample| *sample = most * (*sample / most).tanh());
        }
        Ok(packet)
    }
}

/// Steady tones and coloured noise, which go on between the tracks too. The default adds nothing.
#[derive(Clone, Debug, Default)]
pub struct Interference {
    /// The cycles a sample and the amplitude of each.
    tones: Vec<(f64, f64)>,
    /// Its rms, its corner as a share of the bit rate, and its seed.
    noise: Option<(f64, f64, u64)>,
}

impl Interference {
    /// Adds a tone of so many cycles a sample, whose power is so many decibels over that of a good track.
    pub fn with_tone(mut self, frequency: f64, decibels: f64) -> Self {
        self.tones.push((frequency, SQRT_2 * from_decibels(decibels)));
        self
    }

    /// The same for the mains, with its second and third harmonics.
    pub fn with_hum(self, frequency: f64, decibels: f64) -> Self {
        let add = |all: Self, (multiple, share): (f64, f64)| {
            all.with_tone(multiple * frequency, decibels + 20.0 * share.log10())
        };
        HUM.into_iter().fold(self, add)
    }

    /// Adds noise of that power, which falls by 6 dB an octave above a `corner` that is a share of the bit rate.
    pub fn with_noise(self, decibels: f64, corner: f64, seed: u64) -> Self {
        Interference { noise: Some((from_decibels(decibels), corner, seed)), ..self }
    }
}

impl Stage for Interference {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        let wave = &mut packet.payload;
        for &(frequency, amplitude) in &self.tones {
            let step = Complex64::cis(TAU * frequency);
            let mut phasor =
                Complex64::from_polar(amplitude, TAU * (frequency * packet.origin.span.start as f64).fract());
            for sample in &mut wave.samples {
                *sample += phasor.im as f32;
                phasor *= step;
            }
        }
        if let Some((rms, corner, seed)) = self.noise {
            let mut normals = Normals::new(Chance::ColouredNoise.generator(seed, packet.origin.index));
            let memory = (-TAU * corner / wave.samples_per_cell).exp();
            let fresh = rms * (1.0 - memory * memory).sqrt();
            let mut noise = rms * normals.next();
            for sample in &mut wave.samples {
                noise = memory * noise + fresh * normals.next();
                *sample += noise as f32;
            }
        }
        Ok(packet)
    }
}
