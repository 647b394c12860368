//! The one trellis search behind the Viterbi detectors for longer targets, the noise-predictive ones and the soft ones.
//!
//! The signal is cut into overlapping pieces that run side by side in vector lanes, so the number of states is free.

use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, Predictor, RunLimits};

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
pub(super) struct Trellis<B = f32>(pub(super) Vec<B>);

/// The cells that a state holds, at least and at most.
pub(super) const LEAST_MEMORY: usize = 2;
pub(super) const MOST_MEMORY: usize = 8;

/// How a branch judges the signal.
pub(super) trait Branch: Copy {
    /// One that no path gains by.
    const FORBIDDEN: Self;

    /// Paths whose metrics differ by less are as good as one another. A wrong pulse costs more.
    const TIE: f32;

    /// What it needs of the signal at a step.
    type Values;

    fn values(steps: &[Lanes], step: usize) -> Self::Values;

    /// A path's `metric`, with the cost of taking this branch.
    fn extended(&self, metric: &Lanes, values: &Self::Values) -> Lanes;
}

/// The value that is expected, in white noise.
impl Branch for f32 {
    /// Far from any signal, and near enough to leave the metrics their precision.
    const FORBIDDEN: f32 = 30.0;
    const TIE: f32 = 0.5;

    type Values = Lanes;

    #[inline(always)]
    fn values(steps: &[Lanes], step: usize) -> Lanes {
        steps[step]
    }

    #[inline(always)]
    fn extended(&self, metric: &Lanes, values: &Lanes) -> Lanes {
        let mut out = [0.0; LANES];
        for lane in 0..LANES {
            out[lane] = metric[lane] + (values[lane] - self) * (values[lane] - self);
        }
        out
    }
}

impl Branch for Predictor {
    const FORBIDDEN: Self =
        Predictor { taps: [0.0; Predictor::TAPS], mean: 0.0, precision: 0.0, penalty: 1e6 };
    const TIE: f32 = 5.0;

    /// The latest first.
    type Values = [Lanes; Predictor::TAPS + 1];

    #[inline(always)]
    fn values(steps: &[Lanes], step: usize) -> Self::Values {
        let mut recent = [[0.0; LANES]; Predictor::TAPS + 1];
        for (lag, values) in recent.iter_mut().enumerate() {
            *values = steps[step.saturating_sub(lag)];
        }
        recent
    }

    #[inline(always)]
    fn extended(&self, metric: &Lanes, recent: &Self::Values) -> Lanes {
        let mut out = [0.0; LANES];
        for lane in 0..LANES {
            let mut miss = recent[0][lane] - self.mean;
            for (tap, earlier) in self.taps.iter().zip(&recent[1..]) {
                miss -= tap * earlier[lane];
            }
            out[lane] = metric[lane] + (self.precision * miss * miss + self.penalty);
        }
        out
    }
}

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
fn least(a: &Lanes, b: &Lanes) -> Lanes {
    let mut out = [0.0; LANES];
    for lane in 0..LANES {
        out[lane] = if b[lane] < a[lane] { b[lane] } else { a[lane] };
    }
    out
}

/// The metrics of the two paths into a state: that whose earliest cell is 0, and the other.
#[inline(always)]
fn rivals<B: Branch>(branches: &[B], before: &[Lanes], values: &B::Values, state: usize) -> [Lanes; 2] {
    let other = state + before.len();
    [
        branches[state].extended(&before[state >> 1], values),
        branches[other].extended(&before[other >> 1], values),
    ]
}

/// With a constant number of states, the loop over them unrolls and needs no checks.
#[inline(always)]
fn survivors_of<B: Branch, const STATES: usize>(
    branches: &[B],
    steps: &[Lanes],
    choices: &mut [[u32; LANES]],
) -> [u32; LANES] {
    #[repr(align(64))]
    struct Metrics<const STATES: usize>([[Lanes; STATES]; 2]);
    let branches = &branches[..2 * STATES];
    let mut metrics = Metrics([[[0.0; LANES]; STATES]; 2]);
    let [mut before, mut after] = metrics.0.each_mut();
    for (step, words) in choices.chunks_exact_mut(STATES.div_ceil(32)).enumerate() {
        let values = &B::values(steps, step);
        for (group, out) in words.iter_mut().enumerate() {
            let mut word = [0; LANES];
            for place in 0..STATES.min(32) {
                let [a, b] = rivals(branches, before, values, 32 * group + place);
                after[32 * group + place] = least(&a, &b);
                for lane in 0..LANES {
                    word[lane] |= if b[lane] < a[lane] { 1 << place } else { 0 };
                }
            }
            *out = word;
        }
        std::mem::swap(&mut before, &mut after);
    }
    // In a long run of zero cells the level is open. Taking the first of the near ties makes the pieces agree on it.
    let lowest = before.iter().fold(before[0], |lowest, metric| least(&lowest, metric));
    let mut best = [0; LANES];
    for (state, metric) in before.iter().enumerate().rev() {
        for lane in 0..LANES {
            best[lane] = if metric[lane] <= lowest[lane] + B::TIE { state as u32 } else { best[lane] };
        }
    }
    best
}

vectorized! {
    /// Follows each lane's survivors back from its `best` state, and gives its own cells 32 to a word. From
    /// any other, a signal that ends in silence could lose its last transition.
    fn trace_back(choices: &[[u32; LANES]], states: u32, best: [u32; LANES]) -> [[u32; LANES]; OWN / 32] {
        let mut paths = best;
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

#[inline(always)]
fn sum(a: &Lanes, b: &Lanes) -> Lanes {
    let mut out = [0.0; LANES];
    for lane in 0..LANES {
        out[lane] = a[lane] + b[lane];
    }
    out
}

/// Both passes go by butterflies: two states that differ in their earliest cell lead to two that differ in their latest.
#[inline(always)]
fn margins_of<B: Branch>(branches: &[B], steps: &[Lanes], forward: &mut [Lanes], out: &mut [Lanes]) {
    let states = branches.len() / 2;
    let half = states / 2;
    let [low, high] = [0, states].map(|first| &branches[first..].as_chunks::<2>().0[..half]);
    for step in 0..OVERLAP + OWN {
        let values = &B::values(steps, step);
        let (before, after) = forward[step * states..].split_at_mut(states);
        let from_low = &before[..half];
        let from_high = &before[half..][..half];
        for (pair, after) in after.as_chunks_mut::<2>().0[..half].iter_mut().enumerate() {
            for bit in 0..2 {
                let by_low = low[pair][bit].extended(&from_low[pair], values);
                after[bit] = least(&by_low, &high[pair][bit].extended(&from_high[pair], values));
            }
        }
    }
    let (forward, backward) = forward.split_at_mut((OVERLAP + OWN + 1) * states);
    let (mut later, mut earlier) = backward[..2 * states].split_at_mut(states);
    later.fill([0.0; LANES]);
    for step in (OVERLAP..STEPS).rev() {
        let values = &B::values(steps, step);
        let behind = &later.as_chunks::<2>().0[..half];
        if let Some(ahead) = forward.get((step + 1) * states..(step + 2) * states) {
            let mut best = [[f32::INFINITY; LANES]; 2];
            for (ahead, behind) in ahead.as_chunks::<2>().0.iter().zip(behind) {
                for bit in 0..2 {
                    best[bit] = least(&best[bit], &sum(&ahead[bit], &behind[bit]));
                }
            }
            for lane in 0..LANES {
                out[step][lane] = best[0][lane] - best[1][lane];
            }
        }
        let (to_low, to_high) = earlier.split_at_mut(half);
        for (pair, (to_low, to_high)) in to_low.iter_mut().zip(&mut to_high[..half]).enumerate() {
            let [zero, one] = &behind[pair];
            *to_low = least(&low[pair][0].extended(zero, values), &low[pair][1].extended(one, values));
            *to_high = least(&high[pair][0].extended(zero, values), &high[pair][1].extended(one, values));
        }
        std::mem::swap(&mut later, &mut earlier);
    }
}

/// The two searches, compiled for a kind of branch and for each instruction set.
pub(super) trait Search: Branch {
    /// Viterbi's forward pass. For each step and 32 states, a word in each lane says which path survived.
    /// It gives each lane's best state at the end.
    fn survivors(isa: Isa, branches: &[Self], steps: &[Lanes], choices: &mut [[u32; LANES]]) -> [u32; LANES];

    /// For each step, by how much the best path with a 0 there is worse than the best with a 1 (max-log BCJR).
    fn margins(isa: Isa, branches: &[Self], steps: &[Lanes], forward: &mut [Lanes], out: &mut [Lanes]);
}

macro_rules! search {
    ($($branch:ty),*) => {$(
        impl Search for $branch {
            vectorized! {
                fn survivors(branches: &[$branch], steps: &[Lanes], choices: &mut [[u32; LANES]]) -> [u32; LANES] {
                    match branches.len() / 2 {
                        4 => survivors_of::<_, 4>(branches, steps, choices),
                        8 => survivors_of::<_, 8>(branches, steps, choices),
                        16 => survivors_of::<_, 16>(branches, steps, choices),
                        32 => survivors_of::<_, 32>(branches, steps, choices),
                        64 => survivors_of::<_, 64>(branches, steps, choices),
                        128 => survivors_of::<_, 128>(branches, steps, choices),
                        _ => survivors_of::<_, 256>(branches, steps, choices),
                    }
                }
            }

            vectorized! {
                fn margins(branches: &[$branch], steps: &[Lanes], forward: &mut [Lanes], out: &mut [Lanes]) {
                    margins_of(branches, steps, forward, out)
                }
            }
        }
    )*};
}
search!(f32, Predictor);

impl Trellis {
    /// The trellis of a linear channel whose response to one cell is `target`.
    pub(super) fn linear(target: &[f32]) -> Self {
        Trellis::filtered(target, &[1.0])
    }

    /// The same with a `filter` after that channel.
    pub(super) fn filtered(target: &[f32], filter: &[f32]) -> Self {
        let mut response = vec![0.0; target.len() + filter.len() - 1];
        for (n, weight) in filter.iter().enumerate() {
            response[n..].iter_mut().zip(target).for_each(|(sum, tap)| *sum += weight * tap);
        }
        // The magnetization is ±½.
        let middle = target.iter().sum::<f32>() * filter.iter().sum::<f32>() / 2.0;
        let output = |pattern: usize| {
            response.iter().enumerate().map(|(n, tap)| tap * (pattern >> n & 1) as f32).sum::<f32>() - middle
        };
        Trellis((0..1 << response.len()).map(output).collect())
    }
}

impl<B: Search> Trellis<B> {
    /// The same, with memory enough to see a run that is too short. No path takes a branch that has one, or one
    /// that is too long.
    pub(super) fn within(self, runs: RunLimits) -> Self {
        let cells = (self.0.len().ilog2() as usize).max(runs.shortest + 1);
        let is_allowed = |pattern: usize| {
            let levels: Vec<usize> = (0..cells).map(|cell| pattern >> cell & 1).collect();
            let lengths: Vec<usize> = levels.chunk_by(|a, b| a == b).map(<[usize]>::len).collect();
            // The runs at the two ends may go on.
            let is_whole = |n: usize| n > 0 && n + 1 < lengths.len();
            let fits = |n: usize, run: usize| run <= runs.longest && (!is_whole(n) || run >= runs.shortest);
            lengths.iter().enumerate().all(|(n, &run)| fits(n, run))
        };
        let branch =
            |pattern: usize| if is_allowed(pattern) { self.0[pattern % self.0.len()] } else { B::FORBIDDEN };
        if runs == RunLimits::NONE { self } else { Trellis((0..1 << cells).map(branch).collect()) }
    }

    fn states(&self) -> usize {
        self.0.len() / 2
    }

    /// The magnetization whose signal is nearest to this one.
    pub(super) fn likeliest(&self, isa: Isa, signal: &[f32]) -> Bits {
        let mut words = Vec::new();
        let mut choices = vec![[0; LANES]; STEPS * self.states().div_ceil(32)];
        for first in (0..signal.len()).step_by(LANES * OWN) {
            let best = B::survivors(isa, &self.0, &pieces(signal, first), &mut choices);
            let decided = trace_back(isa, &choices, self.states() as u32, best);
            for lane in 0..LANES {
                let halves = decided.as_chunks().0.iter();
                words.extend(halves.map(|[low, high]| u64::from(high[lane]) << 32 | u64::from(low[lane])));
            }
        }
        Bits::from_words(words, signal.len())
    }

    /// The soft output, by the max-log BCJR algorithm. Each cell's LLR is how much less a 1 there costs than a 0.
    pub(super) fn llrs(&self, isa: Isa, signal: &[f32]) -> Vec<f32> {
        // The forward metrics before and after each step that needs them, and two steps of backward ones.
        let mut forward = vec![[0.0; LANES]; (OVERLAP + OWN + 3) * self.states()];
        let mut found = vec![[0.0; LANES]; STEPS];
        let mut llrs = Vec::with_capacity(signal.len() + LANES * OWN);
        for first in (0..signal.len()).step_by(LANES * OWN) {
            B::margins(isa, &self.0, &pieces(signal, first), &mut forward, &mut found);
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
    fn a_signal_that_ends_at_the_high_level_keeps_its_last_transition() {
        let target = [1.0, 1.0, -1.0, -1.0];
        let level = |cell: usize| if cell % 7 < 3 || cell > 100 { 0.5 } else { -0.5 };
        let mut signal: Vec<f32> =
            (3..150).map(|cell| (0..4).map(|lag| target[lag] * level(cell - lag)).sum()).collect();
        // Noise makes that transition a little weaker than one that is made up.
        signal[90..].iter_mut().for_each(|value| *value *= 0.9);
        let bits = Trellis::linear(&target).likeliest(Isa::current(), &signal);
        assert!((0..signal.len()).all(|n| bits.get(n) == (level(n + 3) > 0.0)));
    }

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
