//! Detectors side by side, on the tape model, on an ideal channel or on a capture.

mod results;

use std::fs;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
pub use results::{Measurement, Results};
use serde_json::Value;
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::detect::Truth;
use tapeflow_blocks::output::Ledger;
use tapeflow_blocks::packet::Bits;

use crate::{Graph, Job, Mistake, Param, Registry, Role};

/// The samples of a capture that are compared on, unless `capture.length` is set.
const USUAL_LENGTH: &str = "33554432";

/// The recording in the scratch folder. SigMF says how many channels it has.
const TAPE: &str = "tape.sigmf-data";

/// What the detectors are tried on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Subject {
    /// Random data through the tape model of this graph, which records.
    Model(Graph),
    /// Random cells through exact PR4 and white noise.
    Ideal,
    /// A capture. Its truth is its corrected data, recorded again with this graph.
    Capture(PathBuf, Graph),
}

/// A graph that plays, and what is set in it.
#[derive(Clone, Debug)]
struct Contender {
    name: String,
    graph: Graph,
    detector: Option<String>,
    params: Vec<(String, String)>,
}

/// A comparison that is being set up.
#[must_use]
pub struct Comparison<'a> {
    registry: &'a Registry,
    subject: Subject,
    play: Graph,
    contenders: Vec<Contender>,
    settings: Vec<[String; 3]>,
    sweep: Option<([String; 2], Vec<f64>)>,
    bytes: usize,
    effort: String,
    threads: Option<NonZero<usize>>,
    allows_programs: bool,
}

/// The temporary files of a comparison.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Adds a tap on each of these blocks, under a name that [`Scratch::tapped`] takes.
    fn tap<'a>(&self, job: Job<'a>, blocks: &[String], name: &str) -> Result<Job<'a>> {
        let folder = self.path(name);
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder)?;
        let tap =
            |job: Job<'a>, (block, number): (&String, u32)| job.tap(block, &folder.join(number.to_string()));
        Ok(blocks.iter().zip(0..).try_fold(job, tap)?)
    }

    /// What those taps got, one after another.
    fn tapped(&self, name: &str) -> Result<Vec<u8>> {
        let paths = (0..).map(|number| self.path(name).join(format!("{number}.sigmf-data")));
        Ok(paths.take_while(|path| path.exists()).map(fs::read).collect::<Result<Vec<_>, _>>()?.concat())
    }
}

fn bits_of(cells: Vec<u8>) -> Bits {
    cells.into_iter().map(|cell| cell == 1).collect()
}

/// What a playback also writes.
#[derive(Clone, Copy, PartialEq)]
enum Taps {
    None,
    Decisions,
    CellsAndDecisions,
}

impl<'a> Comparison<'a> {
    /// Detectors go into the graph `play`, except on the ideal channel.
    pub fn new(registry: &'a Registry, subject: Subject, play: Graph) -> Self {
        let play = if matches!(subject, Subject::Ideal) {
            Graph::built_in(include_str!("ideal.toml"))
        } else {
            play
        };
        Comparison {
            registry,
            subject,
            play,
            contenders: Vec::new(),
            settings: Vec::new(),
            sweep: None,
            bytes: 288_864,
            effort: "fast".into(),
            threads: None,
            allows_programs: false,
        }
    }

    /// Adds a detector: a block type, perhaps with parameters, as in `npml:states=64`.
    pub fn detector(mut self, name: &str) -> Result<Self, Mistake> {
        let mut parts = name.split(':').map(str::trim);
        let detector = parts.next().map(str::to_owned);
        let param = |part: &str| part.split_once('=').map(|(param, value)| (param.into(), value.into()));
        let params = parts.map(param).collect::<Option<_>>();
        let params = params.ok_or_else(|| Mistake::new(format!("`{name}` is not like npml:states=64")))?;
        self.contenders.push(Contender {
            name: name.trim().into(),
            graph: self.play.clone(),
            detector,
            params,
        });
        Ok(self)
    }

    /// Adds each detector of the registry that needs no parameter, and is no mere choice among others.
    pub fn usual_detectors(self) -> Result<Self, Mistake> {
        let detectors = self.registry.in_role(Role::DETECTOR);
        let mut usual = detectors
            .filter(|kind| !kind.has_role(Role::SWITCH) && !kind.params().iter().any(Param::is_required));
        usual.try_fold(self, |comparison, kind| comparison.detector(kind.name()))
    }

    /// Adds a whole graph that plays. Its errors are counted at its detectors.
    pub fn graph(mut self, name: &str, graph: Graph) -> Self {
        self.contenders.push(Contender { name: name.into(), graph, detector: None, params: Vec::new() });
        self
    }

    /// Sets a parameter in each graph that has it. A `block` of `*` is any.
    pub fn set(mut self, block: &str, param: &str, value: &str) -> Self {
        self.settings.push([block, param, value].map(str::to_owned));
        self
    }

    /// Measures at each of these values of a parameter.
    pub fn sweep(self, block: &str, param: &str, values: Vec<f64>) -> Self {
        Comparison { sweep: Some(([block, param].map(str::to_owned), values)), ..self }
    }

    /// The random data at each point.
    pub fn bytes(self, bytes: usize) -> Self {
        Comparison { bytes, ..self }
    }

    /// As for a [`Job`]. It is `fast` unless set, so that no other detector helps out.
    pub fn effort(self, effort: &str) -> Self {
        Comparison { effort: effort.into(), ..self }
    }

    /// As for a [`Job`].
    pub fn threads(self, threads: NonZero<usize>) -> Self {
        Comparison { threads: Some(threads), ..self }
    }

    /// As for a [`Job`].
    pub fn allow_programs(self, allows_programs: bool) -> Self {
        Comparison { allows_programs, ..self }
    }

    fn job(&self, graph: &Graph) -> Job<'a> {
        Job { threads: self.threads, ..Job::new(self.registry, graph.clone()) }
            .force(true)
            .allow_programs(self.allows_programs)
    }

    fn player(&self, contender: &Contender) -> Result<Job<'a>, Mistake> {
        let mut job = self.job(&contender.graph);
        if let Some(name) = &contender.detector {
            job = job.detector(name)?;
        }
        for (param, value) in &contender.params {
            job = job.set_in_role(Role::DETECTOR, param, value)?;
        }
        job.effort(&self.effort)
    }

    fn recorder(&self) -> Option<Job<'a>> {
        let (Subject::Model(graph) | Subject::Capture(_, graph)) = &self.subject else { return None };
        Some(self.job(graph))
    }

    /// The settings at a point of the sweep.
    fn settings_at(&self, value: Option<f64>) -> Vec<[String; 3]> {
        let mut settings = self.settings.clone();
        if let Some((([block, param], _), value)) = self.sweep.clone().zip(value) {
            settings.push([block, param, value.to_string()]);
        }
        settings
    }

    /// Refuses a setting that no graph has a use for.
    fn check(&self) -> Result<(), Mistake> {
        let model = self.recorder().filter(|_| matches!(self.subject, Subject::Model(_)));
        let jobs =
            model.into_iter().map(Ok).chain(self.contenders.iter().map(|contender| self.player(contender)));
        let jobs = jobs.collect::<Result<Vec<_>, _>>()?;
        for [block, param, _] in self.settings_at(Some(0.0)) {
            if jobs.iter().all(|job| job.blocks_with(&block, &param).is_empty()) {
                let words = format!("no graph of this comparison has a parameter `{block}.{param}`");
                let help = "`tapeflow graph` shows the blocks, and `tapeflow blocks` their parameters";
                return Err(Mistake::new(words).help(help));
            }
        }
        Ok(())
    }

    /// Records the data in the scratch folder, and gives its truth.
    fn record(&self, scratch: &Scratch, settings: &[[String; 3]]) -> Result<Truth> {
        let Some(job) = self.recorder() else {
            return Ok(Truth::new(bits_of(fs::read(scratch.path("data"))?)));
        };
        let job = job
            .for_trial_recording()
            .set_in_role(Role::CAPTURE_SINK, "sample_type", "s16")?
            .set_where_possible(settings)?;
        let coders = job.magnetizations();
        ensure!(!coders.is_empty(), Mistake::new("the graph that records gives no magnetization to a head"));
        scratch
            .tap(job, &coders, "truth")?
            .input(&scratch.path("data"))?
            .output(&scratch.path(TAPE))?
            .run()?;
        Ok(Truth::new(bits_of(scratch.tapped("truth")?)))
    }

    /// Plays, with taps on the detectors. Gives `None` if no recording is found.
    fn play(
        &self,
        job: Job,
        settings: &[[String; 3]],
        scratch: &Scratch,
        taps: Taps,
    ) -> Result<Option<Ledger>> {
        let output = scratch.path("played");
        let job = match &self.subject {
            Subject::Ideal => job.input(&scratch.path("data"))?,
            Subject::Model(_) => job.input(&scratch.path(TAPE))?.output(&output)?,
            Subject::Capture(path, _) => {
                job.set_in_role(Role::CAPTURE, "length", USUAL_LENGTH)?.input(path)?.output(&output)?
            }
        };
        let mut job = job.set_where_possible(settings)?;
        let detectors = job.in_role(Role::DETECTOR);
        if taps == Taps::CellsAndDecisions {
            let channels: Vec<String> = detectors.iter().filter_map(|name| job.graph.feeder(name)).collect();
            job = scratch.tap(job, &channels, "cells")?;
        }
        if taps != Taps::None {
            ensure!(!detectors.is_empty(), Mistake::new("the graph has no detector to count the errors of"));
            job = scratch.tap(job, &detectors, "decisions")?;
        }
        match job.run() {
            Err(error)
                if error.root_cause().is::<NoRecording>() && matches!(self.subject, Subject::Model(_)) =>
            {
                Ok(None)
            }
            outcome => Ok(Some(outcome?.ledger)),
        }
    }

    /// Plays the capture as well as can be, and records what was verified again.
    fn truth_of_capture(&self, scratch: &Scratch) -> Result<Truth> {
        let job = self.job(&self.play).detector("npml")?.effort("max")?.report(&scratch.path("report"));
        let detectors = job.in_role(Role::DETECTOR);
        let own: Vec<_> =
            self.settings.iter().filter(|[block, ..]| !detectors.contains(block)).cloned().collect();
        // A record keeps the length that stands before and after it.
        let framing = if job.first_in_role(Role::RECORD_OUTPUT).is_some() { size_of::<u32>() } else { 0 };
        let ledger = self.play(job, &own, scratch, Taps::CellsAndDecisions)?.context("no recording found")?;
        let mut data = fs::read(scratch.path("played"))?;
        let mut tracks = Vec::<Value>::new();
        ensure!(
            ledger.totals().damaged_bytes < data.len() as u64,
            "nothing in the capture could be verified, so there is no truth to compare with"
        );
        ledger.read_damage(|span| {
            let span = &mut data[span.offset as usize..][..span.length as usize];
            let inside = framing.min(span.len())..span.len().saturating_sub(framing);
            span.get_mut(inside).into_iter().for_each(|bytes| bytes.fill(0));
            Ok(())
        })?;
        fs::write(scratch.path("data"), data)?;
        ledger.read_tracks(|track| Ok(serde_json::from_str(track).map(|track| tracks.push(track))?))?;
        let first = |field: &str| {
            tracks.first().and_then(|track| track[field].as_u64()).map(|value| value.to_string())
        };
        let auxiliary: Option<String> = tracks.iter().map(|track| track["auxiliary"].as_str()).collect();
        let labels =
            [("address", first("address")), ("time_ms", first("time_code_ms")), ("auxiliary", auxiliary)];
        let labels: Vec<_> = labels
            .into_iter()
            .filter_map(|(param, value)| Some(["*".into(), param.into(), value?]))
            .collect();
        let mut truth = self.record(scratch, &labels)?;
        let cells = scratch.tapped("cells")?;
        let cells: Vec<f32> = cells.as_chunks().0.iter().map(|&cell| f32::from_le_bytes(cell)).collect();
        truth.check_against(&cells, bits_of(scratch.tapped("decisions")?));
        Ok(truth)
    }

    fn measure(
        &self,
        contender: &Contender,
        value: Option<f64>,
        truth: &Truth,
        scratch: &Scratch,
    ) -> Result<Measurement> {
        let settings = self.settings_at(value);
        let began = Instant::now();
        let mut measured = Measurement { contender: contender.name.clone(), value, ..Measurement::default() };
        let Some(ledger) = self.play(self.player(contender)?, &settings, scratch, Taps::None)? else {
            return Ok(measured);
        };
        let seconds = began.elapsed().as_secs_f64();
        // The tap would slow the run that is timed.
        self.play(self.player(contender)?.effort("fast")?, &settings, scratch, Taps::Decisions)?;
        let detected = bits_of(scratch.tapped("decisions")?);
        let totals = ledger.totals();
        let snr_setting = settings.iter().rfind(|[_, param, _]| param == "snr_db");
        let given_snr = snr_setting.and_then(|[.., value]| value.parse().ok());
        measured.snr_db = if matches!(self.subject, Subject::Ideal) { given_snr } else { totals.snr_db };
        measured.cells_per_second = Some(detected.len() as f64 / seconds);
        measured.score = truth.score(detected);
        measured.totals = (totals.tracks > 0).then_some(totals);
        Ok(measured)
    }

    /// Runs it, and tells `progress` how many measurements are done, of how many.
    pub fn run(self, mut progress: impl FnMut(usize, usize)) -> Result<Results> {
        self.check()?;
        let scratch = Scratch(tempfile::tempdir().context("cannot make a temporary folder")?);
        let mut truth = None;
        if let Subject::Capture(path, _) = &self.subject {
            ensure!(
                path != Path::new("-"),
                Mistake::new("a comparison reads the capture many times, so it must be a file")
            );
            truth = Some(self.truth_of_capture(&scratch)?);
        } else {
            let mut data = vec![0; self.bytes];
            Xoshiro256PlusPlus::seed_from_u64(1).fill_bytes(&mut data);
            if matches!(self.subject, Subject::Ideal) {
                data = data.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1)).collect();
            }
            fs::write(scratch.path("data"), data)?;
        }
        let values =
            self.sweep.as_ref().map_or(vec![None], |(_, values)| values.iter().copied().map(Some).collect());
        let mut measurements = Vec::new();
        for &value in &values {
            let truth = match &truth {
                Some(truth) => truth,
                None => &self.record(&scratch, &self.settings_at(value))?,
            };
            for contender in &self.contenders {
                progress(measurements.len(), values.len() * self.contenders.len());
                measurements.push(self.measure(contender, value, truth, &scratch)?);
            }
        }
        Ok(Results { swept: self.sweep.map(|(name, _)| name.join(".")), measurements })
    }
}
