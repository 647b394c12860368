//! Pilot tones and tracking.

use anyhow::{Context, Result};
use tapeflow_blocks::channel::pilot::{PilotReport, Servo, ToneCanceller, ToneTracker};
use tapeflow_blocks::medium::{AddPilot, OffTrack};

use super::medium::are_zero;
use super::shortcuts;
use crate::registry::PathRole;
use crate::{BlockType, Param, Setup};

/// The cycles of a pilot in a track: 455 in a revolution of six heads.
const USUAL_CYCLES: f64 = 455.0 / 6.0;

fn with_tone(block: BlockType) -> BlockType {
    block.param(Param::number("frequency", 1e-3..=1e11, "the tone's nominal frequency, in Hz")).param(
        Param::number(
            "cycles",
            4.0..=1e5,
            "the cycles in a reading; the tone must be within one part in this of nominal",
        )
        .default(32),
    )
}

fn tracker(setup: &Setup) -> Result<ToneTracker> {
    let rate = setup.rate().context("it needs the sample rate. Give --rate")?;
    ToneTracker::new(setup.get::<f64>("frequency")? / rate, setup.get("cycles")?)
}

pub(super) fn add_pilot(setup: &Setup) -> Result<AddPilot> {
    Ok(AddPilot::new(setup.get("amplitude")?, setup.get("cycles")?, setup.get("phase")?))
}

pub(super) fn blocks() -> Vec<BlockType> {
    let knob = || Param::text("knob", "the name by which a servo steers a head").default("tracking");
    vec![
        with_tone(BlockType::serial("tone_tracker", "Gives a tone's frequency, phase and level", |setup| {
            tracker(setup)
        })),
        with_tone(BlockType::serial("tone_cancel", "Takes a tone out of the signal", |setup| {
            tracker(setup).map(ToneCanceller::new)
        })),
        BlockType::sink("pilot_report", "Puts the mean of the readings in the report", |setup| {
            PilotReport::new(
                setup.ledger().clone(),
                setup.side_output("table")?,
                setup.rate(),
                setup.get("provisional")?,
            )
        })
        .param(Param::side_file("table", PathRole::Output, "gets each reading, as CSV"))
        .param(
            Param::flag("provisional", "marks the error as resting on a guess about the format")
                .default(false),
        ),
        BlockType::sink("servo", "Steers the model's head against the tracking error", |setup| {
            Ok(Servo::new(setup.knob()?, setup.get("gain")?))
        })
        .param(
            Param::number("gain", 0.0..=1.0, "the share of each reading's error that it takes out")
                .default(0.004),
        )
        .param(knob()),
        BlockType::stage("add_pilot", "Adds a sine wave to the magnetization", |setup| add_pilot(setup))
            .param(Param::number("amplitude", 0.0..=1.0, "as a share of the data's").default(0.07))
            .param(Param::number("cycles", 0.0..=1e5, "in a track").default(USUAL_CYCLES))
            .param(
                Param::number("phase", -360.0..=360.0, "at the start of the first track, in degrees")
                    .default(6),
            )
            .role(shortcuts::PILOT),
        BlockType::serial(
            "off_track",
            "Moves the head off its track, so that it picks up a neighbour",
            |setup| Ok(OffTrack::new(setup.get("offset")?, setup.knob()?)),
        )
        .param(Param::number("offset", -1.0..=1.0, "in track pitches, toward the next track").default(0))
        .param(knob())
        .faultless_if(|params| are_zero(params, &["offset"])),
    ]
}
