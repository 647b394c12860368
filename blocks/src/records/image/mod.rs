//! Tape images, and plain files that are cut into blocks.

mod aws;
mod parser;
mod simh;
mod tpc;

use std::fmt;
use std::path::Path;

use anyhow::{Result, bail};
pub(super) use parser::Item;
pub use parser::{RecordParser, Storage};

use super::Record;

/// A way to keep a tape's blocks and marks in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Image {
    /// SIMH's `.tap`, the only one that can flag a bad block.
    Simh,
    /// DECUS's `.tpc`, which is read and not written.
    Tpc,
    /// IBM's `.aws`, which Hercules takes.
    Aws,
}

impl Image {
    /// What users call each. These are the files' extensions too.
    pub const NAMES: [&str; 3] = ["tap", "tpc", "aws"];

    /// The one of this name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        [Image::Simh, Image::Tpc, Image::Aws]
            .into_iter()
            .find(|image| image.name().eq_ignore_ascii_case(name))
    }

    /// Its own among [`Image::NAMES`].
    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    /// The one that a file's extension names.
    pub fn of(path: &Path) -> Option<Self> {
        Self::named(path.extension()?.to_str()?)
    }

    fn entry(self, bytes: &[u8]) -> Result<Entry> {
        match self {
            Image::Simh => simh::entry(bytes),
            Image::Tpc => Ok(tpc::entry(bytes)),
            Image::Aws => aws::entry(bytes),
        }
    }

    /// That which a file starts as, or else this one, if there are enough bytes to tell. TPC has nothing to be known by.
    fn or_as_announced(self, bytes: &[u8], is_all: bool) -> Option<Self> {
        let is_aws = aws::starts(bytes, is_all)?;
        Some(match self {
            Image::Aws if is_aws => self,
            _ if simh::starts(bytes, is_all)? => Image::Simh,
            _ if is_aws => Image::Aws,
            _ => self,
        })
    }
}

impl fmt::Display for Image {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Image::Simh => "SIMH",
            Image::Tpc => "TPC",
            Image::Aws => "AWS",
        })
    }
}

/// What a SIMH image holds that was not on the tape.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Aside {
    Description(String),
    Private {
        class: u32,
        length: usize,
    },
    PrivateMarker(u32),
    /// A later version of the format may keep data in it.
    Reserved {
        class: u32,
        length: usize,
    },
}

impl fmt::Display for Aside {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Aside::Description(text) => {
                write!(out, "description: {}", text.replace(char::is_control, " ").trim())
            }
            Aside::Private { class, length } => {
                write!(out, "private record of class {class}: {length} bytes")
            }
            Aside::PrivateMarker(marker) => write!(out, "private marker {marker:08X}"),
            Aside::Reserved { class, length } => {
                write!(out, "record of the reserved class {class:X}: {length} bytes")
            }
        }
    }
}

/// What the bytes of an image start with, and how many of them that takes up.
enum Entry {
    Record(Record, usize),
    Aside(Aside, usize),
    End,
    CutShort,
}

/// Turns records into the bytes of an image.
#[derive(Debug, PartialEq)]
pub(super) enum Encoder {
    Simh,
    Aws { previous_length: u16 },
}

impl Encoder {
    pub(super) const AWS: Encoder = Encoder::Aws { previous_length: 0 };

    pub(super) fn new(image: Image) -> Result<Self> {
        match image {
            Image::Simh => Ok(Encoder::Simh),
            Image::Aws => Ok(Encoder::AWS),
            Image::Tpc => bail!("TPC images are read and not written. Name it .tap or .aws"),
        }
    }

    pub(super) fn stored(&mut self, record: &Record) -> Vec<u8> {
        match self {
            Encoder::Simh => simh::stored(record),
            Encoder::Aws { previous_length } => aws::stored(record, previous_length),
        }
    }

    /// What follows the last record.
    pub(super) fn end(&self) -> Vec<u8> {
        match self {
            Encoder::Simh => simh::END_OF_MEDIUM.to_le_bytes().into(),
            Encoder::Aws { .. } => Vec::new(),
        }
    }
}
