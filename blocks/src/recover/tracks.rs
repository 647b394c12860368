//! A track or a scan as a unit: its identity, and how two readings of it combine.

use std::collections::VecDeque;
use std::ops::Range;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Identifiable, Merged, Merger, Placement, Unit, add_pass, capture_name, mark_of};
use crate::output::Ledger;
use crate::packet::{Confidence, Packet, Reliability, Track, Word, Words, is_constant};
use crate::runtime::{Junction, Serial};

/// The bytes that two readings must both have, to tell by their likeness whether they are one track.
const FEWEST_COMPARED: usize = 256;

/// The identification of a track counts if it has read so many rows for each that it has lost.
const CLEAR_ROWS: u32 = 10;

/// A word, with its confidences as runs.
#[derive(Debug, Serialize, Deserialize)]
pub struct SpilledWord {
    bytes: Vec<u8>,
    confidence: Vec<(Confidence, usize)>,
    reliability: Vec<Reliability>,
    corrected: u32,
    as_read: Option<Box<SpilledWord>>,
}

impl SpilledWord {
    fn of(word: &Word) -> Self {
        SpilledWord {
            bytes: word.bytes.clone(),
            confidence: word.confidence.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect(),
            reliability: word.reliability.clone(),
            corrected: word.corrected,
            as_read: word.as_read.as_deref().map(|word| SpilledWord::of(word).into()),
        }
    }

    fn into_word(self) -> Word {
        let confidence =
            self.confidence.into_iter().flat_map(|(level, count)| std::iter::repeat_n(level, count));
        Word {
            reliability: self.reliability,
            corrected: self.corrected,
            as_read: self.as_read.map(|word| word.into_word().into()),
            ..Word::with_confidence(self.bytes, confidence.collect())
        }
    }
}

impl Unit for Packet<Words> {
    fn placement(&self) -> Option<Placement> {
        let track = self.origin.track.as_deref()?;
        Some(Placement {
            capture: track.captures.first().copied().unwrap_or(0),
            samples: track.extent.start as u64..track.extent.end as u64,
            samples_per_cell: Some(track.samples_per_cell),
            address: track.address.filter(|_| track.address_is_sure),
            needs_neighbour: track.address_is_sure && track.claimed_addresses.len() < 2,
            is_counted: true,
            missing_before: self.payload.missing_before / self.payload.byte_count().max(1) as u64,
            starts_segment: track.starts_segment,
            is_guessed: track.unplaced,
        })
    }

    fn is_verified(&self) -> bool {
        let is_placed = self.origin.track.as_ref().is_none_or(|track| !track.unplaced);
        is_placed && self.payload.words.iter().all(Word::is_verified)
    }
}

impl Identifiable for Packet<Words> {
    type Spilled = (Range<u64>, Option<Box<Track>>, Vec<SpilledWord>);

    const FEWEST_VOTES: usize = 3;

    fn spilled(&self) -> Self::Spilled {
        let words = self.payload.words.iter().map(SpilledWord::of).collect();
        (self.origin.span.clone(), self.origin.track.clone(), words)
    }

    fn restored((span, mut track, words): Self::Spilled) -> Self {
        track.iter_mut().for_each(|track| track.captures.resize(1, 0));
        let mut packet = Packet::new(words.into_iter().map(SpilledWord::into_word).collect());
        packet.origin.span = span;
        packet.origin.track = track;
        packet
    }

    /// Each verified row, with its number.
    fn marks(&self) -> Vec<u64> {
        let rows = self.payload.words.iter().enumerate().filter(|(_, row)| row.is_verified());
        rows.map(|(number, row)| mark_of((number, &row.bytes))).collect()
    }

    fn is_same(&self, other: &Self) -> Option<bool> {
        are_the_same(&self.payload, &other.payload)
    }

    fn labels_agree(&self, other: &Self) -> Option<bool> {
        let [own, theirs] = [self, other].map(|unit| {
            let track = unit
                .origin
                .track
                .as_deref()
                .filter(|track| track.rows_read > CLEAR_ROWS * track.rows_lost)?;
            track.identification.as_ref()
        });
        Some(own? == theirs?)
    }

    /// The rows of the outer checks vary, whatever the data.
    fn is_fill(&self) -> bool {
        let verified = || self.payload.words.iter().filter(|row| row.is_verified());
        2 * verified().filter(|row| is_constant(&row.bytes)).count() > verified().count()
    }
}

/// Takes into `row` what another reading of it adds, with noise of its own.
fn combine(row: &mut Word, other: &Word) {
    if other.weakest() > row.weakest() && other.weakest() > Confidence::UNCHECKED {
        let as_read = row.as_read.take();
        *row = other.clone();
        return combine_as_read(row, as_read.as_deref());
    }
    // Bytes that no code has checked yet  are combined one by one.
    if row.weakest() <= Confidence::UNCHECKED {
        row.combine_bytes(other);
    }
    combine_as_read(row, other.as_read.as_deref());
}

fn combine_as_read(row: &mut Word, other: Option<&Word>) {
    match (&mut row.as_read, other) {
        (Some(own), Some(other)) => own.combine_bytes(other),
        (own, other) => *own = own.take().or(other.cloned().map(Box::new)),
    }
}

/// Whether two readings are of the same track, if they have anything in common to tell by.
fn are_the_same(a: &Words, b: &Words) -> Option<bool> {
    if a.words.len() != b.words.len() || a.byte_count() != b.byte_count() {
        return Some(false);
    }
    let mut verified = 0;
    let mut compared = 0;
    let mut differing = 0;
    for (a, b) in a.words.iter().zip(&b.words) {
        if a.is_verified() && b.is_verified() {
            if a.bytes != b.bytes {
                return Some(false);
            }
            verified += 1;
        }
        let (a, b) = a.as_read.as_deref().zip(b.as_read.as_deref()).unwrap_or((a, b));
        for place in (0..a.bytes.len().min(b.bytes.len()))
            .filter(|&n| a.confidence[n].min(b.confidence[n]) > Confidence::ERASED)
        {
            compared += 1;
            differing += usize::from(a.bytes[place] != b.bytes[place]);
        }
    }
    (verified > 0 || compared >= FEWEST_COMPARED).then_some(verified > 0 || differing < compared / 2)
}

fn absorb(merged: &mut Packet<Words>, other: &Packet<Words>) {
    let has_verified = |rows: &Words| rows.words.iter().any(Word::is_verified);
    let is_unproved =
        merged.is_same(other).is_none() && has_verified(&merged.payload) && has_verified(&other.payload);
    let rows = &mut merged.payload.words;
    rows.iter_mut().zip(&other.payload.words).for_each(|(row, other)| combine(row, other));
    let Some(track) = merged.origin.track.as_deref_mut() else { return };
    let Some(other) = other.origin.track.as_deref() else { return };
    // With no row in common, only their places say that they are one track. The outer code must bear that out.
    if is_unproved {
        rows.iter_mut()
            .flat_map(|row| &mut row.confidence)
            .for_each(|sure| *sure = Confidence::UNCHECKED.min(*sure));
    }
    track.captures.extend(&other.captures);
    track.address = if track.address_is_sure { track.address } else { other.address.or(track.address) };
    track.auxiliary = track.auxiliary.take().or(other.auxiliary.clone());
    track.partial &= other.partial;
    track.unplaced &= other.unplaced;
    track.attempts += other.attempts;
    if rows.len() > 1 {
        track.count_rows(rows);
    } else {
        track.rows_read = track.rows_read.max(other.rows_read);
        track.rows_lost = track.rows_lost.min(other.rows_lost);
    }
}

/// Adds the tracks of one more capture, on its `second` input, to those of the captures before.
#[derive(Clone, Copy, Debug)]
pub struct NextPass(pub usize);

impl Junction for NextPass {
    type Item = Packet<Words>;

    fn join(&mut self, waiting: &mut [VecDeque<Packet<Words>>; 2], out: &mut Vec<Packet<Words>>) {
        add_pass(waiting, out, |packet| {
            packet.origin.track.iter_mut().for_each(|track| track.captures = vec![self.0])
        });
    }
}

/// Takes the ordered tracks of all the passes, and once they have ended, gives each track once with the best of each.
pub struct MergePasses {
    ledger: Ledger,
    merger: Merger<Packet<Words>>,
    given: u64,
}

impl MergePasses {
    /// What does not fit together goes to `ledger` as a note.
    pub fn new(ledger: Ledger) -> Self {
        MergePasses { ledger, merger: Merger::default(), given: 0 }
    }
}

impl Serial for MergePasses {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], _: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.merger.push(packet))
    }

    fn finish(&mut self, _: &mut Vec<Packet<Words>>) -> Result<()> {
        if !self.merger.align()? {
            self.ledger.note("some tracks have no row in common with the others, and no address that places them, so they are given apart");
        }
        self.merger.guesses(capture_name).into_iter().for_each(|guess| self.ledger.note(guess));
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<Packet<Words>>) -> Result<bool> {
        let Some(Merged { mut readings, missing_before, starts_segment, is_unplaced }) =
            self.merger.next_unit()?
        else {
            self.ledger.change_unread(|all| {
                all.retain(|unread| !self.merger.has_elsewhere(unread.capture, &unread.range()))
            });
            for capture in self.merger.conflicting() {
                self.ledger.note(format!(
                    "capture {} has other data than an earlier one at the same place. From there on it is given apart, after them",
                    capture + 1
                ));
            }
            return Ok(false);
        };
        let mut packet = readings.remove(0);
        readings.iter().for_each(|other| absorb(&mut packet, other));
        packet.payload.missing_before = missing_before * packet.payload.byte_count() as u64;
        if let Some(track) = &mut packet.origin.track {
            track.starts_segment = starts_segment;
            track.unplaced |= is_unplaced;
        }
        packet.origin.index = self.given;
        self.given += 1;
        out.push(packet);
        Ok(true)
    }
}
