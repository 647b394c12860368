//! Sequence detection on tracks whose response is not known.
//!
//! A few guesses of the response are tried on an excerpt of all the tracks, and fitted to their own decisions. The
//! best is then fitted to each track alone. So a burst needs no preamble and nothing from the bursts before it.

use std::ops::Range;

use anyhow::Result;

use super::response::{Design, PATTERN, Response};
use super::steady;
use crate::dsp::{Isa, quantile, smoothed, vectorized};
use crate::packet::{BitRows, BitTrack, Bits, CellRows, CellTrack, Packet, Reliability};
use crate::runtime::Stage;

/// The cells that share a gain.
const PIECE: usize = 8;
/// Under this share of its usual level, a track counts as having no signal.
const FAINTEST: f32 = 0.12;
/// The excerpts of a burst have at most this many cells: that of all the tracks, and that of one.
const SHARED_EXCERPT: usize = 6144;
const OWN_EXCERPT: usize = 2048;

/// With so much signal over noise, 21 dB, no refinement changes a decision.
const CLEAN: f32 = 125.0;

/// The eye of a linear equalizer is open if no piece has more noise than this. Every cell then has 0.3 of its level.
const OPEN_EYE: f32 = 0.06;
/// The cells at each end of a block in which skew may leave a track without a signal.
const RAGGED_END: usize = 32;

/// Decides the transitions of each track, and how sure each is.
#[derive(Clone, Copy, Debug)]
pub struct TrackDetector {
    longest_run: usize,
    skipped_guesses: usize,
    rounds: usize,
}

vectorized! {
    /// The mean product in each piece.
    fn products(a: &[f32], b: &[f32]) -> Vec<f32> {
        const BATCH: usize = 64;
        let mut means = vec![0.0; a.len().min(b.len()) / PIECE];
        let mut pairs = [0.0; BATCH * PIECE / 2];
        // Adding neighbours in two steps vectorizes where a sum over each piece does not.
        for ((means, a), b) in means.chunks_mut(BATCH).zip(a.chunks(BATCH * PIECE)).zip(b.chunks(BATCH * PIECE)) {
            for ((sum, a), b) in pairs.iter_mut().zip(a.as_chunks::<2>().0).zip(b.as_chunks::<2>().0) {
                *sum = a[0] * b[0] + a[1] * b[1];
            }
            for (mean, [a, b, c, d]) in means.iter_mut().zip(pairs.as_chunks().0) {
                *mean = ((a + b) + (c + d)) / PIECE as f32;
            }
        }
        means
    }
}

fn smooth_products(a: &[f32], b: &[f32], reach: usize) -> Vec<f32> {
    smoothed(&products(Isa::current(), a, b), reach)
}

/// The level that the recorded pieces usually have.
fn usual(levels: &[f32]) -> f32 {
    let some = || levels.iter().copied().step_by(levels.len() / 128 + 1);
    let least = 0.3 * quantile(some(), 0.93);
    quantile(some().filter(|&level| level >= least), 0.6).max(1e-12)
}

/// The gain of each piece of `found` against `expected`.
pub(super) fn gains(found: &[f32], expected: &[f32], reach: usize) -> Vec<f32> {
    let powers = smooth_products(expected, expected, reach);
    let products = smooth_products(found, expected, reach);
    products.iter().zip(powers).map(|(product, power)| (product / (power + 1e-9)).max(0.0)).collect()
}

/// `values` with each piece divided by its gain, as far as that is no dropout.
pub(super) fn levelled(values: &[f32], gains: &[f32]) -> Vec<f32> {
    divided(Isa::current(), values, gains, FAINTEST * usual(gains))
}

vectorized! {
    fn divided(values: &[f32], gains: &[f32], least: f32) -> Vec<f32> {
        let mut divided = values.to_vec();
        for (piece, gain) in divided.as_chunks_mut::<PIECE>().0.iter_mut().zip(gains) {
            let scale = 1.0 / gain.max(least);
            for value in piece {
                // A spike must not pull the path toward the patterns that the code forbids.
                *value = (*value * scale).clamp(-6.0, 6.0);
            }
        }
        divided
    }
}

fn errors(found: &[f32], mut expected: Vec<f32>, gains: &[f32]) -> Vec<f32> {
    let pieces = expected.as_chunks_mut::<PIECE>().0.iter_mut().zip(found.as_chunks::<PIECE>().0);
    for ((piece, found), gain) in pieces.zip(gains) {
        *piece = std::array::from_fn(|n| found[n] - gain * piece[n]);
    }
    expected
}

/// The gain of each piece, without a decision.
fn blind_gains(design: &Design, cells: &[f32]) -> Vec<f32> {
    sizes(&design.flattened(cells))
}

/// The rms around each piece.
fn sizes(values: &[f32]) -> Vec<f32> {
    smooth_products(values, values, 3).into_iter().map(f32::sqrt).collect()
}

fn signs_of(values: &[f32]) -> Vec<f32> {
    values.iter().map(|value| 1f32.copysign(*value)).collect()
}

/// So many cells of a track: its start, its end, and parts between.
fn excerpt(cells: &[f32], recorded: &Range<usize>, most: usize) -> Vec<f32> {
    let part = (most / 4).min(256) / PIECE * PIECE;
    let start = recorded.start;
    let parts = most / part;
    let firsts: Vec<usize> = match recorded.len().checked_sub(parts * part) {
        None => recorded.clone().step_by(part).collect(),
        Some(spare) => {
            (0..parts).map(|n| start + n * part + spare * n.saturating_sub(1) / (parts - 2)).collect()
        }
    };
    let end = recorded.end;
    firsts.into_iter().map(|first| &cells[first..end.min(first + part)]).collect::<Vec<_>>().concat()
}

/// The cells from just before the first loud piece to just after the last.
fn recorded(tracks: &[&CellTrack]) -> Range<usize> {
    let mut sums = vec![0.0; tracks[0].cells.len() / PIECE];
    for track in tracks {
        let powers = products(Isa::current(), &track.cells, &track.cells);
        let scale = 1.0 / usual(&powers);
        sums.iter_mut().zip(powers).for_each(|(sum, power)| *sum += power * scale);
    }
    let least = 0.3 * usual(&sums);
    let first = sums.iter().position(|&sum| sum > least);
    let last = sums.iter().rposition(|&sum| sum > least);
    first.unwrap_or(0).saturating_sub(1) * PIECE
        ..last.map_or(sums.len(), |last| sums.len().min(last + 2)) * PIECE
}

/// A response, and the power that it leaves unexplained over that which it explains.
#[derive(Clone, Copy)]
struct Fit {
    response: Response,
    misfit: f32,
    /// The power of data over that of the noise, without the ends and the dropouts.
    snr: f32,
}

impl Fit {
    /// Fits a response, which counts itself as `weight` cells, to these decisions.
    fn of(response: &Response, cells: &[f32], signs: &[f32], weight: f32) -> Fit {
        let levels = gains(cells, &response.of(signs), 4);
        let scale = 1.0 / usual(&levels);
        let [cells, levels]: [Vec<f32>; 2] =
            [cells, &levels].map(|all| all.iter().map(|value| value * scale).collect());
        let response = response.fitted(&cells, signs, &levels, PIECE, weight);
        let expected = response.of(signs);
        let levels = gains(&cells, &expected, 4);
        let errors = errors(&cells, expected, &levels);
        let power = |values: &[f32]| crate::dsp::dot(Isa::current(), values, values);
        let noise = power(&errors);
        let noises =
            smooth_products(&errors, &errors, 2).into_iter().zip(levels).filter(|(_, level)| *level > 0.5);
        let snr = response.power() / quantile(noises.map(|(noise, _)| noise), 0.5).max(1e-6);
        Fit { response: response.with_noise(&errors), snr, misfit: noise / (power(&cells) - noise).max(1e-9) }
    }
}

impl TrackDetector {
    /// The magnetization stays the same for `longest_run` cells at most. With `skipped_guesses`, it takes a response
    /// that fitted worse than so many others. Each of the `rounds` measures the gain again from the decisions.
    pub fn new(longest_run: usize, skipped_guesses: usize, rounds: usize) -> Self {
        TrackDetector { longest_run, skipped_guesses, rounds }
    }

    fn takes_shortcuts(&self) -> bool {
        self.rounds < 2 && self.skipped_guesses == 0
    }

    /// Detects `cells` with a response, and fits that to the decisions.
    fn improve(&self, response: &Response, cells: &[f32], weight: f32) -> Fit {
        let design =
            response.design(self.longest_run, if self.takes_shortcuts() { PATTERN - 1 } else { PATTERN });
        let signal = levelled(&design.whitened(cells), &blind_gains(&design, cells));
        let bits = design.trellis.likeliest(Isa::current(), &signal);
        let mut signs = vec![0.0; bits.len()];
        for (signs, word) in signs.chunks_mut(64).zip(bits.words()) {
            for (n, sign) in signs.iter_mut().enumerate() {
                *sign = (2 * (word >> n & 1) as i32 - 1) as f32;
            }
        }
        Fit::of(response, cells, &signs, weight)
    }

    fn shared_fit(&self, tracks: &[&CellTrack], recorded: &Range<usize>) -> Fit {
        let mut cells = Vec::with_capacity(SHARED_EXCERPT);
        for track in tracks {
            let start = cells.len();
            cells.extend(excerpt(&track.cells, recorded, SHARED_EXCERPT / tracks.len()));
            let own = &mut cells[start..];
            let scale = 1.0 / usual(&smooth_products(own, own, 2)).sqrt();
            own.iter_mut().for_each(|cell| *cell *= scale);
        }
        let mut fits = Vec::new();
        for guess in Response::guesses() {
            let fit = self.improve(&guess, &cells, 2.0);
            // No wrong response explains so much of a long block.
            if fit.misfit < 0.03 && recorded.len() > OWN_EXCERPT && self.takes_shortcuts() {
                return fit;
            }
            fits.push(fit);
        }
        for kept in [3 + self.skipped_guesses, 1 + self.skipped_guesses] {
            fits.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
            fits = fits.iter().take(kept).map(|fit| self.improve(&fit.response, &cells, 2.0)).collect();
        }
        fits[fits.len() - 1]
    }

    /// The transitions of a track, and the signs of its magnetization.
    fn decide(design: &Design, cells: &[f32], rounds: usize) -> (Bits, Vec<f32>) {
        let whitened = design.whitened(cells);
        let mut levels = blind_gains(design, cells);
        let mut round = 0;
        loop {
            let signal = levelled(&whitened, &levels);
            let llrs = design.trellis.llrs(Isa::current(), &signal);
            let signs = signs_of(&llrs);
            let mut expected = design.expected(&signs);
            levels = gains(&whitened, &expected, 4);
            if round == rounds {
                expected.iter_mut().zip(signal).for_each(|(error, found)| *error -= found);
                return (transitions(&llrs, &products(Isa::current(), &expected, &expected), &levels), signs);
            }
            round += 1;
        }
    }

    /// The same by a linear equalizer and a threshold, if the eye is open all along. The signs are those of `signed`.
    fn slice(
        design: &Design,
        cells: &[f32],
        recorded: &Range<usize>,
        signed: Range<usize>,
    ) -> Option<(Bits, Vec<f32>)> {
        let flat = design.flattened(cells);
        let levels = sizes(&flat);
        let mut signal = levelled(&flat, &levels);
        let mut errors = flat;
        errors.iter_mut().zip(&signal).for_each(|(error, value)| *error = value.abs() - 1.0);
        let noises = products(Isa::current(), &errors, &errors);
        let inner = noises.get((recorded.start + RAGGED_END) / PIECE..(recorded.end - RAGGED_END) / PIECE)?;
        inner.iter().all(|&noise| noise < OPEN_EYE).then(|| {
            let signs = signs_of(&signal[signed]);
            // That is by how much a value is nearer to 1 than to −1, in squared distance.
            signal.iter_mut().for_each(|value| *value *= 4.0);
            (transitions(&signal, &noises, &levels), signs)
        })
    }

    /// Detects a track with the response of them all, if that is given a design, and if it proves clean.
    fn quickly(
        &self,
        cells: &[f32],
        shared: &Response,
        design: Option<&Design>,
        recorded: &Range<usize>,
    ) -> Option<(Bits, Fit)> {
        let design = design?;
        let middle = recorded.start.midpoint(recorded.end) / PIECE * PIECE;
        let middle = middle..recorded.end.min(middle + OWN_EXCERPT / 4);
        // Longer runs have power near DC, which no head gives and no linear equalizer brings back.
        let sliced = (self.longest_run <= 2).then(|| Self::slice(design, cells, recorded, middle.clone()));
        let (bits, signs) = sliced.flatten().unwrap_or_else(|| {
            let (bits, signs) = Self::decide(design, cells, 0);
            (bits, signs[middle.clone()].to_vec())
        });
        Some((bits, Fit::of(shared, &cells[middle], &signs, 30.0))).filter(|(_, fit)| fit.snr > CLEAN)
    }

    fn detect(
        &self,
        track: &CellTrack,
        shared: &Response,
        quick: Option<&Design>,
        recorded: &Range<usize>,
    ) -> BitTrack {
        let own = excerpt(&track.cells, recorded, OWN_EXCERPT);
        let (bits, fit) = self.quickly(&track.cells, shared, quick, recorded).unwrap_or_else(|| {
            let fit = self.improve(shared, &own, 30.0);
            let rounds = if fit.snr > CLEAN && self.takes_shortcuts() { 0 } else { self.rounds };
            (Self::decide(&fit.response.design(self.longest_run, PATTERN), &track.cells, rounds).0, fit)
        });
        let level = usual(&smooth_products(&own, &own, 2)).sqrt();
        BitTrack { bits, level, snr_db: Some(10.0 * fit.snr.max(1e-3).log10()), delay: track.delay }
    }
}

vectorized! {
    /// The signs of the LLRs, and their reliabilities. Each piece has a scale to nats, which is zero if it has no signal.
    fn decisions(llrs: &[f32], scales: &[f32]) -> Bits {
        let mut words = vec![0; llrs.len().div_ceil(64)];
        for (word, llrs) in words.iter_mut().zip(llrs.chunks(64)) {
            let mut ones = [0u8; 64];
            for (one, &llr) in ones.iter_mut().zip(llrs) {
                *one = u8::from(llr > 0.0);
            }
            for (n, &eight) in ones.as_chunks().0.iter().enumerate() {
                // The product gathers the lowest bit of each byte in the highest byte.
                *word |= u64::from_le_bytes(eight).wrapping_mul(0x0102_0408_1020_4080) >> 56 << (8 * n);
            }
        }
        let mut weights = vec![[0.0; PIECE]; scales.len()];
        for (weights, &scale) in weights.iter_mut().zip(scales) {
            *weights = [scale; PIECE];
        }
        let mut reliabilities = vec![Reliability::NONE; llrs.len()];
        for ((sure, llr), &scale) in reliabilities.iter_mut().zip(llrs).zip(weights.as_flattened()) {
            let own = Reliability::from_log_odds(llr.abs() * scale);
            *sure = if scale > 0.0 { own } else { Reliability::NONE };
        }
        Bits::from_words(words, llrs.len()).with_reliabilities(reliabilities)
    }
}

/// The transitions of the magnetization that the LLRs favour, each as sure as the noise around it allows.
fn transitions(llrs: &[f32], noises: &[f32], levels: &[f32]) -> Bits {
    let near = smoothed(noises, 2);
    let around = smoothed(noises, 6);
    let least = FAINTEST * usual(levels);
    let scale = |((&near, around), &level): ((&f32, f32), &f32)| {
        // Decisions fit even pure noise in part, so what they leave is less than the noise.
        let noise = near.max(around);
        let scale = 1.0 / (2.0 * noise * (1.0 + 8.0 * noise) + 1e-4);
        if level > least && noise < 0.5 { scale } else { 0.0 }
    };
    let scales: Vec<f32> = near.iter().zip(around).zip(levels).map(scale).collect();
    decisions(Isa::current(), llrs, &scales).differenced(1)
}

impl Stage for TrackDetector {
    type In = CellRows;
    type Out = BitRows;

    fn process(&self, packet: Packet<CellRows>) -> Result<Packet<BitRows>> {
        Ok(packet.map(|CellRows(mut tracks)| {
            let len = tracks.iter().map(|track| track.cells.len()).min().unwrap_or(0) / PIECE * PIECE;
            tracks.iter_mut().for_each(|track| track.cells.truncate(len));
            let is_live = |track: &&CellTrack| track.has_clock && len > 0;
            let live: Vec<&CellTrack> = tracks.iter().filter(is_live).collect();
            // With runs of two at most, constant data is that tone too, and only a few reversals tell it apart.
            let is_tone = !live.is_empty() && self.longest_run > 2 && steady::is_tone(&live);
            let found = (!live.is_empty() && !is_tone)
                .then(|| recorded(&live))
                .map(|cells| (self.shared_fit(&live, &cells), cells));
            let is_clean = |(fit, cells): &&(Fit, Range<usize>)| {
                fit.snr > 2.0 * CLEAN && cells.len() > OWN_EXCERPT && self.takes_shortcuts()
            };
            let clean = found.as_ref().filter(is_clean);
            let quick = clean.map(|(fit, _)| fit.response.design(self.longest_run, PATTERN - 1));
            let detect = |track: &CellTrack| match found.as_ref().filter(|_| is_live(&track)) {
                Some((shared, recorded)) => self.detect(track, &shared.response, quick.as_ref(), recorded),
                None if is_live(&track) => steady::ones(track),
                None => BitTrack {
                    bits: Bits::from_words(Vec::new(), len).with_reliabilities(Vec::new()),
                    ..BitTrack::default()
                },
            };
            BitRows(tracks.iter().map(detect).collect())
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{noise, random_bits};

    #[test]
    fn every_instruction_set_gives_the_plain_products_levels_and_decisions() {
        let values: Vec<f32> = noise(1, 125 * PIECE).iter().map(|&value| f32::from(value) / 4096.0).collect();
        let scales: Vec<f32> = (0..125u8).map(|piece| f32::from(piece % 3)).collect();
        for isa in Isa::available() {
            let means = products(isa, &values, &values);
            let levelled = divided(isa, &values, &scales, 0.5);
            let bits = decisions(isa, &values, &scales);
            for (n, value) in values.iter().enumerate() {
                let scale = scales[n / PIECE];
                let plain =
                    values[n / PIECE * PIECE..][..PIECE].iter().map(|value| value * value).sum::<f32>();
                let sure = if scale > 0.0 {
                    Reliability::from_log_odds(value.abs() * scale)
                } else {
                    Reliability::NONE
                };
                assert!((means[n / PIECE] * PIECE as f32 / plain - 1.0).abs() < 1e-5);
                assert_eq!(levelled[n], (value / scale.max(0.5)).clamp(-6.0, 6.0));
                assert_eq!((bits.get(n), bits.reliabilities().unwrap()[n]), (*value > 0.0, sure));
            }
        }
    }

    #[test]
    fn the_threshold_decides_as_the_trellis_does_and_gives_up_at_one_bad_cell() {
        let signs: Vec<f32> =
            random_bits(1, 2000).iter().flat_map(|bit| if bit { [1.0, -1.0] } else { [-1.0, 1.0] }).collect();
        let response = Response::guesses()[2];
        let design = response.design(2, PATTERN - 1);
        let mut cells = response.of(&signs);
        let all = 0..cells.len();
        let (sliced, own) = TrackDetector::slice(&design, &cells, &all, 100..200).unwrap();
        let (searched, _) = TrackDetector::decide(&design, &cells, 0);
        assert_eq!(own, signs[100..200]);
        assert!((16..cells.len() - 16).all(|cell| sliced.get(cell) == searched.get(cell)));
        cells[1234] += 1.5;
        assert!(TrackDetector::slice(&design, &cells, &all, 100..200).is_none());
    }
}
