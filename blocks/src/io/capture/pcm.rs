//! Samples stored one after another.

use anyhow::{Result, ensure};

use super::input::{Append, Units};
use super::sample_type::{Encoding, Kind};
use super::wide::{Ranging, Upconverter};
use super::{CaptureOptions, Decode};
use crate::dsp::{Isa, vectorized};

/// Far more than any digitizer has, and few enough that a frame stays small.
pub(super) const MOST_CHANNELS: usize = 1024;

/// How a container lays its samples out.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) encoding: Encoding,
    pub(super) channels: usize,
}

/// The channels that are taken out of each frame.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Selection {
    pub(super) first: usize,
    pub(crate) count: usize,
    pub(super) among: usize,
}

impl Selection {
    pub(super) const ONLY: Selection = Selection { first: 0, count: 1, among: 1 };

    /// Refuses channels that the capture does not have.
    pub(super) fn of(options: &CaptureOptions, among: usize) -> Result<Self> {
        let first = options.channel;
        let count = options.channels.max(1);
        ensure!(
            (1..=MOST_CHANNELS).contains(&among),
            "the header gives {among} channels, and 1 to {MOST_CHANNELS} can be read"
        );
        if options.or_fewer {
            let first = first.min(among - 1);
            return Ok(Selection { first, count: count.min(among - first), among });
        }
        ensure!(first < among, "there is no channel {first}: the capture has {among}, counted from 0");
        let count = if first + count > among && options.or_one { 1 } else { count };
        ensure!(
            first + count <= among,
            "{count} channels from channel {first} on are needed, and the capture has {among}"
        );
        Ok(Selection { first, count, among })
    }

    /// Gives `take` its channels of these frames, in which a sample is `width` items.
    pub(super) fn pick<T>(self, frames: &[T], width: usize, mut take: impl FnMut(&[T])) {
        if self.count == self.among {
            return take(frames);
        }
        for frame in frames.chunks_exact(self.among * width) {
            take(&frame[self.first * width..][..self.count * width]);
        }
    }
}

vectorized! {
    /// Brings samples of one byte, or of two with the low one first, to the start of `out`, and counts them.
    fn widen(bytes: &[u8], width: usize, sign: i16, out: &mut [i16]) -> usize {
        if width == 1 {
            for (sample, &byte) in out.iter_mut().zip(bytes) {
                *sample = i16::from(byte) << 8 ^ sign;
            }
        } else {
            for (sample, &pair) in out.iter_mut().zip(bytes.as_chunks().0) {
                *sample = i16::from_le_bytes(pair) ^ sign;
            }
        }
        bytes.len() / width
    }
}

/// Takes channels out of the frames.
pub(super) struct Pcm {
    frames: Units,
    encoding: Encoding,
    selection: Selection,
    /// The samples of its channels, when there are others.
    picked: Vec<u8>,
    /// One for each of its channels, if they are complex.
    upconverters: Vec<Upconverter>,
    ranging: Ranging,
}

impl Pcm {
    /// With an `upconverter`, each sample is a pair of numbers.
    pub(super) fn new(
        source: impl Append + 'static,
        layout: Layout,
        upconverter: Option<Upconverter>,
        options: &CaptureOptions,
    ) -> Result<Self> {
        let selection = Selection::of(options, layout.channels)?;
        let sample_bytes = layout.encoding.bytes * if upconverter.is_some() { 2 } else { 1 };
        Ok(Pcm {
            frames: Units::new(source, sample_bytes * layout.channels),
            encoding: layout.encoding,
            selection,
            picked: Vec::new(),
            upconverters: upconverter.map_or(Vec::new(), |first| vec![first; selection.count]),
            ranging: Ranging::new(options.full_scale),
        })
    }
}

impl Decode for Pcm {
    fn selection(&self) -> Selection {
        self.selection
    }

    fn frames(&self) -> Option<u64> {
        self.frames.left().filter(|_| self.upconverters.is_empty())
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        Ok(if self.upconverters.is_empty() { self.frames.skip(frames) } else { 0 })
    }

    fn is_eight_bit(&self) -> bool {
        self.encoding.bytes == 1 && self.upconverters.is_empty()
    }

    fn narrow_samples(&mut self) -> Option<(&mut dyn Append, u8)> {
        let sign = if self.encoding.kind == Kind::Unsigned { 0x80 } else { 0 };
        (self.is_eight_bit() && self.selection.among == 1).then_some((&mut *self.frames.source, sign))
    }

    fn decode_into(&mut self, out: &mut [i16]) -> Option<Result<usize>> {
        let width = self.encoding.bytes;
        let sign = if self.encoding.kind == Kind::Unsigned { i16::MIN } else { 0 };
        let frames = out.len() / self.selection.among;
        if self.selection.count < self.selection.among
            || frames == 0
            || !self.upconverters.is_empty()
            || width > 2
            || (width == 2 && self.encoding.big_endian)
        {
            return None;
        }
        loop {
            match self.frames.at_most(frames) {
                Ok(Some([])) => {}
                Ok(Some(bytes)) => return Some(Ok(widen(Isa::current(), bytes, width, sign, out))),
                Ok(None) => return Some(Ok(0)),
                Err(error) => return Some(Err(error)),
            }
        }
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(mut bytes) = self.frames.next()? else {
            self.ranging.flush(out);
            return Ok(false);
        };
        let encoding = self.encoding;
        let width = self.encoding.bytes * if self.upconverters.is_empty() { 1 } else { 2 };
        if self.selection.count < self.selection.among {
            self.picked.clear();
            self.selection.pick(bytes, width, |samples| self.picked.extend_from_slice(samples));
            bytes = &self.picked;
        }
        let samples = bytes.chunks_exact(width);
        let sign = if encoding.kind == Kind::Unsigned { i16::MIN } else { 0 };
        match (encoding.bytes, encoding.big_endian) {
            _ if !self.upconverters.is_empty() => {
                let convert = |(channel, upconverter): (usize, &mut Upconverter)| {
                    let pairs = samples.clone().skip(channel).step_by(self.selection.count);
                    upconverter.convert(
                        pairs.map(|pair| [encoding.read(pair), encoding.read(&pair[encoding.bytes..])]),
                    )
                };
                let real: Vec<Vec<f32>> = self.upconverters.iter_mut().enumerate().map(convert).collect();
                if let [only] = &real[..] {
                    self.ranging.push(only.iter().copied(), out);
                } else {
                    self.ranging.push(
                        (0..real[0].len()).flat_map(|n| real.iter().map(move |channel| channel[n])),
                        out,
                    );
                }
            }
            (1, _) | (2, false) => {
                let start = out.len();
                out.resize(start + bytes.len() / width, 0);
                widen(Isa::current(), bytes, width, sign, &mut out[start..]);
            }
            (2, _) => out.extend(samples.map(|sample| (encoding.read(sample) * 32768.0) as i16)),
            (4, false) if encoding.kind == Kind::Float => {
                self.ranging.push(bytes.as_chunks().0.iter().map(|&float| f32::from_le_bytes(float)), out);
            }
            _ => self.ranging.push(samples.map(|sample| encoding.read(sample)), out),
        }
        Ok(true)
    }
}
