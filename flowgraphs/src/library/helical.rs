//! The framers and deframers of the helical and transverse formats.

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::formats::dcrsi::{
    Alternate, DcrsiDeframer, DcrsiFramer, DcrsiSync, DcrsiZones, Recorder, RunDown, Session, SubBlocks,
};
use tapeflow_blocks::formats::sector::{Geometry, Sector, SectorDeframer, SectorFramer};
use tapeflow_blocks::formats::{id1, mil2179, stanag8mm};
use tapeflow_blocks::output::TrackOrder;
use tapeflow_blocks::text::parse_hex;

use crate::registry::PathRole;
use crate::{BlockType, Param, Setup};

/// More than a full DCRsi cartridge holds.
const LARGEST_AUXILIARY_FILE: u64 = 128 << 20;

fn with_auxiliary(block: BlockType) -> BlockType {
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

fn auxiliary(setup: &Setup) -> Result<Vec<u8>> {
    auxiliary_file(setup)?
        .map_or_else(|| parse_hex(&setup.optional::<String>("auxiliary")?.unwrap_or_default()), Ok)
}

pub(super) fn auxiliary_file(setup: &Setup) -> Result<Option<Vec<u8>>> {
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
    let id1 = Geometry::default();
    let count =
        |name, most, usual: usize, meaning| Param::integer(name, 0..=most, meaning).default(usual as i64);
    block
        .param(count("rows", 256, id1.rows, "the rows in a track"))
        .param(count(
            "row_bytes",
            254,
            id1.row_bytes,
            "the bytes in a row, without its number and its checks",
        ))
        .param(count(
            "inner_checks",
            254,
            id1.inner_checks,
            "the check bytes that the inner code adds to a row",
        ))
        .param(count("symbol_cells", 256, id1.symbol_cells, "the cells that the line code makes of a byte"))
        .param(
            Param::text("block_sync", "what is written before each row").default(id1.block_sync.to_string()),
        )
        .param(
            Param::text("sector_sync", "the same before the preamble's and the postamble's bytes")
                .default(id1.sector_sync.to_string()),
        )
        .param(Param::text("run_up", "what a track starts with").default(id1.run_up.0.to_string()))
        .param(count("run_ups", 4096, id1.run_up.1, "how often that is written"))
        .param(count("auxiliary_bytes", 128, 6, "those in the preamble, after its four of identification"))
        .param(
            Param::flag("addresses", "the identification is a mark and an address, as in ID-1").default(true),
        )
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

fn sectors() -> Vec<BlockType> {
    let frame = |name, summary, sector: Sector| {
        with_auxiliary(BlockType::serial(name, summary, move |setup| framer(setup, sector))).param(
            Param::integer("track_set", 0..=(1 << 22) - 1, "the number of the first track set").default(128),
        )
    };
    let deframe = |name, summary, sector: Sector| {
        BlockType::repeatable(name, summary, move |_| Ok(SectorDeframer::new(sector)))
    };
    let run_up =
        || Param::integer("extended_run_up", 0..=90, "further symbols of run-up, in pairs").default(0);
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
        frame(
            "id1_frame",
            "Numbers a track's rows, and adds ID-1's preamble, postamble and syncs",
            id1::SECTOR,
        )
        .param(run_up()),
        deframe("id1_deframe", "Sorts ID-1's rows into tracks, and reads their addresses", id1::SECTOR),
        frame("mil2179_frame", "Makes the sectors of MIL-STD-2179A", mil2179::SECTOR).param(run_up()),
        deframe("mil2179_deframe", "Sorts the rows of MIL-STD-2179A into tracks", mil2179::SECTOR),
        frame("stanag8mm_frame", "Makes the tracks of 8 mm digital, with their ATF areas", stanag8mm::SECTOR)
            .param(
                Param::integer(
                    "lead_in",
                    0..=1024,
                    "the count-down tracks before the data; a tape starts with 128",
                )
                .default(0),
            ),
        deframe("stanag8mm_deframe", "Sorts the rows of 8 mm digital into tracks", stanag8mm::SECTOR),
        BlockType::serial(
            "track_order",
            "Settles each track's address, and finds missing tracks and jumps",
            |setup| {
                Ok(TrackOrder::new(setup.get("addresses")?, setup.get("tracks_per_set")?)
                    .minding_gaps(setup.ledger().clone()))
            },
        )
        .param(
            Param::integer("addresses", 1..=1 << 40, "the count at which addresses start again from zero")
                .default(1 << 24),
        )
        .param(Param::integer("tracks_per_set", 1..=64, "the tracks in a track set").default(1)),
    ]
}

fn dcrsi() -> Vec<BlockType> {
    let zone = |name, meaning| Param::integer(name, 0..=10_000, meaning).optional();
    vec![
        with_auxiliary(BlockType::serial(
            "dcrsi_frame",
            "Lays user data out in scans, between a pre-record and a post-record zone",
            |setup| {
                let mut session = Session::new(Recorder::of_type(setup.get("recorder")?)?);
                session.recorder.pre_record =
                    setup.optional("pre_record")?.unwrap_or(session.recorder.pre_record);
                session.recorder.post_record =
                    setup.optional("post_record")?.unwrap_or(session.recorder.post_record);
                session.address = setup.get("address")?;
                session.time_ms = setup.get("time_ms")?;
                session.auxiliary = auxiliary(setup)?;
                setup.signal.bit_rate = Some(session.recorder.bit_rate);
                DcrsiFramer::new(session)
            },
        ))
        .param(
            Param::integer("recorder", 1..=5, "the type, which sets the zones' lengths and the speed")
                .default(2),
        )
        .param(zone(
            "pre_record",
            "the scans before the data, if not the type's; with under 67, its start plays unverified",
        ))
        .param(zone("post_record", "the scans after it; with under 67, its end plays unverified"))
        .param(Param::integer("address", 0..=0xCF_FFFF, "that of the first user scan").default(0))
        .param(Param::integer("time_ms", 0..=(1 << 40) - 1, "its time code").default(0)),
        BlockType::stage(
            "dcrsi_sub_blocks",
            "Cuts a scan into sub-blocks, and gives them their run-up and syncs",
            |_| Ok(SubBlocks::default()),
        ),
        BlockType::serial(
            "dcrsi_run_down",
            "Lengthens each scan with the start of the next, up to the head switch",
            |setup| setup.get("cells").map(RunDown::new),
        )
        .param(Param::integer("cells", 0..=128, "from a scan's last sub-block to the switch").default(8)),
        BlockType::stage("dcrsi_sync", "Marks each scan sync and sub-block", |setup| {
            Ok(DcrsiSync::default().joining(setup.get("join")?))
        })
        .param(
            Param::integer(
                "join",
                1..=9,
                "the sub-blocks that a frame may hold; above 1, the randomizer needs `restart = 53`",
            )
            .default(1),
        ),
        BlockType::serial("dcrsi_deframe", "Puts sub-blocks together into scans", |_| {
            Ok(DcrsiDeframer::default())
        }),
        BlockType::serial("dcrsi_zones", "Passes on the user zones, and lists each recording", |setup| {
            let zones = DcrsiZones::new(setup.ledger().clone(), setup.side_output("auxiliary_file")?);
            Ok(setup.optional("of_two")?.into_iter().fold(zones, DcrsiZones::of_two))
        })
        .param(Param::integer("of_two", 0..=1, "which channel of a type 3 recorder this is").optional())
        .param(Param::side_file(
            "auxiliary_file",
            PathRole::Output,
            "gets the nine auxiliary bytes of each scan",
        )),
        BlockType::junction(
            "dcrsi_alternate",
            "Takes the scans of a type 3 recorder's two channels by turns (provisional)",
            |setup| {
                setup
                    .ledger()
                    .note("the order of the two channels is provisional: the standard does not give it");
                Ok(Alternate::default())
            },
        ),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    sectors().into_iter().chain(dcrsi()).collect()
}
