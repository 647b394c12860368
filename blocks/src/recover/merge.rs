//! Joining several passes over one tape, track by track and row by row.

use std::collections::VecDeque;

use anyhow::Result;

use super::spool::{Run, Spool};
use super::{align, are_the_same, combine};
use crate::output::{LONGEST_SKIP, Ledger};
use crate::packet::{Confidence, Packet, Words};
use crate::runtime::{Junction, Serial};

/// Adds the tracks of one more capture, on its `second` input, to those of the captures before.
#[derive(Clone, Copy, Debug)]
pub struct NextPass(pub usize);

impl Junction for NextPass {
    type Item = Packet<Words>;

    fn join(&mut self, [earlier, next]: &mut [VecDeque<Packet<Words>>; 2], out: &mut Vec<Packet<Words>>) {
        next.iter_mut()
            .flat_map(|packet| &mut packet.origin.track)
            .for_each(|track| track.captures = vec![self.0]);
        out.extend(earlier.drain(..).chain(next.drain(..)));
    }
}

/// A run that is being read, and its next track.
struct Cursor {
    position: i64,
    track: Packet<Words>,
    rest: Run,
}

/// Takes the ordered tracks of all the passes, and once they have ended, gives each track once with the best of each.
///
/// Passes may start anywhere and overlap in any way, so they wait in temporary files.
pub struct MergePasses {
    ledger: Ledger,
    spool: Spool,
    /// Each line's runs, the latest first, with any track that was already taken from one.
    lines: VecDeque<Vec<(Run, Option<Box<Cursor>>)>>,
    open: Vec<Cursor>,
    /// The position of the last track given from this line.
    last: Option<i64>,
    given: u64,
}

fn absorb(merged: &mut Packet<Words>, other: &Packet<Words>, is_the_same: bool) {
    let has_verified = |rows: &Words| rows.words.iter().any(|row| row.weakest() >= Confidence::VERIFIED);
    let is_in_doubt = !is_the_same && has_verified(&merged.payload) && has_verified(&other.payload);
    let rows = &mut merged.payload.words;
    rows.iter_mut().zip(&other.payload.words).for_each(|(row, other)| combine(row, other));
    let (Some(track), Some(other)) = (merged.origin.track.as_deref_mut(), other.origin.track.as_deref())
    else {
        return;
    };
    // With no row in common, only their places say that they are one track. The outer code must bear that out.
    if is_in_doubt {
        rows.iter_mut()
            .flat_map(|row| &mut row.confidence)
            .for_each(|sure| *sure = Confidence::UNCHECKED.min(*sure));
    }
    track.captures.extend(&other.captures);
    track.address = if track.address_is_sure { track.address } else { other.address.or(track.address) };
    track.auxiliary = track.auxiliary.take().or(other.auxiliary.clone());
    track.partial = track.partial && other.partial;
    track.unplaced = track.unplaced && other.unplaced;
    track.attempts += other.attempts;
    if rows.len() > 1 {
        track.count_rows(rows);
    } else {
        track.rows_read = track.rows_read.max(other.rows_read);
        track.rows_lost = track.rows_lost.min(other.rows_lost);
    }
}

impl MergePasses {
    /// What does not fit together goes to `ledger` as a note.
    pub fn new(ledger: Ledger) -> Self {
        MergePasses {
            ledger,
            spool: Spool::default(),
            lines: VecDeque::new(),
            open: Vec::new(),
            last: None,
            given: 0,
        }
    }

    fn advance(&mut self, mut rest: Run) -> Result<()> {
        let next = self.spool.take(&mut rest)?;
        self.open.extend(next.map(|(position, track)| Cursor { position, track, rest }));
        Ok(())
    }

    /// Opens the runs that have begun, and gives the next position and whether a run leads up to it.
    fn next_position(&mut self) -> Result<Option<(i64, bool)>> {
        while let Some(line) = self.lines.front_mut() {
            let next = self.open.iter().map(|cursor| cursor.position).min();
            match line.pop_if(|(run, _)| next.is_none_or(|next| run.positions.start <= next)) {
                Some((_, Some(cursor))) => self.open.push(*cursor),
                Some((run, None)) => self.advance(run)?,
                None if next.is_none() => (_, self.last) = (self.lines.pop_front(), None),
                None => {
                    let spans_gap = |cursor: &Cursor| Some(cursor.rest.positions.start) <= self.last;
                    return Ok(next.map(|next| (next, self.open.iter().any(spans_gap))));
                }
            }
        }
        Ok(None)
    }

    fn merge_at(&mut self, position: i64) -> Result<Option<Packet<Words>>> {
        let mut here: Vec<Cursor> = self.open.extract_if(.., |cursor| cursor.position == position).collect();
        let is_unplaced =
            |cursor: &Cursor| cursor.track.origin.track.as_ref().is_some_and(|track| track.unplaced);
        here.sort_by_key(|cursor| (is_unplaced(cursor), cursor.rest.pass));
        let mut merged: Option<Packet<Words>> = None;
        for cursor in here {
            let verdict =
                merged.as_ref().and_then(|merged| are_the_same(&merged.payload, &cursor.track.payload));
            match (&mut merged, verdict) {
                (Some(_), None | Some(false)) if is_unplaced(&cursor) => {}
                (Some(_), Some(false)) => {
                    self.ledger.note(format!(
                        "capture {} has other data than an earlier one at the same place. From there on it is given apart, after them",
                        cursor.rest.pass + 1
                    ));
                    self.lines.push_back(vec![(cursor.rest.clone(), Some(cursor.into()))]);
                    continue;
                }
                (Some(merged), _) => absorb(merged, &cursor.track, verdict.is_some()),
                (None, _) => merged = Some(cursor.track),
            }
            self.advance(cursor.rest)?;
        }
        Ok(merged)
    }
}

impl Serial for MergePasses {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], _: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.spool.push(packet))
    }

    fn finish(&mut self, _: &mut Vec<Packet<Words>>) -> Result<()> {
        for mut line in align::lines(&self.spool)? {
            line.sort_by_key(|run| std::cmp::Reverse(run.positions.start));
            self.lines.push_back(line.into_iter().map(|run| (run, None)).collect());
        }
        if self.lines.len() > 1 {
            self.ledger.note("some tracks have neither an address nor a row in common with the others, and are given apart");
        }
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<Packet<Words>>) -> Result<bool> {
        let Some((position, is_within_a_run)) = self.next_position()? else { return Ok(false) };
        let lines = self.lines.len();
        let Some(mut packet) = self.merge_at(position)? else { return Ok(true) };
        let skipped = self.last.replace(position).map(|last| (position - last - 1) as u64);
        let missing = skipped.filter(|&tracks| is_within_a_run || tracks <= LONGEST_SKIP);
        packet.payload.missing_before = missing.unwrap_or(0) * packet.payload.byte_count() as u64;
        if let Some(track) = &mut packet.origin.track {
            // The tracks before may have come from a run that has just proved to be another recording.
            track.starts_segment = missing.is_none() || self.lines.len() > lines;
        }
        packet.origin.index = self.given;
        self.given += 1;
        out.push(packet);
        Ok(true)
    }
}
