//! The Domesday Duplicator's files: four unsigned 10-bit samples in five bytes, most significant bit first.

use anyhow::Result;

use super::Decode;
use super::input::{Input, Units};
use crate::dsp::{Isa, vectorized};

pub(super) const RATE: f64 = 40e6;

pub(super) struct Lds(Units);

impl Lds {
    pub(super) fn new(input: Input) -> Self {
        Lds(Units::new(input, 5))
    }
}

vectorized! {
    fn unpack(groups: &[[u8; 5]], out: &mut [[i16; 4]]) {
        for (samples, &[a, b, c, d, e]) in out.iter_mut().zip(groups) {
            let pair = |high: u8, low: u8, shift: u32| (u16::from_be_bytes([high, low]) << shift & 0xFFC0) as i16 ^ i16::MIN;
            *samples = [pair(a, b, 0), pair(b, c, 2), pair(c, d, 4), pair(d, e, 6)];
        }
    }
}

impl Decode for Lds {
    fn frames(&self) -> Option<u64> {
        self.0.left().map(|groups| 4 * groups)
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        Ok(4 * self.0.skip(frames / 4))
    }

    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(bytes) = self.0.next()? else { return Ok(false) };
        let start = out.len();
        out.resize(start + bytes.len() / 5 * 4, 0);
        unpack(Isa::current(), bytes.as_chunks().0, out[start..].as_chunks_mut().0);
        Ok(true)
    }
}
