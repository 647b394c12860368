//! FLAC, alone or in Ogg.

use std::io::{self, Cursor, Read, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use claxon::frame::FrameReader;

use super::flac_ahead::{Ahead, Shape, is_sync};
use super::input::Input;
use super::pcm::Selection;
use super::{CaptureOptions, Decode};
use crate::output::Ledger;

const STREAM_INFO: u8 = 0;
const COMMENTS: u8 = 4;

/// No frame is longer: 65,535 samples of 32 bits in eight channels, and its headers.
const LONGEST_FRAME: usize = (2 << 20) + 1024;

/// A longer gap in the frames' numbers is not filled with silence.
const LONGEST_FILL: u64 = 1 << 24;

/// The rates that the header gives. FLAC has no room for a radio frequency, so tools store a thousandth of it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rates {
    pub(super) header: u32,
    pub(super) tagged: Option<f64>,
}

impl Rates {
    pub(super) fn radio_frequency(self) -> f64 {
        // These are 8 and 10 times NTSC's colour carrier, the crystals of cxadc cards.
        let exact = |multiple: f64| {
            Some(multiple * 315e6 / 88.0).filter(|rate| (rate / 1000.0) as u32 == self.header)
        };
        self.tagged
            .or([4.0, 5.0, 8.0, 10.0].into_iter().find_map(exact))
            .unwrap_or(f64::from(self.header) * 1000.0)
    }
}

/// Decodes one channel. It skips damaged frames, and never relies on the length in the header.
pub(super) struct Flac {
    source: Ahead,
    /// The stream from the byte `first` on.
    bytes: Vec<u8>,
    first: u64,
    used: usize,
    at_end: bool,
    shape: Shape,
    block: Vec<i32>,
    samples: u64,
    /// Bytes have been skipped since the last good frame.
    skipping: bool,
    name: String,
    ledger: Ledger,
}

fn tagged_rate(comments: &[u8]) -> Option<f64> {
    const TAG: &[u8] = b"RF_SAMPLE_RATE=";
    let start = comments.windows(TAG.len()).position(|text| text.eq_ignore_ascii_case(TAG))?;
    let length = u32::from_le_bytes(*comments[..start].last_chunk()?) as usize;
    let value = comments[start..].get(TAG.len()..length)?;
    std::str::from_utf8(value).ok()?.trim().parse().ok().filter(|rate: &f64| rate.is_finite() && *rate > 0.0)
}

impl Flac {
    pub(super) fn open(
        input: Input,
        in_ogg: bool,
        options: &CaptureOptions,
        ledger: &Ledger,
    ) -> Result<(Self, Rates)> {
        let name = input.progress.name().to_owned();
        // Reading ahead would hold up a live stream.
        let pool =
            options.pool.clone().filter(|pool| pool.threads() > 1 && input.progress.total_bytes().is_some());
        let mut source: Box<dyn Read + Send> =
            if in_ogg { Box::new(FromOgg::new(input)) } else { Box::new(input) };
        let mut read = |count: usize| {
            let mut bytes = vec![0; count];
            source
                .read_exact(&mut bytes)
                .ok()
                .context("the FLAC header is broken or cut short")
                .map(|()| bytes)
        };
        ensure!(read(4)? == b"fLaC", "this does not start as a FLAC file does");
        let mut info = None;
        let mut tagged = None;
        loop {
            let heading = read(4)?;
            let block = read(u32::from_be_bytes([0, heading[1], heading[2], heading[3]]) as usize)?;
            match heading[0] & 0x7F {
                STREAM_INFO => {
                    info = block
                        .get(10..)
                        .and_then(<[u8]>::first_chunk)
                        .map(|&fields| u32::from_be_bytes(fields))
                }
                COMMENTS => tagged = tagged_rate(&block),
                _ => {}
            }
            if heading[0] & 0x80 != 0 {
                break;
            }
        }
        let info = info.context("the FLAC header is broken: it does not describe the stream")?;
        let channels = (info >> 9 & 7) + 1;
        let bits = (info >> 4 & 31) + 1;
        ensure!(
            matches!(bits, 8 | 12 | 16 | 20 | 24),
            "the FLAC file has {bits} bits a sample, and 8, 12, 16, 20 or 24 can be read"
        );
        ensure!(
            Selection::of(options, channels as usize)?.count == 1,
            "only one channel of FLAC can be read at a time"
        );
        let shape = Shape { channel: options.channel as u32, channels, bits };
        let flac = Flac {
            source: Ahead::new(source, shape, pool),
            first: 0,
            bytes: Vec::new(),
            used: 0,
            at_end: false,
            shape,
            block: Vec::new(),
            samples: 0,
            skipping: false,
            name,
            ledger: ledger.clone(),
        };
        Ok((flac, Rates { header: info >> 12, tagged }))
    }

    fn read_more(&mut self) -> Result<()> {
        self.first += self.used as u64;
        self.bytes.drain(..std::mem::take(&mut self.used));
        let more = self.source.next_bytes().context("cannot read")?;
        self.bytes.extend_from_slice(more);
        self.at_end = more.is_empty();
        Ok(())
    }

    fn skip_to_next_frame(&mut self) {
        let rest = &self.bytes[self.used + 1..];
        self.used += 1 + rest.windows(2).position(is_sync).unwrap_or(rest.len().saturating_sub(1));
        self.skipping = true;
    }

    fn deliver(&mut self, block: &claxon::Block, out: &mut Vec<i16>) {
        if std::mem::take(&mut self.skipping) {
            self.ledger.note(format!(
                "{}: damaged FLAC frames after sample {} were read as silence",
                self.name, self.samples
            ));
            let lost =
                block.time().checked_sub(self.samples).filter(|&lost| lost <= LONGEST_FILL).unwrap_or(0);
            out.resize(out.len() + lost as usize, 0);
            self.samples += lost;
        }
        self.shape.append(block, out);
        self.samples += u64::from(block.duration());
    }
}

impl Decode for Flac {
    fn selection(&self) -> Selection {
        Selection { first: self.shape.channel as usize, count: 1, among: self.shape.channels as usize }
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let waiting = &self.bytes[self.used..];
        if waiting.is_empty() && self.at_end {
            if self.skipping && self.samples == 0 {
                bail!("none of the FLAC frames can be read");
            } else if self.skipping {
                self.ledger.note(format!(
                    "{}: the FLAC file is cut short or damaged after sample {}",
                    self.name, self.samples
                ));
            }
            return Ok(false);
        }
        if let Some((bytes, samples)) =
            self.source.frames_at(self.first + self.used as u64).filter(|_| !self.skipping)
        {
            out.extend_from_slice(samples);
            self.used += bytes;
            self.samples += samples.len() as u64;
            return Ok(true);
        }
        let may_be_longer = !self.at_end && waiting.len() < LONGEST_FRAME;
        let mut frames = FrameReader::new(Cursor::new(waiting));
        match frames.read_next_or_eof(std::mem::take(&mut self.block)) {
            Ok(Some(block)) if block.channels() == self.shape.channels => {
                self.used += frames.into_inner().position() as usize;
                self.deliver(&block, out);
                self.block = block.into_buffer();
            }
            Ok(None) | Err(claxon::Error::IoError(_)) if may_be_longer => self.read_more()?,
            _ => self.skip_to_next_frame(),
        }
        Ok(true)
    }
}

/// The FLAC stream in an Ogg file.
struct FromOgg {
    packets: ogg::PacketReader<Unseekable>,
    packet: Cursor<Vec<u8>>,
    started: bool,
}

/// The Ogg reader asks for `Seek`, which reading in order does without.
struct Unseekable(Input);

impl Read for Unseekable {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out)
    }
}

impl Seek for Unseekable {
    fn seek(&mut self, _: SeekFrom) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

impl FromOgg {
    /// The bytes of Ogg's own in the first packet.
    const MAPPING_HEADER: u64 = 9;

    fn new(input: Input) -> Self {
        FromOgg {
            packets: ogg::PacketReader::new(Unseekable(input)),
            packet: Cursor::default(),
            started: false,
        }
    }
}

impl Read for FromOgg {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.packet.position() >= self.packet.get_ref().len() as u64 {
            self.packet = Cursor::new(match self.packets.read_packet() {
                Ok(Some(packet)) => packet.data,
                Ok(None) => return Ok(0),
                Err(ogg::OggReadError::ReadError(error)) if error.kind() != io::ErrorKind::UnexpectedEof => {
                    return Err(error);
                }
                // A byte that starts no frame tells the FLAC decoder of the damage.
                Err(_) if self.started => vec![0],
                Err(_) => return Ok(0),
            });
            if !std::mem::replace(&mut self.started, true) {
                self.packet.set_position(Self::MAPPING_HEADER);
            }
        }
        self.packet.read(out)
    }
}
