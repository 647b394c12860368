//! NRZI(1), also called NRZ-M: a one is a change of level and a zero is none. Each packet starts from level 0.

use anyhow::Result;

use crate::packet::{Bits, Packet};
use crate::runtime::Stage;

/// From bits to magnetization.
///
/// ```
/// # use tapeflow_blocks::{code::{NrziDecode, NrziEncode}, packet::Packet, runtime::Stage};
/// let levels = NrziEncode.process(Packet::new("10011".parse()?))?;
/// assert_eq!(levels.payload, "11101".parse()?);
/// assert_eq!(NrziDecode.process(levels)?.payload, "10011".parse()?);
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct NrziEncode;

/// From magnetization, of either polarity, to bits.
#[derive(Clone, Copy, Debug)]
pub struct NrziDecode;

impl Stage for NrziEncode {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        let mut level = 0;
        let integrate = |word: u64| {
            let levels = [1, 2, 4, 8, 16, 32].iter().fold(word ^ level, |sum, shift| sum ^ sum << shift);
            level = levels >> 63;
            levels
        };
        Ok(packet.map(|bits| bits.map_words(integrate)))
    }
}

impl Stage for NrziDecode {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        Ok(packet.map(|bits| bits.differenced(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn a_one_is_a_transition() {
        let bits = random_bits(3, 333);
        let toggle = |level: &mut bool, bit: bool| {
            *level ^= bit;
            Some(*level)
        };
        let levels: Bits = bits.iter().scan(false, toggle).collect();
        assert_eq!(NrziEncode.process(Packet::new(bits.clone())).unwrap().payload, levels);
        assert_eq!(NrziDecode.process(Packet::new(levels)).unwrap().payload, bits);
    }
}
