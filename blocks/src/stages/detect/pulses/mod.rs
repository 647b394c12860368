//! Sequence detection on tracks that may be silent for any length, as those of NRZI are.
//!
//! A track's power says nothing of its gain, so that comes from its peaks and then from its decisions. The channel is
//! fitted at a burst's two ends, to all the tracks at once, from the shape that the tape's transitions have shown.

mod channel;
mod levels;
mod search;

use std::ops::Range;

use anyhow::{Result, ensure};
use channel::Channel;
use levels::Levels;
use search::{Decisions, search};

use crate::dsp::{Isa, LANES, Lanes, smoothed, vectorized};
use crate::packet::{BitRows, BitTrack, Bits, Burst, CellRows, CellTrack, Packet, Reliability, Shape};
use crate::runtime::Stage;

/// The cells that share a gain.
const PIECE: usize = 8;

/// The height of a lone dipulse, as a share of that of several in a row.
const CROWDED: f32 = 0.55;

/// The pieces either side that a gain is measured over, and the pulses a piece that a track's mean gain counts as there.
const GAIN_REACH: usize = 4;
const GAIN_INERTIA: f32 = 0.15;
/// A mean gain that is lower comes from noise that was taken for pulses.
const LEAST_MEAN_GAIN: f32 = 0.8;
/// With less noise than this, and gains within these, a further round changes no decision.
const CLEAN_NOISE: f32 = 0.008;
const STEADY_GAINS: Range<f32> = 0.8..1.25;
/// No channel is exact.
const LEAST_NOISE: f32 = 0.002;

/// Decides the transitions of each track, and how sure each is.
#[derive(Clone, Copy, Debug)]
pub struct PulseDetector {
    skipped_guesses: usize,
    rounds: usize,
}

vectorized! {
    /// The mean product in each piece.
    fn products(a: &[Lanes], b: &[Lanes]) -> Vec<Lanes> {
        let mut means = vec![Lanes::default(); a.len() / PIECE];
        for (mean, (a, b)) in means.iter_mut().zip(a.as_chunks::<PIECE>().0.iter().zip(b.as_chunks::<PIECE>().0)) {
            for cell in 0..PIECE {
                *mean += a[cell] * b[cell] * (1.0 / PIECE as f32);
            }
        }
        means
    }
}

fn sum(values: &[Lanes]) -> Lanes {
    values.iter().fold(Lanes::default(), |sum, &value| sum + value)
}

/// A channel, the levels of the tracks that go with it, and the power that it leaves unexplained in each transition.
struct Fit {
    channel: Channel,
    levels: Levels,
    excerpt: Vec<Lanes>,
    misfit: f32,
}

impl Fit {
    fn of_guess(shape: Shape, cells: &[Lanes], is_cut: bool) -> Option<Fit> {
        let channel = Channel::guess(shape);
        let levels = Levels::of(&channel.filtered(cells), is_cut)?;
        let mut fit = Fit { channel, excerpt: levels.excerpt(cells), levels, misfit: f32::MAX };
        if shape == Shape::Dipulse {
            fit.allow_for_crowding();
        }
        Some(fit)
    }

    /// Dipulses in a row add up. So each track takes the share of its peaks that explains it best.
    fn allow_for_crowding(&mut self) {
        let (_, signal) = self.scaled();
        let [alone, crowded] = [1.0, CROWDED].map(|share| {
            let found =
                search(Isa::current(), &signal, &[Lanes::all(share)], usize::MAX, self.channel.target);
            let expected = self.channel.expected(&found.transitions);
            let gains = vec![gain_of(&signal, &expected); signal.len() / PIECE];
            sum(&noises_of(Isa::current(), &signal, &expected, &gains))
        });
        self.levels
            .correct(alone.zip(crowded, |alone, crowded| if crowded < 0.8 * alone { CROWDED } else { 1.0 }));
    }

    /// The excerpt with lone transitions of height one, and the same filtered.
    fn scaled(&self) -> (Vec<Lanes>, Vec<Lanes>) {
        let scales = self.levels.scales();
        let cells: Vec<Lanes> = self.excerpt.iter().map(|&cell| cell * scales).collect();
        let signal = self.channel.filtered(&cells);
        (cells, signal)
    }

    fn improve(&mut self) {
        let (_, signal) = self.scaled();
        let Decisions { transitions, .. } =
            search(Isa::current(), &signal, &[Lanes::all(1.0)], usize::MAX, self.channel.target);
        self.levels.correct(gain_of(&signal, &self.channel.expected(&transitions)));
        self.channel = self.channel.fitted(&self.scaled().0, &transitions);
        let (_, signal) = self.scaled();
        let expected = self.channel.expected(&transitions);
        // A least-squares filter gives a little less than its target.
        self.levels.correct(gain_of(&signal, &expected));
        let errors: Vec<Lanes> =
            signal.iter().zip(&expected).map(|(&found, &expected)| found - expected).collect();
        let power = |values: &[Lanes]| sum(&products(Isa::current(), values, values)).0.iter().sum::<f32>();
        self.misfit = (power(&errors) + 1e-3) / power(&expected).max(1e-9);
    }
}

/// The gain of each track, which is one without pulses.
fn gain_of(signal: &[Lanes], expected: &[Lanes]) -> Lanes {
    let [shared, own] = [signal, expected].map(|values| sum(&products(Isa::current(), values, expected)));
    shared.zip(own, |shared, own| ((shared + 0.02) / (own + 0.02)).max(0.1))
}

/// The gain of each piece.
fn gains_of(signal: &[Lanes], expected: &[Lanes]) -> Vec<Lanes> {
    let inertia = Lanes::all(GAIN_INERTIA / PIECE as f32);
    let mean = gain_of(signal, expected).max(Lanes::all(LEAST_MEAN_GAIN));
    let [shared, own] =
        [signal, expected].map(|values| smoothed(&products(Isa::current(), values, expected), GAIN_REACH));
    let gain = |(&shared, &own): (&Lanes, &Lanes)| (shared + inertia * mean).zip(own + inertia, |a, b| a / b);
    shared.iter().zip(&own).map(gain).collect()
}

vectorized! {
    /// The power that is left unexplained in each piece.
    fn noises_of(signal: &[Lanes], expected: &[Lanes], gains: &[Lanes]) -> Vec<Lanes> {
        let mut noises = vec![Lanes::default(); gains.len()];
        for (cell, (&found, &expected)) in signal.iter().zip(expected).enumerate() {
            noises[cell / PIECE] += (found - gains[cell / PIECE] * expected).squared() * (1.0 / PIECE as f32);
        }
        noises
    }
}

vectorized! {
    /// For each cell and lane, whether it has a transition, and the LLR in eighths of a nat.
    fn soft_output(decisions: &Decisions, nats: &[Lanes]) -> (Vec<[u64; LANES]>, Vec<[u8; LANES]>) {
        let mut words = vec![[0; LANES]; decisions.margins.len().div_ceil(64)];
        let mut reliabilities = vec![[0; LANES]; decisions.margins.len()];
        for (cell, (transition, &margin)) in decisions.transitions.iter().zip(&decisions.margins).enumerate() {
            let llrs = margin * nats[cell / PIECE];
            for lane in 0..LANES {
                words[cell / 64][lane] |= u64::from(transition.0[lane] != 0.0) << (cell % 64);
                reliabilities[cell][lane] = Reliability::from_log_odds(llrs.0[lane]).0;
            }
        }
        (words, reliabilities)
    }
}

impl PulseDetector {
    /// With `skipped_guesses`, it takes a channel that fitted worse than so many others. Each of the `rounds` measures
    /// the gain again from the decisions.
    pub fn new(skipped_guesses: usize, rounds: usize) -> Self {
        PulseDetector { skipped_guesses, rounds }
    }

    fn fit(&self, cells: &[Lanes], burst: Option<&Burst>) -> Option<Fit> {
        let fitted = |shape: Shape| {
            let mut fit = Fit::of_guess(shape, cells, burst.is_some_and(|burst| burst.is_cut))?;
            (0..=self.rounds).for_each(|_| fit.improve());
            Some(fit)
        };
        let shown = burst.and_then(|burst| burst.shape);
        if let (Some(shape), 0) = (shown, self.skipped_guesses) {
            return fitted(shape);
        }
        let others =
            [Shape::Pulse, Shape::Dipulse, Shape::Step].into_iter().filter(|&shape| Some(shape) != shown);
        let mut fits: Vec<Fit> = others.filter_map(fitted).collect();
        fits.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
        fits.truncate(self.skipped_guesses + usize::from(shown.is_none()));
        fits.pop()
    }

    /// The decisions, and the noise in each piece.
    fn decide(&self, channel: &Channel, signal: &[Lanes]) -> (Decisions, Vec<Lanes>) {
        let mut gains = vec![Lanes::all(1.0); signal.len() / PIECE];
        let mut round = 0;
        loop {
            let decisions = search(Isa::current(), signal, &gains, PIECE, channel.target);
            let expected = channel.expected(&decisions.transitions);
            let noises = noises_of(Isa::current(), signal, &expected, &gains);
            if round == self.rounds {
                return (decisions, noises);
            }
            gains = gains_of(signal, &expected);
            let is_clean = sum(&noises).0.iter().all(|&noise| noise < CLEAN_NOISE * noises.len() as f32);
            if is_clean && gains.iter().all(|gains| gains.0.iter().all(|gain| STEADY_GAINS.contains(gain))) {
                return (decisions, noises);
            }
            round += 1;
        }
    }

    fn detect(&self, tracks: &[CellTrack], len: usize, burst: Option<&Burst>) -> Option<Vec<BitTrack>> {
        let mut cells = vec![Lanes::default(); len];
        for (lane, track) in tracks.iter().enumerate() {
            cells.iter_mut().zip(&track.cells).for_each(|(frame, &cell)| frame.0[lane] = cell);
        }
        let Fit { channel, levels, .. } = self.fit(&cells, burst)?;
        let scales = levels.scales();
        let heights = levels.heights;
        cells.iter_mut().for_each(|frame| *frame = *frame * scales);
        let (decisions, noises) = self.decide(&channel, &channel.filtered(&cells));
        let mean_noise = sum(&noises) * (1.0 / noises.len() as f32);
        // An error moves a transition or adds two, so each cell has half its evidence. Decisions fit noise in part.
        let nats = |noise: f32| 0.5 / (2.0 * noise * (1.0 + 4.0 * noise));
        let local = smoothed(&noises, 2).into_iter().zip(smoothed(&noises, 8));
        let nats: Vec<Lanes> = local
            .map(|(near, around)| near.max(around).max(mean_noise).max(Lanes::all(LEAST_NOISE)).map(nats))
            .collect();
        let (words, reliabilities) = soft_output(Isa::current(), &decisions, &nats);
        let energy: f32 = channel.target.iter().map(|tap| tap * tap).sum();
        let track = |(lane, track): (usize, &CellTrack)| BitTrack {
            bits: Bits::from_words(words.iter().map(|word| word[lane]).collect(), len)
                .with_reliabilities(reliabilities.iter().map(|frame| Reliability(frame[lane])).collect()),
            // Random data has a transition in every second cell.
            level: heights[lane].map_or(0.0, |height| height * 0.5f32.sqrt()),
            snr_db: heights[lane].map(|_| 10.0 * (0.5 * energy / mean_noise.0[lane].max(1e-6)).log10()),
            delay: track.delay,
        };
        Some(tracks.iter().enumerate().map(track).collect())
    }
}

impl Stage for PulseDetector {
    type In = CellRows;
    type Out = BitRows;

    fn process(&self, packet: Packet<CellRows>) -> Result<Packet<BitRows>> {
        ensure!(packet.payload.0.len() <= LANES, "it reads {LANES} tracks at most");
        let Packet { payload: CellRows(tracks), origin } = packet;
        let len = tracks.iter().map(|track| track.cells.len()).min().unwrap_or(0) / PIECE * PIECE;
        let silent = BitTrack { bits: Bits::from_words(Vec::new(), len), ..BitTrack::default() };
        let found = self.detect(&tracks, len, origin.burst.as_ref());
        Ok(Packet { payload: BitRows(found.unwrap_or_else(|| vec![silent; tracks.len()])), origin })
    }
}
