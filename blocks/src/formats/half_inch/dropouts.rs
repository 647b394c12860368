//! Finding where a track of NRZI has dropped out.
//!
//! A lost pulse reads as a sure zero, so only parity shows the loss. A Viterbi search, whose state is the track that is
//! out, finds the one that is silent wherever parity fails.

use std::ops::Range;

use super::{MOST_TRACKS, Row, nats};

/// In nats: how unlikely it is that a track drops out at a given row, that a pulse is seen while it is out, and that
/// such a pulse is a click.
const ONSET: f32 = 11.0;
const PULSE: f32 = 2.0;
const CLICK: f32 = 4.0;
/// The state in which no track is out.
const NONE: usize = MOST_TRACKS;

/// Some rows in which one track is out.
#[derive(Clone, Debug)]
pub(super) struct Dropout {
    pub(super) track: usize,
    pub(super) rows: Range<usize>,
    /// For each track, the nats by which it is a worse explanation.
    pub(super) rivals: [f32; MOST_TRACKS],
}

struct Costs<'a> {
    rows: &'a [Row],
    fails: &'a [bool],
    tracks: usize,
}

impl Costs<'_> {
    fn of(&self, row: usize, state: usize) -> f32 {
        let softs = &self.rows[row][..self.tracks];
        let weakest = || softs.iter().map(|&soft| nats(soft)).fold(f32::MAX, f32::min);
        match (softs.get(state), self.fails[row]) {
            (None, false) => 0.0,
            (None, true) => weakest(),
            (Some(&soft), false) => PULSE.min(nats(soft.max(0))),
            (Some(&soft), true) if soft > 0 => (PULSE + CLICK).min(nats(soft)),
            (Some(_), true) => 0.0,
        }
    }

    /// The likeliest state of each row.
    fn path(&self) -> Vec<u8> {
        let states = || (0..self.tracks).chain([NONE]);
        let mut metrics = [ONSET; NONE + 1];
        metrics[NONE] = 0.0;
        let mut choices = Vec::with_capacity(self.rows.len());
        let best = |metrics: &[f32]| {
            states().rev().min_by(|&a, &b| metrics[a].total_cmp(&metrics[b])).unwrap_or(NONE)
        };
        for row in 0..self.rows.len() {
            let from = best(&metrics);
            let least = metrics[from];
            let mut choice = [0; NONE + 1];
            for state in states() {
                let stay = metrics[state] - least;
                let enter = if state == NONE { 0.0 } else { ONSET };
                choice[state] = if stay <= enter { state } else { from } as u8;
                metrics[state] = stay.min(enter) + self.of(row, state);
            }
            choices.push(choice);
        }
        let mut state = best(&metrics) as u8;
        let mut path = vec![0; self.rows.len()];
        for (own, choice) in path.iter_mut().zip(&choices).rev() {
            *own = state;
            state = choice[usize::from(state)];
        }
        path
    }

    fn dropout(&self, track: usize, rows: Range<usize>) -> Option<Dropout> {
        let first = rows.clone().find(|&row| self.fails[row])?;
        let last = rows.clone().rfind(|&row| self.fails[row])?;
        let cost = |state: usize| (first..=last).map(|row| self.of(row, state)).sum::<f32>();
        let own = cost(track);
        let rivals =
            std::array::from_fn(|other| if other < self.tracks { cost(other) - own } else { f32::MAX });
        Some(Dropout { track, rows: first..last + 1, rivals })
    }
}

/// `fails` has the rows whose parity is wrong.
pub(super) fn find(rows: &[Row], fails: &[bool], tracks: usize) -> Vec<Dropout> {
    let costs = Costs { rows, fails, tracks };
    let mut start = 0;
    let mut found = Vec::new();
    for run in costs.path().chunk_by(|a, b| a == b) {
        let state = usize::from(run[0]);
        found.extend((state != NONE).then(|| costs.dropout(state, start..start + run.len())).flatten());
        start += run.len();
    }
    found
}
