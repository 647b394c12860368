//! Sources and sinks.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use futuresdr::runtime::BlockId;
use tapeflow_blocks::capture::{
    ByteSource, CaptureOptions, CaptureSink, CaptureSource, ComplexType, LogicWord, LowBits, SampleType,
};
use tapeflow_blocks::output::{ByteSink, DataSink};

use tapeflow_blocks::live::Feed;
use tapeflow_blocks::runtime::SourceBlock;

use crate::registry::Params;
use crate::{BlockType, Mistake, Param, Port, Role, Setup};

const UNITS: &[&str] = &["track", "scan", "block", "sector", "frame", "piece"];

static RAW_TYPES: LazyLock<Vec<&str>> =
    LazyLock::new(|| [SampleType::NAMES, LowBits::NAMES, ComplexType::NAMES, LogicWord::NAMES].concat());

fn sample_type(params: Params) -> Result<Option<SampleType>> {
    params.optional::<String>("sample_type")?.map(|name| name.parse()).transpose()
}

/// The files that a parameter names, one a line.
fn paths(params: Params, name: &str) -> Result<Vec<PathBuf>> {
    Ok(params.optional::<String>(name)?.unwrap_or_default().lines().map(Into::into).collect())
}

/// From the parameters of `capture_source`.
pub(crate) fn capture_options(params: Params) -> Result<CaptureOptions> {
    let mut options = CaptureOptions::default();
    if let Some(name) = params.optional::<String>("sample_type")? {
        options.sample_type = name.parse().ok();
        options.low_bits = LowBits::named(&name);
        options.complex_type = ComplexType::named(&name);
        options.logic_word = LogicWord::named(&name);
    }
    options.centre_frequency = params.optional("centre_frequency")?;
    options.rate = params.optional("rate")?;
    options.channel = params.get("channel")?;
    options.channels = params.get("channels")?;
    options.full_scale = params.optional("full_scale")?;
    options.length = params.optional("length")?;
    options.start = params.get("start")?;
    options.more = paths(params, "more")?;
    options.beside = paths(params, "beside")?;
    options.audio = params.get("audio")?;
    options.follow = params.optional("follow")?.map(Duration::from_secs_f64);
    Ok(options)
}

/// What `capture_source` reads.
pub(super) enum Capture {
    File(CaptureSource),
    /// It has a block already.
    Live(BlockId),
}

fn capture_source(setup: &mut Setup) -> Result<BlockId> {
    Ok(match open_capture(setup)? {
        Capture::File(source) => setup.add(SourceBlock::new(source)),
        Capture::Live(block) => block,
    })
}

pub(super) fn open_capture(setup: &mut Setup) -> Result<Capture> {
    let mut options = capture_options(Params(setup.params))?;
    options.pool = Some(setup.pool());
    if let Some(feed) = setup.site.given_feed.take() {
        let wanted = options.channels;
        let given = feed.channels();
        // A source that gives just those wanted has picked them itself.
        let first = if wanted < given { options.channel } else { 0 };
        anyhow::ensure!(
            first + wanted <= given,
            "{}: the graph reads {wanted} channels, and the source gives {given}",
            feed.progress().name()
        );
        return Ok(Capture::Live(setup.add_channels_of(feed, first..first + wanted, options.length)));
    }
    let source = CaptureSource::open(&setup.path()?, &options, setup.files(), &setup.ledger_of_capture()?)?;
    setup.set_rate(source.rate());
    // A read from a pipe may block, which must not tie up a worker.
    if source.progress().total_bytes().is_none() && !setup.site.is_trial {
        return Ok(Capture::Live(setup.add_feed(Feed::start(Box::new(source), None, None)?, None)));
    }
    setup.show_progress(source.progress());
    Ok(Capture::File(source))
}

pub(super) fn capture_sink(setup: &Setup) -> Result<CaptureSink> {
    CaptureSink::create_after(
        (setup.ledger(), setup.upstream),
        &setup.path()?,
        sample_type(Params(setup.params))?,
        setup.rate(),
        setup.signal.channels.map_or_else(|| setup.get("channels"), Ok)?,
        &setup.get::<String>("description")?,
        setup.files(),
    )
}

/// The parameters of a sink that can keep a stretch of its tracks, and checkpoints.
pub(super) fn with_window(block: BlockType) -> BlockType {
    let meaning = "the cells that are played before a part, a stretch or a checkpoint";
    with_lead(block, Param::number("lead", 0.0..=1e12, meaning).default("3e6"))
}

/// The same with a `lead` of its own.
pub(super) fn with_lead(block: BlockType, lead: Param) -> BlockType {
    block.role(Role::RESUMABLE).param(lead).param(
        Param::number("checkpoint", 0.0..=1e9, "the seconds from one checkpoint to the next").default(30),
    )
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::new(
            "capture_source",
            "Reads one channel of a capture, or several as frames",
            vec![],
            vec![Port::of::<i16>("output")],
            capture_source,
        )
        .param(Param::input_path())
        .param(
            Param::choice(
                "sample_type",
                RAW_TYPES.as_slice(),
                "the samples of a raw file, whatever its name says",
            )
            .optional(),
        )
        .param(Param::number("rate", 1.0..=1e12, "samples a second, whatever the file says").optional())
        .param(
            Param::number("centre_frequency", 0.0..=1e12, "what complex samples are centred on, in hertz")
                .optional(),
        )
        .param(Param::integer("channel", 0..=1023, "the channel, counted from 0").default(0))
        .param(
            Param::integer("channels", 1..=16, "how many to read from there on; raw samples have just these")
                .default(1),
        )
        .param(
            Param::number(
                "full_scale",
                1e-12..=1e12,
                "the largest float; without it, the range follows the signal",
            )
            .optional(),
        )
        .param(Param::text("more", "the further files of a capture that was split, one a line").optional())
        .param(
            Param::text("beside", "further files, one a line, whose channels follow those of the first")
                .optional(),
        )
        .param(Param::integer("start", 0..=i64::MAX, "the samples to pass over").default(0))
        .param(Param::integer("length", 0..=i64::MAX, "the samples to read; without it, all").optional())
        .param(
            Param::flag("audio", "a FLAC or WAV header holds the true rate, not a thousandth of it")
                .default(false),
        )
        .param(
            Param::number(
                "follow",
                0.0..=1e6,
                "the file is growing, and ends once it has not for so many seconds",
            )
            .optional(),
        )
        .role(Role::CAPTURE)
        .role(Role::SAMPLES),
        BlockType::sink(
            "capture_sink",
            "Writes a capture, in the container that its extension names",
            |setup| capture_sink(setup),
        )
        .param(Param::output_path())
        .param(
            Param::choice(
                "sample_type",
                SampleType::NAMES,
                "without it: s8 in SigMF, s16 in WAV and .tbin, u8 in a pipe",
            )
            .optional(),
        )
        .param(Param::integer("channels", 1..=16, "those that the samples take turns among").default(1))
        .param(Param::text("description", "goes in SigMF's metadata").default("a signal made by tapeflow"))
        .role(Role::CAPTURE_SINK)
        .role(Role::BY_PRODUCT),
        BlockType::source("byte_source", "Reads a file as it is", |setup| {
            let source = ByteSource::open(&setup.path()?, setup.files())?;
            setup.show_progress(source.progress());
            Ok(source)
        })
        .param(Param::input_path())
        .role(Role::DATA_SOURCE),
        BlockType::sink("byte_sink", "Writes bytes as they are", |setup| setup.output().map(ByteSink))
            .param(Param::output_path()),
        with_window(BlockType::sink(
            "data_sink",
            "Writes recovered data, and reports each track and each byte that is not verified",
            |setup| {
                if setup.signal.numbers.is_some() {
                    let words = format!("put a `frame_order` block between `deframe` and `{}`", setup.name);
                    return Err(Mistake::new(words).into());
                }
                let sink = DataSink::new(setup.output()?, setup.ledger().clone(), setup.rate())
                    .with_heads(setup.get("heads")?);
                let sink = if setup.site.feeds.is_empty() { sink.buffered() } else { sink };
                let unit: String = setup.get("unit")?;
                let sink = sink.of_unit(UNITS.iter().find(|known| **known == unit).unwrap_or(&UNITS[0]));
                // One of several may well stay empty.
                Ok(sink.needing_data(setup.plan.in_role(Role::BYTE_OUTPUT).count() == 1))
            },
        ))
        .param(Param::choice("unit", UNITS, "what the summary calls a packet").default("track"))
        .param(
            Param::integer("heads", 1..=16, "those that the tracks go to in turn, for the report").default(1),
        )
        .param(Param::output_path())
        .role(Role::BYTE_OUTPUT),
    ]
}
