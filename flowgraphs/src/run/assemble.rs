//! From a checked graph to a FutureSDR flowgraph.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::BlockId;
use tapeflow_blocks::output::Refusal;

use crate::graph::{Plan, Step};
use crate::registry::{ItemType, Rates, Site};
use crate::{Mistake, Setup};

type PortOf = (BlockId, &'static str);

/// Makes and connects the blocks. Gives the sample rate of the first source.
pub(super) fn assemble(plan: &Plan, site: &mut Site) -> Result<Option<f64>> {
    let mut made: Vec<(BlockId, Rates)> = Vec::new();
    for step in &plan.steps {
        let feed = step.feeds.first();
        let mut setup = Setup {
            site,
            plan,
            name: step.name,
            params: &step.params,
            upstream: feed.map_or("", |&(from, _)| plan.steps[from].name),
            input: feed.map(|&(from, port)| plan.steps[from].outputs[port]),
            signal: feed.map(|&(from, _)| made[from].1).unwrap_or_default(),
        };
        let built = catch_unwind(AssertUnwindSafe(|| (step.kind.build)(&mut setup)))
            .unwrap_or_else(|_| Err(anyhow!("it panicked")));
        made.push((built.map_err(|error| blame(step, error))?, setup.signal));
    }

    for (index, step) in plan.steps.iter().enumerate() {
        for (port, output) in step.kind.outputs.iter().enumerate() {
            let mut readers = Vec::new();
            for (to, &(id, _)) in plan.steps.iter().zip(&made) {
                let fed = to.feeds.iter().zip(&to.kind.inputs).filter(|(feed, _)| **feed == (index, port));
                readers.extend(fed.map(|(_, input)| (id, input.name)));
            }
            fan_out(site, plan, step, step.outputs[port], (made[index].0, output.name), &readers)
                .with_context(|| {
                    format!(
                        "cannot connect `{}`: its ports, or the next block's, are not as registered",
                        step.name
                    )
                })?;
        }
    }
    Ok(made.first().and_then(|&(_, rates)| rates.rate))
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
    let connect = AssertUnwindSafe(|| site.flowgraph.stream_dyn(from.0, from.1, to.0, to.1));
    Ok(catch_unwind(connect)
        .map_err(|_| anyhow!("there is no room for a stream buffer in the temporary folder"))??)
}
