//! Decoding any FLAC frame, as RFC 9639 gives it.
//!
//! claxon is faster, but reads only five sample sizes, none above 24 bits, and no escaped partition.

use crc::{CRC_8_SMBUS, CRC_16_UMTS, Crc};

const HEADER_CRC: Crc<u8> = Crc::<u8>::new(&CRC_8_SMBUS);
const FRAME_CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_UMTS);

/// The first 15 bits of a frame.
const SYNC: u64 = 0x7FFC;
/// By the header's code. Zero is the size that the stream's header gives, and 3 is reserved.
const SAMPLE_BITS: [u32; 8] = [0, 8, 12, u32::MAX, 16, 20, 24, 32];
/// The codes for two channels that are stored as one of them, or their mean, and their difference.
const LEFT_SIDE: u64 = 8;
const SIDE_RIGHT: u64 = 9;
const MID_SIDE: u64 = 10;
/// By their order, with the coefficient of the latest sample first.
const FIXED_PREDICTORS: [&[i64]; 5] = [&[], &[1], &[2, -1], &[3, -3, 1], &[4, -6, 4, -1]];

/// Why some bytes give no frame.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    CutShort,
    Damaged,
}

type Result<T> = std::result::Result<T, Fault>;

fn check(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(Fault::Damaged) }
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

/// Reads from the most significant bit on.
struct Bits<'a> {
    bytes: &'a [u8],
    place: usize,
}

impl Bits<'_> {
    /// The bits that a look ahead is sure to hold.
    const LOOK: u32 = 56;

    /// The next bits, from the top of a word down, with zeros beyond the end.
    fn look(&self) -> u64 {
        let rest = &self.bytes[self.place / 8..];
        let padded = || std::array::from_fn(|n| rest.get(n).copied().unwrap_or(0));
        u64::from_be_bytes(rest.first_chunk().copied().unwrap_or_else(padded)) << (self.place % 8)
    }

    fn pass(&mut self, count: u32) -> Result<()> {
        self.place += count as usize;
        if self.place <= 8 * self.bytes.len() { Ok(()) } else { Err(Fault::CutShort) }
    }

    fn unsigned(&mut self, count: u32) -> Result<u64> {
        let value = self.look().checked_shr(64 - count).unwrap_or(0);
        self.pass(count).map(|()| value)
    }

    fn signed(&mut self, count: u32) -> Result<i64> {
        let value = (self.look() as i64).checked_shr(64 - count).unwrap_or(0);
        self.pass(count).map(|()| value)
    }

    /// The zeros before the next one.
    fn unary(&mut self) -> Result<u64> {
        let mut total = 0;
        loop {
            let zeros = self.look().leading_zeros();
            if zeros < Self::LOOK {
                return self.pass(zeros + 1).map(|()| total + u64::from(zeros));
            }
            self.pass(Self::LOOK)?;
            total += u64::from(Self::LOOK);
        }
    }

    /// A number that is coded as UTF-8 codes a character.
    fn coded_number(&mut self) -> Result<u64> {
        let first = self.unsigned(8)?;
        let ones = (first as u8).leading_ones();
        check(ones != 1 && ones != 8)?;
        let mut number = first & (0x7F >> ones);
        for _ in 1..ones {
            check(self.unsigned(2)? == 2)?;
            number = number << 6 | self.unsigned(6)?;
        }
        Ok(number)
    }

    fn bytes_read(&self) -> &[u8] {
        &self.bytes[..self.place / 8]
    }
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

/// Fills all of `samples` but the first `order` with Rice-coded residuals.
fn read_residuals(bits: &mut Bits, order: usize, samples: &mut [i64]) -> Result<()> {
    let method = bits.unsigned(2)? as u32;
    let parameter_bits = 4 + method;
    let escape = (1 << parameter_bits) - 1;
    let partitions = 1 << bits.unsigned(4)?;
    let length = samples.len() / partitions;
    check(method < 2 && samples.len().is_multiple_of(partitions) && length >= order)?;
    for (index, partition) in samples.chunks_mut(length).enumerate() {
        let residuals = &mut partition[if index == 0 { order } else { 0 }..];
        let parameter = bits.unsigned(parameter_bits)? as u32;
        if parameter == escape {
            let size = bits.unsigned(5)? as u32;
            read_plain(bits, size, residuals)?;
            continue;
        }
        for residual in residuals {
            let folded = bits.unary()? << parameter | bits.unsigned(parameter)?;
            *residual = (folded >> 1) as i64 ^ -((folded & 1) as i64);
        }
    }
    Ok(())
}

fn read_plain(bits: &mut Bits, size: u32, numbers: &mut [i64]) -> Result<()> {
    for number in numbers {
        *number = bits.signed(size)?;
    }
    Ok(())
}

/// Turns residuals into samples. Only those of a damaged frame can overflow.
fn predict(coefficients: &[i64], shift: i64, samples: &mut [i64]) {
    for n in coefficients.len()..samples.len() {
        let terms = coefficients.iter().zip(samples[..n].iter().rev()).map(|(a, b)| a.wrapping_mul(*b));
        let prediction = terms.fold(0, i64::wrapping_add) >> shift;
        samples[n] = samples[n].wrapping_add(prediction);
    }
}

fn read_subframe(bits: &mut Bits, sample_bits: u32, samples: &mut [i64]) -> Result<()> {
    let kind = bits.unsigned(7)? as usize;
    let wasted = if bits.unsigned(1)? == 1 { bits.unary()? + 1 } else { 0 };
    check(wasted < sample_bits.into())?;
    let size = sample_bits - wasted as u32;
    match kind {
        0 => samples.fill(bits.signed(size)?),
        1 => read_plain(bits, size, samples)?,
        8..=12 => {
            let order = kind - 8;
            read_plain(bits, size, samples.get_mut(..order).ok_or(Fault::Damaged)?)?;
            read_residuals(bits, order, samples)?;
            predict(FIXED_PREDICTORS[order], 0, samples);
        }
        32..=63 => {
            let order = kind - 31;
            read_plain(bits, size, samples.get_mut(..order).ok_or(Fault::Damaged)?)?;
            let precision = bits.unsigned(4)? as u32 + 1;
            let shift = bits.signed(5)?;
            check(precision < 16 && shift >= 0)?;
            let coefficients = &mut [0; 32][..order];
            read_plain(bits, precision, coefficients)?;
            read_residuals(bits, order, samples)?;
            predict(coefficients, shift, samples);
        }
        _ => return Err(Fault::Damaged),
    }
    samples.iter_mut().for_each(|sample| *sample <<= wasted);
    Ok(())
}

/// The left and the right sample, from the two numbers that are stored.
fn left_and_right(channel_code: u64, first: i64, second: i64) -> [i64; 2] {
    match channel_code {
        LEFT_SIDE => [first, first.wrapping_sub(second)],
        SIDE_RIGHT => [first.wrapping_add(second), second],
        _ => {
            let sum = first << 1 | second & 1;
            [sum.wrapping_add(second) >> 1, sum.wrapping_sub(second) >> 1]
        }
    }
}

/// Decodes the frame at the start of `bytes` into `out`, one channel after another.
pub(super) fn read_frame(
    bytes: &[u8],
    channels: usize,
    sample_bits: u32,
    out: &mut Vec<i32>,
) -> Result<Frame> {
    let mut bits = Bits { bytes, place: 0 };
    let Header { time, length, channel_code } = read_header(&mut bits, sample_bits)?;
    let is_coupled = channel_code >= LEFT_SIDE;
    check(channels == if is_coupled { 2 } else { channel_code as usize + 1 })?;
    let side = is_coupled.then_some(usize::from(channel_code != SIDE_RIGHT));
    let mut samples = vec![0; channels * length];
    for (channel, own) in samples.chunks_mut(length).enumerate() {
        read_subframe(&mut bits, sample_bits + u32::from(side == Some(channel)), own)?;
    }
    bits.place = bits.place.next_multiple_of(8);
    let crc = FRAME_CRC.checksum(bits.bytes_read());
    check(bits.unsigned(16)? == u64::from(crc))?;
    if is_coupled {
        let (firsts, seconds) = samples.split_at_mut(length);
        for (first, second) in firsts.iter_mut().zip(seconds) {
            [*first, *second] = left_and_right(channel_code, *first, *second);
        }
    }
    out.clear();
    out.extend(samples.iter().map(|&sample| sample as i32));
    Ok(Frame { bytes: bits.place / 8, time, length })
}
