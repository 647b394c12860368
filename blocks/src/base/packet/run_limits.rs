//! The run-length limits of a line code.

use anyhow::{Result, ensure};

/// The fewest and the most cells from one transition to the next. A (d, k) code has d + 1 and k + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunLimits {
    pub(crate) shortest: usize,
    pub(crate) longest: usize,
}

impl RunLimits {
    /// Those of plain NRZ.
    pub const NONE: RunLimits = RunLimits { shortest: 1, longest: usize::MAX };

    /// A longer shortest run would need more states than a trellis has.
    const MOST_SHORTEST: usize = 8;

    /// Without `longest`, a run may have any length from `shortest` up.
    pub fn new(shortest: usize, longest: Option<usize>) -> Result<Self> {
        let longest = longest.unwrap_or(usize::MAX);
        ensure!(
            (1..=Self::MOST_SHORTEST).contains(&shortest),
            "the shortest run has 1 to {} cells",
            Self::MOST_SHORTEST
        );
        ensure!(longest > shortest, "the longest run must be longer than the shortest");
        Ok(RunLimits { shortest, longest })
    }

    pub(crate) fn allow(self, cells: usize) -> bool {
        (self.shortest..=self.longest).contains(&cells)
    }
}

impl Default for RunLimits {
    fn default() -> Self {
        RunLimits::NONE
    }
}
