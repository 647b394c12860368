//! The soft output that goes with a detector's bits.

/// The whitened signal and its model, from which the likelihood of any magnetization follows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SoftSignal {
    pub(crate) white: Vec<f32>,
    /// The LLR of each cell, in squared distances.
    pub(crate) llrs: Vec<f32>,
    pub(crate) expected: Vec<f32>,
    /// What a squared distance of one is worth.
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
        let Some(values) = self.white.get(first..).and_then(<[f32]>::first_chunk::<CELLS>) else {
            return 0.0;
        };
        let miss =
            |n: usize| values[n] - self.expected[levels >> (CELLS - 1 - n) & (self.expected.len() - 1)];
        self.nats * (0..CELLS).map(|n| miss(n) * miss(n)).sum::<f32>()
    }
}
