//! Digitizers and DACs.

use std::time::Duration;

use anyhow::Result;
use tapeflow_blocks::capture::LevelMeter;
use tapeflow_blocks::live::{DeviceOptions, DeviceSink, Feed, open_device};

use crate::registry::Params;
use crate::{BlockType, Param, Port, Role, Setup};

fn with_device(block: BlockType) -> BlockType {
    block
        .param(Param::text("device", "SoapySDR's arguments, as `tapeflow devices` lists them"))
        .param(Param::number("gain", -200.0..=200.0, "in decibels").optional())
        .param(Param::integer("channel", 0..=1023, "the channel, counted from 0").default(0))
        .param(Param::text("antenna", "the connector").optional())
        .param(
            Param::number("frequency", 0.0..=1e12, "what complex samples are centred on, in hertz")
                .optional(),
        )
        .param(
            Param::choice("samples", &["any", "real", "complex"], "with any, real if the device has them")
                .default("any"),
        )
        .param(
            Param::number("timeout", 0.1..=1e6, "the seconds without a sample after which it counts as gone")
                .default(10),
        )
}

/// From the parameters of `device_source` or `device_sink`.
pub(crate) fn device_options(params: Params) -> Result<DeviceOptions> {
    let mut options = DeviceOptions::new(&params.get::<String>("device")?);
    options.rate = params.optional("rate")?;
    options.gain = params.optional("gain")?;
    options.channel = params.get("channel")?;
    options.antenna = params.optional("antenna")?;
    options.frequency = params.optional("frequency")?;
    options.complex =
        Some(params.get::<String>("samples")?).filter(|kind| kind != "any").map(|kind| kind == "complex");
    options.channels = params.optional("channels")?.unwrap_or(1);
    options.patience = Duration::from_secs_f64(params.get("timeout")?);
    Ok(options)
}

pub(super) fn blocks() -> Vec<BlockType> {
    let source = |setup: &mut Setup| {
        let device = open_device(&device_options(Params(setup.params))?, setup.ledger())?;
        Ok(setup.add_feed(Feed::start(device, None, None)?, setup.optional("length")?))
    };
    vec![
        with_device(BlockType::new(
            "device_source",
            "Reads a digitizer through SoapySDR",
            vec![],
            vec![Port::of::<i16>("output")],
            source,
        ))
        .param(Param::number("rate", 1.0..=1e12, "samples a second").optional())
        .param(Param::integer("channels", 1..=16, "how many to read from `channel` on, as frames").default(1))
        .param(
            Param::integer("length", 0..=i64::MAX, "the samples to read; without it, until stopped")
                .optional(),
        )
        .role(Role::SAMPLES),
        with_device(BlockType::sink(
            "device_sink",
            "Writes to a DAC through SoapySDR, at the signal's rate",
            |setup| {
                let mut options = device_options(Params(setup.params))?;
                options.rate = setup.rate();
                DeviceSink::open(&options, setup.ledger())
            },
        )),
        BlockType::sink("level_meter", "Keeps the level and the clipping for --monitor", |setup| {
            Ok(LevelMeter::new(setup.ledger().clone()))
        })
        .role(Role::MONITOR)
        .role(Role::LEVEL_METER),
    ]
}
