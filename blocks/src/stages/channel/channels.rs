//! Several heads that read at once, through one chain of blocks.

use anyhow::{Result, ensure};

use super::Acquire;
use crate::adapt::Frames;
use crate::packet::{Packet, Stretch, Words};
use crate::runtime::Serial;

/// [`Acquire`] for each channel of a stream of frames. The stretches come in the order of time, and each packet says
/// which channel it is from. A dead channel gives none.
pub struct AcquireChannels {
    frames: Frames,
    lanes: Vec<Lane>,
}

struct Lane {
    acquire: Acquire,
    ready: Vec<Packet<Stretch>>,
}

impl AcquireChannels {
    /// There is one for each sample of a frame.
    pub fn new(channels: Vec<Acquire>) -> Result<Self> {
        ensure!(!channels.is_empty(), "it needs a channel");
        let frames = Frames::new(channels.len());
        let count = channels.len();
        let lane = |acquire: Acquire| Lane { acquire: acquire.one_of(count), ready: Vec::new() };
        let lanes = channels.into_iter().map(lane).collect();
        Ok(AcquireChannels { frames, lanes })
    }

    fn take(&mut self, channels: &[Vec<i16>]) -> Result<()> {
        for (lane, samples) in self.lanes.iter_mut().zip(channels) {
            lane.acquire.feed(samples, &mut lane.ready)?;
        }
        Ok(())
    }

    /// Gives the stretches that no other channel can still come before.
    fn release(&mut self, has_ended: bool, out: &mut Vec<Packet<Stretch>>) {
        let turn = |lane: &Lane| match lane.ready.first() {
            Some(packet) => (packet.origin.span.start, false),
            None => (if has_ended { u64::MAX } else { lane.acquire.position() }, true),
        };
        while let Some((channel, lane)) = self.lanes.iter_mut().enumerate().min_by_key(|(_, lane)| turn(lane))
            && !lane.ready.is_empty()
        {
            let mut packet = lane.ready.remove(0);
            packet.origin.channel = channel;
            packet.payload.channel = channel;
            out.push(packet);
        }
    }
}

impl Serial for AcquireChannels {
    type In = i16;
    type Out = Packet<Stretch>;

    fn feed(&mut self, mut samples: &[i16], out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        while let Some(channels) = self.frames.next_batch(&mut samples) {
            self.take(&channels)?;
            self.release(false, out);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Stretch>>) -> Result<()> {
        let rest = self.frames.rest();
        self.take(&rest)?;
        let finish = |lane: &mut Lane| lane.acquire.finish(&mut lane.ready);
        let ended: Vec<Result<()>> = self.lanes.iter_mut().map(finish).collect();
        self.release(true, out);
        ended.into_iter().min_by_key(Result::is_err).unwrap_or(Ok(()))
    }
}

/// A deframer for each channel of the packets that come from [`AcquireChannels`]. Each track says which it is from.
#[derive(Clone, Debug)]
pub struct EachChannel<S>(Vec<S>);

impl<S: Clone> EachChannel<S> {
    /// Each of the `channels` gets a copy of `deframer`.
    pub fn new(deframer: S, channels: usize) -> Self {
        EachChannel(vec![deframer; channels.max(1)])
    }

    /// Runs `step` on a channel's deframer, and labels the tracks that it gives.
    fn run(
        &mut self,
        channel: usize,
        out: &mut Vec<Packet<Words>>,
        step: impl FnOnce(&mut S, &mut Vec<Packet<Words>>) -> Result<()>,
    ) -> Result<()> {
        let given = out.len();
        let result = step(&mut self.0[channel], out);
        for packet in out[given..].iter_mut().filter(|_| self.0.len() > 1) {
            packet.origin.channel = channel;
            packet.origin.track.iter_mut().for_each(|track| track.channel = Some(channel));
        }
        result
    }
}

impl<S: Serial<In = Packet<Words>, Out = Packet<Words>> + Clone> Serial for EachChannel<S> {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let channel = packet.origin.channel.min(self.0.len() - 1);
        self.run(channel, out, |deframer, out| deframer.feed_one(packet, out))
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let ended: Vec<Result<()>> =
            (0..self.0.len()).map(|channel| self.run(channel, out, S::finish)).collect();
        ended.into_iter().min_by_key(Result::is_err).unwrap_or(Ok(()))
    }
}
