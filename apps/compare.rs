//! `tapeflow compare`.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use tapeflow_blocks::capture::is_stored;
use tapeflow_blocks::output::Files;
use tapeflow_flowgraphs::{Comparison, Format, Graph, Measurement, Registry, Results, Subject};

use crate::Status;
use crate::identify::{Channel, nothing_found};
use crate::options::{CaptureOptions, TapeOptions, parse_setting};
use crate::terminal::{print, say, table};

const USUAL_SWEEP: &str = "noise.snr_db=9:17:1";
const MOST_POINTS: usize = 1000;

/// Measures detectors side by side, on the tape model or on a capture
#[derive(Args)]
pub struct Compare {
    /// A capture to compare on, whose corrected data is the truth. Without it, the tape model is swept
    capture: Option<PathBuf>,

    /// The format [default: the first that `tapeflow formats` lists, or what the capture holds]
    #[arg(short, long)]
    format: Option<String>,

    /// Compares on exact PR4 in white noise, where theory holds
    #[arg(long, conflicts_with_all = ["capture", "format", "graphs", "record_graph"])]
    ideal: bool,

    /// The detectors, such as pr4,npml:states=64 [default: each that needs no parameter]
    #[arg(long = "detector", visible_alias = "detectors", value_name = "NAMES", value_delimiter = ',')]
    detectors: Vec<String>,

    /// A graph of your own that plays, as a further contender
    #[arg(long = "graph", value_name = "FILE")]
    graphs: Vec<PathBuf>,

    /// A graph of your own that records, in place of the format's
    #[arg(long, value_name = "FILE")]
    record_graph: Option<PathBuf>,

    /// The parameter to sweep, over FROM:TO:STEP or a list [default without a capture: noise.snr_db=9:17:1]
    #[arg(long, value_name = "BLOCK.PARAM=VALUES", value_parser = parse_sweep)]
    sweep: Option<Sweep>,

    /// The random data at each point
    #[arg(long, value_name = "N", default_value_t = 288_864, conflicts_with = "capture", value_parser = clap::value_parser!(u32).range(1000..=50_000_000))]
    bytes: u32,

    /// Sets a parameter in each graph that has it
    #[arg(long = "set", value_name = "BLOCK.PARAM=VALUE", value_parser = parse_setting)]
    settings: Vec<[String; 3]>,

    /// With more than fast, further attempts count toward the rows and tracks
    #[arg(long, value_parser = ["fast", "normal", "max"], ignore_case = true, default_value = "fast")]
    effort: String,

    /// Writes the table as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,

    /// Writes a plot of the error rates, with those of theory
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    #[command(flatten)]
    tape: TapeOptions,

    #[command(flatten)]
    reading: CaptureOptions,

    /// The threads that compute [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// Lets the graphs start outside programs
    #[arg(long)]
    allow_programs: bool,

    /// Replaces output files that exist
    #[arg(long)]
    force: bool,
}

#[derive(Clone)]
struct Sweep([String; 2], Vec<f64>);

fn parse_sweep(text: &str) -> Result<Sweep, String> {
    let example =
        || format!("write it like {USUAL_SWEEP} or head.pw50=1.5,2,2.5, with at most {MOST_POINTS} values");
    let [block, param, values] = parse_setting(text).map_err(|_| example())?;
    let numbers = |separator: &str| {
        values
            .split(separator)
            .map(|text| text.trim().parse::<f64>().ok().filter(|value| value.is_finite()))
            .collect::<Option<Vec<_>>>()
    };
    let range = |from: f64, to: f64, step: f64| {
        let steps = Some(((to - from) / step + 1e-9).floor())
            .filter(|steps| (0.0..MOST_POINTS as f64).contains(steps))?;
        Some((0..=steps as u32).map(|n| ((from + f64::from(n) * step) * 1e9).round() / 1e9).collect())
    };
    let values = match numbers(":").or(numbers("..")).as_deref() {
        Some(&[from, to]) => range(from, to, 1.0),
        Some(&[from, to, step]) => range(from, to, step),
        _ => numbers(",").filter(|values| values.len() <= MOST_POINTS),
    };
    Ok(Sweep([block, param], values.ok_or_else(example)?))
}

fn as_table(results: &Results) -> String {
    let or_dash = |text: Option<String>| text.unwrap_or("-".into());
    let row = |row: &Measurement| {
        let totals = row.totals.as_ref();
        let rate = |rate: f64| if rate == 0.0 { "0".into() } else { format!("{rate:.2e}") };
        let interval = |[low, high]: [f64; 2]| match row.score.errors {
            0 => format!("under {high:.1e}"),
            _ => format!("{low:.1e} to {high:.1e}"),
        };
        let rows = totals.map(|totals| (totals.rows_lost, totals.rows_lost + totals.rows_read));
        [
            row.value.map_or(String::new(), |value| value.to_string()),
            row.contender.clone(),
            or_dash(row.snr_db.map(|snr| format!("{snr:.1}"))),
            or_dash(row.score.rate().map(rate)),
            or_dash(row.score.interval().map(interval)),
            or_dash(rows.map(|(lost, all)| format!("{lost} of {all}"))),
            or_dash(totals.map(|totals| format!("{} of {}", totals.verified_tracks, totals.tracks))),
            or_dash(row.cells_per_second.map(|speed| format!("{:.0}", speed / 1e6))),
        ]
    };
    let heading = [
        results.swept.as_deref().unwrap_or(""),
        "detector",
        "SNR, dB",
        "bit error rate",
        "95 % interval",
        "failed rows",
        "verified",
        "Mbit/s",
    ];
    table([heading.map(str::to_owned)].into_iter().chain(results.measurements.iter().map(row)))
}

impl Compare {
    fn format(&self, registry: &Registry) -> Result<&'static Format> {
        let format = match (&self.format, &self.capture) {
            (None, Some(capture))
                if is_stored(capture) || !capture.exists() && capture.as_os_str() != "-" =>
            {
                let probe = self.reading.probe(registry, capture);
                let is_any_channel = self.reading.channel.is_none();
                let parallel = if is_any_channel { probe.identify_parallel()? } else { None };
                let finding =
                    parallel.filter(|finding| finding.best.is_some()).map_or_else(|| probe.identify(), Ok)?;
                let Some((format, _)) = finding.best else {
                    let diagnosis = probe.diagnose()?;
                    bail!(nothing_found(registry, &Channel { number: None, probe, finding }, &diagnosis))
                };
                is_any_channel.then(|| probe.whole_of(format)).flatten().unwrap_or(format)
            }
            (Some(name), _) => registry.format(name)?,
            (None, _) => registry.formats().next().context("there is no format")?,
        };
        Ok(format)
    }

    fn comparison<'a>(&self, registry: &'a Registry) -> Result<Comparison<'a>> {
        let format = self.format(registry)?;
        let record = self.record_graph.as_deref().map_or(Ok(format.record()), Graph::load)?;
        let subject = match &self.capture {
            Some(path) => Subject::Capture(path.clone(), record),
            None if self.ideal => Subject::Ideal,
            None => Subject::Model(record),
        };
        let mut comparison = Comparison::new(registry, subject, format.play())
            .bytes(self.bytes as usize)
            .effort(&self.effort)
            .allow_programs(self.allow_programs);
        if self.detectors.is_empty() {
            comparison = comparison.usual_detectors()?;
        }
        comparison = self.detectors.iter().map(String::as_str).try_fold(comparison, Comparison::detector)?;
        for path in &self.graphs {
            comparison = comparison.graph(&path.display().to_string(), Graph::load(path)?);
        }
        for (param, value) in self.tape.settings().chain(self.reading.settings()) {
            comparison = comparison.set("*", param, value);
        }
        for [block, param, value] in &self.settings {
            comparison = comparison.set(block, param, value);
        }
        let usual_sweep = parse_sweep(USUAL_SWEEP).ok().filter(|_| self.capture.is_none());
        if let Some(Sweep([block, param], values)) = self.sweep.clone().or(usual_sweep) {
            comparison = comparison.sweep(&block, &param, values);
        }
        if let Some(count) = self.threads.and_then(|count| NonZero::new(count.into())) {
            comparison = comparison.threads(count);
        }
        Ok(comparison)
    }

    fn measure_and_write(&self, registry: &Registry, files: &Files) -> Result<Status> {
        for path in self.capture.iter().chain(&self.graphs).chain(&self.record_graph) {
            files.protect(path);
        }
        let [csv, svg] =
            [&self.csv, &self.svg].map(|path| path.as_deref().map(|path| files.create(path)).transpose());
        let csv = csv?;
        let svg = svg?;
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} eta {eta}")?);
        let results = self.comparison(registry)?.run(|done, all| {
            bar.update(|state| {
                state.set_len(all as u64);
                state.set_pos(done as u64);
            })
        });
        bar.finish_and_clear();
        let results = results?;
        csv.into_iter().try_for_each(|mut output| output.write(&results.to_csv()?))?;
        svg.into_iter().try_for_each(|mut output| output.write(results.to_svg().as_bytes()))?;
        files.commit()?;
        if [&self.csv, &self.svg].into_iter().flatten().any(|path| path.as_os_str() == "-") {
            say(as_table(&results).trim_end());
            return Ok(Status::Verified);
        }
        print(&as_table(&results))
    }

    pub fn run(self, registry: &Registry) -> Result<Status> {
        let files = Files::new(self.force);
        self.measure_and_write(registry, &files).inspect_err(|_| drop(files.abandon(false)))
    }
}
