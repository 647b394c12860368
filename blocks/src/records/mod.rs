//! Tapes that hold blocks and tape marks: images of them, their labels, and several passes over them.
//!
//! May use: `base`, `io`, `recover`.

mod image;
mod merge;
mod order;
mod reread;
mod sink;
mod unit;
mod volumes;

use std::ops::Range;

use anyhow::{Context, Result};
pub use image::{Image, RecordParser, Storage};
pub use merge::{MergeRecords, NextRecordPass};
pub use order::RecordOrder;
pub use reread::Reread;
use serde::{Deserialize, Serialize};
pub use sink::TapSink;
#[doc(hidden)]
pub use unit::may_be_one_length;
pub use volumes::{Code, Findings, Text, Volumes, extract, list};

use crate::output::DamageState;
use crate::packet::{Answer, Arrays, Given, Origin, Payload, Reliability, flattened};

/// The most bytes in a block that is recorded, or that is sure to be read.
pub const LONGEST_BLOCK: usize = 1 << 20;

/// What lies between two gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// Data.
    Block,
    /// A tape mark.
    Mark,
    /// Tape that was erased on purpose.
    EraseGap,
    /// The burst that gives the density.
    IdBurst,
    /// The burst that a drive sets its gain by.
    AraBurst,
    /// A signal that is too short or too narrow to be a block.
    Noise,
    /// A mark above tape marks, which an image cannot hold.
    SetMark,
}

/// A check that a block can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Check {
    /// Its start or its end was not found.
    Framing,
    Ecc,
    AuxiliaryCrc,
    Crc,
    Residual,
    Parity,
    Lrc,
}

/// Whether each character of a block has an odd or an even number of ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Parity {
    Odd,
    Even,
}

/// How one track of a record read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TrackFigures {
    /// What the standard calls it, and where the capture has it.
    pub(crate) track: usize,
    pub(crate) channel: usize,
    pub(crate) level: f32,
    pub(crate) snr_db: Option<f32>,
    /// The cells by which it is later than the middle track.
    pub(crate) skew: Option<f32>,
    /// The groups in which it was read wrong, and those in which it was not read.
    pub(crate) wrong: u32,
    pub(crate) unread: u32,
}

/// What the standards set limits to, as far as a record shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Measured {
    /// The shortest and the longest of its cells, in samples, as the clock has followed them.
    pub(crate) cell_range: Option<[f32; 2]>,
    /// The most cells between two of its tracks.
    pub(crate) skew: Option<f32>,
    /// The cells by which crowding moves the outer of three pulses in a row, on the worst track.
    pub(crate) peak_shift: Option<f32>,
    /// The most tracks with errors in one span between resynchronizations.
    pub(crate) bad_tracks: Option<u32>,
}

impl Measured {
    /// Takes in a further block of the record.
    pub(crate) fn add(&mut self, block: &Measured) {
        let ranges = self.cell_range.into_iter().chain(block.cell_range);
        self.cell_range = ranges.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]);
        self.skew = self.skew.into_iter().chain(block.skew).reduce(f32::max);
    }
}

/// How a record read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reading {
    pub(crate) samples: Range<u64>,
    pub(crate) samples_per_cell: Option<f64>,
    pub(crate) is_backward: Option<bool>,
    pub(crate) failed: Vec<Check>,
    pub(crate) groups: u32,
    pub(crate) groups_lost: u32,
    /// The bytes that were changed.
    pub(crate) corrected: u32,
    pub(crate) tracks: Vec<TrackFigures>,
    pub(crate) measured: Measured,
    pub(crate) attempts: u32,
    /// The algorithm that its bytes are compressed with.
    pub(crate) compression: Option<u8>,
    /// That of its characters, if the code has no more than parity and checks at a block's end.
    pub(crate) parity: Option<Parity>,
    pub(crate) captures: Vec<usize>,
    /// Of a block that failed, what its decoder was given.
    pub(crate) as_read: Vec<(u8, Reliability)>,
}

/// A block, a tape mark, or something else between two gaps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// What it is.
    pub kind: Kind,
    /// The bytes of a block.
    pub data: Vec<u8>,
    /// Why it cannot be trusted, if it cannot.
    pub damage: Option<DamageState>,
    pub(crate) reading: Reading,
}

impl Record {
    /// One that can be trusted.
    pub fn new(kind: Kind, data: Vec<u8>) -> Self {
        Record { kind, data, damage: None, reading: Reading::default() }
    }

    /// Whether an image of the tape holds it.
    fn is_content(&self) -> bool {
        matches!(self.kind, Kind::Block | Kind::Mark)
    }
}

impl Payload for Record {
    const NAME: &'static str = "records";
    type Plain = u8;

    fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.data);
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        let all = vec![0..self.data.len(); usize::from(self.is_content())];
        let verified = if self.damage.is_none() { all.clone() } else { Vec::new() };
        Arrays { frames: all, verified, ..flattened(self, origin) }
    }

    /// Other data is verified only if the function says that all of it is.
    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let before = given.payload::<Record>().context("only records can be made into records")?;
        let data: Vec<u8> = answer.values.take()?;
        let is_proved = !data.is_empty() && answer.verified.contains(&(0..data.len()));
        let damage = match before.damage {
            _ if !answer.erasures.is_empty() => Some(DamageState::Uncorrectable),
            Some(DamageState::Unplaced) => before.damage,
            _ if is_proved => None,
            None if data != before.data => Some(DamageState::Unverified),
            _ => before.damage,
        };
        Ok(Record { data, damage, ..before.clone() })
    }
}
