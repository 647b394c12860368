//! The options that several subcommands share.

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use tapeflow_flowgraphs::{Job, Point, Probe, Registry};

use crate::terminal::say;

#[derive(Args)]
pub struct SampleOptions {
    /// Samples a second, such as 40e6 or 40M
    #[arg(long)]
    rate: Option<String>,

    /// How a sample is stored: u8, s8, u16, s16 or f32. Only for reading: s10, u10, s12, u12, s14 or u14, at the low end of 16 bits; cu8, cs8, cu16, cs16 or cf32, which are complex; logic8, logic16, logic32 or logic64, with a bit for each channel
    #[arg(long, value_name = "TYPE")]
    sample_type: Option<String>,
}

#[derive(Args)]
pub struct CaptureOptions {
    #[command(flatten)]
    samples: SampleOptions,

    /// The channel of the capture, counted from 0
    #[arg(long, value_name = "N")]
    pub channel: Option<String>,

    /// What the complex samples of a file or a pipe are centred on, such as 10M
    #[arg(long, value_name = "HZ")]
    centre_frequency: Option<String>,
}

#[derive(Args)]
pub struct PlayOptions {
    /// The detector, such as pr4 or npml: any block from cells to bits that `tapeflow blocks` lists
    #[arg(long, value_name = "NAME")]
    detector: Option<String>,

    /// One cheap pass; further attempts on what fails (the default); or all attempts that there are
    #[arg(long, value_parser = ["fast", "normal", "max"], ignore_case = true)]
    effort: Option<String>,

    /// Writes the samples of the tracks, records or fields that fail, as a capture
    #[arg(long, value_name = "FILE")]
    keep_damaged: Option<PathBuf>,

    /// Shows lock, the envelope of each head, SNR, tracking error and more while it plays
    #[arg(long)]
    pub monitor: bool,

    /// Writes the JSON report, which lists every byte that is not verified
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// Writes the report as a page, with the verdict and pictures of the signal
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Puts a remark in the reports, such as the tape's name. It may be given several times
    #[arg(long = "note", value_name = "TEXT", allow_hyphen_values = true)]
    notes: Vec<String>,
    /// Plays from there on: samples (2.5M), seconds (1.5s), an address (@512) or time code (12:34:56.789)
    #[arg(long, value_name = "PLACE")]
    start: Option<Point>,
    /// Plays only so far, in the same units
    #[arg(long, value_name = "LENGTH")]
    length: Option<Point>,
    /// Plays share I of N, counted from 1. `tapeflow merge` joins them by their reports
    #[arg(long, value_name = "I/N", value_parser = parse_part, requires = "report")]
    part: Option<(u64, u64)>,
    /// Goes on from the last checkpoint of a run that did not finish, if there is one
    #[arg(long)]
    resume: bool,
}

#[derive(Args)]
pub struct TapeOptions {
    /// What the capture holds: the write signal, or what a head reads from a clean (the default) or a worn tape
    #[arg(long, value_parser = ["write", "clean", "worn"], ignore_case = true)]
    tape: Option<String>,

    /// Picks the tape model's noise and dropouts
    #[arg(long, value_name = "N")]
    seed: Option<String>,
}

#[derive(Args)]
pub struct RunOptions {
    /// Sets a parameter of a block. `tapeflow graph` shows the blocks, and `tapeflow blocks` their parameters
    #[arg(long = "set", value_name = "BLOCK.PARAM=VALUE", value_parser = parse_setting)]
    settings: Vec<[String; 3]>,

    /// Also writes a block's output, as SigMF
    #[arg(long = "tap", value_name = "BLOCK=FILE", value_parser = parse_tap)]
    taps: Vec<(String, PathBuf)>,

    /// The auxiliary bytes: a file to record them from, or in playing a format that has a stream of them, to write them to
    #[arg(long, value_name = "FILE")]
    aux: Option<String>,

    /// The sound of a video format: a WAV file to record it from, or in playing, to write it to
    #[arg(long, value_name = "FILE")]
    audio: Option<PathBuf>,
    /// For a provisional format, the tables that its standard leaves out. `tapeflow formats --tables` prints ours
    #[arg(long, value_name = "FILE")]
    tables: Option<String>,
    /// The threads that compute [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,

    /// Lets the graph start outside programs, as the block `program` does
    #[arg(long)]
    allow_programs: bool,

    /// Replaces output files that exist
    #[arg(long)]
    pub force: bool,

    /// Shows no progress and no summary, only warnings and errors
    #[arg(short, long)]
    pub quiet: bool,
}

pub fn parse_setting(text: &str) -> Result<[String; 3], &'static str> {
    let parts = text.split_once('=').and_then(|(name, value)| Some((name.split_once('.')?, value)));
    let ((block, param), value) = parts.ok_or("write it like noise.snr_db=18")?;
    let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value);
    Ok([block.trim(), param.trim(), unquoted].map(str::to_owned))
}

fn parse_part(text: &str) -> Result<(u64, u64), &'static str> {
    text.split_once('/')
        .and_then(|(index, count)| index.trim().parse().ok().zip(count.trim().parse().ok()))
        .ok_or("write it like 2/7")
}

fn parse_tap(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (block, path) = text
        .split_once('=')
        .filter(|(_, path)| !path.is_empty())
        .ok_or("write it like channel=cells.sigmf-data")?;
    Ok((block.trim().to_owned(), path.into()))
}

/// The parameters whose options have been given, with their values.
pub fn given<'a, const N: usize>(
    options: [(&'a str, &'a Option<String>); N],
) -> impl Iterator<Item = (&'a str, &'a String)> {
    options.into_iter().filter_map(|(param, value)| Some((param, value.as_ref()?)))
}

/// Applies an option that may not have been given.
fn with<'a, T, E>(
    job: Job<'a>,
    option: &Option<T>,
    apply: impl FnOnce(Job<'a>, &T) -> Result<Job<'a>, E>,
) -> Result<Job<'a>, E> {
    match option {
        Some(value) => apply(job, value),
        None => Ok(job),
    }
}

impl SampleOptions {
    /// The parameters that they set.
    fn settings(&self) -> impl Iterator<Item = (&str, &String)> {
        given([("rate", &self.rate), ("sample_type", &self.sample_type)])
    }

    pub fn apply<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let job = with(job, &self.rate, |job, rate| job.set_all("rate", rate))?;
        Ok(with(job, &self.sample_type, |job, name| job.set_first("sample_type", name))?)
    }
}

impl CaptureOptions {
    pub fn apply<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let job = with(job, &self.centre_frequency, |job, hertz| job.set_all("centre_frequency", hertz))?;
        Ok(with(self.samples.apply(job)?, &self.channel, |job, channel| job.set_first("channel", channel))?)
    }

    /// The parameters that they set.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &String)> {
        self.samples
            .settings()
            .chain(given([("channel", &self.channel), ("centre_frequency", &self.centre_frequency)]))
    }

    pub fn probe<'a>(&self, registry: &'a Registry, capture: &Path) -> Probe<'a> {
        self.settings().fold(Probe::new(registry, capture), |probe, (param, value)| probe.set(param, value))
    }
}

impl PlayOptions {
    /// Whether all of the capture is played, from its start.
    pub fn is_whole(&self) -> bool {
        self.start.or(self.length).is_none() && self.part.is_none()
    }

    pub fn apply<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let job = with(job, &self.detector, |job, name| job.detector(name))?;
        let job = with(job, &self.effort, |job, effort| job.effort(effort))?;
        let job = with(job, &self.keep_damaged, |job, path| job.keep_damaged(path))?;
        let job = if self.monitor { job.inspected().metered() } else { job };
        let job = self.notes.iter().fold(job.resume(self.resume), |job, note| job.note(note));
        let job =
            self.length.into_iter().fold(self.start.into_iter().fold(job, Job::starting_at), Job::length);
        let job = with(job, &self.part, |job, &(index, count)| job.part(index, count))?;
        Ok(self.with_reports(job))
    }

    pub fn has_reports(&self) -> bool {
        self.report.is_some() || self.html.is_some()
    }

    pub fn with_reports<'a>(&self, job: Job<'a>) -> Job<'a> {
        let job = self.html.iter().fold(job, |job, path| job.html(path));
        self.report.iter().fold(job, |job, path| job.report(path))
    }
}

impl TapeOptions {
    /// The parameters that they set.
    pub fn settings(&self) -> impl Iterator<Item = (&str, &String)> {
        given([("preset", &self.tape), ("seed", &self.seed)])
    }

    pub fn apply<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let job = with(job, &self.tape, |job, preset| job.tape(preset))?;
        Ok(with(job, &self.seed, |job, seed| job.set_all("seed", seed))?)
    }
}

impl RunOptions {
    /// Takes out the settings of one block.
    pub fn take_settings_of(&mut self, block: &str) -> Vec<[String; 3]> {
        self.settings.extract_if(.., |[name, ..]| name == block).collect()
    }

    pub fn has_taps(&self) -> bool {
        !self.taps.is_empty()
    }

    /// Only the taps, and of those only the ones whose blocks the graph has. The others are for some other format.
    pub fn with_taps<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let (own, others): (Vec<_>, Vec<_>) = self.taps.iter().partition(|(block, _)| job.has_output(block));
        others.iter().for_each(|(block, _)| {
            say(format_args!("warning: with no format, there is no block `{block}` to tap. Give -f"))
        });
        Ok(own.into_iter().try_fold(job.force(self.force), |job, (block, path)| job.tap(block, path))?)
    }

    pub fn apply<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let job =
            self.settings.iter().try_fold(job, |job, [block, param, value]| job.set(block, param, value))?;
        let job = with(job, &self.aux, |job, path| job.set_first("auxiliary_file", path))?;
        let job = with(job, &self.tables, |job, path| job.set_all("tables", path))?;
        let job = with(job, &self.audio, |job, path| job.audio(path))?;
        let job = self.taps.iter().try_fold(job, |job, (block, path)| job.tap(block, path))?;
        let job = job.force(self.force).allow_programs(self.allow_programs);
        let threads = self.threads.and_then(|count| NonZero::new(count.into()));
        with(job, &threads, |job, &count| Ok(job.threads(count)))
    }
}
