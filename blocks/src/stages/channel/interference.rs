//! Improving a calibration that has a lock: cancelling tones, and lengthening the equalizer against echoes.
//!
//! Each step is tried, and is kept only if it lessens the noise at the detector. So the lines of constant data are
//! never taken for interference, and a good signal keeps its short equalizer.

use super::calibrate::{Calibration, FEWEST_BLOCKS};
use super::equalizer::{Equalizer, LONG, LONGEST, SHORT};
use super::follower::NOISE_OF_NO_ACCOUNT;
use super::pll::nearest_level;
use super::reader::Reader;
use super::reading::Reading;
use super::tones::{self, MOST_TONES};
use super::training::{Image, on_decisions};
use crate::dsp::{self, Isa, Samples};
use crate::packet::{Calibrated, Cells};

/// The shares of the noise that may be left after cancelling a tone, and after lengthening the equalizer, for it to pay.
const WORTH_CANCELLING: f32 = 0.93;
pub(super) const WORTH_LENGTHENING: f32 = 0.82;

/// With less noise, 6 dB under that at which a detector starts to err, nothing is tried.
pub(super) const NOTHING_TO_REMOVE: f32 = NOISE_OF_NO_ACCOUNT / 4.0;

/// Of the equalizers that pay, the shortest is taken whose noise is within this ratio of the least.
const AS_GOOD: f32 = 1.07;
const REACHES: [usize; 5] = [LONG, 16, 28, 44, LONGEST];

/// Longer ones are tried if far cells explain this share of the noise.
pub(super) const FAR_SHARE: f32 = 0.15;

/// The cells either side that an equalizer's main lobe takes, and the weakest echo that is told of.
const MAIN_LOBE: usize = 3;
const WEAKEST_ECHO: f32 = 0.04;

/// About what share of the cells' noise is intersymbol interference from cells at these distances, either way.
pub(super) fn intersymbol_share(cells: &[i16], distances: std::ops::RangeInclusive<usize>) -> f32 {
    let isa = Isa::current();
    let values: Vec<f32> = cells.iter().map(|&cell| f32::from(cell)).collect();
    let errors: Vec<f32> =
        cells.iter().map(|&cell| f32::from(cell - nearest_level(cell) * Cells::ONE)).collect();
    let explained = |distance: usize| {
        let later = distance.min(cells.len())..;
        dsp::dot(isa, &errors, &values[later.clone()]).powi(2)
            + dsp::dot(isa, &values, &errors[later]).powi(2)
    };
    distances.map(explained).sum::<f32>() / dsp::dot(isa, &errors, &errors) / dsp::dot(isa, &values, &values)
}

/// A calibration, and what it reads.
struct Trial {
    calibration: Calibration,
    reading: Reading,
}

impl Trial {
    fn read(calibration: Calibration, samples: Samples) -> Option<Trial> {
        let reading = Reader::new(samples, &calibration, false, 1.0).read();
        Some(Trial { calibration: Calibration { noise: reading.usual_noise()?, ..calibration }, reading })
    }

    /// Trains an equalizer of at least this reach twice, on samples that still have their tones.
    fn trained(calibration: &Calibration, samples: Samples, reach: usize) -> Option<Trial> {
        let cleaned = calibration.without_tones(samples);
        let samples = cleaned.as_deref().map_or(samples, Samples::Wide);
        (0..2).try_fold(Trial::read(calibration.clone(), samples)?, |Trial { calibration, reading }, _| {
            let prior = calibration.equalizer.resized(reach, calibration.samples_per_cell());
            let blocks = calibration.known.blocks(0, FEWEST_BLOCKS.max(2 * reach));
            let Calibration { flat, known, .. } = &calibration;
            let (equalizer, _) =
                on_decisions(samples, &reading, blocks, &prior, flat, Image::Used, known.runs)?;
            Trial::read(calibration.with_equalizer(equalizer), samples)
        })
    }

    fn noise(&self) -> f32 {
        self.calibration.noise
    }
}

impl Calibration {
    /// This with those of `lines` cancelled that it pays to, if any.
    fn cancelling(&self, samples: Samples, lines: &[tones::Tone]) -> Option<Calibration> {
        let is_new =
            |line: &&tones::Tone| !self.tones.iter().any(|tone| tone.covers(line, self.samples_per_cell()));
        let mut new =
            lines.iter().filter(is_new).take(MOST_TONES.saturating_sub(self.tones.len())).peekable();
        new.peek()?;
        let mut best = Trial::trained(self, samples, SHORT)?;
        for &line in new {
            let mut with_it = best.calibration.clone();
            with_it.tones.push(line);
            let trial = Trial::trained(&with_it, samples, SHORT);
            best = trial.filter(|trial| trial.noise() < WORTH_CANCELLING * best.noise()).unwrap_or(best);
        }
        Some(best.calibration).filter(|best| best.tones.len() > self.tones.len())
    }

    /// This with a longer equalizer, if that pays.
    fn lengthened(&self, samples: Samples) -> Option<Calibration> {
        let cleaned = self.without_tones(samples);
        let first = Trial::read(self.clone(), cleaned.as_deref().map_or(samples, Samples::Wide))?;
        let reach = self.equalizer.reach();
        if intersymbol_share(&first.reading.cells, reach..=LONGEST) < FAR_SHARE {
            return None;
        }
        let mut trials = vec![Trial::trained(self, samples, reach)?];
        for longer in REACHES.into_iter().filter(|&longer| longer > reach) {
            trials.extend(Trial::trained(&trials[trials.len() - 1].calibration, samples, longer));
        }
        let least = trials.iter().map(Trial::noise).fold(f32::MAX, f32::min);
        let bound = (AS_GOOD * least).min(WORTH_LENGTHENING * trials[0].noise());
        trials.into_iter().find(|trial| trial.noise() < bound).map(|trial| trial.calibration)
    }

    /// This as it is for the samples that it was trained on, or without their interference.
    pub(super) fn refined(self, samples: Samples) -> Calibration {
        if self.noise < NOTHING_TO_REMOVE { self } else { self.against_interference(samples).unwrap_or(self) }
    }

    /// This with what it pays to remove from the start of `samples`, if there is any such thing.
    pub(super) fn against_interference(&self, samples: Samples) -> Option<Calibration> {
        let lines = tones::lines(samples, self.samples_per_cell());
        let samples = samples.part(..self.samples_trained_on());
        let cancelling = self.cancelling(samples, &lines);
        let Some(lengthened) = cancelling.as_ref().unwrap_or(self).lengthened(samples) else {
            return cancelling;
        };
        // An echo may have hidden what a weak tone costs.
        lengthened.cancelling(samples, &lines).or(Some(lengthened))
    }

    /// Whether it removes something that another does not.
    pub(super) fn removes_more_than(&self, other: &Calibration) -> bool {
        let is_new = |own| !other.tones.iter().any(|tone| tone.covers(own, self.samples_per_cell()));
        self.tones.iter().any(is_new) || self.equalizer.reach() > other.equalizer.reach().max(LONG)
    }

    /// What it removes, for the user. `rate` is the sample rate.
    pub(super) fn interference(&self, rate: Option<f64>) -> Vec<String> {
        let of_echo = |(share, cells): (f32, f64)| {
            let time =
                rate.map(|rate| format!(" ({:.0} ns)", 1e9 * cells.abs() * self.samples_per_cell() / rate));
            let side = if cells > 0.0 { "after" } else { "before" };
            format!(
                "an echo of {share:.2}, {:.0} cells{} {side} the signal, is taken out by a longer equalizer, which is slower. Check that the cable is terminated",
                cells.abs(),
                time.unwrap_or_default()
            )
        };
        let of_tones = tones::notes(&self.tones, rate, Some(self.samples_per_cell()));
        of_tones.chain(echo_in(&self.equalizer).map(of_echo)).collect()
    }
}

/// The size and the delay, in cells, of the strongest echo that an equalizer subtracts.
fn echo_in(equalizer: &Equalizer) -> Option<(f32, f64)> {
    let all = Some(&equalizer.coefficients[..]).filter(|_| equalizer.reach() > LONG)?;
    let first = all.len() / 2 - 2 * MAIN_LOBE;
    let lobes = all.windows(4 * MAIN_LOBE + 1);
    let main = lobes.clone().nth(first)?;
    let likeness = |lobe: &[f32]| dsp::dot(Isa::current(), lobe, main) / dsp::dot(Isa::current(), main, main);
    let far = lobes.enumerate().filter(|(start, _)| start.abs_diff(first) > 4 * MAIN_LOBE);
    let echoes = far.map(|(start, lobe)| (likeness(lobe).abs(), (first as f64 - start as f64) / 2.0));
    echoes.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|&(share, _)| share > WEAKEST_ECHO)
}
