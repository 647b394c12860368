//! The bench of the tape model: what lies between the heads and the digitizer.

use anyhow::{Context, Result, ensure};
use tapeflow_blocks::medium::{Amplifier, HeadChannels, Interference};

use super::counts;
use super::medium::{are_zero, seed};
use crate::{BlockType, Param, Role, Setup};

fn interference(setup: &mut Setup) -> Result<Interference> {
    let in_samples = |hertz: f64| {
        let rate = setup.rate().context("a frequency needs the sample rate")?;
        ensure!((0.0..rate / 2.0).contains(&hertz), "{hertz} Hz is not below half the sample rate");
        Ok(hertz / rate)
    };
    let mut all = Interference::default();
    for [hertz, decibels] in setup.optional::<Vec<[f64; 2]>>("tones")?.unwrap_or_default() {
        all = all.with_tone(in_samples(hertz)?, decibels);
    }
    if let Some(decibels) = setup.optional("hum_db")? {
        all = all.with_hum(in_samples(setup.get("hum_hz")?)?, decibels);
    }
    if let Some(decibels) = setup.optional("noise_db")? {
        all = all.with_noise(decibels, setup.get("noise_corner")?, setup.get("seed")?);
    }
    Ok(all)
}

fn head_channels(setup: &mut Setup) -> Result<HeadChannels> {
    let channels: usize = setup.get("channels")?;
    let wiring = counts(setup, "wiring")?.unwrap_or((0..channels).collect());
    ensure!(
        wiring.iter().max() == Some(&(channels - 1)),
        "`wiring` must name the channels 0 to {}",
        channels - 1
    );
    HeadChannels::new(wiring, setup.get("overlap")?, setup.get("together")?)
}

pub(super) fn blocks() -> Vec<BlockType> {
    let level = |name, meaning| Param::number(name, -100.0..=40.0, meaning).optional();
    vec![
        BlockType::stage("amplifier", "Adds the step of each head switch, and saturates", |setup| {
            let mut amplifier = Amplifier::default();
            amplifier.switch_step = setup.get("switch_step")?;
            amplifier.saturation = setup.optional("saturation")?;
            Ok(amplifier)
        })
        .param(
            Param::number("switch_step", 0.0..=100.0, "just before each track, in times the signal's rms")
                .default(0),
        )
        .param(
            Param::number("saturation", 0.1..=100.0, "the level that the output approaches, likewise")
                .optional(),
        )
        .faultless_if(|params| are_zero(params, &["switch_step"]) && !params.has("saturation")),
        BlockType::stage("interference", "Adds steady tones, hum and coloured noise", interference)
            .param(Param::list("tones", 2, "each `[hertz, decibels over a good track]`").optional())
            .param(level("hum_db", "the hum, over a good track"))
            .param(Param::number("hum_hz", 1.0..=1e6, "the frequency of the mains").default(50))
            .param(level("noise_db", "the coloured noise, over a good track"))
            .param(
                Param::number(
                    "noise_corner",
                    1e-5..=10.0,
                    "where that starts to fall, as a share of the bit rate",
                )
                .default(0.05),
            )
            .param(seed())
            .role(Role::INTERFERENCE)
            .faultless_if(|params| ["tones", "hum_db", "noise_db"].iter().all(|name| !params.has(name))),
        BlockType::serial(
            "head_channels",
            "Gives each head a channel, as runs of packets that lie side by side",
            head_channels,
        )
        .param(Param::integer("channels", 1..=16, "those of the capture").default(2))
        .param(
            Param::list("wiring", 1, "the channel of each head in turn; else each has its own, in order")
                .optional(),
        )
        .param(
            Param::number("overlap", 0.0..=0.95, "the share of a track that is left when the next starts")
                .default(0.17),
        )
        .param(Param::integer("together", 1..=16, "the heads that start at once").default(1)),
    ]
}
