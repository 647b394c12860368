//! What the account of a run is made of.

use serde::{Deserialize, Serialize};

use super::Envelope;
use crate::dsp::Levels;

/// Why a span of the output cannot be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DamageState {
    /// Nothing was found here, and the output has zeros.
    Missing,
    /// The errors were more than the codes can correct. The output has the best guess.
    Uncorrectable,
    /// The capture starts or ends within the track. The output has the best guess.
    Partial,
    /// Nothing speaks against the bytes, but too little speaks for them.
    Unverified,
    /// The bytes are right, but their offset is a guess.
    Unplaced,
}

/// A span of the output that may be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Damage {
    /// Its first byte.
    pub offset: u64,
    /// Its bytes.
    pub length: u64,
    /// What is the matter.
    pub state: DamageState,
}

/// A run of tracks that follow one another on the tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Segment {
    /// Where it starts in the output.
    pub offset: u64,
    /// Where it starts in the capture.
    pub sample: u64,
    /// The address of its first track.
    pub address: Option<u64>,
}

/// The pilot, as a mean over the run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Pilot {
    /// If the sample rate is known.
    pub frequency_hz: Option<f64>,
    /// In track pitches, positive toward the next track.
    pub tracking_error: Option<f64>,
    /// Its amplitude, in the tracker's own measure.
    #[serde(default)]
    pub level: Option<f64>,
    /// How late it is, if its phase has a meaning.
    #[serde(default)]
    pub phase_degrees: Option<f64>,
    /// The format's standard does not settle how this is measured.
    pub provisional: bool,
}

/// The figures of a run so far.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Totals {
    /// The length of the output.
    #[serde(skip)]
    pub bytes: u64,
    /// The bytes in damaged spans.
    pub damaged_bytes: u64,
    /// The number of damaged spans.
    pub damaged_spans: u64,
    /// What the format calls the things that it is read in, such as `track` or `frame`.
    #[serde(skip)]
    pub unit: &'static str,
    /// How many of them were found.
    pub tracks: u64,
    /// Those of them that are wholly verified.
    pub verified_tracks: u64,
    /// The number of segments.
    pub segments: u64,
    /// The rows, sub-blocks or frames that were read.
    pub rows_read: u64,
    /// Those that were not, within the tracks found.
    pub rows_lost: u64,
    /// The channels whose tracks were put in one order, if there are several.
    #[serde(skip)]
    pub heads: usize,
    /// The first address found.
    #[serde(skip)]
    pub first_address: Option<u64>,
    /// What the pilot says, if there is one.
    #[serde(skip)]
    pub pilot: Option<Pilot>,
    /// The run ended before its input did: it was interrupted, or its device failed.
    pub cut_short: bool,
    /// A multiplex has frames that are lost or in doubt, which its own index lists.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_channel_losses: bool,
    /// The capture carries a signal that gave no output.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_unread_signal: bool,
    /// A further output has damage, which `damaged` cannot list.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_further_losses: bool,
    /// How far the signal of an analogue format is from that format's, as a mean over the tracks. It has no checks to tell.
    #[serde(skip)]
    #[doc(hidden)]
    pub misfit: f32,
    /// The bytes that the codes changed.
    pub corrected_bytes: u64,
    /// The mean over the tracks of the signal over the noise at the detector.
    #[serde(serialize_with = "four_decimals")]
    pub snr_db: Option<f64>,
    /// The mean over the tracks.
    #[serde(serialize_with = "four_decimals")]
    pub samples_per_bit: Option<f64>,
}

impl Totals {
    /// Whether anything is damaged, lost or left unread.
    pub fn has_losses(&self) -> bool {
        self.damaged_spans > 0
            || self.cut_short
            || self.has_channel_losses
            || self.has_unread_signal
            || self.has_further_losses
    }
}

/// How the tape reads just now.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Latest {
    /// Of the last track.
    pub address: Option<u64>,
    /// Of the last track of each head.
    pub snr_db: Vec<Option<f32>>,
    /// In track pitches.
    pub tracking_error: Option<f64>,
    /// If the graph has a meter.
    pub levels: Option<Levels>,
    /// The samples that have reached the meter.
    pub samples: u64,
    /// The power of the latest of them, in even steps up to half the sample rate.
    pub spectrum: Vec<f32>,
    /// How far the receiver has come, until it has found a clock.
    pub acquisition: Option<String>,
    /// Of each head that the format has, if its tracks lie one after another.
    pub envelopes: Vec<Envelope>,
}

#[doc(hidden)]
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A figure without the digits that mean nothing.
pub(crate) fn rounded(value: f64, decimals: i32) -> f64 {
    (value * 10f64.powi(decimals)).round() / 10f64.powi(decimals)
}

/// The time of a sample for the report, if the rate is known and `captures` starts with the first, or is empty.
pub(crate) fn time_of(sample: u64, rate: Option<f64>, captures: &[usize]) -> Option<f64> {
    rate.filter(|_| captures.first() <= Some(&0)).map(|rate| rounded(sample as f64 / rate, 9))
}

fn four_decimals<S: serde::Serializer>(value: &Option<f64>, serializer: S) -> Result<S::Ok, S::Error> {
    value.map(|value| rounded(value, 4)).serialize(serializer)
}
