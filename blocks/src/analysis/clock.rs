//! Finding a clock by trial: each band of the spectrum is given to each kind of blind receiver.

use std::ops::Range;

use serde::Serialize;

use super::runs::RunLengths;
use super::spectrum::{Band, Spectrum};
use super::stream::Stream;
use super::{Certainty, Excerpt};
use crate::channel::{BLOCK, Receiver, Transitions, Tuned};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp;
use crate::packet::{Cells, Mark, Packet, Place, RunLimits};

/// The samples that a trial is given, and the cells that are read in the end, at most.
const TRIAL_SAMPLES: usize = 1 << 20;
const MOST_CELLS: f64 = (1 << 20) as f64;

/// The run-length limits that a dense signal is tried with: those of NRZ, MFM, the codes with d = 2, and FM.
const LIMITS: [RunLimits; 4] = [RunLimits::NONE, limits(2, 4), limits(3, 11), BIPHASE];
const BIPHASE: RunLimits = limits(1, 2);

/// A block with more noise is out of lock, and a break in the lock of up to so many cells is passed over.
const NOISE_IN_LOCK: f32 = 0.07;
const SHORTEST_BREAK: usize = 4 * BLOCK;

/// Margins, in deviations of the noise: one that chance does not reach, and one that leaves no errors.
const FAIR_MARGIN: f64 = 3.0;
const WIDE_MARGIN: f64 = 5.0;

/// A lock holds for at least this share of the cells, and a sure one for this.
const LEAST_LOCKED: f64 = 0.1;
const WELL_LOCKED: f64 = 0.3;

/// A carrier that is modulated in frequency reads as runs of one length, but for some slips.
const RUNS_OF_A_CARRIER: f64 = 0.85;

/// A signal with less than this share of the power lies under a stronger one, and a filter may help it.
const UNDER_ANOTHER: f64 = 0.25;

/// The power above half the cell rate over that below. NRZ has less than this, and biphase has more.
const NRZ_OR_BIPHASE: Range<f64> = 0.45..0.9;

const fn limits(shortest: usize, longest: usize) -> RunLimits {
    RunLimits { shortest, longest }
}

/// One way to read the signal, and how well it did.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Clock {
    /// The length of a cell.
    pub samples_per_cell: f64,
    /// What was filtered out of the capture first.
    pub band: Band,
    /// What marks the transitions, if they were found one by one and not by an equalizer.
    #[serde(skip)]
    pub transitions: Option<Transitions>,
    /// The signal over the noise, at the detector.
    pub snr_db: f32,
    /// The share of the samples at which it was in lock.
    pub locked_share: f64,
    /// How sure the rate is.
    pub certainty: Certainty,
    /// The deviations of the noise that it takes to make an error.
    #[serde(skip)]
    margin: f64,
}

impl Clock {
    /// The frequencies that its cells need.
    pub(super) fn own_band(&self) -> Band {
        let cycles = if self.transitions.is_some() { 1.0 } else { 0.5 };
        Band { high: self.band.high.min(cycles / self.samples_per_cell), ..self.band }
    }
}

/// What a clock has read.
pub(super) struct Reading {
    pub(super) clock: Clock,
    pub(super) stream: Stream,
    pub(super) cells: Packet<Cells>,
    /// The limits that the receiver was told.
    pub(super) runs: RunLimits,
    tuned: Tuned,
}

fn locked_cells(marks: &[&Mark]) -> Vec<Range<usize>> {
    let mut locked = Vec::<Range<usize>>::new();
    for mark in marks {
        match locked.last_mut() {
            Some(last) if mark.cell <= last.end + SHORTEST_BREAK => last.end = mark.cell + BLOCK,
            _ => locked.push(mark.cell..mark.cell + BLOCK),
        }
    }
    locked.retain(|range| range.len() > SHORTEST_BREAK);
    locked
}

impl Reading {
    fn of(tuned: Tuned, samples: &[i16], band: Band) -> Option<Self> {
        let Receiver { runs, transitions } = tuned.receiver();
        let cells = tuned.read(samples);
        let len = cells.payload.0.len();
        let is_locked =
            |mark: &&Mark| mark.has_signal && mark.noise < Some(NOISE_IN_LOCK) && mark.cell + BLOCK <= len;
        let marks: Vec<&Mark> =
            cells.origin.clock.as_ref()?.marks_within(0..len).iter().filter(is_locked).collect();
        let stream = Stream::new(Pr4Viterbi.detect(&cells.payload.0), locked_cells(&marks));
        let samples_per_cell =
            marks.iter().map(|mark| mark.samples_per_cell).sum::<f64>() / marks.len() as f64;
        // Constant data reads better than the rest, so the noisier blocks count.
        let noise = dsp::quantile(marks.iter().filter_map(|mark| mark.noise), 0.7).max(1e-5);
        let variance = match transitions {
            // Each transition's timing error shows in two cells.
            Some(_) => {
                let count = stream.transitions.words().iter().map(|word| word.count_ones()).sum::<u32>();
                f64::from(noise) * len as f64 / f64::from(2 * count)
            }
            // A sequence detector gains 3 dB.
            None => f64::from(noise) / 2.0,
        };
        let locked_share = (stream.locked_cells as f64 * samples_per_cell / samples.len() as f64).min(1.0);
        let margin = 0.5 / variance.sqrt();
        let clock = Clock {
            samples_per_cell,
            band,
            transitions,
            snr_db: Place::snr_db_of(noise),
            locked_share,
            certainty: Certainty::sure_if(margin > FAIR_MARGIN && locked_share > WELL_LOCKED),
            margin,
        };
        let is_tone =
            RunLengths::of(&stream).is_some_and(|runs| runs.share_of_shortest() > RUNS_OF_A_CARRIER);
        (locked_share > LEAST_LOCKED && !is_tone).then_some(Reading { clock, stream, cells, runs, tuned })
    }

    fn merit(&self) -> f64 {
        self.clock.margin.min(2.0 * WIDE_MARGIN) * self.clock.locked_share
    }

    fn is_fair(&self) -> bool {
        self.clock.certainty == Certainty::Sure
    }

    /// Whether its transitions come in pairs, as the edges of pulses do and the halves of cycles.
    fn has_pairs(&self) -> bool {
        const GROUP: usize = 32;
        let runs: Vec<usize> =
            self.stream.varied.iter().flat_map(|range| self.stream.runs_within(range.clone())).collect();
        let is_paired = |runs: &[usize]| {
            let mut pairs = runs.chunks_exact(2);
            pairs.clone().all(|pair| pair[0] == pair[1]) || pairs.all(|pair| pair[0] == runs[0])
        };
        let paired = runs.chunks_exact(GROUP).filter(|runs| is_paired(runs) || is_paired(&runs[1..]));
        2 * paired.count() >= runs.len() / GROUP
    }
}

/// The trials of one band, at one place.
struct Trials<'a> {
    samples: Vec<i16>,
    band: Band,
    spectrum: &'a Spectrum,
    /// Every clock that was found.
    found: &'a mut Vec<Clock>,
}

impl Trials<'_> {
    fn read(&mut self, receiver: Receiver, samples_per_cell: Option<f64>) -> Option<Reading> {
        let reading = Reading::of(receiver.tune(&self.samples, samples_per_cell)?, &self.samples, self.band)?;
        self.found.push(reading.clock);
        Some(reading)
    }

    /// Where nearly all runs are even, a cell of twice the length keeps better time, but loses the lock at the others.
    fn sparse(&mut self) -> Option<Reading> {
        let reading = self.edges_or_pulses()?;
        let finer = self.read(reading.tuned.receiver(), Some(reading.clock.samples_per_cell / 2.0));
        finer.filter(|finer| finer.merit() > 1.01 * reading.merit()).or(Some(reading))
    }

    fn edges_or_pulses(&mut self) -> Option<Reading> {
        let mut by = |kind| self.read(Receiver { runs: RunLimits::NONE, transitions: Some(kind) }, None);
        match by(Transitions::Any) {
            Some(edges) if edges.clock.margin > WIDE_MARGIN && !edges.has_pairs() => Some(edges),
            Some(edges) => {
                let is_better = |pulses: &Reading| edges.has_pairs() || pulses.merit() > 1.5 * edges.merit();
                by(Transitions::Pulses).filter(is_better).or(Some(edges))
            }
            None => by(Transitions::Pulses),
        }
    }

    fn dense(&mut self) -> Option<Reading> {
        let mut best = None::<Reading>;
        for runs in LIMITS {
            best = better(best, self.read(Receiver { runs, transitions: None }, None));
            if best.as_ref().is_some_and(Reading::is_fair) {
                break;
            }
        }
        best.map(|best| self.as_nrz_or_biphase(best))
    }

    /// A filter makes NRZ of biphase, at half its cell rate. Only the spectrum tells them apart.
    fn as_nrz_or_biphase(&mut self, reading: Reading) -> Reading {
        let length = reading.clock.samples_per_cell;
        match RunLengths::of(&reading.stream).map(|runs| (runs.shortest, runs.longest)) {
            None | Some((1, None)) => {}
            // It can also make a code of three cells a bit.
            Some((1, Some(_))) => {
                let biphase = self.read(Receiver { runs: BIPHASE, transitions: None }, Some(1.5 * length));
                return biphase
                    .filter(|biphase| biphase.is_fair() && biphase.clock.samples_per_cell < 2.0 * length)
                    .unwrap_or(reading);
            }
            Some(_) => return reading,
        }
        let power = |low: f64, high: f64| {
            self.spectrum
                .power_over_floor(Band { low: low / length, high: (high / length).min(self.band.high) })
        };
        let ratio = power(0.5, 1.0) / power(0.0, 0.5);
        let biphase = (ratio > NRZ_OR_BIPHASE.start)
            .then(|| self.read(Receiver { runs: BIPHASE, transitions: None }, Some(length / 2.0)))
            .flatten();
        let Some(biphase) = biphase.filter(|biphase| biphase.clock.samples_per_cell < 0.6 * length) else {
            return reading;
        };
        let mut chosen =
            if ratio > NRZ_OR_BIPHASE.start.midpoint(NRZ_OR_BIPHASE.end) { biphase } else { reading };
        if NRZ_OR_BIPHASE.contains(&ratio) {
            chosen.clock.certainty = Certainty::Guess;
        }
        chosen
    }

    fn best(&mut self) -> Option<Reading> {
        let sparse = self.sparse();
        let is_clear = |sparse: &Reading| sparse.is_fair() && sparse.clock.margin > 2.0 * WIDE_MARGIN;
        let best = match sparse {
            Some(sparse) if is_clear(&sparse) || is_logic(&self.samples) => sparse,
            sparse => better(sparse, self.dense())?,
        };
        Some(self.with_own_limits(best))
    }

    /// A dense signal reads better if the receiver is told the limits that its runs have shown.
    fn with_own_limits(&mut self, reading: Reading) -> Reading {
        let limits = RunLengths::of(&reading.stream).map(|runs| runs.limits());
        let Some(runs) = limits.filter(|&runs| runs != reading.runs && reading.clock.transitions.is_none())
        else {
            return reading;
        };
        let length = reading.clock.samples_per_cell;
        let is_better = |again: &Reading| {
            (again.clock.samples_per_cell / length - 1.0).abs() < 0.02
                && again.merit() > 0.9 * reading.merit()
        };
        let again = self.read(Receiver { runs, transitions: None }, Some(length)).filter(is_better);
        again.filter(|_| reading.clock.certainty > Certainty::Guess).unwrap_or(reading)
    }
}

fn better(one: Option<Reading>, other: Option<Reading>) -> Option<Reading> {
    one.into_iter().chain(other).max_by(|a, b| a.merit().total_cmp(&b.merit()))
}

pub(super) fn is_logic(samples: &[i16]) -> bool {
    let mut others = samples.iter().filter(|&sample| *sample != samples[0]);
    others.next().is_none_or(|second| others.all(|sample| sample == second))
}

/// The best reading of an excerpt. Each clock that some trial finds is added to `found`.
pub(super) fn search(excerpt: &Excerpt, spectrum: &Spectrum, found: &mut Vec<Clock>) -> Option<Reading> {
    let loud = excerpt.loud_blocks(1 << 12);
    let mut places = vec![*loud.first()?, loud[loud.len() / 2]];
    places.dedup_by(|later, first| *later < *first + TRIAL_SAMPLES / 4);
    let bands = if is_logic(&excerpt.samples) { vec![Band::WHOLE] } else { spectrum.bands() };
    let mut best = None;
    for (&place, &band) in places.iter().flat_map(|place| bands.iter().map(move |band| (place, band))) {
        let samples =
            band.taken_from(&excerpt.samples[place..excerpt.samples.len().min(place + TRIAL_SAMPLES)]);
        best = better(best, Trials { samples, band, spectrum, found }.best());
        let is_alone = |clock: &Clock| {
            spectrum.power_over_floor(clock.own_band())
                > UNDER_ANOTHER * spectrum.power_over_floor(clock.band)
        };
        let is_settled =
            |clock: &Clock| clock.certainty != Certainty::Likely && (is_alone(clock) || band != Band::WHOLE);
        if best.as_ref().is_some_and(|best| is_settled(&best.clock)) {
            break;
        }
    }
    let trial = best?;
    let Clock { band, samples_per_cell, certainty, .. } = trial.clock;
    let end = excerpt.samples.len().min(places[0] + (MOST_CELLS * samples_per_cell) as usize);
    let whole = Reading::of(trial.tuned.clone(), &band.taken_from(&excerpt.samples[places[0]..end]), band);
    let mut reading =
        whole.filter(|whole| whole.stream.locked_cells > trial.stream.locked_cells).unwrap_or(trial);
    reading.clock.certainty = certainty;
    Some(reading)
}
