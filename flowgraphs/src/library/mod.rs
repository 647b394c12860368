//! The registration of the blocks that come with tapeflow.

mod codes;
mod detectors;
mod files;
mod helical;
mod live;
mod longitudinal;
mod medium;
mod multiplexes;
mod parallel;
mod pilots;
mod plumbing;
mod receiver;
mod recovery;
mod shortcuts;

pub(crate) use files::capture_options;
pub(crate) use live::device_options;
pub(crate) use recovery::effort;
pub(crate) use shortcuts::SHORTCUTS;

use crate::BlockType;

pub(crate) fn all() -> Vec<BlockType> {
    [
        files::blocks,
        live::blocks,
        receiver::blocks,
        detectors::blocks,
        codes::blocks,
        helical::blocks,
        recovery::blocks,
        parallel::blocks,
        pilots::blocks,
        longitudinal::blocks,
        multiplexes::blocks,
        medium::blocks,
        plumbing::blocks,
    ]
    .iter()
    .flat_map(|blocks| blocks())
    .map(BlockType::into_standard)
    .collect()
}
