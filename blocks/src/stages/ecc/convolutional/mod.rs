//! A Reed-Solomon code with a convolutional interleaver, which runs on from packet to packet.

mod check_order;
mod decode;

use std::collections::VecDeque;

use anyhow::{Result, ensure};
pub use decode::WeaveDecode;

use super::ReedSolomon;
use crate::packet::{Confidence, Packet, Words};
use crate::runtime::Serial;

/// A convolutional interleaver and its Reed-Solomon code. In the stream of bytes, each codeword starts at one of
/// `starts` in a period, and has a byte every `depth` from there.
///
/// ```
/// # use tapeflow_blocks::{ecc::*, packet::{Confidence, Packet, Word, Words}, runtime::Serial};
/// // A codeword starts every 15 bytes, and has every 16th byte from there.
/// let interleaver = Weave::new(ReedSolomon::new(0x11D, 0, 15, 4)?, 16, 15, vec![0])?;
/// let packet = Packet::new(Words::from_iter([Word::new(vec![7; 900], Confidence::UNCHECKED)]));
/// let mut encoder = WeaveEncode::new(interleaver.clone());
/// let mut tape = Vec::new();
/// encoder.feed(&[packet], &mut tape)?;
/// encoder.finish(&mut tape)?;
///
/// // A burst of 16 errors puts only one in each codeword.
/// let sent = tape[0].payload.words[0].bytes.clone();
/// tape[0].payload.words[0].bytes[450..466].fill(0xFF);
/// let mut decoder = WeaveDecode::new(interleaver);
/// let mut played = Vec::new();
/// decoder.feed(&tape, &mut played)?;
/// decoder.finish(&mut played)?;
/// assert_eq!(played[0].payload.words[0].bytes, sent);
/// # anyhow::Ok(())
/// ```
#[doc(alias("convolutional interleaver", "ConvolutionalInterleaver"))]
#[derive(Clone, Debug)]
pub struct Weave {
    code: ReedSolomon,
    depth: usize,
    period: usize,
    starts: Vec<usize>,
    has_reversed_checks: bool,
}

impl Weave {
    /// Each byte of the stream must fall in exactly one codeword.
    pub fn new(code: ReedSolomon, depth: usize, period: usize, mut starts: Vec<usize>) -> Result<Self> {
        starts.sort_unstable();
        let mut places: Vec<usize> = starts
            .iter()
            .flat_map(|start| (0..code.length()).map(move |n| (start + n * depth) % period.max(1)))
            .collect();
        places.sort_unstable();
        let covers =
            period > 0 && places.into_iter().eq(0..period) && starts.iter().all(|&start| start < period);
        ensure!(covers && depth > 0, "the codewords must cover each byte of the period once");
        Ok(Weave { code, depth, period, starts, has_reversed_checks: false })
    }

    /// With reversed checks, that of the lowest power comes first on the tape.
    pub fn reversing_checks(self, has_reversed_checks: bool) -> Self {
        Weave { has_reversed_checks, ..self }
    }

    fn start_of(&self, codeword: u64) -> u64 {
        let count = self.starts.len() as u64;
        codeword / count * self.period as u64 + self.starts[(codeword % count) as usize] as u64
    }

    /// From a codeword's first byte to its last.
    fn span(&self) -> u64 {
        ((self.code.length() - 1) * self.depth) as u64
    }

    /// More than start within one span.
    fn codewords_in_span(&self) -> u64 {
        (self.span() / self.period as u64 + 2) * self.starts.len() as u64
    }

    fn gather<T: Copy>(&self, stream: &[T], start: usize, out: &mut Vec<T>) {
        let stream = &stream[start..=start + self.span() as usize];
        out.clear();
        // SAFETY: `stream` reaches to the codeword's last byte.
        out.extend((0..self.code.length()).map(|n| unsafe { *stream.get_unchecked(n * self.depth) }));
    }
}

/// The stream from `first` on, and the packets that it is to go back into.
#[derive(Debug, Default)]
struct Window {
    first: u64,
    bytes: Vec<u8>,
    confidence: Vec<Confidence>,
    /// The bytes that it changes are corrected ones, not checks that were filled in.
    corrects: bool,
    packets: VecDeque<Packet<Words>>,
    /// No byte from here on was erased when it came.
    whole_from: u64,
    /// Where the first of `packets` starts.
    released: u64,
}

impl Window {
    fn end(&self) -> u64 {
        self.first + self.bytes.len() as u64
    }

    fn index(&self, position: u64) -> usize {
        (position - self.first) as usize
    }

    fn push(&mut self, packet: Packet<Words>) {
        for word in &packet.payload.words {
            self.bytes.extend_from_slice(&word.bytes);
            self.confidence.extend_from_slice(&word.confidence);
            if word.weakest() == Confidence::ERASED {
                self.whole_from = self.end();
            }
        }
        self.packets.push_back(packet);
    }

    /// Gives the packets that end by `settled`, and lets go of the bytes before `needed`.
    fn release(&mut self, settled: u64, needed: u64, out: &mut Vec<Packet<Words>>) {
        while let Some(mut packet) =
            self.packets.pop_front_if(|packet| self.released + packet.payload.byte_count() as u64 <= settled)
        {
            for word in &mut packet.payload.words {
                let own = self.index(self.released)..self.index(self.released) + word.bytes.len();
                let bytes = &self.bytes[own.clone()];
                word.corrected = 0;
                if word.bytes != bytes {
                    if self.corrects {
                        let changed: Vec<bool> =
                            word.bytes.iter().zip(bytes).map(|(old, new)| old != new).collect();
                        packet.origin.track.iter_mut().for_each(|track| track.add_to_profile(&changed));
                        word.corrected = changed.iter().map(|&changed| u32::from(changed)).sum();
                    }
                    word.bytes.copy_from_slice(bytes);
                }
                word.confidence.copy_from_slice(&self.confidence[own]);
                self.released += word.bytes.len() as u64;
            }
            out.push(packet);
        }
        let spent = self.index(self.released.min(needed));
        if spent > self.bytes.len() / 3 * 2 {
            self.bytes.drain(..spent);
            self.confidence.drain(..spent);
            self.first += spent as u64;
        }
    }
}

/// Fills in the check bytes of a convolutionally interleaved stream that has room for them. What came before the stream
/// counts as zeros.
#[doc(alias = "convolutional interleaver")]
#[derive(Debug)]
pub struct WeaveEncode {
    interleaver: Weave,
    window: Window,
    next: u64,
}

impl WeaveEncode {
    /// The encoder for this interleave.
    pub fn new(interleaver: Weave) -> Self {
        let before = (interleaver.span() as usize + 1).next_multiple_of(interleaver.period);
        let bytes = vec![0; before];
        let confidence = vec![Confidence::CERTAIN; before];
        let window = Window { bytes, confidence, released: before as u64, ..Window::default() };
        WeaveEncode { interleaver, window, next: 0 }
    }

    /// Encodes the codewords that end within the window. A packet is done once all that end in it or check it are.
    fn encode(&mut self, out: &mut Vec<Packet<Words>>) {
        let Self { interleaver, window, next } = self;
        let mut word = Vec::new();
        let data = interleaver.code.length() - interleaver.code.checks();
        while interleaver.start_of(*next) + interleaver.span() < window.end() {
            let start = window.index(interleaver.start_of(*next));
            interleaver.gather(&window.bytes, start, &mut word);
            interleaver.code.encode(&mut word);
            if interleaver.has_reversed_checks {
                word[data..].reverse();
            }
            (data..word.len()).for_each(|n| window.bytes[start + n * interleaver.depth] = word[n]);
            *next += 1;
        }
        let needed = interleaver.start_of(*next);
        window.release(needed + (data * interleaver.depth) as u64, needed, out);
    }
}

impl Serial for WeaveEncode {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().for_each(|packet| self.window.push(packet.clone()));
        self.encode(out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let padding = self.interleaver.code.checks() * self.interleaver.depth;
        self.window.bytes.resize(self.window.bytes.len() + padding, 0);
        self.encode(out);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Word;
    use crate::testing::{random_bytes, run_serial};

    const SCAN: usize = 4590;

    fn dcrsi() -> Weave {
        Weave::new(ReedSolomon::new(0x11D, 0, 85, 4).unwrap(), 3618, 255, vec![207, 223, 239]).unwrap()
    }

    fn encoded() -> Vec<Packet<Words>> {
        let scan = |seed| {
            Packet::new([Word::new(random_bytes(seed, SCAN), Confidence::CERTAIN)].into_iter().collect())
        };
        let mut scans = run_serial(WeaveEncode::new(dcrsi()), &(0..160).map(scan).collect::<Vec<_>>(), 1);
        scans.iter_mut().for_each(|scan| scan.payload.words[0].confidence.fill(Confidence::UNCHECKED));
        scans
    }

    #[test]
    fn the_checks_fall_where_table_3_has_them() {
        let before = random_bytes(100, SCAN);
        let after = &encoded()[100].payload.words[0].bytes;
        let mut changed: Vec<usize> = (0..SCAN).filter(|&n| before[n] != after[n]).map(|n| n % 255).collect();
        changed.sort_unstable();
        changed.dedup();
        assert_eq!(changed, Vec::from_iter((15..192).step_by(16)));
    }

    #[test]
    fn two_lost_scans_are_verified_three_are_not_and_the_ends_stay_unchecked() {
        for (lost, verified) in [(2, true), (3, false)] {
            let sent = encoded();
            let mut received = encoded();
            received.drain(80..80 + lost);
            received[80].payload.missing_before = (lost * SCAN) as u64;
            let decoded = run_serial(WeaveDecode::new(dcrsi()), &received, 1);
            assert!(
                decoded.len() == 160
                    && decoded
                        .iter()
                        .zip(&sent)
                        .all(|(a, b)| a.payload.words[0].bytes == b.payload.words[0].bytes)
            );
            let is_verified = |scan: usize| decoded[scan].payload.words[0].weakest() >= Confidence::VERIFIED;
            assert_eq!(
                ((67..93).all(is_verified), is_verified(65), is_verified(94)),
                (verified, false, false)
            );
        }
    }

    #[test]
    fn the_bytes_of_a_codeword_are_equally_sure_where_steady_runs_begin_and_end() {
        let interleaver = dcrsi();
        let scans = 420;
        let mut received =
            vec![Packet::new(Words::from_iter([Word::new(vec![0; SCAN], Confidence::UNCHECKED)])); scans];
        // Three errors are more than a codeword can correct.
        let ruined = interleaver.start_of(12_000) as usize;
        for place in [ruined, ruined + 3618, ruined + 2 * 3618, 330 * SCAN + 7] {
            received[place / SCAN].payload.words[0].bytes[place % SCAN] = 0x5A;
        }
        let decoded = run_serial(WeaveDecode::new(dcrsi()), &received, 1);
        let stream: Vec<Confidence> =
            decoded.iter().flat_map(|scan| scan.payload.words[0].confidence.clone()).collect();
        let starts = (0..).map(|codeword| interleaver.start_of(codeword) as usize);
        for start in starts.take_while(|start| start + (interleaver.span() as usize) < stream.len()) {
            assert!((0..85).all(|n| stream[start + n * 3618] == stream[start]), "{start}");
            assert!(
                stream[start] != Confidence::UNCHECKED
                    && (start != ruined || stream[start] < Confidence::VERIFIED)
            );
        }
    }

    #[test]
    fn heavy_errors_never_leave_a_wrong_byte_verified() {
        for per_scan in [1, 3, 10, 30, 100, 1000] {
            let sent = encoded();
            let mut received = encoded();
            for (seed, scan) in (0..).zip(&mut received) {
                for pick in random_bytes(1000 + seed, 3 * per_scan).chunks(3) {
                    scan.payload.words[0].bytes
                        [usize::from(u16::from_le_bytes([pick[0], pick[1]])) % SCAN] ^= 1 << (pick[2] % 8);
                }
            }
            for (got, sent) in run_serial(WeaveDecode::new(dcrsi()), &received, 1).iter().zip(&sent) {
                let got = &got.payload.words[0];
                let sent = &sent.payload.words[0];
                assert!(
                    (0..SCAN)
                        .all(|n| got.bytes[n] == sent.bytes[n] || got.confidence[n] < Confidence::VERIFIED),
                    "{per_scan}"
                );
            }
        }
    }
}
