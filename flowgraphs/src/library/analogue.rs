//! The general blocks for analogue signals.

use anyhow::{Context, Result, bail};
use tapeflow_blocks::analogue::*;
use tapeflow_blocks::video::BySystem;

use crate::registry::Params;
use crate::{BlockType, Param, Setup};

const HERTZ: std::ops::RangeInclusive<f64> = 1e-3..=1e11;

pub(super) fn signal() -> Param {
    Param::text("signal", "the name of the one that it reads").default("rf")
}

/// A list with one number, or NTSC's and PAL's.
pub(super) fn by_system(setup: &Setup, name: &str) -> Result<BySystem> {
    by_system_in(Params(setup.params), name)
}

pub(super) fn by_system_in(params: Params, name: &str) -> Result<BySystem> {
    BySystem::new(&params.get::<Vec<f64>>(name)?).with_context(|| format!("`{name}`"))
}

fn with_route(block: BlockType) -> BlockType {
    block
        .param(signal())
        .param(Param::text("to", "the name of the result, if it is not to replace that").optional())
}

fn routed<O>(setup: &Setup, operation: O) -> Result<Routed<O>> {
    let from: String = setup.get("signal")?;
    Ok(Routed::new(&from, setup.optional::<String>("to")?.as_ref().unwrap_or(&from), operation))
}

pub(super) fn fallback(meaning: &'static str) -> Param {
    Param::flag("fallback", meaning).default(false)
}

/// A trial tells which format a tape is, so it has no fallback.
pub(super) fn when(setup: &Setup) -> Result<When> {
    Ok(match (setup.get("fallback")?, setup.site.is_trial) {
        (false, _) => When::Always,
        (true, false) => When::WithoutSync,
        (true, true) => When::Never,
    })
}

pub(super) fn operation<O: Operation>(
    name: &'static str,
    summary: &'static str,
    make: impl Fn(&Setup) -> Result<O> + Send + Sync + 'static,
) -> BlockType {
    with_route(BlockType::stage(name, summary, move |setup| {
        Ok(routed(setup, make(setup)?)?.only(when(setup)?))
    }))
    .param(fallback("works only on pieces in which no television sync has been found"))
}

fn with_band(block: BlockType) -> BlockType {
    block
        .param(
            Param::list("low", 1, "the hertz at which the gain has risen to a half; 0 is no edge").default(0),
        )
        .param(Param::list("high", 1, "those at which it has fallen to a half").default("1e12"))
        .param(Param::number("edge", HERTZ, "the width of each edge, in hertz"))
        .param(Param::number("high_edge", HERTZ, "that of the high one, if it differs").optional())
        .param(
            Param::number("tilt", -20.0..=20.0, "the decibels that the gain rises by for each megahertz")
                .default(0),
        )
}

fn band(setup: &Setup) -> Result<Band> {
    let edge = setup.get("edge")?;
    let edges = [edge, setup.optional("high_edge")?.unwrap_or(edge)];
    let mut band = Band::new(by_system(setup, "low")?, by_system(setup, "high")?, edges);
    band.tilt = setup.get("tilt")?;
    Ok(band)
}

fn ends() -> Vec<BlockType> {
    let cut = |setup: &mut Setup| {
        let rate = setup.rate().unwrap_or(setup.get("usual_rate")?);
        setup.set_rate(Some(rate));
        Ok(CutSignals::new(rate, setup.get("heads")?, setup.get("margin")?)?.after(setup.ledger().skipped()))
    };
    let take = |setup: &mut Setup| {
        let rate = setup.optional("to_rate")?.or(setup.rate()).context("it needs `to_rate`")?;
        setup.set_rate(Some(rate));
        let levels = [by_system(setup, "zero")?.of(None), by_system(setup, "one")?.of(None)];
        TakeSignal::new(&setup.get::<String>("signal")?, rate, levels)
    };
    vec![
        BlockType::serial("cut_signals", "Cuts samples into overlapping pieces, as the signal `rf`", cut)
            .param(
                Param::number(
                    "margin",
                    0.0..=10.0,
                    "the seconds that the filters after it may reach, in all",
                )
                .default("50e-6"),
            )
            .param(
                Param::number("usual_rate", 1.0..=1e12, "samples a second, if the capture does not say")
                    .default("40e6"),
            )
            .param(
                Param::integer(
                    "heads",
                    1..=16,
                    "the samples in a frame; the further ones are `rf2` and so on",
                )
                .default(1),
            ),
        BlockType::serial("take_signal", "Gives one real signal as a plain stream", take)
            .param(signal())
            .param(Param::number("to_rate", 1.0..=1e12, "samples a second, if not the capture's").optional())
            .param(Param::list("zero", 1, "the level that becomes 0").default(0))
            .param(Param::list("one", 1, "the level that becomes 1").default(1)),
    ]
}

fn filters() -> Vec<BlockType> {
    let least_rate = || {
        Param::number(
            "least_rate",
            0.0..=1e12,
            "the rate is halved while it stays at this or more, and holds the band",
        )
        .default("1e12")
    };
    let resampler = |setup: &Setup| match (setup.optional("to_rate")?, setup.optional("like")?) {
        (Some(rate), None) => Ok(Resampler::To(rate)),
        (None, Some(name)) => Ok(Resampler::Like(name)),
        _ => bail!("it needs either `to_rate` or `like`"),
    };
    vec![
        with_band(operation("fir_filter", "Filters with a few taps, where the edges are wide", |setup| {
            band(setup).map(FirFilter::new)
        })),
        with_band(operation("fft_filter", "Filters by the spectrum, and can lower the rate", |setup| {
            Ok(FftFilter::new(band(setup)?, setup.get("least_rate")?))
        }))
        .param(least_rate()),
        with_band(operation("analytic", "Gives a band as a complex signal", |setup| {
            Ok(FftFilter::new(band(setup)?, setup.get("least_rate")?).analytic())
        }))
        .param(least_rate()),
        operation("resample", "Changes the rate by any ratio", resampler)
            .param(Param::number("to_rate", 1.0..=1e12, "samples a second").optional())
            .param(Param::text("like", "a signal whose very times it takes").optional()),
        operation("mixer", "Moves a signal up by a frequency", |setup| {
            Ok(Mixer::new(by_system(setup, "frequency")?, setup.get("real")?))
        })
        .param(Param::list("frequency", 1, "in hertz; it may be negative").default(0))
        .param(Param::flag("real", "gives a real signal, not a complex one").default(true)),
        operation("add", "Adds two signals that have the same times", |setup| {
            Ok(Add::new(&setup.get::<String>("other")?, [setup.get("gain")?, setup.get("other_gain")?]))
        })
        .param(Param::text("other", "the name of the second"))
        .param(Param::number("gain", -1e9..=1e9, "that of the first").default(1))
        .param(Param::number("other_gain", -1e9..=1e9, "that of the second").default(1)),
        operation("clip", "Keeps a signal between two levels", |setup| {
            Clip::new(setup.get("low")?, setup.get("high")?)
        })
        .param(Param::number("low", -1e12..=1e12, "the least"))
        .param(Param::number("high", -1e12..=1e12, "the most")),
    ]
}

pub(super) fn with_shelf(block: BlockType) -> BlockType {
    block
        .param(Param::number(
            "time_constant",
            1e-10..=1.0,
            "the seconds of the corner at which the emphasis starts",
        ))
        .param(Param::number("gain_db", 0.0..=40.0, "what it levels off at"))
}

/// The time constant and the gain.
pub(super) fn shelf(params: Params) -> Result<(f64, f64)> {
    Ok((params.get("time_constant")?, 10f64.powf(params.get::<f64>("gain_db")? / 20.0)))
}

fn fm() -> Vec<BlockType> {
    let sub = |name, summary, is_pre| {
        operation(name, summary, move |setup| {
            Ok(SubEmphasis::new(setup.get("time_constant")?, setup.get("share")?, setup.get("knee")?, is_pre))
        })
        .param(Param::number(
            "time_constant",
            1e-10..=1.0,
            "the seconds of the corner above which there are details",
        ))
        .param(Param::number("share", 0.0..=0.9, "how much of small details the de-emphasis takes away"))
        .param(Param::number("knee", 1e-12..=1e12, "the size at which that is halved"))
    };
    vec![
        with_route(BlockType::serial(
            "fm_modulate",
            "Gives a sine whose frequency follows a signal",
            |setup| {
                let modulator =
                    FmModulator::new(by_system(setup, "carrier")?, by_system(setup, "deviation")?);
                routed(setup, modulator.with_track_offset(setup.get("track_offset")?))
            },
        ))
        .param(Param::list("carrier", 1, "the hertz for a level of 0"))
        .param(Param::list("deviation", 1, "the further hertz for a level of 1"))
        .param(
            Param::number("track_offset", -1e9..=1e9, "those that every other track is higher by").default(0),
        ),
        operation("fm_demodulate", "Gives the frequency of a complex signal, in hertz", |setup| {
            Ok(FmDemodulator::new(setup.get("squelch")?).muting(setup.optional("shortest_loss")?))
        })
        .param(Param::flag("squelch", "a piece with no carrier gives NaN").default(false))
        .param(
            Param::number("shortest_loss", 1e-9..=1.0, "a loss of so many seconds within a piece does too")
                .optional(),
        ),
        operation("envelope", "Gives the amplitude of a complex signal, at an eighth of its rate", |_| {
            Ok(Envelope)
        }),
        with_shelf(operation("pre_emphasis", "Raises the high frequencies", |setup| {
            shelf(Params(setup.params)).map(|(time, gain)| Emphasis::pre(time, gain))
        })),
        with_shelf(operation("de_emphasis", "Undoes that", |setup| {
            shelf(Params(setup.params)).map(|(time, gain)| Emphasis::de(time, gain))
        })),
        sub("sub_pre_emphasis", "Raises small details, and spares large edges", true),
        sub("sub_de_emphasis", "Undoes that", false),
        operation("declick", "Bridges the clicks in demodulated sound", |setup| {
            let declick = Declick::new(setup.get("reach")?).curved(setup.get("curved")?);
            Ok(declick.at_most(setup.optional("longest")?.unwrap_or(f64::INFINITY)))
        })
        .param(
            Param::number("reach", 1e-9..=1.0, "the seconds that a click rings for, either way")
                .default("12e-6"),
        )
        .param(Param::flag("curved", "goes by cubics, not lines, which spares loud treble").default(false))
        .param(Param::number("longest", 1e-9..=1.0, "the seconds of the longest click").optional()),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    [ends(), filters(), fm()].into_iter().flatten().collect()
}
