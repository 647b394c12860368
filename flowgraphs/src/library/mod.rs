//! The registration of the general blocks.
//!
//! May use: `graph`, `registry`, `report`.

mod analogue;
mod bench;
mod codes;
mod detectors;
mod files;
mod frames;
mod line_codes;
mod live;
pub(crate) mod longitudinal;
mod medium;
mod multiplexes;
mod parallel;
mod pilots;
mod plumbing;
mod receiver;
pub(crate) mod recovery;
pub(crate) mod sectors;
mod shortcuts;
mod sound;
mod video;

pub(crate) use files::capture_options;
pub(crate) use live::device_options;
pub(crate) use recovery::effort;
pub(crate) use shortcuts::SHORTCUTS;
pub(crate) use sound::{SOUND_CAPTURE, with_compander};

use std::path::PathBuf;

use tapeflow_blocks::output::Files;
use tapeflow_blocks::packet::RunLimits;

use crate::registry::PathRole;
use crate::{BlockType, Param, Setup};

/// The parameter of the blocks whose format is provisional.
pub(crate) fn tables_param() -> Param {
    Param::side_file(
        "tables",
        PathRole::Input,
        "what the standard leaves out, in place of tapeflow's own values",
    )
}

/// Loads those tables, and says so if they are only our own.
pub(crate) fn tables<T>(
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

/// A list parameter whose entries count something.
fn counts(setup: &Setup, name: &str) -> anyhow::Result<Option<Vec<usize>>> {
    let count = |number: f64| {
        anyhow::ensure!(
            number.fract() == 0.0 && (0.0..1e9).contains(&number),
            "`{name}` has {number}, but takes whole numbers from 0"
        );
        Ok(number as usize)
    };
    setup.optional::<Vec<f64>>(name)?.map(|numbers| numbers.into_iter().map(count).collect()).transpose()
}

fn runs_param() -> Param {
    Param::list(
        "runs",
        1,
        "the fewest cells from one transition to the next, and the most if there is a limit",
    )
    .optional()
}

fn runs(setup: &Setup) -> anyhow::Result<RunLimits> {
    match counts(setup, "runs")?.as_deref() {
        None => Ok(RunLimits::NONE),
        Some(&[shortest]) => RunLimits::new(shortest, None),
        Some(&[shortest, longest]) => RunLimits::new(shortest, Some(longest)),
        Some(_) => anyhow::bail!("`runs` is the shortest and the longest, like [2, 4]"),
    }
}

pub(crate) fn all() -> impl Iterator<Item = BlockType> {
    [
        files::blocks,
        live::blocks,
        receiver::blocks,
        detectors::blocks,
        codes::blocks,
        line_codes::blocks,
        frames::blocks,
        sectors::blocks,
        recovery::blocks,
        parallel::blocks,
        analogue::blocks,
        video::blocks,
        sound::blocks,
        pilots::blocks,
        longitudinal::blocks,
        multiplexes::blocks,
        medium::blocks,
        bench::blocks,
        plumbing::blocks,
    ]
    .into_iter()
    .flat_map(|blocks| blocks())
}
