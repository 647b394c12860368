//! A graph, with the files and settings for one run.

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::capture::{Container, Replay};
use tapeflow_blocks::packet::{Bits, Cells, Packet};

use crate::graph::Block;
use crate::registry::{ItemType, PRESET, PathRole};
use crate::run::Selection;
use crate::{BlockType, Graph, Live, Mistake, Outcome, Registry, Running};

/// The blocks that the commands change or cut at go by these names.
const DETECTOR: &str = "detector";
const HEAD: &str = "head";
const MAGNETIZATION: [&str; 3] = ["nrzi", "precoder", "five_six"];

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
}

pub(crate) fn path_text(path: &Path) -> Result<&str, Mistake> {
    let mistake = || {
        Mistake::new(format!("{}: the name is not Unicode", path.display()))
            .help("rename it, or pass it through `-`")
    };
    path.to_str().ok_or_else(mistake)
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
        }
    }

    /// Gives a file, or `-`, to the first source that has none. Sources that each name a `channel` share it.
    ///
    /// A `.bits` file is already the magnetization, so it takes the place of the detector and all before it.
    pub fn input(mut self, path: &Path) -> Result<Self, Mistake> {
        if Container::of(path) == Some(Container::Bits) && self.graph.has_block(DETECTOR) {
            self.graph.remove_beyond(DETECTOR, false);
            self.graph.blocks[DETECTOR] = Block::new("pack_bits");
            let source = self.graph.add("capture", Block::new("byte_source"));
            self.graph.connect(&source, DETECTOR);
        }
        self.give_path(PathRole::Input, path)
    }

    /// Gives a live source to the first `capture_source`.
    pub fn live(self, live: &Live) -> Result<Self, Mistake> {
        if self.graph.blocks.values().filter(|block| block.kind == "capture_source").count() != 1 {
            return Err(Mistake::new(
                "a live source has one channel, so the graph must have one `capture_source`",
            ));
        }
        Job { live: Some(live.clone()), ..self }.set("capture_source", "path", live.feed.progress().name())
    }

    /// Sends the signal of a recording to a DAC, in place of its capture. `device` is SoapySDR's arguments.
    pub fn device_output(self, device: &str) -> Result<Self, Mistake> {
        let name = self.graph.resolve("capture_sink")?;
        self.set(&name, "type", "device_sink")?.set(&name, "device", device)
    }

    /// Adds a further capture of the same tape, whose tracks are merged with those of the input.
    ///
    /// It gets a copy of each block up to `track_order`, with `_2`, `_3` and so on after its name.
    pub fn another_pass(mut self, path: &Path) -> Result<Self, Mistake> {
        let is_taken = |block: &Block| {
            block.params.get("path").is_some_and(|given| given.value.as_str() == path.to_str())
        };
        if !path.is_file() && self.graph.blocks.values().any(is_taken) {
            return Err(Mistake::new(format!("{}: only a file can be read twice", path.display())));
        }
        self.passes += 1;
        self.graph.add_pass(self.passes, path_text(path)?)?;
        Ok(self)
    }

    /// Gives a file, or `-`, to the first sink that has none.
    ///
    /// A `.bits` file gets the magnetization, so in a recording it takes the place of the tape model.
    pub fn output(mut self, path: &Path) -> Result<Self, Mistake> {
        if Container::of(path) == Some(Container::Bits)
            && self.graph.has_block(HEAD)
            && let Some(coder) = MAGNETIZATION.into_iter().find(|name| self.graph.has_block(name))
        {
            self.graph.remove_beyond(coder, true);
            let [cells, sink] = [("cells", "unpack"), ("capture", "byte_sink")]
                .map(|(name, kind)| self.graph.add(name, Block::new(kind)));
            self.graph.connect(coder, &cells);
            self.graph.connect(&cells, &sink);
        }
        self.graph.suit_video_to(path);
        self.give_path(PathRole::Output, path)
    }

    /// Sets a parameter of a block, which is named or is the only one of its type, and of its copies for other passes.
    pub fn set(mut self, block: &str, param: &str, value: &str) -> Result<Self, Mistake> {
        let name = self.graph.resolve(block)?;
        let copies = (2..=self.passes).map(|pass| format!("{name}_{pass}")).chain([format!("{name}_merged")]);
        for name in copies
            .filter(|copy| self.passes > 1 && self.graph.has_block(copy))
            .chain([name.clone()])
            .collect::<Vec<_>>()
        {
            match param {
                "type" => self.change_type(&name, value)?,
                _ => self.graph.blocks[&name].set(param, value),
            }
        }
        Ok(self)
    }

    /// Sets how hard the blocks try: `fast`, `normal` or `max`.
    pub fn effort(self, effort: &str) -> Result<Self, Mistake> {
        crate::library::effort().accept("retry", &effort.into())?;
        self.set_where_possible(&[["*", "effort", effort].map(str::to_owned)])
    }

    /// Also writes the samples of the tracks that are not verified, as a capture.
    pub fn keep_damaged(mut self, path: &Path) -> Result<Self, Mistake> {
        if self.passes > 1 {
            return Err(Mistake::new("the damaged tracks can be kept from only one capture")
                .help("play each pass by itself to keep its own"));
        }
        let last = self
            .graph
            .feeder_of_type("data_sink")
            .ok_or(Mistake::new("the graph gives no tracks whose samples could be kept"))?;
        let mut sink = Block::new("capture_sink");
        sink.set("path", path_text(path)?);
        sink.set("description", "the tracks of a capture that could not be verified");
        if !matches!(Container::of(path), Some(Container::Raw(_))) {
            sink.set("sample_type", "s16");
        }
        let [keep, sink] = [("keep", Block::new("keep_damaged")), ("kept", sink)]
            .map(|(name, block)| self.graph.add(name, block));
        self.graph.connect(&last, &keep);
        self.graph.connect(&keep, &sink);
        Ok(self)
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
        if preset.eq_ignore_ascii_case("write") && self.graph.has_block(HEAD) {
            self.change_type(HEAD, "write_head")?;
        }
        self.set_all(PRESET, preset)
    }

    /// Swaps in another block type for the block called `detector`.
    pub fn detector(self, name: &str) -> Result<Self, Mistake> {
        let is_detector = |kind: &&BlockType| {
            kind.converts(ItemType::of::<Packet<Cells>>(), ItemType::of::<Packet<Bits>>())
        };
        let detectors: Vec<&str> = self.registry.iter().filter(is_detector).map(BlockType::name).collect();
        match detectors.iter().find(|known| known.eq_ignore_ascii_case(name)) {
            Some(known) => self.set(DETECTOR, "type", known),
            None => Err(Mistake::new(format!("there is no detector `{name}`")).suggest(name, detectors)),
        }
    }

    /// Also writes what a block gives, as SigMF. `output` is `BLOCK` or `BLOCK.PORT`.
    pub fn tap(mut self, output: &str, path: &Path) -> Result<Self, Mistake> {
        let (block, port) = output.split_at(output.find('.').unwrap_or(output.len()));
        let block = self.graph.resolve(block)?;
        let mut tap = Block::new("tap");
        tap.set("path", path_text(path)?);
        let tap = self.graph.add(&format!("{block}_tap"), tap);
        self.graph.connect(&(block + port), &tap);
        // A tap on DCRsi's bytes shows the sub-blocks alone, which joined ones would have their syncs between.
        let unjoined = self.graph.path.is_none().then(|| ["dcrsi_sync", "join", "1"].map(str::to_owned));
        self.set_where_possible(unjoined.as_slice())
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

    /// Keeps a portrait of the signal in the ledger, if the graph has a read channel.
    pub fn inspected(self) -> Self {
        self.with_sink_after(&["read_channel"], "inspect")
    }

    /// Keeps the level of the latest samples in the ledger.
    pub fn metered(self) -> Self {
        self.with_sink_after(&["capture_source", "device_source"], "level_meter")
    }

    fn with_sink_after(mut self, kinds: &[&str], sink: &str) -> Self {
        let feeder = self
            .graph
            .blocks
            .iter()
            .find(|(_, block)| kinds.contains(&block.kind.as_str()))
            .map(|(name, _)| name.clone());
        if let Some(feeder) = feeder.filter(|_| self.graph.feeder_of_type(sink).is_none()) {
            let sink = self.graph.add(sink, Block::new(sink));
            self.graph.connect(&feeder, &sink);
        }
        self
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
        let found = self
            .graph
            .blocks
            .iter()
            .filter(|(own, block)| ["*", own, &block.kind].contains(&name) && has_it(block));
        found.map(|(name, _)| name.clone()).collect()
    }

    /// Applies each block, parameter and value wherever the graph has a use for it.
    pub(crate) fn set_where_possible(self, settings: &[[String; 3]]) -> Result<Self, Mistake> {
        settings.iter().try_fold(self, |job, [block, param, value]| {
            job.blocks_with(block, param).iter().try_fold(job, |job, block| job.set(block, param, value))
        })
    }

    /// Cuts DCRsi's zones down to what its code needs, since full ones would outweigh a little data.
    pub(crate) fn with_short_zones(self) -> Result<Self, Mistake> {
        self.set_where_possible(
            &["pre_record", "post_record"].map(|zone| ["frame", zone, "70"].map(str::to_owned)),
        )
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
            if given && names_channel && !path.is_file() {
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
        match self
            .graph
            .blocks
            .values_mut()
            .filter(may_have_it)
            .take(most)
            .map(|block| block.set(param, value))
            .count()
        {
            0 => Err(Mistake::new(format!("no block in the graph has a parameter `{param}`"))),
            _ => Ok(self),
        }
    }

    fn change_type(&mut self, name: &str, kind: &str) -> Result<(), Mistake> {
        self.graph.blocks[name].change_type(self.registry.get(kind)?);
        Ok(())
    }
}
