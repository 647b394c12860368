//! How a tape stands against the limits of its standard. All is worked out from the report's own lists.

use std::mem::discriminant;

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use tapeflow_blocks::output::{DamageState, Ledger};

use super::Provenance;
use crate::registry::{Content, Limit, Measure};

/// The bits of a lost byte that are taken as wrong.
const WRONG_BITS: f64 = 4.0;

/// With no error in so many times the bits or the length that the limit allows one in, it is met with a confidence of 95 %.
const EXTENT_FOR_PROOF: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Standing {
    Met,
    NotMet,
    /// Nothing speaks against the limit, but there is too little tape to show that it is met.
    TooShort,
    NoLimit,
    NotMeasured,
}

/// One figure, and its limit.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) value: Option<f64>,
    pub(crate) unit: &'static str,
    pub(crate) limit: &'static [[f64; 2]],
    pub(crate) clause: &'static str,
    pub(crate) verdict: Standing,
    pub(crate) advisory: bool,
    pub(crate) remark: &'static str,
}

/// What the entries so far give for one limit.
#[derive(Clone, Copy, Default)]
struct Gauge {
    worst: Option<f64>,
    sums: [f64; 2],
    extremes: Option<[f64; 2]>,
}

/// How far a value lies outside the nearest range that is allowed, which is negative within one.
fn excess(limit: &Limit, value: f64) -> f64 {
    // A range from zero is a ceiling, and has no floor to come near.
    let beyond = |&[least, most]: &[f64; 2]| {
        if least == 0.0 { value - most } else { (least - value).max(value - most) }
    };
    limit.allowed.iter().map(beyond).fold(f64::INFINITY, f64::min)
}

impl Gauge {
    fn take_worst(&mut self, limit: &Limit, value: Option<f64>) {
        self.worst = self
            .worst
            .into_iter()
            .chain(value)
            .max_by(|a, b| excess(limit, *a).total_cmp(&excess(limit, *b)));
    }

    fn add(&mut self, limit: &Limit, unit: &Value, before: &Value) {
        let [sum, weight] = match limit.measure {
            Measure::Worst(of) => return self.take_worst(limit, of(unit, before)),
            Measure::Ratio(of) | Measure::Rate(of) => of(unit).unwrap_or_default(),
            Measure::Spread(of) => {
                let Some([least, mean, most]) = of(unit) else { return };
                self.extremes =
                    Some(self.extremes.map_or([least, most], |[low, high]| [low.min(least), high.max(most)]));
                [mean, 1.0]
            }
            _ => return,
        };
        self.sums[0] += sum;
        self.sums[1] += weight;
    }

    fn value(&self) -> Option<f64> {
        let mean = (self.sums[1] > 0.0).then(|| self.sums[0] / self.sums[1]);
        let spread = self
            .extremes
            .zip(mean)
            .map(|([least, most], mean)| 100.0 * (mean - least).max(most - mean) / mean);
        self.worst.or(spread).or(mean)
    }
}

/// The bytes that the tape has failed to give, without so many bursts of up to so many bytes.
fn lost_bytes(ledger: &Ledger, bursts: usize, longest: u64) -> Result<u64> {
    let mut lost = 0;
    let mut excused = Vec::new();
    ledger.read_damage(|span| {
        if !matches!(span.state, DamageState::Partial | DamageState::Unplaced) {
            lost += span.length;
            excused.extend((span.length <= longest).then_some(span.length));
            excused.sort_unstable_by(|a, b| b.cmp(a));
            excused.truncate(bursts);
        }
        Ok(())
    })?;
    Ok(lost - excused.iter().sum::<u64>())
}

fn four_digits(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}

fn check(limit: &Limit, gauge: &Gauge, ledger: &Ledger) -> Result<Check> {
    let totals = ledger.totals();
    let bits = 8.0 * totals.bytes as f64;
    // With no check passed, nothing is known of the errors.
    let rate_of = |wrong: f64| (totals.verified_tracks > 0).then(|| (wrong / bits).min(WRONG_BITS / 8.0));
    let value = match limit.measure {
        Measure::Never(_) => None,
        Measure::OfTotals(of) => of(&totals),
        Measure::RawErrorRate { wrong_bits } => rate_of(
            wrong_bits * totals.corrected_bytes as f64 + WRONG_BITS * lost_bytes(ledger, 0, 0)? as f64,
        ),
        Measure::CorrectedErrorRate { bursts, bytes } => {
            rate_of(WRONG_BITS * lost_bytes(ledger, bursts, bytes)? as f64)
        }
        _ => gauge.value(),
    };
    let extent = match limit.measure {
        Measure::RawErrorRate { .. } | Measure::CorrectedErrorRate { .. } => bits,
        Measure::Rate(_) => gauge.sums[1],
        _ => f64::INFINITY,
    };
    let verdict = match (value, limit.allowed.first()) {
        (None, _) => Standing::NotMeasured,
        (_, None) => Standing::NoLimit,
        (Some(value), _) if excess(limit, value) > 0.0 => Standing::NotMet,
        (_, Some([_, most])) if extent * most < EXTENT_FOR_PROOF => Standing::TooShort,
        _ => Standing::Met,
    };
    let remark = match limit.measure {
        Measure::Never(reason) => reason,
        _ if value.is_none() => "this capture does not show it",
        _ => limit.remark,
    };
    let Limit { name, unit, clause, allowed, .. } = *limit;
    Ok(Check {
        name,
        value: value.map(four_digits),
        unit,
        limit: allowed,
        clause,
        verdict,
        advisory: limit.is_advisory,
        remark,
    })
}

/// The error rates of any data, and then each limit of the format.
pub(crate) fn checks(provenance: &Provenance, ledger: &Ledger) -> Result<Vec<Check>> {
    let is_data = matches!(provenance.content, Some(Content::Bytes | Content::Records));
    let is_own = |rate: &Limit| {
        provenance.limits.iter().any(|own| discriminant(&own.measure) == discriminant(&rate.measure))
    };
    let rates = [Limit::RAW_ERROR_RATE, Limit::CORRECTED_ERROR_RATE]
        .into_iter()
        .filter(|rate| is_data && !is_own(rate));
    let mut gauges: Vec<(Limit, Gauge)> =
        rates.chain(provenance.limits.iter().copied()).map(|limit| (limit, Gauge::default())).collect();
    let is_of_units = |limit: &Limit| {
        matches!(limit.measure, Measure::Worst(_) | Measure::Ratio(_) | Measure::Rate(_) | Measure::Spread(_))
    };
    if provenance.limits.iter().any(is_of_units) {
        let mut before = Value::Null;
        ledger.read_tracks(|entry| {
            let unit: Value = serde_json::from_str(entry)?;
            gauges.iter_mut().for_each(|(limit, gauge)| gauge.add(limit, &unit, &before));
            before = unit;
            Ok(())
        })?;
    }
    ledger.read_recordings(|entry| {
        let recording: Value = serde_json::from_str(entry)?;
        for (limit, gauge) in &mut gauges {
            if let Measure::OfRecordings(of) = limit.measure {
                gauge.take_worst(limit, of(&recording));
            }
        }
        Ok(())
    })?;
    gauges.iter().map(|(limit, gauge)| check(limit, gauge, ledger)).collect()
}
