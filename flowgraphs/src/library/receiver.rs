//! From samples to frames.

use anyhow::{Context, Result, bail, ensure};
use tapeflow_blocks::channel::{
    Acquire, AcquireChannels, Inspect, PerfectClock, ReadChannel, TargetChoice, Transitions,
};
use tapeflow_blocks::sync::{Pattern, Spacing, SyncPattern, SyncSearch};

use super::{runs, runs_param};
use crate::registry::Params;
use crate::{BlockType, Mistake, Param, Role, Setup};

const TRANSITIONS: [(&str, Transitions); 5] = [
    ("any", Transitions::Any),
    ("peaks", Transitions::Peaks),
    ("zero_crossings", Transitions::ZeroCrossings),
    ("slopes", Transitions::Slopes),
    ("pulses", Transitions::Pulses),
];
const TRANSITION_NAMES: [&str; 5] =
    [TRANSITIONS[0].0, TRANSITIONS[1].0, TRANSITIONS[2].0, TRANSITIONS[3].0, TRANSITIONS[4].0];

/// The samples in a cell that can be asked for, of a dense signal and of a sparse one.
const DENSE_CELLS: std::ops::RangeInclusive<f64> = 1.05..=160.0;
const SPARSE_CELLS: std::ops::RangeInclusive<f64> = 1.5..=2000.0;

const MOST_FRAME_CELLS: i64 = 1 << 20;

fn with_rates(block: BlockType) -> BlockType {
    block
        .param(
            Param::text(
                "pattern",
                "a sync pattern's magnetization, of 16 to 64 cells. Without it, the receiver is blind",
            )
            .optional(),
        )
        .param(
            Param::integer("period", 17..=50_000, "the cells from one such pattern to the next").optional(),
        )
        .param(
            Param::number(
                "samples_per_bit",
                *DENSE_CELLS.start()..=*SPARSE_CELLS.end(),
                "fixes the rate, to within 2 %, instead of searching for it",
            )
            .optional(),
        )
        .param(
            Param::flag("precoded", "the pattern is bits that go through the class-IV precoder")
                .default(false),
        )
        .param(Param::number("bit_rate", 1.0..=1e11, "the same, in bits a second on the tape").optional())
        .param(runs_param())
        .param(
            Param::choice(
                "transitions",
                &TRANSITION_NAMES,
                "the signal is sparse, and this marks its transitions",
            )
            .optional(),
        )
        .param(
            Param::integer(
                "frame_cells",
                1..=MOST_FRAME_CELLS,
                "without a pattern, the cells of the longest frame; else the sync search tells",
            )
            .optional(),
        )
}

pub(super) fn acquire(setup: &mut Setup) -> Result<Acquire> {
    acquire_channel(setup, 0)
}

fn acquire_channel(setup: &mut Setup, channel: usize) -> Result<Acquire> {
    let from_bit_rate = match setup.optional::<f64>("bit_rate")? {
        Some(bit_rate) => {
            Some(setup.rate().context("`bit_rate` needs the sample rate. Give --rate")? / bit_rate)
        }
        None => None,
    };
    let name = setup.optional::<String>("transitions")?;
    let transitions =
        TRANSITIONS.into_iter().find(|(known, _)| Some(*known) == name.as_deref()).map(|(_, kind)| kind);
    let samples_per_bit = setup.optional("samples_per_bit")?.or(from_bit_rate);
    let lengths = if transitions.is_some() { SPARSE_CELLS } else { DENSE_CELLS };
    ensure!(
        samples_per_bit.is_none_or(|count| lengths.contains(&count)),
        "there must be {} to {} samples a bit",
        lengths.start(),
        lengths.end()
    );
    let acquire = match (setup.optional::<String>("pattern")?, setup.optional("period")?) {
        (Some(pattern), Some(period)) => Acquire::new(
            SyncPattern::new(pattern.parse()?, period)?.precoded(setup.get("precoded")?),
            samples_per_bit,
        ),
        (None, None) => Acquire::blind(
            setup.optional("frame_cells")?.unwrap_or(setup.cells_needed_later()),
            samples_per_bit,
        ),
        _ => bail!("it needs both `pattern` and `period`, or neither"),
    };
    let tracks = setup.optional("tracks")?.unwrap_or(1);
    let acquire = match transitions {
        Some(transitions) => acquire.sparse(transitions, tracks)?,
        None if tracks > 1 => bail!("only sparse tracks can share a clock, so it needs `transitions`"),
        None => acquire,
    };
    setup.signal.is_sparse = transitions.is_some();
    let runs = runs(setup)?;
    if tracks > 1 {
        // The limits hold for each track, not for their cells in turn.
        setup.signal.tracks = Some(tracks);
    } else {
        setup.signal.runs = runs;
    }
    let coverage = if channel == 0 { setup.new_coverage() } else { setup.signal.coverage.clone() };
    Ok(acquire.with_runs(runs).surveying(coverage, channel).keeping_in(
        setup.ledger(),
        &format!("{}/{channel}", setup.name),
        setup.rate(),
    ))
}

fn target_param() -> Param {
    Param::text(
        "target",
        "`pr4`, `epr4`, `e2pr4`, taps like `1,1,-1,-1`, or `gpr` or `gprN`, which fits 5 or N taps",
    )
    .or_numbers()
    .default("pr4")
    .measuring("target", "")
}

/// Reads a block's `target`, and tells the blocks after it.
pub(super) fn set_target(setup: &mut Setup) -> Result<TargetChoice> {
    let target = setup.get::<String>("target")?.parse().map_err(|error| {
        Mistake::new(format!("`{}.target`: {error}", setup.name))
            .help("a target is pr4, epr4, e2pr4, taps like 1,1,-1,-1, gpr, or gpr2 to gpr9")
    })?;
    setup.signal.target = target;
    Ok(target)
}

fn read_channel(setup: &mut Setup) -> Result<ReadChannel> {
    // The usual further attempts serve any signal, so for a sparse one they leave the target as it is.
    let keeps_pr4 = setup.signal.is_sparse && setup.is_repeat;
    let target = if keeps_pr4 { TargetChoice::default() } else { set_target(setup)? };
    if setup.signal.is_sparse && !target.is_pr4() {
        let words =
            format!("a sparse signal has no equalizer, so `{}.target` cannot be {target}", setup.name);
        bail!(Mistake::new(words).help("leave it at pr4, or take `transitions` away to equalize the signal"));
    }
    let channel = ReadChannel::new(setup.get("adapt")?, setup.get("bandwidth")?);
    Ok(channel.retraining(setup.get("retrain")?).with_target(target))
}

fn sync_search(setup: &mut Setup) -> Result<SyncSearch> {
    let named = match (setup.optional::<String>("pattern")?, setup.optional::<toml::Table>("patterns")?) {
        (Some(only), None) => toml::Table::from_iter([(String::new(), only.into())]),
        (None, Some(named)) => named,
        _ => bail!("it needs either `pattern` or `patterns`"),
    };
    let parse = |text: &toml::Value| text.as_str().context("a pattern must be in quotes")?.parse();
    let patterns: Vec<Pattern> = named.values().map(parse).collect::<Result<_>>()?;
    let spacing = match (setup.optional("period")?, setup.optional("length")?) {
        (Some(period), None) => Spacing::Period(period),
        (None, Some(length)) => Spacing::Free(length),
        _ => bail!("it needs either `period`, or for syncs that may lie anywhere, `length`"),
    };
    // Only its neighbours can tell a true sync with errors from chance.
    let can_have_errors =
        matches!(spacing, Spacing::Period(_)) && patterns.iter().all(|pattern| pattern.known_cells() >= 16);
    let errors = setup.optional("errors")?.unwrap_or(if can_have_errors { 3 } else { 0 });
    setup.signal.syncs = named.keys().cloned().collect();
    Ok(SyncSearch::any_of(patterns, spacing, errors, setup.get("flywheel")?)?
        .in_either_polarity(setup.get("either_polarity")?)
        .keeping_sync(setup.get("keep")?)
        .aligned_to(setup.signal.tracks.unwrap_or(1)))
}

fn frame_cells(params: Params, _: usize) -> usize {
    ["period", "length"].into_iter().find_map(|name| params.get(name).ok()).unwrap_or(0)
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        with_rates(BlockType::serial(
            "acquire",
            "Learns the bit rate and an equalizer, and cuts the samples into stretches",
            acquire,
        ))
        .param(
            Param::integer(
                "tracks",
                1..=16,
                "the sparse tracks that share a clock, as the channels of the capture",
            )
            .default(1),
        )
        .role(Role::ACQUIRE),
        with_rates(BlockType::serial(
            "acquire_channels",
            "The same for each channel of a stream of frames",
            |setup| {
                let count = setup.get("heads")?;
                setup.signal.lanes = Some(count);
                let channels = (0..count).map(|channel| acquire_channel(setup, channel));
                AcquireChannels::new(channels.collect::<Result<_>>()?)
            },
        ))
        .param(Param::integer("heads", 1..=16, "the samples in a frame").default(2))
        .role(Role::ACQUIRE_CHANNELS),
        BlockType::stage(
            "read_channel",
            "Removes DC, sets the gain, equalizes to a target and recovers the clock, or times sparse transitions",
            read_channel,
        )
        .role(Role::READ_CHANNEL)
        .param(
            Param::flag("retrain", "in a retry, first learns equalizer and rate again on the verified rows")
                .default(false),
        )
        .param(
            Param::flag("adapt", "trains the equalizer again on each track that can gain by it")
                .default(true),
        )
        .param(
            Param::number(
                "bandwidth",
                0.1..=2.0,
                "scales the PLL's bandwidth: more follows faster flutter, less is steadier in noise",
            )
            .default(1.0).measuring("PLL bandwidth", "× the usual"),
        )
        .param(target_param()),
        BlockType::stage(
            "perfect_clock",
            "Equalizes a steady wave of the tape model to a target, and is told its timing and its bits",
            |setup| set_target(setup).map(PerfectClock::new),
        )
        .param(target_param()),
        BlockType::sink(
            "inspect",
            "Keeps the spectrum, equalizer, eye and histogram for --html and --monitor",
            |setup| Ok(Inspect::new(setup.ledger().clone())),
        )
        .role(Role::MONITOR)
        .role(Role::INSPECTOR),
        BlockType::stage(
            "sync_search",
            "Marks a frame after each sync pattern, and settles the polarity",
            sync_search,
        )
        .role(Role::SYNC_SEARCH)
        .reaching(frame_cells)
        .param(
            Param::text("pattern", "8 to 128 cells, like `11111 00111`, `0xEB90`, `10*8` or `1??1`")
                .optional(),
        )
        .param(
            Param::table("patterns", "several such, each under the name that a layout calls it by")
                .optional(),
        )
        .param(
            Param::integer("period", 9..=MOST_FRAME_CELLS, "the cells from one sync to the next").optional(),
        )
        .param(
            Param::integer(
                "length",
                1..=MOST_FRAME_CELLS,
                "with no period, the most cells in a frame after its sync",
            )
            .optional(),
        )
        .param(Param::flag("keep", "each frame starts with its sync").default(false))
        .param(
            Param::flag("either_polarity", "the complement is a sync too. Turn it off after `nrzi_decode`")
                .default(true),
        )
        .param(
            Param::integer(
                "errors",
                0..=7,
                "the cells that may be wrong in a sync; else 3 with a period and 16 cells or more, or 0",
            )
            .optional(),
        )
        .param(
            Param::integer("flywheel", 0..=64, "the syncs in a row that are supplied when missing")
                .default(3),
        ),
    ]
}
