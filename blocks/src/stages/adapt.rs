//! Adapters between plain streams and packets, and other plumbing.

use std::collections::VecDeque;
use std::marker::PhantomData;

use anyhow::{Result, ensure};

use crate::dsp::{Isa, round_within, vectorized};
use crate::packet::{Bits, Cells, Clock, Confidence, Packet, Payload, Wave, Word, Words};
use crate::runtime::{Item, Junction, Serial, Sink, Stage};

/// Turns any stream into a plain one.
pub struct Unpack<I>(PhantomData<I>);

impl<I> Default for Unpack<I> {
    fn default() -> Self {
        Unpack(PhantomData)
    }
}

impl<I: Item> Serial for Unpack<I> {
    type In = I;
    type Out = I::Plain;

    fn feed(&mut self, input: &[I], out: &mut Vec<I::Plain>) -> Result<()> {
        I::flatten(input, out);
        Ok(())
    }
}

/// Cuts bytes into packets of equal words, and pads the end with zeros.
#[derive(Clone, Debug)]
pub struct PackWords {
    word_bytes: usize,
    packet_bytes: usize,
    multiple: u64,
    held: Vec<u8>,
    packets: u64,
}

impl PackWords {
    /// The number of packets comes to a `multiple`.
    pub fn new(word_bytes: usize, words: usize, multiple: u64) -> Result<Self> {
        ensure!(word_bytes > 0 && words > 0 && multiple > 0, "a packet cannot be empty");
        Ok(PackWords { word_bytes, packet_bytes: word_bytes * words, multiple, held: Vec::new(), packets: 0 })
    }
}

impl Serial for PackWords {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, input: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.held.extend_from_slice(input);
        for packet in self.held.chunks_exact(self.packet_bytes) {
            let words = packet.chunks(self.word_bytes).map(|word| Word::given(&[word]));
            out.push(Packet::numbered(self.packets, words.collect()));
            self.packets += 1;
        }
        self.held.drain(..self.held.len() / self.packet_bytes * self.packet_bytes);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        while !self.held.is_empty() || !self.packets.is_multiple_of(self.multiple) {
            self.feed(&vec![0; self.packet_bytes - self.held.len()], out)?;
        }
        Ok(())
    }
}

/// Passes a stream of bytes on as verified words, of one length but for the last.
#[derive(Debug, Default)]
pub struct BytesToWords {
    held: Vec<u8>,
    packets: u64,
}

impl BytesToWords {
    const WORD_BYTES: usize = 1 << 17;
}

impl Serial for BytesToWords {
    type In = u8;
    type Out = Packet<Words>;

    fn feed(&mut self, mut input: &[u8], out: &mut Vec<Packet<Words>>) -> Result<()> {
        while let Some(last) = input.split_off(..Self::WORD_BYTES - self.held.len()) {
            self.held.extend_from_slice(last);
            self.finish(out)?;
        }
        self.held.extend_from_slice(input);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let word = Word::new(std::mem::take(&mut self.held), Confidence::CERTAIN);
        out.push(Packet::numbered(self.packets, Words::from_iter([word])));
        self.packets += 1;
        Ok(())
    }
}

/// A payload with one item of a plain stream in each cell.
pub trait Unflatten: Payload {
    /// The inverse of [`Payload::flatten`].
    fn unflatten(items: &[Self::Plain]) -> Self;
}

impl Unflatten for Bits {
    fn unflatten(items: &[u8]) -> Self {
        // The low bit serves both for 0 and 1 and for their digits in text.
        Bits::pack(items)
    }
}

impl Unflatten for Cells {
    fn unflatten(items: &[f32]) -> Self {
        Cells::of_levels(items)
    }
}

impl Unflatten for Wave {
    fn unflatten(items: &[f32]) -> Self {
        Wave::new(items.to_vec(), 1.0)
    }
}

/// Cuts a plain stream into packets that may overlap.
pub struct Pack<P: Payload> {
    span: usize,
    overlap: usize,
    held: Vec<P::Plain>,
    /// The items at the start of `held` that the last packet answered for.
    lead: usize,
    packets: u64,
}

impl<P: Unflatten> Pack<P> {
    /// Each packet answers for `span` items, and has `overlap` more on each side.
    pub fn new(span: usize, overlap: usize) -> Self {
        Pack { span: span.max(1), overlap, held: Vec::new(), lead: 0, packets: 0 }
    }

    fn cut(&mut self) -> Packet<P> {
        let start = self.packets * self.span as u64;
        let end = self.held.len().min(self.lead + self.span);
        let items = &self.held[..self.held.len().min(end + self.overlap)];
        let mut packet = Packet::numbered(self.packets, P::unflatten(items));
        packet.origin.span = start..start + (end - self.lead) as u64;
        packet.origin.clock = Some(Clock::counting_from(start - self.lead as u64).into());
        self.lead = self.overlap.min(end);
        self.packets += 1;
        self.held.drain(..end - self.lead);
        packet
    }
}

impl<P: Unflatten> Serial for Pack<P> {
    type In = P::Plain;
    type Out = Packet<P>;

    fn feed(&mut self, input: &[P::Plain], out: &mut Vec<Packet<P>>) -> Result<()> {
        self.held.extend_from_slice(input);
        while self.held.len() >= self.lead + self.span + self.overlap {
            out.push(self.cut());
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<P>>) -> Result<()> {
        while self.held.len() > self.lead {
            out.push(self.cut());
        }
        Ok(())
    }
}

/// Samples to floats with a full scale of one, for stock FutureSDR blocks.
#[derive(Clone, Copy, Debug)]
pub struct ToFloats;

impl Serial for ToFloats {
    type In = i16;
    type Out = f32;

    fn feed(&mut self, input: &[i16], out: &mut Vec<f32>) -> Result<()> {
        out.extend(input.iter().map(|&sample| f32::from(sample) / 32768.0));
        Ok(())
    }
}

/// Floats with a full scale of one to samples.
#[derive(Clone, Copy, Debug)]
pub struct ToSamples;

impl Serial for ToSamples {
    type In = f32;
    type Out = i16;

    fn feed(&mut self, input: &[f32], out: &mut Vec<i16>) -> Result<()> {
        out.extend(input.iter().map(|value| round_within(value * 32768.0, 32767.0)));
        Ok(())
    }
}

/// Passes a range of items and then ends.
pub struct Take<I> {
    skip: u64,
    count: u64,
    every: u64,
    item: PhantomData<I>,
}

impl<I> Take<I> {
    /// Drops `skip` items and then passes the first of each `every`, `count` times.
    pub fn new(skip: u64, count: u64, every: u64) -> Self {
        Take { skip, count, every: every.max(1), item: PhantomData }
    }
}

impl<I: Item> Serial for Take<I> {
    type In = I;
    type Out = I;

    fn feed(&mut self, input: &[I], out: &mut Vec<I>) -> Result<()> {
        for item in input {
            if self.skip > 0 {
                self.skip -= 1;
            } else if self.count > 0 {
                out.push(item.clone());
                self.skip = self.every - 1;
                self.count -= 1;
            }
        }
        Ok(())
    }

    fn is_done(&self) -> bool {
        self.count == 0
    }
}

/// Makes the frames of a capture with two channels. The shorter is padded with zeros.
#[derive(Clone, Copy, Debug)]
pub struct TwoChannels;

impl Junction for TwoChannels {
    type Item = i16;

    fn join(&mut self, waiting: &mut [VecDeque<i16>; 2], out: &mut Vec<i16>) {
        let frames = waiting.iter().map(VecDeque::len).filter(|&len| len > 0).min().unwrap_or(0);
        for _ in 0..frames {
            out.extend(waiting.iter_mut().map(|channel| channel.pop_front().unwrap_or(0)));
        }
    }
}

vectorized! {
    /// The channels of the whole frames among these samples.
    fn deinterleave(samples: &[i16], channels: usize) -> Vec<Vec<i16>> {
        let mut all = vec![vec![0; samples.len() / channels]; channels];
        // Only a width that is known here vectorizes, and two is by far the most common.
        if let [first, second] = &mut all[..] {
            for ((first, second), frame) in first.iter_mut().zip(second).zip(samples.as_chunks().0) {
                [*first, *second] = *frame;
            }
            return all;
        }
        for (channel, own) in all.iter_mut().enumerate() {
            own.iter_mut().zip(samples.chunks_exact(channels)).for_each(|(own, frame)| *own = frame[channel]);
        }
        all
    }
}

/// Parts a stream of frames into its channels, in batches of one length however the stream comes.
#[derive(Clone, Debug)]
pub(crate) struct Frames {
    channels: usize,
    held: Vec<i16>,
}

impl Frames {
    const BATCH: usize = 1 << 15;

    pub(crate) fn new(channels: usize) -> Self {
        Frames { channels, held: Vec::new() }
    }

    /// Takes from `samples` until it has a batch, or they run out.
    pub(crate) fn next_batch(&mut self, samples: &mut &[i16]) -> Option<Vec<Vec<i16>>> {
        let full = Self::BATCH * self.channels;
        let (taken, left) = samples.split_at(samples.len().min(full - self.held.len()));
        *samples = left;
        if taken.len() == full {
            return Some(deinterleave(Isa::current(), taken, self.channels));
        }
        self.held.extend_from_slice(taken);
        (self.held.len() == full).then(|| self.rest())
    }

    /// The whole frames that it holds.
    pub(crate) fn rest(&mut self) -> Vec<Vec<i16>> {
        let channels = deinterleave(Isa::current(), &self.held, self.channels);
        self.held.clear();
        channels
    }
}

/// Cuts each word into words of one length.
#[derive(Clone, Copy, Debug)]
pub struct SplitWords(pub std::num::NonZero<usize>);

impl Stage for SplitWords {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let words = &packet.payload.words;
        let bytes = self.0.get();
        let parts = words.iter().flat_map(|word| word.bytes.chunks(bytes).zip(word.confidence.chunks(bytes)));
        packet.payload.words =
            parts.map(|(bytes, sure)| Word::with_confidence(bytes.into(), sure.into())).collect();
        Ok(packet)
    }
}

/// Drops whatever comes.
pub struct Discard<I>(PhantomData<I>);

impl<I> Default for Discard<I> {
    fn default() -> Self {
        Discard(PhantomData)
    }
}

impl<I: Item> Sink for Discard<I> {
    type In = I;

    fn feed(&mut self, _: &[I]) -> Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{random_bytes, run_serial, seeded};

    #[test]
    fn every_instruction_set_parts_frames_into_their_channels() {
        let samples: Vec<i16> = (0..1001).collect();
        for (isa, width) in Isa::available().into_iter().flat_map(|isa| [2, 3].map(|width| (isa, width))) {
            let plain = |channel: i16| (0..1001 / width).map(|frame| frame * width + channel).collect();
            let expected: Vec<Vec<i16>> = (0..width).map(plain).collect();
            assert_eq!(deinterleave(isa, &samples, width as usize), expected);
        }
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn overlapping_packets_unpack_to_the_stream_that_was_packed(
            len in 0usize..900, span in 1usize..200, overlap in 0usize..300, piece in 1usize..400,
        ) {
            let cells: Vec<u8> = random_bytes(1, len).iter().map(|byte| byte & 1).collect();
            let packets = run_serial(Pack::<Bits>::new(span, overlap), &cells, piece);
            prop_assert_eq!(run_serial(Unpack::default(), &packets, 1), cells);
        }
    }

    #[test]
    fn words_are_padded_to_a_whole_set_of_packets() {
        let packets = run_serial(PackWords::new(2, 2, 3).unwrap(), &[1, 2, 3, 4, 5], 3);
        assert_eq!(run_serial(Unpack::default(), &packets, 1), [1, 2, 3, 4, 5, 0, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn take_passes_its_range() {
        assert_eq!(run_serial(Take::new(1, 3, 2), &[0u8, 1, 2, 3, 4, 5, 6, 7], 3), [1, 3, 5]);
    }
}
