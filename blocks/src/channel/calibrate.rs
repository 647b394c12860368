//! Learning the bit rate and a first equalizer from the signal alone.
//!
//! A series of sync patterns gives the rate, and known cells to train on. The equalizer from those opens the eye
//! enough to train on the detector's decisions. The result counts only if it reads the syncs back.

use std::f64::consts::PI;

use super::equalizer::{Equalizer, LONG, SHORT, Training};
use super::foothold;
use super::reader::{Adaptation, NOISE_OF_NO_ACCOUNT, Reader};
use super::survey::{self, Glance, PERIODS, Sighting};
use crate::detect::{Detector, Pr4Viterbi, ideal_cells};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Isa};
use crate::sync::SyncPattern;

/// The phase turns that are tried, for amplifiers that integrate, differentiate or something between.
const TURNS: [f64; 3] = [0.0, PI / 3.0, -PI / 3.0];

/// A sync pattern tells little of some frequencies, so the guess keeps much weight.
const STIFFNESS: f64 = 0.03;

/// The series that are followed up in one attempt, at most.
const MOST_TRIALS: usize = 8;

/// What the read channel starts each stretch from.
#[derive(Clone, Debug)]
pub(crate) struct Calibration {
    pub(super) equalizer: Equalizer,
    pub(super) flat: Equalizer,
}

/// How far an attempt got. Later is further.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(super) enum Obstacle {
    Empty,
    Silence,
    Noise,
    NoSync,
    NoLock { samples_per_cell: f64 },
    NoTracks,
}

impl Calibration {
    fn new(equalizer: Equalizer) -> Self {
        Calibration { flat: Equalizer::flat(equalizer.samples_per_cell()), equalizer }
    }

    pub(crate) fn samples_per_cell(&self) -> f64 {
        self.equalizer.samples_per_cell()
    }

    /// Whether it finds a clock at the start of `samples`.
    pub(super) fn suits(&self, samples: &[i16]) -> bool {
        foothold::find(samples, &self.equalizer, 0).is_some()
    }

    /// The samples that [`Calibration::learn`] can use.
    pub(super) fn samples_needed(sync: &SyncPattern) -> usize {
        ((PERIODS * sync.period()) as f64 * survey::LONGEST_CELL) as usize
    }

    /// Calibrates on the start of `samples`, trying these cell lengths in turn.
    pub(super) fn learn(
        samples: &[i16],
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
        let guesses = TURNS.into_iter().map(Equalizer::first_guess).flat_map(|coefficients| {
            lengths.iter().map(move |&length| Equalizer::new(coefficients.clone(), length))
        });
        let found = guesses.filter_map(|guess| Some((survey::find_series(samples, &guess, sync)?, guess)));
        let mut obstacle = Obstacle::NoSync;
        for (series, guess) in found.take(MOST_TRIALS) {
            let (first, last) = (series[0], series[series.len() - 1]);
            let samples_per_cell = (last.sample - first.sample) / (last.period * sync.period()) as f64;
            let end = (first.sample + (PERIODS * sync.period()) as f64 * samples_per_cell) as usize;
            let rough = train_on_syncs(samples, &series, &guess.resized(SHORT, samples_per_cell), sync);
            if let Some(calibration) = rough.and_then(|rough| {
                refine(&samples[first.sample as usize..end.min(samples.len())], rough, sync)
            }) {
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
    samples: &[i16],
    series: &[Sighting],
    guess: &Equalizer,
    sync: &SyncPattern,
) -> Option<Equalizer> {
    let flat = Equalizer::flat(guess.samples_per_cell());
    let step = polyphase::ticks(guess.samples_per_cell());
    let dc = dsp::mean(&samples[series[0].sample as usize..series[series.len() - 1].sample as usize]);
    let read = |equalizer: &Equalizer, at: Tick, count: usize| {
        let mut signal = Vec::new();
        equalizer.sample(samples, at, step, count, &mut signal);
        signal.iter_mut().for_each(|value| *value -= dc * equalizer.bank.dc_gain * equalizer.bank.unit);
        signal
    };
    let targets: Vec<f32> = ideal_cells(sync.bits()).map(|cell| cell * series[0].likeness.signum()).collect();
    let (mut training, mut level) = (Training::new(guess), 0.0);
    for sighting in series {
        let at = polyphase::ticks(sighting.sample);
        let signal = [0, 1]
            .map(|half| read(&flat, at - SHORT as Tick * step + half * step / 2, targets.len() + 2 * SHORT));
        training.add([&signal[0], &signal[1]], &targets);
        level += dsp::dot(Isa::current(), &read(guess, at, targets.len()), &targets);
    }
    training.solve(
        guess,
        series.len() as f32 * dsp::dot(Isa::current(), &targets, &targets) / level,
        STIFFNESS,
    )
}

/// Trains on the detector's decisions, and checks that the syncs come out.
fn refine(samples: &[i16], rough: Equalizer, sync: &SyncPattern) -> Option<Calibration> {
    let mut calibration = Calibration::new(rough);
    for _ in 0..2 {
        let mut reader = Reader::new(samples, &calibration, Adaptation::Always, 1.0);
        let reading = reader.read();
        let mut noises: Vec<f32> = reading.marks.iter().filter_map(|mark| mark.noise).collect();
        noises.sort_by(f32::total_cmp);
        let reach = if *noises.get(noises.len() / 2)? < NOISE_OF_NO_ACCOUNT { SHORT } else { LONG };
        calibration = Calibration::new(reader.equalizer.resized(reach, calibration.samples_per_cell()));
    }
    let reading = Reader::new(samples, &calibration, Adaptation::Never, 1.0).read();
    let found = sync.find(&Pr4Viterbi.detect(&reading.cells), 3);
    let in_step = found.iter().filter(|&place| found.contains(&(place + sync.period()))).count();
    (in_step >= 4).then_some(calibration)
}
