//! Bringing runs that are not counted back into step, where one has lost a unit or has it in pieces.

use std::cmp::Reverse;
use std::ops::Range;

use anyhow::Result;

use super::{Cursor, Merger};
use crate::recover::Identifiable;
use crate::recover::pace::{self, Landmark};
use crate::recover::slip::{self, Meeting};

impl<U: Identifiable> Merger<U> {
    /// Moves an open run further on, with the runs that start within it.
    fn delay(&mut self, index: usize, units: usize) {
        let cursor = &mut self.open[index];
        cursor.position += units as i64;
        self.in_step_until.retain(|pair, _| !pair.contains(&cursor.rest.index));
        let waiting = self.lines[0].iter_mut().filter(|run| run.starts_in == Some(cursor.rest.index));
        waiting.for_each(|run| run.shift_by(units as i64));
        cursor.from_here.shift_by(units as i64);
        cursor.rest.shift_by(units as i64);
        self.lines[0].sort_by_key(|run| Reverse(run.positions.start));
    }

    /// Drops a bad unit of the first open run or of another, if it is a piece of one that the other has whole.
    fn drop_fragment(&mut self, index: usize, landmarks: &[Landmark; 2]) -> Result<bool> {
        let sides = [0, index];
        for (own, other) in [(0, 1), (1, 0)] {
            let unit = &self.open[sides[own]].unit;
            let piece = pace::samples_of(unit).filter(|_| !unit.is_verified());
            let Some(piece) = piece.map(|piece| landmarks[own].cells_of(&piece)) else { continue };
            let Cursor { unit: twin, past, .. } = &self.open[sides[other]];
            // A piece that passes for a shorter block cannot be combined with the whole.
            let current =
                pace::samples_of(twin).filter(|_| twin.is_verified() && twin.is_same(unit) == Some(false));
            let holds_it = |whole: &Range<u64>| pace::is_within(&piece, &landmarks[other].cells_of(whole));
            let is_of_current = current.as_ref().is_some_and(holds_it);
            if is_of_current || past.verified.as_ref().is_some_and(holds_it) {
                let Cursor { mut rest, past, .. } = self.open.remove(sides[own]);
                self.in_step_until.retain(|pair, _| !pair.contains(&rest.index));
                // The first piece of a block keeps that block's position empty.
                rest.shift_by(if is_of_current { 0 } else { -1 });
                return self.advance(rest, past).map(|()| true);
            }
        }
        Ok(false)
    }

    /// What timing says of the units of the first open run and of another: that they are at one place, or that one run
    /// has been changed. `shared` is the last unit that they have in common.
    fn follow_timing(
        &mut self,
        index: usize,
        shared: Option<[Landmark; 2]>,
        meeting: &Meeting,
    ) -> Result<Option<bool>> {
        let [own, theirs] = meeting.units_before;
        let Some(next) = meeting.landmarks.as_ref().filter(|_| own.max(theirs) <= pace::MOST_TIMED) else {
            return Ok(None);
        };
        let has_shared = shared.is_some();
        let mut landmarks = shared.unwrap_or_else(|| next.clone());
        if has_shared && !Landmark::prove(&mut landmarks, next) {
            return Ok(None);
        }
        if self.drop_fragment(index, &landmarks)? {
            return Ok(Some(true));
        }
        let [lead, other] = [0, index].map(|side| &self.open[side].unit);
        let Some([here, there]) = self.places(index, &landmarks) else { return Ok(None) };
        let may_be_one = own > 0 && theirs > 0 && lead.is_same(other).is_none();
        match (pace::is_before(&here, &there), pace::is_before(&there, &here)) {
            (false, false) if may_be_one => return Ok(Some(false)),
            (true, _) if has_shared && own > 0 => self.delay(index, 1),
            (_, true) if has_shared && theirs > 0 => self.delay(0, 1),
            _ => return Ok(None),
        }
        Ok(Some(true))
    }

    /// The cells of the units of the first open run and of another, from these landmarks.
    fn places(&self, index: usize, landmarks: &[Landmark; 2]) -> Option<[Range<f64>; 2]> {
        let [here, there] = [0, index].map(|side| pace::samples_of(&self.open[side].unit));
        Some([landmarks[0].cells_of(&here?), landmarks[1].cells_of(&there?)])
    }

    /// Equal units are two if their timing says so, since each run may have lost another. Tells whether it has parted them.
    fn part_equal_units(&mut self, index: usize, shared: Option<[Landmark; 2]>) -> Result<bool> {
        let places = shared.as_ref().and_then(|shared| self.places(index, shared));
        if !places
            .is_some_and(|[here, there]| pace::is_before(&here, &there) || pace::is_before(&there, &here))
        {
            return Ok(false);
        }
        let rests = [0, index].map(|side| self.open[side].from_here.clone());
        let Some(meeting) = slip::next_meeting(&self.runs, rests, pace::MOST_TIMED)? else {
            return Ok(false);
        };
        Ok(self.follow_timing(index, shared, &meeting)? == Some(true))
    }

    /// If a run that is not counted has slipped against the first that is open, changes one of the two, and tells so.
    pub(super) fn undo_slip(&mut self, index: usize) -> Result<bool> {
        let pair = [0, index].map(|side| self.open[side].rest.index);
        let position = self.open[0].position;
        if self.open[index].rest.is_counted {
            return Ok(false);
        }
        let verdict = self.open[0].unit.is_same(&self.open[index].unit);
        let landmark = |pair: [usize; 2]| self.landmarks.get(&pair).cloned();
        let shared: Option<[Landmark; 2]> = landmark(pair).zip(landmark([pair[1], pair[0]])).map(Into::into);
        if verdict == Some(true) {
            return self.part_equal_units(index, shared);
        }
        if let Some(shared) = &shared
            && self.drop_fragment(index, shared)?
        {
            return Ok(true);
        }
        if verdict.is_none() && self.in_step_until.get(&pair).is_some_and(|&end| position < end) {
            return Ok(false);
        }
        let Some(meeting) = slip::next_meeting(
            &self.runs,
            [0, index].map(|side| self.open[side].from_here.clone()),
            usize::MAX,
        )?
        else {
            self.in_step_until.insert(pair, i64::MAX);
            return Ok(false);
        };
        let [own, theirs] = meeting.units_before;
        if own + theirs > 0
            && let Some(has_slipped) = self.follow_timing(index, shared, &meeting)?
        {
            return Ok(has_slipped);
        }
        // Counting is enough only if both have equally many units up to there, or if they never meet again.
        if own == theirs && (own == 0 || verdict.is_none()) {
            self.in_step_until.insert(pair, position + own as i64);
            return Ok(false);
        }
        // Tape marks and equal blocks make no meeting, but one run may just lack some of those that the other has.
        let (few, many) =
            if own < theirs { ((0, own), (index, theirs)) } else { ((index, theirs), (0, own)) };
        let ahead = |(side, count): (usize, usize)| (&self.open[side].from_here, count);
        if few.1 > 0 && verdict.is_some() && slip::is_among(&self.runs, ahead(few), ahead(many))? {
            self.delay(few.0, 1);
            return Ok(true);
        }
        if own > 0 || (self.open[0].past.has_begun && !self.open[index].past.has_begun) {
            self.open[index].past.unplaced = theirs;
        }
        if own > 0 {
            self.delay(index, own)
        } else {
            self.delay(0, theirs)
        }
        Ok(true)
    }

    /// Notes a unit that two runs which are not counted have both verified.
    pub(super) fn set_landmarks(&mut self, here: &[Cursor<U>]) {
        let verified = || here.iter().filter(|cursor| !cursor.rest.is_counted && cursor.unit.is_verified());
        for (own, other) in verified().flat_map(|own| verified().map(move |other| (own, other))) {
            let pair = [own.rest.index, other.rest.index];
            let landmarks = Landmark::at(&own.unit, &own.rest).zip(Landmark::at(&other.unit, &other.rest));
            if let Some((landmark, _)) = landmarks.filter(|_| pair[0] != pair[1]) {
                self.landmarks.insert(pair, landmark);
            }
        }
    }
}
