//! Samples in and out: files and pipes, in the containers that users' tools write.

mod container;
mod flac;
mod input;
mod lds;
mod pcm;
mod reader;
mod sample_type;
mod sigmf;
mod wav;
mod wide;
mod writer;

pub use container::Container;
pub use input::{ByteSource, Progress};
pub use reader::{CaptureOptions, CaptureSource};
pub use sample_type::SampleType;
pub use writer::{CaptureSink, Tap};

/// Decodes a container's samples, a piece at a time.
trait Decode: Send {
    /// Appends the next samples, perhaps none. Gives `false` at the end.
    fn decode(&mut self, out: &mut Vec<i16>) -> anyhow::Result<bool>;
}

#[cfg(test)]
mod tests;
