//! The one trellis search behind EPR4, the noise-predictive detector and the soft one.
//!
//! The signal is cut into overlapping pieces that run side by side in vector lanes, so the number of states is free.

use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, RunLimits};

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
    match first.checked_sub(OVERLAP).and_then(|start| signal.get(start..)?.first_chunk()) {
        Some(whole) => across(Isa::current(), whole, &mut steps),
        None => {
            let mut padded = vec![0.0; LANES * OWN + 2 * OVERLAP];
            let known = &signal[first.saturating_sub(OVERLAP)..];
            for (step, &value) in padded[OVERLAP.saturating_sub(first)..].iter_mut().zip(known) {
                *step = value;
            }
            padded.first_chunk().into_iter().for_each(|whole| across(Isa::current(), whole, &mut steps));
        }
    }
    steps
}

vectorized! {
    fn across(signal: &[f32; LANES * OWN + 2 * OVERLAP], steps: &mut [Lanes]) {
        for (step, values) in steps[..STEPS].iter_mut().enumerate() {
            for lane in 0..LANES {
                values[lane] = signal[lane * OWN + step];
            }
        }
    }
}

#[inline(always)]
fn extended(metric: &Lanes, values: &Lanes, expected: f32) -> Lanes {
    let mut out = [0.0; LANES];
    for lane in 0..LANES {
        out[lane] = metric[lane] + (values[lane] - expected) * (values[lane] - expected);
    }
    out
}

#[inline(always)]
fn least(a: &Lanes, b: &Lanes) -> Lanes {
    let mut out = [0.0; LANES];
    for lane in 0..LANES {
        out[lane] = if b[lane] < a[lane] { b[lane] } else { a[lane] };
    }
    out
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

/// With a constant number of states, the loop over them unrolls and needs no checks.
#[inline(always)]
fn survivors_of<const STATES: usize>(expected: &[f32], steps: &[Lanes], choices: &mut [[u32; LANES]]) {
    #[repr(align(64))]
    struct Metrics<const STATES: usize>([[Lanes; STATES]; 2]);
    let expected = &expected[..2 * STATES];
    let mut metrics = Metrics([[[0.0; LANES]; STATES]; 2]);
    let [mut before, mut after] = metrics.0.each_mut();
    for (values, words) in steps.iter().zip(choices.chunks_exact_mut(STATES.div_ceil(32))) {
        for (group, out) in words.iter_mut().enumerate() {
            let mut word = [0; LANES];
            for place in 0..STATES.min(32) {
                let [a, b] = rivals(expected, before, values, 32 * group + place);
                after[32 * group + place] = least(&a, &b);
                for lane in 0..LANES {
                    word[lane] |= if b[lane] < a[lane] { 1 << place } else { 0 };
                }
            }
            *out = word;
        }
        std::mem::swap(&mut before, &mut after);
    }
}

vectorized! {
    /// Viterbi's forward pass. For each step and 32 states, a word in each lane says which path survived.
    fn survivors(expected: &[f32], steps: &[Lanes], choices: &mut [[u32; LANES]]) {
        match expected.len() / 2 {
            4 => survivors_of::<4>(expected, steps, choices),
            8 => survivors_of::<8>(expected, steps, choices),
            16 => survivors_of::<16>(expected, steps, choices),
            32 => survivors_of::<32>(expected, steps, choices),
            64 => survivors_of::<64>(expected, steps, choices),
            128 => survivors_of::<128>(expected, steps, choices),
            _ => survivors_of::<256>(expected, steps, choices),
        }
    }
}

vectorized! {
    /// Follows each lane's survivors back from state 0, and gives its own cells 32 to a word.
    fn trace_back(choices: &[[u32; LANES]], states: u32) -> [[u32; LANES]; OWN / 32] {
        let mut paths = [0u32; LANES];
        let mut decided = [[0; LANES]; (OWN + OVERLAP) / 32];
        for (step, words) in choices.chunks_exact(states.div_ceil(32) as usize).skip(OVERLAP).enumerate().rev() {
            let mut word = words[0];
            for (group, other) in words.iter().enumerate().skip(1) {
                for lane in 0..LANES {
                    word[lane] = if paths[lane] / 32 == group as u32 { other[lane] } else { word[lane] };
                }
            }
            let decided = &mut decided[step / 32];
            for lane in 0..LANES {
                decided[lane] = decided[lane] << 1 | paths[lane] & 1;
                paths[lane] = (paths[lane] | if word[lane] >> (paths[lane] % 32) & 1 == 1 { states } else { 0 }) >> 1;
            }
        }
        std::array::from_fn(|word| decided[word])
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
        let mut later = vec![[0.0; LANES]; states];
        let mut earlier = vec![[0.0; LANES]; states];
        for (step, values) in steps.iter().enumerate().skip(OVERLAP).rev() {
            let mut with_zero = [f32::INFINITY; LANES];
            let mut with_one = [f32::INFINITY; LANES];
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

    /// The same, with memory enough to see a run that is too short. No path takes a branch that has one, or one
    /// that is too long.
    pub(super) fn within(self, runs: RunLimits) -> Self {
        /// So far from any signal that no path gains by it, and near enough to leave the metrics their precision.
        const FORBIDDEN: f32 = 30.0;
        let cells = (self.0.len().ilog2() as usize).max(runs.shortest + 1);
        let is_allowed = |pattern: usize| {
            let levels: Vec<usize> = (0..cells).map(|cell| pattern >> cell & 1).collect();
            let lengths: Vec<usize> = levels.chunk_by(|a, b| a == b).map(<[usize]>::len).collect();
            // The runs at the two ends may go on.
            let is_whole = |n: usize| n > 0 && n + 1 < lengths.len();
            let fits = |n: usize, run: usize| run <= runs.longest && (!is_whole(n) || run >= runs.shortest);
            lengths.iter().enumerate().all(|(n, &run)| fits(n, run))
        };
        let expected =
            |pattern: usize| if is_allowed(pattern) { self.0[pattern % self.0.len()] } else { FORBIDDEN };
        if runs == RunLimits::NONE { self } else { Trellis((0..1 << cells).map(expected).collect()) }
    }

    fn states(&self) -> usize {
        self.0.len() / 2
    }

    /// The magnetization whose signal is nearest to this one.
    pub(super) fn likeliest(&self, isa: Isa, signal: &[f32]) -> Bits {
        let mut words = Vec::new();
        let mut choices = vec![[0; LANES]; STEPS * self.states().div_ceil(32)];
        for first in (0..signal.len()).step_by(LANES * OWN) {
            survivors(isa, &self.0, &pieces(signal, first), &mut choices);
            let decided = trace_back(isa, &choices, self.states() as u32);
            for lane in 0..LANES {
                let halves = decided.as_chunks().0.iter();
                words.extend(halves.map(|[low, high]| u64::from(high[lane]) << 32 | u64::from(low[lane])));
            }
        }
        Bits::from_words(words, signal.len())
    }

    /// The soft output, by the max-log BCJR algorithm. Each cell's LLR is how much nearer in squared distance the
    /// signal is to a 1 there than to a 0.
    pub(super) fn llrs(&self, isa: Isa, signal: &[f32]) -> Vec<f32> {
        let mut forward = vec![[0.0; LANES]; (STEPS + 1) * self.states()];
        let mut found = vec![[0.0; LANES]; STEPS];
        let mut llrs = Vec::with_capacity(signal.len() + LANES * OWN);
        for first in (0..signal.len()).step_by(LANES * OWN) {
            margins(isa, &self.0, &pieces(signal, first), &mut forward, &mut found);
            (0..LANES).for_each(|lane| llrs.extend(found[OVERLAP..][..OWN].iter().map(|step| step[lane])));
        }
        llrs.truncate(signal.len());
        llrs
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
        let signal = levels(&cells);
        let plain = Pr4Viterbi.detect(&cells);
        // Taps of zero add states, and change nothing.
        for target in [&[1.0, 0.0, -1.0][..], &[1.0, 0.0, -1.0, 0.0, 0.0, 0.0, 0.0]] {
            let trellis = Trellis::linear(target);
            let on = |isa| (trellis.likeliest(isa, &signal), trellis.llrs(isa, &signal));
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
