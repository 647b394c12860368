//! The part of a capture that is analysed, and the envelope of all of it.

use anyhow::Result;

use crate::capture::CaptureSource;
use crate::dsp::{self, Isa, Moments, Samples};
use crate::runtime::Source;

/// The places at which the envelope is measured, and the most samples at each.
const SPOTS: u64 = 512;
const SPOT_SAMPLES: u64 = 1 << 14;

/// The samples that are looked at of a capture that cannot be skipped through.
const LONGEST_STREAM: u64 = 1 << 25;

/// The samples of one channel that an analysis works on.
#[derive(Clone, Debug, Default)]
pub struct Excerpt {
    /// The place of the first in the capture.
    pub first_sample: u64,
    /// At a full scale of ±32768.
    pub samples: Vec<i16>,
    /// Samples a second.
    pub rate: Option<f64>,
    /// Places all along the capture, each with the rms there as a share of full scale.
    pub envelope: Vec<[f64; 2]>,
}

/// A place in a capture.
struct Spot {
    sample: u64,
    power: f32,
    /// That part of it which white noise does not have.
    coloured_power: f32,
}

impl Spot {
    fn of(sample: u64, samples: &[i16]) -> Self {
        let mean = dsp::mean(samples);
        let signal: Vec<f32> = samples.iter().map(|&sample| f32::from(sample) - mean).collect();
        let at_lag = |lag: usize| {
            dsp::dot(Isa::current(), &signal, signal.get(lag..).unwrap_or_default()) / signal.len() as f32
        };
        Spot { sample, power: at_lag(0), coloured_power: at_lag(1).abs() + at_lag(2).abs() }
    }
}

fn envelope(spots: &[Spot]) -> Vec<[f64; 2]> {
    spots.iter().map(|spot| [spot.sample as f64, f64::from(spot.power).sqrt() / 32768.0]).collect()
}

fn spots_along(mut source: CaptureSource, frames: u64) -> Result<Vec<Spot>> {
    let step = frames.div_ceil(SPOTS).max(1);
    let mut samples = vec![0; step.min(SPOT_SAMPLES) as usize];
    let mut spots = Vec::new();
    for sample in (0..frames).step_by(step as usize) {
        let count = source.fill(&mut samples)?;
        if count == 0 {
            break;
        }
        spots.push(Spot::of(sample, &samples[..count]));
        source.skip(step - count as u64)?;
    }
    Ok(spots)
}

/// A place shortly before the first that has a signal.
fn start_of_signal(spots: &[Spot]) -> u64 {
    let loud = dsp::quantile(spots.iter().map(|spot| spot.coloured_power), 0.99) / 8.0;
    let first = spots.iter().position(|spot| spot.coloured_power >= loud).unwrap_or(0);
    let [before, own] = [first.saturating_sub(1), first].map(|n| spots.get(n).map_or(0, |spot| spot.sample));
    before.max(own.saturating_sub(Excerpt::LONGEST as u64 / 4))
}

impl Excerpt {
    /// Enough for a few dozen long frames of long cells.
    const LONGEST: usize = 1 << 23;

    /// That of the first signal in a capture, which `open` gives from its start each time.
    pub fn of_capture(open: impl Fn() -> Result<CaptureSource>) -> Result<Self> {
        let mut source = open()?;
        let rate = source.rate();
        let channels = source.decoder.selection().count;
        if channels > 1 {
            return Excerpt::of_stream(source, channels, rate);
        }
        let spots = match source.frames() {
            Some(frames) if frames > Excerpt::LONGEST as u64 => spots_along(open()?, frames)?,
            Some(_) => return Excerpt::of_stream(source, channels, rate),
            None => {
                let spots = spots_along(open()?, LONGEST_STREAM)?;
                if spots.last().is_none_or(|last| last.sample < Excerpt::LONGEST as u64) {
                    return Excerpt::of_stream(source, channels, rate);
                }
                spots
            }
        };
        let first_sample = source.skip(start_of_signal(&spots))?;
        let mut samples = vec![0; Excerpt::LONGEST];
        let count = source.fill(&mut samples)?;
        samples.truncate(count);
        Ok(Excerpt { first_sample, samples, rate, envelope: envelope(&spots) })
    }

    /// That of the first signal near the start of a stream, on the first of its `channels`.
    pub fn of_stream(mut source: impl Source<Out = i16>, channels: usize, rate: Option<f64>) -> Result<Self> {
        let mut samples = Vec::new();
        let mut piece = vec![0; channels * SPOT_SAMPLES as usize];
        while (samples.len() * channels) < LONGEST_STREAM as usize {
            let count = source.fill(&mut piece)?;
            samples.extend(piece[..count].iter().step_by(channels));
            if count < piece.len() {
                break;
            }
        }
        Ok(Excerpt::of_samples(&samples, rate))
    }

    /// That of the first signal in these.
    pub fn of_samples(samples: &[i16], rate: Option<f64>) -> Self {
        let step = samples.len().div_ceil(SPOTS as usize).max(64);
        let spot = |(index, part): (usize, &[i16])| {
            Spot::of((index * step) as u64, &part[..part.len().min(SPOT_SAMPLES as usize)])
        };
        let spots: Vec<Spot> = samples.chunks(step).enumerate().map(spot).collect();
        let first_sample = start_of_signal(&spots);
        let samples = samples.iter().skip(first_sample as usize).take(Excerpt::LONGEST).copied().collect();
        Excerpt { first_sample, samples, rate, envelope: envelope(&spots) }
    }

    /// The power in each block of so many samples.
    pub(super) fn powers(&self, block: usize) -> Vec<f32> {
        self.samples.chunks(block).map(|block| Moments::power_of(Samples::Wide(block))).collect()
    }

    /// The first samples of those blocks that have at least a quarter of the power of the loud ones.
    pub(super) fn loud_blocks(&self, block: usize) -> Vec<usize> {
        let powers = self.powers(block);
        let loud = dsp::quantile(powers.iter().copied(), 0.9) / 4.0;
        (0..powers.len()).filter(|&index| powers[index] >= loud).map(|index| index * block).collect()
    }
}
