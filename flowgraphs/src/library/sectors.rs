//! Tracks of numbered rows, with their labels and their order.

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::channel::EachChannel;
use tapeflow_blocks::code::Randomizer;
use tapeflow_blocks::ecc::ReedSolomon;
use tapeflow_blocks::formats::sector::{
    AnyRandomizer, Count, Geometry, Numbering, Sector, SectorDeframer, SectorFramer, UserOrder,
};
use tapeflow_blocks::output::{Basis, TrackOrder};
use tapeflow_blocks::text::parse_hex;

use crate::registry::PathRole;
use crate::{BlockType, Param, Role, Setup};

/// What `formats` says of a graph with a `user_order` block.
pub(crate) const BIT_ORDER: &str = "the bit order of a serial stream (user.bit_order)";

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

const COUNTS: [Count; 5] =
    [Count::FromZero, Count::FromOne, Count::ByTwos, Count::PerArray, Count::PerArrayFromOne];
const COUNT_NAMES: [&str; 5] = ["from_0", "from_1", "by_twos", "per_array", "per_array_from_1"];

fn with_numbering(block: BlockType, meaning: &'static str) -> BlockType {
    let checked = "with `row_numbers`: the outer checks cover them too";
    block
        .param(Param::choice("row_numbers", &COUNT_NAMES, meaning).optional())
        .param(Param::flag("numbers_checked", checked).default(false))
}

/// The numbering of the rows, if it is given.
fn numbering(setup: &Setup) -> Result<Option<Numbering>> {
    let name = setup.optional::<String>("row_numbers")?;
    let count =
        COUNT_NAMES.iter().position(|known| Some(*known) == name.as_deref()).map(|index| COUNTS[index]);
    let is_checked = setup.get("numbers_checked")?;
    Ok((count.is_some() || is_checked).then(|| Numbering::new(count.unwrap_or_default(), is_checked)))
}

/// A deframer for each channel that has heads of its own.
pub(crate) fn each_channel<S: Clone>(setup: &mut Setup, deframer: S) -> EachChannel<S> {
    setup.signal.has_heads = true;
    EachChannel::new(deframer, setup.signal.lanes.unwrap_or(1))
}

fn deframer(setup: &mut Setup, sector: Sector) -> Result<EachChannel<SectorDeframer>> {
    let deframer = SectorDeframer::new(sector).keeping_in(setup.ledger(), setup.name, setup.is_repeat);
    let deframer = numbering(setup)?.into_iter().try_fold(deframer, SectorDeframer::with_numbering)?;
    Ok(each_channel(setup, deframer))
}

fn as_deframer(block: BlockType) -> BlockType {
    with_numbering(block, "how the rows are numbered; else the first tracks show that").role(Role::HEADS)
}

fn as_framer(block: BlockType) -> BlockType {
    with_numbering(with_auxiliary(block), "how the rows are numbered; else from 0")
}

fn user_order(setup: &mut Setup) -> Result<UserOrder> {
    let fill = setup.optional::<String>("fill")?;
    let mut order = UserOrder::default();
    order.by_rows = fill.as_deref() == Some("rows");
    order.reverses_bits = setup.get::<String>("bit_order")? == "reversed";
    order.is_recording = setup.get("inverse")?;
    if order.is_recording {
        return Ok(order);
    }
    let name = setup.name;
    if let Some(fill) = fill {
        let other = if order.by_rows { "columns" } else { "rows" };
        let reading =
            format!("the data fills each array by {fill}. The other reading is --set {name}.fill={other}");
        setup.ledger().add_convention("array_fill", reading, Basis::Guessed);
    }
    let [own, other] = if order.reverses_bits { ["reversed", "kept"] } else { ["kept", "reversed"] };
    let reading = format!(
        "the bit order of each byte is {own}. A serial stream may need --set {name}.bit_order={other}"
    );
    setup.ledger().add_convention("bit_order", reading, Basis::Guessed);
    Ok(order)
}

fn any_randomizer(setup: &mut Setup) -> Result<AnyRandomizer> {
    let randomizer = Randomizer::new(setup.get("polynomial")?, setup.get("start")?, false)?;
    let inner = ReedSolomon::new(0x11D, 0, setup.get("length")?, setup.get("checks")?)?;
    Ok(AnyRandomizer::new(randomizer, inner, setup.ledger().clone()))
}

fn track_order(setup: &mut Setup) -> Result<TrackOrder> {
    Ok(TrackOrder::new(setup.get("addresses")?, setup.get("tracks_per_set")?)
        .of_channels(setup.signal.lanes.filter(|_| setup.signal.has_heads).unwrap_or(1))
        .using_counter(setup.get("counter")?)
        .keeping_samples(setup.are_samples_needed_later())
        .minding_gaps(setup.ledger_of_capture()?)
        .audited_by(setup.audit()?))
}

fn framer(setup: &Setup, sector: Sector) -> Result<SectorFramer> {
    let framer = SectorFramer::new(sector, setup.get("track_set")?, auxiliary(setup)?)?;
    Ok(framer
        .with_numbering(numbering(setup)?.unwrap_or_default())?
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
    as_framer(BlockType::serial(name, summary, move |setup| framer(setup, sector))).param(
        Param::integer("track_set", 0..=(1 << 22) - 1, "the number of the first track set").default(128),
    )
}

pub(crate) fn deframe(name: &'static str, summary: &'static str, sector: Sector) -> BlockType {
    as_deframer(BlockType::repeatable(name, summary, move |setup| deframer(setup, sector)))
}

pub(crate) fn run_up() -> Param {
    Param::integer("extended_run_up", 0..=90, "further symbols of run-up, in pairs").default(0)
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        as_framer(with_geometry(BlockType::serial(
            "sector_frame",
            "Numbers the rows of a product code's track, and adds a preamble, a postamble and syncs",
            |setup| framer(setup, sector(setup)?),
        )))
        .param(Param::integer("track_set", 0..=(1 << 24) - 1, "the address of the first track").default(0)),
        as_deframer(with_geometry(BlockType::repeatable(
            "sector_deframe",
            "Sorts such rows into tracks, and reads their addresses",
            |setup| deframer(setup, sector(setup)?),
        ))),
        BlockType::stage("any_randomizer", "Takes a randomizer off the rows, if the inner code shows that they have it", any_randomizer)
            .param(Param::integer("polynomial", 2..=0xFFFF_FFFF, "the register's polynomial").default("0x11D"))
            .param(Param::integer("start", 1..=0x7FFF_FFFF, "the first bits of the sequence").default("0x80"))
            .param(Param::integer("length", 2..=255, "the bytes in an inner codeword").default(162))
            .param(Param::integer("checks", 6..=254, "the check bytes among them").default(8)),
        BlockType::stage("user_order", "Orders the user's bytes and bits where no code can check that, and says that it is a guess", user_order)
            .param(Param::choice("fill", &["columns", "rows"], "how the data fills one array, if the standard leaves that open").optional())
            .param(Param::choice("bit_order", &["kept", "reversed"], "that of each byte").default("kept"))
            .param(Param::flag("inverse", "it is for a recording").default(false)),
        BlockType::serial(
            "track_order",
            "Settles each track's address, puts those of several heads in order, and finds missing tracks and jumps",
            track_order,
        )
        .param(
            Param::integer("addresses", 1..=1 << 40, "the count at which addresses start again from zero")
                .default(1 << 24),
        )
        .param(Param::integer("tracks_per_set", 1..=64, "the tracks in a track set").default(1))
        .param(Param::flag("counter", "without addresses, goes by a counter in the identification if one proves itself").default(true))
        .role(Role::ORDER),
    ]
}
