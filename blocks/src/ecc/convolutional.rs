//! A Reed-Solomon code whose interleave runs on from packet to packet.

use std::collections::VecDeque;

use anyhow::{Result, ensure};

use super::ReedSolomon;
use super::running::RunningSyndromes;
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Serial;

/// Where the codewords lie in a stream of bytes: each starts at one of `starts` in a period, and has a byte every
/// `depth` from there.
#[derive(Clone, Debug)]
pub struct Weave {
    code: ReedSolomon,
    depth: usize,
    period: usize,
    starts: Vec<usize>,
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
        Ok(Weave { code, depth, period, starts })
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
    changed: Vec<bool>,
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
        self.changed.resize(self.bytes.len(), false);
        self.packets.push_back(packet);
    }

    /// Gives the packets that end by `settled`, and lets go of the bytes before `needed`.
    fn release(&mut self, settled: u64, needed: u64, out: &mut Vec<Packet<Words>>) {
        while let Some(mut packet) =
            self.packets.pop_front_if(|packet| self.released + packet.payload.byte_count() as u64 <= settled)
        {
            for word in &mut packet.payload.words {
                let own = self.index(self.released)..self.index(self.released) + word.bytes.len();
                word.bytes.copy_from_slice(&self.bytes[own.clone()]);
                word.confidence.copy_from_slice(&self.confidence[own.clone()]);
                word.corrected = 0;
                if self.changed[own.clone()].iter().fold(false, |any, changed| any | changed) {
                    packet
                        .origin
                        .track
                        .iter_mut()
                        .for_each(|track| track.add_to_profile(&self.changed[own.clone()]));
                    word.corrected = self.changed[own].iter().map(|&changed| u32::from(changed)).sum();
                }
                self.released += word.bytes.len() as u64;
            }
            out.push(packet);
        }
        let spent = self.index(self.released.min(needed));
        if spent > self.bytes.len() / 3 * 2 {
            self.bytes.drain(..spent);
            self.confidence.drain(..spent);
            self.changed.drain(..spent);
            self.first += spent as u64;
        }
    }
}

/// Fills in the check bytes of a stream that has room for them. What came before the stream counts as zeros.
#[derive(Debug)]
pub struct WeaveEncode {
    weave: Weave,
    window: Window,
    next: u64,
}

impl WeaveEncode {
    /// The encoder for this interleave.
    pub fn new(weave: Weave) -> Self {
        let before = (weave.span() as usize + 1).next_multiple_of(weave.period);
        let (bytes, confidence, changed) =
            (vec![0; before], vec![Confidence::CERTAIN; before], vec![false; before]);
        WeaveEncode {
            weave,
            window: Window { bytes, confidence, changed, released: before as u64, ..Window::default() },
            next: 0,
        }
    }

    /// Encodes the codewords that end within the window. A packet is done once all that end in it or check it are.
    fn encode(&mut self, out: &mut Vec<Packet<Words>>) {
        let (Self { weave, window, next }, mut word) = (self, Vec::new());
        let data = weave.code.length() - weave.code.checks();
        while weave.start_of(*next) + weave.span() < window.end() {
            let start = window.index(weave.start_of(*next));
            weave.gather(&window.bytes, start, &mut word);
            weave.code.encode(&mut word);
            (data..word.len()).for_each(|n| window.bytes[start + n * weave.depth] = word[n]);
            *next += 1;
        }
        window.release(weave.start_of(*next) + (data * weave.depth) as u64, weave.start_of(*next), out);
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
        self.window.bytes.resize(self.window.bytes.len() + self.weave.code.checks() * self.weave.depth, 0);
        self.encode(out);
        Ok(())
    }
}

/// The codewords on each side of one whose errors tell how error-prone its bytes are.
const NEIGHBOURHOOD: usize = 256;

/// A failure this near means a burst, in which one byte in a hundred may be wrong however clean the rest is.
const BURST_REACH: usize = 16;
const BURST_ERROR_RATE: f64 = 0.01;

/// How one codeword decoded.
#[derive(Clone, Copy, Debug)]
struct Outcome {
    erasures: usize,
    /// The errors mended, or `None` if it failed.
    errors: Option<usize>,
    /// The bits of evidence in each mended error having flipped so few bits, as a detector's errors do.
    plausibility: f64,
    /// Running totals, with this codeword: errors seen, failures, and codewords that could show either.
    totals: [u64; 3],
}

/// Corrects a stream, and sets each byte's confidence. Packets that are missing are rebuilt if the code can.
///
/// With so few checks, most of the evidence for a codeword is that too many of its bytes would have to be wrong.
/// That is worked out from the rate of errors in the codewords around it. Bytes whose codewords run off either end of
/// a segment stay unchecked.
#[derive(Debug)]
pub struct WeaveDecode {
    weave: Weave,
    window: Window,
    syndromes: RunningSyndromes,
    /// The latest codewords, which end with number `decoded` − 1.
    outcomes: VecDeque<Outcome>,
    decoded: u64,
    judged: u64,
    /// The confidence of the last codeword that was judged, and the first of the run that all have it.
    steady: (Option<Confidence>, u64),
    /// The last confidence that was worked out, and what from.
    remembered: Option<(Evidence, Confidence)>,
}

/// All that the confidence of a codeword rests on.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Evidence {
    erasures: usize,
    errors: usize,
    plausibility: f64,
    /// The share of the bytes around it that are wrong.
    rate: f64,
}

impl Evidence {
    fn confidence(self, code: &ReedSolomon) -> Confidence {
        let Evidence { erasures, errors, plausibility, rate } = self;
        let (kept, must_be_wrong) = (code.length() - erasures, code.checks() + 1 - erasures - errors);
        let chance: f64 =
            (0..must_be_wrong).map(|n| rate * (kept as f64 - n as f64) / (n + 1) as f64).product();
        Confidence::from_bits(
            (code.evidence(erasures, errors) + plausibility - chance.min(1.0).log2()) as u32,
        )
    }
}

impl WeaveDecode {
    /// The decoder for this interleave. Each packet must be a whole number of its periods.
    pub fn new(weave: Weave) -> Self {
        WeaveDecode {
            syndromes: RunningSyndromes::new(&weave.code, weave.depth, weave.period, &weave.starts),
            weave,
            window: Window::default(),
            outcomes: VecDeque::new(),
            decoded: 0,
            judged: 0,
            steady: (None, 0),
            remembered: None,
        }
    }

    /// Decodes the codewords that end from `fresh` on in the stream.
    fn decode(&mut self, fresh: u64) {
        let mut unclean = Vec::new();
        self.syndromes.push(&self.window.bytes[self.window.index(fresh)..], &mut unclean);
        let (weave, window, mut word, mut confidence) =
            (&self.weave, &mut self.window, Vec::new(), Vec::new());
        let mut totals = self.outcomes.back().map_or([0; 3], |last| last.totals);
        while weave.start_of(self.decoded) + weave.span() < window.end() {
            let first = weave.start_of(self.decoded);
            if first >= window.whole_from && unclean[(first + weave.span() - fresh) as usize] == 0 {
                totals[2] += 1;
                self.outcomes.push_back(Outcome { erasures: 0, errors: Some(0), plausibility: 0.0, totals });
                self.decoded += 1;
                continue;
            }
            let start = window.index(first);
            weave.gather(&window.bytes, start, &mut word);
            confidence.clear();
            if first < window.whole_from {
                weave.gather(&window.confidence, start, &mut confidence);
            }
            let erased: Vec<usize> =
                (0..confidence.len()).filter(|&n| confidence[n] == Confidence::ERASED).collect();
            let (correction, mut plausibility) = (weave.code.decode(&mut word, &erased), 0.0);
            let has_changed = correction.as_ref().is_some_and(|made| made.changed > 0);
            for (n, &byte) in word[..if has_changed { word.len() } else { 0 }].iter().enumerate() {
                let place = start + n * weave.depth;
                let flipped = (std::mem::replace(&mut window.bytes[place], byte) ^ byte).count_ones();
                window.changed[place] = flipped > 0;
                if matches!(flipped, 1 | 2) && !erased.contains(&n) {
                    plausibility += (255f64 / if flipped == 1 { 8.0 } else { 36.0 }).log2();
                }
            }
            let errors = correction.map(|made| made.errors.len());
            if erased.len() < weave.code.checks() {
                let fewest_to_fail = (weave.code.checks() - erased.len()) / 2 + 1;
                totals = [
                    totals[0] + errors.unwrap_or(fewest_to_fail) as u64,
                    totals[1] + u64::from(errors.is_none()),
                    totals[2] + 1,
                ];
            }
            self.outcomes.push_back(Outcome { erasures: erased.len(), errors, plausibility, totals });
            self.decoded += 1;
        }
    }

    /// The confidence of the codeword at this index in `outcomes`, or `None` if it says nothing of its bytes.
    fn confidence(&mut self, index: usize) -> Option<Confidence> {
        let (code, outcome) = (&self.weave.code, self.outcomes[index]);
        let Some(errors) = outcome.errors else {
            return (outcome.erasures <= code.checks()).then_some(Confidence::ERASED);
        };
        let within = |reach: usize| {
            let before = index.checked_sub(reach + 1).map_or([0; 3], |first| self.outcomes[first].totals);
            let after = self.outcomes[(index + reach).min(self.outcomes.len() - 1)].totals;
            [0, 1, 2].map(|total| (after[total] - before[total]) as f64)
        };
        let [seen, _, codewords] = within(NEIGHBOURHOOD);
        let floor = if within(BURST_REACH)[1] > 0.0 { BURST_ERROR_RATE } else { 0.0 };
        let rate = ((seen + 1.0) / (codewords * code.length() as f64 + 1.0)).max(floor);
        let evidence =
            Evidence { erasures: outcome.erasures, errors, plausibility: outcome.plausibility, rate };
        let known = self.remembered.filter(|(known, _)| *known == evidence);
        self.remembered = known.or_else(|| Some((evidence, evidence.confidence(code))));
        self.remembered.map(|(_, confidence)| confidence)
    }

    /// Sets the confidence of all but the last `unjudged` codewords.
    fn judge(&mut self, unjudged: u64) {
        while self.judged + unjudged < self.decoded {
            let index = self.outcomes.len() - (self.decoded - self.judged) as usize;
            let confidence = self.confidence(index);
            if confidence != self.steady.0 {
                self.end_steady_run();
                self.steady = (confidence, self.judged);
            }
            match confidence {
                // Every codeword through these bytes is in the run, which spares setting them one by one.
                Some(confidence) if self.judged >= self.steady.1 + self.weave.codewords_in_span() => {
                    let index = |codeword| self.window.index(self.weave.start_of(codeword));
                    let bytes = index(self.judged)..index(self.judged + 1).min(self.window.bytes.len());
                    self.window.confidence[bytes].fill(confidence);
                }
                Some(confidence) => self.set_confidence(self.judged, confidence),
                None => {}
            }
            self.judged += 1;
            if index > NEIGHBOURHOOD {
                self.outcomes.pop_front();
            }
        }
    }

    /// Sets the bytes that the run's last codewords have beyond those that were set together.
    fn end_steady_run(&mut self) {
        let ((confidence, first), count) = (self.steady, self.weave.codewords_in_span());
        for codeword in (first + count).max(self.judged.saturating_sub(count))..self.judged {
            confidence.into_iter().for_each(|confidence| self.set_confidence(codeword, confidence));
        }
    }

    /// Sets those of a codeword's bytes that are still held.
    fn set_confidence(&mut self, codeword: u64, confidence: Confidence) {
        let (start, depth) = (self.weave.start_of(codeword), self.weave.depth);
        let gone = (self.window.first.saturating_sub(start) as usize).div_ceil(depth);
        for n in gone..self.weave.code.length() {
            let index = self.window.index(start + (n * depth) as u64);
            self.window.confidence[index] = confidence;
        }
    }

    /// A packet of erased bytes, `back` packets before `next`.
    fn stand_in(next: &Packet<Words>, back: u64) -> Packet<Words> {
        let mut packet = Packet::new(
            [Word::new(vec![0; next.payload.byte_count()], Confidence::ERASED)].into_iter().collect(),
        );
        packet.origin.track = next.origin.track.as_ref().map(|track| track.missing_before(back).into());
        let extent = packet.origin.track.as_ref().map_or(0.0..0.0, |track| track.extent.clone());
        packet.origin.span = extent.start as u64..extent.end as u64;
        packet
    }
}

impl Serial for WeaveDecode {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, mut packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let len = packet.payload.byte_count() as u64;
        ensure!(
            len > 0 && len.is_multiple_of(self.weave.period as u64),
            "a packet of {len} bytes is not whole periods of the interleave"
        );
        let (track, mut missing) = (packet.origin.track.as_deref(), 0);
        if track.is_some_and(|track| track.unplaced) {
            packet.payload.words.iter_mut().for_each(|word| word.confidence.fill(Confidence::ERASED));
        }
        if track.is_some_and(|track| track.starts_segment)
            || packet.payload.missing_before > self.weave.span()
        {
            self.finish(out)?;
        } else {
            missing = std::mem::take(&mut packet.payload.missing_before) / len;
        }
        let fresh = self.window.end();
        (1..=missing).rev().for_each(|back| self.window.push(Self::stand_in(&packet, back)));
        self.window.push(packet);
        self.decode(fresh);
        self.judge(NEIGHBOURHOOD as u64);
        let settled = self.weave.start_of(self.judged);
        self.window.release(settled, settled, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.judge(0);
        self.end_steady_run();
        self.window.release(u64::MAX, u64::MAX, out);
        *self = WeaveDecode::new(self.weave.clone());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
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
        let (before, after) = (random_bytes(100, SCAN), &encoded()[100].payload.words[0].bytes);
        let mut changed: Vec<usize> = (0..SCAN).filter(|&n| before[n] != after[n]).map(|n| n % 255).collect();
        changed.sort_unstable();
        changed.dedup();
        assert_eq!(changed, Vec::from_iter((15..192).step_by(16)));
    }

    #[test]
    fn two_lost_scans_are_verified_three_are_not_and_the_ends_stay_unchecked() {
        for (lost, verified) in [(2, true), (3, false)] {
            let (sent, mut received) = (encoded(), encoded());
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
        let (weave, scans) = (dcrsi(), 420);
        let mut received =
            vec![Packet::new(Words::from_iter([Word::new(vec![0; SCAN], Confidence::UNCHECKED)])); scans];
        // Three errors are more than a codeword can mend.
        let ruined = weave.start_of(12_000) as usize;
        for place in [ruined, ruined + 3618, ruined + 2 * 3618, 330 * SCAN + 7] {
            received[place / SCAN].payload.words[0].bytes[place % SCAN] = 0x5A;
        }
        let decoded = run_serial(WeaveDecode::new(dcrsi()), &received, 1);
        let stream: Vec<Confidence> =
            decoded.iter().flat_map(|scan| scan.payload.words[0].confidence.clone()).collect();
        let starts = (0..).map(|codeword| weave.start_of(codeword) as usize);
        for start in starts.take_while(|start| start + (weave.span() as usize) < stream.len()) {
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
            let (sent, mut received) = (encoded(), encoded());
            for (seed, scan) in (0..).zip(&mut received) {
                for pick in random_bytes(1000 + seed, 3 * per_scan).chunks(3) {
                    scan.payload.words[0].bytes
                        [usize::from(u16::from_le_bytes([pick[0], pick[1]])) % SCAN] ^= 1 << (pick[2] % 8);
                }
            }
            for (got, sent) in run_serial(WeaveDecode::new(dcrsi()), &received, 1).iter().zip(&sent) {
                let (got, sent) = (&got.payload.words[0], &sent.payload.words[0]);
                assert!(
                    (0..SCAN)
                        .all(|n| got.bytes[n] == sent.bytes[n] || got.confidence[n] < Confidence::VERIFIED),
                    "{per_scan}"
                );
            }
        }
    }
}
