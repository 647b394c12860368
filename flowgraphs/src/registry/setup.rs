//! What a block gets when it is made.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::dev::Kernel;
use futuresdr::runtime::{BlockId, Flowgraph};
use serde::de::DeserializeOwned;
use tapeflow_blocks::capture::Progress;
use tapeflow_blocks::channel::TargetChoice;
use tapeflow_blocks::live::{Feed, FeedBlock};
use tapeflow_blocks::output::{Audit, Coverage, Files, Ledger, Output};
use tapeflow_blocks::packet::RunLimits;
use tapeflow_blocks::runtime::{Guarded, Knob, Pool, SourceBlock, Watch};

use super::erased::Erased;
use super::tallies::{Tallied, Tallies};
use super::{Costs, ItemType, Plan, Role, Step};

/// What all the blocks of a run share.
pub(crate) struct Site {
    pub(crate) flowgraph: Flowgraph,
    pub(crate) pool: Pool,
    pub(crate) files: Files,
    pub(crate) ledger: Ledger,
    pub(crate) watch: Arc<Watch>,
    /// Each with the name of the block that reads it.
    pub(crate) inputs: Vec<(String, Progress)>,
    pub(crate) knobs: HashMap<String, Knob>,
    /// The user lets blocks start programs.
    pub(crate) allows_programs: bool,
    pub(crate) is_trial: bool,
    /// What the first `capture_source` reads in place of its file.
    pub(crate) given_feed: Option<Feed>,
    pub(crate) feeds: Vec<Feed>,
    pub(crate) costs: Costs,
    pub(crate) tallies: Tallies,
    /// What each block was told of its input.
    pub(crate) signals: HashMap<String, Rates>,
}

/// A block, and the name of one of its ports.
pub(crate) type PortOf = (BlockId, &'static str);

impl Site {
    pub(crate) fn new(pool: Pool, files: Files, ledger: Ledger) -> Self {
        Site {
            flowgraph: Flowgraph::new(),
            pool,
            files,
            ledger,
            watch: Arc::default(),
            inputs: Vec::new(),
            knobs: HashMap::new(),
            allows_programs: false,
            is_trial: false,
            given_feed: None,
            feeds: Vec::new(),
            costs: Costs::default(),
            tallies: Tallies::default(),
            signals: HashMap::new(),
        }
    }

    pub(crate) fn connect(&mut self, from: PortOf, to: PortOf) -> Result<()> {
        let connect = AssertUnwindSafe(|| self.flowgraph.stream_dyn(from.0, from.1, to.0, to.1));
        Ok(catch_unwind(connect)
            .map_err(|_| anyhow!("there is no room for a stream buffer in the temporary folder"))??)
    }
}

/// What a block passes on to those after it, about the signal.
#[derive(Clone, Default)]
pub(crate) struct Rates {
    pub(crate) rate: Option<f64>,
    /// In a recording, the bits a second that its format runs at.
    pub(crate) bit_rate: Option<f64>,
    pub(crate) runs: RunLimits,
    /// Its transitions are timed one by one, with no equalizer.
    pub(crate) is_sparse: bool,
    /// What its cells are equalized to.
    pub(crate) target: TargetChoice,
    /// The tracks whose cells take turns, if there are several.
    pub(crate) tracks: Option<usize>,
    /// The channels that its samples take turns among, if the block that gives them knows.
    pub(crate) channels: Option<usize>,
    /// The channels that its packets take turns among, and whether each has only some of a scanner's heads.
    pub(crate) lanes: Option<usize>,
    pub(crate) has_heads: bool,
    /// The names of the patterns that open its frames.
    pub(crate) syncs: Vec<String>,
    /// Once its frames have been taken apart, the fields that can number them.
    pub(crate) numbers: Option<Vec<String>>,
    /// The survey of its capture.
    pub(crate) coverage: Coverage,
}

/// A block's parameters, and its surroundings.
pub struct Setup<'a> {
    pub(crate) site: &'a mut Site,
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) name: &'a str,
    pub(crate) params: &'a toml::Table,
    /// The block that feeds its first input, and with what.
    pub(crate) upstream: &'a str,
    pub(crate) input: Option<ItemType>,
    pub(crate) signal: Rates,
    /// The stage is for a further attempt.
    pub(crate) is_repeat: bool,
}

/// Parameters that have been checked.
#[derive(Clone, Copy)]
pub(crate) struct Params<'a>(pub(crate) &'a toml::Table);

impl Params<'_> {
    pub(crate) fn has(self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(crate) fn get<T: DeserializeOwned>(self, name: &str) -> Result<T> {
        self.optional(name)?.with_context(|| format!("it has no parameter `{name}`"))
    }

    pub(crate) fn optional<T: DeserializeOwned>(self, name: &str) -> Result<Option<T>> {
        let value = self.0.get(name).map(|value| value.clone().try_into());
        value.transpose().with_context(|| format!("the parameter `{name}` has another type"))
    }
}

impl<'a> Setup<'a> {
    /// `signal` is what the block before passes on.
    pub(crate) fn of(step: &'a Step, site: &'a mut Site, plan: &'a Plan<'a>, signal: Rates) -> Self {
        let feed = step.feeds.first();
        site.signals.insert(step.name.into(), signal.clone());
        Setup {
            site,
            plan,
            name: step.name,
            params: &step.params,
            upstream: feed.map_or("", |&(from, _)| plan.steps[from].name),
            input: feed.map(|&(from, port)| plan.steps[from].outputs[port]),
            signal,
            is_repeat: false,
        }
    }

    /// The stage, with what it gives counted for the message of a run that fails.
    pub(super) fn tallied<S>(&mut self, stage: S) -> Tallied<S> {
        let tallies = if self.is_repeat { &mut Tallies::default() } else { &mut self.site.tallies };
        tallies.counting(self.name, stage, &self.site.ledger)
    }

    /// The cells that the blocks after this one need to see at once.
    pub(crate) fn cells_needed_later(&self) -> usize {
        let mut needed = vec![0; self.plan.steps.len()];
        for (index, step) in self.plan.steps.iter().enumerate().rev() {
            if step.name == self.name {
                return needed[index];
            }
            let own =
                step.kind.reach.map_or(needed[index], |reach| reach(Params(&step.params), needed[index]));
            step.feeds.iter().for_each(|&(from, _)| needed[from] = needed[from].max(own));
        }
        0
    }

    /// Whether a block after this one may look at the samples that a packet carries.
    pub(crate) fn are_samples_needed_later(&self) -> bool {
        let is_later = |step: &&Step| self.plan.upstream(step, 0).any(|earlier| earlier.name == self.name);
        let roles = [Role::KEEPER, Role::RETRY, Role::SAMPLE_READER];
        let may_look =
            |step: &Step| !step.kind.is_standard || roles.into_iter().any(|role| step.has_role(role));
        self.is_repeat || self.plan.steps.iter().filter(is_later).any(may_look)
    }

    /// The parameters of another block of this type, if the outputs of the two are joined further on.
    pub(crate) fn joined_twin(&self) -> Option<Params<'a>> {
        let plan = self.plan;
        plan.steps.iter().flat_map(|junction| [(junction, 0), (junction, 1)]).find_map(|(junction, input)| {
            let own = plan.upstream(junction, input).find(|step| step.name == self.name)?;
            let twin = plan.upstream(junction, 1 - input).find(|step| std::ptr::eq(step.kind, own.kind))?;
            Some(Params(&twin.params))
        })
    }

    /// The channels that take turns in its input, if that is a plain stream straight from a capture or to one.
    pub(crate) fn channels_of_input(&self) -> usize {
        let channels_of = |step: &Step| Params(&step.params).get::<usize>("channels").ok();
        let own = self.plan.steps.iter().find(|step| step.name == self.name);
        let before = own.into_iter().flat_map(|own| self.plan.upstream(own, 0));
        let mut plain = before.take_while(|step| step.outputs.iter().all(ItemType::is_plain));
        let capture = plain.find(|step| step.has_role(Role::CAPTURE));
        let feeds_sink = |step: &&Step| {
            step.has_role(Role::CAPTURE_SINK) && own.is_some_and(|own| own.feeds == step.feeds)
        };
        capture.or_else(|| self.plan.steps.iter().find(feeds_sink)).and_then(channels_of).unwrap_or(1)
    }

    /// Starts a survey of the capture, for the blocks after this one.
    pub(crate) fn new_coverage(&mut self) -> Coverage {
        self.signal.coverage = Coverage::default();
        self.signal.coverage.clone()
    }

    /// The ledger, for the one of several captures that this block reads.
    pub(crate) fn ledger_of_capture(&self) -> Result<Ledger> {
        let is_fed_by_this =
            |next_pass: &&Step| self.plan.upstream(next_pass, 1).any(|step| step.name == self.name);
        let next_pass = self.plan.in_role(Role::NEXT_PASS).find(is_fed_by_this);
        let capture = next_pass.map(|step| Params(&step.params).optional("capture")).transpose()?;
        Ok(self.ledger().of_capture(capture.flatten().unwrap_or(0)))
    }

    /// What strikes this block's units off the survey of its capture.
    pub(crate) fn audit(&self) -> Result<Audit> {
        Ok(Audit::new(self.signal.coverage.clone(), self.ledger_of_capture()?))
    }

    /// A parameter that is required or has a default.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        Params(self.params).get(name)
    }

    /// A parameter that may be left out.
    pub fn optional<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Params(self.params).optional(name)
    }

    /// The file that it reads or writes.
    pub fn path(&self) -> Result<PathBuf> {
        self.get("path")
    }

    /// The sample rate of the signal that its input comes from, if that is known.
    pub fn rate(&self) -> Option<f64> {
        self.signal.rate
    }

    /// Tells the blocks after it of another sample rate.
    pub fn set_rate(&mut self, rate: Option<f64>) {
        self.signal.rate = rate;
    }

    /// Opens outputs safely.
    pub fn files(&self) -> &Files {
        &self.site.files
    }

    /// The account that the report is made from.
    pub fn ledger(&self) -> &Ledger {
        &self.site.ledger
    }

    /// The knob that its parameter `knob` names. All blocks that name it share it.
    pub fn knob(&mut self) -> Result<Knob> {
        let name = self.get("knob")?;
        Ok(self.site.knobs.entry(name).or_default().clone())
    }

    /// Opens the file that it writes.
    pub(crate) fn output(&self) -> Result<Output> {
        self.files().create(&self.path()?)
    }

    /// Opens the file that an optional parameter names.
    pub(crate) fn side_output(&self, name: &str) -> Result<Option<Output>> {
        self.optional::<PathBuf>(name)?.map(|path| self.files().create(&path)).transpose()
    }

    /// The workers, whose time goes on this block's account.
    pub(crate) fn pool(&mut self) -> Pool {
        self.site.pool.charging(self.site.costs.parallel(self.name))
    }

    pub(crate) fn show_progress(&mut self, input: Progress) {
        self.site.inputs.push((self.name.into(), input));
    }

    /// Adds a source that gives at most `length` samples of a feed.
    pub(crate) fn add_feed(&mut self, feed: Feed, length: Option<u64>) -> BlockId {
        let channels = 0..feed.channels();
        self.add_channels_of(feed, channels, length)
    }

    pub(crate) fn add_channels_of(
        &mut self,
        feed: Feed,
        channels: std::ops::Range<usize>,
        length: Option<u64>,
    ) -> BlockId {
        let reader = feed.reader(self.ledger().clone(), self.site.is_trial, length).of_channels(channels);
        self.set_rate(feed.rate());
        self.show_progress(feed.progress());
        if self.site.is_trial {
            return self.add(SourceBlock::new(reader));
        }
        self.site.feeds.push(feed);
        self.add_ending_by_itself(FeedBlock::new(reader))
    }

    /// Adds a source that sees for itself when the run is stopped.
    pub(crate) fn add_ending_by_itself<K: Kernel + KernelInterface + 'static>(
        &mut self,
        kernel: K,
    ) -> BlockId {
        let guarded = self.guarded(Erased::new(kernel)).ending_by_itself();
        self.site.flowgraph.add(guarded).id()
    }

    /// Adds a block that does not block and has no message ports.
    pub(crate) fn add<K: Kernel + KernelInterface + 'static>(&mut self, kernel: K) -> BlockId {
        self.add_as_it_is(Erased::new(kernel))
    }

    pub(super) fn add_as_it_is<K: Kernel + KernelInterface + 'static>(&mut self, kernel: K) -> BlockId {
        let guarded = self.guarded(kernel);
        self.site.flowgraph.add(guarded).id()
    }

    fn guarded<K: KernelInterface>(&mut self, kernel: K) -> Guarded<K> {
        Guarded::new(kernel, self.name, self.site.watch.clone(), self.site.costs.serial(self.name))
    }
}
