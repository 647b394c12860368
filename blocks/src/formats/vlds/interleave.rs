//! The interleave buffer (6.6.9.2.2), in which codewords are rows and data blocks are columns.

use anyhow::{Result, ensure};

use super::*;
use crate::packet::{Packet, Word, Words};
use crate::runtime::Stage;

/// The addresses that a codeword has room in.
const SLOT: usize = 0x80;
/// The byte of a codeword that channel 2 of the 32 Mbit/s system starts at.
const SECOND_CHANNEL_START: usize = 0x22;

impl Vlds {
    /// The codewords in a row of the buffer.
    fn slots(self) -> usize {
        if self.is_dense { 8 } else { 2 }
    }

    /// The address of a codeword's first byte (6.6.9.2.2.1). Here codewords, channels and blocks count from 0.
    pub(super) fn codeword_address(self, codeword: usize) -> usize {
        let (row, slot) = if self.is_dense {
            (codeword % BLOCK_BYTES, codeword / BLOCK_BYTES)
        } else {
            (codeword / 2, 1 - codeword % 2)
        };
        (row * self.slots() + slot) * SLOT
    }

    /// The address of a byte of a data block (6.6.9.2.2.2). In the 64 Mbit/s system the blocks of two tracks count on.
    pub(super) fn block_address(self, channel: usize, block: usize, byte: usize) -> usize {
        let start = if self.is_dense { 0 } else { channel * SECOND_CHANNEL_START };
        (byte * self.slots() + block % self.slots()) * SLOT + (block / self.slots() + start) % CODEWORD_BYTES
    }

    /// Turns the codewords of a principal block into its data blocks, or back.
    fn rearranged(self, words: &[Word], to_tape: bool) -> Result<Vec<Word>> {
        // The words in a buffer, and the bytes in each.
        let [codewords, blocks] = [(BLOCK_BYTES, CODEWORD_BYTES), (CODEWORD_BYTES, BLOCK_BYTES)]
            .map(|(count, bytes)| (count * self.slots(), bytes));
        let (from, to) = if to_tape { (codewords, blocks) } else { (blocks, codewords) };
        let buffers = self.all_blocks() / blocks.0;
        let fits = words.len() == buffers * from.0 && words.iter().all(|word| word.bytes.len() == from.1);
        ensure!(fits, "a principal block is {} words of {} bytes", buffers * from.0, from.1);
        let mut memory = vec![(0, crate::packet::Confidence::ERASED); BLOCK_BYTES * self.slots() * SLOT];
        let mut rearranged = Vec::with_capacity(buffers * to.0);
        for (buffer, words) in words.chunks(from.0).enumerate() {
            let channel = buffer * self.channels / buffers;
            let addresses = |is_block: bool, word: usize| match is_block {
                true => (self.block_address(channel, word, 0)..).step_by(self.slots() * SLOT),
                false => (self.codeword_address(word)..).step_by(1),
            };
            for (n, word) in words.iter().enumerate() {
                for (address, (&byte, &sure)) in
                    addresses(!to_tape, n).zip(word.bytes.iter().zip(&word.confidence))
                {
                    memory[address] = (byte, sure);
                }
            }
            rearranged.extend((0..to.0).map(|n| {
                let (bytes, confidence) =
                    addresses(to_tape, n).take(to.1).map(|address| memory[address]).unzip();
                Word::with_confidence(bytes, confidence)
            }));
        }
        Ok(rearranged)
    }
}

/// From the inner codewords of a principal block to its data blocks, one channel after the other.
#[derive(Clone, Copy, Debug)]
pub struct VldsInterleave(pub Vlds);

/// The inverse of [`VldsInterleave`].
#[derive(Clone, Copy, Debug)]
pub struct VldsDeinterleave(pub Vlds);

impl Stage for VldsInterleave {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        packet.payload.words = self.0.rearranged(&packet.payload.words, true)?;
        Ok(packet)
    }
}

impl Stage for VldsDeinterleave {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        packet.payload.words = self.0.rearranged(&packet.payload.words, false)?;
        Ok(packet)
    }
}
