//! Correcting the stream, and weighing the evidence for each byte.

use std::collections::VecDeque;

use anyhow::{Result, ensure};

use super::check_order::{self, CheckVote};
use super::{Weave, Window};
use crate::ecc::ReedSolomon;
use crate::ecc::running::RunningSyndromes;
use crate::output::Ledger;
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Serial;

/// The codewords on each side of one whose errors tell how error-prone its bytes are.
const NEIGHBOURHOOD: usize = 256;

/// A failure this near means a burst, in which one byte in a hundred may be wrong however clean the rest is.
const BURST_REACH: usize = 16;
const BURST_ERROR_RATE: f64 = 0.01;

/// How one codeword decoded.
#[derive(Clone, Copy, Debug)]
struct Outcome {
    erasures: usize,
    /// The errors corrected, or `None` if it failed.
    errors: Option<usize>,
    /// The bits of evidence in each corrected error having flipped so few bits, as a detector's errors do.
    plausibility: f64,
    /// Running totals, with this codeword: errors seen, failures, and codewords that could show either.
    totals: [u64; 3],
}

/// Corrects the errors and erasures of a convolutionally interleaved stream, and sets each byte's confidence. Packets
/// that are missing are rebuilt if the code can.
///
/// With so few checks, most of the evidence for a codeword is that too many of its bytes would have to be wrong.
/// That is worked out from the rate of errors in the codewords around it. Bytes whose codewords run off either end of
/// a segment stay unchecked.
#[doc(alias = "convolutional deinterleaver")]
#[derive(Debug)]
pub struct WeaveDecode {
    interleaver: Weave,
    window: Window,
    syndromes: RunningSyndromes,
    /// The latest codewords, which end with number `decoded` − 1.
    outcomes: VecDeque<Outcome>,
    decoded: u64,
    judged: u64,
    /// No codeword from this one on had an error or an erasure.
    clean_since: u64,
    /// The confidence of the last codeword that was judged, and the first of the run that all have it.
    steady: (Option<Confidence>, u64),
    /// The last confidence that was worked out, and what from.
    remembered: Option<(Evidence, Confidence)>,
    keeps_samples: bool,
    /// Unless the order of the checks is given.
    vote: Option<CheckVote>,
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
        let kept = code.length() - erasures;
        let must_be_wrong = code.checks() + 1 - erasures - errors;
        let chance: f64 =
            (0..must_be_wrong).map(|n| rate * (kept as f64 - n as f64) / (n + 1) as f64).product();
        let bits = code.evidence(erasures, errors) + plausibility - chance.min(1.0).log2();
        Confidence::from_bits(bits as u32)
    }
}

impl WeaveDecode {
    /// The decoder for this interleave. Each packet must be a whole number of its periods.
    pub fn new(interleaver: Weave) -> Self {
        let Weave { code, depth, period, starts, .. } = &interleaver;
        WeaveDecode {
            syndromes: RunningSyndromes::new(code, *depth, *period, starts),
            interleaver,
            window: Window { corrects: true, ..Window::default() },
            outcomes: VecDeque::new(),
            decoded: 0,
            judged: 0,
            clean_since: 0,
            steady: (None, 0),
            remembered: None,
            keeps_samples: true,
            vote: None,
        }
    }

    /// Packets wait here for long, so it is quicker to let go of their samples if no later stage looks at those.
    #[doc(hidden)]
    pub fn keeping_samples(self, keeps_samples: bool) -> Self {
        WeaveDecode { keeps_samples, ..self }
    }

    /// Lets the first codewords show the order of the checks, and tells `ledger` which it is.
    pub fn finding_check_order(self, ledger: Ledger) -> Self {
        WeaveDecode { vote: Some(CheckVote::new(ledger)), ..self }
    }

    /// Takes the votes of the codewords that are about to be decoded.
    fn take_votes(&mut self) {
        let Self { interleaver, window, vote: Some(vote), decoded, .. } = self else { return };
        let mut word = Vec::new();
        let mut confidence = Vec::new();
        for first in (*decoded..).map(|codeword| interleaver.start_of(codeword)) {
            if !vote.is_open() || first + interleaver.span() >= window.end() {
                break;
            }
            interleaver.gather(&window.bytes, window.index(first), &mut word);
            interleaver.gather(&window.confidence, window.index(first), &mut confidence);
            let erased: Vec<usize> =
                (0..word.len()).filter(|&n| confidence[n] == Confidence::ERASED).collect();
            vote.add(&interleaver.code, &word, &erased);
        }
        interleaver.has_reversed_checks = vote.favours_reversed();
    }

    /// Decodes the codewords that end from `fresh` on in the stream.
    fn decode(&mut self, fresh: u64) {
        self.take_votes();
        let mut unclean = Vec::new();
        self.syndromes.push(&self.window.bytes[self.window.index(fresh)..], &mut unclean);
        let interleaver = &self.interleaver;
        let window = &mut self.window;
        let mut word = Vec::new();
        let mut confidence = Vec::new();
        let mut totals = self.outcomes.back().map_or([0; 3], |last| last.totals);
        while interleaver.start_of(self.decoded) + interleaver.span() < window.end() {
            let first = interleaver.start_of(self.decoded);
            let is_plain = first >= window.whole_from && !interleaver.has_reversed_checks;
            if is_plain && unclean[(first + interleaver.span() - fresh) as usize] == 0 {
                totals[2] += 1;
                self.outcomes.push_back(Outcome { erasures: 0, errors: Some(0), plausibility: 0.0, totals });
                self.decoded += 1;
                continue;
            }
            let start = window.index(first);
            interleaver.gather(&window.bytes, start, &mut word);
            confidence.clear();
            if first < window.whole_from {
                interleaver.gather(&window.confidence, start, &mut confidence);
            }
            let erased: Vec<usize> =
                (0..confidence.len()).filter(|&n| confidence[n] == Confidence::ERASED).collect();
            let correction =
                check_order::decode(&interleaver.code, &mut word, &erased, interleaver.has_reversed_checks);
            let mut plausibility = 0.0;
            let has_changed = correction.as_ref().is_some_and(|made| made.changed > 0);
            for (n, &byte) in word[..if has_changed { word.len() } else { 0 }].iter().enumerate() {
                let place = start + n * interleaver.depth;
                let flipped = (std::mem::replace(&mut window.bytes[place], byte) ^ byte).count_ones();
                if matches!(flipped, 1 | 2) && !erased.contains(&n) {
                    plausibility += (255f64 / if flipped == 1 { 8.0 } else { 36.0 }).log2();
                }
            }
            let errors = correction.map(|made| made.errors.len());
            if erased.len() < interleaver.code.checks() {
                let fewest_to_fail = (interleaver.code.checks() - erased.len()) / 2 + 1;
                totals[0] += errors.unwrap_or(fewest_to_fail) as u64;
                totals[1] += u64::from(errors.is_none());
                totals[2] += 1;
            }
            self.outcomes.push_back(Outcome { erasures: erased.len(), errors, plausibility, totals });
            self.decoded += 1;
            self.clean_since = self.decoded;
        }
    }

    /// The confidence of the codeword at this index in `outcomes`, or `None` if it says nothing of its bytes.
    fn confidence(&mut self, index: usize) -> Option<Confidence> {
        let code = &self.interleaver.code;
        let outcome = self.outcomes[index];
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

    /// The codewords from `index` on that have a whole neighbourhood, if there is no error or erasure from the start
    /// of its own on. They all have the same evidence.
    fn clean_from(&self, index: usize) -> Option<usize> {
        let count = self.outcomes.len().checked_sub(index + NEIGHBOURHOOD).filter(|&count| count > 0)?;
        let first = index.checked_sub(NEIGHBOURHOOD + 1)?;
        (self.decoded - self.clean_since >= (self.outcomes.len() - first) as u64).then_some(count)
    }

    /// Sets the confidence of all but the last `unjudged` codewords, which are at most a neighbourhood.
    fn judge(&mut self, unjudged: u64) {
        while self.judged + unjudged < self.decoded {
            let index = self.outcomes.len() - (self.decoded - self.judged) as usize;
            let confidence = self.confidence(index);
            if confidence != self.steady.0 {
                self.end_steady_run();
                self.steady = (confidence, self.judged);
            }
            let mut count = 1;
            match confidence {
                // Every codeword through these bytes is in the run, which spares setting them one by one.
                Some(confidence) if self.judged >= self.steady.1 + self.interleaver.codewords_in_span() => {
                    count = self.clean_from(index).unwrap_or(1);
                    let index = |codeword| self.window.index(self.interleaver.start_of(codeword));
                    let bytes =
                        index(self.judged)..index(self.judged + count as u64).min(self.window.bytes.len());
                    self.window.confidence[bytes].fill(confidence);
                }
                Some(confidence) => self.set_confidence(self.judged, confidence),
                None => {}
            }
            self.judged += count as u64;
            if index > NEIGHBOURHOOD {
                self.outcomes.drain(..count);
            }
        }
    }

    /// Sets the bytes that the run's last codewords have beyond those that were set together.
    fn end_steady_run(&mut self) {
        let (confidence, first) = self.steady;
        let count = self.interleaver.codewords_in_span();
        for codeword in (first + count).max(self.judged.saturating_sub(count))..self.judged {
            confidence.into_iter().for_each(|confidence| self.set_confidence(codeword, confidence));
        }
    }

    /// Sets those of a codeword's bytes that are still held.
    fn set_confidence(&mut self, codeword: u64, confidence: Confidence) {
        let start = self.interleaver.start_of(codeword);
        let depth = self.interleaver.depth;
        let gone = (self.window.first.saturating_sub(start) as usize).div_ceil(depth);
        for n in gone..self.interleaver.code.length() {
            let index = self.window.index(start + (n * depth) as u64);
            self.window.confidence[index] = confidence;
        }
    }

    /// A packet of erased bytes, `back` packets before `next`.
    fn stand_in(next: &Packet<Words>, back: u64) -> Packet<Words> {
        let erased = Word::new(vec![0; next.payload.byte_count()], Confidence::ERASED);
        let mut packet = Packet::new(Words::from_iter([erased]));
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
            len > 0 && len.is_multiple_of(self.interleaver.period as u64),
            "a packet of {len} bytes is not whole periods of the interleave"
        );
        if !self.keeps_samples {
            packet.origin.samples.clear();
        }
        let track = packet.origin.track.as_deref();
        let mut missing = 0;
        if track.is_some_and(|track| track.unplaced) {
            packet.payload.words.iter_mut().for_each(|word| word.confidence.fill(Confidence::ERASED));
        }
        if track.is_some_and(|track| track.starts_segment)
            || packet.payload.missing_before > self.interleaver.span()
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
        let settled = self.interleaver.start_of(self.judged);
        self.window.release(settled, settled, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.judge(0);
        self.end_steady_run();
        self.window.release(u64::MAX, u64::MAX, out);
        let fresh = WeaveDecode::new(self.interleaver.clone());
        *self = WeaveDecode { keeps_samples: self.keeps_samples, vote: self.vote.take(), ..fresh };
        Ok(())
    }
}
