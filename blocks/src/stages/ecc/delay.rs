//! The delay-line (convolutional) interleaver, and the permutation of a word's bytes.

use std::collections::VecDeque;

use anyhow::{Context, Result, ensure};

use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::{Serial, Stage};

const LONGEST_DELAY: usize = 4096;

/// Delays each byte of the words by its own number of words.
///
/// The lines start with erased zeros, and are emptied at the end of each segment. So a segment grows by the longest
/// delay, and the words at its ends are partial.
#[doc(alias = "convolutional interleaver")]
#[derive(Clone, Debug)]
pub struct DelayLines {
    delays: Vec<usize>,
    /// The latest words, the last first. There is one more than the longest delay.
    lines: VecDeque<Word>,
    /// The words that have gone in.
    filled: usize,
    /// The latest packet, which gets what is left in the lines if it ends a segment.
    last: Option<Packet<Words>>,
}

impl DelayLines {
    /// There is one delay for each byte of a word.
    pub fn new(delays: Vec<usize>) -> Result<Self> {
        let longest = delays.iter().copied().max().unwrap_or(usize::MAX);
        ensure!(longest <= LONGEST_DELAY, "it needs a delay for each byte, from 0 to {LONGEST_DELAY}");
        let lines = vec![Word::new(vec![0; delays.len()], Confidence::ERASED); longest + 1].into();
        Ok(DelayLines { delays, lines, filled: 0, last: None })
    }

    /// The lines that bring the bytes together again after these.
    pub fn inverse(self) -> Self {
        DelayLines { delays: self.delays.iter().map(|delay| self.lines.len() - 1 - delay).collect(), ..self }
    }

    fn blank(&self) -> Word {
        Word::new(vec![0; self.delays.len()], Confidence::ERASED)
    }

    fn shift(&mut self, word: Word) -> Word {
        self.lines.pop_back();
        self.lines.push_front(word);
        self.filled += 1;
        let taps = self.delays.iter().enumerate().map(|(place, &delay)| (place, &self.lines[delay]));
        let (bytes, confidence) =
            taps.map(|(place, word)| (word.bytes[place], word.confidence[place])).unzip();
        Word::with_confidence(bytes, confidence)
    }

    fn end_segment(&mut self) -> Option<Packet<Words>> {
        let mut last = self.last.take()?;
        for _ in 1..self.lines.len() {
            last.payload.words.push(self.shift(self.blank()));
        }
        Some(last)
    }
}

fn mark_partial(mut packet: Packet<Words>) -> Packet<Words> {
    packet.origin.track.iter_mut().for_each(|track| track.partial = true);
    packet
}

impl Serial for DelayLines {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let starts_segment = packet.origin.track.as_ref().is_some_and(|track| track.starts_segment);
        out.extend(if starts_segment { self.end_segment() } else { self.last.take() });
        let is_first = self.filled + 1 < self.lines.len();

        let Words { words, missing_before } = std::mem::take(&mut packet.payload);
        let bytes = self.delays.len();
        if let Some(other) = words.iter().find(|word| word.bytes.len() != bytes) {
            anyhow::bail!("it has {bytes} delays, but got a word of {} bytes", other.bytes.len());
        }
        if let Some(track) = &mut packet.origin.track {
            track.inner_corrected += words.iter().map(|word| word.corrected).sum::<u32>();
        }
        let missing = vec![self.blank(); missing_before as usize / bytes];
        packet.payload = missing.into_iter().chain(words).map(|word| self.shift(word)).collect();
        self.last = Some(if is_first { mark_partial(packet) } else { packet });
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        out.extend(self.end_segment().map(mark_partial));
        Ok(())
    }
}

/// Rearranges the bytes of each word, and may drop or complement some.
#[derive(Clone, Debug)]
pub struct Permute {
    /// For each byte of the result, its place in the word and what is added to it.
    sources: Vec<(usize, u8)>,
}

impl Permute {
    /// `order` has the place that each byte of the result comes from. Those that come from the `inverted` places are
    /// complemented.
    pub fn new(order: &[usize], inverted: &[usize]) -> Result<Self> {
        ensure!(!order.is_empty(), "the order has no places");
        ensure!(inverted.iter().all(|place| order.contains(place)), "a place to invert is not in the order");
        let source = |place: &usize| (*place, if inverted.contains(place) { 0xFF } else { 0 });
        Ok(Permute { sources: order.iter().map(source).collect() })
    }

    /// The permutation that undoes it.
    pub fn inverse(self) -> Result<Self> {
        let source = |place: usize| {
            let from = self.sources.iter().position(|&(source, _)| source == place)?;
            Some((from, self.sources[from].1))
        };
        let sources = (0..self.sources.len()).map(source).collect::<Option<_>>();
        Ok(Permute { sources: sources.context("only an order with each place once can be undone")? })
    }
}

impl Stage for Permute {
    type In = Words;
    type Out = Words;

    fn process(&self, mut packet: Packet<Words>) -> Result<Packet<Words>> {
        let Words { words, missing_before } = &mut packet.payload;
        let needed = self.sources.iter().map(|(place, _)| place + 1).max().unwrap_or(0);
        if let Some(first) = words.first() {
            *missing_before = *missing_before / first.bytes.len().max(1) as u64 * self.sources.len() as u64;
        }
        for word in words.iter_mut().filter(|word| !word.unprotected) {
            let len = word.bytes.len();
            ensure!(len >= needed, "it takes words of {needed} bytes, but got one of {len}");
            word.confidence = self.sources.iter().map(|&(place, _)| word.confidence[place]).collect();
            word.bytes = self.sources.iter().map(|&(place, flip)| word.bytes[place] ^ flip).collect();
            word.reliability.clear();
            word.as_read = None;
        }
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::run_serial;

    fn packets(words: &[[u8; 3]]) -> Vec<Packet<Words>> {
        words.iter().map(|word| Packet::new(Words::from_iter([Word::given(&[word])]))).collect()
    }

    fn spelled(packets: &[Packet<Words>]) -> String {
        let digit = |(byte, sure): (&u8, &Confidence)| {
            if *sure == Confidence::ERASED { '_' } else { char::from(b'0' + byte) }
        };
        let words = packets.iter().flat_map(|packet| &packet.payload.words);
        words
            .map(|word| word.bytes.iter().zip(&word.confidence).map(digit).collect())
            .collect::<Vec<String>>()
            .join(" ")
    }

    #[test]
    fn each_byte_has_its_own_delay_and_the_inverse_brings_them_together() {
        let lines = DelayLines::new(vec![0, 2, 1]).unwrap();
        let spread = run_serial(lines.clone(), &packets(&[[1, 2, 3], [4, 5, 6]]), 1);
        assert_eq!(spelled(&spread), "1__ 4_3 _26 _5_");
        assert_eq!(spelled(&run_serial(lines.inverse(), &spread, 1)), "___ ___ 123 456 ___ ___");
    }

    #[test]
    fn a_missing_word_is_spread_as_erasures() {
        let mut input = packets(&[[1, 2, 3], [4, 5, 6]]);
        input[1].payload.missing_before = 3;
        assert_eq!(
            spelled(&run_serial(DelayLines::new(vec![0, 1, 0]).unwrap(), &input, 2)),
            "1_3 _2_ 4_6 _5_"
        );
    }

    #[test]
    fn a_permutation_is_undone_by_its_inverse() {
        let permute = Permute::new(&[2, 0, 1], &[0]).unwrap();
        let mixed = permute.process(packets(&[[1, 2, 3]]).remove(0)).unwrap();
        assert_eq!(mixed.payload.words[0].bytes, [3, 0xFE, 2]);
        assert_eq!(spelled(&[permute.inverse().unwrap().process(mixed).unwrap()]), "123");
        assert!(Permute::new(&[2, 0], &[]).unwrap().inverse().is_err());
    }
}
