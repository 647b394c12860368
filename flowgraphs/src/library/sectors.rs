//! Tracks of numbered rows, with their labels and their order.

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::formats::sector::{Geometry, Sector, SectorDeframer, SectorFramer};
use tapeflow_blocks::output::TrackOrder;
use tapeflow_blocks::text::parse_hex;

use crate::registry::PathRole;
use crate::{BlockType, Param, Role, Setup};

/// More than a full DCRsi cartridge holds.
const LARGEST_AUXILIARY_FILE: u64 = 128 << 20;

pub(crate) fn with_auxiliary(block: BlockType) -> BlockType {
    block
        .param(
            Param::text(
                "auxiliary",
                "the auxiliary bytes of each track in turn, in hexadecimal, used round and round; else zeros",
            )
            .optional(),
        )
        .param(Param::side_file("auxiliary_file", PathRole::Input, "a file with those bytes"))
}

pub(crate) fn auxiliary(setup: &Setup) -> Result<Vec<u8>> {
    auxiliary_file(setup)?
        .map_or_else(|| parse_hex(&setup.optional::<String>("auxiliary")?.unwrap_or_default()), Ok)
}

pub(crate) fn auxiliary_file(setup: &Setup) -> Result<Option<Vec<u8>>> {
    let Some(path) = setup.optional::<String>("auxiliary_file")? else { return Ok(None) };
    let length = std::fs::metadata(&path).with_context(|| format!("cannot open {path}"))?.len();
    ensure!(length <= LARGEST_AUXILIARY_FILE, "{path} is larger than {} MiB", LARGEST_AUXILIARY_FILE >> 20);
    std::fs::read(&path).map(Some).with_context(|| format!("cannot read {path}"))
}

fn framer(setup: &Setup, sector: Sector) -> Result<SectorFramer> {
    let framer = SectorFramer::new(sector, setup.get("track_set")?, auxiliary(setup)?)?;
    Ok(framer
        .with_extended_run_up(setup.optional("extended_run_up")?.unwrap_or(0))?
        .with_lead_in(setup.optional("lead_in")?.unwrap_or(0)))
}

fn with_geometry(block: BlockType) -> BlockType {
    let usual = Geometry::default();
    let count =
        |name, most, usual: usize, meaning| Param::integer(name, 0..=most, meaning).default(usual as i64);
    block
        .param(count("rows", 256, usual.rows, "the rows in a track"))
        .param(count(
            "row_bytes",
            254,
            usual.row_bytes,
            "the bytes in a row, without its number and its checks",
        ))
        .param(count(
            "inner_checks",
            254,
            usual.inner_checks,
            "the check bytes that the inner code adds to a row",
        ))
        .param(count("symbol_cells", 256, usual.symbol_cells, "the cells that the line code makes of a byte"))
        .param(
            Param::text("block_sync", "what is written before each row")
                .default(usual.block_sync.to_string()),
        )
        .param(
            Param::text("sector_sync", "the same before the preamble's and the postamble's bytes")
                .default(usual.sector_sync.to_string()),
        )
        .param(Param::text("run_up", "what a track starts with").default(usual.run_up.0.to_string()))
        .param(count("run_ups", 4096, usual.run_up.1, "how often that is written"))
        .param(count("auxiliary_bytes", 128, 6, "those in the preamble, after its four of identification"))
        .param(Param::flag("addresses", "the identification is a mark and an address").default(true))
}

fn sector(setup: &Setup) -> Result<Sector> {
    let pattern = |name: &str| setup.get::<String>(name)?.parse().with_context(|| format!("`{name}`"));
    let mut geometry = Geometry::default();
    geometry.rows = setup.get("rows")?;
    geometry.row_bytes = setup.get("row_bytes")?;
    geometry.inner_checks = setup.get("inner_checks")?;
    geometry.symbol_cells = setup.get("symbol_cells")?;
    geometry.block_sync = pattern("block_sync")?;
    geometry.sector_sync = pattern("sector_sync")?;
    geometry.run_up = (pattern("run_up")?, setup.get("run_ups")?);
    Sector::new(geometry, setup.get("auxiliary_bytes")?, setup.get("addresses")?)
}

/// The framer of a format whose sector is fixed.
pub(crate) fn frame(name: &'static str, summary: &'static str, sector: Sector) -> BlockType {
    with_auxiliary(BlockType::serial(name, summary, move |setup| framer(setup, sector))).param(
        Param::integer("track_set", 0..=(1 << 22) - 1, "the number of the first track set").default(128),
    )
}

pub(crate) fn deframe(name: &'static str, summary: &'static str, sector: Sector) -> BlockType {
    BlockType::repeatable(name, summary, move |_| Ok(SectorDeframer::new(sector)))
}

pub(crate) fn run_up() -> Param {
    Param::integer("extended_run_up", 0..=90, "further symbols of run-up, in pairs").default(0)
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        with_auxiliary(with_geometry(BlockType::serial(
            "sector_frame",
            "Numbers the rows of a product code's track, and adds a preamble, a postamble and syncs",
            |setup| framer(setup, sector(setup)?),
        )))
        .param(Param::integer("track_set", 0..=(1 << 24) - 1, "the address of the first track").default(0)),
        with_geometry(BlockType::repeatable(
            "sector_deframe",
            "Sorts such rows into tracks, and reads their addresses",
            |setup| sector(setup).map(SectorDeframer::new),
        )),
        BlockType::serial(
            "track_order",
            "Settles each track's address, and finds missing tracks and jumps",
            |setup| {
                Ok(TrackOrder::new(setup.get("addresses")?, setup.get("tracks_per_set")?)
                    .minding_gaps(setup.ledger_of_capture()?)
                    .audited_by(setup.audit()?))
            },
        )
        .param(
            Param::integer("addresses", 1..=1 << 40, "the count at which addresses start again from zero")
                .default(1 << 24),
        )
        .param(Param::integer("tracks_per_set", 1..=64, "the tracks in a track set").default(1))
        .role(Role::ORDER),
    ]
}
