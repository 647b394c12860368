//! Finding the format of a capture, by playing its start with each format's graph.

mod parallel;

use std::cmp::Reverse;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::analysis::Excerpt;
use tapeflow_blocks::capture::{CaptureSource, Changes, Levels, Replay, is_stored};
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::output::{Files, Ledger, Likeness, MOST_HEADS, Totals};
use tapeflow_blocks::runtime::Source;

use super::diagnose::Stored;
use super::heads::{Channels, are_all_heads};
use crate::library::capture_options;
use crate::registry::Params;
use crate::report::{Diagnosis, Signatures};
use crate::{Format, Job, Live, Mistake, Registry};

/// The samples that are tried, each only if the one before leaves a doubt.
const LENGTHS: [u64; 3] = [1 << 22, 1 << 25, 1 << 27];

/// The changes of the signal after a leader that are tried, and the unread stretches, at most.
const MOST_CHANGES: usize = 24;
const MOST_UNREAD: usize = 8;

/// A recording starts within so many samples before a change or an unread stretch that it makes.
const BEFORE_A_CHANGE: u64 = 1 << 18;
const BEFORE_UNREAD: u64 = 1 << 16;

/// The samples that are tried there.
const AFTER_A_CHANGE: u64 = 2 * LENGTHS[0];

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

/// An analogue format with less misfit is the right one. It overrules one that was given if it has that much less, and
/// any format does that has the second less, which only a colour that the other cannot decode gives.
const LITTLE_MISFIT: f32 = 1.5;
const GREAT_MISFIT: f32 = 8.0;

/// So many rows of a faint tape may pass another format's inner code by chance.
const CHANCE_ROWS: u64 = 16;

/// Why a trial failed.
#[derive(Default)]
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

    /// This with all its channels taken for heads, and what they are, unless its first tracks show that one channel
    /// has them all. Channels that `may_be_passes` must all show that they hold one recording.
    #[doc(hidden)]
    pub fn with_heads_of(&self, format: &Format, may_be_passes: bool) -> Option<(Self, Channels)> {
        let count = self.signal(0).ok()?.channels.min(MOST_HEADS);
        let joined =
            Some(self.clone().heads(count)).filter(|_| count > 1 && format.takes_heads(self.registry))?;
        let later = self.starts_after_leader().map_while(Result::ok);
        for start in std::iter::once(0).chain(later) {
            let probe = Probe { stretch: Some(start..u64::MAX), ..joined.clone() };
            let mut has_tracks = false;
            for samples in &LENGTHS[..2] {
                let (ledger, _, has_ended) = probe.run_trial(format, *samples).ok()?;
                let shown = Channels::shown_in(&ledger);
                let is_last = has_ended || *samples == LENGTHS[1];
                match shown {
                    Some(Channels::Heads) if !may_be_passes || are_all_heads(&ledger, count) => {
                        return Some((joined, Channels::Heads));
                    }
                    Some(Channels::Recordings) if is_last && !may_be_passes => {
                        return Some((joined, Channels::Recordings));
                    }
                    _ if has_ended => return None,
                    _ => has_tracks |= ledger.totals().verified_tracks > 0,
                }
            }
            if has_tracks {
                return None;
            }
        }
        // The recording is still to come, and with all the channels none of it can be lost.
        (!may_be_passes).then_some((joined, Channels::Heads))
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
    fn is_stored(&self) -> bool {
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
        let given =
            |name: &str| self.settings.iter().rfind(|(param, _)| param == name).map(|(_, value)| value);
        diagnosis.channel = given("channel").and_then(|channel| channel.parse().ok());
        let kept = ["channel", "sample_type", "rate", "centre_frequency"].into_iter();
        diagnosis.source_settings =
            kept.filter_map(|name| Some((name.to_owned(), given(name)?.clone()))).collect();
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

    /// The trial of a format, and meanwhile that of another if the capture can be read twice at once.
    fn trial_beside(&self, format: &Format, other: Option<&Format>, samples: u64) -> (Trial, Option<Trial>) {
        std::thread::scope(|scope| {
            let start = |other| {
                std::thread::Builder::new().spawn_scoped(scope, move || self.trial(other, samples)).ok()
            };
            let beside = other.filter(|_| self.is_stored()).and_then(start);
            (self.trial(format, samples), beside.and_then(|thread| thread.join().ok()))
        })
    }

    fn run_trial(&self, format: &Format, samples: u64) -> Result<(Ledger, Obstacle, bool)> {
        let job = Job { is_trial: true, ..self.job(format)? };
        // Further attempts tell formats apart on a faint tape, but would take long on all of the later rounds.
        let is_thorough = (LENGTHS[0] / 4..=LENGTHS[0]).contains(&samples);
        let job = job.effort(if is_thorough { "normal" } else { "fast" })?;
        let Range { start, end } = self.stretch.clone().unwrap_or(0..u64::MAX);
        let job = if start > 0 { job.set_first("start", &start.to_string())? } else { job };
        let length = samples.min(end - start);
        let running = job.set_first("length", &length.to_string())?.output(Path::new("-"))?.start()?;
        let ledger = running.ledger().clone();
        let input = running.inputs()[0].clone();
        let obstacle = running.wait().err().map_or_else(Obstacle::default, |error| {
            match error.root_cause().downcast_ref::<NoRecording>() {
                Some(nothing) => Obstacle { text: nothing.reason().into(), is_refusal: false },
                None => Obstacle { text: error.root_cause().to_string(), is_refusal: true },
            }
        });
        let has_ended = length == end - start || Some(input.bytes_read()) == input.total_bytes();
        Ok((ledger, obstacle, has_ended))
    }

    /// The format that verifies something in these samples.
    fn identify_within(&self, stretch: Range<u64>, may_be_parallel: bool) -> Result<Option<Finding>> {
        let probe = Probe { stretch: Some(stretch), ..self.clone() };
        let parallel = if may_be_parallel { probe.identify_parallel()? } else { None };
        let finding =
            parallel.filter(|finding| finding.best.is_some()).map_or_else(|| probe.identify(), Ok)?;
        Ok(Some(finding)
            .filter(|finding| finding.best.as_ref().is_some_and(|(_, totals)| totals.verified_tracks > 0)))
    }

    /// The samples of a file, past its first, at which a recording may start since the signal changes.
    fn starts_after_leader(&self) -> impl Iterator<Item = Result<u64>> {
        let mut changes = None;
        let mut tried_until = LENGTHS[0];
        let mut changes_left = if self.is_stored() { MOST_CHANGES } else { 0 };
        let mut find_next = move || {
            while changes_left > 0 {
                changes_left -= 1;
                let changes = match &mut changes {
                    Some(changes) => changes,
                    None => changes.insert(Changes::new(self.open(&Ledger::default())?)),
                };
                let Some(change) = changes.find_next()? else { break };
                // A recording needs some room to show itself.
                if change + LENGTHS[0] / 2 >= tried_until {
                    let start = change.saturating_sub(BEFORE_A_CHANGE);
                    tried_until = start + AFTER_A_CHANGE;
                    return Ok(Some(start));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || find_next().transpose())
    }

    /// Searches all of a file whose start holds no recording, wherever its signal changes. If it `may_be_parallel`,
    /// the formats of several channels are tried too.
    pub fn identify_after_leader(&self, may_be_parallel: bool) -> Result<Option<Finding>> {
        for start in self.starts_after_leader() {
            let start = start?;
            if let Some(finding) = self.identify_within(start..start + AFTER_A_CHANGE, may_be_parallel)? {
                return Ok(Some(finding));
            }
        }
        Ok(None)
    }

    /// Tries every format on the first unread stretches that a run has found in this file, and names the one that
    /// plays each. The run must have ended, and not yet have written its report.
    pub fn name_unread(&self, ledger: &Ledger) {
        if !self.is_stored() {
            return;
        }
        ledger.change_unread(|all| {
            let signals = all
                .iter_mut()
                .filter(|unread| unread.capture == 0 && unread.looks_like != Likeness::LostSamples);
            for unread in signals.take(MOST_UNREAD) {
                let start = unread.sample.saturating_sub(BEFORE_UNREAD);
                let end = unread.range().end;
                // A trial that fails only leaves the stretch without a name.
                let finding = self.identify_within(start..end.min(start + LENGTHS[1]), false).ok().flatten();
                if let Some((format, _)) = finding.and_then(|finding| finding.best) {
                    unread.format = Some(format.name.into());
                    unread.sample = start;
                    unread.samples = end - start;
                }
            }
        });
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

    /// The format whose channels are each `format`, if the file's first channels all are. Either alone would be only a
    /// share of the data.
    #[doc(hidden)]
    pub fn whole_of(&self, format: &Format) -> Option<&'static Format> {
        let holds_it = |channel: usize| {
            let finding = self.clone().set("channel", &channel.to_string()).identify();
            finding.is_ok_and(|finding| finding.best.is_some_and(|(found, _)| found.name == format.name))
        };
        let mut wholes = self.registry.formats().filter(|whole| whole.each_channel == Some(format.name));
        wholes.find(|whole| self.is_stored() && (0..whole.channels).rev().all(holds_it))
    }

    /// The format that the capture plainly has, if the run of another that was given has begun so badly.
    #[doc(hidden)]
    pub fn better_than(&self, given: &Format, run: &Ledger) -> Option<&'static Format> {
        let own = run.totals();
        if own.verified_tracks > 0 && own.misfit < LITTLE_MISFIT {
            return None;
        }
        let seeks_video = given.is_video && own.rows_read > 0;
        // Where it finds tracks at the very start, a better format would too.
        let starts_early = || self.trial(given, LENGTHS[0] / 4 - 1).is_ok_and(|(start, ..)| start.tracks > 0);
        let rounds = if !given.is_video && own.tracks > 0 && starts_early() { 1 } else { self.rounds };
        let (other, totals) = Probe { seeks_video, rounds, ..self.clone() }
            .identify()
            .ok()?
            .best
            .filter(|(other, _)| other.name != given.name)?;
        let own = run.totals();
        let is_better = if seeks_video {
            // The run has read further, and by now perhaps another recording.
            let (own, ..) = self.trial(given, LENGTHS[0]).ok()?;
            let lead = if totals.misfit < LITTLE_MISFIT { LITTLE_MISFIT } else { GREAT_MISFIT };
            given.fallback != Some(other.name) && totals.misfit + lead < own.misfit
        } else {
            totals.verified_tracks > 0 || (totals.rows_read > CHANCE_ROWS && own.rows_read == 0)
        };
        is_better.then_some(other)
    }

    /// Tries every format of one channel.
    pub fn identify(&self) -> Result<Finding> {
        // A capture that cannot be opened has its own message, and is no matter of format.
        let is_fast = self.signal(0)?.rate > Some(1e6);
        let mut finding =
            Finding { best: None, samples_tried: 0, obstacle: String::new(), is_refused: false };
        let formats: Vec<_> = self.formats().filter(|format| format.channels == 1).collect();
        // The formats that read something in the round before.
        let mut readers = Vec::new();
        for (round, samples) in LENGTHS.into_iter().take(self.rounds).enumerate() {
            let mut found = Vec::new();
            let mut is_all = false;
            let is_worth_trying = |format: &Format, found: &[(&Format, Totals)]| {
                let has_data =
                    |(format, totals): &(&Format, Totals)| !format.is_video && totals.verified_tracks > 0;
                // A longitudinal track is slow to search, and shows itself early unless it is sampled very fast.
                let is_too_slow =
                    format.is_longitudinal && (!found.is_empty() || round > usize::from(is_fast));
                // One that read nothing of the recording's start could find only a later recording.
                let is_outdone = format.is_video || (!readers.is_empty() && !readers.contains(&format.name));
                !(is_too_slow || (is_outdone && found.iter().any(has_data)) || (format.is_video && round > 1))
            };
            // The trial of the next format, if it ran beside the last.
            let mut ahead = None;
            for (index, &format) in formats.iter().enumerate() {
                let tried = ahead.take();
                if !is_worth_trying(format, &found) {
                    continue;
                }
                // A failing trial keeps only one core busy. Video keeps them all, and needs more memory. The first
                // format, or one that has read something, may well end the search.
                let may_share =
                    (index > 0 || round > 0) && !format.is_video && !readers.contains(&format.name);
                let is_partner =
                    |next: &&Format| may_share && !next.is_video && is_worth_trying(next, &found);
                let trial = match tried {
                    Some(trial) => trial,
                    None => {
                        let partner = formats.get(index + 1).copied().filter(is_partner);
                        let (own, partners) = self.trial_beside(format, partner, samples);
                        ahead = partners;
                        own
                    }
                };
                let (totals, obstacle, ended) = match trial {
                    // A format that cannot work without a setting, such as the rate, is passed over.
                    Err(error) if error.is::<Mistake>() && index > 0 => continue,
                    result => result?,
                };
                if index == 0 {
                    finding.obstacle = obstacle.text;
                    finding.is_refused = obstacle.is_refusal;
                    is_all = ended;
                }
                // No other format's codes can pass the same tracks, and to try one that does not fit is slow.
                let is_proven = if format.is_video {
                    totals.verified_tracks > 0 && totals.misfit < LITTLE_MISFIT
                } else {
                    !format.is_longitudinal && 2 * totals.verified_tracks > totals.tracks.max(2)
                };
                found.extend((totals.rows_read > 0).then_some((format, totals)));
                if is_proven {
                    break;
                }
            }
            // Several formats may find the same picture, and no check tells them apart. The others have no misfit.
            let misfits = found.iter().map(|(_, totals)| totals.misfit).filter(|&misfit| misfit > 0.0);
            let least_misfit = misfits.fold(f32::MAX, f32::min);
            found.retain(|(_, totals)| totals.misfit <= least_misfit);
            let score = |totals: &Totals| {
                (totals.bytes - totals.damaged_bytes, totals.rows_read, Reverse(totals.rows_lost))
            };
            let is_alone = found.len() == 1;
            readers = found.iter().map(|(format, _)| format.name).collect();
            let best = found.into_iter().rev().max_by_key(|(_, totals)| score(totals));
            // Without further attempts a faint tape gives only chance rows, which must not overrule the first round.
            if finding.best.is_none() || best.as_ref().is_some_and(|(_, totals)| score(totals).0 > 0) {
                finding.best = best;
            }
            finding.samples_tried = samples;
            let is_sure = |(_, totals): &(_, Totals)| is_alone || totals.verified_tracks > 0 || round > 0;
            if is_all || finding.best.as_ref().is_some_and(is_sure) {
                break;
            }
        }
        Ok(finding)
    }
}
