//! The block that calibrates the receiver and cuts the samples into stretches.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::NoRecording;
use super::blind::Spectrum;
use super::calibrate::{Calibration, Obstacle};
use super::known::Known;
use super::sparse::{Sparse, Transitions};
use super::survey::Glance;
use crate::capture::CaptureSource;
use crate::dsp::{SampleBuffer, Samples};
use crate::output::Ledger;
use crate::packet::{Packet, Place, RunLimits, Stretch};
use crate::runtime::Serial;
use crate::sync::SyncPattern;

/// The samples from one attempt at calibration to the next: a few in even the shortest track.
const ATTEMPT_INTERVAL: u64 = 1 << 17;

/// An attempt that fails is slow, so this many in a row are skipped while the signal looks the same.
const MOST_SKIPPED: u32 = 63;

/// The looks of such signals that are remembered.
const MOST_REMEMBERED: usize = 16;

/// The samples that are kept before the first calibration, to go back for.
const LOOK_BACK: u64 = 1 << 23;

/// The samples that a stretch answers for. They lie on a fixed grid.
pub const SPAN: u64 = 1 << 19;

/// A stretch has this many frames before its span and after it, so that every frame lies whole in one.
const LEAD: f64 = 1.3;
const TAIL: f64 = 2.5;

/// A shorter frame counts as this many cells there, to leave room for timing acquisition.
const SHORTEST_FRAME: usize = 1400;

/// A longer one counts as this many samples, which bounds the memory.
const LONGEST_FRAME: f64 = (1 << 24) as f64;

/// Learns the bit rate and an equalizer, and cuts the samples into overlapping stretches.
///
/// It learns from a recurring sync pattern, or blindly from the data. Of a sparse signal it learns the rate, and how
/// to find the transitions.
///
/// It goes back for the samples that it learned on. Where the calibration stops suiting, it learns again.
pub struct Acquire {
    learner: Learner,
    calibration: Option<Arc<Calibration>>,
    /// The samples from `first_held` on.
    held: SampleBuffer,
    first_held: u64,
    /// Where the next span starts, or before the first calibration, the next attempt.
    next: u64,
    last_sent: Option<Packet<Stretch>>,
    /// Where its calibrations are kept, and under which name.
    keeper: Option<(Ledger, String)>,
}

struct Learner {
    known: Known,
    samples_per_cell: Option<f64>,
    furthest: Obstacle,
    /// How the signal looked when attempts failed on it, and how often it has looked so since.
    hopeless: Vec<(Glance, u32)>,
}

impl Learner {
    fn attempt(&mut self, samples: Samples) -> Option<Arc<Calibration>> {
        let result = match self.known.sparse {
            Some(_) => Calibration::learn_sparse(samples, &self.known, self.samples_per_cell),
            None => self.attempt_dense(samples)?,
        };
        match result {
            Ok(calibration) => {
                self.hopeless.clear();
                return Some(calibration.into());
            }
            Err(obstacle) if obstacle > self.furthest => self.furthest = obstacle,
            Err(_) => {}
        }
        None
    }

    /// Gives `None` if the attempt is skipped.
    fn attempt_dense(&mut self, samples: Samples) -> Option<Result<Calibration, Obstacle>> {
        let spectrum = self.known.sync.is_none().then(|| Spectrum::of(samples, ATTEMPT_INTERVAL as usize));
        let samples = samples.part(spectrum.as_ref().map_or(0, |spectrum| spectrum.onset)..);
        let glance = Glance::at(samples);
        match self.hopeless.iter_mut().find(|(seen, _)| seen.resembles(&glance)) {
            Some((_, count)) => {
                *count += 1;
                if !matches!(count, 2 | 8) && !count.is_multiple_of(MOST_SKIPPED + 1) {
                    return None;
                }
            }
            None => {
                self.hopeless.insert(0, (glance, 0));
                self.hopeless.truncate(MOST_REMEMBERED);
            }
        }
        Some(Calibration::learn(samples, &self.known, spectrum.as_ref(), &glance, self.samples_per_cell))
    }
}

impl Acquire {
    /// Without `samples_per_cell`, it tries every rate.
    pub fn new(sync: SyncPattern, samples_per_cell: Option<f64>) -> Self {
        let frame_cells = sync.period();
        Acquire::knowing(
            Known { sync: Some(sync), frame_cells, runs: RunLimits::NONE, sparse: None },
            samples_per_cell,
        )
    }

    /// One that knows no sync. Each run of `frame_cells` cells lies whole in some stretch.
    pub fn blind(frame_cells: usize, samples_per_cell: Option<f64>) -> Self {
        Acquire::knowing(
            Known { sync: None, frame_cells, runs: RunLimits::NONE, sparse: None },
            samples_per_cell,
        )
    }

    /// Tells it the limits that the signal's code keeps.
    pub fn with_runs(mut self, runs: RunLimits) -> Self {
        self.learner.known.runs = runs;
        self
    }

    /// Tells it that the signal is sparse. With several `tracks`, which share one clock, the samples are frames of
    /// one from each, and so are the cells.
    pub fn sparse(mut self, transitions: Transitions, tracks: usize) -> Result<Self> {
        ensure!(self.learner.known.sync.is_none(), "a sparse signal is read without a sync pattern");
        ensure!(tracks > 0, "it needs a track");
        self.learner.known.sparse = Some(Sparse { transitions, tracks });
        Ok(self)
    }

    fn knowing(known: Known, samples_per_cell: Option<f64>) -> Self {
        let learner = Learner { known, samples_per_cell, furthest: Obstacle::Empty, hopeless: Vec::new() };
        let held = SampleBuffer::Wide(Vec::new());
        Acquire { learner, calibration: None, held, first_held: 0, next: 0, last_sent: None, keeper: None }
    }

    /// Keeps its calibrations in a ledger, and starts from the one that is there for where the run starts.
    #[doc(hidden)]
    pub fn keeping_in(self, ledger: &Ledger, name: &str) -> Self {
        let calibration = ledger
            .calibrations()
            .at(name, ledger.origin(), &self.learner.known)
            .filter(|_| ledger.origin() > 0);
        Acquire {
            calibration: calibration.map(Arc::new),
            keeper: Some((ledger.clone(), name.into())),
            ..self
        }
    }

    /// The calibration holds from `next` on, or if it is the first, all along.
    fn keep(&self, is_first: bool) {
        if let Some(((ledger, name), calibration)) = self.keeper.as_ref().zip(self.calibration.as_ref()) {
            let from_sample = if is_first { 0 } else { ledger.origin() + self.next };
            ledger.change_calibrations(|all| all.add(name, from_sample, calibration));
            if self.learner.known.sync.is_none() {
                ledger.add_clock(
                    name.split('/').next().unwrap_or(name),
                    ledger.origin() + self.next,
                    calibration.samples_per_cell(),
                    Place::snr_db_of(calibration.noise),
                );
            }
        }
    }

    pub(super) fn of_narrow_samples(self) -> Self {
        Acquire { held: SampleBuffer::Narrow(Vec::new()), ..self }
    }

    /// Takes the next step if it has the samples, and otherwise reads some. Gives `false` at the capture's end.
    pub(super) fn pull(
        &mut self,
        source: &mut CaptureSource,
        out: &mut Vec<Packet<Stretch>>,
    ) -> Result<bool> {
        if self.wanted() > 0 && source.append_to(self.wanted(), &mut self.held)? == 0 {
            return Ok(false);
        }
        if self.wanted() == 0 {
            self.step(out);
        }
        Ok(true)
    }

    /// The sample at which the next new stretch starts, at the earliest.
    pub(super) fn position(&self) -> u64 {
        if self.calibration.is_some() { self.next } else { self.first_held }
    }

    /// The samples that the next step still lacks.
    fn wanted(&self) -> usize {
        ((self.needed() - self.first_held) as usize * self.tracks()).saturating_sub(self.held.view().len())
    }

    fn held_end(&self) -> u64 {
        self.first_held + (self.held.view().len() / self.tracks()) as u64
    }

    fn tracks(&self) -> usize {
        self.learner.known.tracks()
    }

    /// The samples that it holds from this one of each track on.
    fn held_from(&self, sample: u64) -> Samples<'_> {
        self.held.view().part((sample - self.first_held) as usize * self.tracks()..)
    }

    /// The samples of so many frames.
    fn periods(&self, count: f64) -> u64 {
        let samples_per_cell =
            self.calibration.as_ref().map_or(0.0, |calibration| calibration.samples_per_cell());
        let cells = (self.learner.known.frame_cells / self.tracks()).max(SHORTEST_FRAME);
        (count * cells as f64 * samples_per_cell).min(count * LONGEST_FRAME) as u64
    }

    /// The sample up to which the next step needs to see.
    fn needed(&self) -> u64 {
        match self.calibration {
            Some(_) => self.next + SPAN + self.periods(TAIL),
            None => self.next + Calibration::samples_needed(&self.learner.known) as u64,
        }
    }

    fn step(&mut self, out: &mut Vec<Packet<Stretch>>) {
        match self.calibration.clone() {
            Some(calibration) => self.cut(calibration, out),
            None => self.calibrate(),
        }
    }

    fn calibrate(&mut self) {
        let start = (self.next - self.first_held) as usize * self.tracks();
        self.calibration = self.learner.attempt(self.held.view().part(start..));
        if self.calibration.is_some() {
            self.next = self.first_held;
            return self.keep(true);
        }
        // An attempt on a sparse signal takes in its whole window.
        self.next +=
            if self.learner.known.sparse.is_some() { 2 * ATTEMPT_INTERVAL } else { ATTEMPT_INTERVAL };
        if self.next - self.first_held >= 2 * LOOK_BACK {
            self.held = SampleBuffer::copy_of(self.held_from(self.first_held + LOOK_BACK), 0);
            self.first_held += LOOK_BACK;
        }
    }

    fn cut(&mut self, calibration: Arc<Calibration>, out: &mut Vec<Packet<Stretch>>) {
        let span = self.next..(self.next + SPAN).min(self.held_end());
        let (first_sample, len) = (
            self.first_held,
            (self.needed().min(self.held_end()) - self.first_held) as usize * self.tracks(),
        );
        let kept_from = span.end.saturating_sub(self.periods(LEAD)).max(first_sample);
        let room = (SPAN + self.periods(LEAD + TAIL) + 2) as usize * self.tracks();
        let kept = SampleBuffer::copy_of(self.held_from(kept_from), room);
        let mut samples = std::mem::replace(&mut self.held, kept);
        if samples.view().len() > len {
            samples = SampleBuffer::copy_of(samples.view().part(..len), 0);
        }
        (self.first_held, self.next) = (kept_from, self.next + SPAN);

        let stretch = Stretch::new(first_sample, samples, calibration);
        let mut packet = Packet::numbered(span.start / SPAN, stretch);
        packet.origin.span = span;
        if let Some(learned) = self.relearn(&packet.payload) {
            // The change lies in this stretch or the one before, so both are read both ways.
            let with_learned = |mut packet: Packet<Stretch>| {
                packet.payload.calibration = learned.clone();
                packet
            };
            out.extend(self.last_sent.take().map(with_learned));
            out.push(packet.clone());
            (packet, self.calibration) = (with_learned(packet), Some(learned));
            self.keep(false);
        }
        self.last_sent = Some(packet.clone());
        out.push(packet);
    }

    /// A new calibration, if the stretch holds a recording that its own does not suit.
    fn relearn(&mut self, stretch: &Stretch) -> Option<Arc<Calibration>> {
        let (samples, calibration) = (stretch.view(), &stretch.calibration);
        let place =
            |eighths: usize| samples.len() / calibration.tracks() * eighths / 8 * calibration.tracks();
        let suits_at = |start: &usize| calibration.suits(samples.part(*start..));
        if [7, 5, 3, 1, 6, 4, 2, 0].map(place).into_iter().filter(suits_at).nth(1).is_some() {
            return None;
        }
        [0, place(4)]
            .into_iter()
            .filter(|start| !suits_at(start))
            .find_map(|start| self.learner.attempt(samples.part(start..)))
    }
}

impl Serial for Acquire {
    type In = i16;
    type Out = Packet<Stretch>;

    fn feed(&mut self, mut samples: &[i16], out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        loop {
            let wanted = self.wanted();
            if wanted > samples.len() {
                self.held.extend(Samples::Wide(samples));
                return Ok(());
            }
            self.held.extend(Samples::Wide(&samples[..wanted]));
            samples = &samples[wanted..];
            self.step(out);
        }
    }

    fn finish(&mut self, out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        while self.next < self.held_end() {
            self.step(out);
        }
        self.calibration.as_ref().map(drop).ok_or(NoRecording::at(self.learner.furthest).into())
    }
}
