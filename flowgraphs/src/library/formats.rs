//! Framers and deframers.

use anyhow::{Context, Result};
use tapeflow_blocks::formats::id1::{self, Id1Deframer, Id1Framer};
use tapeflow_blocks::formats::irig_b::{IrigBDemodulator, IrigBModulator, TimeTableParser, TimeTableSink};
use tapeflow_blocks::output::TrackOrder;

use crate::{BlockType, Param, Setup};

fn parse_hex(text: &str) -> Result<Vec<u8>> {
    let digits = text
        .trim()
        .trim_start_matches("0x")
        .chars()
        .filter(|letter| !letter.is_whitespace() && *letter != ':');
    let digits: Option<Vec<u32>> = digits.map(|digit| digit.to_digit(16)).collect();
    let digits = digits
        .filter(|digits| digits.len() % 2 == 0)
        .with_context(|| format!("`{text}` is not pairs of hexadecimal digits"))?;
    Ok(digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect())
}

fn known_rate(setup: &Setup) -> Result<f64> {
    setup.rate().context("the capture does not say its sample rate. Give --rate")
}

pub(super) fn blocks() -> Vec<BlockType> {
    vec![
        BlockType::stage(
            "id1_frame",
            "Numbers a track's rows, and adds ID-1's preamble, postamble and syncs",
            |setup| {
                Id1Framer::new(
                    setup.get("track_set")?,
                    parse_hex(&setup.get::<String>("auxiliary")?)?,
                    setup.get("extended_run_up")?,
                )
            },
        )
        .param(
            Param::integer(
                "track_set",
                0..=(id1::ADDRESSES / id1::TRACKS_PER_SET - 1) as i64,
                "the number of the first track set",
            )
            .default(128),
        )
        .param(
            Param::text("auxiliary", "in hexadecimal, six bytes for each track, used round and round")
                .default("000000000000"),
        )
        .param(Param::integer("extended_run_up", 0..=90, "further symbols of run-up, in pairs").default(0)),
        BlockType::serial("id1_deframe", "Sorts ID-1's rows into tracks, and reads their addresses", |_| {
            Ok(Id1Deframer::default())
        }),
        BlockType::serial(
            "track_order",
            "Settles each track's address, and finds missing tracks and jumps",
            |setup| Ok(TrackOrder::new(setup.get("addresses")?, setup.get("tracks_per_set")?)),
        )
        .param(
            Param::integer("addresses", 1..=1 << 40, "the count at which addresses start again from zero")
                .default(1 << 24),
        )
        .param(Param::integer("tracks_per_set", 1..=64, "the tracks in a track set").default(1)),
        BlockType::serial("irig_b_parse", "Reads frames of time code from CSV", |_| {
            Ok(TimeTableParser::default())
        }),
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
            |setup| IrigBDemodulator::new(known_rate(setup)?),
        ),
        BlockType::sink("irig_b_sink", "Writes frames of time code as CSV", |setup| {
            Ok(TimeTableSink::new(
                setup.files().create(&setup.path()?)?,
                setup.ledger().clone(),
                known_rate(setup)?,
            ))
        })
        .param(Param::output_path()),
    ]
}
