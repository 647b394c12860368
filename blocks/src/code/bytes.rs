//! Bytes as eight bits each, the most significant first, for formats with no channel code.

use anyhow::Result;

use crate::dsp::{Isa, vectorized};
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
                word.lead.iter().for_each(|lead| bits.append(lead));
                let (runs, rest) = word.bytes.as_chunks();
                runs.iter().for_each(|&run| bits.push(u64::from_be_bytes(run).reverse_bits(), 64));
                rest.iter().for_each(|byte| bits.push(byte.reverse_bits().into(), 8));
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

vectorized! {
    fn reverse_each(bytes: &mut [u8]) {
        for run in bytes.as_chunks_mut::<8>().0 {
            *run = u64::from_le_bytes(*run).reverse_bits().to_be_bytes();
        }
    }
}

impl Stage for BitsToBytes {
    type In = Bits;
    type Out = Words;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Words>> {
        let poor = packet.origin.clock.as_ref().map_or(Vec::new(), |clock| clock.poor_cells(MARGIN));
        let read = |bits: &Bits, frame: &Frame| {
            let (start, count) = (frame.bits.start, frame.bits.len() / 8);
            let mut bytes = vec![0; count.next_multiple_of(8)];
            for (n, run) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
                *run = bits.window(start + 64 * n).to_le_bytes();
            }
            reverse_each(Isa::current(), &mut bytes);
            bytes.truncate(count);
            let mut word =
                Word::new(bytes, if frame.slipped { Confidence::ERASED } else { Confidence::UNCHECKED });
            word.erase_cells(&poor, start, 8);
            Word { place: Some(frame.place), ..word }
        };
        Ok(packet.map(|bits| bits.frames.iter().map(|frame| read(&bits, frame)).collect()))
    }
}
