//! What a few samples show of a signal whose format is not known.

use super::{Isa, Samples, total, vectorized};

#[inline(always)]
fn sums_of<S: Copy + Into<f32>>(samples: &[S], scale: f32, mean: f32) -> [f32; 3] {
    const LANES: usize = 16;
    let centred = |sample: S| scale * sample.into() - mean;
    let mut squares = [0.0; LANES];
    let mut products = [0.0; LANES];
    let mut fourth_powers = [0.0; LANES];
    let mut add = |lane: usize, own: f32, next: f32| {
        let square = own * own;
        squares[lane] += square;
        products[lane] += own * next;
        fourth_powers[lane] += square * square;
    };
    let later = samples.get(1..).unwrap_or_default().as_chunks::<LANES>().0;
    for (run, next) in samples.as_chunks::<LANES>().0.iter().zip(later) {
        for lane in 0..LANES {
            add(lane, centred(run[lane]), centred(next[lane]));
        }
    }
    let rest = &samples[LANES * later.len()..];
    let mut last = [0.0; LANES + 1];
    last.iter_mut().zip(rest).for_each(|(value, &sample)| *value = centred(sample));
    for lane in 0..LANES {
        add(lane, last[lane], last[lane + 1]);
    }
    [total(squares), total(products), total(fourth_powers)]
}

vectorized! {
    /// The sums of the squares, of the products of neighbours and of the fourth powers, with the mean taken out.
    fn sums(samples: Samples) -> [f32; 3] {
        match samples {
            Samples::Narrow(own) => sums_of(own, 256.0, samples.mean()),
            Samples::Wide(own) => sums_of(own, 1.0, samples.mean()),
        }
    }
}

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
        let [energy, products, fourth_powers] = sums(Isa::current(), samples);
        if energy < 1.0 {
            return Moments::default();
        }
        Moments {
            power: energy / samples.len() as f32,
            correlation: products / energy,
            kurtosis: fourth_powers / energy / energy * samples.len() as f32,
        }
    }

    /// The power alone, of any number of samples.
    pub(crate) fn power_of(samples: Samples) -> f32 {
        let squares: i64 = match samples {
            Samples::Narrow(own) => {
                65_536 * own.iter().map(|&sample| i64::from(i16::from(sample).pow(2))).sum::<i64>()
            }
            Samples::Wide(own) => own.iter().map(|&sample| i64::from(i32::from(sample).pow(2))).sum(),
        };
        (squares as f64 / samples.len().max(1) as f64 - f64::from(samples.mean()).powi(2)).max(0.0) as f32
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

    /// Whether they are those of white Gaussian noise, or of silence.
    pub(crate) fn is_white_noise(&self) -> bool {
        const LEAST_KURTOSIS: f32 = 2.5;
        self.power == 0.0 || (self.correlation.abs() < Self::COLOURED / 2.0 && self.kurtosis > LEAST_KURTOSIS)
    }

    /// Whether two means might be of one recording.
    pub(crate) fn resembles(&self, other: &Moments) -> bool {
        let roughness = (1.0 - self.correlation) / (1.0 - other.correlation);
        (0.4..2.5).contains(&(self.power / other.power))
            && (0.8..1.25).contains(&roughness)
            && (self.kurtosis - other.kurtosis).abs() < 0.25
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn every_instruction_set_gives_the_plain_sums() {
        let samples = noise(1, 500);
        let mean = f64::from(Samples::Wide(&samples).mean());
        let signal: Vec<f64> = samples.iter().map(|&sample| f64::from(sample) - mean).collect();
        let powers = |exponent: i32| signal.iter().map(|value| value.powi(exponent)).sum::<f64>();
        let plain = [powers(2), signal.windows(2).map(|pair| pair[0] * pair[1]).sum(), powers(4)];
        let all: Vec<_> =
            Isa::available().into_iter().map(|isa| sums(isa, Samples::Wide(&samples))).collect();
        assert!(all.iter().all(|own| *own == all[0]));
        assert!(all[0].iter().zip(plain).all(|(&own, plain)| (f64::from(own) / plain - 1.0).abs() < 1e-3));
    }
}
