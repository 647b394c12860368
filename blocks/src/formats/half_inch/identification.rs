//! Telling the tones at a tape's start from data. The identification burst has one on a single track.

use std::ops::Range;

use crate::dsp::{Isa, Moments, Samples, dot, mean, quantile};
use crate::packet::Burst;

/// Its track has this contrast with the gaps at least, and so many times that of any other.
const CONTRAST: f32 = 3.0;
const LEAD: f32 = 3.0;

/// The places that are looked at, the samples of each, and the lags among which a period is sought.
const LOOKS: usize = 15;
const LOOK_SAMPLES: usize = 256;
const LAGS: Range<usize> = 48..176;

/// The correlation of a tone with itself, some periods later. Data has under 0.45.
const PERIODIC: f32 = 0.6;

/// Data shows on so many tracks, with this share of their usual power. Less is a dropout.
const TRACKS_WITH_DATA: usize = 6;
const LOUD: f32 = 0.5;

fn periodicity(samples: &[i16]) -> f32 {
    let mean = mean(samples);
    let signal: Vec<f32> = samples.iter().map(|&sample| f32::from(sample) - mean).collect();
    let product = |lag: usize| dot(Isa::current(), &signal[..LOOK_SAMPLES], &signal[lag..]);
    LAGS.map(product).fold(0.0, f32::max) / product(0).max(f32::MIN_POSITIVE)
}

/// It goes by the samples, since a detector makes any bits of a tone that is not at half the cell rate.
pub(crate) fn is_id_burst(burst: &Burst) -> bool {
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

/// Whether a burst is white noise from end to end.
pub(crate) fn is_hiss(burst: &Burst) -> bool {
    let is_white = |start: usize| {
        let looks = burst.tracks.iter().map(|track| Moments::at(Samples::Wide(track).part(start..)));
        Moments::mean(looks).correlation.abs() < Moments::COLOURED / 2.0
    };
    let last = burst.tracks.first().map_or(0, Vec::len).saturating_sub(Moments::SAMPLES);
    (0..last).step_by(Moments::SAMPLES).chain([last]).all(is_white)
}

/// Whether some of these samples of the capture are loud and no tone, across the tape. A detector that is fitted to
/// a long tone reads such a stretch as more of it.
pub(crate) fn has_data_within(burst: &Burst, samples: &Range<u64>) -> bool {
    let index = |sample: u64| (sample as f64 - burst.first_sample) as usize / burst.step;
    let end = index(samples.end).min(burst.tracks.first().map_or(0, Vec::len));
    let starts = (index(samples.start)..end.saturating_sub(Moments::SAMPLES)).step_by(Moments::SAMPLES);
    let power = |track: &[i16], start: usize| Moments::at(Samples::Wide(&track[start..])).power;
    let usual = |track: &Vec<i16>| quantile(starts.clone().map(|start| power(track, start)), 0.5);
    let tracks: Vec<(&Vec<i16>, f32)> = burst.tracks.iter().map(|track| (track, usual(track))).collect();
    let has_data = |start: usize| {
        let lacks_data = |&&(track, usual): &&(&Vec<i16>, f32)| {
            power(track, start) < LOUD * usual || periodicity(&track[start..][..Moments::SAMPLES]) > PERIODIC
        };
        tracks.iter().filter(lacks_data).nth(tracks.len().saturating_sub(TRACKS_WITH_DATA)).is_none()
    };
    // One look alone may lie across a step in a tone's phase.
    let looks: Vec<bool> = starts.clone().map(has_data).collect();
    looks.windows(2).any(|pair| pair == [true; 2])
}
