//! The ways in which the rows of a track may be numbered, and finding which one a tape has.
//!
//! MIL-STD-2179A (5.1.4.2.5) and STANAG 7024 Annex B (201.3.3.14) say only that a row bears its number.

use serde::{Deserialize, Serialize};

use crate::ecc::ReedSolomon;
use crate::packet::{Confidence, Place, Word};

/// The rows of an array, and those of them that are the outer code's checks.
const ARRAY_ROWS: usize = 128;
const CHECK_ROWS: usize = 10;

/// A row's number counts with so much evidence from the inner code.
const SURE: Confidence = Confidence::from_bits(34);

/// Two rows are compared if they lie up to so many apart, and in step to so many cells.
const FURTHEST: usize = 3;
const SLIP: f64 = 32.0;

/// A preamble tells the place of so many rows after it. A postamble lies where a lost row would, and tells nothing.
const FURTHEST_FROM_A_LABEL: usize = 16;

/// A numbering is settled on at least so many rows. An unusual one must suit all but one in so many.
const FEWEST_ROWS: usize = 16;
const ROWS_FOR_A_MISFIT: usize = 64;

/// The labels that settle what the rows leave open.
const FEWEST_LABELS: usize = 2;

/// How the numbers run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Count {
    /// 0, 1, 2 … through the track.
    #[default]
    FromZero,
    /// 1, 2, 3 … through the track.
    FromOne,
    /// 0, 2, 4 …, as those of the first of two arrays do.
    ByTwos,
    /// 0, 0, 1, 1 …, where two arrays take turns.
    PerArray,
    /// 1, 1, 2, 2 …
    PerArrayFromOne,
}

/// How the rows of a track are numbered. The default is ID-1's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbering {
    count: Count,
    is_checked: bool,
}

impl Numbering {
    /// If it `is_checked`, the outer code covers the numbers too, and its checks take the place of the last ten.
    pub fn new(count: Count, is_checked: bool) -> Self {
        Numbering { count, is_checked }
    }

    /// The number of each of so many rows, if it can number them.
    pub(super) fn numbers(self, rows: usize) -> Option<Vec<u8>> {
        let arrays = Some(rows / ARRAY_ROWS).filter(|_| rows.is_multiple_of(ARRAY_ROWS));
        let number = |row: usize| match (self.count, arrays) {
            (Count::FromZero, _) => Some(row),
            (Count::FromOne, _) => Some(row + 1),
            (Count::ByTwos, Some(1)) => Some(2 * row),
            (Count::PerArray, Some(2)) => Some(row / 2),
            (Count::PerArrayFromOne, Some(2)) => Some(row / 2 + 1),
            _ => None,
        };
        let mut numbers: Vec<u8> = (0..rows).map(|row| Some(number(row)? as u8)).collect::<Option<_>>()?;
        if self.is_checked {
            let arrays = arrays?;
            let outer = ReedSolomon::new(0x11D, 0, ARRAY_ROWS, CHECK_ROWS).ok()?;
            for array in 0..arrays {
                let mut column: Vec<u8> = numbers[array..].iter().step_by(arrays).copied().collect();
                outer.encode(&mut column);
                numbers[array..]
                    .iter_mut()
                    .step_by(arrays)
                    .zip(column)
                    .for_each(|(number, own)| *number = own);
            }
        }
        Some(numbers)
    }
}

impl std::fmt::Display for Numbering {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let count = match self.count {
            Count::FromZero => "from 0",
            Count::FromOne => "from 1",
            Count::ByTwos => "by twos",
            Count::PerArray => "within each array",
            Count::PerArrayFromOne => "within each array, from 1",
        };
        let checks = if self.is_checked { ", with the outer checks over them" } else { "" };
        write!(f, "the rows are numbered {count}{checks}")
    }
}

#[derive(Clone, Debug)]
struct Candidate {
    numbering: Numbering,
    numbers: Vec<u8>,
    /// Where in the track it may put the last row.
    places: Vec<usize>,
    misfits: usize,
    /// The rows that it puts at the wrong distance from a preamble.
    label_misfits: usize,
}

impl Candidate {
    /// Takes the next row, which may be known to lie so many after the last.
    fn follow(&mut self, number: u8, rows: Option<usize>) {
        let Candidate { numbers, places, .. } = self;
        let goes_on = |place: &mut usize| {
            *place += rows.unwrap_or(numbers.len());
            numbers.get(*place) == Some(&number)
        };
        places.retain_mut(goes_on);
        if places.is_empty() {
            places.extend((0..numbers.len()).filter(|&place| numbers[place] == number));
            self.misfits += usize::from(rows.is_some() || places.is_empty());
        }
    }
}

/// Where a track's frames lie, in cells after the sync of row 0.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spacing {
    pub(super) row: f64,
    pub(super) preamble: f64,
}

/// Counts for each numbering the rows that it cannot explain.
#[derive(Clone, Debug)]
pub(super) struct NumberSurvey {
    spacing: Spacing,
    row_bytes: usize,
    /// The usual one is first.
    candidates: Vec<Candidate>,
    rows: usize,
    last: Option<(u8, Place)>,
    /// The frames since then that are no rows, and so may be a preamble.
    others: Vec<Place>,
}

impl NumberSurvey {
    pub(super) fn new(rows: usize, row_bytes: usize, spacing: Spacing) -> Self {
        let counts =
            [Count::FromZero, Count::FromOne, Count::ByTwos, Count::PerArray, Count::PerArrayFromOne];
        let all = [false, true]
            .into_iter()
            .flat_map(|is_checked| counts.map(|count| Numbering { count, is_checked }));
        let candidate = |numbering: Numbering| {
            Some(Candidate {
                numbering,
                numbers: numbering.numbers(rows)?,
                places: Vec::new(),
                misfits: 0,
                label_misfits: 0,
            })
        };
        let candidates = all.filter_map(candidate).collect();
        NumberSurvey { spacing, row_bytes, candidates, rows: 0, last: None, others: Vec::new() }
    }

    /// The whole rows in so many cells, if they are few and that is all.
    fn rows_in(&self, cells: f64) -> Option<usize> {
        (0..=FURTHEST_FROM_A_LABEL).find(|&rows| (cells - rows as f64 * self.spacing.row).abs() < SLIP)
    }

    pub(super) fn add(&mut self, word: &Word) {
        let Some(place) = word.place else { return };
        if word.bytes.len() != self.row_bytes || word.weakest() < SURE {
            self.others.drain(..self.others.len().saturating_sub(2 * FURTHEST_FROM_A_LABEL));
            return self.others.push(place);
        }
        let number = word.bytes[0];
        let others = std::mem::take(&mut self.others);
        let mut from_preamble = others.iter().map(|other| other.cells_to(place) + self.spacing.preamble);
        if let Some(row) = from_preamble.find_map(|cells| self.rows_in(cells)) {
            for Candidate { numbers, label_misfits, .. } in &mut self.candidates {
                *label_misfits += usize::from(numbers.get(row) != Some(&number));
            }
        }
        let earlier = self.last.replace((number, place));
        let rows = earlier.and_then(|(_, from)| self.rows_in(from.cells_to(place)));
        let rows = rows.filter(|rows| (1..=FURTHEST).contains(rows));
        self.candidates.iter_mut().for_each(|candidate| candidate.follow(number, rows));
        self.rows += 1;
    }

    /// The likeliest numbering, and whether the rows have ruled out every other.
    pub(super) fn verdict(&self) -> (Numbering, bool) {
        // No code protects a label, so the labels only decide between numberings that suit the rows alike.
        let faults = |candidate: &&Candidate| (candidate.misfits, candidate.label_misfits);
        let Some(best) = self.candidates.iter().min_by_key(faults) else {
            return (Numbering::default(), false);
        };
        if ROWS_FOR_A_MISFIT * best.misfits > self.rows && best.numbering != Numbering::default() {
            return (Numbering::default(), false);
        }
        let is_rival = |other: &&Candidate| {
            other.misfits == best.misfits && other.label_misfits < best.label_misfits + FEWEST_LABELS
        };
        let rivals = self.candidates.iter().filter(is_rival).count() - 1;
        (best.numbering, rivals == 0 && self.rows >= FEWEST_ROWS)
    }
}
