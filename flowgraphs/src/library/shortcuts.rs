//! The runs of blocks that have a quicker way.

use anyhow::Result;
use futuresdr::runtime::BlockId;
use tapeflow_blocks::capture::StoredSink;
use tapeflow_blocks::channel::DirectAcquire;
use tapeflow_blocks::medium::{Pace, WriteSignal};
use tapeflow_blocks::runtime::{SerialBlock, SinkBlock, StageBlock};

use super::files::{self, Capture};
use super::{medium, pilots, receiver};
use crate::graph::{Plan, Step};
use crate::run::{Members, Shortcut};

pub(crate) static SHORTCUTS: [Shortcut; 2] = [
    Shortcut { find: find_direct_acquire, build: direct_acquire },
    Shortcut { find: find_write_signal, build: write_signal },
];

fn find_direct_acquire(plan: &Plan, first: usize) -> Option<Vec<usize>> {
    let (steps, kinds): (Vec<usize>, Vec<&str>) =
        plan.standard_run(first).take(2).map(|(index, step)| (index, step.kind.name)).unzip();
    (kinds == ["capture_source", "acquire"]).then_some(steps)
}

fn direct_acquire(members: &mut Members) -> Result<[BlockId; 2]> {
    let (name, capture) =
        members.with("capture_source", |setup| Ok((setup.name.to_owned(), files::open_capture(setup)?)))?;
    members.with("acquire", |setup| {
        let acquire = receiver::acquire(setup)?;
        match capture {
            Capture::File(source) => {
                let watch = setup.site.watch.clone();
                let block = DirectAcquire::new((&name, source), acquire, move || watch.is_stopping());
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

/// Whether a block of the tape model leaves the write signal as the bits have it.
fn is_faultless(step: &Step) -> bool {
    let number = |name: &str| step.params.get(name).and_then(toml::Value::as_float);
    let are_zero = |names: &[&str]| names.iter().all(|name| number(name) == Some(0.0));
    let lacks = |names: &[&str]| names.iter().all(|&name| !step.params.contains_key(name));
    match step.kind.name {
        "magnetize" => are_zero(&["jitter", "shift", "equalize"]),
        "off_track" => are_zero(&["offset"]),
        "transport" => {
            let from_rates = number("rate").zip(number("bit_rate")).map(|(samples, bits)| samples / bits);
            let asked = number("samples_per_bit").or(from_rates);
            are_zero(&["flutter", "speed_error"])
                && lacks(&["skews"])
                && step.params.get("tracks").and_then(toml::Value::as_integer) == Some(1)
                && asked.is_none_or(|count| count >= Pace::FEWEST_SAMPLES)
        }
        "fade" => are_zero(&["sag", "imbalance_db"]),
        "dropouts" => are_zero(&["per_track"]) && lacks(&["at", "lost_tracks"]),
        "noise" => number("snr_db") == Some(f64::INFINITY),
        kind => ["add_pilot", "write_head", "adc", "capture_sink"].contains(&kind),
    }
}

fn find_write_signal(plan: &Plan, first: usize) -> Option<Vec<usize>> {
    let run = plan.standard_run(first).take_while(|(_, step)| is_faultless(step));
    let (steps, mut kinds): (Vec<usize>, Vec<&str>) =
        run.map(|(index, step)| (index, step.kind.name)).unzip();
    let is_steered =
        plan.steps.iter().any(|step| step.kind.name != "off_track" && step.params.contains_key("knob"));
    kinds.retain(|kind| !["off_track", "fade", "dropouts", "noise"].contains(kind));
    let fits = matches!(
        kinds[..],
        ["magnetize", "transport", "write_head", "adc", "capture_sink"]
            | ["magnetize", "add_pilot", "transport", "write_head", "adc", "capture_sink"]
    );
    // Its packets are pieces of one track, and overlap.
    let is_continuous = plan.steps.iter().any(|step| step.kind.name == "pack_bits");
    (fits && !is_continuous && plan.steps[first].kind.name == "magnetize" && !is_steered).then_some(steps)
}

fn write_signal(members: &mut Members) -> Result<[BlockId; 2]> {
    let pilot = members.has("add_pilot").then(|| members.with("add_pilot", |setup| pilots::add_pilot(setup)));
    let pilot = pilot.transpose()?;
    let (samples_per_bit, gap) =
        members.with("transport", |setup| Ok((medium::set_rates(setup)?, setup.get("gap")?)))?;
    let adc = members.with("adc", |setup| medium::adc(setup))?;
    let sink = StoredSink(members.with("capture_sink", |setup| files::capture_sink(setup))?);
    let signal = WriteSignal { pilot, adc, sample_type: sink.sample_type() };
    let blocks = [
        members
            .with("transport", |setup| Ok(setup.add(SerialBlock::new(Pace::new(samples_per_bit, gap)?))))?,
        members.with("write_head", |setup| {
            let pool = setup.pool();
            Ok(setup.add(StageBlock::new(signal, pool)))
        })?,
        members.with("capture_sink", |setup| Ok(setup.add(SinkBlock::new(sink))))?,
    ];
    blocks.windows(2).try_for_each(|pair| members.site.connect((pair[0], "output"), (pair[1], "input")))?;
    Ok([blocks[0], blocks[2]])
}
