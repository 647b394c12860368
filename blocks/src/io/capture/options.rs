//! How a capture is to be read.

use std::path::PathBuf;
use std::time::Duration;

use super::{ComplexType, Container, LogicWord, LowBits, SampleType};
use crate::runtime::Pool;

/// What the user says about a capture, over what the file says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CaptureOptions {
    /// Reads a file that has no header as this type, whatever its name.
    pub sample_type: Option<SampleType>,
    /// Reads it as logic words of this size instead.
    pub logic_word: Option<LogicWord>,
    /// The samples are at the low end of 16-bit words, in a raw file or in any other.
    pub low_bits: Option<LowBits>,
    /// Reads it as complex samples of this type instead.
    pub complex_type: Option<ComplexType>,
    /// The frequency at the centre of complex samples, in hertz.
    pub centre_frequency: Option<f64>,
    /// Samples a second.
    pub rate: Option<f64>,
    /// Counts from zero.
    pub channel: usize,
    /// How many to read from there on, as frames with a sample of each. Zero counts as one.
    pub channels: usize,
    /// Reads one channel if the capture does not say that it has so many.
    pub or_one: bool,
    /// The further files that the capture was split over.
    pub more: Vec<PathBuf>,
    /// Further plain files, which start at the same instant. Their channels follow those of the first, and a raw file
    /// has one. The shorter ones are padded with silence.
    pub beside: Vec<PathBuf>,
    /// Reads as many of the `channels` as the capture says that it has, and at least one.
    pub or_fewer: bool,
    /// Starts after so many samples of each channel.
    pub start: u64,
    /// Ends after so many samples of each.
    pub length: Option<u64>,
    /// The value of a float that is full scale. Without it, the range follows the signal.
    pub full_scale: Option<f32>,
    /// The signal is audio, so that a FLAC or WAV header holds its true rate and not a thousandth of it.
    pub audio: bool,
    /// The file is still being written, and ends only once it has not grown for so long.
    pub follow: Option<Duration>,
    /// Its workers help to decode a compressed file.
    pub pool: Option<Pool>,
}

impl CaptureOptions {
    /// What a file with no header is to be read as.
    pub(super) fn given_container(&self) -> Option<Container> {
        let raw = self.sample_type.or(self.low_bits.map(|_| SampleType::S16)).map(Container::Raw);
        self.logic_word.map(Container::Logic).or(self.complex_type.map(Container::Complex)).or(raw)
    }

    /// The channels that raw samples are taken to have.
    pub(super) fn raw_channels(&self) -> usize {
        if self.or_one || self.or_fewer { 1 } else { self.channels.max(1) }
    }
}
