//! What is known of a track besides its data.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Confidence, Word};

/// The parts of a track that its profile tells apart.
const PROFILE_PARTS: usize = 32;

/// The cells either side of a unit that a receiver needs to settle.
pub(crate) const MARGIN_CELLS: f64 = 1500.0;

/// A deframer fills this in, and the block that orders the tracks completes it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Track {
    /// Where it starts and ends, in samples. The ends of a partial track lie outside the capture.
    pub extent: Range<f64>,
    /// The mean length of its cells.
    pub samples_per_cell: f64,
    /// The addresses that it claims. No code protects them.
    pub claimed_addresses: Vec<u64>,
    /// Its address, as its neighbours and its timing bear it out.
    pub address: Option<u64>,
    /// More than a single reading speaks for that address.
    pub(crate) address_is_sure: bool,
    /// The track set that its address falls in.
    pub track_set: Option<u64>,
    /// Its sector identification, in a format that does not say what that holds.
    pub identification: Option<Vec<u8>>,
    /// Its postamble repeats that.
    pub(crate) identification_is_sure: bool,
    /// The number that each of its rows bears, unless they simply count from 0.
    pub(crate) row_numbers: Option<Vec<u8>>,
    /// The channel that holds it, where each head has its own.
    pub channel: Option<usize>,
    /// In track lengths: how much later it comes than if the heads took even turns, and how long such a turn is if
    /// the tracks overlap.
    pub(crate) lag: f64,
    pub(crate) pitch: Option<f64>,
    /// Its auxiliary bytes, as read.
    pub auxiliary: Option<Vec<u8>>,
    /// The header fields of a frame, by name.
    pub fields: Vec<(String, u64)>,
    /// Its time code, in milliseconds.
    pub time_code_ms: Option<u64>,
    /// A code has verified its auxiliary bytes and time code.
    pub labels_verified: bool,
    /// Signal over noise at the detector, in its good rows.
    pub snr_db: Option<f32>,
    /// The bytes that the inner code corrected.
    pub inner_corrected: u32,
    /// The rows, or sub-blocks, that were read.
    pub rows_read: u32,
    /// The rows that were not found or that the inner code could not correct.
    pub rows_lost: u32,
    /// How each part of it read at first: `x` if a row was lost, and otherwise the most bytes corrected in a row.
    pub profile: String,
    /// Its level from its start to its end, as rms shares of full scale.
    pub(crate) envelope: Vec<f32>,
    /// The cells at which its dropouts start, if they were sought.
    pub(crate) dropouts_at: Option<Vec<u32>>,
    /// The further attempts that were made on it.
    pub attempts: u32,
    /// Which of several captures it was read from, counted from 0. Its samples are those of the first of them.
    pub captures: Vec<usize>,
    /// The capture starts or ends within it.
    pub partial: bool,
    /// Its parts may come from different places on the tape, unless the next track follows it in step.
    pub(crate) may_be_spliced: bool,
    /// Another format has rows like its own, so only the outer code tells which it is of.
    pub(crate) may_be_kindred: bool,
    /// Its line code shows next to no errors.
    pub(crate) reads_cleanly: bool,
    /// It was not found at all, and only the codes can give its bytes.
    pub missing: bool,
    /// It does not follow the track before it on the tape.
    pub starts_segment: bool,
    /// Its place in the output is a guess.
    pub unplaced: bool,
}

impl Track {
    /// In samples.
    pub(crate) fn length(&self) -> f64 {
        self.extent.end - self.extent.start
    }

    /// Its samples, with enough either side for a receiver to settle.
    pub(crate) fn samples_with_margin(&self) -> Range<u64> {
        let margin = MARGIN_CELLS * self.samples_per_cell;
        (self.extent.start - margin) as u64..(self.extent.end + margin) as u64
    }

    /// Sets the counts that follow from its rows.
    pub(crate) fn count_rows(&mut self, rows: &[Word]) {
        self.rows_lost = rows.iter().filter(|row| row.weakest() == Confidence::ERASED).count() as u32;
        self.rows_read = rows.len() as u32 - self.rows_lost;
        self.inner_corrected = rows.iter().map(|row| row.corrected).sum();
    }

    /// Enters in the profile which of its bytes a later code changed.
    pub(crate) fn add_to_profile(&mut self, changed: &[bool]) {
        let part_bytes = changed.len().div_ceil(self.profile.len().max(1)).max(1);
        let parts = self.profile.chars().zip(changed.chunks(part_bytes));
        let mark = |(mark, changed): (char, &[bool])| {
            let count = changed.iter().map(|&changed| u32::from(changed)).sum::<u32>();
            mark.to_digit(10).and_then(|before| char::from_digit((before + count).min(9), 10)).unwrap_or(mark)
        };
        self.profile = parts.map(mark).collect();
    }

    /// The profile of rows that had so many bytes corrected, or were lost.
    pub(crate) fn profile_of(rows: &[Option<u32>]) -> String {
        let part = |rows: &[Option<u32>]| {
            let most = rows.iter().try_fold(0, |most, &corrected| Some(most.max(corrected?)));
            most.and_then(|most| char::from_digit(most.min(9), 10)).unwrap_or('x')
        };
        rows.chunks(rows.len().div_ceil(PROFILE_PARTS).max(1)).map(part).collect()
    }

    /// What can be said of a track that was not found, `back` tracks before this one.
    pub(crate) fn missing_before(&self, back: u64) -> Track {
        let shift = back as f64 * self.length() * self.pitch.unwrap_or(1.0);
        Track {
            extent: self.extent.start - shift..self.extent.end - shift,
            samples_per_cell: self.samples_per_cell,
            address: self.address.and_then(|address| address.checked_sub(back)),
            rows_lost: self.rows_read + self.rows_lost,
            missing: true,
            ..Track::default()
        }
    }
}
