//! The soft output that goes with a detector's bits.

/// What a branch of a trellis expects of a cell, given the cells before it, where the noise depends on the pattern.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Predictor {
    /// The weights of the cells 1, 2, … before.
    pub(crate) taps: [f32; Predictor::TAPS],
    pub(crate) mean: f32,
    /// One over twice the variance of what is left.
    pub(crate) precision: f32,
    /// In nats, what it costs that this variance is greater than the usual.
    pub(crate) penalty: f32,
}

impl Predictor {
    /// More gain next to nothing on the tape model.
    pub(crate) const TAPS: usize = 4;

    /// In nats, how far a cell of a signal is from its prediction. It leaves out the penalty.
    #[inline(always)]
    pub(crate) fn misfit(&self, signal: &[f32], cell: usize) -> f32 {
        let mut miss = signal[cell] - self.mean;
        match signal[..cell].last_chunk::<{ Predictor::TAPS }>() {
            Some(earlier) => (0..Predictor::TAPS)
                .for_each(|lag| miss -= self.taps[lag] * earlier[Predictor::TAPS - 1 - lag]),
            None => signal[..cell].iter().rev().zip(self.taps).for_each(|(value, tap)| miss -= tap * value),
        }
        self.precision * miss * miss
    }
}

/// What a signal should be for each pattern of magnetization, the latest cell in the least significant bit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Branches {
    /// The signal has been whitened, and a cost is the squared distance from these values.
    Levels(Vec<f32>),
    Predictors(Vec<Predictor>),
}

/// A signal and its model, from which the likelihood of any magnetization follows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SoftSignal {
    pub(crate) values: Vec<f32>,
    /// The LLR of each cell, in the branches' costs.
    pub(crate) llrs: Vec<f32>,
    pub(crate) branches: Branches,
    /// What a cost of one is worth.
    pub(crate) nats: f32,
}

impl SoftSignal {
    /// The LLRs in nats of `CELLS` cells from `first` on: the natural logarithm of the odds that each is a 1.
    #[inline(always)]
    pub(crate) fn log_odds<const CELLS: usize>(&self, first: usize) -> [f32; CELLS] {
        let at_an_end =
            || std::array::from_fn(|cell| self.llrs.get(first.wrapping_add(cell)).copied().unwrap_or(0.0));
        let mut llrs =
            self.llrs.get(first..).and_then(<[f32]>::first_chunk).copied().unwrap_or_else(at_an_end);
        llrs.iter_mut().for_each(|llr| *llr *= self.nats);
        llrs
    }

    /// The earlier cells that a cell's cost depends on.
    pub(crate) fn memory(&self) -> u32 {
        let branches = match &self.branches {
            Branches::Levels(expected) => expected.len(),
            Branches::Predictors(predictors) => predictors.len(),
        };
        branches.ilog2() - 1
    }

    /// In nats, how unlikely `CELLS` cells from `first` on are. `levels` has them in its low bits, the latest lowest,
    /// and the earlier ones of its memory above.
    #[inline(always)]
    pub(crate) fn cost<const CELLS: usize>(&self, first: usize, levels: usize) -> f32 {
        let Some(values) = self.values.get(first..).and_then(<[f32]>::first_chunk::<CELLS>) else {
            return 0.0;
        };
        let pattern = |n: usize, branches: usize| levels >> (CELLS - 1 - n) & (branches - 1);
        // Three sums, so that each addition need not wait for the one before.
        let mut sums = [0.0; 3];
        match &self.branches {
            Branches::Levels(expected) => {
                for n in 0..CELLS {
                    sums[n % 3] += (values[n] - expected[pattern(n, expected.len())]).powi(2);
                }
            }
            Branches::Predictors(predictors) => {
                for n in 0..CELLS {
                    let predictor = &predictors[pattern(n, predictors.len())];
                    sums[n % 3] += predictor.misfit(&self.values, first + n) + predictor.penalty;
                }
            }
        }
        self.nats * (sums[0] + sums[1] + sums[2])
    }
}
