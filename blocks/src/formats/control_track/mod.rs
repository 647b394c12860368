//! The control track: the servo words of ID-1, MIL-STD-2179A, 8 mm and Hi8 (STANAG 7024 Annex A, 5.7), and the
//! square wave of DCRsi (Annex D, 6.10).
//!
//! The figure with the word's layout is lost. The fields come in the order of the text. [`ControlFrame`] has each from
//! its least significant bit, as everything else in Annex A is, and [`ControlDeframer`] finds the order from the tape.

mod order;

use anyhow::{Context, Result};
pub use order::{BitOrder, ControlDeframer, ControlFramer};
use serde_json::Value;

use crate::channel::Run;
use crate::code::{RunFrame, mark_runs, read_mark};
use crate::output::{Quality, Row, Tabular};
use crate::packet::{Origin, Payload};

/// The runs of the sync, 11101000, which breaks the rule of bi-phase mark.
const SYNC: [u8; 4] = [3, 1, 1, 3];
const NUMBER_BITS: usize = 23;
const HOME_BITS: usize = 4;
const BITS: usize = NUMBER_BITS + HOME_BITS + 1;

/// One period of a control track.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum ControlFrame {
    /// A servo word.
    Word {
        /// The number of the track set.
        track_set: u32,
        /// Which heads recorded it.
        home_track: u32,
        /// The parity is even, as it should be.
        parity_ok: bool,
        /// The word before or after has the next number.
        in_sequence: bool,
    },
    /// A cycle of the square wave: one revolution of the scanner.
    Cycle,
}

impl Payload for ControlFrame {
    const NAME: &'static str = "control frames";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend(self.runs());
    }
}

impl RunFrame for ControlFrame {
    const TRACK: &str = "a control track";
    const LONGEST: usize = SYNC.len() + 2 * BITS;

    fn runs(&self) -> Vec<u8> {
        let ControlFrame::Word { track_set, home_track, .. } = *self else { return vec![1, 1] };
        let fields = track_set | home_track << NUMBER_BITS;
        let word = fields | (fields.count_ones() & 1) << (BITS - 1);
        SYNC.into_iter().chain(mark_runs((0..BITS).map(|bit| word >> bit & 1 == 1))).collect()
    }

    fn read(runs: &[Run], before: Option<&Self>) -> Option<(Self, usize)> {
        // No word has this many equal runs in a row.
        let steady = if before == Some(&ControlFrame::Cycle) { 2 } else { Self::LONGEST };
        if runs[0].high && runs.get(..steady).is_some_and(|runs| runs.iter().all(|run| run.halves == 1)) {
            return Some((ControlFrame::Cycle, 2));
        }
        let (sync, rest) = runs.split_first_chunk()?;
        let (bits, used) = read_mark(Some(rest).filter(|_| sync.map(|run| run.halves) == SYNC)?, BITS)?;
        let word = bits.iter().rfold(0u32, |word, &bit| word << 1 | u32::from(bit));
        let track_set = word % (1 << NUMBER_BITS);
        let home_track = (word >> NUMBER_BITS) % (1 << HOME_BITS);
        let parity_ok = word.count_ones() % 2 == 0;
        let frame = ControlFrame::Word { track_set, home_track, parity_ok, in_sequence: false };
        Some((frame, SYNC.len() + used))
    }

    fn compare(&mut self, next: &mut Self) {
        if let (
            Self::Word { track_set: a, in_sequence: first, .. },
            Self::Word { track_set: b, in_sequence: second, .. },
        ) = (self, next)
        {
            // 8 mm counts down through its lead-in.
            *second = matches!(b.wrapping_sub(*a).wrapping_add(1) % (1 << NUMBER_BITS), 0 | 2);
            *first |= *second;
        }
    }
}

impl Tabular for ControlFrame {
    const COLUMNS: &[&str] = &["track_set", "home_track", "parity_ok"];
    const INPUT_COLUMNS: &[&str] = &["track_set", "home_track"];
    const EXAMPLE: &str = "128,0";

    fn values(&self) -> Vec<Value> {
        match *self {
            Self::Word { track_set, home_track, parity_ok, .. } => {
                vec![track_set.into(), home_track.into(), parity_ok.into()]
            }
            Self::Cycle => vec!["square".into(), Value::Null, Value::Null],
        }
    }

    fn from_row(row: &Row, _: u64) -> Result<Self> {
        if row.text("track_set").eq_ignore_ascii_case("square") {
            return Ok(Self::Cycle);
        }
        let track_set = row.number("track_set", 1 << NUMBER_BITS)?.context("the track set is missing")?;
        let home_track = row.number("home_track", 1 << HOME_BITS)?.unwrap_or(0);
        Ok(Self::Word { track_set, home_track, parity_ok: true, in_sequence: true })
    }

    fn quality(&self) -> Quality {
        match *self {
            Self::Word { track_set, parity_ok, in_sequence, .. } => Quality {
                verified: parity_ok && in_sequence,
                bits: 32,
                snr_db: None,
                address: Some(track_set.into()),
            },
            Self::Cycle => Quality { verified: true, ..Quality::default() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn track_set_128_is_the_sync_then_28_bits_of_even_parity() {
        let runs =
            ControlFrame::Word { track_set: 128, home_track: 0, parity_ok: true, in_sequence: true }.runs();
        assert_eq!(runs, [&[3, 1, 1, 3][..], &[2; 7], &[1, 1], &[2; 19], &[1, 1]].concat());
        assert_eq!(runs.iter().sum::<u8>(), 64);
    }
}
