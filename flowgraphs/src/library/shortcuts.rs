//! The runs of blocks that have a quicker way.

use anyhow::Result;
use futuresdr::runtime::BlockId;
use tapeflow_blocks::capture::StoredSink;
use tapeflow_blocks::channel::DirectAcquire;
use tapeflow_blocks::medium::{Pace, WriteSignal};
use tapeflow_blocks::runtime::{SerialBlock, SinkBlock, StageBlock};

use super::files::{self, Capture};
use super::{medium, pilots, receiver};
use crate::registry::{Members, Params, Plan, Role, Shortcut, Step};

/// The blocks that the shortcuts stand for.
pub(super) const MAGNETIZE: Role = Role::local("magnetize");
pub(super) const PILOT: Role = Role::local("pilot");
pub(super) const TRANSPORT: Role = Role::local("transport");
pub(super) const WRITE_HEAD: Role = Role::local("write_head");

/// Its packets are pieces of one track that overlap, which the write signal's shortcut cannot join.
pub(super) const OVERLAPPING: Role = Role::local("overlapping");

pub(crate) static SHORTCUTS: [Shortcut; 2] = [
    Shortcut { find: find_direct_acquire, build: direct_acquire },
    Shortcut { find: find_write_signal, build: write_signal },
];

fn find_direct_acquire(plan: &Plan, first: usize) -> Option<Vec<usize>> {
    let run = plan.standard_run(first).zip([Role::CAPTURE, Role::ACQUIRE]);
    let steps: Vec<usize> =
        run.map_while(|((index, step), role)| step.has_role(role).then_some(index)).collect();
    (steps.len() == 2).then_some(steps)
}

fn direct_acquire(members: &mut Members) -> Result<[BlockId; 2]> {
    let (name, capture) =
        members.with(Role::CAPTURE, |setup| Ok((setup.name.to_owned(), files::open_capture(setup)?)))?;
    members.with(Role::ACQUIRE, |setup| {
        let acquire = receiver::acquire(setup)?;
        match capture {
            Capture::File(source) => {
                let watch = setup.site.watch.clone();
                let block = DirectAcquire::new((&name, source), acquire, move || watch.is_stopping());
                let block = block.reading_on(setup.pool());
                Ok([setup.add_ending_by_itself(block); 2])
            }
            Capture::Live(source) => {
                let block = setup.add(SerialBlock::new(acquire));
                setup.site.connect((source, "output"), (block, "input"))?;
                Ok([source, block])
            }
        }
    })
}

fn find_write_signal(plan: &Plan, first: usize) -> Option<Vec<usize>> {
    const PLAIN: [Role; 5] = [MAGNETIZE, TRANSPORT, WRITE_HEAD, Role::ADC, Role::CAPTURE_SINK];
    const WITH_PILOT: [Role; 6] = [MAGNETIZE, PILOT, TRANSPORT, WRITE_HEAD, Role::ADC, Role::CAPTURE_SINK];
    let role_of = |step: &Step| WITH_PILOT.into_iter().find(|&role| step.has_role(role));
    let is_faultless = |step: &Step| {
        step.kind.is_faultless.map_or(role_of(step).is_some(), |holds| holds(Params(&step.params)))
    };
    let run = plan.standard_run(first).take_while(|(_, step)| is_faultless(step));
    let steps: Vec<usize> = run.map(|(index, _)| index).collect();
    let roles: Vec<Role> = steps.iter().filter_map(|&index| role_of(&plan.steps[index])).collect();
    let fits = plan.steps[first].has_role(MAGNETIZE) && (roles == PLAIN || roles == WITH_PILOT);
    let steers = |step: &Step| step.kind.is_faultless.is_none() && step.params.contains_key("knob");
    let is_ruled_out = plan.steps.iter().any(|step| steers(step) || step.has_role(OVERLAPPING));
    (fits && !is_ruled_out).then_some(steps)
}

fn write_signal(members: &mut Members) -> Result<[BlockId; 2]> {
    let pilot = members.has(PILOT).then(|| members.with(PILOT, |setup| pilots::add_pilot(setup)));
    let pilot = pilot.transpose()?;
    let (samples_per_bit, gap) =
        members.with(TRANSPORT, |setup| Ok((medium::set_rates(setup)?, setup.get("gap")?)))?;
    let adc = members.with(Role::ADC, |setup| medium::adc(setup))?;
    let sink = StoredSink(members.with(Role::CAPTURE_SINK, |setup| files::capture_sink(setup))?);
    let signal = WriteSignal { pilot, adc, sample_type: sink.sample_type() };
    let blocks = [
        members.with(TRANSPORT, |setup| Ok(setup.add(SerialBlock::new(Pace::new(samples_per_bit, gap)?))))?,
        members.with(WRITE_HEAD, |setup| {
            let pool = setup.pool();
            Ok(setup.add(StageBlock::new(signal, pool)))
        })?,
        members.with(Role::CAPTURE_SINK, |setup| Ok(setup.add(SinkBlock::new(sink))))?,
    ];
    blocks.windows(2).try_for_each(|pair| members.site.connect((pair[0], "output"), (pair[1], "input")))?;
    Ok([blocks[0], blocks[2]])
}
