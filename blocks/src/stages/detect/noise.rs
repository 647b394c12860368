//! Learning to predict the noise in the cells, from a detector's own decisions.

use super::levels;
use super::scaled::Scaled;
use super::trellis::Trellis;
use crate::dsp::{self, Isa, vectorized};
use crate::packet::{Bits, RunLimits};

/// A branch keeps to the linear model until it has been seen about this often.
pub(super) const PRIOR_WEIGHT: f32 = 24.0;

/// The variance of the noise where it cannot be learned, and the least that is believed.
pub(super) const USUAL_VARIANCE: f32 = 0.02;
pub(super) const LEAST_VARIANCE: f32 = 1e-4;

/// A filter that whitens the noise, and what the signal looks like through it.
#[derive(Clone, Debug)]
pub(super) struct NoiseModel {
    /// How much of the noise 1, 2, … cells before is expected again.
    predictor: Vec<f32>,
    pub(super) trellis: Trellis,
    /// Of the noise that is left.
    pub(super) variance: f32,
}

/// Each cell's pattern of magnetization, for a trellis with so many branches.
pub(super) fn patterns(bits: &Bits, branches: usize) -> impl Iterator<Item = usize> + '_ {
    let mut pattern = 0;
    // Unlike `scan`, this knows its length.
    bits.iter().map(move |bit| {
        pattern = pattern << 1 | usize::from(bit);
        pattern & (branches - 1)
    })
}

/// The one linear predictor that best suits the noise which these decisions leave in the signal.
pub(super) fn common_predictor(signal: &[f32], target: &[f32], decided: &Bits, taps: usize) -> Vec<f32> {
    let ideal = Trellis::linear(target).0;
    let misses =
        signal.iter().zip(patterns(decided, ideal.len())).map(|(cell, pattern)| cell - ideal[pattern]);
    let all: Vec<f32> = misses.collect();
    let noise = &all[target.len() - 1..];
    let lags: Vec<f64> =
        (0..=taps).map(|lag| dsp::dot(Isa::current(), noise, &noise[lag..]).into()).collect();
    let product =
        |n: usize| lags[(n / taps).abs_diff(n % taps)] * if n / taps == n % taps { 1.001 } else { 1.0 };
    let predictor = dsp::solve_symmetric((0..taps * taps).map(product).collect(), lags[1..].to_vec());
    predictor.unwrap_or(vec![0.0; taps]).into_iter().map(|tap| tap as f32).collect()
}

impl NoiseModel {
    fn linear(target: &[f32], predictor: Vec<f32>) -> Self {
        let whitening: Vec<f32> = [1.0].into_iter().chain(predictor.iter().map(|tap| -tap)).collect();
        NoiseModel { predictor, trellis: Trellis::filtered(target, &whitening), variance: USUAL_VARIANCE }
    }

    /// The model whose states hold `memory` cells. Each that the target does not need is a tap of the predictor.
    pub(super) fn learn(cells: &Scaled, memory: usize, runs: RunLimits) -> Self {
        let taps = memory.saturating_sub(cells.memory());
        let Some(lesson) = cells.lesson() else {
            return NoiseModel::linear(&cells.target, vec![0.0; taps]).within(runs);
        };
        let signal = levels(&lesson.cells);
        let fit = |decided: Bits| NoiseModel::fit(&signal, &cells.target, &decided, taps).within(runs);
        let rough = fit(lesson.likeliest(runs));
        fit(rough.trellis.likeliest(Isa::current(), &rough.whiten(&signal)))
    }

    fn within(self, runs: RunLimits) -> Self {
        NoiseModel { trellis: self.trellis.within(runs), ..self }
    }

    fn fit(signal: &[f32], target: &[f32], decided: &Bits, taps: usize) -> Self {
        let mut model = NoiseModel::linear(target, common_predictor(signal, target, decided, taps));

        // Each branch's own mean takes in what the equalizer left, shifted transitions and uneven pulses.
        let white = model.whiten(signal);
        let expected = &mut model.trellis.0;
        let mut sums = vec![(0.0, PRIOR_WEIGHT); expected.len()];
        let mut energy = 0.0;
        for (value, pattern) in white.iter().zip(patterns(decided, expected.len())) {
            let miss = value - expected[pattern];
            sums[pattern] = (sums[pattern].0 + miss, sums[pattern].1 + 1.0);
            energy += miss * miss;
        }
        for (expected, (sum, count)) in expected.iter_mut().zip(sums) {
            *expected += sum / count;
            energy -= sum * sum / count;
        }
        model.variance = (energy / white.len() as f32).max(LEAST_VARIANCE);
        model
    }

    /// The signal less what was to be predicted of it.
    pub(super) fn whiten(&self, signal: &[f32]) -> Vec<f32> {
        less_predicted(Isa::current(), signal, &self.predictor)
    }
}

vectorized! {
    fn less_predicted(signal: &[f32], predictor: &[f32]) -> Vec<f32> {
        const IN_CACHE: usize = 2048;
        let mut white = Vec::with_capacity(signal.len());
        for (piece, values) in signal.chunks(IN_CACHE).enumerate() {
            white.extend_from_slice(values);
            for (lag, tap) in (1..).zip(predictor) {
                let first = (piece * IN_CACHE).max(lag).min(white.len());
                for (value, earlier) in white[first..].iter_mut().zip(&signal[first.saturating_sub(lag)..]) {
                    *value -= tap * earlier;
                }
            }
        }
        white
    }
}
