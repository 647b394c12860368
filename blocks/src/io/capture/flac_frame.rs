//! From one FLAC frame to the samples of the channels that are wanted.

use std::io::Cursor;

use claxon::frame::FrameReader;

use super::flac_wide::{self, Fault, Frame};
use super::pcm::Selection;
use super::wide::Ranging;

pub(super) fn is_sync(pair: &[u8]) -> bool {
    pair[0] == 0xFF && pair[1] & 0xFE == 0xF8
}

/// Samples of several channels in turn. A stream fills only one of the two lists.
#[derive(Default)]
pub(super) struct Decoded {
    short: Vec<i16>,
    /// Those of more than 24 bits, whose range must be set in the stream's order.
    wide: Vec<f32>,
}

impl Decoded {
    pub(super) fn len(&self) -> usize {
        self.short.len() + self.wide.len()
    }

    pub(super) fn clear(&mut self) {
        self.short.clear();
        self.wide.clear();
    }

    pub(super) fn give(&self, ranging: &mut Ranging, out: &mut Vec<i16>) {
        out.extend_from_slice(&self.short);
        ranging.push(self.wide.iter().copied(), out);
    }
}

/// What a stream's frames hold, and what is taken from them.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) selection: Selection,
    pub(super) bits: u32,
}

impl Shape {
    /// Decodes the frame at the start of `bytes` into `block`, one channel after another.
    pub(super) fn read_frame(self, bytes: &[u8], block: &mut Vec<i32>) -> Result<Frame, Fault> {
        if matches!(self.bits, 8 | 12 | 16 | 20 | 24) {
            let mut reader = FrameReader::new(Cursor::new(bytes));
            match reader.read_next_or_eof(std::mem::take(block)) {
                Ok(Some(read)) if read.channels() as usize == self.selection.among => {
                    let bytes = reader.into_inner().position() as usize;
                    let frame = Frame { bytes, time: read.time(), length: read.duration() as usize };
                    *block = read.into_buffer();
                    return Ok(frame);
                }
                Ok(None) | Err(claxon::Error::IoError(_)) => return Err(Fault::CutShort),
                Err(claxon::Error::Unsupported(_)) => {}
                _ => return Err(Fault::Damaged),
            }
        }
        flac_wide::read_frame(bytes, self.selection.among, self.bits, block)
    }

    /// Appends the channels that are wanted of such a block.
    pub(super) fn append(self, block: &[i32], out: &mut Decoded) {
        let to_top = 32 - self.bits;
        if self.bits <= 24 {
            self.interleave(block, &mut out.short, |sample| (sample << to_top >> 16) as i16);
        } else {
            self.interleave(block, &mut out.wide, |sample| (sample << to_top) as f32 / 2_147_483_648.0);
        }
    }

    fn interleave<T>(self, block: &[i32], out: &mut Vec<T>, convert: impl Fn(i32) -> T) {
        let Selection { first, count, among } = self.selection;
        let length = block.len() / among;
        let wanted = &block[first * length..][..count * length];
        if count == 1 {
            return out.extend(wanted.iter().map(|&sample| convert(sample)));
        }
        for n in 0..length {
            out.extend((0..count).map(|channel| convert(wanted[channel * length + n])));
        }
    }

    /// Appends so many frames of silence.
    pub(super) fn append_silence(self, frames: usize, out: &mut Decoded) {
        self.append(&vec![0; frames * self.selection.among], out);
    }
}
