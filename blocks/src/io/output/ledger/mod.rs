//! The account of a run, which the blocks keep and the report is made from.

mod branches;
mod conventions;
mod journal;
mod list;
mod unread;
mod window;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
pub use conventions::{Basis, Convention};
pub use journal::{Checkpoint, Journal};
use list::List;
use serde::Serialize;
use sha2::{Digest, Sha256};
pub(crate) use window::{Admission, Position};
pub use window::{Bound, Seams, Window};

use super::series::Series;
use super::{Damage, DamageState, Envelope, Gap, Latest, Pilot, Segment, Totals, Unread, hex};
use crate::output::{Calibrations, Portrait};
use crate::packet::Track;

/// The calibrations of blind receivers that are told of.
const MOST_CLOCKS: usize = 4;

/// The notes that are kept. One fault can repeat without end.
const MOST_NOTES: usize = 100;

#[derive(Default)]
struct State {
    totals: Totals,
    digest: Sha256,
    damaged: List,
    /// The span that the next may yet lengthen.
    last_damage: Option<Damage>,
    segments: List,
    wanted: List,
    /// The addresses that the next may yet lengthen.
    last_wanted: Option<Range<u64>>,
    recordings: List,
    bursts: List,
    sightings: u64,
    /// Absent if nobody will ask for them.
    tracks: Option<List>,
    notes: Vec<String>,
    remarks: Vec<String>,
    conventions: BTreeMap<String, Convention>,
    clocks: usize,
    portrait: Portrait,
    tracking_errors: Series,
    latest: Latest,
    /// Those of each capture that has any.
    gaps: BTreeMap<usize, Vec<Gap>>,
    /// Those that the blocks have found, within the window or not, and those that are settled as the run's own.
    unread: Vec<Unread>,
    inherited_unread: Vec<Unread>,
    gate: window::Gate,
    journal: Option<Journal>,
    calibrations: Calibrations,
}

/// What a run found. Clones share one account, and its memory does not grow with the tape.
#[derive(Clone, Default)]
pub struct Ledger {
    state: Arc<Mutex<State>>,
    /// The one of several captures whose gaps it takes and looks at.
    capture: usize,
}

impl std::fmt::Debug for Ledger {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Ledger").field(&self.totals()).finish()
    }
}

/// What a sink has to say about one track or frame.
pub(crate) struct Entry<'a, T> {
    pub(crate) unit: &'static str,
    pub(crate) details: &'a T,
    pub(crate) verified: bool,
    pub(crate) corrected_bytes: u64,
}

impl Ledger {
    /// The note of a run whose output has several segments.
    #[doc(hidden)]
    pub const SEVERAL_SEGMENTS: &str = "the output has several segments. At the start of each, the tape was edited or rewound, another recording begins, or tracks were lost, so offsets do not hold across it";

    /// A ledger that also lists each track.
    pub fn with_tracks() -> Self {
        let state = State { tracks: Some(List::default()), ..State::default() };
        Ledger { state: Arc::new(Mutex::new(state)), capture: 0 }
    }

    /// The same account, for the blocks that read one of several captures, counted from 0.
    #[doc(hidden)]
    pub fn of_capture(&self, capture: usize) -> Self {
        Ledger { state: self.state.clone(), capture }
    }

    pub(super) fn capture(&self) -> usize {
        self.capture
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records something that the user should know.
    pub fn note(&self, note: impl Into<String>) {
        let mut state = self.state();
        let note = note.into();
        if state.notes.len() < MOST_NOTES && !state.notes.contains(&note) {
            state.notes.push(note);
        }
    }

    /// The notes, in order.
    pub fn notes(&self) -> Vec<String> {
        let state = self.state();
        let of_segments = (state.totals.segments > 1).then(|| Ledger::SEVERAL_SEGMENTS.to_owned());
        state.notes.iter().cloned().chain(of_segments).collect()
    }

    pub(crate) fn remark(&self, remark: String) {
        self.state().remarks.push(remark);
    }

    /// Tells what a blind receiver found, near a sample. The summary has those figures until there are tracks.
    pub(crate) fn add_clock(&self, receiver: &str, sample: u64, samples_per_cell: f64, snr_db: f32) {
        let state = &mut *self.state();
        state.totals.samples_per_bit.get_or_insert(samples_per_cell);
        state.totals.snr_db.get_or_insert(snr_db.into());
        state.clocks += 1;
        let place = if state.clocks == 1 { String::new() } else { format!(", near sample {sample}") };
        if state.clocks <= MOST_CLOCKS {
            state.remarks.push(format!(
                "`{receiver}` found a clock of {samples_per_cell:.2} samples a cell, at {snr_db:.1} dB{place}"
            ));
        }
    }

    /// What blocks have to say of their results, beyond the tracks.
    pub fn remarks(&self) -> Vec<String> {
        self.state().remarks.clone()
    }

    pub(crate) fn add_channel_losses(&self, note: String) {
        self.note(note);
        self.state().totals.has_channel_losses = true;
    }

    /// The figures so far.
    pub fn totals(&self) -> Totals {
        let state = self.state();
        Totals { has_unread_signal: state.has_unread(), ..state.totals.clone() }
    }

    /// The SHA-256 of the output so far, in hexadecimal.
    pub fn sha256(&self) -> String {
        hex(&self.state().digest.clone().finalize())
    }

    /// Calls `each` with the damaged spans, in order. It must not use the ledger.
    pub fn read_damage(&self, mut each: impl FnMut(Damage) -> Result<()>) -> Result<()> {
        let state = self.state();
        state.damaged.read(|line| each(serde_json::from_str(line)?))?;
        state.last_damage.into_iter().try_for_each(each)
    }

    /// Calls `each` with the runs of addresses that are worth another pass, in order. It must not use the ledger.
    pub fn read_wanted(&self, mut each: impl FnMut(Range<u64>) -> Result<()>) -> Result<()> {
        let state = self.state();
        state.wanted.read(|line| each(serde_json::from_str(line)?))?;
        state.last_wanted.clone().into_iter().try_for_each(each)
    }

    /// Notes addresses that are worth another pass.
    #[doc(hidden)]
    pub fn want_again(&self, addresses: Range<u64>) -> Result<()> {
        let state = &mut *self.state();
        match &mut state.last_wanted {
            _ if addresses.is_empty() => {}
            Some(last) if last.end == addresses.start => last.end = addresses.end,
            last => last.replace(addresses).iter().try_for_each(|finished| state.wanted.push(finished))?,
        }
        Ok(())
    }

    /// Calls `each` with the segments, in order. It must not use the ledger.
    pub fn read_segments(&self, mut each: impl FnMut(Segment) -> Result<()>) -> Result<()> {
        self.state().segments.read(|line| each(serde_json::from_str(line)?))
    }

    /// Calls `each` with the JSON object of each track, in order. It must not use the ledger.
    pub fn read_tracks(&self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.state().tracks.as_mut().map_or(Ok(()), |tracks| tracks.read(each))
    }

    /// Counts bytes that go to the output next.
    #[doc(hidden)]
    pub fn add_bytes(&self, bytes: &[u8]) {
        let mut state = self.state();
        state.digest.update(bytes);
        state.totals.bytes += bytes.len() as u64;
    }

    /// Lists a damaged span, after all those before it.
    #[doc(hidden)]
    pub fn add_damage(&self, offset: u64, length: u64, why: DamageState) -> Result<()> {
        let state = &mut *self.state();
        state.totals.damaged_bytes += length;
        match &mut state.last_damage {
            Some(last) if last.state == why && last.offset + last.length == offset => last.length += length,
            last => {
                state.totals.damaged_spans += 1;
                if let Some(finished) = last.replace(Damage { offset, length, state: why }) {
                    state.damaged.push(&finished)?;
                }
            }
        }
        Ok(())
    }

    /// Changes the figures, to take in those of earlier runs.
    #[doc(hidden)]
    pub fn change_totals(&self, change: impl FnOnce(&mut Totals)) {
        change(&mut self.state().totals);
    }

    /// Adds an entry of an earlier run's report to the list of that name.
    #[doc(hidden)]
    pub fn add_entry(&self, list: &str, entry: &impl Serialize) -> Result<()> {
        self.state().lists().filter(|(name, _)| *name == list).try_for_each(|(_, list)| list.push(entry))
    }

    /// Starts a segment where the output has come to.
    #[doc(hidden)]
    pub fn add_segment(&self, sample: u64, address: Option<u64>) -> Result<()> {
        let state = &mut *self.state();
        state.totals.segments += 1;
        let segment = Segment { offset: state.totals.bytes, sample: sample + state.gate.origin, address };
        state.segments.push(&segment)
    }

    /// Counts the signal of a track, whether or not it goes to the output.
    pub(crate) fn add_sighting(&self, track: &Track) {
        let state = &mut *self.state();
        let totals = &mut state.totals;
        totals.rows_read += u64::from(track.rows_read);
        totals.rows_lost += u64::from(track.rows_lost);
        totals.first_address = totals.first_address.or(track.address);
        state.latest.address = track.address;
        state.sightings += 1;
        let add_to = |mean: &mut Option<f64>, value: Option<f64>| {
            let Some(value) = value else { return };
            *mean = Some(mean.map_or(value, |mean| mean + (value - mean) / state.sightings as f64));
        };
        add_to(&mut totals.snr_db, track.snr_db.map(f64::from));
        add_to(&mut totals.samples_per_bit, Some(track.samples_per_cell).filter(|&count| count > 0.0));
    }

    pub(crate) fn add_recording(&self, recording: &impl Serialize) -> Result<()> {
        let gate = &mut self.state().gate;
        gate.recordings.push_back(gate.placed(recording)?);
        Ok(())
    }

    /// Calls `each` with the JSON object of each recording, in a format that marks them. It must not use the ledger.
    pub fn read_recordings(&self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let mut state = self.state();
        state.settle_recordings(true)?;
        state.recordings.read(each)
    }

    pub(crate) fn add_burst(&self, burst: &impl Serialize) -> Result<()> {
        let state = &mut *self.state();
        state.bursts.push(&state.gate.placed(burst)?)
    }

    /// Calls `each` with the JSON object of each signal that is neither a block nor a mark. It must not use the ledger.
    pub fn read_bursts(&self, each: impl FnMut(&str) -> Result<()>) -> Result<()> {
        self.state().bursts.read(each)
    }

    /// What the signal looks like, if the graph has a block that inspects it.
    pub fn portrait(&self) -> Portrait {
        self.state().portrait.clone()
    }

    pub(crate) fn set_portrait(&self, portrait: Portrait) {
        self.state().portrait = portrait;
    }

    /// The tracking error along the capture, as a few hundred pairs of a sample and a mean.
    pub fn tracking_errors(&self) -> Vec<[f64; 2]> {
        self.state().tracking_errors.points()
    }

    pub(crate) fn add_tracking_error(&self, sample: u64, error: f64) {
        let mut state = self.state();
        state.tracking_errors.push(sample as f64, error);
        state.latest.tracking_error = Some(error);
    }

    /// How the tape reads just now.
    pub fn latest(&self) -> Latest {
        self.state().latest.clone()
    }

    pub(crate) fn change_latest(&self, change: impl FnOnce(&mut Latest)) {
        change(&mut self.state().latest);
    }

    /// Takes in the envelope of a track of one of so many heads.
    pub(crate) fn add_envelope(&self, head: usize, heads: usize, track: &[f32]) {
        if !track.is_empty() {
            let all = &mut self.state().latest.envelopes;
            all.resize(all.len().max(heads).max(head + 1), Envelope::default());
            all[head].add(track);
        }
    }

    /// Whether it lists each track, so that figures for that list are worth measuring.
    pub(crate) fn lists_tracks(&self) -> bool {
        self.state().tracks.is_some()
    }

    pub(crate) fn set_snr(&self, head: usize, snr_db: Option<f32>) {
        let heads = &mut self.state().latest.snr_db;
        heads.resize(heads.len().max(head + 1), None);
        heads[head] = snr_db;
    }

    /// Where the capture has lost samples, in order. With several captures, the first that has gaps gives them.
    pub fn gaps(&self) -> Vec<Gap> {
        self.state().gaps.values().next().cloned().unwrap_or_default()
    }

    pub(super) fn own_gaps(&self) -> Vec<Gap> {
        self.state().gaps.get(&self.capture).cloned().unwrap_or_default()
    }

    /// If any gaps lie among these samples, whether all their lengths are known.
    pub(crate) fn gaps_within(&self, samples: Range<f64>) -> Option<bool> {
        let origin = self.origin() as f64;
        let samples = samples.start + origin..samples.end + origin;
        let overlaps = |gap: &&Gap| {
            (gap.sample as f64) < samples.end && gap.sample as f64 + gap.samples as f64 > samples.start
        };
        self.state().gaps.get(&self.capture)?.iter().filter(overlaps).map(|gap| gap.length_known).min()
    }

    /// Replaces those of its capture.
    #[doc(hidden)]
    pub fn set_gaps(&self, gaps: Vec<Gap>) {
        if !gaps.is_empty() {
            self.state().gaps.insert(self.capture, gaps);
        }
    }

    /// Notes why the run ends before its input does.
    pub fn cut_short(&self, reason: &str) {
        self.note(reason);
        self.state().totals.cut_short = true;
    }

    /// What the receivers have learned, and where.
    #[doc(hidden)]
    pub fn calibrations(&self) -> Calibrations {
        self.state().calibrations.clone()
    }

    pub(crate) fn change_calibrations(&self, change: impl FnOnce(&mut Calibrations)) {
        change(&mut self.state().calibrations);
    }

    pub(crate) fn set_pilot(&self, pilot: Pilot) {
        self.state().totals.pilot = Some(pilot);
    }

    pub(crate) fn add_track(&self, entry: Entry<impl Serialize>) -> Result<()> {
        let state = &mut *self.state();
        let totals = &mut state.totals;
        totals.unit = entry.unit;
        totals.tracks += 1;
        totals.verified_tracks += u64::from(entry.verified);
        totals.corrected_bytes += entry.corrected_bytes;
        match &mut state.tracks {
            Some(tracks) if state.gate.origin > 0 => tracks.push(&state.gate.placed(entry.details)?),
            Some(tracks) => tracks.push(entry.details),
            None => Ok(()),
        }
    }
}
