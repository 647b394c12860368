//! What a comparison measured, as CSV and as a plot.

use anyhow::Result;
use indexmap::IndexSet;
use tapeflow_blocks::detect::Score;
use tapeflow_blocks::output::Totals;

use crate::report::plot::{Line, Plot, Stroke};

/// One contender at one point.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Measurement {
    /// The detector or the graph.
    pub contender: String,
    /// That of the parameter that is swept.
    pub value: Option<f64>,
    /// Signal over noise at the detector.
    pub snr_db: Option<f64>,
    /// The errors of the detector.
    pub score: Score,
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
    /// Point by point.
    pub measurements: Vec<Measurement>,
}

impl Results {
    /// A row for each measurement.
    pub fn to_csv(&self) -> Result<Vec<u8>> {
        let mut table = csv::Writer::from_writer(Vec::new());
        let names = "detector,detector_snr_db,cells,errors,ber,ber_low,ber_high,theory_threshold,theory_pr4,rows,failed_rows,tracks,verified_tracks,mbit_per_s";
        table.write_record(self.swept.as_deref().into_iter().chain(names.split(',')))?;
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
            let fields = (row.value.map(|value| Some(value.to_string())).into_iter())
                .chain([Some(format!("{guard}{}", row.contender)), row.snr_db.map(|snr| format!("{snr:.2}"))])
                .chain([row.score.cells, row.score.errors].map(|count| Some(count.to_string())))
                .chain(rates.map(|rate| rate.map(|rate| format!("{rate:.3e}"))))
                .chain((0..4).map(|n| counts.map(|counts| counts[n].to_string())))
                .chain([row.cells_per_second.map(|speed| format!("{:.1}", speed / 1e6))]);
            table.write_record(fields.map(Option::unwrap_or_default))?;
        }
        Ok(table.into_inner()?)
    }

    /// The error rates with their confidence intervals, beside those of theory at the same SNR.
    pub fn to_svg(&self) -> String {
        let names: IndexSet<String> = self.measurements.iter().map(|row| row.contender.clone()).collect();
        let line = |(index, name): (usize, &String)| {
            let rows = self.measurements.iter().filter(|row| row.contender == *name);
            let rows = rows.map(|row| (row.value.unwrap_or(index as f64), row.score));
            // Of the points with no error, the first shows the bound for all.
            let bars = rows
                .clone()
                .filter_map(|(x, score)| score.interval().map(|[low, high]| ([x, low, high], score.errors)));
            let first_clean = bars.clone().find(|(_, errors)| *errors == 0);
            Line {
                stroke: Stroke::Dotted,
                bars: bars.filter(|(_, errors)| *errors > 0).chain(first_clean).map(|(bar, _)| bar).collect(),
                ..Line::new(
                    if self.swept.is_some() { name } else { "" },
                    rows.map(|(x, score)| [x, score.rate().unwrap_or(0.0)]).collect(),
                )
            }
        };
        let mut lines: Vec<Line> = names.iter().enumerate().map(line).collect();
        let points = self
            .measurements
            .chunks(names.len().max(1))
            .filter_map(|rows| Some((rows[0].value, rows.iter().find_map(|row| row.snr_db)?)));
        let snrs: Vec<(f64, f64)> = points
            .flat_map(|(x, snr)| x.map_or(vec![(-0.5, snr), (names.len() as f64, snr)], |x| vec![(x, snr)]))
            .collect();
        for (which, (name, dashes)) in
            [("threshold in theory", "6 4"), ("pr4 in theory", "2 3")].into_iter().enumerate()
        {
            let points = snrs.iter().map(|&(x, snr)| [x, Score::in_theory(snr)[which]]).collect();
            lines.push(Line { stroke: Stroke::Reference(dashes), ..Line::new(name, points) });
        }
        let swept = self.swept.as_deref();
        let plot = Plot {
            is_logarithmic: true,
            categories: if swept.is_some() { Vec::new() } else { Vec::from_iter(names) },
            ..Plot::new([760.0, 520.0], swept.unwrap_or("detector"), "bit error rate", lines)
        };
        plot.to_svg() + "\n"
    }
}
