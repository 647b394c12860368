//! What a comparison measured, and its table.

use anyhow::Result;
use tapeflow_blocks::detect::Score;
use tapeflow_blocks::output::Totals;

use super::conditions::Legend;

/// One contender at one point.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Measurement {
    /// The detector or the graph.
    pub contender: String,
    /// That of the parameter that is swept.
    pub value: Option<f64>,
    /// That of the second.
    pub second_value: Option<f64>,
    /// Signal over noise at the detector.
    pub snr_db: Option<f64>,
    /// The errors of the detector.
    pub score: Score,
    /// The rate that theory gives this detector on this channel, if it gives any.
    pub theory: Option<f64>,
    /// The rows and tracks, if any were found.
    pub totals: Option<Totals>,
    /// The speed of the whole graph.
    pub cells_per_second: Option<f64>,
}

/// All the measurements of a comparison.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Results {
    /// The parameter that was swept, as `BLOCK.PARAM`.
    pub swept: Option<String>,
    /// The second one, at each of whose values the first was swept.
    pub second_swept: Option<String>,
    /// Point by point.
    pub measurements: Vec<Measurement>,
    /// For each contender that has no rate at any point, a sentence on why.
    pub unmeasured: Vec<String>,
    /// What else a reader of the rates must know.
    pub notes: Vec<String>,
    pub(super) legend: Legend,
}

impl Results {
    /// A row for each measurement.
    pub fn to_csv(&self) -> Result<Vec<u8>> {
        let mut table = csv::Writer::from_writer(Vec::new());
        let names = "detector,detector_snr_db,cells,errors,ber,ber_low,ber_high,theory_threshold,theory_pr4,rows,failed_rows,tracks,verified_tracks,mbit_per_s,theory";
        table.write_record(
            self.swept.iter().chain(&self.second_swept).map(String::as_str).chain(names.split(',')),
        )?;
        for row in &self.measurements {
            let interval = row.score.interval();
            let theory = row.snr_db.map(Score::in_theory);
            let totals = row.totals.as_ref();
            let rates = [
                row.score.rate(),
                interval.map(|ends| ends[0]),
                interval.map(|ends| ends[1]),
                theory.map(|rates| rates[0]),
                theory.map(|rates| rates[1]),
            ];
            let counts = totals.map(|totals| {
                [totals.rows_read + totals.rows_lost, totals.rows_lost, totals.tracks, totals.verified_tracks]
            });
            // A spreadsheet would take a name that starts like this for a formula.
            let guard = if row.contender.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
            let fields = (row.value.into_iter().chain(row.second_value).map(|value| Some(value.to_string())))
                .chain([Some(format!("{guard}{}", row.contender)), row.snr_db.map(|snr| format!("{snr:.2}"))])
                .chain([row.score.cells, row.score.errors].map(|count| Some(count.to_string())))
                .chain(rates.map(|rate| rate.map(|rate| format!("{rate:.3e}"))))
                .chain((0..4).map(|n| counts.map(|counts| counts[n].to_string())))
                .chain([row.cells_per_second.map(|speed| format!("{:.1}", speed / 1e6))])
                .chain([row.theory.map(|rate| format!("{rate:.3e}"))]);
            table.write_record(fields.map(Option::unwrap_or_default))?;
        }
        Ok(table.into_inner()?)
    }
}
