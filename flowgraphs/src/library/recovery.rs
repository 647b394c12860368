//! Further attempts, and several passes.

use anyhow::{Result, bail};
use futuresdr::runtime::BlockId;
use tapeflow_blocks::capture::{CaptureSource, is_stored};
use tapeflow_blocks::ecc::{ProductCode, ReedSolomon};
use tapeflow_blocks::output::Ledger;
use tapeflow_blocks::packet::{Packet, Words};
use tapeflow_blocks::records::{MergeRecords, Record};
use tapeflow_blocks::recover::{KeepDamaged, KeepFromFile, MergePasses, NextPass, Retry, Unit};
use tapeflow_blocks::runtime::{Chain, Item, SerialBlock};
use tapeflow_blocks::video::Field;

use super::capture_options;
use crate::registry::{ItemType, Params, Settings, Step};
use crate::{BlockType, Mistake, Param, Port, Role, Setup};

const ATTEMPTS: &str = "detector.type=soft; \
detector.type=pdnp detector.soft=true channel.retrain=true; \
detector.type=soft detector.states=128 channel.bandwidth=0.5 sync.errors=5 sync.flywheel=16; \
detector.type=soft detector.states=128 channel.bandwidth=0.5 channel.retrain=true sync.errors=5 sync.flywheel=16; \
detector.type=pdnp detector.soft=true detector.states=128 channel.bandwidth=0.3 sync.errors=5 sync.flywheel=16; \
detector.type=soft detector.states=256 channel.bandwidth=0.7 sync.errors=5 sync.flywheel=16; \
detector.type=soft channel.bandwidth=1.6; \
detector.type=soft channel.adapt=false";

/// Those for frames. Their syncs may be short, so they stay as strict as they are.
const FRAME_ATTEMPTS: &str = "detector.type=soft; \
detector.type=soft channel.retrain=true channel.bandwidth=1.6; \
detector.type=soft detector.states=128 channel.bandwidth=0.5; \
detector.type=soft detector.states=128 channel.retrain=true; \
channel.bandwidth=2; \
channel.bandwidth=0.3 channel.adapt=false";

/// Those that no code judges. Only a better clock shows in the erasures and the noise.
const CLOCK_ATTEMPTS: &str = "channel.bandwidth=2; \
    channel.bandwidth=0.5; \
    channel.bandwidth=1.5 channel.adapt=false; \
    channel.bandwidth=0.3 detector.type=npml detector.states=128";

/// How many of them `normal` makes.
const USUAL_BUDGET: usize = 2;

/// The same for a block that stands alone.
pub(crate) const BLOCK_BUDGET: usize = 3;

pub(crate) fn effort() -> Param {
    Param::choice("effort", &["fast", "normal", "max"], "how hard it tries; --effort sets it")
        .default("normal")
}

fn code(setup: &Setup, name: &str) -> Result<ReedSolomon> {
    let [length, checks] = setup.get::<Vec<f64>>(name)?[..] else {
        bail!("`{name}` is a length and a number of checks")
    };
    ReedSolomon::new(setup.get("polynomial")?, setup.get("first_root")?, length as usize, checks as usize)
}

fn retry(setup: &mut Setup) -> Result<Retry> {
    match ["inner", "outer"].map(|name| setup.params.contains_key(name)) {
        [true, true] => {
            let code = ProductCode::new(code(setup, "inner")?, code(setup, "outer")?, setup.get("arrays")?)?;
            let is_max = setup.get::<String>("effort")? == "max";
            Ok(Retry::new(code, attempts(setup, ATTEMPTS, USUAL_BUDGET)?).with_turbo_equalization(is_max))
        }
        [false, false] if setup.signal.numbers.is_some() => {
            Ok(Retry::of_frames(attempts(setup, FRAME_ATTEMPTS, USUAL_BUDGET)?))
        }
        [false, false] => match setup.optional::<String>("until")?.as_deref() {
            Some("read") => Ok(Retry::until_read(attempts(setup, CLOCK_ATTEMPTS, USUAL_BUDGET)?)),
            Some(_) => Ok(Retry::until_verified(attempts(setup, ATTEMPTS, USUAL_BUDGET)?)),
            None => bail!(
                "it needs `inner` and `outer`, or `until`, or else a place between `deframe` and `frame_order`"
            ),
        },
        _ => bail!("it needs both `inner` and `outer`, or neither"),
    }
}

/// The chains that a block's `attempts` describe, or else the `usual` ones, as many as its `budget` or its `effort` allows. `fast` allows none.
pub(crate) fn attempts(setup: &mut Setup, usual: &str, usual_budget: usize) -> Result<Option<Vec<Chain>>> {
    let budget = match (setup.optional("budget")?, setup.get::<String>("effort")?.as_str()) {
        (_, "fast") => return Ok(None),
        (Some(budget), _) => budget,
        (None, "normal") => usual_budget,
        (None, _) => 100,
    };
    let attempts: String = setup.optional("attempts")?.unwrap_or(usual.into());
    let whose = if attempts == usual { Settings::Defaults } else { Settings::Users };
    let chains = attempts
        .split(';')
        .take(budget)
        .filter_map(|settings| setup.repeat_with(settings, whose).transpose());
    chains.collect::<Result<_>>().map(Some)
}

/// The channels that the graph reads of the capture.
fn channels_read(setup: &Setup) -> Result<usize> {
    setup.plan.in_role(Role::CAPTURE).map(|step| Params(&step.params).get::<usize>("channels")).sum()
}

/// Keeps the samples of all the channels that the graph reads, if they are in a file that can be read again.
fn keep_from_file<U: Unit + Item>(setup: &mut Setup) -> Result<BlockId> {
    let sources: Vec<&Step> = setup.plan.in_role(Role::CAPTURE).collect();
    let steps = &setup.plan.steps;
    // A filter before the receiver may move the samples that a unit is placed by.
    let is_filtered = steps.iter().any(|step| {
        step.feeds.iter().any(|&(from, _)| steps[from].has_role(Role::CAPTURE))
            && step.outputs.iter().any(ItemType::is_plain)
    });
    let path = sources.first().and_then(|first| first.params.get("path"));
    let is_plain = |step: &&Step| step.params.get("path") == path && !step.params.contains_key("follow");
    let file = path.and_then(toml::Value::as_str).map(std::path::Path::new).filter(|path| is_stored(path));
    let Some(file) =
        file.filter(|_| sources.iter().all(is_plain) && !is_filtered && setup.site.feeds.is_empty())
    else {
        let mistake =
            Mistake::new("the damaged parts of this format can be kept only from a capture in a file");
        return Err(mistake.help("keep the stream with --save-raw, and play that").into());
    };
    let mut options = capture_options(Params(&sources[0].params))?;
    options.channels = channels_read(setup)?;
    let source = CaptureSource::open(file, &options, setup.files(), &Ledger::default())?;
    setup.signal.channels = Some(options.channels);
    let context = steps.iter().map(|step| step.kind.context_cells).max().unwrap_or(0);
    Ok(setup.add(SerialBlock::new(KeepFromFile::<U>::new(source, options.channels, context))))
}

fn keeper<U: Item>(
    name: &'static str,
    summary: &'static str,
    build: fn(&mut Setup) -> Result<BlockId>,
) -> BlockType {
    BlockType::new(name, summary, vec![Port::of::<U>("input")], vec![Port::of::<i16>("output")], build)
        .role(Role::KEEPER)
}

/// Adds the parameters that [`attempts`] reads.
pub(crate) fn with_attempts(block: BlockType, usual: &'static str) -> BlockType {
    block
        .role(Role::RETRY)
        .param(effort())
        .param(
            Param::integer("budget", 0..=100, "the most readings of a block again; else 3, or all at `max`")
                .optional(),
        )
        .param(
            Param::text("attempts", "for each reading, what it changes in the blocks before").default(usual),
        )
}

/// Tracks carry their samples, so those of one channel can be kept from a stream too.
fn keep_tracks(setup: &mut Setup) -> Result<BlockId> {
    keep_from_file::<Packet<Words>>(setup).or_else(|error| match channels_read(setup)? {
        0 | 1 => Ok(setup.add(SerialBlock::new(KeepDamaged::noting_in(setup.ledger().clone())))),
        _ => Err(error),
    })
}

fn retry_type() -> BlockType {
    let summary = "Reads failing tracks or frames again in other ways. \
        Given a product code, it first decodes that by turns";
    let until = "without a product code: what each word of a track should be; \
        `read` is for a code that comes later";
    let budget = "the most readings of a track again; else 2, or all at `max`";
    let attempts = "for each reading, what it changes in the blocks before; \
        else [the usual ones](recovery.md#effort)";
    BlockType::stage("retry", summary, retry)
        .param(Param::list("inner", 1, "the length and the checks of the rows' code").optional())
        .param(Param::list("outer", 1, "those of the columns' code").optional())
        .param(Param::integer("arrays", 1..=64, "the arrays in a track, whose rows take turns").default(1))
        .param(Param::integer("polynomial", 0x100..=0x1FF, "the field polynomial of both").default("0x11D"))
        .param(Param::integer("first_root", 0..=254, "the first root of both").default(0))
        .param(Param::choice("until", &["verified", "read"], until).optional())
        .param(effort())
        .param(Param::integer("budget", 0..=100, budget).optional())
        .param(Param::text("attempts", attempts).optional())
        .role(Role::RETRY)
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        retry_type(),
        BlockType::junction(
            "next_pass",
            "Adds the tracks of a further capture, for `merge_passes`",
            |setup| setup.get("capture").map(NextPass),
        )
        .param(Param::integer("capture", 1..=255, "its number, counted from 0"))
        .role(Role::NEXT_PASS),
        BlockType::serial(
            "merge_passes",
            "Gives each track of several captures once, with the best rows of them all",
            |setup| Ok(MergePasses::new(setup.ledger().clone())),
        )
        .role(Role::MERGER),
        BlockType::serial(
            "merge_records",
            "Gives each record of several captures once, in its best reading",
            |setup| Ok(MergeRecords::new(|_| None, setup.ledger().clone())),
        )
        .role(Role::MERGER),
        keeper::<Packet<Words>>(
            "keep_damaged",
            "Gives the samples of the tracks that are not verified",
            keep_tracks,
        ),
        keeper::<Packet<Record>>(
            "keep_damaged_records",
            "The same for records, from a capture in a file",
            keep_from_file::<Packet<Record>>,
        ),
        keeper::<Packet<Field>>(
            "keep_damaged_fields",
            "The same for fields",
            keep_from_file::<Packet<Field>>,
        ),
    ]
}
