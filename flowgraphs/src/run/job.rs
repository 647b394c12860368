//! A graph, with the files and settings for one run.

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::capture::{Container, Replay};
use tapeflow_blocks::output::plain;

use super::stretch::Selection;
use crate::graph::Block;
use crate::registry::{ItemType, Occasion, PRESET, PathRole, Reading};
use crate::{BlockType, Graph, Live, Mistake, Outcome, Registry, Role, Running};

/// A run that is being set up.
#[must_use]
pub struct Job<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) graph: Graph,
    pub(crate) threads: Option<NonZero<usize>>,
    pub(crate) force: bool,
    pub(crate) report: Option<PathBuf>,
    pub(crate) html: Option<PathBuf>,
    pub(crate) replay: Option<Replay>,
    pub(crate) live: Option<Live>,
    /// Nothing is written.
    pub(crate) is_trial: bool,
    pub(crate) allows_programs: bool,
    /// The captures that are played together.
    pub(crate) passes: usize,
    pub(crate) selection: Selection,
    pub(crate) remarks: Vec<String>,
    /// What was asked for in vain.
    pub(crate) warnings: Vec<String>,
    /// The reading of the standard that a trial has found, unless it is the usual one.
    pub(crate) reading: Option<Reading>,
}

pub(crate) fn path_text(path: &Path) -> Result<&str, Mistake> {
    let mistake = || {
        Mistake::new(format!("{}: the name is not Unicode", path.display()))
            .help("rename it, or pass it through `-`")
    };
    path.to_str().ok_or_else(mistake)
}

/// A block that writes a further capture, in 16 bits unless its extension names a type.
pub(super) fn capture_sink(path: &Path, description: &str) -> Result<Block, Mistake> {
    let mut sink = Block::new("capture_sink");
    sink.set("path", path_text(path)?);
    sink.set("description", description);
    if !matches!(Container::of(path), Some(Container::Raw(_))) {
        sink.set("sample_type", "s16");
    }
    Ok(sink)
}

impl<'a> Job<'a> {
    /// A job that runs `graph` as it stands.
    pub fn new(registry: &'a Registry, graph: Graph) -> Self {
        Job {
            registry,
            graph,
            threads: None,
            force: false,
            report: None,
            html: None,
            replay: None,
            live: None,
            is_trial: false,
            allows_programs: false,
            passes: 1,
            selection: Selection::default(),
            remarks: Vec::new(),
            warnings: Vec::new(),
            reading: None,
        }
    }

    /// Gives a file, or `-`, to the first source that has none. Sources that each name a `channel` share it.
    ///
    /// A `.bits` file is already the magnetization, so it takes the place of the detector and all before it.
    pub fn input(mut self, path: &Path) -> Result<Self, Mistake> {
        if Container::of(path) == Some(Container::Bits)
            && let Some(detector) = self.first_in_role(Role::DETECTOR)
        {
            self.graph.remove_beyond(&detector, false);
            self.graph.blocks[&detector] = Block::new("pack_bits");
            let source = self.graph.add("capture", Block::new("byte_source"));
            self.graph.connect(&source, &detector);
        }
        self.give_path(PathRole::Input, path)
    }

    /// Sends the signal of a recording to a DAC, in place of its capture. `device` is SoapySDR's arguments.
    pub fn device_output(self, device: &str) -> Result<Self, Mistake> {
        let name =
            self.first_in_role(Role::CAPTURE_SINK).ok_or(Mistake::new("the graph writes no capture"))?;
        let channels =
            self.graph.blocks[&name].params.get("channels").and_then(|given| given.value.as_integer());
        if let Some(channels @ 2..) = channels {
            return Err(Mistake::new(format!(
                "this format has {channels} channels, and only one can go to a DAC"
            )));
        }
        self.set(&name, "type", "device_sink")?.set(&name, "device", device)
    }

    /// Gives a file, or `-`, to the first sink that has none.
    ///
    /// A `.bits` file gets the magnetization, so in a recording it takes the place of the tape model.
    pub fn output(mut self, path: &Path) -> Result<Self, Mistake> {
        if Container::of(path) == Some(Container::Bits)
            && let Some(coder) = self.magnetizations().into_iter().next()
        {
            self.graph.remove_beyond(&coder, true);
            self.graph
                .append(&coder, [("cells", Block::new("unpack")), ("capture", Block::new("byte_sink"))]);
        }
        self.suit_video_to(path);
        self.give_path(PathRole::Output, path)
    }

    /// Whether [`Job::output`] has a sink to give a file to.
    pub(crate) fn lacks_output(&self) -> bool {
        let mut lacking = self.graph.blocks.iter().filter(|(_, block)| !block.params.contains_key("path"));
        lacking.any(|(name, _)| self.type_of(name).is_some_and(BlockType::writes_file))
    }

    /// Sets a parameter of a block, which is named or is the only one of its type, and of its copies for other passes.
    pub fn set(mut self, block: &str, param: &str, value: &str) -> Result<Self, Mistake> {
        let name = self.graph.resolve(block)?;
        let kind = (param == "type").then(|| self.registry.get(value)).transpose()?;
        let blocks = self.graph.blocks.iter_mut();
        for (_, block) in blocks.filter(|(own, block)| **own == name || block.copy_of.as_ref() == Some(&name))
        {
            match kind {
                Some(kind) => block.change_type(kind),
                None => block.set(param, value),
            }
        }
        Ok(self)
    }

    /// Sets how hard the blocks try: `fast`, `normal` or `max`.
    pub fn effort(mut self, effort: &str) -> Result<Self, Mistake> {
        crate::library::effort().accept("retry", &effort.into())?;
        if self.blocks_with("*", "effort").is_empty() {
            self.warnings
                .push("this format has only one way to be read, so the effort changes nothing".into());
        }
        self.set_where_possible(&[["*", "effort", effort].map(str::to_owned)])
    }

    /// Lets blocks start outside programs. Without it a graph file cannot, whoever wrote it.
    pub fn allow_programs(self, allows_programs: bool) -> Self {
        Job { allows_programs, ..self }
    }

    /// Sets a parameter of the first block that has it, such as `channel`.
    pub fn set_first(self, param: &str, value: &str) -> Result<Self, Mistake> {
        self.set_where_known(param, value, 1)
    }

    /// Sets a parameter of every block that has it, such as `seed`.
    pub fn set_all(self, param: &str, value: &str) -> Result<Self, Mistake> {
        self.set_where_known(param, value, usize::MAX)
    }

    /// Picks the preset of the tape model. With `write` there is no tape, and the output is the write current.
    pub fn tape(mut self, preset: &str) -> Result<Self, Mistake> {
        if preset.eq_ignore_ascii_case("write") {
            self = self.set_in_role(Role::HEAD, "type", "write_head")?;
        }
        self.set_all(PRESET, preset)
    }

    /// Whether the graph has the block that [`Job::tap`] would take this for.
    #[doc(hidden)]
    pub fn has_output(&self, output: &str) -> bool {
        self.graph.resolve(output.split('.').next().unwrap_or(output)).is_ok()
    }

    /// Also writes what a block gives, as SigMF. `output` is `BLOCK` or `BLOCK.PORT`.
    pub fn tap(mut self, output: &str, path: &Path) -> Result<Self, Mistake> {
        let (block, port) = output.split_at(output.find('.').unwrap_or(output.len()));
        let block = self.graph.resolve(block)?;
        let mut tap = Block::new("tap");
        tap.set("path", path_text(path)?);
        let tap = self.graph.add(&format!("{block}_tap"), tap);
        self.graph.connect(&format!("{block}{port}"), &tap);
        // A graph file is run as it is written.
        if self.graph.path.is_some() {
            return Ok(self);
        }
        // A stage passes on the packets of the block before it, so the tap shows those too.
        let feeder = |name: &String| self.type_of(name)?.boxing.and(self.graph.feeder(name));
        let shown: Vec<String> =
            std::iter::successors(Some(block), feeder).take(self.graph.blocks.len()).collect();
        Ok(self.suiting(Occasion::Tapped, &shown))
    }

    /// Bounds the threads that compute. By default there is one for each core.
    pub fn threads(self, threads: NonZero<usize>) -> Self {
        Job { threads: Some(threads), ..self }
    }

    /// Lets the outputs replace files, though never an input.
    pub fn force(self, force: bool) -> Self {
        Job { force, ..self }
    }

    /// Writes the JSON report to a file, or `-`.
    pub fn report(self, path: &Path) -> Self {
        Job { report: Some(path.to_owned()), ..self }
    }

    /// Adds a remark of the operator's to the reports, such as the tape's name.
    pub fn note(mut self, remark: &str) -> Self {
        self.remarks.push(remark.into());
        self
    }

    /// Writes the report as a page for people, to a file or `-`.
    pub fn html(self, path: &Path) -> Self {
        Job { html: Some(path.to_owned()), ..self.inspected() }
    }

    /// Checks the graph, opens its files and sets it going.
    pub fn start(self) -> Result<Running> {
        Running::start(&self)
    }

    /// Runs the graph to its end.
    pub fn run(self) -> Result<Outcome> {
        self.start()?.wait()
    }

    /// The blocks that have this parameter, and this name or type. A `name` of `*` is any.
    pub(crate) fn blocks_with(&self, name: &str, param: &str) -> Vec<String> {
        let has_it = |block: &Block| {
            param == "type"
                || self.registry.get(&block.kind).is_ok_and(|kind| kind.find_param(param).is_some())
        };
        let is_named = |own: &str, block: &Block| ["*", own, &block.kind].contains(&name);
        let found = self.graph.blocks.iter().filter(|(own, block)| is_named(own, block) && has_it(block));
        found.map(|(name, _)| name.clone()).collect()
    }

    /// Applies each block, parameter and value wherever the graph has a use for it.
    pub(crate) fn set_where_possible(self, settings: &[[String; 3]]) -> Result<Self, Mistake> {
        settings.iter().try_fold(self, |job, [block, param, value]| {
            job.blocks_with(block, param).iter().try_fold(job, |job, block| job.set(block, param, value))
        })
    }

    pub(super) fn in_reading(self, reading: Reading) -> Result<Self, Mistake> {
        let job = Job { reading: Some(reading), ..self };
        reading.settings.iter().try_fold(job, |job, [block, param, value]| job.set(block, param, value))
    }

    /// Suits a recording to a little data that is only to be played again.
    pub(crate) fn for_trial_recording(self) -> Self {
        let all: Vec<String> = self.graph.blocks.keys().cloned().collect();
        self.suiting(Occasion::Trial, &all)
    }

    /// Gives these blocks the values that their parameters declare for an occasion.
    fn suiting(mut self, occasion: Occasion, names: &[String]) -> Self {
        for (_, block) in self.graph.blocks.iter_mut().filter(|(name, _)| names.contains(name)) {
            for param in self.registry.get(&block.kind).iter().flat_map(|kind| kind.params()) {
                param.value_on(occasion).into_iter().for_each(|value| block.set(param.name(), value));
            }
        }
        self
    }

    pub(crate) fn in_role(&self, role: Role) -> Vec<String> {
        self.graph.in_role(self.registry, role)
    }

    pub(crate) fn first_in_role(&self, role: Role) -> Option<String> {
        self.in_role(role).into_iter().next()
    }

    /// The block that feeds the first in this role.
    pub(crate) fn feeder_in_role(&self, role: Role) -> Option<String> {
        self.graph.feeder(&self.first_in_role(role)?)
    }

    pub(super) fn type_of(&self, name: &str) -> Option<&'a BlockType> {
        self.registry.get(&self.graph.blocks.get(name)?.kind).ok()
    }

    /// What a block gives at its first output.
    pub(super) fn output_of(&self, name: &str) -> Option<ItemType> {
        self.type_of(name)?.outputs.first()?.gives(None)
    }

    /// The type of block that has a role, and takes what a block gives.
    pub(super) fn type_for_output_of(&self, name: &str, role: Role) -> Option<&'static str> {
        let item = self.output_of(name)?;
        let takes_it = |kind: &&BlockType| kind.inputs.first().is_some_and(|port| port.takes(item));
        self.registry.in_role(role).find(takes_it).map(BlockType::name)
    }

    /// Sets a parameter, or the `type`, of each block in a role.
    pub(crate) fn set_in_role(self, role: Role, param: &str, value: &str) -> Result<Self, Mistake> {
        self.in_role(role).iter().try_fold(self, |job, name| job.set(name, param, value))
    }

    /// For each head of the tape model, the block that gives its magnetization.
    pub(crate) fn magnetizations(&self) -> Vec<String> {
        let coders = self.in_role(Role::MAGNETIZATION);
        let coder_of =
            |head: &String| self.graph.reach(head, false).into_iter().find(|name| coders.contains(name));
        self.in_role(Role::HEAD).iter().filter_map(coder_of).collect()
    }

    fn give_path(mut self, role: PathRole, path: &Path) -> Result<Self, Mistake> {
        let registry = self.registry;
        let mut given = false;
        for block in self.graph.blocks.values_mut() {
            let kind = registry.get(&block.kind).map_err(|mistake| mistake.at(&block.kind_spot))?;
            let lacks =
                |&(param, found): &(&str, PathRole)| found == role && !block.params.contains_key(param);
            let Some((param, _)) = kind.path_param().filter(lacks) else { continue };
            let names_channel = block.params.contains_key("channel");
            if given && names_channel && !plain::is_file(path) {
                return Err(Mistake::new(format!(
                    "{}: two channels can be read only from a file",
                    path.display()
                )));
            }
            if !given || names_channel {
                block.set(param, path_text(path)?);
                given = true;
            }
            if !names_channel {
                break;
            }
        }
        if given {
            return Ok(self);
        }
        let which = if role == PathRole::Input { "source" } else { "sink" };
        let mistake = Mistake::new(format!("{}: the graph has no {which} that lacks a file", path.display()));
        Err(mistake.help(format!("take `path` out of the {which}, or use --set BLOCK.path=FILE")))
    }

    fn set_where_known(mut self, param: &str, value: &str, most: usize) -> Result<Self, Mistake> {
        let registry = self.registry;
        let may_have_it = |block: &&mut Block| {
            registry.get(&block.kind).ok().is_none_or(|kind| kind.find_param(param).is_some())
        };
        let blocks: Vec<_> = self.graph.blocks.values_mut().filter(may_have_it).take(most).collect();
        if blocks.is_empty() {
            return Err(Mistake::new(format!("no block in the graph has a parameter `{param}`")));
        }
        blocks.into_iter().for_each(|block| block.set(param, value));
        Ok(self)
    }
}
