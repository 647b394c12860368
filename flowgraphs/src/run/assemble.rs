//! From a checked graph to a FutureSDR flowgraph.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow, bail};
use futuresdr::runtime::BlockId;
use tapeflow_blocks::runtime::fused::Fused;
use tapeflow_blocks::runtime::{Account, Chain, StageBlock};

use crate::Setup;
use crate::library::SHORTCUTS;
use crate::registry::{ItemType, Members, Plan, PortOf, Rates, Shortcut, Site};

/// Steps in a row that become one block.
#[derive(Clone)]
struct Group {
    steps: Vec<usize>,
    /// Without one, they are stages that run as one job.
    shortcut: Option<&'static Shortcut>,
}

/// For each step, the group that it runs with.
fn groups(plan: &Plan) -> Vec<Option<Group>> {
    let mut all: Vec<Option<Group>> = vec![None; plan.steps.len()];
    let enter = |all: &mut [Option<Group>], group: Group| {
        group.steps.iter().for_each(|&index| all[index] = Some(group.clone()));
    };
    for first in 0..all.len() {
        for shortcut in &SHORTCUTS {
            if let Some(steps) = (shortcut.find)(plan, first) {
                enter(&mut all, Group { steps, shortcut: Some(shortcut) });
            }
        }
    }
    for first in 0..all.len() {
        let is_free_stage = |&index: &usize| plan.steps[index].kind.boxing.is_some() && all[index].is_none();
        let run = std::iter::successors(Some(first), |&index| plan.only_reader(index));
        let steps: Vec<usize> = run.take_while(is_free_stage).collect();
        if steps.len() > 1 {
            enter(&mut all, Group { steps, shortcut: None });
        }
    }
    all
}

/// What has been made of a step. Within a group, it has neither end.
#[derive(Clone)]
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
    stages: &mut Vec<(String, Chain, Account)>,
) -> Result<Option<[BlockId; 2]>> {
    let kind = |index: usize| setup.plan.steps[index].kind;
    let (Some(repeat), Some([into_box, _]), Some([_, out_of_box])) =
        (&kind(index).repeat, kind(series[0]).boxing, kind(index).boxing)
    else {
        bail!("it is no stage");
    };
    let mut stage = Chain::default();
    repeat(setup, &mut stage)?;
    stages.push((setup.name.to_owned(), stage, setup.site.costs.parallel(setup.name)));
    if stages.len() < series.len() {
        return Ok(None);
    }
    let fused = setup.add(StageBlock::new(Fused(std::mem::take(stages)), setup.site.pool.clone()));
    let ends = [into_box(setup)?, out_of_box(setup)?];
    setup.site.connect((ends[0], "output"), (fused, "input"))?;
    setup.site.connect((fused, "output"), (ends[1], "input"))?;
    Ok(Some(ends))
}

/// Makes and connects the blocks. Gives the sample rate of the first source.
pub(super) fn assemble(plan: &Plan, site: &mut Site) -> Result<Option<f64>> {
    let mut made = Vec::<Made>::new();
    let groups = groups(plan);
    let mut stages: Vec<Vec<(String, Chain, Account)>> = plan.steps.iter().map(|_| Vec::new()).collect();
    for (index, step) in plan.steps.iter().enumerate() {
        let mut rates = step.feeds.first().map(|&(from, _)| made[from].rates.clone()).unwrap_or_default();
        let first = groups[index].as_ref().map_or(index, |group| group.steps[0]);
        let build = || match &groups[index] {
            Some(Group { steps, shortcut: Some(shortcut) }) if steps.last() == Some(&index) => {
                let mut members = Members { site, plan, steps, signal: rates.clone() };
                let ends = (shortcut.build)(&mut members)?;
                rates = members.signal;
                Ok(Some(ends))
            }
            Some(Group { shortcut: Some(_), .. }) => Ok(None),
            group => {
                let mut setup = Setup::of(step, site, plan, rates.clone());
                let ends = match group {
                    Some(group) => fuse(&mut setup, index, &group.steps, &mut stages[first]),
                    None => (step.kind.build)(&mut setup).map(Some),
                };
                rates = setup.signal;
                ends.map_err(|error| step.blame(error))
            }
        };
        let ends = catch_unwind(AssertUnwindSafe(build))
            .unwrap_or_else(|_| Err(step.blame(anyhow!("it panicked"))))?;
        if step.outputs.iter().any(ItemType::is_plain) {
            // A plain stream has lost its places in the capture.
            rates.coverage = Default::default();
        }
        made.push(Made { input: None, output: ends.map(|[_, last]| last), rates });
        made[first].input = ends.map(|[first, _]| first);
    }
    for (index, step) in plan.steps.iter().enumerate() {
        let Some(id) = made[index].output else { continue };
        let mut setup = Setup::of(step, site, plan, Rates::default());
        for (port, output) in step.kind.outputs.iter().enumerate() {
            let mut readers = Vec::new();
            for (to, made) in plan.steps.iter().zip(&made) {
                let fed = to.feeds.iter().zip(&to.kind.inputs).filter(|(feed, _)| **feed == (index, port));
                readers.extend(fed.filter_map(|(_, input)| Some((made.input?, input.name))));
            }
            fan_out(&mut setup, step.outputs[port], (id, output.name), &readers).with_context(|| {
                format!(
                    "cannot connect `{}`: its ports, or the next block's, are not as registered",
                    step.name
                )
            })?;
        }
    }
    let source = groups.first().and_then(|group| group.as_ref()?.steps.last()).unwrap_or(&0);
    Ok(made.get(*source).and_then(|made| made.rates.rate))
}

/// Connects an output to any number of inputs.
fn fan_out(setup: &mut Setup, item: ItemType, from: PortOf, readers: &[PortOf]) -> Result<()> {
    let to = match readers {
        [] => ((item.discard)(setup)?, "input"),
        [only] => *only,
        [first, rest @ ..] => {
            let tee = (item.tee)(setup)?;
            fan_out(setup, item, (tee, "left"), &[*first])?;
            fan_out(setup, item, (tee, "right"), rest)?;
            (tee, "input")
        }
    };
    setup.site.connect(from, to)
}
