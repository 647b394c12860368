//! Learning to predict the noise in the cells, from a detector's own decisions.

use super::trellis::Trellis;
use super::{Detector, RunLimited, ideal_cells, levels};
use crate::dsp::{self, Isa, vectorized};
use crate::packet::{Bits, Cells, RunLimits};

/// It learns on so many pieces of a packet, of so many cells.
const PIECES: usize = 24;
const PIECE: usize = 2048;

/// A branch keeps to the linear model until it has been seen about this often.
const PRIOR_WEIGHT: f32 = 24.0;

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
    bits.iter().scan(0, move |pattern, bit| {
        *pattern = (2 * *pattern + usize::from(bit)) & (branches - 1);
        Some(*pattern)
    })
}

impl NoiseModel {
    fn linear(predictor: Vec<f32>) -> Self {
        let mut target = vec![0.0; predictor.len() + 3];
        for (n, tap) in [1.0].into_iter().chain(predictor.iter().map(|tap| -tap)).enumerate() {
            target[n] += tap;
            target[n + 2] -= tap;
        }
        NoiseModel { predictor, trellis: Trellis::linear(&target), variance: 0.02 }
    }

    /// The model with a predictor of so many `taps`, which has 2² ⁺ ᵗᵃᵖˢ states.
    pub(super) fn learn(cells: &[i16], taps: usize, runs: RunLimits) -> Self {
        let usable: Vec<&[i16]> = cells.chunks(PIECE).filter(|piece| Cells::are_all_signal(piece)).collect();
        let lesson =
            usable.iter().step_by(usable.len().div_ceil(PIECES).max(1)).copied().collect::<Vec<_>>().concat();
        if lesson.len() < PIECE {
            return NoiseModel::linear(vec![0.0; taps]).within(runs);
        }
        let signal = levels(&lesson);
        let rough = NoiseModel::fit(&signal, &RunLimited::pr4(runs).detect(&lesson), taps).within(runs);
        NoiseModel::fit(&signal, &rough.trellis.likeliest(Isa::current(), &rough.whiten(&signal)), taps)
            .within(runs)
    }

    fn within(self, runs: RunLimits) -> Self {
        NoiseModel { trellis: self.trellis.within(runs), ..self }
    }

    fn fit(signal: &[f32], decided: &Bits, taps: usize) -> Self {
        let noise: Vec<f32> =
            signal[2..].iter().zip(ideal_cells(decided)).map(|(cell, ideal)| cell - ideal).collect();
        let lags: Vec<f64> =
            (0..=taps).map(|lag| dsp::dot(Isa::current(), &noise, &noise[lag..]).into()).collect();
        let product =
            |n: usize| lags[(n / taps).abs_diff(n % taps)] * if n / taps == n % taps { 1.001 } else { 1.0 };
        let predictor = dsp::solve_symmetric((0..taps * taps).map(product).collect(), lags[1..].to_vec());
        let predictor = predictor.unwrap_or(vec![0.0; taps]);
        let mut model = NoiseModel::linear(predictor.into_iter().map(|tap| tap as f32).collect());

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
        model.variance = (energy / white.len() as f32).max(1e-4);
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
