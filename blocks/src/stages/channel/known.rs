//! What a receiver is told of a signal before it has seen any.

use super::sparse::Sparse;
use super::training::Blocks;
use crate::packet::RunLimits;
use crate::sync::SyncPattern;

#[derive(Clone, Debug)]
pub(super) struct Known {
    /// Without it the receiver is blind.
    pub(super) sync: Option<SyncPattern>,
    /// The cells of the longest frame, which must lie whole in some stretch.
    pub(super) frame_cells: usize,
    pub(super) runs: RunLimits,
    /// Without it the signal is dense.
    pub(super) sparse: Option<Sparse>,
}

impl Known {
    /// The sync, if it has one waveform that the signal can be searched for.
    pub(super) fn plain_sync(&self) -> Option<&SyncPattern> {
        self.sync.as_ref().filter(|sync| !sync.is_precoded())
    }

    /// Whether its data is never constant, as a precoded signal's is not.
    pub(super) fn is_randomized(&self) -> bool {
        self.sync.as_ref().is_some_and(SyncPattern::is_precoded)
    }

    /// The blocks from the `first` on, for a training that needs the `fewest`.
    pub(super) fn blocks(&self, first: usize, fewest: usize) -> Blocks {
        Blocks { first, fewest, are_randomized: self.is_randomized() }
    }

    /// The samples in a frame of the capture.
    pub(super) fn tracks(&self) -> usize {
        self.sparse.map_or(1, |sparse| sparse.tracks)
    }
}
