//! The self-synchronizing (multiplicative) scrambler: y\[n\] = x\[n\] ⊕ y\[n − a\] ⊕ y\[n − b\] …, for taps a, b ….

use anyhow::{Result, ensure};

use crate::packet::{Bits, Packet};
use crate::runtime::{Serial, Stage};

/// The delays that a scrambler feeds back, in bits.
#[derive(Clone, Debug)]
pub struct Taps(Vec<usize>);

impl Taps {
    /// Each is from 1 to 63, and comes once.
    pub fn new(mut delays: Vec<usize>) -> Result<Self> {
        delays.sort_unstable();
        let are_sound =
            delays.iter().all(|delay| (1..64).contains(delay)) && delays.is_sorted_by(|a, b| a < b);
        ensure!(are_sound && !delays.is_empty(), "the taps are different numbers from 1 to 63");
        Ok(Taps(delays))
    }
}

/// Scrambles. Its register starts as ones, so that zeros give a signal, and runs on from packet to packet.
#[derive(Clone, Debug)]
pub struct Scramble {
    taps: Taps,
    /// The latest output is the most significant.
    register: u64,
}

impl Scramble {
    /// The scrambler with these taps.
    pub fn new(taps: Taps) -> Self {
        Scramble { taps, register: u64::MAX }
    }

    fn apply(&mut self, bits: &Bits) -> Bits {
        // So many bits depend only on the register.
        let mut out = Bits::default();
        let step = self.taps.0[0];
        for at in (0..bits.len()).step_by(step) {
            let count = step.min(bits.len() - at);
            let sum =
                self.taps.0.iter().fold(bits.window(at), |sum, delay| sum ^ self.register >> (64 - delay));
            self.register = self.register >> count | sum << (64 - count);
            out.push(sum, count);
        }
        if bits.is_framed() { out.with_frames(bits.frames.clone()) } else { out }
    }
}

impl Serial for Scramble {
    type In = Packet<Bits>;
    type Out = Packet<Bits>;

    fn feed(&mut self, packets: &[Packet<Bits>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            out.push(Packet { payload: self.apply(payload), origin: origin.clone() });
        }
        Ok(())
    }
}

/// Descrambles. With an even number of taps, an inverted signal gives inverted bits, which a sync search settles.
#[derive(Clone, Debug)]
pub struct Descramble(pub Taps);

impl Stage for Descramble {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        Ok(packet.map(|bits| bits.summed(&self.0.0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn it_follows_the_recurrence_across_packets_and_needs_no_start_to_come_back() {
        let taps = Taps::new(vec![15, 14]).unwrap();
        let data = random_bits(1, 1000);
        let mut line = vec![true; 15];
        data.iter().for_each(|bit| line.push(bit ^ line[line.len() - 14] ^ line[line.len() - 15]));
        let mut scramble = Scramble::new(taps.clone());
        let mut found = scramble.apply(&data.iter().take(333).collect());
        found.append(&scramble.apply(&data.iter().skip(333).collect()));
        assert!(found.iter().eq(line[15..].iter().copied()));
        let back = Descramble(taps).process(Packet::new(found.iter().skip(100).collect())).unwrap().payload;
        assert!(back.iter().skip(15).eq(data.iter().skip(115)));
    }
}
