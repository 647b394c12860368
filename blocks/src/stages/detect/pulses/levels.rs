//! The height of each track's pulses, before any decision.

use std::ops::Range;

use super::{PIECE, products, sum};
use crate::dsp::{Isa, LANES, Lanes, quantile, vectorized};

/// The pieces at each end of a burst that may lie in its gaps, and those at each end of its pulses that are fitted to.
const GAP_PIECES: usize = 8;
const FITTED_PIECES: usize = 12;
/// The most pieces that a track's level is taken from.
const LEVEL_PIECES: usize = 512;

/// A pulse stands out of the noise by so many standard deviations, or by the fewer if one piece in 16 has one.
const LONE_PULSE: f32 = 5.5;
const MANY_PULSES: f32 = 3.5;
/// Under this share of the loudest track's pulses, they are crosstalk.
const FAINTEST: f32 = 0.15;
/// A silent track is taken to have this share of the others' gain.
const SILENT_GAIN: f32 = 0.85;
/// A burst that a capture cuts off may have no gap to show its noise, which is then at most this share of its pulses.
const NOISE_WITHOUT_GAP: f32 = 0.05;

vectorized! {
    /// The greatest size in each run of so many values.
    fn peaks(values: &[Lanes], run: usize) -> Vec<Lanes> {
        let mut peaks = vec![Lanes::default(); values.len() / run];
        for (peak, values) in peaks.iter_mut().zip(values.chunks_exact(run)) {
            for value in values {
                *peak = peak.max(value.map(f32::abs));
            }
        }
        peaks
    }
}

/// The power of each track's noise, from those of some pieces that are about as quiet as the quietest.
fn noises_in(mut powers: Vec<Lanes>) -> Lanes {
    let total = |power: &Lanes| power.0.iter().sum::<f32>();
    let most = 2.5 * quantile(powers.iter().map(total), 0.15);
    powers.retain(|power| total(power) <= most);
    sum(&powers) * (1.0 / powers.len().max(1) as f32)
}

pub(super) struct Levels {
    /// That of a lone transition, on each track that has any.
    pub(super) heights: [Option<f32>; LANES],
    noises: Lanes,
    /// The pieces from the first pulse to the last.
    recorded: Range<usize>,
}

impl Levels {
    /// It takes a track's usual peak for its height.
    pub(super) fn of(signal: &[Lanes], is_cut: bool) -> Option<Levels> {
        let halves = peaks(Isa::current(), signal, PIECE / 2);
        let peaks = peaks(Isa::current(), &halves, 2);
        let ends = GAP_PIECES.min(peaks.len()) * PIECE;
        let gaps = [&signal[..ends], &signal[signal.len() - ends..]].concat();
        let noises = noises_in(products(Isa::current(), &gaps, &gaps)).map(f32::sqrt);
        // A click is higher than any pulse, but there is one of it. The two pulses of a mark never share half a piece.
        let keep_two =
            |[second, first]: [Lanes; 2], &peak: &Lanes| [second.max(first.min(peak)), first.max(peak)];
        let [second_highest, highest] = halves.iter().fold([Lanes::default(); 2], keep_two);
        let loudest = second_highest.0.into_iter().fold(0.0, f32::max);
        let most_noise = if is_cut { NOISE_WITHOUT_GAP * loudest } else { f32::MAX };
        let height = |lane: usize| {
            let least =
                |deviations: f32| (deviations * noises.0[lane].min(most_noise)).max(FAINTEST * loudest);
            let over =
                |least: f32| peaks.iter().map(move |peak| peak.0[lane]).filter(move |&peak| peak > least);
            let has_many = highest.0[lane] > 0.0 && over(least(MANY_PULSES)).count() >= 3 + peaks.len() / 16;
            // The noise of a long block must not outvote its few pulses.
            let lone = least(LONE_PULSE).max(0.5 * second_highest.0[lane]);
            let least = if has_many { least(MANY_PULSES) } else { lone };
            let count = over(least).count();
            let peak = quantile(over(least).step_by(count / LEVEL_PIECES + 1), 0.5);
            (count > 0).then_some(peak)
        };
        let heights: [Option<f32>; LANES] = std::array::from_fn(height);
        let has_pulse = |peak: &Lanes| {
            heights.iter().zip(peak.0).any(|(height, peak)| height.is_some_and(|height| peak > 0.8 * height))
        };
        let recorded = peaks.iter().position(has_pulse)?..peaks.iter().rposition(has_pulse)? + 1;
        Some(Levels { heights, noises, recorded })
    }

    /// Takes in the gains that decisions have shown. Those of a silent track would come from its noise.
    pub(super) fn correct(&mut self, gains: Lanes) {
        for (height, gain) in self.heights.iter_mut().zip(gains.0) {
            *height = height.map(|height| height * gain.clamp(0.5, 1.6));
        }
    }

    /// What brings the lone transitions of each track to a height of one.
    pub(super) fn scales(&self) -> Lanes {
        let heard = || (0..LANES).filter_map(|lane| Some((self.heights[lane]?, self.noises.0[lane])));
        let usual = quantile(heard().map(|(height, _)| height), 0.5);
        let usual_noise = quantile(heard().map(|(_, noise)| noise), 0.5).max(1e-9);
        // A silent track with more noise likely has more gain.
        let silent = |lane: usize| SILENT_GAIN * usual * (self.noises.0[lane] / usual_noise).clamp(1.0, 4.0);
        Lanes(std::array::from_fn(|lane| 1.0 / self.heights[lane].unwrap_or_else(|| silent(lane))))
    }

    /// The cells at both ends of the pulses, with a little of the gaps.
    pub(super) fn excerpt(&self, cells: &[Lanes]) -> Vec<Lanes> {
        let start = self.recorded.start.saturating_sub(2);
        let end = (self.recorded.end + 2).min(cells.len() / PIECE);
        let head = start..end.min(start + FITTED_PIECES);
        let tail = end.saturating_sub(FITTED_PIECES).max(head.end)..end;
        [head, tail].map(|pieces| &cells[pieces.start * PIECE..pieces.end * PIECE]).concat()
    }
}
