//! Reading a bad block again from its samples, in other ways.

use anyhow::Result;

use super::Record;
use crate::packet::Packet;
use crate::recover::{Judge, read_again};
use crate::runtime::{Chain, Stage};

/// Passes good records on, and runs each chain on the samples of the others until one verifies it.
pub struct Reread(pub Vec<Chain>);

struct Records;

impl Judge<Record> for Records {
    fn wants_more(&self, packet: &Packet<Record>) -> bool {
        packet.payload.damage.is_some()
    }

    fn take_better(&self, packet: &mut Packet<Record>, found: Vec<Packet<Record>>, _: u32) -> bool {
        let own = &packet.origin.span;
        let is_better = |other: &Record| {
            let theirs = &other.reading.samples;
            let shared = own.end.min(theirs.end).saturating_sub(own.start.max(theirs.start));
            let is_same = 2 * shared > own.end.max(theirs.end) - own.start.min(theirs.start);
            is_same && other.is_content() && other.worth() > packet.payload.worth()
        };
        if let Some(better) = found.into_iter().map(|packet| packet.payload).find(is_better) {
            packet.payload = better;
        }
        true
    }
}

impl Stage for Reread {
    type In = Record;
    type Out = Record;

    fn is_quick(&self, packet: &Packet<Record>) -> bool {
        !Records.wants_more(packet)
    }

    fn process(&self, mut packet: Packet<Record>) -> Result<Packet<Record>> {
        let made = read_again(&Records, &mut packet, &self.0);
        packet.payload.reading.attempts += made;
        packet.origin.burst = None;
        Ok(packet)
    }
}
