//! What a few samples show of a signal whose format is not known.

use super::{Isa, Samples, dot};

/// The second and fourth moments of a short run of samples.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Moments {
    pub(crate) power: f32,
    /// That of neighbouring samples.
    pub(crate) correlation: f32,
    /// It is 1.5 for a carrier, 2 to 2.6 for a head's signal and 3 for noise.
    pub(crate) kurtosis: f32,
}

impl Moments {
    /// The samples that they are taken from.
    pub(crate) const SAMPLES: usize = 512;

    /// White noise has less correlation in so few samples, by four standard deviations.
    pub(crate) const COLOURED: f32 = 0.18;

    /// Those at the start of `samples`.
    pub(crate) fn at(samples: Samples) -> Self {
        let samples = samples.part(..Self::SAMPLES);
        let mean = samples.mean();
        let mut signal = [0.0; Self::SAMPLES];
        match samples {
            Samples::Narrow(own) => {
                signal.iter_mut().zip(own).for_each(|(value, &own)| *value = 256.0 * f32::from(own) - mean)
            }
            Samples::Wide(own) => {
                signal.iter_mut().zip(own).for_each(|(value, &own)| *value = f32::from(own) - mean)
            }
        }
        let squares = signal.map(|value| value * value);
        let isa = Isa::current();
        let energy = dot(isa, &signal, &signal);
        if energy < 1.0 {
            return Moments::default();
        }
        Moments {
            power: energy / samples.len() as f32,
            correlation: dot(isa, &signal, &signal[1..]) / energy,
            kurtosis: dot(isa, &squares, &squares) / energy / energy * samples.len() as f32,
        }
    }

    pub(crate) fn mean(all: impl ExactSizeIterator<Item = Moments>) -> Self {
        let count = all.len().max(1) as f32;
        let mut mean = Moments::default();
        for own in all {
            mean.power += own.power / count;
            mean.correlation += own.correlation / count;
            mean.kurtosis += own.kurtosis / count;
        }
        mean
    }

    /// Whether two means might be of one recording.
    pub(crate) fn resembles(&self, other: &Moments) -> bool {
        let roughness = (1.0 - self.correlation) / (1.0 - other.correlation);
        (0.4..2.5).contains(&(self.power / other.power))
            && (0.8..1.25).contains(&roughness)
            && (self.kurtosis - other.kurtosis).abs() < 0.25
    }
}
