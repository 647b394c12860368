//! The tracks of one pass, held in a temporary file until all the passes are in.

use std::ops::Range;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::files::{Spill, Ticket};
use crate::packet::{Confidence, Packet, Reliability, Track, Word, Words};

/// A word, with its confidences as runs.
#[derive(Debug, Serialize, Deserialize)]
struct StoredWord {
    bytes: Vec<u8>,
    confidence: Vec<(Confidence, usize)>,
    reliability: Vec<Reliability>,
    corrected: u32,
    as_read: Option<Box<StoredWord>>,
}

impl StoredWord {
    fn of(word: &Word) -> Self {
        StoredWord {
            bytes: word.bytes.clone(),
            confidence: word.confidence.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect(),
            reliability: word.reliability.clone(),
            corrected: word.corrected,
            as_read: word.as_read.as_deref().map(|word| StoredWord::of(word).into()),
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

/// The position, samples, description and words of a track.
type Record = (i64, Range<u64>, Track, Vec<StoredWord>);

/// Tracks of one pass whose distances from one another are known. It is read from the front.
#[derive(Clone, Debug)]
pub(super) struct Run {
    pub(super) pass: usize,
    /// Where its records lie on the pass's spill.
    bytes: Ticket,
    /// The positions of its tracks. They are addresses if it `has_addresses`, and otherwise count from its first.
    pub(super) positions: Range<i64>,
    pub(super) has_addresses: bool,
    /// What is added to the position that a record holds.
    shift: i64,
}

impl Run {
    pub(super) fn shift_by(&mut self, tracks: i64) {
        self.shift += tracks;
        self.positions = self.positions.start + tracks..self.positions.end + tracks;
    }
}

/// The spills of all the passes, and their runs in the order of arrival.
#[derive(Debug, Default)]
pub(super) struct Spool {
    /// Each with the index of its latest run.
    spills: Vec<(Spill<Record>, Option<usize>)>,
    pub(super) runs: Vec<Run>,
}

impl Spool {
    pub(super) fn push(&mut self, packet: &Packet<Words>) -> Result<()> {
        let Some(track) = packet.origin.track.as_deref() else { return Ok(()) };
        let pass = track.captures.first().copied().unwrap_or(0);
        self.spills.resize_with(self.spills.len().max(pass + 1), Default::default);
        let (spill, latest) = &mut self.spills[pass];
        let index = match latest.filter(|_| !track.starts_segment) {
            Some(latest) => {
                let missing = packet.payload.missing_before / packet.payload.byte_count().max(1) as u64;
                self.runs[latest].positions.end += missing as i64 + 1;
                latest
            }
            None => {
                self.runs.push(Run { pass, bytes: 0..0, positions: 0..1, has_addresses: false, shift: 0 });
                *latest.insert(self.runs.len() - 1)
            }
        };
        let run = &mut self.runs[index];
        // The latest address counts, so tracks from before the addresses start again at zero lie below it.
        if let Some(address) = track.address.filter(|_| track.address_is_sure) {
            run.shift_by(address as i64 + 1 - run.positions.end);
            run.has_addresses = true;
        }
        let words = packet.payload.words.iter().map(StoredWord::of).collect();
        let track = Track { captures: vec![pass], ..track.clone() };
        let record: Record = (run.positions.end - 1 - run.shift, packet.origin.span.clone(), track, words);
        let ticket = spill.put(&record)?;
        run.bytes = if run.bytes.is_empty() { ticket } else { run.bytes.start..ticket.end };
        Ok(())
    }

    /// Takes the first track off a run, and gives it with its position.
    pub(super) fn take(&self, run: &mut Run) -> Result<Option<(i64, Packet<Words>)>> {
        if run.bytes.is_empty() {
            return Ok(None);
        }
        let (position, span, track, words) = self.spills[run.pass].0.take_first(&mut run.bytes)?;
        let mut packet = Packet::new(words.into_iter().map(StoredWord::into_word).collect());
        packet.origin.span = span;
        packet.origin.track = Some(track.into());
        Ok(Some((position + run.shift, packet)))
    }
}
