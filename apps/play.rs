//! `tapeflow play`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use tapeflow_blocks::capture::{Container, are_one_export, is_stored, numbered_files};
use tapeflow_blocks::output::plain;
use tapeflow_flowgraphs::{
    Alternative, Channels, Diagnosis, Format, Job, Mistake, Multiplex, Probe, Registry, Running,
};

use crate::execute::{self, Display};
use crate::identify::{Channel, diagnose, holds_any, identify_channels, nothing_found, warn};
use crate::live::LiveOptions;
use crate::options::{CaptureOptions, PlayOptions, RunOptions, given};
use crate::terminal::say;
use crate::{Status, interrupt};

/// Recovers the data from a capture of the head signal
#[derive(Args)]
#[command(after_help = "Examples:
  tapeflow play tape.s8 -o data.bin --report data.json --note \"reel 12\"
  tapeflow play tape.s8 -f id1 --start 1.5s --length @400 --rate 40M -o some.bin
  tapeflow play tape.s8 -f id1 --part 2/7 --resume -o part-2.bin --report part-2.json
  tapeflow play video.u8 -f svhs -o video.tbc --audio video.wav
  tapeflow play video.u8 -f vhs -o video.tbc --audio video.wav --hifi hifi.u8 --hifi-rate 10M
  tapeflow play hifi.u8 -f vhs --audio sound.wav")]
pub struct Play {
    /// Raw samples, SigMF, WAV, FLAC, .ldf, .lds, .tbin, CSV, the files or the folder of a Saleae export, tcp://HOST:PORT, or - for
    /// standard input. With several captures of one tape, each track is put together from the best rows of them all, and those of its heads are put in one order
    #[arg(value_name = "CAPTURE", required_unless_present = "device", conflicts_with = "device")]
    captures: Vec<PathBuf>,

    /// The captures are pieces of one. If only one is named, the files that are numbered on from it follow
    #[arg(long, conflicts_with_all = ["device", "follow", "duration", "save_raw"])]
    concat: bool,
    /// So many channels, from --channel on, hold the heads of one scanner. Several captures count as channels too. A file
    /// that says how many channels it has needs none of this
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=16))]
    heads: Option<u16>,
    /// The further pieces, one a line.
    #[arg(skip)]
    more: Option<String>,
    /// The files of the further channels, likewise.
    #[arg(skip)]
    beside: Option<String>,
    /// The format, which is otherwise found from the signal. `tapeflow formats` lists them
    #[arg(short, long)]
    format: Option<String>,

    /// Where the data goes, or - for standard output. For a video format: .tbc, .y4m, or .png for one frame. Without it, a
    /// video format plays only its FM sound, to --audio
    #[arg(short, long, value_name = "FILE", required_unless_present = "audio")]
    output: Option<PathBuf>,

    /// A capture of the Hi-Fi heads, which was started together with that of the picture. The sound then comes from it
    #[arg(long, value_name = "CAPTURE", requires_all = ["output", "audio"])]
    hifi: Option<PathBuf>,

    /// Its samples a second [default: what it says, or else the picture's]
    #[arg(long, value_name = "RATE", requires = "hifi")]
    hifi_rate: Option<String>,

    /// Takes the data apart as a multiplex, which `tapeflow formats` lists. The output is then a folder, with a file for each channel
    /// and the data itself as tape.bin
    #[arg(long, value_name = "NAME", requires = "output")]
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

/// What is played.
struct Choice<'a, 'b> {
    format: &'static Format,
    probe: Probe<'a>,
    passes: &'b [PathBuf],
}

/// The names of files, one a line.
fn lines_of(paths: &[PathBuf]) -> Result<String> {
    let names = paths.iter().map(|path| path.to_str().filter(|name| !name.contains('\n')));
    let names: Option<Vec<&str>> = names.collect();
    Ok(names.context("the name of a capture is not plain Unicode. Rename it")?.join("\n"))
}

impl Play {
    pub fn run(mut self, registry: &Registry) -> Result<Status> {
        let format = self.format.as_deref().map(|name| registry.format(name)).transpose()?;
        self.demux.as_deref().map(Multiplex::named).transpose()?;
        if self.output.is_none() && format.is_none() {
            bail!(
                Mistake::new("the format of sound alone is not found by itself")
                    .help("give -f, or -o for the picture")
            );
        }
        if self.concat {
            self.captures = numbered_files(&self.captures)?;
            self.more = Some(lines_of(&self.captures.split_off(1))?);
        } else if are_one_export(&self.captures) {
            self.beside = Some(lines_of(&self.captures.split_off(1))?);
        }
        let first = self.captures.first().map(PathBuf::as_path);
        match self.live.start(registry, first, (format, self.heads), &self.reading, &mut self.running)? {
            Some(live) => self
                .play(registry, Probe::of_live(registry, &live), true)
                .inspect_err(|error| self.live.outlast(&live, error)),
            None => self.play(registry, self.probe(registry), false),
        }
    }

    fn probe<'a>(&self, registry: &'a Registry) -> Probe<'a> {
        let probe = self.reading.probe(registry, self.capture());
        given([("more", &self.more), ("beside", &self.beside)])
            .fold(probe, |probe, (param, names)| probe.set(param, names))
    }

    fn capture(&self) -> &Path {
        self.captures.first().map_or(Path::new(""), PathBuf::as_path)
    }

    fn play<'a>(&self, registry: &'a Registry, probe: Probe<'a>, is_live: bool) -> Result<Status> {
        if self.playing.monitor && is_live && self.format.is_none() {
            say("the monitor starts once the format is found. With -f it shows the signal before that");
        }
        let Choice { format, probe, passes } = self.choose(registry, probe, is_live)?;
        let job = passes.iter().try_fold(probe.job(format)?, |job, path| job.another_pass(path))?;
        let job = self.with_outputs(self.playing.apply(self.with_sound(job)?)?)?;
        let mut display = Display::new(self.running.quiet, self.playing.monitor);
        let mut running = self.running.apply(job)?.start()?;
        if self.format.is_some()
            && self.output.is_some()
            && format.channels == 1
            && passes.is_empty()
            && !is_live
            && self.playing.is_whole()
            && execute::await_first_verdict(&mut running, &mut display).map(|()| !interrupt::is_asked())?
            && let Some(other) = probe.better_than(format, running.ledger())
        {
            let error = anyhow!(
                "{}: no recording found in the format {}, but this is {2}. Use -f {2}",
                probe.name(),
                format.name,
                other.name
            );
            let diagnosis = self.playing.has_reports().then(|| probe.diagnose().ok()).flatten();
            return Err(running.reject(error, diagnosis.map(|diagnosis| diagnosis.played_by(Some(other)))));
        }
        execute::watch(&mut running, &mut display)?;
        if !interrupt::is_asked() {
            probe.name_unread(running.ledger());
        }
        execute::tell(&execute::finish(running, &mut display)?, self.running.quiet)
    }

    /// Settles the format, and what the channels and the further captures are.
    fn choose<'a>(&self, registry: &'a Registry, whole: Probe<'a>, is_live: bool) -> Result<Choice<'a, '_>> {
        let further = self.captures.get(1..).unwrap_or_default();
        let side_by_side = |probe: Probe<'a>| match further {
            [] => Ok(probe),
            files => lines_of(files).map(|names| probe.set("beside", &names)),
        };
        let given = self.format.as_deref().map(|name| registry.format(name)).transpose()?;
        if let Some(heads @ 2..) = self.heads {
            let probe = side_by_side(whole)?.heads(heads.into());
            let format =
                given.map_or_else(|| self.find_format(registry, &probe).map(|(format, _)| format), Ok)?;
            return Ok(Choice { format, probe, passes: &[] });
        }
        let (format, probe) = match given {
            Some(format) if is_live => (format, whole.clone()),
            Some(format) => (format, whole.in_reading_of(format)),
            None => self.find_format(registry, &whole)?,
        };
        if self.reading.channel.is_some() || self.heads.is_some() {
            return Ok(Choice { format, probe, passes: further });
        }
        // The channels of a format that is made of this one may hold this one's heads instead.
        let single = format.of_each_channel(registry).unwrap_or(format);
        let are_files = !further.is_empty() && self.captures.iter().all(|path| plain::is_file(path));
        if are_files
            && let Some((probe, _)) = side_by_side(whole.clone())
                .ok()
                .and_then(|all| all.with_heads_of(single, Alternative::Passes))
        {
            return Ok(Choice { format: single, probe, passes: &[] });
        }
        let (format, probe) = match whole.with_heads_of(single, Alternative::OnlyOn(probe.channel())) {
            Some((joined, Channels::Heads)) => (single, joined),
            others => match (whole.whole_of(format), others) {
                (Some(format), _) => (format, whole),
                // The channels that are not played are then listed as unread.
                (None, Some((joined, _))) if format.channels == 1 => (format, joined),
                _ => (format, probe),
            },
        };
        Ok(Choice { format, probe, passes: further })
    }

    /// Settles which capture the sound comes from.
    fn with_sound<'a>(&self, job: Job<'a>) -> Result<Job<'a>, Mistake> {
        if self.output.is_none() {
            return job.sound_alone();
        }
        let job = self.hifi.iter().try_fold(job, |job, path| job.sound_beside(path))?;
        self.hifi_rate.iter().try_fold(job, |job, rate| job.set("hifi", "rate", rate))
    }

    fn with_outputs<'a>(&self, job: Job<'a>) -> Result<Job<'a>> {
        let Some(output) = &self.output else { return Ok(job) };
        let Some(name) = &self.demux else { return Ok(job.output(output)?) };
        if output == Path::new("-") {
            return Err(Mistake::new("the channels go to a folder, not to standard output").into());
        }
        let job = job.demux(Multiplex::named(name)?, output)?.output(&output.join("tape.bin"))?;
        std::fs::create_dir_all(output)
            .with_context(|| format!("{}: cannot make the folder", output.display()))?;
        Ok(self.channels.iter().try_fold(job, |job, path| job.channel_list(path))?)
    }

    /// Plays a little of a capture that no format plays as the nearest, for its taps and its counts.
    fn trial(&self, registry: &Registry, probe: &Probe, diagnosis: &Diagnosis) -> Result<Running> {
        const SAMPLES: u64 = 1 << 23;
        const NOWHERE: &str = if cfg!(windows) { "NUL" } else { "/dev/null" };
        let nearest =
            diagnosis.nearest.as_ref().map(|nearest| nearest.format).filter(|format| format.channels == 1);
        let format = nearest.or(registry.formats().next()).context("there are no formats")?;
        let mut job =
            self.playing.with_reports(probe.job(format)?).set_first("length", &SAMPLES.to_string())?;
        if diagnosis.first_sample() > 0 && is_stored(self.capture()) {
            job = job.set_first("start", &diagnosis.first_sample().to_string())?;
        }
        let mut running = self.running.with_taps(job)?.output(Path::new(NOWHERE))?.start()?;
        execute::watch(&mut running, &mut Display::new(true, false))?;
        Ok(running)
    }

    /// Writes the reports and the taps of such a capture.
    fn explain(
        &self,
        registry: &Registry,
        probe: &Probe,
        diagnosis: Diagnosis,
        error: anyhow::Error,
    ) -> anyhow::Error {
        if !self.playing.has_reports() && !self.running.has_taps() {
            return error;
        }
        match self.trial(registry, probe, &diagnosis) {
            Ok(running) => running.reject(error, Some(diagnosis)),
            Err(further) => anyhow!("{error:#}\n{further:#}"),
        }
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
        let has_chosen = self.reading.channel.is_some() || self.heads.is_some();
        if !has_chosen && let Some(format) = probe.format_of_container()? {
            return Ok((format, probe.clone()));
        }
        let mut channels = identify_channels(probe, has_chosen)?;
        if !holds_any(&channels) && self.heads.is_none() {
            channels = identify_channels(&probe.in_other_readings(), has_chosen)
                .ok()
                .filter(|channels| holds_any(channels))
                .unwrap_or(channels);
        }
        if !channels.iter().any(Channel::is_verified) {
            let (index, diagnosis) = diagnose(&mut channels)?;
            if !holds_any(&channels) {
                warn(probe);
                let error = anyhow!(nothing_found(registry, &channels[index], &diagnosis));
                return Err(self.explain(registry, &channels[index].probe, diagnosis, error));
            }
        }
        let found =
            || channels.iter().filter_map(|channel| Some((channel.finding.best.as_ref()?.0, channel)));
        let (format, channel) =
            found().min_by_key(|(format, _)| format.is_longitudinal).context("no format was found")?;
        if !self.running.quiet {
            let holds = |(format, channel): (&Format, &Channel)| {
                channel.number.map(|number| format!("channel {number} holds {}", format.name))
            };
            found().filter_map(holds).for_each(say);
            say(format_args!("playing {}", format.name));
        }
        Ok((format, channel.probe.clone()))
    }
}
