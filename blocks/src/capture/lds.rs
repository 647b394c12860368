//! The Domesday Duplicator's files: four unsigned 10-bit samples in five bytes, most significant bit first.

use anyhow::Result;

use super::Decode;
use super::input::{Input, Units};

pub(super) const RATE: f64 = 40e6;

pub(super) struct Lds(Units);

impl Lds {
    pub(super) fn new(input: Input) -> Self {
        Lds(Units::new(input, 5))
    }
}

impl Decode for Lds {
    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let Some(bytes) = self.0.next()? else { return Ok(false) };
        out.extend(bytes.as_chunks::<5>().0.iter().flat_map(|&[a, b, c, d, e]| {
            let packed = u64::from_be_bytes([0, 0, 0, a, b, c, d, e]);
            [30, 20, 10, 0].map(|shift| ((packed >> shift) << 6) as i16 ^ i16::MIN)
        }));
        Ok(true)
    }
}
