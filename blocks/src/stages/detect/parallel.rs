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
        let mean = |(a, b): (&[f32; PIECE], &[f32; PIECE])| {
            let half: [f32; PIECE / 2] = std::array::from_fn(|n| a[n] * b[n] + a[n + PIECE / 2] * b[n + PIECE / 2]);
            ((half[0] + half[2]) + (half[1] + half[3])) / PIECE as f32
        };
        a.as_chunks().0.iter().zip(b.as_chunks().0).map(mean).collect()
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
    let least = FAINTEST * usual(gains);
    let mut levelled = values.to_vec();
    for (piece, gain) in levelled.as_chunks_mut::<PIECE>().0.iter_mut().zip(gains) {
        let scale = 1.0 / gain.max(least);
        // A spike must not pull the path toward the patterns that the code forbids.
        *piece = piece.map(|value| (value * scale).clamp(-6.0, 6.0));
    }
    levelled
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
    let flat = design.flattened(cells);
    smooth_products(&flat, &flat, 3).into_iter().map(f32::sqrt).collect()
}

/// So many cells of a track: its start, its end, and parts between.
fn excerpt<'a>(cells: &'a [f32], recorded: &Range<usize>, most: usize) -> impl Iterator<Item = &'a f32> {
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
    firsts.into_iter().flat_map(move |first| &cells[first..end.min(first + part)])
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
            let signs: Vec<f32> = llrs.iter().map(|llr| 1f32.copysign(*llr)).collect();
            let mut expected = design.expected(&signs);
            levels = gains(&whitened, &expected, 4);
            if round == rounds {
                expected.iter_mut().zip(signal).for_each(|(error, found)| *error -= found);
                return (transitions(&llrs, &products(Isa::current(), &expected, &expected), &levels), signs);
            }
            round += 1;
        }
    }

    /// Detects a track with the response of them all, if that is given a design, and if it proves clean.
    fn quickly(
        cells: &[f32],
        shared: &Response,
        design: Option<&Design>,
        recorded: &Range<usize>,
    ) -> Option<(Bits, Fit)> {
        let (bits, signs) = Self::decide(design?, cells, 0);
        let middle = recorded.start.midpoint(recorded.end) / PIECE * PIECE;
        let middle = middle..recorded.end.min(middle + OWN_EXCERPT / 4);
        Some((bits, Fit::of(shared, &cells[middle.clone()], &signs[middle], 30.0)))
            .filter(|(_, fit)| fit.snr > CLEAN)
    }

    fn detect(
        &self,
        track: &CellTrack,
        shared: &Response,
        quick: Option<&Design>,
        recorded: &Range<usize>,
    ) -> BitTrack {
        let own: Vec<f32> = excerpt(&track.cells, recorded, OWN_EXCERPT).copied().collect();
        let (bits, fit) = Self::quickly(&track.cells, shared, quick, recorded).unwrap_or_else(|| {
            let fit = self.improve(shared, &own, 30.0);
            let rounds = if fit.snr > CLEAN && self.takes_shortcuts() { 0 } else { self.rounds };
            (Self::decide(&fit.response.design(self.longest_run, PATTERN), &track.cells, rounds).0, fit)
        });
        let level = usual(&smooth_products(&own, &own, 2)).sqrt();
        BitTrack { bits, level, snr_db: Some(10.0 * fit.snr.max(1e-3).log10()), delay: track.delay }
    }
}

/// The transitions of the magnetization that the LLRs favour, each as sure as the noise around it allows.
fn transitions(llrs: &[f32], noises: &[f32], levels: &[f32]) -> Bits {
    let near = smoothed(noises, 2);
    let around = smoothed(noises, 6);
    let least = FAINTEST * usual(levels);
    let mut words = vec![0; llrs.len().div_ceil(64)];
    let mut reliabilities = vec![Reliability::NONE; llrs.len()];
    for (word, llrs) in words.iter_mut().zip(llrs.chunks(64)) {
        *word = llrs.iter().enumerate().fold(0, |word, (n, &llr)| word | u64::from(llr > 0.0) << n);
    }
    let pieces = reliabilities.as_chunks_mut::<PIECE>().0.iter_mut().zip(llrs.as_chunks::<PIECE>().0);
    for (index, (sure, llrs)) in pieces.enumerate() {
        // Decisions fit even pure noise in part, so what they leave is less than the noise.
        let noise = near[index].max(around[index]);
        if levels[index] > least && noise < 0.5 {
            let scale = 1.0 / (2.0 * noise * (1.0 + 8.0 * noise) + 1e-4);
            *sure = llrs.map(|llr| Reliability::from_log_odds(llr.abs() * scale));
        }
    }
    Bits::from_words(words, llrs.len()).with_reliabilities(reliabilities).differenced(1)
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
