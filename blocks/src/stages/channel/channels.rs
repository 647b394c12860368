//! Several heads that read at once, through one chain of blocks.

use anyhow::{Result, ensure};

use super::Acquire;
use crate::adapt::Frames;
use crate::packet::{Packet, Stretch};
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
        let lanes = channels.into_iter().map(|acquire| Lane { acquire, ready: Vec::new() }).collect();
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
