//! VLDS.

use anyhow::{Result, ensure};
use tapeflow_blocks::formats::vlds::*;
use tapeflow_blocks::output::plain;

use crate::library::{self, tables_param};
use crate::registry::{Params, PathRole, Reading};
use crate::{BlockType, Format, Param, Role, Setup};

/// What all data syncs share, with each word from its least significant bit.
const TURNED_SYNC: &str = "010101 010101 001100 111100 100001";

const TURNED_SYNCS: Reading = Reading {
    name: "sync_bit_order",
    words: "the words of each sync start with their least significant bit",
    settings: &[
        ["acquire", "pattern", TURNED_SYNC],
        ["sync", "pattern", TURNED_SYNC],
        ["five_six", "sync_order", "lsb"],
    ],
};

const fn provisional(channels: usize, format: Format) -> Format {
    Format {
        evidence: "the standard's tables and track lengths; no real tape",
        missing: Some(
            "the 5/6 code table, the 8 to 5 conversion and how the channels share the data, from Metrum's specification 16829019",
        ),
        guesses: &["whether a block with a filemark ends its file or starts one (zones.marked_block)"],
        tables: Some(TABLES),
        other_reading: Some(TURNED_SYNCS),
        channels,
        blocks: helical,
        ..format
    }
}

pub(super) const B_32: Format = provisional(
    2,
    built_in!("vlds32", "VLDS at 32 Mbit/s, B format, on two channels (IRIG 106, 6.6); provisional"),
);
pub(super) const B_64: Format =
    provisional(2, built_in!("vlds64", "VLDS at 64 Mbit/s, B format; provisional"));
pub(super) const E_32: Format =
    provisional(1, built_in!("vlds32e", "the E format of vlds32, on one channel; provisional"));
pub(super) const E_64: Format = provisional(1, built_in!("vlds64e", "the E format of vlds64; provisional"));

pub(super) const LONGITUDINAL: Format = Format {
    is_longitudinal: true,
    channels: 2,
    blocks: longitudinal,
    ..built_in!("vlds-longitudinal", "the servo and filemark tracks of VLDS, to and from CSV")
};

fn with_format(block: BlockType) -> BlockType {
    block.param(Param::choice(
        "format",
        &["32b", "64b", "32e", "64e"],
        "the system, and B for two channels or E for one",
    ))
}

fn format(setup: &Setup) -> Result<Vlds> {
    let name: String = setup.get("format")?;
    Vlds::new(name[..2].parse()?, if name.ends_with('b') { 2 } else { 1 })
}

fn tables(setup: &Setup) -> Result<Tables> {
    library::tables(setup, "VLDS", Tables::load)
}

fn sync_order(meaning: &'static str) -> Param {
    Param::choice("sync_order", &["msb", "lsb"], meaning).default("msb")
}

fn framer(setup: &mut Setup) -> Result<VldsFramer> {
    let format = format(setup)?;
    let mut cartridge = Cartridge::default();
    cartridge.label = setup.get("label")?;
    cartridge.is_st_160 = setup.get("st_160")?;
    cartridge.format_zone = setup.get("format_zone")?;
    cartridge.appends_to = setup.get("appends_to")?;
    setup.signal.bit_rate = Some(format.bit_rate());
    Ok(VldsFramer::new(format, cartridge).with_sync_order(setup.get("sync_order")?))
}

/// The filemark track is read from the file that the heads are, so a live source has none.
fn filemarks(setup: &Setup) -> Result<Option<Filemarks>> {
    if setup.site.is_trial || !setup.get::<bool>("filemarks")? {
        return Ok(None);
    }
    let channel = setup.optional("filemark_channel")?;
    let own = setup.plan.steps.iter().find(|step| step.name == setup.name);
    let source = own.and_then(|own| setup.plan.upstream(own, 0).last());
    let source = source.filter(|source| source.has_role(Role::CAPTURE) && setup.site.feeds.is_empty());
    let Some((source, path)) =
        source.and_then(|source| Some((source, source.path().filter(|path| plain::is_file(path))?)))
    else {
        ensure!(channel.is_none(), "the filemark track can be read only from a file of samples");
        return Ok(None);
    };
    let heads = library::capture_options(Params(&source.params))?;
    Filemarks::open(path, &heads, channel, setup.get("marked_block")?, setup.files(), setup.ledger().clone())
}

fn helical() -> Vec<BlockType> {
    vec![
        with_format(BlockType::serial(
            "vlds_share",
            "Deals bytes out to the channels of each principal block",
            |setup| {
                Ok(VldsShare::new(format(setup)?, &tables(setup)?, library::sectors::auxiliary_file(setup)?))
            },
        ))
        .param(Param::side_file("auxiliary_file", PathRole::Input, "one byte in 16 is inserted from here"))
        .param(tables_param()),
        with_format(BlockType::stage("vlds_interleave", "Turns inner codewords into data blocks", |setup| {
            format(setup).map(VldsInterleave)
        })),
        with_format(BlockType::serial(
            "vlds_frame",
            "Makes the tracks, with their syncs, numbers and label",
            framer,
        ))
        .param(Param::integer("label", 0..=0xFFFF, "the volume label").default(1))
        .param(Param::flag("st_160", "the cartridge is an ST-160, not an ST-120").default(false))
        .param(
            Param::integer("format_zone", 0..=10_000, "its principal blocks; the standard wants 450")
                .default(2),
        )
        .param(
            Param::integer(
                "appends_to",
                0..=210_332,
                "the principal blocks of data that are on the tape already",
            )
            .default(0),
        )
        .param(sync_order("the end of each word of a sync that comes first")),
        BlockType::stage("five_six_encode", "Codes each five bits in six cells (provisional)", |setup| {
            tables(setup).map(FiveSixEncode)
        })
        .param(tables_param())
        .role(Role::MAGNETIZATION),
        BlockType::stage("five_six_decode", "Reads the data block before each sync (provisional)", |setup| {
            Ok(FiveSixDecode::with_sync_order(tables(setup)?, setup.get("sync_order")?))
        })
        .param(tables_param())
        .param(sync_order(
            "the end of each word of a sync that comes first; the search's pattern must agree",
        )),
        with_format(BlockType::serial(
            "vlds_deframe",
            "Sorts data blocks into principal blocks, and votes on their numbers",
            |setup| {
                let deframer = VldsDeframer::new(format(setup)?).keeping_in(setup.ledger(), setup.name);
                Ok(if setup.get("in_step")? { deframer.starting_in_step() } else { deframer })
            },
        ))
        .param(
            Param::flag("in_step", "the channels start in step, even if one has its first tracks alone")
                .default(false),
        ),
        with_format(BlockType::stage(
            "vlds_deinterleave",
            "Turns data blocks into inner codewords",
            |setup| format(setup).map(VldsDeinterleave),
        )),
        with_format(BlockType::serial(
            "vlds_zones",
            "Leaves out the format zone, joins the channels and lists each recording",
            |setup| {
                let filemarks = filemarks(setup)?;
                let zones = VldsZones::new(
                    format(setup)?,
                    tables(setup)?,
                    setup.ledger().clone(),
                    setup.optional("inserted")?,
                    setup.side_output("auxiliary_file")?,
                );
                Ok(zones.with_filemarks(filemarks))
            },
        ))
        .param(
            Param::flag("inserted", "one byte in 16 is from another source; without it, the tape says")
                .optional(),
        )
        .param(Param::side_file("auxiliary_file", PathRole::Output, "gets those bytes"))
        .param(
            Param::flag("filemarks", "looks for the filemark track on the capture's other channels")
                .default(true),
        )
        .param(
            Param::integer("filemark_channel", 0..=63, "the channel that has it, counted from 0").optional(),
        )
        .param(
            Param::choice("marked_block", &["first", "last"], "the block of a file that bears its filemark")
                .default("last"),
        )
        .param(tables_param()),
    ]
}

fn longitudinal() -> Vec<BlockType> {
    let pulses = [
        BlockType::serial("revolution_frame", "Makes the pulses of VLDS's servo and filemark tracks", |_| {
            Ok(RevolutionFramer::default())
        }),
        BlockType::serial("revolution_deframe", "Finds those pulses in frames of two samples", |setup| {
            Ok(RevolutionDeframer::new(setup.rate()))
        }),
    ];
    let table = library::longitudinal::table::<Revolution>("revolution_parse", "revolution_sink");
    table.into_iter().chain(pulses).collect()
}
