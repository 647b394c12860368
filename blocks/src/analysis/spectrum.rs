//! The spectrum of an excerpt, and the bands that it falls into.

use realfft::num_complex::Complex64;
use serde::Serialize;

use super::Excerpt;
use crate::dsp::{self, Convolver, Samples, TRANSFORM, round_within};

/// The transforms that the spectrum is the mean of, at most.
const AVERAGED: usize = 256;

/// The columns of a spectrogram, the transforms in each, and the bins in each of its rows.
const COLUMNS: usize = 220;
const TRANSFORMS_A_COLUMN: usize = 4;
const BINS_A_ROW: usize = 8;

/// Valleys are sought in the mean over this share of each frequency either side.
const SMOOTHING: f64 = 0.04;

/// A valley parts two signals if the power rises so many times on both sides.
const VALLEY_DEPTH: f32 = 4.0;
const MOST_VALLEYS: usize = 3;

/// The lowest bins hold the drift of the offset.
const FIRST_BIN: usize = 6;

/// Frequencies in cycles a sample.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Band {
    /// Its lower end.
    pub low: f64,
    /// Its upper end.
    pub high: f64,
}

impl Band {
    /// All that samples can hold.
    pub const WHOLE: Band = Band { low: 0.0, high: 0.5 };

    /// The width of the slopes of its filter.
    pub fn edge(self) -> f64 {
        0.2 * if self.low > 0.0 { self.low } else { self.high }
    }

    /// The samples with nothing outside it.
    pub(super) fn taken_from(self, samples: &[i16]) -> Vec<i16> {
        if self == Band::WHOLE {
            return samples.to_vec();
        }
        let rise =
            |beyond: f64| 0.5 + 0.5 * (std::f64::consts::PI * (beyond / self.edge()).clamp(-0.5, 0.5)).sin();
        let gain = |f: f64| {
            let above = if self.low > 0.0 { rise(f - self.low) } else { 1.0 };
            let below = if self.high < 0.5 { rise(self.high - f) } else { 1.0 };
            Complex64::from(above * below)
        };
        let mean = dsp::mean(samples);
        let mut signal: Vec<f32> = samples.iter().map(|&sample| f32::from(sample) - mean).collect();
        Convolver::new((4.0 / self.edge()) as usize, gain).apply(&mut signal, 0);
        signal.into_iter().map(|value| round_within(value, f32::from(i16::MAX))).collect()
    }
}

/// The power at each frequency from zero to half the sample rate, in even steps.
#[derive(Clone, Debug, Default)]
pub struct Spectrum(pub Vec<f32>);

impl Spectrum {
    /// The mean of those that start at these samples.
    fn of_blocks(samples: &[i16], starts: impl Iterator<Item = usize>) -> Self {
        Spectrum(dsp::summed_spectrum(
            starts.map(|start| Samples::Wide(samples).part(start..start + TRANSFORM)),
        ))
    }

    /// That of its louder parts.
    pub(super) fn of(excerpt: &Excerpt) -> Self {
        let loud = excerpt.loud_blocks(TRANSFORM);
        let step = loud.len().div_ceil(AVERAGED).max(1);
        Spectrum::of_blocks(&excerpt.samples, loud.into_iter().step_by(step))
    }

    /// Coarser ones, from all along it.
    pub(super) fn over_time(excerpt: &Excerpt) -> Vec<Spectrum> {
        let step = (excerpt.samples.len() / COLUMNS).max(TRANSFORM);
        let column = |samples: &[i16]| {
            let starts = (0..=samples.len() - TRANSFORM).step_by(TRANSFORM.max(step / TRANSFORMS_A_COLUMN));
            let Spectrum(powers) = Spectrum::of_blocks(samples, starts);
            Spectrum(powers.chunks_exact(BINS_A_ROW).map(|bins| bins.iter().sum()).collect())
        };
        excerpt.samples.chunks_exact(step).map(column).collect()
    }

    /// The frequency of a bin, in cycles a sample.
    pub fn frequency(&self, bin: usize) -> f64 {
        0.5 * bin as f64 / (self.0.len() - 1) as f64
    }

    fn bin(&self, frequency: f64) -> usize {
        ((2.0 * frequency * (self.0.len() - 1) as f64).round() as usize).min(self.0.len() - 1)
    }

    fn bins(&self, band: Band) -> &[f32] {
        &self.0[self.bin(band.low)..=self.bin(band.high.max(band.low))]
    }

    /// The power in a band, less that of the floor of the noise.
    pub(super) fn power_over_floor(&self, band: Band) -> f64 {
        let floor = dsp::quantile(self.0.iter().copied(), 0.05);
        self.bins(band).iter().map(|power| f64::from((power - floor).max(0.0))).sum()
    }

    /// The part of a band that has nine tenths of its power.
    pub(super) fn occupied_part(&self, band: Band) -> Band {
        let bins = self.bins(band);
        let total: f32 = bins.iter().sum();
        let frequency_at = |share: f32| {
            let mut sum = 0.0;
            let passes = |power: &f32| {
                sum += power;
                sum >= share * total
            };
            self.frequency(self.bin(band.low) + bins.iter().position(passes).unwrap_or(0))
        };
        Band { low: frequency_at(0.05), high: frequency_at(0.95) }
    }

    /// The frequencies that part one signal from another, the deepest first.
    fn valleys(&self) -> Vec<f64> {
        let around = |bin: usize| {
            let reach = (SMOOTHING * bin as f64) as usize + 1;
            let near = &self.0[bin.saturating_sub(reach)..self.0.len().min(bin + reach + 1)];
            near.iter().sum::<f32>() / near.len() as f32
        };
        let smooth: Vec<f32> = (FIRST_BIN..self.0.len()).map(around).collect();
        // The highest place on each side before the spectrum falls lower than here.
        let rim = |own: f32, side: &mut dyn Iterator<Item = &f32>| {
            side.take_while(|&&power| power > own).fold(own, |highest, &power| highest.max(power))
        };
        let depth = |bin: usize| {
            let own = smooth[bin];
            rim(own, &mut smooth[..bin].iter().rev()).min(rim(own, &mut smooth[bin + 1..].iter())) / own
        };
        let mut valleys: Vec<(usize, f32)> = (0..smooth.len())
            .map(|bin| (bin, depth(bin)))
            .filter(|&(_, depth)| depth > VALLEY_DEPTH)
            .collect();
        valleys.sort_by(|a, b| b.1.total_cmp(&a.1));
        valleys.into_iter().take(MOST_VALLEYS).map(|(bin, _)| self.frequency(FIRST_BIN + bin)).collect()
    }

    /// The bands in which a clock is sought, in turn.
    pub(super) fn bands(&self) -> Vec<Band> {
        let mut valleys = self.valleys();
        let above_deepest = valleys.first().map(|&low| Band { low, high: 0.5 });
        valleys.sort_by(f64::total_cmp);
        let below = valleys.into_iter().map(|high| Band { low: 0.0, high });
        [Band::WHOLE].into_iter().chain(below).chain(above_deepest).collect()
    }
}
