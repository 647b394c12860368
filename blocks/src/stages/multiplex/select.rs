//! Taking one channel out of a multiplex, for another that is nested in it.

use anyhow::{Result, ensure};

use super::frame::{Cause, Event, Frames};
use super::{BitReader, BitWriter};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Serial;

/// Gives a channel's samples as packed bytes. A loss leaves a hole of about its size, and doubt stays doubt.
#[derive(Debug, Default)]
pub struct ChannelData {
    channel: u8,
    bits: BitWriter,
    /// The bits that do not yet make a byte are in doubt.
    rest_is_doubtful: bool,
    /// The bits and the frames that the channel has had.
    seen_bits: u64,
    seen_frames: u64,
    missing: u64,
    packets: u64,
}

impl ChannelData {
    /// The block for this channel.
    pub fn new(channel: u8) -> Self {
        ChannelData { channel, ..ChannelData::default() }
    }

    fn add(&mut self, data: &[u8], bits: usize, is_doubtful: bool, words: &mut Words) {
        self.bits.append(BitReader::new(data), 0..bits);
        let confidence = if is_doubtful { Confidence::UNCHECKED } else { Confidence::CERTAIN };
        let mut word = Word::new(self.bits.take_bytes(), confidence);
        if let Some(first) = word.confidence.first_mut().filter(|_| self.rest_is_doubtful) {
            *first = Confidence::UNCHECKED;
        }
        self.rest_is_doubtful =
            self.bits.len() > 0 && (is_doubtful || self.rest_is_doubtful && word.bytes.is_empty());
        words.words.push(word);
    }

    fn send(&mut self, words: &mut Words, out: &mut Vec<Packet<Words>>) {
        if !words.words.is_empty() {
            let missing_before = std::mem::take(&mut self.missing);
            out.push(Packet::numbered(self.packets, Words { missing_before, ..std::mem::take(words) }));
            self.packets += 1;
        }
    }
}

impl Serial for ChannelData {
    type In = Packet<Frames>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Frames>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        let mut words = Words::default();
        for event in packets.iter().flat_map(|packet| &packet.payload.events) {
            let lost = match event {
                Event::Frame(frame) => {
                    let mut parts = frame.layout.parts.iter().zip(&frame.data);
                    let own = parts.find(|(part, _)| part.shape.channel == Some(self.channel));
                    if let Some((part, data)) = own {
                        let bits = part.samples * part.shape.sample_bits();
                        self.add(data, bits, part.is_doubtful, &mut words);
                        self.seen_bits += bits as u64;
                        self.seen_frames += 1;
                    }
                    (own.is_none() && frame.layout.is_flawed).then_some(1)
                }
                Event::Loss(loss) => (loss.cause != Cause::NewRecording).then_some(loss.frames),
                Event::Setup(_) => None,
            };
            if let Some(frames) = lost.filter(|_| self.seen_frames > 0) {
                self.add(&[0], (8 - self.bits.len()) % 8, true, &mut words);
                self.send(&mut words, out);
                self.missing +=
                    (frames as f64 * self.seen_bits as f64 / self.seen_frames as f64 / 8.0).max(1.0) as u64;
            }
        }
        self.send(&mut words, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        ensure!(self.seen_frames > 0, "the multiplex has no channel {}", self.channel);
        let mut words = Words::default();
        self.add(&[0], (8 - self.bits.len()) % 8, false, &mut words);
        self.send(&mut words, out);
        Ok(())
    }
}
