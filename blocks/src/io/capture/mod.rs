//! Samples in and out: files and pipes, in the containers that users' tools write.
//!
//! May use: `base`, `output`.

mod annotations;
mod beside;
mod changes;
mod complex;
mod container;
mod csv_heading;
mod csv_lines;
mod csv_table;
mod filled;
mod flac;
mod foreign;
mod growing;
mod guess;
mod id3;
mod input;
mod joined;
mod justified;
mod kilohertz;
mod lds;
mod logic;
mod meter;
mod ogg;
mod options;
mod packing;
mod pcm;
mod reader;
mod saleae;
pub(crate) mod sigmf;
mod sigmf_archive;
mod sigmf_digest;
mod sigrok;
mod tap;
mod tbin;
pub(crate) mod wav;
mod wide;
mod writer;
mod zipped;

#[doc(hidden)]
pub use changes::Changes;
pub use complex::ComplexType;
pub use container::Container;
pub use input::{ByteSource, Progress};
pub use joined::numbered_files;
pub use logic::LogicWord;
pub use meter::LevelMeter;
pub use options::CaptureOptions;
pub use reader::CaptureSource;
#[doc(hidden)]
pub use reader::is_stored;
#[doc(hidden)]
pub use saleae::are_one_export;
#[doc(hidden)]
pub use sigmf_digest::check_sigmf_digest;
pub use tap::Tap;
#[cfg(feature = "soapy")]
pub(crate) use wide::Upconverter;
pub use writer::CaptureSink;
#[doc(hidden)]
pub use writer::{Stored, StoredSink};

use crate::dsp::sample_type;
pub use crate::dsp::{Levels, LowBits, SampleType};
pub use crate::files::Replay;

/// More lost samples than this are not filled with silence, and make a gap of unknown length.
const LONGEST_FILL: u64 = 1 << 24;

/// Decodes a container's samples, a piece at a time.
pub(crate) trait Decode: Send {
    /// Appends the next samples, perhaps none. Gives `false` at the end.
    fn decode(&mut self, out: &mut Vec<i16>) -> anyhow::Result<bool>;

    /// Fills the start of `out` in place of `decode`, if it can do that with no copy between. Zero is the end.
    fn decode_into(&mut self, _out: &mut [i16]) -> Option<anyhow::Result<usize>> {
        None
    }

    /// The stream of its samples, and what makes them signed, if each is just a byte there.
    fn narrow_samples(&mut self) -> Option<(&mut dyn input::Append, u8)> {
        None
    }

    /// The channels that it gives, and those in the container.
    fn selection(&self) -> pcm::Selection {
        pcm::Selection::ONLY
    }

    /// The frames that are left, if that is known without reading them.
    fn frames(&self) -> Option<u64> {
        None
    }

    /// Passes over up to so many frames without decoding them, if it can, and gives the count.
    fn skip(&mut self, _frames: u64) -> anyhow::Result<u64> {
        Ok(0)
    }

    /// Whether the low byte of every sample is zero.
    fn is_eight_bit(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests;
