//! WAV, RF64 and Wave64. The crates for them believe the length in the header, which streamed and oversized files get wrong.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};

use super::SampleType;
use super::input::{Append, Input};
use super::pcm::Layout;
use super::sample_type::{Encoding, Kind};
use crate::output::Ledger;

const INTEGER: u16 = 1;
const FLOAT: u16 = 3;
const EXTENSIBLE: u16 = 0xFFFE;

/// The bytes of a chunk that matter, at most.
const CHUNK_START: usize = 40;

/// What recorders and pipes give for a length that they do not know yet: about the most that 31, 32 or 63 bits hold.
fn is_placeholder(length: u64) -> bool {
    const SLACK: u64 = 1 << 20;
    [1 << 31, 1 << 32].iter().any(|limit| (limit - SLACK..=*limit).contains(&length)) || length >= 1 << 62
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn parse_format(chunk: &[u8; CHUNK_START]) -> Result<(Layout, u32)> {
    let field = |at: usize, bytes: usize| number(&chunk[at..at + bytes]) as usize;
    let tag = if field(0, 2) as u16 == EXTENSIBLE { field(24, 2) } else { field(0, 2) } as u16;
    let channels = field(2, 2);
    let bytes = field(14, 2).div_ceil(8);
    let kind = match (tag, bytes) {
        (INTEGER, 1) => Kind::Unsigned,
        (INTEGER, 2..=4) => Kind::Signed,
        (FLOAT, 4 | 8) => Kind::Float,
        _ => bail!(
            "the WAV header gives coding {tag} with {} bits, and only plain integers and floats can be read",
            field(14, 2)
        ),
    };
    ensure!(
        field(12, 2) == channels * bytes,
        "the WAV header is broken: its frame size does not suit its channels and bits"
    );
    Ok((Layout { encoding: Encoding { kind, bytes, big_endian: false }, channels }, field(4, 4) as u32))
}

/// How a file heads its chunks.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// With four letters, and 32 bits for the length of the body.
    Riff,
    /// With a GUID that starts with those letters, and 64 bits for the length of all the chunk.
    Wave64,
}

impl Dialect {
    const WAVE64_GUID: &[u8] = b"riff\x2E\x91\xCF\x11\xA5\xD6\x28\xDB\x04\xC1\0\0";

    fn of(start: &[u8]) -> Option<Self> {
        match start.get(..4)? {
            b"RIFF" | b"RF64" | b"BW64" if start.get(8..12)? == b"WAVE" => Some(Self::Riff),
            _ => start.starts_with(Self::WAVE64_GUID).then_some(Self::Wave64),
        }
    }

    fn name_bytes(self) -> usize {
        if self == Self::Riff { 4 } else { 16 }
    }

    fn heading_bytes(self) -> usize {
        if self == Self::Riff { 8 } else { 24 }
    }

    /// The length of the body after this heading, unless it gives one that no chunk can have.
    fn body_length(self, heading: &[u8]) -> Option<u64> {
        let own = if self == Self::Riff { 0 } else { heading.len() as u64 };
        number(&heading[self.name_bytes()..]).checked_sub(own)
    }

    /// The bytes between a body of this length and the next chunk.
    fn padding(self, length: u64) -> u64 {
        length.wrapping_neg() % if self == Self::Riff { 2 } else { 8 }
    }
}

/// Whether these bytes are the start of a WAV file.
pub(super) fn starts(bytes: &[u8]) -> bool {
    Dialect::of(bytes).is_some()
}

/// Whether they are laid out as [`header`] does it, which always gives the true rate.
pub(super) fn is_own(start: &[u8]) -> bool {
    let has = |at: usize, bytes: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(bytes));
    has(12, b"JUNK\x1C\0\0\0") && has(48, b"fmt \x10\0\0\0") && has(72, b"data")
}

/// Reads the header, and gives the samples, their layout and their rate.
pub(super) fn open(mut input: Input, ledger: &Ledger) -> Result<(Data, Layout, u32)> {
    let cut_short = "the WAV header is cut short";
    let start = input.peek(Dialect::WAVE64_GUID.len()).context("cannot read")?;
    ensure!(start.len() == Dialect::WAVE64_GUID.len(), cut_short);
    let dialect = Dialect::of(start).context("this does not start as a WAV file does")?;
    let mut heading = vec![0; dialect.heading_bytes()];
    input.read_exact(&mut vec![0; heading.len() + dialect.name_bytes()]).ok().context(cut_short)?;
    let mut format = None;
    let mut long_length = None;
    loop {
        input.read_exact(&mut heading).ok().context(cut_short)?;
        let length = dialect.body_length(&heading).unwrap_or(0);
        if &heading[..4] == b"data" {
            let (layout, rate) =
                format.context("the WAV header is broken: it has no `fmt ` chunk before the data")?;
            let declared = long_length.unwrap_or(length);
            let data = Data { input, dialect, declared, left: Some(declared), ledger: ledger.clone() };
            data.input.remaining().into_iter().for_each(|bytes| data.mind_length(bytes));
            return Ok((data, layout, rate));
        }
        let mut chunk = [0; CHUNK_START];
        let kept = length.min(CHUNK_START as u64);
        input.read_exact(&mut chunk[..kept as usize]).ok().context(cut_short)?;
        io::copy(&mut (&mut input).take(length - kept + dialect.padding(length)), &mut io::sink())?;
        match &heading[..4] {
            b"fmt " => format = Some(parse_format(&chunk)?),
            b"ds64" => long_length = Some(number(&chunk[8..16])),
            _ => {}
        }
    }
}

/// The samples. They end where the header says only if another chunk follows there.
pub(super) struct Data {
    input: Input,
    dialect: Dialect,
    declared: u64,
    left: Option<u64>,
    ledger: Ledger,
}

impl Data {
    /// Tells of a file that has only so many bytes of samples, if its header gives more.
    fn mind_length(&self, bytes: u64) {
        if bytes < self.declared && !is_placeholder(self.declared) {
            self.ledger.note(format!(
                "{}: the WAV file is cut short. It has {bytes} of the {} bytes that its header gives",
                self.input.progress.name(),
                self.declared
            ));
        }
    }

    fn chunk_follows(&mut self) -> io::Result<bool> {
        let remaining = self.input.remaining();
        let padding = self.dialect.padding(self.declared) as usize;
        let end = padding + self.dialect.heading_bytes();
        let Some(heading) = self.input.peek(end)?.get(padding..end) else { return Ok(true) };
        let is_named = match self.dialect {
            Dialect::Riff => {
                heading[..4].iter().all(|byte| byte.is_ascii_alphanumeric() || b" _".contains(byte))
            }
            Dialect::Wave64 => heading[..4] != [0; 4],
        };
        let longest = remaining.unwrap_or(1 << 24).min(1 << 24);
        Ok(is_named && self.dialect.body_length(heading).is_some_and(|length| length <= longest))
    }
}

impl Append for Data {
    /// Far more than the header says means that it is wrong, and a little more means further chunks.
    fn remaining(&self) -> Option<u64> {
        let all = self.input.remaining()?;
        Some(self.left.filter(|&left| left > 0 && left <= all && all - left < 1 << 24).unwrap_or(all))
    }

    fn skip(&mut self, bytes: u64) {
        self.input.skip(bytes);
        self.left = self.left.and_then(|left| left.checked_sub(bytes));
    }
}

impl Read for Data {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.left == Some(0) && !self.chunk_follows()? {
            self.left = None;
        }
        let room = self.left.map_or(out.len(), |left| left.min(out.len() as u64) as usize);
        let count = if room == 0 { 0 } else { self.input.read(&mut out[..room])? };
        self.left = self.left.map(|left| left - count as u64);
        if let Some(left) = self.left.filter(|_| count < room.min(1)) {
            self.mind_length(self.declared - left);
        }
        Ok(count)
    }
}

/// The header for so many bytes of samples. It has one length whether or not it is RF64.
pub(crate) fn header(
    sample_type: SampleType,
    rate: u32,
    channels: u16,
    data_bytes: Option<u64>,
) -> Result<Vec<u8>> {
    let tag = match sample_type {
        SampleType::U8 | SampleType::S16 => INTEGER,
        SampleType::F32 => FLOAT,
        _ => bail!("WAV holds u8, s16 or f32 samples, not {sample_type}"),
    };
    let bytes = sample_type.bytes() as u16;
    let frame = bytes * channels;
    let file_bytes = data_bytes.map(|data| 72 + data + data % 2);
    let is_long = file_bytes.is_some_and(|total| total >= u32::MAX.into());
    let short = |length: Option<u64>| {
        length.filter(|_| !is_long).map_or(u32::MAX, |length| length as u32).to_le_bytes()
    };
    let long = |length: Option<u64>| length.filter(|_| is_long).unwrap_or(0).to_le_bytes();
    let parts: [&[u8]; 18] = [
        if is_long { b"RF64" } else { b"RIFF" },
        &short(file_bytes),
        b"WAVE",
        if is_long { b"ds64" } else { b"JUNK" },
        &28u32.to_le_bytes(),
        &long(file_bytes),
        &long(data_bytes),
        &long(data_bytes.map(|data| data / u64::from(frame))),
        &[0; 4],
        b"fmt \x10\0\0\0",
        &tag.to_le_bytes(),
        &channels.to_le_bytes(),
        &rate.to_le_bytes(),
        &rate.saturating_mul(frame.into()).to_le_bytes(),
        &frame.to_le_bytes(),
        &(8 * bytes).to_le_bytes(),
        b"data",
        &short(data_bytes),
    ];
    Ok(parts.concat())
}
