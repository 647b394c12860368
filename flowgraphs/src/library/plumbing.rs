//! Adapters, taps and stock FutureSDR blocks.

use anyhow::{Context, ensure};
use futuresdr::blocks::{Apply, FirBuilder};
use futuresdr::futuredsp::firdes::kaiser;
use tapeflow_blocks::adapt::{Pack, PackWords, SplitWords, ToFloats, ToSamples, TwoChannels, Unflatten};
use tapeflow_blocks::packet::{Bits, Cells, Wave};

use crate::registry::{Build, Carries, ItemType};
use crate::{BlockType, Param, Port, Role, Setup};

/// A block that takes any type of item.
fn generic(
    name: &'static str,
    summary: &'static str,
    gives: Option<Carries>,
    pick: fn(ItemType) -> Build,
) -> BlockType {
    let outputs = gives.map(|carries| Port { name: "output", carries }).into_iter().collect();
    let build = move |setup: &mut Setup| pick(setup.input.context("it has no input")?)(setup);
    BlockType::new(name, summary, vec![Port { name: "input", carries: Carries::Any }], outputs, build)
}

fn pack<P: Unflatten>(name: &'static str, summary: &'static str, overlap: i64) -> BlockType {
    BlockType::serial(name, summary, |setup| Ok(Pack::<P>::new(setup.get("span")?, setup.get("overlap")?)))
        .param(Param::integer("span", 1024..=1 << 24, "the items that a packet answers for").default(1 << 18))
        .param(
            Param::integer("overlap", 0..=1 << 20, "the items that it also has on each side")
                .default(overlap),
        )
}

pub(super) fn blocks() -> Vec<BlockType> {
    let floats = |name| vec![Port::of::<f32>(name)];
    vec![
        generic("tap", "Writes any stream to SigMF", None, |item| item.tap)
            .param(Param::output_path())
            .role(Role::BY_PRODUCT),
        generic("discard", "Drops whatever comes", None, |item| item.discard).role(Role::DISCARD),
        generic("take", "Passes a range of items or packets, and then ends", Some(Carries::Any), |item| {
            item.take
        })
        .param(Param::integer("skip", 0..=i64::MAX, "how many to drop first").default(0))
        .param(Param::integer("count", 0..=i64::MAX, "how many to pass; without it, all").optional())
        .param(Param::integer("every", 1..=i64::MAX, "passes only the first of each so many").default(1)),
        generic(
            "unpack",
            "Turns packets into the plain stream that they are made of",
            Some(Carries::Plain),
            |item| item.unpack,
        ),
        BlockType::serial(
            "pack_words",
            "Cuts bytes into packets of equal words, padding the end with zeros",
            |setup| PackWords::new(setup.get("bytes")?, setup.get("words")?, setup.get("multiple")?),
        )
        .param(Param::integer("bytes", 1..=16_384, "the bytes in a word"))
        .param(Param::integer("words", 1..=4096, "the words in a packet"))
        .param(
            Param::integer("multiple", 1..=64, "the number of packets is padded to a multiple of this")
                .default(1),
        ),
        BlockType::stage("split_words", "Cuts each word into shorter ones", |setup| {
            setup.get("bytes").map(SplitWords)
        })
        .param(Param::integer("bytes", 1..=16_384, "the bytes in each")),
        pack::<Bits>("pack_bits", "Cuts a stream of one bit a byte into packets", 4096)
            .role(super::shortcuts::OVERLAPPING),
        pack::<Cells>("pack_cells", "Cuts a stream of equalized cells into packets", 4096),
        pack::<Wave>("pack_waves", "Cuts a signal into packets for the tape model", 0),
        BlockType::junction("two_channels", "Makes the frames of a two-channel capture", |_| Ok(TwoChannels)),
        BlockType::serial("to_floats", "Turns samples into floats, with a full scale of 1", |_| Ok(ToFloats)),
        BlockType::serial("to_samples", "Turns floats with a full scale of 1 into samples", |_| {
            Ok(ToSamples)
        }),
        BlockType::futuresdr(
            "scale",
            "Multiplies and adds, with FutureSDR's Apply",
            floats("input"),
            floats("output"),
            |setup| {
                let gain: f32 = setup.get("gain")?;
                let offset: f32 = setup.get("offset")?;
                Ok(Apply::new(move |value: &f32| value * gain + offset))
            },
        )
        .param(Param::number("gain", -1e9..=1e9, "the factor").default(1))
        .param(Param::number("offset", -1e9..=1e9, "what is added after it").default(0)),
        BlockType::futuresdr(
            "fir",
            "Filters, with FutureSDR's Fir",
            floats("input"),
            floats("output"),
            |setup| {
                let taps: Vec<f32> = setup.get("taps")?;
                ensure!((1..=16_384).contains(&taps.len()), "it takes 1 to 16,384 taps");
                Ok(FirBuilder::fir::<f32, f32, _>(taps))
            },
        )
        .param(Param::list("taps", 1, "the impulse response")),
        BlockType::futuresdr(
            "decimate",
            "Filters and lowers the sample rate by a whole factor, with FutureSDR's Fir",
            floats("input"),
            floats("output"),
            |setup| {
                let rate = setup.rate().context("it needs the sample rate. Give --rate")?;
                let factor = (rate / setup.get::<f64>("least_rate")?).clamp(1.0, 2048.0) as usize;
                setup.set_rate(Some(rate / factor as f64));
                let taps = kaiser::lowpass::<f32>(0.38 / factor as f64, 0.1 / factor as f64, 0.001);
                Ok(FirBuilder::decimating_with_taps::<f32, f32, _>(factor, taps))
            },
        )
        .param(Param::number(
            "least_rate",
            1.0..=1e12,
            "the rate to stay at or above; the factor is at most 2048",
        )),
    ]
}
