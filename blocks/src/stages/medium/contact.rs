//! What poor contact between head and tape does to the level.

use anyhow::Result;
use rand::RngExt;
use rand_distr::Exp1;

use super::Chance;
use crate::dsp::from_decibels;
use crate::packet::{Packet, Wave};
use crate::runtime::Stage;

/// Unequal heads, and a level that sags toward the ends of a track.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fade {
    sag: f32,
    imbalance_db: f64,
    dip_db: f64,
}

/// The standard deviation of a dip's bell, as a share of half a track.
const DIP_WIDTH: f32 = 0.25;

impl Fade {
    /// The ends of a track lose the share `sag`, and the odd tracks are `imbalance_db` weaker.
    pub fn new(sag: f32, imbalance_db: f64) -> Self {
        Fade { sag, imbalance_db, dip_db: 0.0 }
    }

    /// The middle of each track loses so much, as it does where a head crosses over to the next.
    pub fn with_dip(self, dip_db: f64) -> Self {
        Fade { dip_db, ..self }
    }
}

impl Stage for Fade {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        let head = from_decibels(-self.imbalance_db * (packet.origin.index % 2) as f64) as f32;
        if head == 1.0 && self.sag == 0.0 && self.dip_db == 0.0 {
            return Ok(packet);
        }
        let dip = 1.0 - from_decibels(-self.dip_db) as f32;
        let Wave { samples, recorded, .. } = &mut packet.payload;
        let middle = (recorded.start + recorded.end) / 2.0;
        let half = (recorded.end - recorded.start) / 2.0;
        for (n, run) in samples.chunks_mut(64).enumerate() {
            let outward = (((64 * n) as f64 - middle) / half).abs().min(1.0) as f32;
            let bell = (-0.5 * (outward / DIP_WIDTH).powi(2)).exp();
            let gain = head * (1.0 - self.sag * outward.powi(4)) * (1.0 - dip * bell);
            run.iter_mut().for_each(|sample| *sample *= gain);
        }
        Ok(packet)
    }
}

/// A gain for each of the heads that the tracks go to in turn. Zero is a dead head.
#[derive(Clone, Debug)]
pub struct HeadGains(pub Vec<f32>);

impl Stage for HeadGains {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        if let Some(head) = packet.origin.index.checked_rem(self.0.len() as u64) {
            packet.payload.samples.iter_mut().for_each(|sample| *sample *= self.0[head as usize]);
        }
        Ok(packet)
    }
}

/// A stretch of a track that gives no signal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dropout {
    track: u64,
    first_cell: f64,
    cells: f64,
}

impl Dropout {
    /// `track` counts from the first one recorded, and `first_cell` from that track's start.
    pub fn new(track: u64, first_cell: f64, cells: f64) -> Self {
        Dropout { track, first_cell, cells }
    }

    /// The loss of a whole track.
    pub fn whole(track: u64) -> Self {
        Dropout::new(track, -1e12, 2e12)
    }

    /// The signal goes and comes back over this many cells, within the dropout's length.
    const EDGE: f64 = 16.0;

    fn apply(&self, wave: &mut Wave, remaining: f32) {
        let start = wave.recorded.start + self.first_cell * wave.samples_per_cell;
        let end = start + self.cells * wave.samples_per_cell;
        for (n, sample) in wave.samples.iter_mut().enumerate().take(end as usize).skip(start as usize) {
            let depth = ((n as f64 - start).min(end - n as f64) / (Self::EDGE * wave.samples_per_cell))
                .clamp(0.0, 1.0);
            *sample *= 1.0 - (1.0 - remaining) * depth as f32;
        }
    }
}

/// Dropouts, at random and where they are asked for.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dropouts {
    /// The mean number of random ones in a track.
    pub per_track: f64,
    /// Their mean length. None is longer than three times this.
    pub mean_cells: f64,
    /// How much they weaken the signal.
    pub depth_db: f64,
    /// These leave no signal at all.
    pub placed: Vec<Dropout>,
    /// Picks the random ones.
    pub seed: u64,
}

impl Stage for Dropouts {
    type In = Wave;
    type Out = Wave;

    fn process(&self, mut packet: Packet<Wave>) -> Result<Packet<Wave>> {
        let track = packet.origin.index;
        let wave = &mut packet.payload;
        let mut rng = Chance::Dropouts.generator(self.seed, track);
        let track_cells = (wave.recorded.end - wave.recorded.start) / wave.samples_per_cell;
        let mut along = rng.sample::<f64, _>(Exp1);
        while along < self.per_track {
            let cells = self.mean_cells * rng.sample::<f64, _>(Exp1).min(3.0);
            Dropout::new(track, along / self.per_track * track_cells, cells)
                .apply(wave, from_decibels(-self.depth_db) as f32);
            along += rng.sample::<f64, _>(Exp1);
        }
        for dropout in self.placed.iter().filter(|dropout| dropout.track == track) {
            dropout.apply(wave, 0.0);
        }
        Ok(packet)
    }
}
