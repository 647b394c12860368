//! The channel of the textbooks, whose error rates theory gives.

use anyhow::Result;

use super::{Chance, Normals};
use crate::dsp::{from_decibels, round_within};
use crate::packet::{Bits, Cells, Packet};
use crate::runtime::Stage;

/// Exact PR4 with a perfect clock, in white Gaussian noise.
#[derive(Clone, Copy, Debug)]
pub struct IdealChannel {
    deviation: f32,
    seed: u64,
}

impl IdealChannel {
    /// `snr_db` is the power of the cells of random data, which is one half, over that of the noise.
    pub fn new(snr_db: f64, seed: u64) -> Self {
        IdealChannel { deviation: (from_decibels(-snr_db) * 0.5f64.sqrt()) as f32, seed }
    }

    pub(crate) fn read(&self, magnetization: &Bits, packet: u64) -> Vec<i16> {
        let mut normals = Normals::new(Chance::Noise.generator(self.seed, packet));
        let cell = |(now, before): (bool, bool)| {
            let noise = self.deviation * normals.next() as f32;
            let level = f32::from(now) - f32::from(before) + noise;
            round_within(level * f32::from(Cells::ONE), f32::from(i16::MAX))
        };
        magnetization.iter().zip([false; 2].into_iter().chain(magnetization.iter())).map(cell).collect()
    }
}

impl Stage for IdealChannel {
    type In = Bits;
    type Out = Cells;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Cells>> {
        let index = packet.origin.index;
        Ok(packet.map(|bits| Cells(self.read(&bits, index))))
    }
}
