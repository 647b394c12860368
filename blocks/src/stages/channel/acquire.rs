//! The block that calibrates the receiver and cuts the samples into stretches.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::calibrate::Calibration;
use super::known::Known;
use super::learned::Learned;
use super::learner::{ATTEMPT_INTERVAL, Learner};
use super::sparse::{Sparse, Transitions};
use super::{NoRecording, handover};
use crate::capture::CaptureSource;
use crate::dsp::{SampleBuffer, Samples};
use crate::output::{Coverage, Ledger};
use crate::packet::{Calibrated, Packet, Place, RunLimits, Stretch};
use crate::runtime::Serial;
use crate::sync::SyncPattern;

/// The samples that are kept before the first calibration, to go back for.
const LOOK_BACK: u64 = 1 << 23;

/// More channels than this keep half as many each.
const FEW_CHANNELS: usize = 2;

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
///
/// The rate comes from correlation with the sync or from feedforward timing acquisition, and the equalizer from least
/// squares: data-aided at first if there is a sync, and then decision-directed.
///
/// [`ReadChannel`](super::ReadChannel) has an example of the two together.
#[doc(alias("timing acquisition", "blind equalization", "calibration"))]
pub struct Acquire {
    learner: Learner,
    calibration: Option<Arc<Calibration>>,
    /// The samples from `first_held` on.
    held: SampleBuffer,
    first_held: u64,
    /// Where the next span starts, or before the first calibration, the next attempt.
    next: u64,
    /// The samples that an attempt waits for, and those that are kept before it.
    window: usize,
    look_back: u64,
    /// The sample rate, for what it tells the user.
    rate: Option<f64>,
    last_sent: Option<Packet<Stretch>>,
    /// A stretch that ends without a lock waits for the next, which shows whether a recording at another rate starts in it.
    withheld: Option<Packet<Stretch>>,
    /// Where its calibrations are kept, and under which name.
    keeper: Option<(Ledger, String)>,
    /// The survey that it makes, and its channel there.
    coverage: Option<(Coverage, usize)>,
}

impl Acquire {
    /// Without `samples_per_cell`, it tries every rate.
    pub fn new(sync: SyncPattern, samples_per_cell: Option<f64>) -> Self {
        let frame_cells = sync.period();
        Acquire::knowing(Some(sync), frame_cells, samples_per_cell)
    }

    /// One that knows no sync. Each run of `frame_cells` cells lies whole in some stretch.
    pub fn blind(frame_cells: usize, samples_per_cell: Option<f64>) -> Self {
        Acquire::knowing(None, frame_cells, samples_per_cell)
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
        self.window = self.learner.samples_needed(None);
        Ok(self)
    }

    fn knowing(sync: Option<SyncPattern>, frame_cells: usize, samples_per_cell: Option<f64>) -> Self {
        let known = Known { sync, frame_cells, runs: RunLimits::NONE, sparse: None };
        let learner = Learner::new(known, samples_per_cell);
        let held = SampleBuffer::Wide(Vec::new());
        Acquire {
            window: learner.samples_needed(None),
            look_back: LOOK_BACK,
            rate: None,
            learner,
            calibration: None,
            held,
            first_held: 0,
            next: 0,
            last_sent: None,
            withheld: None,
            keeper: None,
            coverage: None,
        }
    }

    pub(super) fn one_of(self, channels: usize) -> Self {
        Acquire { look_back: if channels > FEW_CHANNELS { LOOK_BACK / 2 } else { LOOK_BACK }, ..self }
    }

    /// Keeps its calibrations in a ledger, and starts from the one that is there for where the run starts. It tells
    /// the ledger of interference, in hertz if it has the sample `rate`.
    #[doc(hidden)]
    pub fn keeping_in(self, ledger: &Ledger, name: &str, rate: Option<f64>) -> Self {
        let learned = ledger.calibrations().at::<Learned>(name, ledger.origin());
        let restored = learned.and_then(|learned| learned.restored(&self.learner.known));
        let calibration = restored.filter(|_| ledger.origin() > 0).map(Arc::new);
        calibration
            .iter()
            .flat_map(|calibration| calibration.interference(rate))
            .for_each(|note| ledger.note(note));
        Acquire { calibration, rate, keeper: Some((ledger.clone(), name.into())), ..self }
    }

    /// Surveys all the samples that it sees, as one channel of a capture.
    #[doc(hidden)]
    pub fn surveying(self, coverage: Coverage, channel: usize) -> Self {
        Acquire { coverage: Some((coverage, channel)).filter(|_| self.tracks() == 1), ..self }
    }

    /// The calibration holds from `next` on, or if it is the first, all along.
    fn keep(&self, is_first: bool) {
        if let Some(((ledger, name), calibration)) = self.keeper.as_ref().zip(self.calibration.as_ref()) {
            let from_sample = if is_first { 0 } else { ledger.origin() + self.next };
            ledger.change_calibrations(|all| all.add(name, from_sample, &Learned::of(calibration)));
            calibration.interference(self.rate).into_iter().for_each(|note| ledger.note(note));
        }
    }

    /// Says what a blind calibration found, near a sample.
    fn tell_of(&self, calibration: &Calibration, sample: u64) {
        if let Some((ledger, name)) = self.keeper.as_ref().filter(|_| self.learner.known.sync.is_none()) {
            let receiver = name.split('/').next().unwrap_or(name);
            let snr_db = Place::snr_db_of(calibration.noise);
            ledger.add_clock(receiver, ledger.origin() + sample, calibration.samples_per_cell(), snr_db);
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

    /// The samples of the next stretches for as long as its calibration holds, unless it has some beyond the first.
    /// They count from the end of those that it holds.
    pub(super) fn coming(&self) -> Option<impl Iterator<Item = Range<i64>> + use<>> {
        self.calibration.as_ref().filter(|_| self.tracks() == 1 && self.wanted() > 0)?;
        let here = self.held_end() as i64;
        let first = self.first_held as i64 - here..self.needed() as i64 - here;
        let start = self.next as i64 - self.periods(LEAD) as i64 - here;
        let end = first.end;
        let later = (1..).map(move |count| start + count * SPAN as i64..end + count * SPAN as i64);
        Some(std::iter::once(first).chain(later))
    }

    /// Takes the next step on the first of those.
    pub(super) fn take_coming(&mut self, samples: SampleBuffer, out: &mut Vec<Packet<Stretch>>) {
        self.held = samples;
        self.step(out);
    }

    /// The sample at which the next new stretch starts, at the earliest.
    pub(super) fn position(&self) -> u64 {
        match &self.withheld {
            Some(packet) => packet.origin.span.start,
            None if self.calibration.is_some() => self.next,
            None => self.first_held,
        }
    }

    /// The samples that the next step still lacks.
    fn wanted(&self) -> usize {
        ((self.needed() - self.first_held) as usize * self.tracks()).saturating_sub(self.held.view().len())
    }

    pub(super) fn held_end(&self) -> u64 {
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
            None => self.next + self.window as u64,
        }
    }

    fn step(&mut self, out: &mut Vec<Packet<Stretch>>) {
        if let Some((coverage, channel)) = &self.coverage {
            coverage.survey(*channel, self.first_held, self.held.view());
        }
        match self.calibration.clone() {
            Some(calibration) => self.cut(calibration, out),
            None => self.calibrate(),
        }
    }

    fn calibrate(&mut self) {
        let start = (self.next - self.first_held) as usize * self.tracks();
        let samples = self.held.view().part(start..);
        let needed = self.learner.samples_needed(Some(samples));
        // Long cells need more samples than it waits for at first.
        if needed > std::mem::replace(&mut self.window, needed) {
            return;
        }
        self.calibration = self.learner.attempt(samples);
        if let Some((ledger, _)) = &self.keeper {
            let progress = self.calibration.is_none().then(|| self.learner.latest.in_short());
            ledger.change_latest(|latest| latest.acquisition = progress);
        }
        if let Some(calibration) = &self.calibration {
            self.tell_of(calibration, self.next);
            self.next = self.first_held;
            return self.keep(true);
        }
        // An attempt on a sparse signal takes in its whole window.
        self.next +=
            if self.learner.known.sparse.is_some() { 2 * ATTEMPT_INTERVAL } else { ATTEMPT_INTERVAL };
        // The oldest samples go many at once, since that moves all the rest.
        let surplus = self.look_back / 4;
        if self.next - self.first_held >= self.look_back / 8 {
            // Growing by steps would hold them twice over, and what is not yet written takes no memory.
            self.held.make_room(((self.look_back + surplus + SPAN) as usize + self.window) * self.tracks());
        }
        if self.next - self.first_held >= self.look_back + surplus {
            self.held.remove_first(surplus as usize * self.tracks());
            self.first_held += surplus;
        }
    }

    fn cut(&mut self, calibration: Arc<Calibration>, out: &mut Vec<Packet<Stretch>>) {
        let span = self.next..(self.next + SPAN).min(self.held_end());
        let first_sample = self.first_held;
        let len = (self.needed().min(self.held_end()) - self.first_held) as usize * self.tracks();
        let kept_from = span.end.saturating_sub(self.periods(LEAD)).max(first_sample);
        let room = (SPAN + self.periods(LEAD + TAIL) + 2) as usize * self.tracks();
        let samples = if self.held.view().len() > len {
            // It is going back for those that it has learned on, which may be many stretches.
            let own = SampleBuffer::copy_of(self.held.view().part(..len), 0);
            self.held.remove_first((kept_from - first_sample) as usize * self.tracks());
            own
        } else {
            let kept = SampleBuffer::copy_of(self.held_from(kept_from), room);
            std::mem::replace(&mut self.held, kept)
        };
        self.first_held = kept_from;
        self.next += SPAN;

        let stretch = Stretch::new(first_sample, samples, calibration.clone());
        let mut packet = Packet::numbered(span.start / SPAN, stretch);
        packet.origin.span = span;
        self.send(packet, calibration, out);
    }

    /// Gives a stretch with each calibration that it is to be read with.
    fn send(
        &mut self,
        packet: Packet<Stretch>,
        calibration: Arc<Calibration>,
        out: &mut Vec<Packet<Stretch>>,
    ) {
        let all = self.learner.calibrations_for(&packet.payload);
        if let [old, new] = &all[..]
            && self.learner.known.sync.is_some()
            && handover::is_needed(old, new)
        {
            let stretches: Vec<_> = self.withheld.take().into_iter().chain([packet]).collect();
            out.extend(handover::share(&stretches, old, new));
            self.calibration = Some(new.clone());
            self.last_sent = None;
            return self.keep(false);
        }
        out.extend(self.withheld.take());
        let read_with = |packet: &Packet<Stretch>, calibration: &Arc<Calibration>| {
            let mut packet = packet.clone();
            packet.payload.calibration = calibration.clone();
            packet
        };
        // A change lies in this stretch or the one before, so both are read both ways.
        let learned = all.iter().filter(|other| !Arc::ptr_eq(other, &calibration));
        if let Some(before) = self.last_sent.take() {
            out.extend(learned.clone().map(|calibration| read_with(&before, calibration)));
        }
        for calibration in learned.filter(|other| other.samples_per_cell() != calibration.samples_per_cell())
        {
            self.tell_of(calibration, packet.origin.span.start);
        }
        out.extend(all.iter().map(|calibration| read_with(&packet, calibration)));
        if all.len() > 1 {
            self.calibration = all.last().cloned();
            self.keep(false);
        } else if !self.learner.ends_in_lock {
            self.withheld = out.pop();
        }
        self.last_sent = Some(packet);
    }
}

impl Serial for Acquire {
    type In = i16;
    type Out = Packet<Stretch>;

    fn feed(&mut self, mut samples: &[i16], out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        while let Some(last) = samples.split_off(..self.wanted()) {
            self.held.extend(Samples::Wide(last));
            self.step(out);
        }
        self.held.extend(Samples::Wide(samples));
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        while self.next < self.held_end() {
            self.step(out);
        }
        out.extend(self.withheld.take());
        self.calibration.as_ref().map(drop).ok_or(NoRecording::from(self.learner.furthest).into())
    }
}
