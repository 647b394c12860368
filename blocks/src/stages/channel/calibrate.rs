//! Learning the bit rate and a first equalizer from the signal alone.
//!
//! A series of sync patterns gives the rate, and known cells to train on. The equalizer from those opens the eye
//! enough to train on the detector's decisions. The result counts only if it reads the syncs back.
//!
//! A precoded sync has no one waveform to look for. There the rate is the one at which a guessed equalizer finds a
//! clock, and the decisions do all the training. The guesses are those for a head's pulses, and then those that `blind`
//! makes from the spectrum. It is the same with no sync at all, but for the proof. A sparse signal needs no equalizer, and `sparse` finds its rate.

use std::any::Any;
use std::cell::LazyCell;
use std::f64::consts::PI;
use std::sync::Arc;

use super::blind::{self, Spectrum};
use super::equalizer::{Equalizer, LONG, SHORT};
use super::follower::NOISE_OF_NO_ACCOUNT;
use super::known::Known;
use super::obstacle::Obstacle;
use super::pll::Pll;
use super::presence;
use super::reader::Reader;
use super::reading::Reading;
use super::sparse::{Lock, Slicing, SparseReader};
use super::survey::{self, Glance, PERIODS, Sighting};
use super::timing;
use super::tones::{self, Tone};
use super::training::{Image, Training, on_decisions};
use crate::detect::{Detector, Pr4Viterbi, ideal_cells};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{self, Moments, Samples};
use crate::packet::{Bits, Calibrated, Mark, Stretch};
use crate::sync::SyncPattern;

/// The phase turns that are tried, for amplifiers that integrate, differentiate or something between.
const TURNS: [f64; 4] = [0.0, PI / 3.0, -PI / 3.0, PI / 2.0];

/// The pulse widths that are guessed at. The first boosts less than most heads need, which keeps the noise down.
const PULSE_WIDTHS: [f64; 3] = [1.3, 1.9, 0.9];

/// Only the first guess is tried at every cell length. The others get so many of the likeliest.
const LIKELY_LENGTHS: usize = 48;

/// Those from the spectrum get so many.
const LENGTHS_BY_SPECTRUM: usize = 72;

/// Tones with this share of the power may keep the receiver from any lock. With more, there is no recording under them.
const JAMMING: std::ops::Range<f32> = 0.03..0.95;

/// The samples in which the start of a signal is sought, and those from one look to the next.
const ONSET_REACH: usize = 1 << 17;
const ONSET_STEP: usize = 1 << 11;

/// The cells that a probe of a calibration may look at.
const PROBE_CELLS: f64 = 8192.0;

/// The cells that are trained on, at least, and the blocks of them that must be fit for it.
const FEWEST_CELLS: usize = 20_000;
pub(super) const FEWEST_BLOCKS: usize = 8;

/// A sync pattern tells little of some frequencies, so the guess keeps much weight.
const REGULARIZATION: f64 = 0.03;

/// The series that are followed up in one attempt, at most.
const MOST_TRIALS: usize = 8;

/// The samples of a sparse signal that one attempt looks at, and the cells that show whether a calibration suits.
const SPARSE_WINDOW: usize = 1 << 19;
const SPARSE_LOOK: f64 = 1024.0;

/// The PLL soon pulls in on a rate that is off by this share.
const SAME_SPARSE_RATE: f64 = 0.03;

/// What the read channel starts each stretch from.
#[derive(Clone, Debug)]
pub(crate) struct Calibration {
    pub(super) equalizer: Equalizer,
    pub(super) flat: Equalizer,
    pub(super) known: Known,
    /// For a sparse signal. Its equalizer is flat, and only holds the rate.
    pub(super) slicing: Option<Slicing>,
    /// That of a usual block where it was learned.
    pub(super) noise: f32,
    /// Scales the PLL's bandwidth, for the flutter there.
    pub(super) bandwidth: f32,
    /// That of the recording, if it is one track with no known sync.
    pub(super) power: Option<f32>,
    /// Those that are cancelled before the equalizer.
    pub(super) tones: Vec<Tone>,
}

impl Calibrated for Calibration {
    fn samples_per_cell(&self) -> f64 {
        self.equalizer.samples_per_cell()
    }

    fn tracks(&self) -> usize {
        self.known.tracks()
    }
}

impl Calibration {
    /// The one that a stretch was cut with.
    pub(super) fn of(stretch: &Stretch) -> Arc<Calibration> {
        let any: Arc<dyn Any + Send + Sync> = stretch.calibration.clone();
        any.downcast().expect("only this receiver makes stretches")
    }

    pub(super) fn new(equalizer: Equalizer, known: &Known, noise: f32) -> Self {
        Calibration {
            flat: Equalizer::flat(equalizer.samples_per_cell()),
            equalizer,
            known: known.clone(),
            slicing: None,
            noise,
            bandwidth: 1.0,
            power: None,
            tones: Vec::new(),
        }
    }

    /// One with another equalizer, and the same noise, bandwidth and tones.
    pub(super) fn with_equalizer(&self, equalizer: Equalizer) -> Self {
        let tones = self.tones.clone();
        Calibration {
            bandwidth: self.bandwidth,
            tones,
            ..Calibration::new(equalizer, &self.known, self.noise)
        }
    }

    /// The samples with its tones cancelled, if it has any.
    pub(super) fn without_tones(&self, samples: Samples) -> Option<Vec<i16>> {
        (!self.tones.is_empty()).then(|| tones::cancel(samples, &self.tones, self.samples_per_cell()))
    }

    /// Looks at the start of `samples`, with its tones cancelled.
    fn probe<T>(&self, samples: Samples, look: impl FnOnce(Samples) -> T) -> T {
        let periods = self.known.sync.as_ref().map_or(0, |sync| 2 * sync.period());
        let start = samples.part(..((PROBE_CELLS + periods as f64) * self.samples_per_cell()) as usize);
        look(self.without_tones(start).as_deref().map_or(samples, Samples::Wide))
    }

    pub(super) fn samples_trained_on(&self) -> usize {
        (cells_needed(&self.known) as f64 * self.samples_per_cell()) as usize
    }

    /// How far the cells at the start of `samples` lie from the decisions, if it has a sync and locks there.
    pub(super) fn misfit_at(&self, samples: Samples) -> Option<f32> {
        self.probe(samples, |samples| Reader::new(samples, self, false, 1.0).misfit_in_lock())
    }

    /// Notes the power of the samples that it was learned on.
    pub(super) fn with_power_of(self, samples: Samples) -> Self {
        let is_measured = self.known.sync.is_none() && self.tracks() == 1;
        let power = is_measured.then(|| presence::power_of_recording(samples, self.samples_per_cell()));
        Calibration { power, ..self }
    }

    fn of_sparse(lock: Lock, known: &Known) -> Self {
        let flat = Equalizer::flat(lock.samples_per_cell);
        Calibration { slicing: Some(lock.slicing), ..Calibration::new(flat, known, lock.noise) }
    }

    pub(super) fn sparse_reader(&self, bandwidth: f32) -> Option<SparseReader> {
        Some(self.known.sparse?.reader(self.slicing?, self.samples_per_cell(), self.known.runs, bandwidth))
    }

    /// Whether timing acquisition finds a clock at the start of `samples`, which may be a false one.
    pub(super) fn finds_clock(&self, samples: Samples) -> bool {
        self.probe(samples, |samples| timing::acquire(samples, &self.equalizer, 0).is_some())
    }

    /// Whether it locks at the start of `samples`.
    pub(super) fn suits(&self, samples: Samples) -> bool {
        match self.sparse_reader(1.0) {
            Some(reader) => {
                reader.suits(samples.part(..(SPARSE_LOOK * self.samples_per_cell()) as usize * self.tracks()))
            }
            None if self.known.sync.is_none() => {
                self.probe(samples, |samples| Reader::new(samples, self, false, 1.0).reads_well())
            }
            None => self.misfit_at(samples).is_some(),
        }
    }

    /// The same for a sparse recording that is much fainter than another in its stretch.
    pub(super) fn for_faint_signal(&self) -> Option<Self> {
        Some(Calibration { slicing: Some(self.slicing?.for_faint_signal()), ..self.clone() })
    }

    /// Whether both find the transitions of a sparse signal in one way, at about one rate.
    pub(super) fn slices_like(&self, other: &Calibration) -> bool {
        self.slicing.zip(other.slicing).is_some_and(|(own, theirs)| own.finds_like(&theirs))
            && (self.samples_per_cell() / other.samples_per_cell() - 1.0).abs() < SAME_SPARSE_RATE
    }

    /// A calibration from all of a sparse stretch, if it has a clock.
    pub(super) fn relearned(&self, stretch: &Stretch) -> Option<Self> {
        let lock = self.known.sparse?.learn(stretch.view(), self.known.runs, None)?;
        Some(Calibration::of_sparse(lock, &self.known))
    }

    /// A calibration from the parts of `reading` that an earlier attempt verified, if there are enough.
    pub(super) fn retrained(&self, stretch: &Stretch, samples: Samples, reading: &Reading) -> Option<Self> {
        let is_verified = |mark: &Mark| {
            let sample = stretch.first_sample as f64 + mark.sample;
            let row = stretch.verified.get(stretch.verified.partition_point(|row| row.end <= sample));
            row.is_some_and(|row| row.contains(&sample))
        };
        let narrowed = |mark: &Mark| Mark { has_signal: mark.has_signal && is_verified(mark), ..*mark };
        let verified =
            Reading { cells: reading.cells.clone(), marks: reading.marks.iter().map(narrowed).collect() };
        let lengths =
            || verified.marks.iter().filter(|mark| mark.has_signal).map(|mark| mark.samples_per_cell);
        let samples_per_cell =
            Some(lengths().sum::<f64>() / lengths().count() as f64).filter(|mean| mean.is_normal())?;
        let prior = self.equalizer.resized(LONG, samples_per_cell);
        let blocks = self.known.blocks(0, 8 * FEWEST_BLOCKS);
        let runs = self.known.runs;
        let (trained, _) = on_decisions(samples, &verified, blocks, &prior, &self.flat, Image::Used, runs)?;
        Some(self.with_equalizer(trained))
    }

    /// The samples of each track that an attempt can use, if it tries cells up to this length.
    pub(super) fn samples_needed(known: &Known, longest_cell: f64) -> usize {
        if known.sparse.is_some() {
            SPARSE_WINDOW
        } else {
            (cells_needed(known) as f64 * longest_cell) as usize
        }
    }

    /// Calibrates on the start of a sparse signal.
    pub(super) fn learn_sparse(
        samples: Samples,
        known: &Known,
        known_length: Option<f64>,
    ) -> Result<Self, Obstacle> {
        let sparse = known.sparse.ok_or(Obstacle::Empty)?;
        let samples = samples.part(..SPARSE_WINDOW * known.tracks());
        let starts = (0..samples.len()).step_by(Glance::SAMPLES);
        let glances: Vec<Glance> = starts.map(|start| Glance::at(samples.part(start..))).collect();
        if glances.iter().all(Glance::is_silent) {
            return Err(Obstacle::Silence);
        }
        // Narrow logic pulses and the frames of several tracks look white too.
        let is_blank = |glance: &Glance| glance.is_silent() || glance.is_white_noise();
        if sparse.tracks == 1 && glances.iter().all(is_blank) && !sparse.is_logic(samples) {
            return Err(Obstacle::Noise);
        }
        let lock = sparse.learn(samples, known.runs, known_length).ok_or(Obstacle::NoClock)?;
        Ok(Calibration::of_sparse(lock, known))
    }

    /// Calibrates on the start of a dense signal. Without a sync, it needs the `spectrum` there.
    pub(super) fn learn(
        samples: Samples,
        known: &Known,
        spectrum: Option<&Spectrum>,
        glance: &Glance,
        known_length: Option<f64>,
    ) -> Result<Self, Obstacle> {
        if glance.is_silent() {
            return Err(Obstacle::Silence);
        }
        if glance.is_white_noise() && known_length.is_none() {
            return Err(Obstacle::Noise);
        }
        let own_spectrum = LazyCell::new(|| Spectrum::of(samples, ONSET_REACH));
        let is_plausible = |length: f64| spectrum.unwrap_or_else(|| &own_spectrum).rolls_off_for(length);
        let lengths_by = |glance: &Glance| match known_length {
            Some(length) => [1.0, 0.985, 1.015].map(|error| length * error).to_vec(),
            None => glance.cell_lengths(is_plausible),
        };
        let rough_cell = known_length.unwrap_or(glance.rough_cell());
        // The samples without the tones that may have jammed the receiver, and the likelier lengths then.
        let unjammed = |is_jammer: &dyn Fn(&Tone) -> bool| {
            let mut tones = tones::lines(samples, rough_cell);
            tones.retain(|tone| tone.share > JAMMING.start && is_jammer(tone));
            JAMMING.contains(&tones.iter().map(|tone| tone.share).sum()).then_some(())?;
            let cleaned = tones::cancel(samples, &tones, rough_cell.max(2.0));
            let glance =
                Some(Glance::at(Samples::Wide(&cleaned))).filter(|glance| !glance.is_white_noise())?;
            let mut lengths = lengths_by(&glance);
            lengths.truncate(LENGTHS_BY_SPECTRUM);
            Some((tones, cleaned, lengths))
        };
        let Some(sync) = &known.sync else {
            let found =
                blind::calibrate(samples, known, spectrum.ok_or(Obstacle::Empty)?, lengths_by(glance));
            let beside_tones = || {
                // With no sync for proof, a preamble must not be taken for interference.
                let (tones, cleaned, lengths) = unjammed(&|tone| tones::is_steady(&samples.wide(), tone))?;
                let cleaned = Samples::Wide(&cleaned);
                let found = blind::calibrate(cleaned, known, &Spectrum::of(cleaned, ONSET_REACH), lengths)?;
                Some(Calibration { tones, ..found })
            };
            return found.or_else(beside_tones).ok_or(Obstacle::NoClock);
        };
        let (calibration, start) =
            Self::search(samples, known, sync, &lengths_by(glance)).or_else(|obstacle| {
                let (tones, cleaned, lengths) = unjammed(&|_| true).ok_or(obstacle)?;
                let (found, start) =
                    Self::search(Samples::Wide(&cleaned), known, sync, &lengths).map_err(|_| obstacle)?;
                Ok((Calibration { tones, ..found }, start))
            })?;
        Ok(calibration.refined(samples.part(start..)))
    }

    /// Tries these cell lengths. Also gives the sample from which the calibration was trained.
    fn search(
        samples: Samples,
        known: &Known,
        sync: &SyncPattern,
        lengths: &[f64],
    ) -> Result<(Self, usize), Obstacle> {
        let widths = PULSE_WIDTHS.map(|width| (width, 0.0));
        let turns = TURNS.map(|turn| (PULSE_WIDTHS[0], turn));
        let shapes = if sync.is_precoded() { &widths[..] } else { &turns[..] };
        let guesses = shapes.iter().enumerate().flat_map(|(n, &(width, turn))| {
            let shape = Equalizer::first_guess(width, turn);
            let lengths = lengths.iter().take(if n == 0 { usize::MAX } else { LIKELY_LENGTHS });
            lengths.map(move |&length| Equalizer::new(shape.clone(), length))
        });
        if !sync.is_precoded() {
            return Self::from_syncs(samples, known, sync, guesses);
        }
        let start = onset(samples);
        let samples = samples.part(start..);
        let with_clock = |guess: Equalizer| {
            Some(guess.resized(SHORT, polyphase::samples(steady_clock(samples, &guess)?.step)))
        };
        let refined = |rough: Equalizer| refine(samples, rough, known, sync);
        let by_spectrum = || {
            let likely = &lengths[..lengths.len().min(LENGTHS_BY_SPECTRUM)];
            let guesses = Spectrum::of(samples, ONSET_REACH).with_clock(samples, likely, known.runs);
            guesses.into_iter().take(MOST_TRIALS).find_map(refined)
        };
        let found = guesses.filter_map(with_clock).take(MOST_TRIALS).find_map(refined).or_else(by_spectrum);
        Ok((found.ok_or(Obstacle::NoSync)?, start))
    }

    fn from_syncs(
        samples: Samples,
        known: &Known,
        sync: &SyncPattern,
        guesses: impl Iterator<Item = Equalizer>,
    ) -> Result<(Self, usize), Obstacle> {
        let found = guesses.filter_map(|guess| Some((survey::find_series(samples, &guess, sync)?, guess)));
        let mut obstacle = Obstacle::NoSync;
        for (series, guess) in found.take(MOST_TRIALS) {
            let first = series[0];
            let last = series[series.len() - 1];
            let samples_per_cell = (last.sample - first.sample) / (last.period * sync.period()) as f64;
            let rough = train_on_syncs(samples, &series, &guess.resized(SHORT, samples_per_cell), sync);
            let from_first = samples.part(first.sample as usize..);
            if let Some(calibration) = rough.and_then(|rough| refine(from_first, rough, known, sync)) {
                return Ok((calibration, first.sample as usize));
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
            let at = polyphase::ticks(sighting.sample) - SHORT as Tick * step + half * step / 2;
            let mut signal = Vec::new();
            flat.sample((samples, dc), at, step, targets.len() + 2 * SHORT, &mut signal);
            signal
        });
        training.add([&signal[0], &signal[1]], &targets);
    }
    training.solve(guess, guess.samples_per_cell(), REGULARIZATION)
}

/// Where a signal starts that begins late. A head that has a channel to itself is silent for most of a revolution.
fn onset(samples: Samples) -> usize {
    let starts = (0..samples.len().min(ONSET_REACH)).step_by(ONSET_STEP);
    let powers: Vec<f32> = starts.map(|start| Moments::at(samples.part(start..)).power).collect();
    let loud = dsp::quantile(powers.iter().copied(), 0.95) / 4.0;
    powers.iter().position(|&power| power >= loud).map_or(0, |first| first * ONSET_STEP)
}

fn cells_needed(known: &Known) -> usize {
    FEWEST_CELLS.max(PERIODS * known.sync.as_ref().map_or(0, SyncPattern::period))
}

/// The PLL at the start of `samples`, if a guess finds the same clock there and a little later.
pub(super) fn steady_clock(samples: Samples, guess: &Equalizer) -> Option<Pll> {
    let first = timing::acquire(samples, guess, 0)?;
    let second = timing::acquire(samples, guess, 3 * first.at)?;
    ((first.step - second.step).abs() < first.step / 100).then_some(first)
}

/// Trains on the detector's decisions, and gives what the result reads.
pub(super) fn train(
    samples: Samples,
    rough: Equalizer,
    known: &Known,
    bandwidth: f32,
) -> Option<(Calibration, Reading)> {
    let samples = samples.part(..(cells_needed(known) as f64 * rough.samples_per_cell()) as usize);
    let mut calibration = Calibration { bandwidth, ..Calibration::new(rough, known, 0.0) };
    let mut reading = Reader::new(samples, &calibration, false, 1.0).read();
    for round in 0..5 {
        calibration.noise = reading.usual_noise()?;
        if round >= 2 && calibration.noise < NOISE_OF_NO_ACCOUNT {
            break;
        }
        let reach = if round >= 3 { LONG } else { SHORT };
        let prior = calibration.equalizer.resized(reach, calibration.samples_per_cell());
        let blocks = known.blocks(0, FEWEST_BLOCKS);
        let trained =
            on_decisions(samples, &reading, blocks, &prior, &calibration.flat, Image::Used, known.runs);
        calibration.equalizer = trained.map_or(prior, |(equalizer, _)| equalizer);
        reading = Reader::new(samples, &calibration, false, 1.0).read();
    }
    Some((calibration, reading))
}

/// Trains, and checks that the syncs come out.
fn refine(samples: Samples, rough: Equalizer, known: &Known, sync: &SyncPattern) -> Option<Calibration> {
    let (calibration, reading) = train(samples, rough, known, 1.0)?;
    let levels = Pr4Viterbi.detect(&reading.cells);
    let in_step = sync.in_step(&if sync.is_precoded() { Bits::postcoded(levels) } else { levels });
    if in_step.len() < 4.max(reading.cells.len() / sync.period() / 4) {
        return None;
    }
    // Constant data can look like a series of syncs at a rate a few per cent off. Those that were read have the true one.
    let periods =
        in_step.iter().map(|&cell| reading.sample_of(cell + sync.period()) - reading.sample_of(cell));
    let samples_per_cell = periods.sum::<f64>() / (in_step.len() * sync.period()) as f64;
    Some(calibration.with_equalizer(calibration.equalizer.resized(SHORT, samples_per_cell)))
}
