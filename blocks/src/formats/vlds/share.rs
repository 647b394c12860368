//! How the user's bytes, and those of the other source, are dealt out to the channels.

use anyhow::Result;

use super::*;
use crate::packet::{Packet, Track, Word, Words};
use crate::runtime::Serial;

/// Where the bytes of a principal block lie among those of its channels, one channel after the other.
#[derive(Clone, Debug)]
pub(super) struct Places {
    pub(super) user: Vec<u32>,
    pub(super) inserted: Vec<u32>,
}

impl Places {
    pub(super) fn new(format: Vlds, tables: &Tables, inserts: bool) -> Self {
        let share = tables.share(format).min(format.channel_bytes());
        let each = format.channel_bytes();
        let place = |n: usize| {
            (n / share % format.channels * each + n / share / format.channels * share + n % share) as u32
        };
        let is_user = |place: &u32| !inserts || *place as usize % INSERT_PERIOD != INSERT_PERIOD - 1;
        let (user, inserted) = (0..format.channels * each).map(place).partition(is_user);
        Places { user, inserted }
    }
}

/// Cuts bytes into principal blocks, as the outer code's groups of one channel after the other. It pads the end with zeros.
#[derive(Clone, Debug)]
pub struct VldsShare {
    places: Places,
    inserted: std::vec::IntoIter<u8>,
    held: Vec<u8>,
    packets: u64,
}

impl VldsShare {
    /// With `inserted` bytes, one in sixteen comes from there (6.6.9.2.4), and is zero once they run out.
    pub fn new(format: Vlds, tables: &Tables, inserted: Option<Vec<u8>>) -> Self {
        let places = Places::new(format, tables, inserted.is_some());
        VldsShare { places, inserted: inserted.unwrap_or_default().into_iter(), held: Vec::new(), packets: 0 }
    }

    fn send(&mut self, out: &mut Vec<Packet<Words>>) {
        let Places { user, inserted } = &self.places;
        let count = self.held.len().min(self.places.user.len());
        let mut bytes = vec![0; user.len() + inserted.len()];
        let placed = user.iter().zip(self.held.drain(..count)).chain(inserted.iter().zip(&mut self.inserted));
        placed.for_each(|(&place, byte)| bytes[place as usize] = byte);
        let groups = bytes.chunks(GROUP_BYTES).map(|group| Word::given(&[group])).collect();
        let mut packet = Packet::numbered(self.packets, groups);
        let information = if inserted.is_empty() { 0 } else { INSERTS };
        packet.origin.track =
            Some(Track { auxiliary: Some(label_bytes(information)), ..Track::default() }.into());
        self.packets += 1;
        out.push(packet);
    }
}

impl Serial for VldsShare {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, bytes: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.held.extend_from_slice(bytes);
        while self.held.len() >= self.places.user.len() {
            self.send(out);
        }
        Ok(())
    }

    fn drain(&mut self, out: &mut Vec<Packet<Words>>) -> Result<bool> {
        let has_more = !self.held.is_empty() || self.inserted.len() > 0;
        if has_more {
            self.send(out);
        }
        Ok(has_more)
    }
}
