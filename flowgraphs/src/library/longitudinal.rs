//! Time code, control and annotation tracks.

use anyhow::Context;
use tapeflow_blocks::channel::Slicer;
use tapeflow_blocks::code::{ManchesterDecode, ManchesterEncode, RunDeframer, RunFrame, RunFramer};
use tapeflow_blocks::formats::control_track::ControlFrame;
use tapeflow_blocks::formats::dcrsi::SearchBlock;
use tapeflow_blocks::formats::irig_b::{IrigBDemodulator, IrigBModulator, TimeFrame};
use tapeflow_blocks::output::{TableParser, TableSink, Tabular};
use tapeflow_blocks::text::parse_hex;

use crate::{BlockType, Param};

pub(super) fn table<T: Tabular>(parse: &'static str, sink: &'static str) -> [BlockType; 2] {
    [
        BlockType::serial(parse, "Reads frames from CSV", |_| Ok(TableParser::<T>::default())),
        BlockType::sink(sink, "Writes frames as CSV, and reports those in doubt", |setup| {
            Ok(TableSink::<T>::new(
                setup.files().create(&setup.path()?)?,
                setup.ledger().clone(),
                setup.rate(),
            ))
        })
        .param(Param::output_path()),
    ]
}

fn biphase<F: RunFrame>(frame: &'static str, deframe: &'static str) -> [BlockType; 2] {
    [
        BlockType::serial(frame, "Codes frames in bi-phase mark, at four cells to a bit", |_| {
            Ok(RunFramer::<F>::default())
        }),
        BlockType::serial(deframe, "Finds the frames in bi-phase mark", |_| Ok(RunDeframer::<F>::default())),
    ]
}

fn irig_b() -> [BlockType; 2] {
    [
        BlockType::serial("irig_b_modulate", "Makes the IRIG-B signal", |setup| {
            let rate: f64 = setup.get("rate")?;
            setup.set_rate(Some(rate));
            IrigBModulator::new(rate / (1.0 + setup.get::<f64>("speed_error")?), setup.get("modulated")?)
        })
        .param(Param::number("rate", 2500.0..=1e7, "samples a second").default(48_000))
        .param(Param::flag("modulated", "on the 1 kHz carrier, or else as a level").default(true))
        .param(
            Param::number("speed_error", -0.5..=0.5, "how much too fast the tape runs")
                .by_preset([0.0, 0.0, 0.02]),
        ),
        BlockType::serial(
            "irig_b_demodulate",
            "Finds the frames of IRIG-B, modulated or as a level",
            |setup| {
                IrigBDemodulator::new(
                    setup.rate().context("the capture does not say its sample rate. Give --rate")?,
                )
            },
        ),
    ]
}

fn manchester() -> [BlockType; 2] {
    [
        BlockType::serial("manchester_encode", "Codes bytes in Manchester, at four cells to a bit", |_| {
            Ok(ManchesterEncode::default())
        }),
        BlockType::serial(
            "manchester_decode",
            "Reads each burst of Manchester from a sync pattern on; nothing checks the bytes",
            |setup| ManchesterDecode::new(&parse_hex(&setup.get::<String>("sync")?)?),
        )
        .param(Param::text(
            "sync",
            "bytes in hexadecimal that each burst starts with, which show its polarity",
        )),
    ]
}

pub(super) fn blocks() -> Vec<BlockType> {
    let slicer =
        BlockType::serial("slicer", "Finds the transitions and the clock of a longitudinal track", |setup| {
            Ok(Slicer::new(setup.rate()))
        });
    let pairs = [
        table::<TimeFrame>("irig_b_parse", "irig_b_sink"),
        irig_b(),
        table::<ControlFrame>("control_track_parse", "control_track_sink"),
        biphase::<ControlFrame>("control_track_frame", "control_track_deframe"),
        table::<SearchBlock>("search_block_parse", "search_block_sink"),
        biphase::<SearchBlock>("search_block_frame", "search_block_deframe"),
        manchester(),
    ];
    [slicer].into_iter().chain(pairs.into_iter().flatten()).collect()
}
