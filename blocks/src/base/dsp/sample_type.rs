//! How one sample is stored.

use std::fmt;
use std::str::FromStr;

use anyhow::{Error, Result, anyhow};

use super::{Isa, vectorized};

/// The sample types of raw files. All are little-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SampleType {
    /// Unsigned 8-bit.
    U8,
    /// Signed 8-bit.
    S8,
    /// Unsigned 16-bit.
    U16,
    /// Signed 16-bit.
    S16,
    /// 32-bit floating point.
    F32,
}

impl SampleType {
    /// What users call each.
    pub const NAMES: &[&str] = &["u8", "s8", "u16", "s16", "f32"];
    pub(crate) const ALL: [SampleType; 5] = [Self::U8, Self::S8, Self::U16, Self::S16, Self::F32];

    pub(crate) fn bytes(self) -> usize {
        self.encoding().bytes
    }

    pub(crate) fn encoding(self) -> Encoding {
        let (kind, bytes) = match self {
            Self::U8 => (Kind::Unsigned, 1),
            Self::S8 => (Kind::Signed, 1),
            Self::U16 => (Kind::Unsigned, 2),
            Self::S16 => (Kind::Signed, 2),
            Self::F32 => (Kind::Float, 4),
        };
        Encoding { kind, bytes, big_endian: false }
    }

    /// The first number of each frame. An integer's full scale is one.
    pub(crate) fn first_channel(self, stored: &[u8], channels: usize) -> Vec<f32> {
        // With the type a constant, each loop is a few instructions.
        macro_rules! read {
            ($($type:ident)*) => {
                match self {
                    $(Self::$type if channels == 1 => {
                        let samples = stored.chunks_exact(Self::$type.bytes());
                        samples.map(|sample| Self::$type.encoding().read(sample)).collect()
                    }
                    Self::$type => {
                        let frames = stored.chunks_exact(self.bytes() * channels);
                        frames.map(|frame| Self::$type.encoding().read(frame)).collect()
                    })*
                }
            };
        }
        read!(U8 S8 U16 S16 F32)
    }

    pub(crate) fn store(self, samples: &[i16], out: &mut Vec<u8>) {
        match self {
            Self::U8 | Self::S8 => {
                let start = out.len();
                out.resize(start + samples.len(), 0);
                narrow(Isa::current(), samples, if self == Self::U8 { 0x80 } else { 0 }, &mut out[start..]);
            }
            Self::U16 => out.extend(samples.iter().flat_map(|&sample| (sample ^ i16::MIN).to_le_bytes())),
            Self::S16 if cfg!(target_endian = "little") => {
                out.extend_from_slice(bytemuck::cast_slice(samples))
            }
            Self::S16 => out.extend(samples.iter().flat_map(|&sample| sample.to_le_bytes())),
            Self::F32 => {
                out.extend(samples.iter().flat_map(|&sample| (f32::from(sample) / 32768.0).to_le_bytes()))
            }
        }
    }
}

vectorized! {
    /// Rounds to the high byte. Halves go to the even neighbour.
    fn narrow(samples: &[i16], sign: u8, out: &mut [u8]) {
        for (byte, &sample) in out.iter_mut().zip(samples) {
            *byte = (sample.saturating_add(127 + (sample >> 8 & 1)) >> 8).max(-127) as u8 ^ sign;
        }
    }
}

impl fmt::Display for SampleType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize])
    }
}

impl FromStr for SampleType {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|kind| kind.to_string().eq_ignore_ascii_case(name));
        found.ok_or_else(|| anyhow!("`{name}` is no sample type. They are {}", Self::NAMES.join(", ")))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Unsigned,
    Signed,
    Float,
}

/// Any way in which a container stores a number: an integer of 1 to 4 bytes, or a float of 4 or 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encoding {
    pub(crate) kind: Kind,
    pub(crate) bytes: usize,
    pub(crate) big_endian: bool,
}

impl Encoding {
    /// The number at the start of `stored`. An integer's full scale is one.
    #[inline]
    pub(crate) fn read(self, stored: &[u8]) -> f32 {
        let append = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
        let stored = stored[..self.bytes].iter();
        let value = if self.big_endian { stored.fold(0, append) } else { stored.rfold(0, append) };
        let integer = |sign: i32| (((value << (32 - 8 * self.bytes)) as i32) ^ sign) as f32 / 2_147_483_648.0;
        match self.kind {
            Kind::Unsigned => integer(i32::MIN),
            Kind::Signed => integer(0),
            Kind::Float if self.bytes == 4 => f32::from_bits(value as u32),
            Kind::Float => f64::from_bits(value) as f32,
        }
    }
}
