//! The one trellis search behind EPR4, the noise-predictive detector and the soft one.
//!
//! The signal is cut into overlapping pieces that run side by side in vector lanes, so the number of states is free.

use crate::dsp::{Isa, vectorized};
use crate::packet::Bits;

const LANES: usize = 16;
type Lanes = [f32; LANES];

/// The cells that a piece decides, and those before and after them in which the paths merge.
const OWN: usize = 384;
const OVERLAP: usize = 64;
const STEPS: usize = OWN + 2 * OVERLAP;

/// What a signal should be for each pattern of magnetization, the latest cell in the least significant bit.
///
/// A pattern is a branch. Without its earliest cell it is the state that the branch leads to.
#[derive(Clone, Debug)]
pub(super) struct Trellis(pub(super) Vec<f32>);

/// Each step of a piece in each lane. Beyond the signal's ends there is silence.
fn pieces(signal: &[f32], first: usize) -> Vec<Lanes> {
    let mut steps = vec![[0.0; LANES]; STEPS];
    for lane in 0..LANES {
        let own = first + lane * OWN;
        let known = signal.get(own.saturating_sub(OVERLAP)..).unwrap_or_default();
        steps[OVERLAP.saturating_sub(own)..]
            .iter_mut()
            .zip(known)
            .for_each(|(step, &value)| step[lane] = value);
    }
    steps
}

#[inline(always)]
fn extended(metric: &Lanes, values: &Lanes, expected: f32) -> Lanes {
    std::array::from_fn(|lane| metric[lane] + (values[lane] - expected) * (values[lane] - expected))
}

#[inline(always)]
fn least(a: &Lanes, b: &Lanes) -> Lanes {
    std::array::from_fn(|lane| if b[lane] < a[lane] { b[lane] } else { a[lane] })
}

/// The metrics of the two paths into a state: that whose earliest cell is 0, and the other.
#[inline(always)]
fn rivals(expected: &[f32], before: &[Lanes], values: &Lanes, state: usize) -> [Lanes; 2] {
    let other = state + before.len();
    [
        extended(&before[state >> 1], values, expected[state]),
        extended(&before[other >> 1], values, expected[other]),
    ]
}

vectorized! {
    /// Viterbi's forward pass. For each step and 32 states, a word in each lane says which path survived.
    fn survivors(expected: &[f32], steps: &[Lanes], choices: &mut Vec<[u32; LANES]>) {
        let states = expected.len() / 2;
        let (mut before, mut after) = (vec![[0.0; LANES]; states], vec![[0.0; LANES]; states]);
        choices.clear();
        for values in steps {
            for (group, metrics) in after.chunks_mut(32).enumerate() {
                let mut word = [0; LANES];
                for (place, metric) in metrics.iter_mut().enumerate() {
                    let [a, b] = rivals(expected, &before, values, 32 * group + place);
                    *metric = least(&a, &b);
                    word = std::array::from_fn(|lane| word[lane] | u32::from(b[lane] < a[lane]) << place);
                }
                choices.push(word);
            }
            std::mem::swap(&mut before, &mut after);
        }
    }
}

vectorized! {
    /// For each step, by how much the best path with a 0 there is worse than the best with a 1 (max-log BCJR).
    fn margins(expected: &[f32], steps: &[Lanes], forward: &mut [Lanes], out: &mut [Lanes]) {
        let states = expected.len() / 2;
        for (step, values) in steps.iter().enumerate() {
            let (before, after) = forward[step * states..][..2 * states].split_at_mut(states);
            for (state, metric) in after.iter_mut().enumerate() {
                let [a, b] = rivals(expected, before, values, state);
                *metric = least(&a, &b);
            }
        }
        let (mut later, mut earlier) = (vec![[0.0; LANES]; states], vec![[0.0; LANES]; states]);
        for (step, values) in steps.iter().enumerate().skip(OVERLAP).rev() {
            let (mut with_zero, mut with_one) = ([f32::INFINITY; LANES], [f32::INFINITY; LANES]);
            let ahead = forward[(step + 1) * states..][..states].as_chunks::<2>().0;
            for (ahead, behind) in ahead.iter().zip(later.as_chunks::<2>().0) {
                with_zero = least(&with_zero, &std::array::from_fn(|lane| ahead[0][lane] + behind[0][lane]));
                with_one = least(&with_one, &std::array::from_fn(|lane| ahead[1][lane] + behind[1][lane]));
            }
            out[step] = std::array::from_fn(|lane| with_zero[lane] - with_one[lane]);
            for (state, metric) in earlier.iter_mut().enumerate() {
                let next = (2 * state) & (states - 1);
                *metric = least(
                    &extended(&later[next], values, expected[2 * state]),
                    &extended(&later[next + 1], values, expected[2 * state + 1]),
                );
            }
            std::mem::swap(&mut later, &mut earlier);
        }
    }
}

impl Trellis {
    /// The trellis of a linear channel whose response to one cell is `target`, which must sum to zero.
    pub(super) fn linear(target: &[f32]) -> Self {
        let output =
            |pattern: usize| target.iter().enumerate().map(|(n, tap)| tap * (pattern >> n & 1) as f32).sum();
        Trellis((0..1 << target.len()).map(output).collect())
    }

    fn states(&self) -> usize {
        self.0.len() / 2
    }

    /// The magnetization whose signal is nearest to this one.
    pub(super) fn likeliest(&self, isa: Isa, signal: &[f32]) -> Bits {
        let (states, groups) = (self.states(), self.states().div_ceil(32));
        let (mut words, mut choices) = (Vec::new(), Vec::new());
        for first in (0..signal.len()).step_by(LANES * OWN) {
            survivors(isa, &self.0, &pieces(signal, first), &mut choices);
            let (mut paths, mut decided) = ([0; LANES], [[0u64; OWN / 64]; LANES]);
            for (step, choices) in choices.chunks(groups).skip(OVERLAP).enumerate().rev() {
                for (lane, state) in paths.iter_mut().enumerate() {
                    if step < OWN {
                        decided[lane][step / 64] |= (*state as u64 & 1) << (step % 64);
                    }
                    *state =
                        (*state + states * (choices[*state / 32][lane] as usize >> (*state % 32) & 1)) >> 1;
                }
            }
            words.extend(decided.as_flattened());
        }
        Bits::from_words(words, signal.len())
    }

    /// For each cell, how much nearer in squared distance the signal is to a 1 there than to a 0.
    pub(super) fn leanings(&self, isa: Isa, signal: &[f32]) -> Vec<f32> {
        let (mut forward, mut found) =
            (vec![[0.0; LANES]; (STEPS + 1) * self.states()], vec![[0.0; LANES]; STEPS]);
        let mut leanings = Vec::with_capacity(signal.len() + LANES * OWN);
        for first in (0..signal.len()).step_by(LANES * OWN) {
            margins(isa, &self.0, &pieces(signal, first), &mut forward, &mut found);
            (0..LANES)
                .for_each(|lane| leanings.extend(found[OVERLAP..][..OWN].iter().map(|step| step[lane])));
        }
        leanings.truncate(signal.len());
        leanings
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{Detector, Pr4Viterbi, levels};
    use crate::medium::IdealChannel;
    use crate::testing::random_bits;

    #[test]
    fn every_instruction_set_decides_as_the_two_state_detector_does() {
        let cells = IdealChannel::new(11.0, 1).read(&random_bits(1, 20_011), 0);
        let (signal, plain) = (levels(&cells), Pr4Viterbi.detect(&cells));
        // Taps of zero add states, and change nothing.
        for target in [&[1.0, 0.0, -1.0][..], &[1.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0]] {
            let trellis = Trellis::linear(target);
            let on = |isa| (trellis.likeliest(isa, &signal), trellis.leanings(isa, &signal));
            let results: Vec<_> = Isa::available().into_iter().map(on).collect();
            assert!(results.iter().all(|result| *result == results[0]));
            let (hard, soft) = &results[0];
            let differs = |&n: &usize| {
                soft[n].abs() > 1e-3 && (hard.get(n) != plain.get(n) || (soft[n] > 0.0) != plain.get(n))
            };
            assert_eq!((32..cells.len() - 32).find(differs), None);
        }
    }
}
