//! Playing only some of a capture: a stretch, a part, or what is left after a checkpoint.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};
use tapeflow_blocks::capture::{CaptureSource, is_stored};
use tapeflow_blocks::channel::STRETCH_SAMPLES;
use tapeflow_blocks::output::{Bound, Files, Journal, Ledger, MemoryFolder, Window, hex, plain};

use crate::library::{SOUND_CAPTURE, capture_options};
use crate::registry::{Params, PathRole, Plan, Step, released};
use crate::report::Identity;
use crate::{Graph, Job, Mistake, Point, Role};

/// The samples of a trial that learns how the capture reads, each only if the one before finds nothing.
const TRIALS: [u64; 3] = [1 << 22, 1 << 25, 1 << 27];

/// The samples in a cell if a trial cannot tell.
const LONGEST_CELL: f64 = 32.0;

pub(crate) const MOST_PARTS: u64 = 100_000;

/// What a job asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Selection {
    pub(crate) start: Option<Point>,
    pub(crate) length: Option<Point>,
    /// Which, counted from 1, and of how many.
    pub(crate) part: Option<[u64; 2]>,
    pub(crate) resumes: bool,
}

/// The run that gives it.
pub(super) struct Prepared {
    pub(super) graph: Graph,
    pub(super) identity: Option<Identity>,
    pub(super) checkpoint: Option<PathBuf>,
}

/// A graph that plays one capture.
struct Playback<'a> {
    job: &'a Job<'a>,
    plan: &'a Plan<'a>,
    sources: Vec<&'a Step<'a>>,
    /// The block that writes tracks, records or fields, if the capture is a plain file and no other writes any but a video's sound.
    sink: Option<&'a Step<'a>>,
}

fn is_plain_file(path: &Path) -> bool {
    path != Path::new("-")
        && !MemoryFolder::has(path)
        && !path.starts_with("tcp:")
        && !path.starts_with("tcp-listen:")
        && (path.is_file() || !path.exists())
}

fn digest(text: &str) -> String {
    hex(&Sha256::digest(text))
}

impl<'a> Playback<'a> {
    fn new(job: &'a Job<'a>, plan: &'a Plan<'a>) -> Option<Self> {
        let sources: Vec<&Step> = plan.steps.iter().filter(|step| step.kind.inputs.is_empty()).collect();
        let path = sources.first()?.path()?;
        let is_one_capture = job.live.is_none()
            && sources.iter().all(|step| step.has_role(Role::CAPTURE) && step.path() == Some(path));
        let mut sound_captures = plan.in_role(SOUND_CAPTURE).flat_map(|step| step.files(PathRole::Input));
        let is_file = is_stored(path)
            && sound_captures.all(is_stored)
            && sources.iter().all(|step| !step.params.contains_key("follow"));
        let outputs = plan.steps.iter().flat_map(|step| step.files(PathRole::Output)).count();
        let sink = plan.in_role(Role::RESUMABLE).find(|step| step.kind.is_standard);
        let is_video_file = |step: &Step| plan.writes_video(step) && step.path().is_some_and(is_plain_file);
        let has_sound = plan.in_role(Role::CAPTURE_SINK).any(is_video_file);
        let sink = sink.filter(|sink| !sink.has_role(Role::FIELD_OUTPUT) || is_video_file(sink));
        let covered = |sink: &Step| 1 + usize::from(has_sound && sink.has_role(Role::FIELD_OUTPUT));
        let sink = sink.filter(|sink| is_file && outputs == covered(sink));
        is_one_capture.then_some(Playback { job, plan, sources, sink })
    }

    fn open(&self) -> Result<CaptureSource> {
        let params = Params(&self.sources[0].params);
        let files = self.job.replay.iter().cloned().fold(Files::for_trial(), Files::replaying);
        let path: PathBuf = params.get("path")?;
        CaptureSource::open(&path, &capture_options(params)?, &files, &Ledger::default())
    }

    /// What tells the capture, with that of its sound, from others.
    fn fingerprint(&self) -> Result<String> {
        let mut fingerprint = self.open()?.fingerprint()?;
        for step in self.plan.in_role(SOUND_CAPTURE) {
            let sound = Params(&step.params).sound_capture_source()?;
            fingerprint = digest(&(fingerprint + &sound.fingerprint()?));
        }
        Ok(fingerprint)
    }

    fn with_sources(&self, settings: &[(&str, u64)]) -> Graph {
        let mut graph = self.job.graph.clone();
        for source in &self.sources {
            for &(param, value) in settings {
                graph.blocks[source.name].set(param, value.min(i64::MAX as u64) as i64);
            }
        }
        graph
    }

    fn bound(&self, point: Option<Point>) -> Result<Option<Bound>> {
        let rate = || {
            let known = Params(&self.sources[0].params).optional("rate")?;
            let rate = if known.is_none() && self.sources[0].path().is_some_and(plain::is_file) {
                self.open()?.rate()
            } else {
                known
            };
            anyhow::Ok(
                rate.ok_or(Mistake::new("a time in seconds needs the sample rate").help("give --rate"))?,
            )
        };
        Ok(Some(match point {
            None => return Ok(None),
            Some(Point::Samples(samples)) => Bound::Sample(samples),
            Some(Point::Seconds(seconds)) => Bound::Sample((seconds * rate()?).round() as u64),
            Some(Point::Address(address)) => Bound::Address(address),
            Some(Point::TimeCode(time)) => Bound::TimeCode(time),
        }))
    }

    /// What a short run from a sample on finds.
    fn trial(&self, start: u64, lengths: &[u64]) -> Result<Ledger> {
        let mut ledger = Ledger::default();
        for &length in lengths {
            let graph = self.with_sources(&[("start", start), ("length", length)]);
            let job = Job {
                is_trial: true,
                threads: self.job.threads,
                allows_programs: self.job.allows_programs,
                ..Job::new(self.job.registry, graph)
            };
            let running = job.effort("fast")?.start()?;
            ledger = running.ledger().clone();
            // It may well find nothing.
            let _ = running.wait();
            if ledger.totals().tracks > 0 {
                break;
            }
        }
        Ok(ledger)
    }

    /// A sample before the first track that has reached an address or a time code, if those rise along the tape.
    fn search(&self, bound: Bound) -> Result<u64> {
        let mut before = 0;
        let mut after = self.open()?.frames().unwrap_or(0);
        while after - before > 4 * TRIALS[0] {
            let middle = before.midpoint(after);
            if self.trial(middle, &TRIALS[..2])?.starts_beyond(bound) == Some(false) {
                before = middle;
            } else {
                after = middle;
            }
        }
        Ok(before)
    }

    /// All that decides the output, but for the capture itself.
    fn settings(&self) -> String {
        // Defaults are left out, so that a later version with a new parameter gives the same.
        let describe = |step: &Step| {
            let is_set = |(name, _): &(&String, _)| {
                step.block.params.contains_key(*name)
                    && !["path", "more", "beside", "checkpoint"].contains(&name.as_str())
            };
            let params = step.params.iter().filter(is_set).map(|(name, value)| format!("{name}={value} "));
            format!("{} {}", step.kind.name, params.collect::<String>())
        };
        let matters = |step: &&Step| !step.has_role(Role::MONITOR) && !released::is_later_addition(step);
        let steps: String = self.plan.steps.iter().filter(matters).map(describe).collect();
        let Selection { start, length, .. } = self.job.selection;
        digest(&format!("{steps} {start:?} {length:?}"))
    }

    /// With no addresses to go by, the samples themselves are cut: from one, and so many.
    fn cut(&self) -> Result<(u64, Option<u64>)> {
        let samples = |point| match self.bound(point)? {
            Some(Bound::Sample(samples)) => Ok(Some(samples)),
            Some(_) => bail!(
                needs_tracks("an address or a time code", "tracks or records")
                    .help("give samples or seconds")
            ),
            None => anyhow::Ok(None),
        };
        Ok((samples(self.job.selection.start)?.unwrap_or(0), samples(self.job.selection.length)?))
    }

    fn reading(&self, start: u64, length: Option<u64>) -> Graph {
        let start = Some(("start", start)).filter(|_| start > 0);
        self.with_sources(&Vec::from_iter(start.into_iter().chain(length.map(|length| ("length", length)))))
    }

    fn window(&self) -> Result<Window> {
        let selection = self.job.selection;
        let from = self.bound(selection.start)?;
        let length = self.bound(selection.length)?;
        let start = from.unwrap_or(Bound::Sample(0));
        let until = match (start, length) {
            (Bound::Sample(start), Some(Bound::Sample(length))) => {
                Some(Bound::Sample(start.saturating_add(length)))
            }
            (Bound::Address(start), Some(Bound::Address(length))) => {
                Some(Bound::Address(start.saturating_add(length)))
            }
            _ => None,
        };
        let window = Window { from, until, length: length.filter(|_| until.is_none()), is_followed: false };
        let Some([index, count]) = selection.part else { return Ok(window) };
        let (Bound::Sample(start), None | Some(Bound::Sample(_))) = (start, length) else {
            bail!(Mistake::new("a stretch can be shared out only if it is given in samples or seconds"));
        };
        let end = if let Some(Bound::Sample(end)) = window.until { Some(end) } else { self.open()?.frames() };
        let end = end.ok_or(
            Mistake::new("this kind of capture does not say how long it is, so it cannot be shared out")
                .help("give its samples or seconds with --length"),
        )?;
        let seam = |index: u64| {
            let offset = u128::from(end.saturating_sub(start)) * u128::from(index) / u128::from(count);
            Some(Bound::Sample(start + offset as u64))
        };
        Ok(Window {
            from: seam(index - 1),
            until: if index < count { seam(index) } else { window.until },
            length: None,
            is_followed: index < count,
        })
    }

    fn prepare(
        &self,
        sink: &Step,
        files: &Files,
        ledger: &Ledger,
        is_ending: Arc<AtomicBool>,
    ) -> Result<Prepared> {
        let selection = self.job.selection;
        let params = Params(&sink.params);
        // Fields have no address, so a stretch of video is cut from the samples. The window then only shares it out.
        let is_video = sink.has_role(Role::FIELD_OUTPUT);
        let (origin, length) = if is_video { self.cut()? } else { (0, None) };
        if is_video {
            ledger.fix_origin(origin);
        }
        ledger.set_part(selection.part.map(|[index, _]| index));
        let identity = Identity { capture: self.fingerprint()?, settings: self.settings() };
        let output = sink.path().filter(|path| is_plain_file(path));
        let mut resumed = None;
        let mut checkpoint = None;
        if let Some(output) = output {
            let [partial, path] = files.unfinished_names(output, selection.resumes)?;
            let has_report = self.job.report.is_some() || self.job.html.is_some();
            let settings = digest(&format!("{} {:?} {has_report}", identity.settings, selection.part));
            let interval = Duration::from_secs_f64(params.get("checkpoint")?);
            let journal = Journal::new(&path, &identity.capture, &settings, interval, is_ending);
            resumed = ledger
                .keep_checkpoints(journal, Some(&*partial).filter(|_| selection.resumes && path.exists()))?;
            match &resumed {
                Some(checkpoint) => files.resume(&partial, checkpoint.bytes),
                None => drop(std::fs::remove_file(&path)),
            }
            if selection.resumes && partial.exists() && !output.exists() {
                // A kill among the last renames leaves these finished before the data is.
                let reports = self.job.report.iter().chain(&self.job.html);
                reports
                    .filter(|path| identity.is_named_in(path))
                    .for_each(|path| drop(std::fs::remove_file(path)));
            }
            checkpoint = Some(path);
        } else if selection.resumes {
            return Err(Mistake::new("only a run that writes to a file can be resumed").into());
        }
        let is_address = |point| matches!(point, Some(Point::Address(_)));
        let counts_records = sink.has_role(Role::RECORD_OUTPUT)
            && (is_address(selection.start) || is_address(selection.length));
        let (boundary, samples_per_bit) = match &resumed {
            Some(_) if counts_records => {
                let mistake = Mistake::new("a stretch that is given by record numbers cannot be resumed");
                bail!(mistake.help("start afresh with --force"));
            }
            Some(checkpoint) => (checkpoint.boundary, checkpoint.samples_per_bit()),
            None => {
                let mut window = self.window()?;
                window.until.take_if(|_| is_video && !window.is_followed);
                let boundary = match window.from {
                    Some(Bound::Sample(sample)) => sample,
                    Some(bound) if !counts_records => self.search(bound)?,
                    _ => 0,
                };
                let first = if boundary > origin { self.trial(origin, &TRIALS)? } else { Ledger::default() };
                ledger.narrow(window, first.calibrations());
                (boundary, first.totals().samples_per_bit)
            }
        };
        let cell = if is_video { 1.0 } else { samples_per_bit.unwrap_or(LONGEST_CELL) };
        let lead = (params.get::<f64>("lead")? * cell) as u64;
        // On the grid of a run from the start, so that the receiver sees the same stretches.
        let start = origin.max(boundary.saturating_sub(lead) / STRETCH_SAMPLES * STRETCH_SAMPLES);
        Ok(Prepared {
            graph: self.reading(start, length.map(|length| length.saturating_sub(start - origin))),
            identity: Some(identity),
            checkpoint,
        })
    }
}

fn needs_tracks(what: &str, units: &str) -> Mistake {
    Mistake::new(format!(
        "{what} needs one capture in a plain file, a format of {units}, and no output but the data and the reports"
    ))
}

fn needs_units(what: &str) -> Mistake {
    needs_tracks(what, "tracks, records or fields")
        .help("leave out --keep-damaged, --aux and --tap. Video must go to a .tbc or a .y4m file, and its sound to a file too")
}

pub(super) fn prepare(
    job: &Job,
    plan: &Plan,
    files: &Files,
    ledger: &Ledger,
    is_ending: Arc<AtomicBool>,
) -> Result<Prepared> {
    let selection = job.selection;
    let plain = |graph| Prepared { graph, identity: None, checkpoint: None };
    let playback = Playback::new(job, plan).filter(|_| !job.is_trial);
    let is_whole = |source: &&Step| {
        source.params.get("start").and_then(toml::Value::as_integer) == Some(0)
            && !source.params.contains_key("length")
    };
    if let Some(playback) = &playback
        && let Some(sink) = playback.sink
        && playback.sources.iter().all(is_whole)
    {
        return playback.prepare(sink, files, ledger, is_ending);
    }
    ensure!(selection.part.is_none(), needs_units("--part"));
    ensure!(!selection.resumes, needs_units("--resume"));
    if selection == Selection::default() {
        return Ok(plain(job.graph.clone()));
    }
    let playback = playback.context(Mistake::new("a stretch needs one capture, which is not live"))?;
    playback.cut().map(|(start, length)| plain(playback.reading(start, length)))
}

impl Job<'_> {
    /// Plays from a place on. Tracks and records are kept whole, from the first that starts there or later.
    pub fn starting_at(mut self, start: Point) -> Self {
        self.selection.start = Some(start);
        self
    }

    /// Plays only so far.
    pub fn length(mut self, length: Point) -> Self {
        self.selection.length = Some(length);
        self
    }

    /// Plays one of `count` shares of the capture, counted from 1. [`merge`](crate::merge) joins them.
    pub fn part(mut self, index: u64, count: u64) -> Result<Self, Mistake> {
        if !(1..=count).contains(&index) || count > MOST_PARTS {
            return Err(Mistake::new(format!("there is no part {index} of {count}"))
                .help(format!("parts count from 1, and there are at most {MOST_PARTS}")));
        }
        self.selection.part = Some([index, count]);
        Ok(self)
    }

    /// Goes on from the checkpoint of a run that did not finish. Without one, it starts from the beginning.
    pub fn resume(mut self, resumes: bool) -> Self {
        self.selection.resumes = resumes;
        self
    }
}
