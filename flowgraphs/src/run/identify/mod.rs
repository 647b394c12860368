//! Finding the format of a capture, by playing its start with each format's graph.

mod channels;
mod further;
mod parallel;
mod receivers;
mod rounds;

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::analysis::Excerpt;
use tapeflow_blocks::capture::{CaptureSource, Levels, Replay, is_stored};
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::output::{Files, Ledger, Totals};
use tapeflow_blocks::runtime::Source;

use super::diagnose::Stored;
use crate::library::capture_options;
use crate::registry::Params;
use crate::report::{Diagnosis, Signatures};
use crate::{Format, Job, Live, Mistake, Registry};
use receivers::{Failure, Failures, Receiver};

/// The samples that are tried, each only if the one before leaves a doubt.
const LENGTHS: [u64; 3] = [1 << 22, 1 << 25, 1 << 27];

/// A capture whose format is sought.
#[derive(Clone)]
pub struct Probe<'a> {
    registry: &'a Registry,
    path: PathBuf,
    settings: Vec<(String, String)>,
    replay: Replay,
    live: Option<Live>,
    /// The samples that are tried, if not those from the start on.
    stretch: Option<Range<u64>>,
    /// The channels that are played as the heads of one scanner.
    heads: usize,
    /// It takes the other reading of a standard, and tries only the formats that have one.
    reads_otherwise: bool,
    /// It tries only the formats that hold a picture.
    seeks_video: bool,
    /// How many of the lengths it may try.
    rounds: usize,
    failures: Failures,
}

/// What the start of one channel holds.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// The format that played best, and what it found.
    pub best: Option<(&'static Format, Totals)>,
    /// The samples that were tried, at most.
    pub samples_tried: u64,
    /// Why the first format found nothing.
    pub obstacle: String,
    /// The obstacle is a fault in the capture or a format that is not supported, not the lack of a recording.
    pub is_refused: bool,
}

/// Why a trial failed.
#[derive(Clone, Default)]
struct Obstacle {
    text: String,
    is_refusal: bool,
}

/// What a format finds in the first samples, why it failed, and whether the capture ended within them.
type Trial = Result<(Totals, Obstacle, bool)>;

/// What the start of one channel looks like, whatever its format.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Signal {
    /// The channels in the capture.
    pub channels: usize,
    /// Samples a second.
    pub rate: Option<f64>,
    /// How it fills the digitizer's range.
    pub levels: Levels,
}

/// Those of the first `samples`.
fn levels(mut source: impl Source<Out = i16>, samples: u64) -> Result<Levels> {
    let mut start = vec![0; samples.min(LENGTHS[1]) as usize];
    let count = source.fill(&mut start)?;
    Ok(Levels::of(&start[..count]))
}

impl<'a> Probe<'a> {
    /// A probe of a file, or of `-`.
    pub fn new(registry: &'a Registry, path: &Path) -> Self {
        Probe {
            registry,
            path: path.to_owned(),
            settings: Vec::new(),
            replay: Replay::default(),
            live: None,
            stretch: None,
            heads: 1,
            reads_otherwise: false,
            seeks_video: false,
            rounds: LENGTHS.len(),
            failures: Failures::default(),
        }
    }

    /// A probe of a live source, which loses nothing to it.
    pub fn of_live(registry: &'a Registry, live: &Live) -> Self {
        Probe { live: Some(live.clone()), ..Probe::new(registry, Path::new(live.feed.progress().name())) }
    }

    /// Sets a parameter of `capture_source`, such as `rate`, `sample_type` or `channel`.
    pub fn set(mut self, param: &str, value: &str) -> Self {
        self.settings.push((param.to_owned(), value.to_owned()));
        self
    }

    /// Takes so many channels for the heads of one scanner.
    pub fn heads(self, heads: usize) -> Self {
        Probe { heads, ..self }
    }

    /// The first channel that it reads.
    #[doc(hidden)]
    pub fn channel(&self) -> usize {
        self.setting("channel").and_then(|channel| channel.parse().ok()).unwrap_or(0)
    }

    /// One of its channels alone, counted from its first.
    fn of_channel(&self, channel: usize) -> Self {
        self.clone().heads(1).set("channel", &(self.channel() + channel).to_string())
    }

    fn setting(&self, name: &str) -> Option<&String> {
        self.settings.iter().rfind(|(param, _)| param == name).map(|(_, value)| value)
    }

    /// One that tries only the formats whose standard has another reading, and in that.
    #[doc(hidden)]
    pub fn in_other_readings(&self) -> Self {
        Probe { reads_otherwise: true, ..self.clone() }
    }

    /// This in the reading of a format's standard that finds tracks at the start of the capture, or else the usual one.
    pub fn in_reading_of(&self, format: &Format) -> Self {
        let both = [false, true].map(|reads_otherwise| Probe { reads_otherwise, ..self.clone() });
        let lengths =
            [LENGTHS[0] / 4, LENGTHS[0], LENGTHS[1]].into_iter().filter(|_| format.other_reading.is_some());
        let finds_tracks = |&(probe, samples): &(&Self, u64)| {
            probe.trial(format, samples).is_ok_and(|(totals, ..)| totals.rows_read > 0)
        };
        let found =
            lengths.flat_map(|samples| both.iter().map(move |probe| (probe, samples))).find(finds_tracks);
        found.map_or(self, |(probe, _)| probe).clone()
    }

    /// The formats that it tries.
    fn formats(&self) -> impl Iterator<Item = &'static Format> {
        let formats = self.registry.formats().filter(|format| !self.seeks_video || format.is_video);
        formats.filter(|format| !self.reads_otherwise || format.other_reading.is_some())
    }

    /// A job that plays the capture, with these settings. A pipe loses nothing to the probe.
    pub fn job(&self, format: &Format) -> Result<Job<'a>, Mistake> {
        let job = Job { replay: Some(self.replay.clone()), ..Job::new(self.registry, format.play()) };
        let reading = format.other_reading.filter(|_| self.reads_otherwise);
        let job = reading.into_iter().try_fold(job.heads(self.heads)?, Job::in_reading)?;
        let job = self.settings.iter().try_fold(job, |job, (param, value)| job.set_all(param, value))?;
        match &self.live {
            Some(live) => job.live(live),
            None => job.input(&self.path),
        }
    }

    /// What opening the capture has to say, such as that its samples look like another type.
    pub fn warnings(&self) -> Vec<String> {
        let ledger = Ledger::default();
        if is_stored(&self.path) {
            let _ = self.open(&ledger);
        }
        ledger.notes()
    }

    /// Whether all of it can be read again.
    #[doc(hidden)]
    pub fn is_stored(&self) -> bool {
        is_stored(&self.path) && self.live.is_none()
    }

    fn stored(&self) -> Result<Stored> {
        let params = self.registry.get("capture_source")?.resolve("capture", &self.settings)?;
        Ok(Stored {
            path: self.path.clone(),
            options: capture_options(Params(&params))?,
            replay: self.replay.clone(),
        })
    }

    fn open(&self, ledger: &Ledger) -> Result<CaptureSource> {
        self.stored()?.open(ledger)
    }

    /// Keeps these outputs from replacing any file of the capture.
    #[doc(hidden)]
    pub fn protect_in(&self, files: &Files) -> Result<()> {
        let Stored { path, options, .. } = self.stored()?;
        files.protect(&path);
        if is_stored(&path) {
            // Opening it marks the files that it goes on in, such as the other of a SigMF pair.
            let _ = CaptureSource::open(&path, &options, files, &Ledger::default());
        }
        Ok(())
    }

    /// Analyses its first signal, whatever the format.
    #[doc(hidden)]
    pub fn diagnose(&self) -> Result<Diagnosis> {
        let formats = Signatures::of(self.registry);
        let mut diagnosis = match &self.live {
            Some(Live { feed, .. }) => {
                let reader = feed.reader(Ledger::default(), true, Some(LENGTHS[0]));
                let excerpt = Excerpt::of_stream(reader, feed.channels(), feed.rate())?;
                Diagnosis::new(&formats, self.name(), excerpt, Vec::new())
            }
            None => self.stored()?.diagnosis(&formats, self.name())?,
        };
        diagnosis.channel = self.setting("channel").and_then(|channel| channel.parse().ok());
        let kept = ["channel", "sample_type", "rate", "centre_frequency"].into_iter();
        diagnosis.source_settings =
            kept.filter_map(|name| Some((name.to_owned(), self.setting(name)?.clone()))).collect();
        Ok(diagnosis)
    }

    /// One that tries each format only on the start of the capture.
    #[doc(hidden)]
    pub fn briefly(&self) -> Self {
        Probe { rounds: 1, ..self.clone() }
    }

    /// Whether it is such a one.
    #[doc(hidden)]
    pub fn is_brief(&self) -> bool {
        self.rounds < LENGTHS.len()
    }

    /// What messages call the capture.
    pub fn name(&self) -> String {
        if self.path == Path::new("-") { "standard input".into() } else { self.path.display().to_string() }
    }

    /// Measures the first `samples`.
    pub fn signal(&self, samples: u64) -> Result<Signal> {
        match &self.live {
            Some(Live { feed, .. }) => {
                let reader = feed.reader(Ledger::default(), true, None);
                Ok(Signal { channels: feed.channels(), rate: feed.rate(), levels: levels(reader, samples)? })
            }
            None => {
                let source = self.open(&Ledger::default())?;
                Ok(Signal {
                    channels: source.channels(),
                    rate: source.rate(),
                    levels: levels(source, samples)?,
                })
            }
        }
    }

    fn trial(&self, format: &Format, samples: u64) -> Trial {
        let (ledger, obstacle, has_ended) = self.run_trial(format, samples)?;
        Ok((ledger.totals(), obstacle, has_ended))
    }

    fn trial_job(&self, format: &Format, samples: u64) -> Result<Job<'a>, Mistake> {
        let job = Job { is_trial: true, ..self.job(format)? };
        // Further attempts tell formats apart on a faint tape, but would take long on all of the later rounds.
        let is_thorough = (LENGTHS[0] / 4..=LENGTHS[0]).contains(&samples);
        let job = job.effort(if is_thorough { "normal" } else { "fast" })?;
        let Range { start, end } = self.stretch.clone().unwrap_or(0..u64::MAX);
        let job = if start > 0 { job.set_first("start", &start.to_string())? } else { job };
        job.set_first("length", &samples.min(end - start).to_string())?.output(Path::new("-"))
    }

    fn run_trial(&self, format: &Format, samples: u64) -> Result<(Ledger, Obstacle, bool)> {
        let job = self.trial_job(format, samples)?;
        let receiver = Receiver::of(&job);
        if let Some(failure) = receiver.as_ref().and_then(|receiver| self.failures.of(receiver)) {
            return Ok((Ledger::default(), failure.obstacle, failure.has_ended));
        }
        let running = job.start()?;
        let ledger = running.ledger().clone();
        let input = running.inputs()[0].clone();
        let obstacle = running.wait().err().map_or_else(Obstacle::default, |error| {
            match error.root_cause().downcast_ref::<NoRecording>() {
                Some(nothing) => Obstacle { text: nothing.reason().into(), is_refusal: false },
                None => Obstacle { text: error.root_cause().to_string(), is_refusal: true },
            }
        });
        let is_all_wanted =
            self.stretch.as_ref().is_some_and(|stretch| samples >= stretch.end - stretch.start);
        let has_ended = is_all_wanted || Some(input.bytes_read()) == input.total_bytes();
        if let Some(receiver) = receiver.filter(|_| !obstacle.is_refusal && ledger.calibrations().is_empty())
        {
            self.failures.add(Failure { receiver, obstacle: obstacle.clone(), has_ended });
        }
        Ok((ledger, obstacle, has_ended))
    }

    /// Tries the longitudinal formats of several channels. They are for when no channel holds anything by itself.
    #[doc(hidden)]
    pub fn identify_slow_tracks(&self) -> Result<Option<Finding>> {
        let channels = self.signal(0)?.channels;
        let fits = |format: &&Format| format.is_longitudinal && (2..=channels).contains(&format.channels);
        for format in self.formats().filter(fits) {
            let (totals, obstacle, _) = self.trial(format, LENGTHS[0])?;
            if totals.verified_tracks > 0 {
                return Ok(Some(Finding {
                    best: Some((format, totals)),
                    samples_tried: LENGTHS[0],
                    obstacle: obstacle.text,
                    is_refused: false,
                }));
            }
        }
        Ok(None)
    }
}
