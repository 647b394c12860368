//! The registration of the blocks that come with tapeflow.

mod analogue;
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
mod sdlt;
mod shortcuts;
mod video;
mod vlds;

pub(crate) use files::capture_options;
pub(crate) use live::device_options;
pub(crate) use recovery::effort;
pub(crate) use shortcuts::SHORTCUTS;

use std::path::PathBuf;

use tapeflow_blocks::output::Files;

use crate::registry::PathRole;
use crate::{BlockType, Param, Setup};

/// The parameter of the blocks whose format is provisional.
fn tables_param() -> Param {
    Param::side_file(
        "tables",
        PathRole::Input,
        "what the standard leaves out, in place of tapeflow's own values",
    )
}

/// Loads those tables, and says so if they are only our own.
fn tables<T>(
    setup: &Setup,
    format: &str,
    load: fn(Option<&std::path::Path>, &Files) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let path = setup.optional::<PathBuf>("tables")?;
    if path.is_none() {
        setup.ledger().note(format!("{format} is provisional: its tables are tapeflow's own, not a real recorder's. `tapeflow formats` says what is missing"));
    }
    load(path.as_deref(), setup.files())
}

pub(crate) fn all() -> Vec<BlockType> {
    [
        files::blocks,
        live::blocks,
        receiver::blocks,
        detectors::blocks,
        codes::blocks,
        helical::blocks,
        vlds::blocks,
        recovery::blocks,
        parallel::blocks,
        sdlt::blocks,
        analogue::blocks,
        video::blocks,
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
