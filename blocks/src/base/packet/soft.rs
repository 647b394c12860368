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
    #[inline]
    pub(crate) fn misfit(&self, signal: &[f32], cell: usize) -> f32 {
        let earlier = signal[..cell].iter().rev().zip(self.taps);
        let miss = earlier.fold(signal[cell] - self.mean, |miss, (value, tap)| miss - tap * value);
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
    /// The LLR in nats: the natural logarithm of the odds that a cell is a 1.
    pub(crate) fn log_odds(&self, cell: usize) -> f32 {
        self.llrs.get(cell).map_or(0.0, |llr| llr * self.nats)
    }

    /// In nats, how unlikely `CELLS` cells from `first` on are. `levels` has them in its low bits, the latest lowest,
    /// and at least eight earlier ones above.
    #[inline]
    pub(crate) fn cost<const CELLS: usize>(&self, first: usize, levels: usize) -> f32 {
        let Some(values) = self.values.get(first..).and_then(<[f32]>::first_chunk::<CELLS>) else {
            return 0.0;
        };
        let pattern = |n: usize, branches: usize| levels >> (CELLS - 1 - n) & (branches - 1);
        let cost: f32 = match &self.branches {
            Branches::Levels(expected) => {
                (0..CELLS).map(|n| (values[n] - expected[pattern(n, expected.len())]).powi(2)).sum()
            }
            Branches::Predictors(predictors) => {
                let cost = |n: usize| {
                    let predictor = &predictors[pattern(n, predictors.len())];
                    predictor.misfit(&self.values, first + n) + predictor.penalty
                };
                (0..CELLS).map(cost).sum()
            }
        };
        self.nats * cost
    }
}
