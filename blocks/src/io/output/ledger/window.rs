//! Keeping only some of the tracks of a run.
//!
//! A run starts to read before its window and goes on past it, so the tracks within are read as one long run would
//! read them. The window opens at the first track that has reached one bound, and closes at the first that has reached another.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Ledger, State};
use crate::output::{Calibrations, rounded};

/// A place on the tape, or a distance along it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    /// In the capture.
    Sample(u64),
    /// That of a track, or the number of a record.
    Address(u64),
    /// In milliseconds.
    TimeCode(u64),
}

/// Where a track or a record lies.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Position {
    pub(crate) sample: u64,
    pub(crate) address: Option<u64>,
    pub(crate) time_code_ms: Option<u64>,
    pub(crate) starts_segment: bool,
}

impl Position {
    /// Its own value in the unit of a bound, and the bound's.
    fn against(&self, bound: Bound) -> Option<(u64, u64)> {
        match bound {
            Bound::Sample(sample) => Some((self.sample, sample)),
            Bound::Address(address) => self.address.map(|own| (own, address)),
            Bound::TimeCode(time) => self.time_code_ms.map(|own| (own, time)),
        }
    }

    fn has_reached(&self, bound: Bound) -> bool {
        self.against(bound).is_some_and(|(own, bound)| own >= bound)
    }

    fn plus(&self, length: Bound) -> Option<Bound> {
        let end = self.against(length).map(|(own, length)| own.saturating_add(length))?;
        Some(match length {
            Bound::Sample(_) => Bound::Sample(end),
            Bound::Address(_) => Bound::Address(end),
            Bound::TimeCode(_) => Bound::TimeCode(end),
        })
    }
}

/// The tracks to keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Window {
    /// Without it, from the first.
    pub from: Option<Bound>,
    /// Without it or a `length`, to the last.
    pub until: Option<Bound>,
    /// From the first track that is kept.
    pub length: Option<Bound>,
    /// Another window follows it. So it has the tracks that are missing at its end, and nothing to end the file.
    pub is_followed: bool,
}

/// Where a window opened and closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Seams {
    /// The sample of the first track that was kept.
    pub first: Option<u64>,
    /// That of the first after it, unless the capture ended before.
    pub next: Option<u64>,
    /// Whether that one starts a segment.
    pub next_starts_segment: bool,
}

/// What becomes of a track.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Admission {
    Dropped,
    /// It is kept without the tracks that are missing before it.
    First {
        starts_segment: bool,
    },
    Kept,
    /// Only the tracks that are missing before it are kept.
    Next,
}

#[derive(Default)]
pub(super) struct Gate {
    pub(super) window: Window,
    pub(super) seams: Seams,
    pub(super) is_open: bool,
    /// The capture's sample that the blocks count from, and its time.
    pub(super) origin: u64,
    origin_s: f64,
    /// The origin, if it is not where the source starts, and the samples from it to there.
    fixed_origin: Option<u64>,
    skipped: u64,
    is_part: bool,
    /// Another part has what lies before its first track.
    pub(super) follows_a_part: bool,
    binds_later_parts: bool,
    first_seen: Option<Position>,
    /// The latest sample of any track so far.
    pub(super) furthest: Option<u64>,
    /// The bytes that were dropped before the window, and those that an earlier run wrote.
    dropped: u64,
    pub(super) inherited: u64,
    /// In a resumed run, the track that must come first, and whether it starts a segment.
    pub(super) expected: Option<(u64, bool)>,
    /// Their offsets count the dropped bytes too, so they wait until the output has passed them.
    pub(super) recordings: VecDeque<Value>,
    on_close: Option<Box<dyn Fn() + Send>>,
}

/// Two runs may place one track so many samples apart.
const SAME_TRACK: u64 = 500;

impl Seams {
    /// Whether two runs mean the same track.
    pub fn agree(one: Option<u64>, other: Option<u64>) -> bool {
        one.zip(other).map_or(one == other, |(one, other)| one.abs_diff(other) <= SAME_TRACK)
    }
}

impl Gate {
    /// An entry of the report, with its place counted from the capture's start.
    pub(super) fn placed(&self, entry: &impl Serialize) -> Result<Value> {
        let mut entry = serde_json::to_value(entry)?;
        if let Some(sample) = entry["sample"].as_u64() {
            entry["sample"] = (sample + self.origin).into();
        }
        if let Some(time) = entry["time_s"].as_f64() {
            entry["time_s"] = rounded(time + self.origin_s, 9).into();
        }
        Ok(entry)
    }

    fn admit(&mut self, position: Position) -> Result<Admission> {
        self.first_seen.get_or_insert(position);
        if self.seams.next.is_some()
            || !(self.is_open || self.window.from.is_none_or(|from| position.has_reached(from)))
        {
            return Ok(Admission::Dropped);
        }
        if self.window.until.is_some_and(|until| position.has_reached(until)) {
            self.seams.next = Some(position.sample);
            self.seams.next_starts_segment = position.starts_segment;
            self.on_close.iter().for_each(|stop| stop());
            let is_next = std::mem::take(&mut self.is_open) && self.window.is_followed;
            return Ok(if is_next { Admission::Next } else { Admission::Dropped });
        }
        if std::mem::replace(&mut self.is_open, true) {
            return Ok(Admission::Kept);
        }
        self.seams.first.get_or_insert(position.sample);
        if let Some(length) = self.window.length.take() {
            let unmeasured = "the tracks have no address or time code to measure the length by";
            self.window.until = Some(position.plus(length).context(unmeasured)?);
        }
        let (sample, starts_segment) = self.expected.unwrap_or((position.sample, true));
        ensure!(
            Seams::agree(Some(sample), Some(position.sample)),
            "the track at the checkpoint, at sample {sample}, was not found again. Start afresh with --force"
        );
        Ok(if self.window.from.is_some() { Admission::First { starts_segment } } else { Admission::Kept })
    }
}

impl State {
    /// Lists the recordings that the output has passed, or `all`, as far as they lie in it.
    pub(super) fn settle_recordings(&mut self, all: bool) -> Result<()> {
        let gate = &mut self.gate;
        let bytes = self.totals.bytes;
        let dropped = gate.dropped;
        let inherited = gate.inherited;
        let ends = |entry: &Value| {
            let (offset, length) = entry["offset"].as_u64().zip(entry["length"].as_u64())?;
            Some([offset, offset + length].map(|end| end.saturating_sub(dropped) + inherited))
        };
        let is_open = gate.is_open;
        let is_due = |entry: &Value| all || ends(entry).is_none_or(|[_, end]| is_open && end <= bytes);
        while let Some(mut entry) = gate.recordings.pop_front_if(|entry| is_due(entry)) {
            if let Some([start, end]) = ends(&entry).filter(|_| gate.first_seen.is_some()) {
                if start >= end.min(bytes) {
                    continue;
                } else if entry["offset"].as_u64() < Some(dropped) {
                    entry["continued"] = true.into();
                }
                entry["offset"] = start.into();
                entry["length"] = (end.min(bytes) - start).into();
            }
            self.recordings.push(&entry)?;
        }
        Ok(())
    }
}

impl Ledger {
    /// Whether the run reads its capture from the first sample on.
    pub(crate) fn has_start_of_capture(&self) -> bool {
        self.state().gate.origin == 0
    }

    /// Keeps only the tracks of a window, and starts the receivers from what they have learned before it.
    #[doc(hidden)]
    pub fn narrow(&self, window: Window, calibrations: Calibrations) {
        let mut state = self.state();
        state.gate.window = window;
        state.calibrations = calibrations;
    }

    /// Calls `stop` once the window has closed. It must not use the ledger.
    #[doc(hidden)]
    pub fn on_close(&self, stop: impl Fn() + Send + 'static) {
        self.state().gate.on_close = Some(Box::new(stop));
    }

    /// Where the window opened and closed.
    #[doc(hidden)]
    pub fn seams(&self) -> Seams {
        self.state().gate.seams
    }

    /// Whether the first track that was found has reached a bound, if that is known.
    #[doc(hidden)]
    pub fn starts_beyond(&self, bound: Bound) -> Option<bool> {
        self.state().gate.first_seen?.against(bound).map(|(own, bound)| own >= bound)
    }

    pub(crate) fn set_origin(&self, sample: u64, rate: Option<f64>) {
        let gate = &mut self.state().gate;
        gate.origin = gate.fixed_origin.unwrap_or(sample);
        gate.origin_s = rate.map_or(0.0, |rate| gate.origin as f64 / rate);
        gate.skipped = sample - gate.origin;
    }

    /// Has the blocks count from this sample, wherever after it the source starts. Their times are then those of a
    /// run from there, to the last bit.
    #[doc(hidden)]
    pub fn fix_origin(&self, sample: u64) {
        self.state().gate.fixed_origin = Some(sample);
    }

    /// The samples from the origin to the first that the source gives.
    #[doc(hidden)]
    pub fn skipped(&self) -> u64 {
        self.state().gate.skipped
    }

    /// Says that the output is to be joined to that of other parts, and which it is, from 1.
    #[doc(hidden)]
    pub fn set_part(&self, index: Option<u64>) {
        let gate = &mut self.state().gate;
        gate.is_part = index.is_some();
        gate.follows_a_part = index > Some(1);
    }

    /// Says that the run has found a fault which holds from there on, and which one that starts later cannot see.
    pub(crate) fn bind_later_parts(&self) {
        self.state().gate.binds_later_parts = true;
    }

    /// Whether it has.
    #[doc(hidden)]
    pub fn binds_later_parts(&self) -> bool {
        self.state().gate.binds_later_parts
    }

    pub(crate) fn is_part(&self) -> bool {
        self.state().gate.is_part
    }

    /// The capture's sample that the blocks count from.
    pub(crate) fn origin(&self) -> u64 {
        self.state().gate.origin
    }

    /// Whether what is no track belongs to the window just now.
    pub(crate) fn is_within_window(&self) -> bool {
        let gate = &self.state().gate;
        gate.is_open
            || (gate.seams.next.is_none() && matches!(gate.window.from, None | Some(Bound::Sample(0))))
    }

    /// Whether another window's output follows this one's.
    pub(crate) fn is_followed(&self) -> bool {
        let gate = &self.state().gate;
        gate.window.is_followed && gate.seams.next.is_some()
    }

    /// Decides on a track, which has `missing` bytes before it and `bytes` of its own.
    pub(crate) fn admit(&self, position: Position, missing: u64, bytes: u64) -> Result<Admission> {
        let state = &mut *self.state();
        let position = Position { sample: position.sample + state.gate.origin, ..position };
        let gate = &mut state.gate;
        let admission = gate.admit(position)?;
        let is_before = gate.seams.first.is_none() || gate.expected.is_some() && gate.seams.next.is_none();
        gate.dropped += match admission {
            Admission::Dropped if is_before => missing + bytes,
            Admission::First { .. } => missing,
            _ => 0,
        };
        state.settle_recordings(false).map(|()| admission)
    }
}
