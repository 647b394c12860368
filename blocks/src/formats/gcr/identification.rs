//! The identification burst: a tone on one track, with the others erased (12.1).

use crate::dsp::{Isa, dot, mean, quantile};
use crate::packet::Burst;

/// Its track has this contrast with the gaps at least, and so many times that of any other.
const CONTRAST: f32 = 3.0;
const LEAD: f32 = 3.0;

/// The places that are looked at, the samples of each, and the lags among which a period is sought.
const LOOKS: usize = 15;
const LOOK_SAMPLES: usize = 256;
const LAGS: std::ops::Range<usize> = 48..176;

/// The correlation of a tone with itself, some periods later. Data has under 0.45.
const PERIODIC: f32 = 0.6;

fn periodicity(samples: &[i16]) -> f32 {
    let mean = mean(samples);
    let signal: Vec<f32> = samples.iter().map(|&sample| f32::from(sample) - mean).collect();
    let product = |lag: usize| dot(Isa::current(), &signal[..LOOK_SAMPLES], &signal[lag..]);
    LAGS.map(product).fold(0.0, f32::max) / product(0).max(f32::MIN_POSITIVE)
}

/// It goes by the samples, since a detector makes any bits of a tone that is not at half the cell rate.
pub(super) fn is_id_burst(burst: &Burst) -> bool {
    let mut tracks: Vec<(f32, &Vec<i16>)> =
        burst.contrasts.iter().copied().zip(burst.tracks.iter()).collect();
    tracks.sort_by(|a, b| b.0.total_cmp(&a.0));
    let [(loudest, samples), (second, _), ..] = tracks[..] else { return false };
    if loudest < CONTRAST || loudest < LEAD * second || samples.len() < LOOK_SAMPLES + LAGS.end {
        return false;
    }
    let looks = samples.windows(LOOK_SAMPLES + LAGS.end);
    let stride = looks.len().div_ceil(LOOKS);
    quantile(looks.step_by(stride).map(periodicity), 0.5) > PERIODIC
}
