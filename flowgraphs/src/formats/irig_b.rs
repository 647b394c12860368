//! IRIG-B time code.

use anyhow::Context;
use tapeflow_blocks::formats::irig_b::{IrigBDemodulator, IrigBModulator, TimeFrame};

use crate::library::longitudinal::table;
use crate::{BlockType, Format, Param};

pub(super) const FORMAT: Format = Format {
    evidence: "a real recording off analogue tape",
    is_longitudinal: true,
    blocks,
    ..built_in!("irig-b", "IRIG-B time code, to and from CSV")
};

fn modem() -> [BlockType; 2] {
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
                let rate = setup.rate().context("the capture does not say its sample rate. Give --rate")?;
                IrigBDemodulator::new(rate)
            },
        ),
    ]
}

fn blocks() -> Vec<BlockType> {
    table::<TimeFrame>("irig_b_parse", "irig_b_sink").into_iter().chain(modem()).collect()
}
