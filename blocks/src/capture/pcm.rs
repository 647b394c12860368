//! Samples stored one after another.

use std::io::Read;

use anyhow::{Result, ensure};

use super::input::Units;
use super::sample_type::{Encoding, Kind};
use super::wide::{Ranging, Upconverter};
use super::{CaptureOptions, Decode};

/// Far more than any digitizer has, and few enough that a frame stays small.
const MOST_CHANNELS: usize = 1024;

/// How a container lays its samples out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) encoding: Encoding,
    pub(super) channels: usize,
}

/// Refuses a channel that the capture does not have.
pub(super) fn check_channel(channel: usize, channels: usize) -> Result<()> {
    ensure!(
        (1..=MOST_CHANNELS).contains(&channels),
        "the header gives {channels} channels, and 1 to {MOST_CHANNELS} can be read"
    );
    ensure!(channel < channels, "there is no channel {channel}: the capture has {channels}, counted from 0");
    Ok(())
}

/// Takes one channel out of the frames.
pub(super) struct Pcm {
    frames: Units,
    encoding: Encoding,
    channels: usize,
    frame_bytes: usize,
    first_byte: usize,
    upconverter: Option<Upconverter>,
    ranging: Ranging,
}

impl Pcm {
    /// With an `upconverter`, each sample is a pair of numbers.
    pub(super) fn new(
        source: impl Read + Send + 'static,
        layout: Layout,
        upconverter: Option<Upconverter>,
        options: &CaptureOptions,
    ) -> Result<Self> {
        check_channel(options.channel, layout.channels)?;
        let sample_bytes = layout.encoding.bytes * if upconverter.is_some() { 2 } else { 1 };
        let frame_bytes = sample_bytes * layout.channels;
        Ok(Pcm {
            frames: Units::new(source, frame_bytes),
            encoding: layout.encoding,
            channels: layout.channels,
            frame_bytes,
            first_byte: sample_bytes * options.channel,
            upconverter,
            ranging: Ranging::new(options.full_scale),
        })
    }
}

impl Decode for Pcm {
    fn channels(&self) -> usize {
        self.channels
    }

    fn is_eight_bit(&self) -> bool {
        self.encoding.bytes == 1 && self.upconverter.is_none()
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(bytes) = self.frames.next()? else {
            self.ranging.flush(out);
            return Ok(false);
        };
        let (encoding, first_byte) = (self.encoding, self.first_byte);
        let samples = bytes.chunks_exact(self.frame_bytes).map(|frame| &frame[first_byte..]);
        let sign = if encoding.kind == Kind::Unsigned { i16::MIN } else { 0 };
        match (&mut self.upconverter, encoding.bytes, self.frame_bytes, encoding.big_endian) {
            (Some(upconverter), ..) => {
                let pairs = samples.map(|pair| [encoding.read(pair), encoding.read(&pair[encoding.bytes..])]);
                self.ranging.push(upconverter.convert(pairs), out);
            }
            (None, 1, 1, _) => out.extend(bytes.iter().map(|&byte| i16::from(byte) << 8 ^ sign)),
            (None, 2, 2, false) => {
                out.extend(bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair) ^ sign))
            }
            (None, 1 | 2, ..) => out.extend(samples.map(|sample| (encoding.read(sample) * 32768.0) as i16)),
            (None, 4, 4, false) if encoding.kind == Kind::Float => {
                self.ranging.push(bytes.as_chunks().0.iter().map(|&float| f32::from_le_bytes(float)), out);
            }
            (None, ..) => self.ranging.push(samples.map(|sample| encoding.read(sample)), out),
        }
        Ok(true)
    }
}
