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

    /// The blocks from the `first` on, for a training that needs the `fewest`. A precoded signal's data is never constant.
    pub(super) fn blocks(&self, first: usize, fewest: usize) -> Blocks {
        Blocks { first, fewest, are_randomized: self.sync.as_ref().is_some_and(SyncPattern::is_precoded) }
    }

    /// The samples in a frame of the capture.
    pub(super) fn tracks(&self) -> usize {
        self.sparse.map_or(1, |sparse| sparse.tracks)
    }
}
