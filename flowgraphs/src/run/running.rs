//! A run, from its start to its outputs.

use std::collections::HashMap;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::Runtime;
use tapeflow_blocks::capture::{Progress, Replay};
use tapeflow_blocks::channel::NoRecording;
use tapeflow_blocks::dsp::Isa;
use tapeflow_blocks::live::Feed;
use tapeflow_blocks::output::{Basis, Files, Ledger, Output};
use tapeflow_blocks::runtime::{Pool, Watch, configure_futuresdr};

use super::diagnose::Stored;
use super::{assemble, stretch};
use crate::registry::{Content, Cost, Costs, PathRole, Plan, Role, Site, Step, Tallies};
use crate::report::{self, Companion, Diagnosis, Failure, Provenance, Signatures};
use crate::{Job, Mistake};

/// A graph that has started.
pub struct Running {
    ended: Receiver<Result<()>>,
    result: Option<Result<()>>,
    watch: Arc<Watch>,
    files: Files,
    ledger: Ledger,
    inputs: Vec<Progress>,
    feeds: Vec<Feed>,
    /// Takes the notes of a live source, which began before the run.
    live_ledger: Option<Ledger>,
    /// For each block whose errors do not name their own file.
    blames: HashMap<String, Blame>,
    provenance: Provenance,
    report: Option<Output>,
    html: Option<Output>,
    /// The names of those two.
    report_paths: Vec<PathBuf>,
    checkpoint: Option<PathBuf>,
    /// It has been asked for some of the tracks, not all.
    has_window: bool,
    costs: Costs,
    tallies: Tallies,
    is_users_own: bool,
    /// If it has a report or a page: what a failure is explained from, and the formats that its signal is compared with.
    evidence: Option<(Stored, Signatures)>,
}

/// What the error of a block is told with.
struct Blame {
    /// The input that it comes after.
    input: Option<String>,
    speaks_of_the_tape: fn(&anyhow::Error) -> bool,
}

fn blames(plan: &Plan, inputs: &[(String, Progress)]) -> HashMap<String, Blame> {
    let blame = |step: &Step| {
        let source = plan.upstream(step, 0).last().map_or(step.name, |source| source.name);
        let input = inputs.iter().find(|(reader, _)| reader == source).or(inputs.first());
        let input = input.map(|(_, input)| input.name().to_owned());
        (step.name.to_owned(), Blame { input, speaks_of_the_tape: step.kind.speaks_of_the_tape })
    };
    plan.steps.iter().filter(|step| !step.kind.names_its_own_errors()).map(blame).collect()
}

/// The file that the report describes.
fn data_path<'a>(plan: &'a Plan) -> Option<&'a str> {
    let writes = |step: &&Step| step.kind.path_param().is_some_and(|(_, role)| role == PathRole::Output);
    let mut sinks = plan.steps.iter().filter(writes).filter(|step| !step.has_role(Role::BY_PRODUCT));
    sinks.find_map(|step| step.text("path"))
}

/// A run that came to its end.
#[non_exhaustive]
pub struct Outcome {
    /// What it found.
    pub ledger: Ledger,
    /// Where the time went.
    pub costs: Vec<Cost>,
    /// Some units failed, and its effort was not the most.
    #[doc(hidden)]
    pub max_effort_may_get_more: bool,
}

impl Outcome {
    /// Whether all that was found is verified, no signal is left unread, and the run was not cut short.
    pub fn is_verified(&self) -> bool {
        !self.ledger.totals().has_losses()
    }
}

impl Running {
    pub(crate) fn start(job: &Job) -> Result<Running> {
        let files = if job.is_trial { Files::for_trial() } else { Files::new(job.force) };
        // To explain a failure takes the start of a pipe again.
        let replay =
            job.replay.clone().or(job.html.as_ref().or(job.report.as_ref()).map(|_| Replay::default()));
        let files = replay.iter().cloned().fold(files, Files::replaying);
        Running::start_with(job, files.clone(), replay).inspect_err(|_| drop(files.abandon(false)))
    }

    fn start_with(job: &Job, files: Files, replay: Option<Replay>) -> Result<Running> {
        let plan = job.graph.plan(job.registry, true)?;
        Isa::from_environment().map_err(|error| Mistake::new(error.to_string()))?;
        configure_futuresdr()?;
        job.live.iter().for_each(|live| files.protect_those_of(&live.files));
        job.graph.path.iter().for_each(|path| files.protect(path));
        plan.steps.iter().flat_map(|step| step.files(PathRole::Input)).for_each(|path| files.protect(path));

        let threads = job.threads.or(thread::available_parallelism().ok()).unwrap_or(NonZero::<usize>::MIN);
        let ledger = if job.report.is_some() || job.html.is_some() {
            Ledger::with_tracks()
        } else {
            Ledger::default()
        };
        job.live.iter().flat_map(|live| live.ledger.notes()).for_each(|note| ledger.note(note));
        job.warnings.iter().for_each(|warning| ledger.note(warning));
        job.reading
            .iter()
            .for_each(|reading| ledger.add_convention(reading.name, reading.words, Basis::Found));
        let watch = Arc::<Watch>::default();
        job.registry.interrupter().enlist(&watch)?;
        let prepared = stretch::prepare(job, &plan, &files, &ledger, watch.stopping())?;
        // The report has the graph as it was asked for, wherever this run starts to read.
        let graph = plan.to_toml();
        let has_reports = job.report.is_some() || job.html.is_some();
        let stored = Stored::of_plan(&plan, replay.as_ref()).filter(|_| has_reports && job.live.is_none());
        let plan = prepared.graph.plan(job.registry, true)?;
        let stop = Arc::downgrade(&watch);
        ledger.on_close(move || stop.upgrade().iter().for_each(|watch| watch.abandon()));
        let mut site = Site {
            watch,
            allows_programs: job.allows_programs,
            is_trial: job.is_trial,
            given_feed: job.live.as_ref().map(|live| live.feed.clone()),
            ..Site::new(Pool::new(threads)?, files, ledger)
        };
        let sample_rate = assemble::assemble(&plan, &mut site)?;
        let Site { flowgraph, pool, files, ledger, watch, inputs, feeds, costs, tallies, .. } = site;

        let mut efforts = plan.steps.iter().filter_map(|step| step.text("effort"));
        let provenance = Provenance {
            format: plan.format.map(str::to_owned),
            captures: inputs.iter().map(|(_, input)| input.name().to_owned()).collect(),
            sample_rate,
            graph,
            output: data_path(&plan).map(str::to_owned),
            content: Content::ALL.into_iter().find(|content| plan.has_role(content.role())),
            limits: plan
                .format
                .and_then(|name| job.registry.format(name).ok())
                .map_or(&[], |format| format.limits),
            takes_passes: plan.has_role(Role::ORDER),
            can_try_harder: efforts.any(|effort| effort != "max"),
            remarks: job.remarks.clone(),
            identity: prepared.identity.clone(),
            part: job.selection.part,
            merged_from: Vec::new(),
        };
        // The next try after a failure needs no `--force`.
        let earlier = job.report.iter().chain(&job.html);
        earlier.filter(|path| report::is_of_failed_run(path)).for_each(|path| files.supersede(path));
        let [report, html] = [&job.report, &job.html]
            .map(|path| path.as_ref().map(|path| files.diagnostic(|| files.create(path))).transpose());
        let report = report?;
        let html = html?;
        let blames = blames(&plan, &inputs);

        let (sender, ended) = channel();
        // The flowgraph is dropped before the news goes out, which closes its files.
        let run = move || {
            sender.send(Runtime::with_scheduler(pool).run(flowgraph).map(drop).map_err(anyhow::Error::from))
        };
        thread::Builder::new().name("tapeflow".into()).spawn(run).context("cannot start a thread")?;
        Ok(Running {
            ended,
            result: None,
            watch,
            files,
            ledger,
            inputs: inputs.into_iter().map(|(_, input)| input).collect(),
            feeds,
            live_ledger: job.live.as_ref().map(|live| live.ledger.clone()),
            blames,
            provenance,
            report,
            html,
            report_paths: job.report.iter().chain(&job.html).cloned().collect(),
            checkpoint: prepared.checkpoint.clone(),
            has_window: job.selection.start.or(job.selection.length).is_some() && prepared.identity.is_some(),
            costs,
            tallies,
            is_users_own: job.graph.is_users_own(),
            evidence: stored.map(|stored| (stored, Signatures::of(job.registry))),
        })
    }

    /// How far each input has been read.
    pub fn inputs(&self) -> &[Progress] {
        &self.inputs
    }

    /// What has been found so far.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Ends the sources, as if their input ended here. What is in flight is still played.
    pub fn stop(&self) {
        self.feeds.iter().for_each(Feed::stop);
        self.watch.stop();
    }

    /// Ends the run as a failure, so that its outputs stay unfinished and it can be resumed.
    pub fn fail(&self, reason: &str) {
        self.watch.fail(String::new(), anyhow!("{reason}"));
    }

    /// What each block that counts has given, in words, until the run has any output.
    #[doc(hidden)]
    pub fn stage_counts(&self) -> Vec<(String, String)> {
        self.tallies.counts()
    }

    /// The live sources.
    pub fn feeds(&self) -> &[Feed] {
        &self.feeds
    }

    /// Waits for at most `patience`, and tells whether the graph has ended.
    pub fn has_ended_within(&mut self, patience: Duration) -> bool {
        self.result = self.result.take().or_else(|| match self.ended.recv_timeout(patience) {
            Ok(result) => Some(result),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Err(anyhow!("the runtime panicked"))),
        });
        self.result.is_some()
    }

    /// Waits for the end, writes the report, and gives the outputs their names.
    ///
    /// After a failure, any data that was recovered stays in `NAME.partial`. If no recording was found, the taps are
    /// kept, and the report and the page tell what the capture holds instead.
    pub fn wait(mut self) -> Result<Outcome> {
        while !self.has_ended_within(Duration::MAX) {}
        self.live_ledger.iter().flat_map(Ledger::notes).for_each(|note| self.ledger.note(note));
        let Err(error) = self.conclude() else {
            let max_effort_may_get_more = self.provenance.max_effort_may_get_more(&self.ledger.totals());
            return Ok(Outcome { ledger: self.ledger, costs: self.costs.totals(), max_effort_may_get_more });
        };
        let is_of_the_tape = error.root_cause().is::<NoRecording>();
        let mut kept = if is_of_the_tape { self.explain(&error, None) } else { String::new() };
        for path in self.files.abandon(self.ledger.totals().bytes > 0) {
            kept += &format!("\nWhat was written so far is in {}", path.display());
        }
        if self.checkpoint.as_ref().is_some_and(|path| path.exists()) {
            kept += "\nThe same command with --resume goes on from its last checkpoint";
        }
        Err(if kept.is_empty() { error } else { anyhow!("{error:#}{kept}") })
    }

    /// Stops the graph and removes its outputs.
    pub fn abandon(mut self) {
        self.watch.abandon();
        while !self.has_ended_within(Duration::MAX) {}
        if self.files.abandon(false).is_empty() {
            self.remove_checkpoint();
        }
    }

    /// Stops a run that cannot succeed, for this reason. Its data is removed, and the rest is as for any run that finds
    /// no recording. It makes a `diagnosis` if it is given none.
    #[doc(hidden)]
    pub fn reject(mut self, error: anyhow::Error, diagnosis: Option<Diagnosis>) -> anyhow::Error {
        self.watch.abandon();
        while !self.has_ended_within(Duration::MAX) {}
        let kept = self.explain(&error, diagnosis);
        self.abandon();
        if kept.is_empty() { error } else { anyhow!("{error:#}{kept}") }
    }

    /// Writes the report and the page of a failure, and keeps those and the taps. Gives what the error should add.
    fn explain(&mut self, error: &anyhow::Error, diagnosis: Option<Diagnosis>) -> String {
        let mut told = String::new();
        let [report, html] = [self.report.take(), self.html.take()];
        let write = || {
            if report.is_some() || html.is_some() {
                let name = self.provenance.captures.first().cloned().unwrap_or_default();
                let of_capture = || {
                    let (stored, formats) = self.evidence.as_ref()?;
                    stored.diagnosis(formats, name.clone()).ok()
                };
                let mut diagnosis =
                    diagnosis.or_else(of_capture).unwrap_or_else(|| Diagnosis::without_samples(name));
                let reason =
                    error.root_cause().downcast_ref::<NoRecording>().map(|none| none.reason().to_owned());
                let error = format!("{error:#}");
                diagnosis.failure = Some(Failure {
                    error: error.clone(),
                    reason,
                    format: self.provenance.format.clone(),
                    stages: self.tallies.counts(),
                });
                if let Some(cause) = diagnosis
                    .causes()
                    .first()
                    .filter(|cause| diagnosis.knows_the_cause() && !error.contains(*cause))
                {
                    told += &format!("\nThe likeliest cause: {cause}");
                }
                diagnosis.write_to(report, html)?;
            }
            self.files.commit_diagnostic(report::is_of_finished_run)
        };
        match write() {
            Ok(paths) if paths.is_empty() => {}
            Ok(paths) => {
                let names =
                    paths.iter().filter_map(|path| path.file_name()).map(|name| name.to_string_lossy());
                told += &format!("\nWhat was seen is in {}", names.collect::<Vec<_>>().join(", "));
            }
            Err(further) => told += &format!("\n{further:#}"),
        }
        told
    }

    fn remove_checkpoint(&self) {
        // Most runs end before their first.
        self.checkpoint.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }

    /// A user's own graph has no format to check, but it helps to know how far each stage got.
    fn with_tallies(&self, error: anyhow::Error) -> anyhow::Error {
        let Some(none) = error.downcast_ref::<NoRecording>().filter(|_| self.is_users_own) else {
            return error;
        };
        let line = |(block, count): (String, String)| format!("\n  at `{block}`, {count}");
        let counts: String = self.tallies.counts().into_iter().map(line).collect();
        let found: String = self.ledger.remarks().iter().map(|remark| format!("\n  {remark}")).collect();
        NoRecording::because(format!("{}{found}{counts}", none.in_own_graph().reason())).into()
    }

    fn conclude(&mut self) -> Result<()> {
        // A part may well lie on blank tape.
        let is_blank_part =
            |error: &anyhow::Error| self.provenance.part.is_some() && error.root_cause().is::<NoRecording>();
        if let Some((block, error)) = self.watch.take_failure().filter(|(_, error)| !is_blank_part(error)) {
            let Some(blame) = self.blames.get(&block) else { return Err(error) };
            let error = if error.is::<NoRecording>() || (blame.speaks_of_the_tape)(&error) {
                self.with_tallies(error)
            } else {
                error.context(format!("in the block `{block}`"))
            };
            return Err(blame.input.iter().cloned().fold(error, anyhow::Error::context));
        }
        self.result.take().unwrap_or(Ok(()))?;
        if self.has_window && self.provenance.part.is_none() && self.ledger.seams().first.is_none() {
            return Err(NoRecording::because("no track starts within the stretch").into());
        }
        if let Some(output) = self.report.take() {
            let data = self.provenance.output.as_deref().filter(|_| self.ledger.totals().bytes > 0);
            let companions = Companion::all_of(&self.files, data.map(Path::new), &self.report_paths)?;
            report::write(output, &self.provenance, &self.ledger, &companions)?;
        }
        if let Some(output) = &mut self.html {
            output.write(crate::report::html::page(&self.provenance, &self.ledger)?.as_bytes())?;
        }
        self.files.commit().map(|()| self.remove_checkpoint())
    }
}
