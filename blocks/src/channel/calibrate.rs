//! Learning the bit rate and a first equalizer from the signal alone.
//!
//! A series of sync patterns gives the rate, and known cells to train on. The equalizer from those opens the eye
//! enough to train on the detector's decisions. The result counts only if it reads the syncs back.
//!
//! A precoded sync has no one waveform to look for. There the rate is the one at which a guessed equalizer finds a
//! clock, and the decisions do all the training.

use std::f64::consts::PI;

use super::equalizer::{Equalizer, LONG, SHORT};
use super::foothold;
use super::reader::{NOISE_OF_NO_ACCOUNT, Reader};
use super::reading::Reading;
use super::survey::{self, Glance, PERIODS, Sighting};
use super::training::{self, Image, Training};
use crate::code::postcode;
use crate::detect::{Detector, Pr4Viterbi, ideal_cells};
use crate::dsp::Samples;
use crate::dsp::polyphase::{self, Tick};
use crate::packet::{Mark, Stretch};
use crate::sync::SyncPattern;

/// The phase turns that are tried, for amplifiers that integrate, differentiate or something between.
const TURNS: [f64; 3] = [0.0, PI / 3.0, -PI / 3.0];

/// The pulse widths that are guessed at. The first boosts less than most heads need, which keeps the noise down.
const PULSE_WIDTHS: [f64; 3] = [1.3, 1.9, 0.9];

/// Only the first guess is tried at every cell length. The others get so many of the likeliest.
const LIKELY_LENGTHS: usize = 48;

/// The cells that are trained on, at least, and the blocks of them that must be fit for it.
const FEWEST_CELLS: usize = 20_000;
const FEWEST_BLOCKS: usize = 8;

/// A sync pattern tells little of some frequencies, so the guess keeps much weight.
const STIFFNESS: f64 = 0.03;

/// The series that are followed up in one attempt, at most.
const MOST_TRIALS: usize = 8;

/// What the read channel starts each stretch from.
#[derive(Clone, Debug)]
pub(crate) struct Calibration {
    pub(super) equalizer: Equalizer,
    pub(super) flat: Equalizer,
    pub(super) sync: SyncPattern,
    /// That of a usual block where it was learned.
    pub(super) noise: f32,
}

/// How far an attempt got. Later is further.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Obstacle {
    Empty,
    Silence,
    Noise,
    NoSync,
    NoLock { samples_per_cell: f64 },
}

impl Calibration {
    pub(super) fn new(equalizer: Equalizer, sync: &SyncPattern, noise: f32) -> Self {
        Calibration {
            flat: Equalizer::flat(equalizer.samples_per_cell()),
            equalizer,
            sync: sync.clone(),
            noise,
        }
    }

    pub(crate) fn samples_per_cell(&self) -> f64 {
        self.equalizer.samples_per_cell()
    }

    /// Whether it finds a clock at the start of `samples`.
    pub(super) fn suits(&self, samples: Samples) -> bool {
        foothold::find(samples, &self.equalizer, 0).is_some()
    }

    /// A calibration from the parts of `reading` that an earlier attempt verified, if there are enough.
    pub(super) fn retrained(&self, stretch: &Stretch, reading: &Reading) -> Option<Self> {
        let is_verified = |mark: &Mark| {
            let sample = stretch.first_sample as f64 + mark.sample;
            let row = stretch.verified.get(stretch.verified.partition_point(|row| row.end <= sample));
            row.is_some_and(|row| row.contains(&sample))
        };
        let marks = reading
            .marks
            .iter()
            .map(|mark| Mark { has_signal: mark.has_signal && is_verified(mark), ..*mark });
        let verified = Reading { cells: reading.cells.clone(), marks: marks.collect() };
        let lengths =
            || verified.marks.iter().filter(|mark| mark.has_signal).map(|mark| mark.samples_per_cell);
        let samples_per_cell =
            Some(lengths().sum::<f64>() / lengths().count() as f64).filter(|mean| mean.is_normal())?;
        let prior = self.equalizer.resized(LONG, samples_per_cell);
        let trained = training::on_decisions(
            stretch.view(),
            &verified,
            0,
            8 * FEWEST_BLOCKS,
            &prior,
            &self.flat,
            Image::Used,
        );
        Some(Calibration::new(trained?.0, &self.sync, self.noise))
    }

    /// The samples that [`Calibration::learn`] can use.
    pub(super) fn samples_needed(sync: &SyncPattern) -> usize {
        (cells_needed(sync) as f64 * survey::LONGEST_CELL) as usize
    }

    /// Calibrates on the start of `samples`, trying these cell lengths in turn.
    pub(super) fn learn(
        samples: Samples,
        sync: &SyncPattern,
        glance: &Glance,
        known_length: Option<f64>,
    ) -> Result<Self, Obstacle> {
        if glance.is_silent() {
            return Err(Obstacle::Silence);
        }
        if glance.is_white_noise() && known_length.is_none() {
            return Err(Obstacle::Noise);
        }
        let lengths = match known_length {
            Some(length) => [1.0, 0.985, 1.015].map(|error| length * error).to_vec(),
            None => glance.cell_lengths(),
        };
        let widths = &PULSE_WIDTHS[..if sync.is_precoded() { PULSE_WIDTHS.len() } else { 1 }];
        let shapes = TURNS
            .iter()
            .flat_map(|&turn| widths.iter().map(move |&width| Equalizer::first_guess(width, turn)));
        let guesses = shapes.enumerate().flat_map(|(n, shape)| {
            let lengths = lengths.iter().take(if n == 0 { usize::MAX } else { LIKELY_LENGTHS });
            lengths.map(move |&length| Equalizer::new(shape.clone(), length))
        });
        if sync.is_precoded() {
            Self::from_clock(samples, sync, guesses)
        } else {
            Self::from_syncs(samples, sync, guesses)
        }
    }

    fn from_clock(
        samples: Samples,
        sync: &SyncPattern,
        guesses: impl Iterator<Item = Equalizer>,
    ) -> Result<Self, Obstacle> {
        let with_clock = |guess: Equalizer| {
            let first = foothold::find(samples, &guess, 0)?;
            let second = foothold::find(samples, &guess, 3 * first.at)?;
            ((first.step - second.step).abs() < first.step / 100)
                .then(|| guess.resized(SHORT, polyphase::samples(first.step)))
        };
        let mut rough = guesses.filter_map(with_clock).take(MOST_TRIALS);
        rough.find_map(|rough| refine(samples, rough, sync)).ok_or(Obstacle::NoSync)
    }

    fn from_syncs(
        samples: Samples,
        sync: &SyncPattern,
        guesses: impl Iterator<Item = Equalizer>,
    ) -> Result<Self, Obstacle> {
        let found = guesses.filter_map(|guess| Some((survey::find_series(samples, &guess, sync)?, guess)));
        let mut obstacle = Obstacle::NoSync;
        for (series, guess) in found.take(MOST_TRIALS) {
            let (first, last) = (series[0], series[series.len() - 1]);
            let samples_per_cell = (last.sample - first.sample) / (last.period * sync.period()) as f64;
            let rough = train_on_syncs(samples, &series, &guess.resized(SHORT, samples_per_cell), sync);
            if let Some(calibration) =
                rough.and_then(|rough| refine(samples.part(first.sample as usize..), rough, sync))
            {
                return Ok(calibration);
            }
            if series.len() >= PERIODS * 2 / 3 {
                obstacle = Obstacle::NoLock { samples_per_cell };
            }
        }
        Err(obstacle)
    }
}

fn train_on_syncs(
    samples: Samples,
    series: &[Sighting],
    guess: &Equalizer,
    sync: &SyncPattern,
) -> Option<Equalizer> {
    let flat = Equalizer::flat(guess.samples_per_cell());
    let step = polyphase::ticks(guess.samples_per_cell());
    let dc = samples.part(series[0].sample as usize..series[series.len() - 1].sample as usize).mean();
    let targets: Vec<f32> = ideal_cells(sync.bits()).map(|cell| cell * series[0].likeness.signum()).collect();
    let mut training = Training::new(guess);
    for sighting in series {
        let signal = [0, 1].map(|half| {
            let (at, mut signal) =
                (polyphase::ticks(sighting.sample) - SHORT as Tick * step + half * step / 2, Vec::new());
            flat.sample((samples, dc), at, step, targets.len() + 2 * SHORT, &mut signal);
            signal
        });
        training.add([&signal[0], &signal[1]], &targets);
    }
    training.solve(guess, STIFFNESS)
}

fn cells_needed(sync: &SyncPattern) -> usize {
    FEWEST_CELLS.max(PERIODS * sync.period())
}

/// Trains on the detector's decisions, and checks that the syncs come out.
fn refine(samples: Samples, rough: Equalizer, sync: &SyncPattern) -> Option<Calibration> {
    let samples = samples.part(..(cells_needed(sync) as f64 * rough.samples_per_cell()) as usize);
    let mut calibration = Calibration::new(rough, sync, 0.0);
    let mut reading = Reader::new(samples, &calibration, false, 1.0).read();
    for round in 0..5 {
        let mut noises: Vec<f32> = reading.marks.iter().filter_map(|mark| mark.noise).collect();
        noises.sort_by(f32::total_cmp);
        calibration.noise = *noises.get(noises.len() / 2)?;
        if round >= 2 && calibration.noise < NOISE_OF_NO_ACCOUNT {
            break;
        }
        let prior = calibration
            .equalizer
            .resized(if round >= 3 { LONG } else { SHORT }, calibration.samples_per_cell());
        let trained = training::on_decisions(
            samples,
            &reading,
            0,
            FEWEST_BLOCKS,
            &prior,
            &calibration.flat,
            Image::Used,
        );
        calibration.equalizer = trained.map_or(prior, |(equalizer, _)| equalizer);
        reading = Reader::new(samples, &calibration, false, 1.0).read();
    }
    let levels = Pr4Viterbi.detect(&reading.cells);
    let in_step = sync.in_step(&if sync.is_precoded() { postcode(levels) } else { levels });
    if in_step.len() < 4.max(reading.cells.len() / sync.period() / 4) {
        return None;
    }
    // Constant data can look like a series of syncs at a rate a few per cent off. Those that were read have the true one.
    let periods =
        in_step.iter().map(|&cell| reading.sample_of(cell + sync.period()) - reading.sample_of(cell));
    let samples_per_cell = periods.sum::<f64>() / (in_step.len() * sync.period()) as f64;
    Some(Calibration::new(calibration.equalizer.resized(SHORT, samples_per_cell), sync, calibration.noise))
}
