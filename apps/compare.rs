//! `tapeflow compare`.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use tapeflow_blocks::capture::is_stored;
use tapeflow_blocks::output::Files;
use tapeflow_flowgraphs::{Comparison, Format, Graph, Measurement, Mistake, Registry, Results, Subject};

use crate::Status;
use crate::identify::{Channel, nothing_found};
use crate::options::{CaptureOptions, TapeOptions, parse_setting};
use crate::terminal::{print, progress_target, say, table};

const USUAL_SWEEP: &str = "noise.snr_db=9:17:1";
const MOST_POINTS: usize = 1000;

/// The most data at a point that is to stop at a number of errors: enough for a hundred at a rate of 10⁻⁶.
const BYTES_FOR_ERRORS: u64 = 12_500_000;

/// Measures detectors side by side, on the tape model or on a capture
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow compare --detector pr4,npml,pdnp --errors 100 --svg snr.svg
  tapeflow compare --lorentzian --sweep noise.snr_db=10:16 --sweep head.pw50=2,2.5 --svg density.svg
  tapeflow compare --record-graph examples/qic-record.toml --graph examples/qic.toml")]
pub struct Compare {
    /// A capture to compare on, whose corrected data is the truth. Without it, the tape model is swept
    capture: Option<PathBuf>,

    /// The format [default: the first that `tapeflow formats` lists, or what the capture holds]
    #[arg(short, long)]
    format: Option<String>,

    /// Compares on an exact partial response in white noise, where theory holds
    #[arg(long, conflicts_with_all = ["capture", "format", "graphs", "record_graph"])]
    ideal: bool,

    /// Compares on a Lorentzian head in white noise, behind an equalizer with perfect timing
    #[arg(long, conflicts_with_all = ["capture", "format", "graphs", "record_graph", "ideal"])]
    lorentzian: bool,

    /// The detectors, such as pr4,npml:states=64 [default: each that needs no parameter]
    #[arg(long = "detector", visible_alias = "detectors", value_name = "NAMES", value_delimiter = ',')]
    detectors: Vec<String>,

    /// A graph of your own that plays, as a further contender. If it is of no built-in format, the detectors go into it
    #[arg(long = "graph", value_name = "FILE")]
    graphs: Vec<PathBuf>,

    /// A graph of your own that plays, in place of the format's. The detectors go into it
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ideal", "lorentzian"])]
    play_graph: Option<PathBuf>,

    /// A graph of your own that records, in place of the format's
    #[arg(long, value_name = "FILE")]
    record_graph: Option<PathBuf>,

    /// The parameter to sweep, over FROM:TO:STEP or a list. With a second, it is swept at each value of that [default without a capture: noise.snr_db=9:17:1]
    #[arg(long, value_name = "BLOCK.PARAM=VALUES", value_parser = parse_sweep)]
    sweep: Vec<Sweep>,

    /// The random data at each point, or with --errors the most of it [default: 288864, or with --errors 12500000]
    #[arg(long, value_name = "N", conflicts_with = "capture", value_parser = clap::value_parser!(u64).range(1000..=1 << 40))]
    bytes: Option<u64>,

    /// Leaves a point once a detector has made so many errors there
    #[arg(long, value_name = "N", conflicts_with = "capture", value_parser = clap::value_parser!(u64).range(1..))]
    errors: Option<u64>,

    /// Sets a parameter in each graph that has it
    #[arg(long = "set", value_name = "BLOCK.PARAM=VALUE", value_parser = parse_setting)]
    settings: Vec<[String; 3]>,

    /// With more than fast, further attempts count toward the rows and tracks
    #[arg(long, value_parser = ["fast", "normal", "max"], ignore_case = true, default_value = "fast")]
    effort: String,

    /// Writes the table as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,

    /// Writes a plot of the error rates, with those of theory on the ideal channel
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
            row.second_value.map_or(String::new(), |value| value.to_string()),
            row.contender.clone(),
            or_dash(row.snr_db.map(|snr| format!("{snr:.1}"))),
            or_dash(row.score.rate().map(rate)),
            or_dash(row.score.interval().map(interval)),
            or_dash(row.theory.map(rate)),
            or_dash(rows.map(|(lost, all)| format!("{lost} of {all}"))),
            or_dash(totals.map(|totals| format!("{} of {}", totals.verified_tracks, totals.tracks))),
            or_dash(row.cells_per_second.map(|speed| format!("{:.0}", speed / 1e6))),
        ]
    };
    let heading = [
        results.swept.as_deref().unwrap_or(""),
        results.second_swept.as_deref().unwrap_or(""),
        "detector",
        "SNR, dB",
        "bit error rate",
        "95 % interval",
        "theory",
        "failed rows",
        "verified",
        "Mbit/s",
    ];
    let rows: Vec<_> = results.measurements.iter().map(row).collect();
    let is_used: [bool; 10] =
        std::array::from_fn(|column| rows.iter().any(|row| !["", "-"].contains(&&*row[column])));
    let used = |row: [String; 10]| -> Vec<String> {
        row.into_iter().zip(is_used).filter_map(|(cell, is_used)| is_used.then_some(cell)).collect()
    };
    table([heading.map(str::to_owned)].into_iter().chain(rows).map(used))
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

    /// What is measured on, and the graph that the detectors go into.
    fn subject(&self, registry: &Registry, graphs: &[Graph]) -> Result<(Subject, Graph)> {
        let built_in = |graph: &Graph| registry.format(graph.format()?).ok();
        let own_record = self.record_graph.as_deref().map(Graph::load).transpose()?;
        let given_play = self.play_graph.as_deref().map(Graph::load).transpose()?;
        let first = given_play.iter().chain(&own_record).chain(graphs).next();
        let has_signal = self.capture.is_some() || own_record.is_some();
        let may_be_own =
            self.format.is_none() && (given_play.is_some() || (has_signal && !graphs.is_empty()));
        let format = match first.and_then(built_in).filter(|_| self.format.is_none()) {
            Some(named) => Some(named),
            None if !may_be_own => Some(self.format(registry)?),
            // A graph that names no format may well play a built-in one.
            None if own_record.is_none()
                && self.capture.is_some()
                && first.and_then(Graph::format).is_none() =>
            {
                self.format(registry).ok()
            }
            None => None,
        };
        let record = own_record.or_else(|| format.map(Format::record));
        let play = given_play.or_else(|| format.map(Format::play)).or_else(|| graphs.first().cloned());
        let play = play.context("there is no graph that plays")?;
        if record.is_none() && self.capture.is_none() {
            bail!(Mistake::new("a format of your own needs a capture, or --record-graph"));
        }
        let subject = match (self.capture.clone(), record) {
            (Some(path), Some(record)) => Subject::Capture(path, record),
            (Some(path), None) => Subject::CaptureAlone(path),
            (None, _) if self.lorentzian => Subject::Lorentzian,
            (None, Some(record)) if !self.ideal => Subject::Model(record),
            (None, _) => Subject::Ideal,
        };
        Ok((subject, play))
    }

    /// The names of `--detector`. The commas between a target's taps have parted those too.
    fn detectors(&self) -> Vec<String> {
        let mut names = Vec::<String>::new();
        for piece in &self.detectors {
            let is_tap = piece.split(':').next().is_some_and(|start| start.trim().parse::<f32>().is_ok());
            match names.last_mut().filter(|_| is_tap) {
                Some(name) => *name += &format!(",{piece}"),
                None => names.push(piece.clone()),
            }
        }
        names
    }

    fn comparison<'a>(&self, registry: &'a Registry) -> Result<Comparison<'a>> {
        let graphs = self.graphs.iter().map(|path| Graph::load(path)).collect::<Result<Vec<_>>>()?;
        let (subject, play) = self.subject(registry, &graphs)?;
        let mut comparison =
            Comparison::new(registry, subject, play).effort(&self.effort).allow_programs(self.allow_programs);
        if let Some(bytes) = self.bytes.or(self.errors.map(|_| BYTES_FOR_ERRORS)) {
            comparison = comparison.bytes(bytes.try_into()?);
        }
        comparison = self.errors.into_iter().fold(comparison, Comparison::errors);
        if self.detectors.is_empty() {
            comparison = comparison.usual_detectors()?;
        }
        comparison =
            self.detectors().iter().map(String::as_str).try_fold(comparison, Comparison::detector)?;
        for (path, graph) in self.graphs.iter().zip(graphs) {
            comparison = comparison.graph(&path.display().to_string(), graph);
        }
        for (param, value) in self.tape.settings().chain(self.reading.settings()) {
            comparison = comparison.set("*", param, value);
        }
        for [block, param, value] in &self.settings {
            comparison = comparison.set(block, param, value);
        }
        let usual_sweep = parse_sweep(USUAL_SWEEP).ok().filter(|_| self.capture.is_none());
        if let Some(Sweep([block, param], values)) = self.sweep.first().cloned().or(usual_sweep) {
            comparison = comparison.sweep(&block, &param, values);
        }
        match self.sweep.get(1..).unwrap_or_default() {
            [] => {}
            [Sweep([block, param], values)] => {
                comparison = comparison.second_sweep(block, param, values.clone())
            }
            _ => bail!(Mistake::new("at most two parameters can be swept")),
        }
        if let Some(count) = self.threads.and_then(|count| NonZero::new(count.into())) {
            comparison = comparison.threads(count);
        }
        Ok(comparison)
    }

    fn measure_and_write(&self, registry: &Registry, files: &Files) -> Result<Status> {
        for path in self.capture.iter().chain(&self.graphs).chain(&self.play_graph).chain(&self.record_graph)
        {
            files.protect(path);
        }
        let [csv, svg] =
            [&self.csv, &self.svg].map(|path| path.as_deref().map(|path| files.create(path)).transpose());
        let csv = csv?;
        let svg = svg?;
        let bar = ProgressBar::with_draw_target(None, progress_target())
            .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} eta {eta}")?);
        let results = self.comparison(registry)?.run(|done, all| {
            bar.update(|state| {
                state.set_len(all as u64);
                state.set_pos(done as u64);
            })
        });
        bar.finish_and_clear();
        let results = results?;
        if results.measurements.iter().all(|row| row.score.cells == 0) {
            let has_one_side =
                self.capture.is_none() && self.graphs.is_empty() == self.record_graph.is_some();
            let hint = if has_one_side {
                "\nA format of your own needs both --record-graph and --graph"
            } else {
                ""
            };
            bail!("{}{hint}", results.unmeasured.first().map_or("nothing could be measured", String::as_str));
        }
        csv.into_iter().try_for_each(|mut output| output.write(&results.to_csv()?))?;
        svg.into_iter().try_for_each(|mut output| output.write(results.to_svg().as_bytes()))?;
        files.commit()?;
        if [&self.csv, &self.svg].into_iter().flatten().any(|path| path.as_os_str() == "-") {
            say(as_table(&results).trim_end());
        } else {
            print(&as_table(&results))?;
        }
        results.notes.iter().chain(&results.unmeasured).for_each(|note| say(format_args!("warning: {note}")));
        Ok(if results.unmeasured.is_empty() { Status::Verified } else { Status::Losses })
    }

    pub fn run(self, registry: &Registry) -> Result<Status> {
        let files = Files::new(self.force);
        self.measure_and_write(registry, &files).inspect_err(|_| drop(files.abandon(false)))
    }
}
