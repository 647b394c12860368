//! A scanner whose heads each have a channel of the capture.

use anyhow::{Result, ensure};

use crate::packet::{Packet, Wave};
use crate::runtime::Serial;

/// Deals the tracks out to the heads in turn, and gives their channels as runs of packets that lie side by side.
#[derive(Clone, Debug)]
pub struct HeadChannels {
    /// For each head, its channel.
    wiring: Vec<usize>,
    overlap: f64,
    together: usize,
    /// What each channel has from the start of the next track on.
    channels: Vec<Vec<f32>>,
    samples_per_cell: f64,
    tracks: usize,
    packets: u64,
    samples: u64,
}

impl HeadChannels {
    /// `wiring` has the channel of each head. So many heads read `together`, and the next start when those have the
    /// share `overlap` of their tracks left.
    pub fn new(wiring: Vec<usize>, overlap: f64, together: usize) -> Result<Self> {
        let count = wiring.iter().max().map_or(0, |last| last + 1);
        ensure!(
            count > 0 && (0..count).all(|channel| wiring.contains(&channel)),
            "each channel needs a head"
        );
        ensure!(
            together > 0 && wiring.len().is_multiple_of(together),
            "the heads that read together must divide them all"
        );
        let is_free = |(head, channel): (usize, &usize)| {
            let next = (head + 1..).find(|later| wiring[later % wiring.len()] == *channel).unwrap_or(head);
            (next / together - head / together) as f64 * (1.0 - overlap) > 0.999
        };
        ensure!(
            wiring.iter().enumerate().all(is_free),
            "with so much overlap, two tracks would be on one channel at once"
        );
        let channels = vec![Vec::new(); count];
        Ok(HeadChannels {
            wiring,
            overlap,
            together,
            channels,
            samples_per_cell: 1.0,
            tracks: 0,
            packets: 0,
            samples: 0,
        })
    }

    fn give(&mut self, samples: usize, out: &mut Vec<Packet<Wave>>) {
        for channel in self.channels.iter_mut().filter(|_| samples > 0) {
            channel.resize(channel.len().max(samples), 0.0);
            let wave = Wave::new(channel.drain(..samples).collect(), self.samples_per_cell);
            let mut packet = Packet::numbered(self.packets, wave);
            packet.origin.span = self.samples..self.samples + samples as u64;
            out.push(packet);
            self.packets += 1;
        }
        self.samples += samples as u64;
    }
}

impl Serial for HeadChannels {
    type In = Packet<Wave>;
    type Out = Packet<Wave>;

    fn feed(&mut self, tracks: &[Packet<Wave>], out: &mut Vec<Packet<Wave>>) -> Result<()> {
        for Packet { payload: track, .. } in tracks {
            let channel = &mut self.channels[self.wiring[self.tracks % self.wiring.len()]];
            channel.resize(channel.len().max(track.samples.len()), 0.0);
            channel.iter_mut().zip(&track.samples).for_each(|(sum, sample)| *sum += sample);
            self.samples_per_cell = track.samples_per_cell;
            self.tracks += 1;
            if self.tracks.is_multiple_of(self.together) {
                self.give(((1.0 - self.overlap) * track.samples.len() as f64).ceil() as usize, out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Wave>>) -> Result<()> {
        self.give(self.channels.iter().map(Vec::len).max().unwrap_or(0), out);
        Ok(())
    }
}
