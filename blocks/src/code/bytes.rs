//! Bytes as eight bits each, the most significant first, for formats with no channel code.

use anyhow::Result;

use crate::packet::{Bits, Confidence, Frame, Packet, Word, Words};
use crate::runtime::Stage;

/// Writes each word after its lead.
#[derive(Clone, Copy, Debug)]
pub struct BytesToBits;

impl Stage for BytesToBits {
    type In = Words;
    type Out = Bits;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Bits>> {
        Ok(packet.map(|words| {
            let mut bits = Bits::default();
            for word in &words.words {
                word.lead.iter().flat_map(|lead| lead.iter()).for_each(|bit| bits.push(bit.into(), 1));
                word.bytes.iter().for_each(|byte| bits.push(byte.reverse_bits().into(), 8));
            }
            bits
        }))
    }
}

/// Reads each frame as a word. Bytes are erased where the read channel had no good signal, or the frame slipped.
#[derive(Clone, Copy, Debug)]
pub struct BitsToBytes;

/// Errors reach this many cells beyond a poor signal.
const MARGIN: usize = 32;

impl Stage for BitsToBytes {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        let poor = packet.origin.clock.as_ref().map_or(Vec::new(), |clock| clock.poor_cells(MARGIN));
        let read = |bits: &Bits, frame: &Frame| {
            let (start, count) = (frame.bits.start, frame.bits.len() / 8);
            let mut bytes = Vec::with_capacity(count + 8);
            (0..count)
                .step_by(8)
                .for_each(|byte| bytes.extend(bits.window(start + 8 * byte).reverse_bits().to_be_bytes()));
            bytes.truncate(count);
            let mut word =
                Word::new(bytes, if frame.slipped { Confidence::ERASED } else { Confidence::UNCHECKED });
            word.erase_cells(&poor, start, 8);
            Word { place: Some(frame.place), ..word }
        };
        Ok(packet.map(|bits| bits.frames.iter().map(|frame| read(&bits, frame)).collect()))
    }
}
