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

/// A numbering is settled on at least so many rows. An unusual one must suit all but one in so many.
const FEWEST_ROWS: usize = 16;
const ROWS_FOR_A_MISFIT: usize = 64;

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
    misfits: usize,
}

/// Counts for each numbering the rows that it cannot explain.
#[derive(Clone, Debug)]
pub(super) struct NumberSurvey {
    row_cells: f64,
    row_bytes: usize,
    /// The usual one is first.
    candidates: Vec<Candidate>,
    rows: usize,
    last: Option<(u8, Place)>,
}

impl NumberSurvey {
    pub(super) fn new(rows: usize, row_bytes: usize, row_cells: usize) -> Self {
        let counts =
            [Count::FromZero, Count::FromOne, Count::ByTwos, Count::PerArray, Count::PerArrayFromOne];
        let all = [false, true]
            .into_iter()
            .flat_map(|is_checked| counts.map(|count| Numbering { count, is_checked }));
        let candidate = |numbering: Numbering| {
            Some(Candidate { numbering, numbers: numbering.numbers(rows)?, misfits: 0 })
        };
        let candidates = all.filter_map(candidate).collect();
        NumberSurvey { row_cells: row_cells as f64, row_bytes, candidates, rows: 0, last: None }
    }

    pub(super) fn add(&mut self, word: &Word) {
        let is_sure = word.bytes.len() == self.row_bytes && word.weakest() >= SURE;
        let Some(place) = word.place.filter(|_| is_sure) else { return };
        let number = word.bytes[0];
        let earlier = self.last.replace((number, place)).and_then(|(before, from)| {
            let is_in_step =
                |rows: &usize| (from.cells_to(place) - *rows as f64 * self.row_cells).abs() < SLIP;
            Some((before, (1..=FURTHEST).find(is_in_step)?))
        });
        let (before, rows) = earlier.unwrap_or((number, 0));
        for Candidate { numbers, misfits, .. } in &mut self.candidates {
            let fits = numbers.iter().zip(numbers.iter().skip(rows)).any(|pair| pair == (&before, &number));
            *misfits += usize::from(!fits);
        }
        self.rows += 1;
    }

    /// The likeliest numbering, and whether the rows have ruled out every other.
    pub(super) fn verdict(&self) -> (Numbering, bool) {
        let Some(best) = self.candidates.iter().min_by_key(|candidate| candidate.misfits) else {
            return (Numbering::default(), false);
        };
        if ROWS_FOR_A_MISFIT * best.misfits > self.rows && best.numbering != Numbering::default() {
            return (Numbering::default(), false);
        }
        let rivals = self.candidates.iter().filter(|other| other.misfits == best.misfits).count() - 1;
        (best.numbering, rivals == 0 && self.rows >= FEWEST_ROWS)
    }
}
