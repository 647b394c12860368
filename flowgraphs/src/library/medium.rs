//! The tape model.

use anyhow::{Result, bail, ensure};
use tapeflow_blocks::medium::{
    Adc, Dropout, Dropouts, Fade, Flutter, HeadGains, IdealChannel, Magnetize, Noise, Pace, ParallelAdc,
    ReadHead, Transport, WriteHead,
};

use super::receiver::set_target;
use super::shortcuts;
use crate::registry::Params;
use crate::{BlockType, Mistake, Param, Role, Setup};

const MOST_SAMPLES_PER_BIT: f64 = 160.0;

/// The samples a bit that suit the receiver best, and the number that a recording gets if all else fails.
const PLAYABLE: std::ops::RangeInclusive<f64> = 2.1..=16.0;
const USUAL_SAMPLES_PER_BIT: f64 = 2.5;

pub(super) fn seed() -> Param {
    Param::integer("seed", 0..=i64::MAX, "picks the random numbers").default(1)
}

fn tracks() -> Param {
    Param::integer("tracks", 1..=16, "those that lie side by side, a packet each").default(1)
}

/// A list with a number for each of the `tracks`.
fn for_each_track(setup: &Setup, name: &str, usual: f64) -> Result<Vec<f64>> {
    let tracks: usize = setup.get("tracks")?;
    let list = setup.optional(name)?.unwrap_or(vec![usual; tracks]);
    ensure!(
        list.len() == tracks,
        "`{name}` has {} numbers, not one for each of the {tracks} tracks",
        list.len()
    );
    Ok(list)
}

pub(super) fn adc(setup: &Setup) -> Result<Adc> {
    let sign = if setup.get("invert")? { -1.0 } else { 1.0 };
    Adc::new(sign * setup.get::<f32>("level")?, setup.get("offset")?, setup.get("bits")?)
}

fn with_adc_params(block: BlockType) -> BlockType {
    block
        .param(
            Param::number("level", 0.0..=10.0, "a good track's rms, as a share of full scale")
                .by_preset([0.75, 0.25, 0.25]),
        )
        .param(
            Param::number("offset", -1.0..=1.0, "the DC offset, as a share of full scale")
                .by_preset([0.0, 0.0, 0.05]),
        )
        .param(Param::flag("invert", "turns the polarity over").default(false))
        .param(
            Param::integer("bits", 2..=16, "the resolution; the file may have less")
                .default(16)
                .measuring("resolution", "bits"),
        )
}

/// Tells the blocks after a transport of its sample rate, and gives its samples a bit.
pub(super) fn set_rates(setup: &mut Setup) -> Result<f64> {
    let rate: f64 = setup.get("rate")?;
    setup.set_rate(Some(rate));
    let usual = Some(rate / setup.signal.bit_rate.unwrap_or(setup.get("usual_bit_rate")?))
        .filter(|count| PLAYABLE.contains(count));
    let asked = setup
        .optional("samples_per_bit")?
        .or(setup.optional::<f64>("bit_rate")?.map(|bit_rate| rate / bit_rate));
    let count = asked.or(usual).unwrap_or(USUAL_SAMPLES_PER_BIT);
    ensure!(
        (1.0..=MOST_SAMPLES_PER_BIT).contains(&count),
        "the rates come to {count:.2} samples a bit, and the model makes 1 to {MOST_SAMPLES_PER_BIT}"
    );
    Ok(count)
}

pub(super) fn are_zero(params: Params, names: &[&str]) -> bool {
    names.iter().all(|name| params.get(name).ok() == Some(0.0))
}

/// Whether a transport moves one track at a steady speed, with samples enough for the shortcut.
fn is_steady(params: Params) -> bool {
    let number = |name: &str| params.get::<f64>(name).ok();
    let from_rates = number("rate").zip(number("bit_rate")).map(|(samples, bits)| samples / bits);
    let asked = number("samples_per_bit").or(from_rates);
    are_zero(params, &["flutter", "speed_error"])
        && !params.has("skews")
        && params.get("tracks").ok() == Some(1)
        && asked.is_none_or(|count| count >= Pace::FEWEST_SAMPLES)
}

fn tape() -> Vec<BlockType> {
    vec![
        BlockType::stage("magnetize", "Writes the transitions of a track", |setup| {
            Ok(Magnetize::new(setup.get("jitter")?, setup.get("shift")?, setup.get("seed")?)
                .equalizing(setup.get("plain")?, setup.get("equalize")?)
                .erasing_gaps(setup.get("erase")?))
        })
        .param(
            Param::number("jitter", 0.0..=0.5, "how far each transition strays, in cells rms")
                .by_preset([0.0, 0.01, 0.03])
                .condition("jitter", "cells rms"),
        )
        .param(
            Param::number("shift", -0.5..=0.5, "how early one comes a cell after another, in cells")
                .by_preset([0.0, 0.0, 0.06])
                .measuring("transition shift", "cells"),
        )
        .param(
            Param::number(
                "equalize",
                0.0..=0.4,
                "write equalization: each cell starts with the opposite level for this share of it",
            )
            .default(0),
        )
        .param(
            Param::integer(
                "plain",
                0..=1 << 20,
                "the cells at the start of a track that are written without it",
            )
            .default(0),
        )
        .param(Param::flag("erase", "the write current stays on in the gaps, and erases them").default(false))
        .param(seed())
        .role(shortcuts::MAGNETIZE)
        .faultless_if(|params| {
            are_zero(params, &["jitter", "shift", "equalize"]) && params.get("erase").ok() == Some(false)
        }),
        BlockType::serial("transport", "Moves the tracks past the head", |setup| {
            let flutter =
                Flutter::new(setup.get("flutter")?, setup.get("flutter_period")?, setup.get("seed")?);
            let samples_per_bit = set_rates(setup)? / (1.0 + setup.get::<f64>("speed_error")?);
            let skews = for_each_track(setup, "skews", 0.0)?;
            Transport::new(samples_per_bit, setup.get("gap")?, flutter).side_by_side(skews)
        })
        .param(Param::number("rate", 1.0..=1e12, "samples a second").default("40e6"))
        .param(
            Param::number(
                "samples_per_bit",
                1.0..=MOST_SAMPLES_PER_BIT,
                "sets the bit rate from the sample rate",
            )
            .optional()
            .measuring("sampling", "samples a bit"),
        )
        .param(Param::number("bit_rate", 1.0..=1e11, "bits a second on the tape").optional())
        .param(
            Param::number(
                "usual_bit_rate",
                1.0..=1e11,
                "holds without either, if it gives 2.1 to 16 samples a bit; else there are 2.5",
            )
            .default("16e6"),
        )
        .param(Param::number("gap", 0.0..=1e6, "the cells of silence between tracks").default(6000))
        .param(
            Param::number("speed_error", -0.5..=0.5, "how much too fast the tape runs")
                .by_preset([0.0, 0.0, 0.01]),
        )
        .param(
            Param::number("flutter", 0.0..=0.2, "the peak wavering of the speed")
                .by_preset([0.0, 0.0005, 0.003])
                .measuring("flutter", "of the speed"),
        )
        .param(Param::number("flutter_period", 100.0..=1e9, "the cells in a cycle of it").default(150_000))
        .param(tracks())
        .param(Param::list("skews", 1, "the cells by which each of those is late").optional())
        .param(seed())
        .role(shortcuts::TRANSPORT)
        .faultless_if(is_steady),
    ]
}

fn heads() -> Vec<BlockType> {
    vec![
        BlockType::stage("write_head", "Gives the write current: the magnetization itself", |_| {
            Ok(WriteHead)
        })
        .role(Role::HEAD)
        .role(shortcuts::WRITE_HEAD),
        BlockType::stage(
            "read_head",
            "Gives a pulse for each transition, with the losses of head and amplifier",
            |setup| {
                let mut head = ReadHead::default();
                head.pw50 = setup.get("pw50")?;
                head.pw50_spread = setup.get("pw50_spread")?;
                head.gap = setup.get("gap")?;
                head.resonance = setup.get("resonance")?;
                head.q = setup.get("q")?;
                head.low_cut = setup.get("low_cut")?;
                head.asymmetry = setup.get("asymmetry")?;
                head.differentiate = setup.get("differentiate")?;
                head.is_equalized = setup.get::<String>("tap")? == "equalizer";
                head.pw50_drift = setup.get("pw50_drift")?;
                head.group_delay = setup.get("group_delay")?;
                head.echo = setup.get("echo")?;
                head.echo_cells = setup.get("echo_cells")?;
                Ok(head)
            },
        )
        .param(
            Param::number("pw50", 0.1..=6.0, "a pulse's width at half height, in cells")
                .by_preset([1.6, 1.6, 1.9])
                .condition("PW50", "cells"),
        )
        .param(
            Param::number("pw50_spread", 0.0..=2.0, "how much wider on the odd tracks")
                .by_preset([0.0, 0.0, 0.1]),
        )
        .param(Param::number("gap", 0.0..=2.0, "the gap's length, in cells").default(0.55))
        .param(
            Param::number("resonance", 0.1..=100.0, "the head's resonance, as a share of the bit rate")
                .default(0.7),
        )
        .param(Param::number("q", 0.1..=10.0, "its sharpness").default(0.8))
        .param(
            Param::number("low_cut", 0.0..=0.1, "the low-frequency corner, as a share of the bit rate")
                .by_preset([0.0, 0.001, 0.002]),
        )
        .param(
            Param::number(
                "asymmetry",
                -0.5..=0.5,
                "positive pulses are this much higher, and negative ones lower",
            )
            .by_preset([0.0, 0.0, 0.04])
            .measuring("asymmetry", ""),
        )
        .param(Param::flag("differentiate", "the amplifier differentiates").default(false))
        .param(
            Param::choice("tap", &["head", "equalizer"], "what in the deck the signal is taken after")
                .default("head"),
        )
        .param(
            Param::number("pw50_drift", -1.0..=1.0, "how much wider the pulses get with each track")
                .default(0),
        )
        .param(
            Param::number("group_delay", -8.0..=8.0, "the cells by which half the bit rate is late")
                .default(0)
                .measuring("group delay", "cells"),
        )
        .param(
            Param::number("echo", -0.9..=0.9, "an echo's size, as a share of the signal")
                .default(0)
                .measuring("echo", "of the signal"),
        )
        .param(Param::number("echo_cells", -40.0..=40.0, "its delay").default(19))
        .role(Role::HEAD),
    ]
}

fn contact() -> Vec<BlockType> {
    vec![
        BlockType::stage("head_gains", "Gives each head its own level", |setup| {
            Ok(HeadGains(setup.optional("gains")?.unwrap_or_default()))
        })
        .param(
            Param::list("gains", 1, "for the heads that the tracks go to in turn; 0 is a dead one")
                .optional(),
        ),
        BlockType::stage(
            "fade",
            "Makes the heads unequal, and the level sag toward a track's ends",
            |setup| {
                Ok(Fade::new(setup.get("sag")?, setup.get("imbalance_db")?).with_dip(setup.get("dip_db")?))
            },
        )
        .param(
            Param::number("sag", 0.0..=1.0, "the share of the level that the ends lose")
                .by_preset([0.0, 0.0, 0.2]),
        )
        .param(
            Param::number("imbalance_db", -40.0..=40.0, "how much weaker the odd tracks are")
                .by_preset([0.0, 0.0, 2.0]),
        )
        .param(
            Param::number("dip_db", 0.0..=60.0, "how much the middle of a track loses by mistracking")
                .default(0),
        )
        .faultless_if(|params| are_zero(params, &["sag", "imbalance_db", "dip_db"])),
        BlockType::stage("dropouts", "Takes the signal away in places, or for whole tracks", |setup| {
            let mut dropouts = Dropouts::default();
            dropouts.per_track = setup.get("per_track")?;
            dropouts.mean_cells = setup.get("mean_cells")?;
            dropouts.depth_db = setup.get("depth_db")?;
            dropouts.seed = setup.get("seed")?;
            for [track, first_cell, cells] in setup.optional::<Vec<[f64; 3]>>("at")?.unwrap_or_default() {
                dropouts.placed.push(Dropout::new(track as u64, first_cell, cells));
            }
            let lost = setup.optional::<Vec<f64>>("lost_tracks")?.unwrap_or_default();
            dropouts.placed.extend(lost.iter().map(|&track| Dropout::whole(track as u64)));
            Ok(dropouts)
        })
        .param(
            Param::number("per_track", 0.0..=1000.0, "the mean number of random dropouts in a track")
                .by_preset([0.0, 0.0, 1.0]),
        )
        .param(
            Param::number("mean_cells", 1.0..=1e6, "their mean length; none has more than three times it")
                .default(600),
        )
        .param(Param::number("depth_db", 0.0..=200.0, "how much they weaken the signal").default(30))
        .param(
            Param::list("at", 3, "total dropouts, each `[track, first cell, cells]`; tracks count from 0")
                .optional(),
        )
        .param(Param::list("lost_tracks", 1, "tracks that give no signal").optional())
        .param(seed())
        .faultless_if(|params| {
            are_zero(params, &["per_track"]) && !params.has("at") && !params.has("lost_tracks")
        }),
    ]
}

fn electronics() -> Vec<BlockType> {
    vec![
        BlockType::stage("noise", "Adds white noise", |setup| {
            Ok(Noise::new(setup.get("snr_db")?, setup.get("seed")?))
        })
        .param(
            Param::number(
                "snr_db",
                -20.0..=f64::INFINITY,
                "a good track's power over the noise below half the bit rate",
            )
            .by_preset([f64::INFINITY, 26.0, 21.0])
            .condition("SNR", "dB"),
        )
        .param(seed())
        .faultless_if(|params| params.get("snr_db").ok() == Some(f64::INFINITY)),
        with_adc_params(BlockType::serial("adc", "Digitizes the signal", |setup| adc(setup))).role(Role::ADC),
        with_adc_params(BlockType::serial(
            "parallel_adc",
            "Digitizes tracks that lie side by side, as frames",
            |setup| {
                let gains: Vec<f32> =
                    for_each_track(setup, "gains", 1.0)?.into_iter().map(|gain| gain as f32).collect();
                ParallelAdc::new(adc(setup)?, &gains)
            },
        ))
        .param(tracks())
        .param(Param::list("gains", 1, "one for each of those, which acts on its noise too").optional()),
    ]
}

fn ideal_channel(setup: &mut Setup) -> Result<IdealChannel> {
    let Some(target) = set_target(setup)?.fixed() else {
        let words = format!("`{}` has no head to fit a generalized target to", setup.name);
        bail!(Mistake::new(words).help("give it pr4, epr4, e2pr4 or taps like 1,1,-1,-1"));
    };
    Ok(IdealChannel::new(setup.get("snr_db")?, setup.get("seed")?).with_target(target))
}

pub(super) fn blocks() -> Vec<BlockType> {
    let ideal = BlockType::stage(
        "ideal_channel",
        "An exact target with a perfect clock, in white noise",
        ideal_channel,
    )
    .param(
        Param::number("snr_db", -20.0..=200.0, "the power of the cells over that of the noise")
            .default(15)
            .condition("SNR", "dB"),
    )
    .param(
        Param::text("target", "`pr4`, `epr4`, `e2pr4`, or taps like `1,1,-1,-1`")
            .or_numbers()
            .default("pr4")
            .measuring("target", ""),
    )
    .param(seed());
    [tape(), heads(), contact(), electronics()].into_iter().flatten().chain([ideal]).collect()
}
