//! A graph, with the files and settings for one run.

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tapeflow_blocks::capture::{Container, Replay};
use tapeflow_blocks::packet::{Bits, Cells, Packet};

use crate::graph::Block;
use crate::registry::{ItemType, PRESET, PathRole};
use crate::{BlockType, Graph, Mistake, Outcome, Registry, Running};

/// The blocks that the commands change or cut at go by these names.
const DETECTOR: &str = "detector";
const HEAD: &str = "head";
const MAGNETIZATION: [&str; 2] = ["nrzi", "precoder"];

/// A run that is being set up.
#[must_use]
pub struct Job<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) graph: Graph,
    pub(crate) threads: Option<NonZero<usize>>,
    pub(crate) force: bool,
    pub(crate) report: Option<PathBuf>,
    pub(crate) replay: Option<Replay>,
    /// Nothing is written.
    pub(crate) is_trial: bool,
}

fn path_text(path: &Path) -> Result<&str, Mistake> {
    let mistake = || {
        Mistake::new(format!("{}: the name is not Unicode", path.display()))
            .help("rename it, or pass it through `-`")
    };
    path.to_str().ok_or_else(mistake)
}

impl<'a> Job<'a> {
    /// A job that runs `graph` as it stands.
    pub fn new(registry: &'a Registry, graph: Graph) -> Self {
        Job { registry, graph, threads: None, force: false, report: None, replay: None, is_trial: false }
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
        self.give_path(PathRole::Output, path)
    }

    /// Sets a parameter of a block, which is named or is the only one of its type.
    pub fn set(mut self, block: &str, param: &str, value: &str) -> Result<Self, Mistake> {
        let name = self.graph.resolve(block)?;
        match param {
            "type" => self.change_type(&name, value)?,
            _ => self.graph.blocks[&name].set(param, value),
        }
        Ok(self)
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
        let (block, mut tap) = (self.graph.resolve(block)?, Block::new("tap"));
        tap.set("path", path_text(path)?);
        let tap = self.graph.add(&format!("{block}_tap"), tap);
        self.graph.connect(&(block + port), &tap);
        Ok(self)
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

    /// Checks the graph, opens its files and sets it going.
    pub fn start(self) -> Result<Running> {
        Running::start(&self)
    }

    /// Runs the graph to its end.
    pub fn run(self) -> Result<Outcome> {
        self.start()?.wait()
    }

    fn give_path(mut self, role: PathRole, path: &Path) -> Result<Self, Mistake> {
        let (registry, mut given) = (self.registry, false);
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

    /// The block keeps those of its parameters that the new type has too.
    fn change_type(&mut self, name: &str, kind: &str) -> Result<(), Mistake> {
        let (kind, block) = (self.registry.get(kind)?, &mut self.graph.blocks[name]);
        block.params.retain(|param, _| kind.find_param(param).is_some());
        (block.kind, block.kind_spot) = (kind.name.to_owned(), None);
        Ok(())
    }
}
