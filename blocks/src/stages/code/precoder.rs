//! The class-IV precoder, 1/(1 ⊕ D²). After it, a one reads back as a pulse of either sign and a zero as none.

use anyhow::Result;

use crate::packet::{Bits, Packet};
use crate::runtime::{Serial, Stage};

/// From bits to magnetization. Its state runs on from packet to packet, and starts at zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Precode {
    plain: usize,
    /// The last two levels, the earlier in the low bit.
    state: u64,
}

impl Precode {
    /// The first `plain` bits of each packet go to tape as they are.
    pub fn new(plain: usize) -> Self {
        Precode { plain, state: 0 }
    }

    fn apply(&mut self, bits: &Bits) -> Bits {
        let mut levels = Bits::default();
        let mut at = 0;
        while at < bits.len() {
            let is_plain = at < self.plain;
            let count = (if is_plain { self.plain.min(bits.len()) } else { bits.len() } - at).min(62);
            let mut run = bits.window(at) << 2 | self.state;
            if !is_plain {
                run = [2, 4, 8, 16, 32].iter().fold(run, |sum, shift| sum ^ sum << shift);
            }
            levels.push(run >> 2, count);
            self.state = run >> count & 3;
            at += count;
        }
        levels
    }
}

impl Serial for Precode {
    type In = Packet<Bits>;
    type Out = Packet<Bits>;

    fn feed(&mut self, packets: &[Packet<Bits>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            out.push(Packet { payload: self.apply(payload), origin: origin.clone() });
        }
        Ok(())
    }
}

/// From magnetization, of either polarity, to bits.
#[derive(Clone, Copy, Debug)]
pub struct Postcode;

impl Stage for Postcode {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        Ok(packet.map(Bits::postcoded))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn each_level_is_its_bit_plus_the_level_two_before() {
        let packets = [random_bits(1, 301), random_bits(2, 200)];
        let mut precode = Precode::new(70);
        let mut expected = vec![false; 2];
        for packet in &packets {
            let start = expected.len();
            packet
                .iter()
                .enumerate()
                .for_each(|(n, bit)| expected.push(bit ^ (n >= 70 && expected[expected.len() - 2])));
            let levels = precode.apply(packet);
            assert_eq!(levels, expected[start..].iter().copied().collect());
        }
        assert_eq!(Bits::postcoded(Precode::new(0).apply(&packets[0])), packets[0]);
    }
}
