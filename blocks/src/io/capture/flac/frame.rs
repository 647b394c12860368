//! From FLAC frames to the samples of the channels that are wanted (RFC 9639, 9).

use crc::{CRC_8_SMBUS, CRC_16_UMTS, Crc, Table};

use super::super::pcm::Selection;
use super::super::wide::Ranging;
use super::bits::{Bits, Fault, Result, check};
use super::subframe::{Subframe, predict};
use crate::dsp::{Isa, LANES, vectorized};

const HEADER_CRC: Crc<u8> = Crc::<u8>::new(&CRC_8_SMBUS);
static FRAME_CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_UMTS);

/// The first 15 bits of a frame.
const SYNC: u64 = 0x7FFC;
/// By the header's code. Zero is the size that the stream's header gives, and 3 is reserved.
const SAMPLE_BITS: [u32; 8] = [0, 8, 12, u32::MAX, 16, 20, 24, 32];
/// The codes for two channels that are stored as one of them, or their mean, and their difference.
const LEFT_SIDE: u64 = 8;
const SIDE_RIGHT: u64 = 9;
const MID_SIDE: u64 = 10;

pub(super) fn is_sync(pair: &[u8]) -> bool {
    pair[0] == 0xFF && pair[1] & 0xFE == 0xF8
}

/// A frame that has passed its CRC.
#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub(super) bytes: usize,
    /// The number of its first sample, if all the frames before it were as long.
    pub(super) time: u64,
    /// The samples of each channel.
    pub(super) length: usize,
}

struct Header {
    time: u64,
    length: usize,
    channel_code: u64,
}

fn read_header(bits: &mut Bits, sample_bits: u32) -> Result<Header> {
    check(bits.unsigned(15)? == SYNC)?;
    let counts_samples = bits.unsigned(1)? == 1;
    let length_code = bits.unsigned(4)?;
    let rate_code = bits.unsigned(4)?;
    let channel_code = bits.unsigned(4)?;
    check([0, sample_bits].contains(&SAMPLE_BITS[bits.unsigned(3)? as usize]))?;
    check(bits.unsigned(1)? == 0 && channel_code <= MID_SIDE)?;
    let number = bits.coded_number()?;
    let length = match length_code {
        0 => return Err(Fault::Damaged),
        1 => 192,
        2..=5 => 144 << length_code,
        6 => bits.unsigned(8)? + 1,
        7 => bits.unsigned(16)? + 1,
        _ => 1 << length_code,
    };
    match rate_code {
        12 => bits.pass(8)?,
        13 | 14 => bits.pass(16)?,
        _ => check(rate_code != 15)?,
    }
    let crc = HEADER_CRC.checksum(bits.bytes_read());
    check(bits.unsigned(8)? == u64::from(crc))?;
    let time = if counts_samples { number } else { number * length };
    Ok(Header { time, length: length as usize, channel_code })
}

/// Samples of several channels in turn. A stream fills only one of the two lists.
#[derive(Default)]
pub(super) struct Decoded {
    short: Vec<i16>,
    /// Those of more than 24 bits, whose range must be set in the stream's order.
    wide: Vec<f32>,
}

impl Decoded {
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
    /// Appends the frames of samples that these channels make.
    fn append(self, channels: &[&[i32]], out: &mut Decoded) {
        let to_top = 32 - self.bits;
        if self.bits > 24 {
            interleave(channels, &mut out.wide, |sample| (sample << to_top) as f32 / 2_147_483_648.0);
        } else {
            append_short(Isa::current(), channels, to_top, &mut out.short);
        }
    }

    /// Appends so many frames of silence.
    pub(super) fn append_silence(self, frames: usize, out: &mut Decoded) {
        self.append(&vec![&vec![0; frames][..]; self.selection.count], out);
    }
}

vectorized! {
    fn append_short(channels: &[&[i32]], to_top: u32, out: &mut Vec<i16>) {
        interleave(channels, out, |sample| (sample << to_top >> 16) as i16);
    }
}

#[inline(always)]
fn interleave<T: Copy + Default>(channels: &[&[i32]], out: &mut Vec<T>, convert: impl Fn(i32) -> T) {
    let start = out.len();
    out.resize(start + channels.len() * channels[0].len(), T::default());
    if let [only] = channels {
        return out[start..].iter_mut().zip(*only).for_each(|(slot, &sample)| *slot = convert(sample));
    }
    for (index, channel) in channels.iter().enumerate() {
        let slots = out[start + index..].iter_mut().step_by(channels.len());
        slots.zip(*channel).for_each(|(slot, &sample)| *slot = convert(sample));
    }
}

/// Makes the left and the right channel of the two that are stored.
fn decouple(channel_code: u64, first: &mut Subframe, second: &mut Subframe) {
    for n in 0..first.values.len() {
        let (a, b) = (first.values[n], second.values[n]);
        [first.values[n], second.values[n]] = match channel_code {
            LEFT_SIDE => [a, a.wrapping_sub(b)],
            SIDE_RIGHT => [a.wrapping_add(b), b],
            _ => {
                let right = a.wrapping_sub(second.half(n));
                [right.wrapping_add(b), right]
            }
        };
    }
}

/// Frames that have been read, and wait to be predicted together.
pub(super) struct Batch {
    shape: Shape,
    /// That of each frame.
    channel_codes: Vec<u64>,
    /// Those of the frames in turn, and then spare ones.
    subframes: Vec<Subframe>,
}

impl Batch {
    pub(super) fn new(shape: Shape) -> Self {
        Batch { shape, channel_codes: Vec::new(), subframes: Vec::new() }
    }

    fn subframes_held(&self) -> usize {
        self.channel_codes.len() * self.shape.selection.among
    }

    pub(super) fn is_empty(&self) -> bool {
        self.channel_codes.is_empty()
    }

    /// Whether the vector lanes have no room for another frame.
    pub(super) fn is_full(&self) -> bool {
        self.subframes_held() + self.shape.selection.among > LANES
    }

    /// Adds the frame at the start of `bytes`. If the number of its first sample is not `due`, that is a fault too.
    pub(super) fn read_frame(&mut self, bytes: &[u8], due: Option<u64>) -> Result<Frame> {
        let mut bits = Bits::new(bytes);
        let Header { time, length, channel_code } = read_header(&mut bits, self.shape.bits)?;
        let is_coupled = channel_code >= LEFT_SIDE;
        let channels = if is_coupled { 2 } else { channel_code as usize + 1 };
        check(channels == self.shape.selection.among && due.is_none_or(|due| due == time))?;
        let side = is_coupled.then_some(usize::from(channel_code != SIDE_RIGHT));
        let held = self.subframes_held();
        self.subframes.resize_with(self.subframes.len().max(held + channels), Subframe::default);
        for (channel, subframe) in self.subframes[held..held + channels].iter_mut().enumerate() {
            subframe.read(&mut bits, self.shape.bits + u32::from(side == Some(channel)), length)?;
        }
        bits.pass_to_byte();
        let crc = FRAME_CRC.checksum(bits.bytes_read());
        check(bits.unsigned(16)? == u64::from(crc))?;
        self.channel_codes.push(channel_code);
        Ok(Frame { bytes: bits.bytes_read().len(), time, length })
    }

    /// Appends the samples of its frames, and is then empty.
    pub(super) fn drain_into(&mut self, out: &mut Decoded) {
        let Selection { first, count, among } = self.shape.selection;
        let held = self.subframes_held();
        predict(Isa::current(), &mut self.subframes[..held]);
        for (channel_code, subframes) in self.channel_codes.drain(..).zip(self.subframes.chunks_mut(among)) {
            if let (LEFT_SIDE.., [first, second]) = (channel_code, &mut *subframes) {
                decouple(channel_code, first, second);
            }
            let wanted: Vec<&[i32]> = subframes[first..][..count].iter().map(|own| &own.values[..]).collect();
            self.shape.append(&wanted, out);
        }
    }
}
