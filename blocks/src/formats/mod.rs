//! A folder a format: its constants, its framer and its deframer.
//!
//! May use: `base`, `io`, `stages`, `recover`, `records`.

pub mod adario;
pub mod armor;
pub mod control_track;
pub mod dcrsi;
pub mod gcr;
pub mod half_inch;
pub mod id1;
pub mod irig_b;
pub mod mil2179;
pub mod sdlt;
pub mod sector;
pub mod stanag8mm;
pub mod submux;
mod tables;
pub mod video8_pcm;
pub mod vlds;

use anyhow::{Result, ensure};

/// Auxiliary bytes to record: so many for each track, used round and round.
#[derive(Clone, Debug)]
struct Auxiliary {
    bytes: Vec<u8>,
    per_track: usize,
}

impl Auxiliary {
    /// With no `bytes`, they are zeros.
    fn new(bytes: Vec<u8>, per_track: usize) -> Result<Self> {
        ensure!(
            bytes.len().is_multiple_of(per_track),
            "each track has {per_track} auxiliary bytes, so {} will not do",
            bytes.len()
        );
        Ok(Auxiliary { bytes: if bytes.is_empty() { vec![0; per_track] } else { bytes }, per_track })
    }

    fn of_track(&self, track: u64) -> &[u8] {
        &self.bytes[(track * self.per_track as u64 % self.bytes.len() as u64) as usize..][..self.per_track]
    }
}
