//! Telling containers apart.

use std::path::Path;

use super::{ComplexType, LogicWord, SampleType};

/// The kinds of capture file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Container {
    /// Samples and nothing else.
    Raw(SampleType),
    /// A `.sigmf-meta` and a `.sigmf-data`.
    SigmfPair,
    /// The same two in a tar file.
    SigmfArchive,
    /// WAV or RF64.
    Wav,
    /// FLAC.
    Flac,
    /// FLAC in Ogg, as `.ldf` files are.
    OggFlac,
    /// The Domesday Duplicator's packed 10-bit samples.
    Lds,
    /// Not samples but the magnetization, a byte a cell.
    Bits,
    /// readtape's `.tbin`.
    Tbin,
    /// Times and voltages as text.
    Csv,
    /// A sigrok session.
    Sigrok,
    /// Words with a bit for each channel, and nothing else.
    Logic(LogicWord),
    /// Complex samples and nothing else.
    Complex(ComplexType),
    /// Sony's Wave64.
    Wave64,
}

impl Container {
    /// The extensions that name one, for messages.
    pub(super) const WRITABLE: &str = ".sigmf-data, .sigmf, .wav, .tbin, .u8, .s8, .u16, .s16 or .f32";

    /// The bytes at the start of a file that are enough to tell its header by.
    pub(super) const ANNOUNCEMENT: usize = 18;

    /// The one that a file's extension names, in any letter case. A number may follow it, as in `tape.s8.001`.
    pub fn of(path: &Path) -> Option<Container> {
        Some(match path.extension()?.to_str()?.to_lowercase().as_str() {
            number if number.parse::<u64>().is_ok() => return Container::of(Path::new(path.file_stem()?)),
            "u8" | "r8" => Self::Raw(SampleType::U8),
            "s8" => Self::Raw(SampleType::S8),
            "u16" | "r16" => Self::Raw(SampleType::U16),
            "s16" | "raw" => Self::Raw(SampleType::S16),
            "f32" | "rf" => Self::Raw(SampleType::F32),
            "sigmf-meta" | "sigmf-data" => Self::SigmfPair,
            "sigmf" => Self::SigmfArchive,
            "wav" | "rf64" => Self::Wav,
            "w64" => Self::Wave64,
            "flac" => Self::Flac,
            "ldf" | "oga" => Self::OggFlac,
            "lds" => Self::Lds,
            "tbin" => Self::Tbin,
            "csv" => Self::Csv,
            "bits" => Self::Bits,
            "sr" => Self::Sigrok,
            "cfile" => Self::Complex(ComplexType { part: SampleType::F32 }),
            other => {
                LogicWord::named(other).map(Self::Logic).or(ComplexType::named(other).map(Self::Complex))?
            }
        })
    }

    /// The one that a file starting with these bytes declares itself to be.
    pub(super) fn announced_by(start: &[u8]) -> Option<Container> {
        match start {
            _ if super::wav::starts(start) => Some(Self::Wav),
            [b'f', b'L', b'a', b'C', 0 | 0x80, ..] => Some(Self::Flac),
            _ if start.starts_with(super::tbin::MAGIC) => Some(Self::Tbin),
            _ if start.starts_with(b"Time [s],") || start.starts_with(b"Time[s],") => Some(Self::Csv),
            [b'O', b'g', b'g', b'S', 0, ..] => Some(Self::OggFlac),
            _ => None,
        }
    }
}
