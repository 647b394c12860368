//! The channel of the textbooks, whose error rates theory gives.

use anyhow::Result;

use super::{Chance, Normals};
use crate::dsp::{from_decibels, round_within};
use crate::packet::{Bits, Cells, Packet, Target};
use crate::runtime::Stage;

/// An exact partial response with a perfect clock, in white Gaussian noise.
#[derive(Clone, Copy, Debug)]
pub struct IdealChannel {
    snr_db: f64,
    seed: u64,
    target: Target,
}

impl IdealChannel {
    /// For PR4. `snr_db` is the [power](Target::power) of the cells of random data over that of the noise.
    pub fn new(snr_db: f64, seed: u64) -> Self {
        IdealChannel { snr_db, seed, target: Target::default() }
    }

    /// The same for another target.
    pub fn with_target(self, target: Target) -> Self {
        IdealChannel { target, ..self }
    }

    pub(crate) fn read(&self, magnetization: &Bits, packet: u64) -> Vec<i16> {
        let deviation = (from_decibels(-self.snr_db) * f64::from(self.target.power()).sqrt()) as f32;
        let mut normals = Normals::new(Chance::Noise.generator(self.seed, packet));
        let cell = |ideal: f32| {
            let level = ideal + deviation * normals.next() as f32;
            round_within(level * f32::from(Cells::ONE), f32::from(i16::MAX))
        };
        self.target.cells_of(magnetization).into_iter().map(cell).collect()
    }
}

impl Stage for IdealChannel {
    type In = Bits;
    type Out = Cells;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Cells>> {
        let Packet { payload: bits, mut origin } = packet;
        origin.set_target(self.target);
        Ok(Packet { payload: Cells(self.read(&bits, origin.index)), origin })
    }
}
