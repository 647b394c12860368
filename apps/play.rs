//! `tapeflow play`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use tapeflow_blocks::capture::{Container, numbered_files};
use tapeflow_flowgraphs::{Format, Job, Mistake, Multiplex, Probe, Registry};

use crate::execute::{self, Display};
use crate::live::LiveOptions;
use crate::options::{CaptureOptions, PlayOptions, RunOptions};
use crate::probe::{identify_channels, nothing_found, warn};
use crate::terminal::say;
use crate::{Status, interrupt};

/// Recovers the data from a capture of the head signal
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow play tape.s8 -o data.bin --report data.json --note \"reel 12\"
  tapeflow play tape.s8 -f id1 --start 1.5s --length @400 --rate 40M -o some.bin
  tapeflow play tape.s8 -f id1 --part 2/7 --resume -o part-2.bin --report part-2.json
  tapeflow play video.u8 -f svhs -o video.tbc --audio video.wav")]
pub struct Play {
    /// Raw samples, SigMF, WAV, FLAC, .ldf, .lds, .tbin or Saleae CSV, tcp://HOST:PORT, or - for standard input. With several captures
    /// of one tape, each track is put together from the best rows of them all
    #[arg(value_name = "CAPTURE", required_unless_present = "device", conflicts_with = "device")]
    captures: Vec<PathBuf>,

    /// The captures are pieces of one. If only one is named, the files that are numbered on from it follow
    #[arg(long, conflicts_with_all = ["device", "follow", "duration", "save_raw"])]
    concat: bool,
    /// The further pieces, one a line.
    #[arg(skip)]
    more: Option<String>,
    /// The format, which is otherwise found from the signal. `tapeflow formats` lists them
    #[arg(short, long)]
    format: Option<String>,

    /// Where the data goes, or - for standard output. For a video format: .tbc, .y4m, or .png for one frame
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    /// Takes the data apart as a multiplex, which `tapeflow formats` lists. The output is then a folder, with a file for each channel
    /// and the data itself as tape.bin
    #[arg(long, value_name = "NAME")]
    demux: Option<String>,

    /// The channel list, which a multiplex with a scan list needs
    #[arg(long, value_name = "FILE", requires = "demux")]
    channels: Option<PathBuf>,

    #[command(flatten)]
    reading: CaptureOptions,

    #[command(flatten)]
    playing: PlayOptions,

    #[command(flatten)]
    running: RunOptions,

    #[command(flatten, next_help_heading = "Live sources")]
    live: LiveOptions,
}

impl Play {
    pub fn run(mut self, registry: &Registry) -> Result<Status> {
        let format = self.format.as_deref().map(|name| registry.format(name)).transpose()?;
        self.demux.as_deref().map(Multiplex::named).transpose()?;
        if self.concat {
            self.captures = numbered_files(&self.captures)?;
            let name = |path: PathBuf| path.to_str().filter(|name| !name.contains('\n')).map(str::to_owned);
            let names: Option<Vec<String>> = self.captures.drain(1..).map(name).collect();
            let names = names.context("the name of a piece is not plain Unicode. Rename it")?;
            self.more = Some(names.join("\n"));
        }
        let first = self.captures.first().map(PathBuf::as_path);
        match self.live.start(registry, first, format, &self.reading, &mut self.running)? {
            Some(live) => self
                .play(registry, Probe::of_live(registry, &live), true)
                .inspect_err(|error| self.live.outlast(&live, error)),
            None => self.play(registry, self.probe(registry), false),
        }
    }

    fn probe<'a>(&self, registry: &'a Registry) -> Probe<'a> {
        let probe = self.reading.probe(registry, self.capture());
        self.more.iter().fold(probe, |probe, more| probe.set("more", more))
    }

    fn capture(&self) -> &Path {
        self.captures.first().map_or(Path::new(""), PathBuf::as_path)
    }

    fn play<'a>(&self, registry: &'a Registry, probe: Probe<'a>, is_live: bool) -> Result<Status> {
        let (format, probe) = match &self.format {
            Some(name) => (registry.format(name)?, probe),
            None => self.find_format(registry, &probe)?,
        };
        let may_be_a_share = !is_live && self.reading.channel.is_none();
        let (format, probe) = match may_be_a_share.then(|| self.probe(registry).whole_of(format)).flatten() {
            Some(whole) => (whole, self.probe(registry)),
            None => (format, probe),
        };
        let job =
            self.captures.iter().skip(1).try_fold(probe.job(format)?, |job, path| job.another_pass(path))?;
        let job = self.with_outputs(self.playing.apply(job)?)?;
        let mut display = Display::new(self.running.quiet, self.playing.monitor);
        let mut running = self.running.apply(job)?.start()?;
        if self.format.is_some()
            && format.channels == 1
            && self.captures.len() == 1
            && !is_live
            && self.playing.is_whole()
            && !execute::verifies_something(&mut running, &mut display)?
            && !interrupt::is_asked()
            && let Some((other, totals)) = probe.identify().ok().and_then(|finding| finding.best)
            && other.name != format.name
            && (totals.verified_tracks > 0 || running.ledger().totals().rows_read == 0)
        {
            running.abandon();
            bail!(
                "{}: no recording found in the format {}, but this is {2}. Use -f {2}",
                probe.name(),
                format.name,
                other.name
            );
        }
        execute::watch(&mut running, &mut display)?;
        if !interrupt::is_asked() {
            probe.name_unread(running.ledger());
        }
        execute::tell(&execute::finish(running, &mut display)?, self.running.quiet)
    }

    fn with_outputs<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let Some(name) = &self.demux else { return Ok(job.output(&self.output)?) };
        if self.output == Path::new("-") {
            return Err(Mistake::new("the channels go to a folder, not to standard output").into());
        }
        let job = job.demux(Multiplex::named(name)?, &self.output)?.output(&self.output.join("tape.bin"))?;
        std::fs::create_dir_all(&self.output)
            .with_context(|| format!("{}: cannot make the folder", self.output.display()))?;
        Ok(self.channels.iter().try_fold(job, |job, path| job.channel_list(path))?)
    }

    /// The format, and the channel that holds it. A data track comes before a longitudinal one.
    fn find_format<'a>(
        &self,
        registry: &Registry,
        probe: &Probe<'a>,
    ) -> Result<(&'static Format, Probe<'a>)> {
        if Container::of(self.capture()) == Some(Container::Bits) {
            let name = self.capture().display();
            let mistake = Mistake::new(format!("{name}: the format of a .bits file is not found by itself"));
            bail!(mistake.help("give -f"));
        }
        if self.reading.channel.is_none()
            && let Some(format) = probe.format_of_container()?
        {
            return Ok((format, probe.clone()));
        }
        let channels = identify_channels(probe, self.reading.channel.is_some())?;
        let found =
            || channels.iter().filter_map(|channel| Some((channel.finding.best.as_ref()?.0, channel)));
        let Some((format, channel)) = found().min_by_key(|(format, _)| format.is_longitudinal) else {
            warn(probe);
            bail!("{}: {}", probe.name(), nothing_found(registry, &channels[0].finding));
        };
        if !self.running.quiet {
            let holds = |(format, channel): (&Format, &crate::probe::Channel)| {
                channel.number.map(|number| format!("channel {number} holds {}", format.name))
            };
            found().filter_map(holds).for_each(say);
            say(format_args!("playing {}", format.name));
        }
        Ok((format, channel.probe.clone()))
    }
}
