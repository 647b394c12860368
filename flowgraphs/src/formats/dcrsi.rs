//! DCRsi, on one channel or two, and its longitudinal track.

use tapeflow_blocks::formats::dcrsi::*;

use crate::library::longitudinal::{biphase, table};
use crate::library::sectors::{auxiliary, each_channel, with_auxiliary};
use crate::registry::{Occasion, PathRole};
use crate::{BlockType, Format, Param, Role, Setup};

pub(super) const FORMAT: Format = Format {
    limits: super::limits::DCRSI,
    evidence: "the standard's tables and an independent synthetic capture; no real tape",
    blocks,
    recorder_setup: Some(3),
    ..built_in!("dcrsi", "DCRsi, transverse scan (STANAG 7024 Annex D)")
};

pub(super) const TYPE_3: Format = Format {
    limits: super::limits::DCRSI,
    evidence: "`dcrsi` for each channel, and otherwise only itself",
    missing: Some("the order of its two channels"),
    channels: 2,
    each_channel: Some(FORMAT.name),
    ..built_in!("dcrsi240", "DCRsi type 3, on two channels; their order is provisional")
};

pub(super) const LONGITUDINAL: Format = Format {
    evidence: "the standard's tables, and otherwise only itself",
    is_longitudinal: true,
    blocks: search_blocks,
    ..built_in!("dcrsi-longitudinal", "DCRsi's longitudinal data track, to and from CSV")
};

/// The scans of a zone that the code needs. Full zones would outweigh a little data.
const TRIAL_ZONE: &str = "70";

/// One channel can run so many scans ahead of another that it is joined to, before the buffers between them are full.
const LONGEST_LEAD: u64 = 16;

/// The scans of a zone. Channels that are joined into one capture share any length that only one is given.
fn zone_length(setup: &Setup, zone: &str) -> anyhow::Result<Option<u64>> {
    let own: Option<u64> = setup.optional(zone)?;
    let twins: Option<u64> = setup.joined_twin().map(|twin| twin.optional(zone)).transpose()?.flatten();
    let lead = own.zip(twins).filter(|_| zone == "pre_record").map_or(0, |(own, twins)| own.abs_diff(twins));
    anyhow::ensure!(
        lead <= LONGEST_LEAD,
        "the two channels' `{zone}` may differ by {LONGEST_LEAD} scans at most"
    );
    Ok(own.or(twins))
}

const TIME_CODES: &[&str] = &["binary", "eighths"];

fn time_code(setup: &Setup) -> anyhow::Result<Option<TimeCode>> {
    let name = setup.optional::<String>("time_code")?;
    Ok(name.map(|name| if name == "eighths" { TimeCode::Eighths } else { TimeCode::Binary }))
}

fn blocks() -> Vec<BlockType> {
    let zone =
        |name, meaning| Param::integer(name, 0..=10_000, meaning).optional().on(Occasion::Trial, TRIAL_ZONE);
    let scans = || Param::number("scans", 1.0..=1e6, "about how many a reading is the mean of").default(256);
    vec![
        with_auxiliary(BlockType::serial(
            "dcrsi_frame",
            "Lays user data out in scans, between a pre-record and a post-record zone",
            |setup| {
                let mut session = Session::new(Recorder::of_type(setup.get("recorder")?)?);
                let recorder = &mut session.recorder;
                recorder.pre_record = zone_length(setup, "pre_record")?.unwrap_or(recorder.pre_record);
                recorder.post_record = zone_length(setup, "post_record")?.unwrap_or(recorder.post_record);
                session.address = setup.get("address")?;
                session.time_ms = setup.get("time_ms")?;
                session.time_code = time_code(setup)?.unwrap_or_default();
                session.counts_to_zero = setup.get("counts_to_zero")?;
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
        .param(Param::integer("time_ms", 0..=(1 << 40) - 1, "its time code").default(0))
        .param(
            Param::choice("time_code", TIME_CODES, "what its upper four bytes count; else it is binary")
                .optional(),
        )
        .param(Param::flag("counts_to_zero", "the countdown ends at 00, not 01").default(false)),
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
            .default(1)
            // Joined sub-blocks have their syncs between them.
            .on(Occasion::Tapped, "1"),
        )
        .role(Role::SYNC_SEARCH),
        BlockType::serial("dcrsi_deframe", "Puts sub-blocks together into scans", |setup| {
            Ok(each_channel(setup, DcrsiDeframer::default()))
        })
        .role(Role::HEADS),
        BlockType::serial("dcrsi_zones", "Passes on the user zones, and lists each recording", |setup| {
            let zones = DcrsiZones::new(setup.ledger().clone(), setup.side_output("auxiliary_file")?);
            let zones = time_code(setup)?.into_iter().fold(zones, DcrsiZones::with_time_code);
            Ok(setup.optional("of_two")?.into_iter().fold(zones, DcrsiZones::of_two))
        })
        .param(Param::integer("of_two", 0..=1, "which channel of a type 3 recorder this is").optional())
        .param(
            Param::choice(
                "time_code",
                TIME_CODES,
                "what its upper four bytes count; else the scans show that",
            )
            .optional(),
        )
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
        BlockType::serial(
            "dcrsi_tracker",
            "Gives DCRsi's tracking error, from the phase of its pilot",
            |setup| setup.get("scans").map(DcrsiTracker::new),
        )
        .param(scans()),
        BlockType::serial(
            "dcrsi_scan_tracker",
            "The same after `dcrsi_sync`, whose work it need not do again",
            |setup| Ok(DcrsiScanTracker(DcrsiTracker::new(setup.get("scans")?))),
        )
        .param(scans())
        .role(Role::OF_ONE_CHANNEL),
    ]
}

fn search_blocks() -> Vec<BlockType> {
    let table = table::<SearchBlock>("search_block_parse", "search_block_sink");
    table.into_iter().chain(biphase::<SearchBlock>("search_block_frame", "search_block_deframe")).collect()
}
