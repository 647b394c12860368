//! Reading a bad block again from its samples, in other ways.

use anyhow::Result;

use super::Record;
use crate::packet::{Origin, Packet};
use crate::runtime::{Chain, Stage};

/// Passes good records on, and runs each chain on the samples of the others until one verifies it.
pub struct Reread(pub Vec<Chain>);

impl Stage for Reread {
    type In = Record;
    type Out = Record;

    fn process(&self, packet: Packet<Record>) -> Result<Packet<Record>> {
        let Packet { payload: mut best, mut origin } = packet;
        let Some(burst) = origin.burst.take() else { return Ok(Packet { payload: best, origin }) };
        let samples = best.reading.samples.clone();
        let mut attempts = 0;
        let is_the_same = |other: &Record| {
            let own = &other.reading.samples;
            let shared = own.end.min(samples.end).saturating_sub(own.start.max(samples.start));
            other.is_content() && 2 * shared > own.end.max(samples.end) - own.start.min(samples.start)
        };
        let worth =
            |record: &Record| (record.damage.is_none(), record.reading.groups - record.reading.groups_lost);
        for chain in &self.0 {
            if best.damage.is_none() {
                break;
            }
            let again = Packet {
                payload: burst.clone(),
                origin: Origin { burst: Some(burst.clone()), ..origin.clone() },
            };
            // A chain that finds nothing at all fails, and that is no failure of the run.
            let found =
                chain.run::<_, Record>(again).unwrap_or_default().into_iter().map(|packet| packet.payload);
            best = found.filter(is_the_same).find(|other| worth(other) > worth(&best)).unwrap_or(best);
            attempts += 1;
        }
        best.reading.attempts = attempts;
        Ok(Packet { payload: best, origin })
    }
}
