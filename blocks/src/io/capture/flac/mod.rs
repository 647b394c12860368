//! FLAC, alone or in Ogg.

mod ahead;
mod bits;
mod frame;
mod subframe;

use std::io::Read;

use anyhow::{Context, Result, ensure};

use self::ahead::Ahead;
use self::bits::Fault;
use self::frame::{Batch, Decoded, Frame, Shape, is_sync};
use super::input::Input;
use super::ogg::FromOgg;
use super::pcm::Selection;
use super::wide::Ranging;
use super::{CaptureOptions, Decode, LONGEST_FILL, kilohertz};
use crate::output::{Gap, Ledger};

const STREAM_INFO: u8 = 0;
const COMMENTS: u8 = 4;

/// No frame is longer: 65,535 samples of 32 bits in eight channels, and its headers.
const LONGEST_FRAME: usize = (2 << 20) + 1024;

/// The frames of silence that are given at once.
const SILENCE: u64 = 1 << 14;

/// The header and the frames count samples in 36 bits.
const SAMPLE_NUMBERS: u64 = 1 << 36;

/// The rates that the header gives. FLAC has no room for a radio frequency, so tools store a thousandth of it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rates {
    pub(super) header: u32,
    pub(super) tagged: Option<f64>,
}

impl Rates {
    pub(super) fn radio_frequency(self) -> f64 {
        self.tagged.unwrap_or(kilohertz::rate(self.header))
    }
}

/// Decodes the channels that are wanted. It skips damaged frames, and never relies on the length in the header.
pub(super) struct Flac {
    source: Ahead,
    /// The stream from the byte `first` on.
    bytes: Vec<u8>,
    first: u64,
    used: usize,
    at_end: bool,
    shape: Shape,
    /// The last frame, if it is yet to be given, and the frames of silence that come before it.
    held: Batch,
    silence: u64,
    decoded: Decoded,
    ranging: Ranging,
    samples: u64,
    /// Bytes have been skipped since the last good frame.
    skipping: bool,
    /// The samples that the header promises, or zero.
    promised: u64,
    /// The number that the next frame's first sample should have, and whether the last frame had the one that it should.
    due: u64,
    is_in_step: bool,
    /// The longest frame so far. If frames are numbered, and not samples, all but the last are so long.
    frame_samples: u64,
    gaps: Vec<Gap>,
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
            if in_ogg { Box::new(FromOgg::new(input, ledger)) } else { Box::new(input) };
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
                        .map(|&fields| u64::from_be_bytes(fields))
                }
                COMMENTS => tagged = tagged_rate(&block),
                _ => {}
            }
            if heading[0] & 0x80 != 0 {
                break;
            }
        }
        let info = info.context("the FLAC header is broken: it does not describe the stream")?;
        let promised = info % SAMPLE_NUMBERS;
        let info = (info >> 32) as u32;
        let channels = (info >> 9 & 7) + 1;
        let bits = (info >> 4 & 31) + 1;
        ensure!(bits >= 4, "the FLAC header is broken: it gives {bits} bits a sample");
        let shape = Shape { selection: Selection::of(options, channels as usize)?, bits };
        let flac = Flac {
            source: Ahead::new(source, shape, pool),
            first: 0,
            bytes: Vec::new(),
            used: 0,
            at_end: false,
            shape,
            held: Batch::new(shape),
            silence: 0,
            decoded: Decoded::default(),
            ranging: Ranging::new(options.full_scale),
            samples: 0,
            skipping: false,
            promised,
            due: 0,
            is_in_step: false,
            frame_samples: 0,
            gaps: Vec::new(),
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

    /// Enters a gap before the frame whose first sample has this number, and fills it if that tells its length.
    fn mind_loss(&mut self, number: u64) {
        let lost = number.checked_sub(self.due).filter(|&lost| lost <= LONGEST_FILL);
        self.ledger.note(format!(
            "{}: damaged FLAC frames after sample {} were read as silence",
            self.name, self.samples
        ));
        let silence = lost.unwrap_or(0);
        Gap::new(self.samples, silence, lost.is_some(), "FLAC frames are damaged").add_to(&mut self.gaps);
        self.ledger.set_gaps(self.gaps.clone());
        self.silence = silence;
        self.samples += silence;
    }

    /// A frame `is_numbered` itself, or else by its first sample.
    fn accept(&mut self, frame: Frame, is_numbered: bool) {
        let length = frame.length as u64;
        self.used += frame.bytes;
        self.frame_samples = self.frame_samples.max(length);
        let number = if is_numbered { frame.time / length * self.frame_samples } else { frame.time };
        let is_due = number % SAMPLE_NUMBERS == self.due % SAMPLE_NUMBERS;
        // Some old encoders number their frames wrongly, so a jump alone counts only after frames that were in step.
        let is_loss = std::mem::take(&mut self.skipping) || (self.is_in_step && self.samples > length);
        if is_loss && !is_due {
            self.mind_loss(number);
        }
        self.is_in_step = is_due;
        self.samples += length;
        self.due = number + length;
    }

    /// Gives a piece of the silence before the frame that is held, or else the frame.
    fn give_held(&mut self, out: &mut Vec<i16>) {
        self.decoded.clear();
        if self.silence > 0 {
            let frames = self.silence.min(SILENCE);
            self.shape.append_silence(frames as usize, &mut self.decoded);
            self.silence -= frames;
        } else {
            self.held.drain_into(&mut self.decoded);
        }
        self.decoded.give(&mut self.ranging, out);
    }

    fn end(&self) -> Result<()> {
        ensure!(!self.skipping || self.samples > 0, "none of the FLAC frames can be read");
        let Flac { name, samples, promised, .. } = self;
        if samples < promised {
            self.ledger.note(format!(
                "{name}: the FLAC file is cut short. It has {samples} of the {promised} samples that its header gives"
            ));
        } else if self.skipping && samples != promised {
            // What follows all that was promised is a tag.
            self.ledger.note(format!("{name}: the FLAC file is cut short or damaged after sample {samples}"));
        }
        Ok(())
    }
}

impl Decode for Flac {
    fn selection(&self) -> Selection {
        self.shape.selection
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        if !self.held.is_empty() {
            self.give_held(out);
            return Ok(true);
        }
        let waiting = &self.bytes[self.used..];
        if waiting.is_empty() && self.at_end {
            self.ranging.flush(out);
            return self.end().map(|()| false);
        }
        let ahead = self.source.frames_at(self.first + self.used as u64);
        if let Some(frames) =
            ahead.filter(|frames| !self.skipping && self.is_in_step && frames.number == self.due)
        {
            frames.samples.give(&mut self.ranging, out);
            self.used += frames.bytes.len();
            self.samples += frames.length;
            self.due += frames.length;
            return Ok(true);
        }
        let may_be_longer = !self.at_end && waiting.len() < LONGEST_FRAME;
        let is_numbered = waiting.get(1).is_some_and(|sync| sync & 1 == 0);
        match self.held.read_frame(waiting, None) {
            Ok(frame) => self.accept(frame, is_numbered),
            Err(Fault::CutShort) if may_be_longer => self.read_more()?,
            Err(_) => self.skip_to_next_frame(),
        }
        Ok(true)
    }
}
