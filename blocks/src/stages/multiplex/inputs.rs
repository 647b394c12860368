//! Reading the files that go into a multiplex.

use anyhow::{Result, bail, ensure};

use super::{BitReader, BitWriter, Channel, ChannelType};
use crate::capture::{ByteSource, CaptureOptions, CaptureSource, Container};
use crate::output::{Files, Ledger};
use crate::runtime::Source;

enum File {
    /// Samples as `demux` writes digital ones.
    Plain(ByteSource),
    Wav(Box<CaptureSource>),
}

/// One channel's samples.
pub(super) struct Input {
    file: Option<File>,
    /// The samples that have been read, packed, and the bits of them that have been taken.
    packed: BitWriter,
    ready: Vec<u8>,
    taken: usize,
    /// The start of a sample that a read cut through.
    rest: Vec<u8>,
    bits: usize,
    is_signed: bool,
    name: String,
}

impl Input {
    /// It gives a channel that has no rate that of its WAV file.
    pub(super) fn open(
        channel: &mut Channel,
        is_signed: bool,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<Self> {
        let file = match &channel.file {
            _ if channel.kind == ChannelType::Time => None,
            Some(path) if channel.is_analogue() && Container::of(path) == Some(Container::Wav) => {
                let lanes = channel.sample_bits() / channel.bits();
                let options = CaptureOptions {
                    channels: lanes,
                    audio: true,
                    full_scale: Some(1.0),
                    ..CaptureOptions::default()
                };
                let wav = CaptureSource::open(path, &options, files, ledger)?;
                ensure!(
                    wav.channels() == lanes,
                    "{}: it has {} channels, not {lanes}",
                    path.display(),
                    wav.channels()
                );
                channel.rate = channel.rate.or(wav.rate());
                Some(File::Wav(wav.into()))
            }
            Some(path) => Some(File::Plain(ByteSource::open(path, files)?)),
            None => bail!("channel {} needs a `file`", channel.number),
        };
        channel.rate = channel.rate.or((channel.kind == ChannelType::Text).then_some(1200.0));
        let name = channel.file.as_ref().map_or(String::new(), |path| path.display().to_string());
        Ok(Input {
            file,
            packed: BitWriter::default(),
            ready: Vec::new(),
            taken: 0,
            rest: Vec::new(),
            bits: channel.bits(),
            is_signed,
            name,
        })
    }

    /// Tells whether there was more.
    fn read(&mut self) -> Result<bool> {
        let bits = self.bits;
        let count = match &mut self.file {
            None => return Ok(false),
            Some(File::Wav(wav)) => {
                let mut samples = [0; 1 << 13];
                let count = wav.read(&mut samples)?;
                let code = |sample: i16| {
                    (u32::from(sample as u16) << 16 ^ u32::from(!self.is_signed) << 31) >> (32 - bits)
                };
                samples[..count].iter().for_each(|&sample| self.packed.push(code(sample), bits));
                count
            }
            Some(File::Plain(file)) => {
                let mut bytes = [0; 1 << 14];
                let width = bits.div_ceil(8);
                let count = file.read(&mut bytes)?;
                self.rest.extend_from_slice(&bytes[..count]);
                let whole = self.rest.len() / width * width;
                ensure!(
                    count > 0 || self.rest.is_empty(),
                    "{}: it ends within a sample of {width} bytes",
                    self.name
                );
                let stored = BitReader::new(&self.rest);
                if bits == 1 || bits.is_multiple_of(8) {
                    self.packed.append(stored, 0..8 * whole);
                } else {
                    for value in (0..whole).step_by(width).map(|byte| stored.number(8 * byte, 8 * width)) {
                        ensure!(
                            value >> bits == 0,
                            "{}: the sample {value} has more than {bits} bits",
                            self.name
                        );
                        self.packed.push(value, bits);
                    }
                }
                self.rest.drain(..whole);
                count
            }
        };
        self.ready.drain(..self.taken / 8);
        self.taken %= 8;
        self.ready.extend(self.packed.take_bytes());
        if count == 0 {
            self.file = None;
        }
        Ok(count > 0)
    }

    fn left(&self) -> usize {
        8 * self.ready.len() + self.packed.len() - self.taken
    }

    pub(super) fn has_more(&mut self, sample_bits: usize) -> Result<bool> {
        while self.left() < sample_bits && self.read()? {}
        Ok(self.left() >= sample_bits)
    }

    /// As many of the next `bits` as there are.
    pub(super) fn take(&mut self, bits: usize) -> Result<BitWriter> {
        while self.left() < bits + 8 && self.read()? {}
        let mut data = BitWriter::default();
        let in_bytes = bits.min((8 * self.ready.len()).saturating_sub(self.taken));
        data.append(BitReader::new(&self.ready), self.taken..self.taken + in_bytes);
        // The file's last bits make no byte.
        let first = (self.taken + in_bytes).saturating_sub(8 * self.ready.len());
        let count = bits.min(self.left()) - in_bytes;
        data.append(BitReader::new(&self.packed.clone().into_bytes()), first..first + count);
        self.taken += data.len();
        Ok(data)
    }
}
