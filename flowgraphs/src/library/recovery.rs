//! Further attempts, and several passes.

use anyhow::{Result, bail};
use tapeflow_blocks::ecc::{ProductCode, ReedSolomon};
use tapeflow_blocks::recover::{KeepDamaged, MergePasses, NextPass, Retry};
use tapeflow_blocks::runtime::Chain;

use crate::registry::Settings;
use crate::{BlockType, Param, Role, Setup};

const ATTEMPTS: &str = "detector.type=soft; \
detector.type=soft channel.retrain=true; \
detector.type=soft detector.states=128 channel.bandwidth=0.5 sync.errors=5 sync.flywheel=16; \
detector.type=soft detector.states=128 channel.bandwidth=0.5 channel.retrain=true sync.errors=5 sync.flywheel=16; \
detector.type=soft detector.states=128 channel.bandwidth=0.3 sync.errors=5 sync.flywheel=16; \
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

/// How many of them `normal` makes.
const USUAL_BUDGET: usize = 2;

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
            Ok(Retry::new(code, attempts(setup, ATTEMPTS, USUAL_BUDGET)?))
        }
        [false, false] if setup.signal.numbers.is_some() => {
            Ok(Retry::of_frames(attempts(setup, FRAME_ATTEMPTS, USUAL_BUDGET)?))
        }
        _ => bail!("it needs both `inner` and `outer`, or else a place between `deframe` and `frame_order`"),
    }
}

/// The chains that a block's `attempts` describe, or else the `usual` ones, as many as its `budget` or its `effort` allows. `fast` allows none.
pub(super) fn attempts(setup: &mut Setup, usual: &str, usual_budget: usize) -> Result<Option<Vec<Chain>>> {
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

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::stage(
            "retry",
            "Decodes a failing track's two codes by turns, and reads it again in other ways. After `deframe`, it reads failing frames again",
            retry,
        )
        .param(Param::list("inner", 1, "the length and the checks of the rows' code").optional())
        .param(Param::list("outer", 1, "those of the columns' code").optional())
        .param(Param::integer("arrays", 1..=64, "the arrays in a track, whose rows take turns").default(1))
        .param(Param::integer("polynomial", 0x100..=0x1FF, "the field polynomial of both").default("0x11D"))
        .param(Param::integer("first_root", 0..=254, "the first root of both").default(0))
        .param(effort())
        .param(
            Param::integer("budget", 0..=100, "the most readings of a track again; else 2, or all at `max`")
                .optional(),
        )
        .param(
            Param::text("attempts", "for each reading, what it changes in the blocks before; else [the usual ones](recovery.md#effort)").optional(),
        ).role(Role::RETRY),
        BlockType::junction(
            "next_pass",
            "Adds the tracks of a further capture, for `merge_passes`",
            |setup| setup.get("capture").map(NextPass),
        )
        .param(Param::integer("capture", 1..=255, "its number, counted from 0")).role(Role::NEXT_PASS),
        BlockType::serial(
            "merge_passes",
            "Gives each track of several captures once, with the best rows of them all",
            |setup| Ok(MergePasses::new(setup.ledger().clone())),
        ).role(Role::MERGER),
        BlockType::serial("keep_damaged", "Gives the samples of the tracks that are not verified", |_| {
            Ok(KeepDamaged::default())
        }).role(Role::KEEPER),
    ]
}
