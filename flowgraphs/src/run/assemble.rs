//! From a checked graph to a FutureSDR flowgraph.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow, bail};
use futuresdr::runtime::BlockId;
use tapeflow_blocks::output::Refusal;
use tapeflow_blocks::runtime::fused::Fused;
use tapeflow_blocks::runtime::{Chain, StageBlock};

use crate::graph::{Plan, Step};
use crate::registry::{ItemType, Rates, Site};
use crate::{Mistake, Setup};

type PortOf = (BlockId, &'static str);

/// Fewer stages in a row than this gain nothing by running as one job.
const FEWEST_FUSED: usize = 3;

/// For each step, the stage that is its only reader, if it is a stage itself.
fn followers(plan: &Plan) -> Vec<Option<usize>> {
    let is_stage = |index: usize| plan.steps[index].kind.boxing.is_some();
    let follower = |index: usize| {
        let reads = |&other: &usize| plan.steps[other].feeds.iter().any(|&(from, _)| from == index);
        match (0..plan.steps.len()).filter(reads).collect::<Vec<_>>()[..] {
            [only] if is_stage(index) && is_stage(only) => Some(only),
            _ => None,
        }
    };
    (0..plan.steps.len()).map(follower).collect()
}

/// For each step, the series of stages that it runs with.
fn series(plan: &Plan) -> Vec<Option<Vec<usize>>> {
    let (followers, mut all) = (followers(plan), vec![None; plan.steps.len()]);
    for first in (0..all.len()).filter(|&index| !followers.contains(&Some(index))) {
        let series: Vec<usize> = std::iter::successors(Some(first), |&index| followers[index]).collect();
        series
            .iter()
            .filter(|_| series.len() >= FEWEST_FUSED)
            .for_each(|&index| all[index] = Some(series.clone()));
    }
    all
}

/// What has been made of a step. Within a series, it has neither end.
#[derive(Clone, Copy)]
struct Made {
    input: Option<BlockId>,
    output: Option<BlockId>,
    rates: Rates,
}

/// Adds a step to its series. The last one makes the blocks of them all, and gives the first and the last of those.
fn fuse(
    setup: &mut Setup,
    index: usize,
    series: &[usize],
    stages: &mut Vec<(String, Chain)>,
) -> Result<Option<[BlockId; 2]>> {
    let kind = |index: usize| setup.plan.steps[index].kind;
    let (Some(repeat), Some([into_box, _]), Some([_, out_of_box])) =
        (&kind(index).repeat, kind(series[0]).boxing, kind(index).boxing)
    else {
        bail!("it is no stage");
    };
    let mut stage = Chain::default();
    repeat(setup, &mut stage)?;
    stages.push((setup.name.to_owned(), stage));
    if stages.len() < series.len() {
        return Ok(None);
    }
    let fused = setup.add(StageBlock::new(Fused(std::mem::take(stages)), setup.site.pool.clone()));
    let ends = [into_box(setup)?, out_of_box(setup)?];
    connect(setup.site, (ends[0], "output"), (fused, "input"))?;
    connect(setup.site, (fused, "output"), (ends[1], "input"))?;
    Ok(Some(ends))
}

/// Makes and connects the blocks. Gives the sample rate of the first source.
pub(super) fn assemble(plan: &Plan, site: &mut Site) -> Result<Option<f64>> {
    let (mut made, series) = (Vec::<Made>::new(), series(plan));
    let mut stages: Vec<Vec<(String, Chain)>> = plan.steps.iter().map(|_| Vec::new()).collect();
    for (index, step) in plan.steps.iter().enumerate() {
        let feed = step.feeds.first();
        let mut setup = Setup {
            site,
            plan,
            name: step.name,
            params: &step.params,
            upstream: feed.map_or("", |&(from, _)| plan.steps[from].name),
            input: feed.map(|&(from, port)| plan.steps[from].outputs[port]),
            signal: feed.map(|&(from, _)| made[from].rates).unwrap_or_default(),
        };
        let first = series[index].as_ref().map_or(index, |series| series[0]);
        let build = || match &series[index] {
            Some(series) => fuse(&mut setup, index, series, &mut stages[first]),
            None => (step.kind.build)(&mut setup).map(|id| Some([id; 2])),
        };
        let built = catch_unwind(AssertUnwindSafe(build)).unwrap_or_else(|_| Err(anyhow!("it panicked")));
        let ends = built.map_err(|error| blame(step, error))?;
        made.push(Made { input: None, output: ends.map(|[_, last]| last), rates: setup.signal });
        made[first].input = ends.map(|[first, _]| first);
    }
    for (index, step) in plan.steps.iter().enumerate() {
        let Some(id) = made[index].output else { continue };
        for (port, output) in step.kind.outputs.iter().enumerate() {
            let mut readers = Vec::new();
            for (to, made) in plan.steps.iter().zip(&made) {
                let fed = to.feeds.iter().zip(&to.kind.inputs).filter(|(feed, _)| **feed == (index, port));
                readers.extend(fed.filter_map(|(_, input)| Some((made.input?, input.name))));
            }
            fan_out(site, plan, step, step.outputs[port], (id, output.name), &readers).with_context(
                || {
                    format!(
                        "cannot connect `{}`: its ports, or the next block's, are not as registered",
                        step.name
                    )
                },
            )?;
        }
    }
    Ok(made.first().and_then(|made| made.rates.rate))
}

/// A block with a file fails over its file, and says so. Any other fails over its parameters.
fn blame(step: &Step, error: anyhow::Error) -> anyhow::Error {
    if step.kind.names_its_own_errors() || error.is::<Refusal>() || error.is::<Mistake>() {
        return error;
    }
    Mistake::new(format!("the block `{}` cannot work: {error:#}", step.name)).at(&step.block.name_spot).into()
}

/// Connects an output to any number of inputs.
fn fan_out(
    site: &mut Site,
    plan: &Plan,
    step: &Step,
    item: ItemType,
    from: PortOf,
    readers: &[PortOf],
) -> Result<()> {
    let mut setup = Setup {
        site,
        plan,
        name: step.name,
        params: &step.params,
        upstream: step.name,
        input: Some(item),
        signal: Rates::default(),
    };
    let to = match readers {
        [] => ((item.discard)(&mut setup)?, "input"),
        [only] => *only,
        [first, rest @ ..] => {
            let tee = (item.tee)(&mut setup)?;
            fan_out(site, plan, step, item, (tee, "left"), &[*first])?;
            fan_out(site, plan, step, item, (tee, "right"), rest)?;
            (tee, "input")
        }
    };
    connect(site, from, to)
}

fn connect(site: &mut Site, from: PortOf, to: PortOf) -> Result<()> {
    let connect = AssertUnwindSafe(|| site.flowgraph.stream_dyn(from.0, from.1, to.0, to.1));
    Ok(catch_unwind(connect)
        .map_err(|_| anyhow!("there is no room for a stream buffer in the temporary folder"))??)
}
