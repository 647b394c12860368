//! The jobs of a comparison, whose files are all in memory.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tapeflow_blocks::adapt::Unflatten;
use tapeflow_blocks::output::{Ledger, MemoryFolder};
use tapeflow_blocks::packet::{Bits, Target};

use super::{Comparison, Contender, Setting, Subject};
use crate::registry::Params;
use crate::{Graph, Job, Mistake, Role};

/// The samples of a capture that are compared on, unless `capture.length` is set.
const USUAL_LENGTH: &str = "33554432";

/// Each batch moves the seeds on by this, so that no sweep of them meets another batch's.
const SEED_STEP: i64 = 0x9E37_79B9_7F4A;

/// The taps on some blocks.
#[derive(Default)]
pub(super) struct Taps {
    folder: MemoryFolder,
}

impl Taps {
    pub(super) fn on<'a>(&self, job: Job<'a>, blocks: &[String]) -> Result<Job<'a>, Mistake> {
        let tap = |job: Job<'a>, (block, number): (&String, u32)| {
            job.tap(block, &self.folder.path(&number.to_string()))
        };
        blocks.iter().zip(0..).try_fold(job, tap)
    }

    /// What they got, one after another.
    pub(super) fn values(&self) -> Vec<u8> {
        let each = (0..).map_while(|number| self.folder.take(&format!("{number}.sigmf-data")));
        each.reduce(|all, more| [all, more].concat()).unwrap_or_default()
    }

    pub(super) fn bits(&self) -> Bits {
        Bits::unflatten(&self.values())
    }

    /// That of the first.
    pub(super) fn metadata(&self) -> Vec<u8> {
        self.folder.take("0.sigmf-meta").unwrap_or_default()
    }
}

/// A recording, and the magnetization that it was made of.
pub(super) struct Recorded {
    pub(super) path: PathBuf,
    pub(super) magnetization: Bits,
    _folder: MemoryFolder,
}

/// A playback that came to its end.
pub(super) struct Played {
    pub(super) ledger: Ledger,
    pub(super) data: Vec<u8>,
    pub(super) decisions: Taps,
    pub(super) time: Duration,
}

/// Gives a job other random numbers for each batch but the first.
pub(super) fn reseeded(mut job: Job, batch: u32) -> Result<Job, Mistake> {
    let plan = job.graph.plan(job.registry, false)?;
    let seeds = plan
        .steps
        .iter()
        .filter_map(|step| Some((step.name.to_owned(), step.params.get("seed")?.as_integer()?)));
    for (name, seed) in seeds.collect::<Vec<_>>() {
        job.graph.blocks[&name]
            .set("seed", seed.wrapping_add(SEED_STEP.wrapping_mul(batch.into())) & i64::MAX);
    }
    Ok(job)
}

/// The value of the first parameter of this name in a job.
pub(super) fn setting_of<T: serde::de::DeserializeOwned>(job: &Job, param: &str) -> Option<T> {
    let plan = job.graph.plan(job.registry, false).ok()?;
    plan.steps.iter().find_map(|step| Params(&step.params).get(param).ok())
}

/// What a job's cells are equalized to, unless that is fitted.
pub(super) fn target_of(job: &Job) -> Option<Target> {
    setting_of::<String>(job, "target").map_or(Some(Target::default()), |text| text.parse().ok())
}

impl<'a> Comparison<'a> {
    pub(super) fn job(&self, graph: &Graph) -> Job<'a> {
        Job { threads: self.threads, ..Job::new(self.registry, graph.clone()) }
            .allow_programs(self.allows_programs)
    }

    /// What a contender sets for itself holds over the `settings` for all.
    pub(super) fn player(&self, contender: &Contender, settings: &[Setting]) -> Result<Job<'a>, Mistake> {
        let mut job = self.job(&contender.graph);
        if let Some(name) = &contender.detector {
            job = job.detector(name)?;
        }
        if self.subject.capture().is_some() {
            job = job.set_in_role(Role::CAPTURE, "length", USUAL_LENGTH)?;
        }
        job = job.effort(&self.effort)?.set_where_possible(settings)?;
        let detectors = job.in_role(Role::DETECTOR);
        for (param, value) in &contender.params {
            if let Some((block, param)) = param.split_once('.') {
                job = job.set(block, param, value)?;
                continue;
            }
            let owners = job.blocks_with("*", param);
            let is_own = owners.is_empty() || owners.iter().any(|owner| detectors.contains(owner));
            let blocks = if is_own { &detectors } else { &owners };
            job = blocks.iter().try_fold(job, |job, block| job.set(block, param, value))?;
        }
        Ok(job)
    }

    /// Whether a detector has something of its own to show on the target of this comparison.
    pub(super) fn suits(&self, contender: &Contender) -> bool {
        let kind = contender.detector.as_ref().and_then(|name| self.registry.get(name).ok());
        let is_pr4 = |job: Job| target_of(&job).is_some_and(|target| target.is_pr4());
        let is_pr4 = self.player(contender, &self.settings).map_or(true, is_pr4);
        kind.is_none_or(|kind| !kind.has_role(if is_pr4 { Role::FOR_OTHER_TARGETS } else { Role::FOR_PR4 }))
    }

    pub(super) fn recorder(&self, settings: &[Setting]) -> Option<Result<Job<'a>, Mistake>> {
        let (Subject::Model(graph) | Subject::Capture(_, graph)) = &self.subject else { return None };
        let job = self.job(graph).for_trial_recording().set_in_role(Role::CAPTURE_SINK, "sample_type", "s16");
        Some(job.and_then(|job| job.set_where_possible(settings)))
    }

    /// Without a graph that records, the data's bits are the magnetization, and the channel is the player's own.
    pub(super) fn record(&self, data: Vec<u8>, settings: &[Setting], batch: u32) -> Result<Recorded> {
        let folder = MemoryFolder::default();
        let Some(job) = self.recorder(settings).transpose()? else {
            let cells: Vec<u8> =
                data.iter().flat_map(|byte| [0, 1, 2, 3, 4, 5, 6, 7].map(|bit| byte >> bit & 1)).collect();
            let magnetization = Bits::unflatten(&cells);
            return Ok(Recorded { path: folder.lend("cells", cells), magnetization, _folder: folder });
        };
        let coders = job.magnetizations();
        ensure!(!coders.is_empty(), Mistake::new("the graph that records gives no magnetization to a head"));
        let taps = Taps::default();
        // SigMF says how many channels it has.
        let path = folder.path("tape.sigmf-data");
        taps.on(reseeded(job, batch)?, &coders)?.input(&folder.lend("data", data))?.output(&path)?.run()?;
        folder.lend_written();
        Ok(Recorded { path, magnetization: taps.bits(), _folder: folder })
    }

    /// Plays, with taps on the detectors. Its ledger lists the tracks if it `is_reported`.
    pub(super) fn play(&self, job: Job, input: &Path, is_reported: bool) -> Result<Played> {
        let folder = MemoryFolder::default();
        let detectors = job.in_role(Role::DETECTOR);
        ensure!(!detectors.is_empty(), Mistake::new("the graph has no detector to count the errors of"));
        let decisions = Taps::default();
        let mut job = decisions.on(job.input(input)?, &detectors)?;
        if job.lacks_output() {
            job = job.output(&folder.path("played"))?;
        }
        if is_reported {
            job = job.report(&folder.path("report"));
        }
        let began = Instant::now();
        let ledger = job.run()?.ledger;
        let time = began.elapsed();
        Ok(Played { ledger, data: folder.take("played").unwrap_or_default(), decisions, time })
    }
}
