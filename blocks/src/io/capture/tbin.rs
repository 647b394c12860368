//! readtape's `.tbin`: a header, frames of 16-bit samples, and a lone −32768 at the end.

use std::io::{self, Read};

use anyhow::{Context, Result, ensure};

use super::input::{Input, Units};
use super::pcm::Selection;
use super::{CaptureOptions, Decode};

pub(super) const MAGIC: &[u8; 8] = b"TBINHDR\0";
pub(super) const END: [u8; 2] = i16::MIN.to_le_bytes();
const HEADER: usize = 240;
const DATA_TAG: &[u8; 4] = b"DAT\0";
const DATA_HEADER: usize = 16;
/// The places of the header's size, version, flags, tracks, sample period and full scale.
const SIZE: usize = 88;
const VERSION: usize = 92;
const FLAGS: usize = 204;
const TRACKS: usize = 208;
const PERIOD_NS: usize = 212;
const VOLTS: usize = 216;
/// The flag for a block that follows the header, and that block's length.
const HAS_ORDER: (u32, u64) = (2, 28);
/// What a written file calls full scale. readtape's thresholds suit signals of a volt or two.
const FULL_SCALE_VOLTS: f32 = 4.0;

pub(super) struct Tbin {
    frames: Units,
    selection: Selection,
    has_ended: bool,
}

impl Tbin {
    /// Reads the header, and gives the sample rate too.
    pub(super) fn open(mut input: Input, options: &CaptureOptions) -> Result<(Self, Option<f64>)> {
        let cut_short = "the .tbin header is cut short";
        let mut data = [0; DATA_HEADER];
        let mut header = [0; HEADER];
        input.read_exact(&mut header).ok().context(cut_short)?;
        ensure!(header.starts_with(MAGIC), "this does not start as a .tbin file does");
        let field = |at: usize| u32::from_le_bytes(std::array::from_fn(|n| header[at + n]));
        ensure!(
            field(VERSION) == 1 && field(SIZE) as usize == HEADER,
            "this is version {} of .tbin, and only 1 can be read",
            field(VERSION)
        );
        if field(FLAGS) & HAS_ORDER.0 != 0 {
            io::copy(&mut (&mut input).take(HAS_ORDER.1), &mut io::sink())?;
        }
        input.read_exact(&mut data).ok().context(cut_short)?;
        ensure!(data.starts_with(DATA_TAG), "the .tbin header is broken: no `DAT` follows it");
        ensure!(data[4] & 1 == 0 && data[5] == 16, "only .tbin files of plain 16-bit samples can be read");
        let selection = Selection::of(options, field(TRACKS) as usize)?;
        let rate = (field(PERIOD_NS) > 0).then(|| 1e9 / f64::from(field(PERIOD_NS)));
        Ok((Tbin { frames: Units::new(input, 2 * selection.among), selection, has_ended: false }, rate))
    }

    /// The samples of up to so many frames, perhaps none, or `None` at the end.
    fn next_samples(&mut self, frames: usize) -> Result<Option<&[[u8; 2]]>> {
        let frame = 2 * self.selection.among;
        let Some(bytes) = self.frames.at_most(frames)?.filter(|_| !self.has_ended) else { return Ok(None) };
        let least = bytes.as_chunks().0.iter().fold(0, |least, &pair| i16::from_le_bytes(pair).min(least));
        let end = (least == i16::MIN)
            .then(|| bytes.chunks_exact(frame).position(|frame| frame.starts_with(&END)))
            .flatten();
        self.has_ended = end.is_some();
        if let Some(end) = end {
            ensure!(
                !bytes[end * frame + 2..].starts_with(DATA_TAG),
                "the .tbin file has a second run of samples, which cannot be read"
            );
        }
        Ok(Some(bytes[..end.map_or(bytes.len(), |end| end * frame)].as_chunks().0))
    }
}

impl Decode for Tbin {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn frames(&self) -> Option<u64> {
        self.frames.left()
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        Ok(self.frames.skip(frames))
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let selection = self.selection;
        let Some(samples) = self.next_samples(usize::MAX)? else { return Ok(false) };
        selection
            .pick(samples, 1, |samples| out.extend(samples.iter().map(|&pair| i16::from_le_bytes(pair))));
        Ok(true)
    }

    fn decode_into(&mut self, out: &mut [i16]) -> Option<Result<usize>> {
        let frames = out.len() / self.selection.among;
        if self.selection.count < self.selection.among || frames == 0 {
            return None;
        }
        loop {
            match self.next_samples(frames) {
                Ok(Some([])) => {}
                Ok(samples) => {
                    let samples = samples.unwrap_or_default();
                    out.iter_mut().zip(samples).for_each(|(out, &pair)| *out = i16::from_le_bytes(pair));
                    return Some(Ok(samples.len()));
                }
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

/// All that comes before the samples.
pub(super) fn header(rate: Option<f64>, channels: usize, description: &str) -> Result<Vec<u8>> {
    let period = rate.map(|rate| (1e9 / rate).round()).filter(|period| (1.0..=1e9).contains(period));
    let period = period.context("a .tbin file needs a sample rate of 1 GS/s at most. Give --rate")? as u32;
    let mut header = [&MAGIC[..], &description.as_bytes()[..description.floor_char_boundary(79)]].concat();
    header.resize(HEADER, 0);
    let fields = [
        (SIZE, HEADER as u32),
        (VERSION, 1),
        (TRACKS, channels as u32),
        (PERIOD_NS, period),
        (VOLTS, FULL_SCALE_VOLTS.to_bits()),
    ];
    fields.into_iter().for_each(|(at, value)| header[at..at + 4].copy_from_slice(&value.to_le_bytes()));
    Ok([&header[..], DATA_TAG, &[0, 16], &[0; 10]].concat())
}
