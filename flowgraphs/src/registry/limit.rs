//! The limits that a format's standard sets, and how a run measures each.

use serde_json::Value;
use tapeflow_blocks::output::Totals;

/// Where a figure comes from. An entry is one of a report's `tracks` or `recordings`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Measure {
    /// No capture can show it, for this reason.
    Never(&'static str),
    /// The worst that any unit has, given the one before it too.
    Worst(fn(&Value, &Value) -> Option<f64>),
    /// The sum of one figure of the units over the sum of another.
    Ratio(fn(&Value) -> Option<[f64; 2]>),
    /// How far, in per cent, the least or the greatest of all lies from their mean. Each unit gives those three of its own.
    Spread(fn(&Value) -> Option<[f64; 3]>),
    /// The worst that any recording has.
    OfRecordings(fn(&Value) -> Option<f64>),
    OfTotals(fn(&Totals) -> Option<f64>),
    /// Events in a length of tape. Each unit gives its own two, and a limit needs enough of that length.
    Rate(fn(&Value) -> Option<[f64; 2]>),
    /// The share of the bits that were wrong as they were read, with so many in each corrected byte.
    RawErrorRate {
        wrong_bits: f64,
    },
    /// The same after correction, without so many bursts of up to so many bytes.
    CorrectedErrorRate {
        bursts: usize,
        bytes: u64,
    },
}

/// One requirement of a standard.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub(crate) name: &'static str,
    pub(crate) clause: &'static str,
    pub(crate) unit: &'static str,
    /// The least and the greatest value, of each range that is allowed. With none, the standard sets no limit.
    pub(crate) allowed: &'static [[f64; 2]],
    pub(crate) measure: Measure,
    /// The standard only recommends or assumes it, or gives no tolerance.
    pub(crate) is_advisory: bool,
    /// What a reader must know of how it is measured.
    pub(crate) remark: &'static str,
}

impl Limit {
    pub(crate) const RAW_ERROR_RATE: Limit = Limit {
        remark: "an estimate, with half the bits of each corrected byte taken as wrong",
        ..Limit::new("raw bit error rate", "", "", &[], Measure::RawErrorRate { wrong_bits: 4.0 })
    };

    pub(crate) const CORRECTED_ERROR_RATE: Limit = Limit {
        remark: "with half the bits of each byte that is lost or not verified taken as wrong",
        ..Limit::new(
            "corrected bit error rate",
            "",
            "",
            &[],
            Measure::CorrectedErrorRate { bursts: 0, bytes: 0 },
        )
    };

    pub(crate) const NEEDS_REFERENCE: Measure = Measure::Never("it needs a reference tape");
    pub(crate) const NEEDS_SPEED: Measure = Measure::Never("it needs the tape's speed");

    pub(crate) const fn new(
        name: &'static str,
        clause: &'static str,
        unit: &'static str,
        allowed: &'static [[f64; 2]],
        measure: Measure,
    ) -> Self {
        Limit { name, clause, unit, allowed, measure, is_advisory: false, remark: "" }
    }

    pub(crate) const fn advisory(self) -> Self {
        Limit { is_advisory: true, ..self }
    }

    pub(crate) const fn remarking(self, remark: &'static str) -> Self {
        Limit { remark, ..self }
    }

    /// The shortest, the mean and the longest cell of a record that was verified.
    pub(crate) fn cell_lengths(record: &Value) -> Option<[f64; 3]> {
        let range = &record["measured"]["cell_range"];
        let lengths = [range[0].as_f64()?, record["samples_per_bit"].as_f64()?, range[1].as_f64()?];
        // Another pass may have another speed.
        Some(lengths)
            .filter(|_| record["verified"] == true && record["captures"][0].as_u64().unwrap_or(0) == 0)
    }

    /// One of the figures that a verified record has under `measured`.
    pub(crate) fn measured(record: &Value, name: &str) -> Option<f64> {
        record["measured"][name].as_f64().filter(|_| record["verified"] == true)
    }
}
