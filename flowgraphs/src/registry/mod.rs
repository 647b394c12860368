//! The blocks that graphs can name. Each is described once, and listings, checks and the manual all come from that.

mod example;
mod param;
mod port;
mod repeat;
mod setup;
mod tallies;

use std::fmt::Write;
use std::marker::PhantomData;
use std::sync::Arc;

use anyhow::Result;
use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::BlockId;
use futuresdr::runtime::dev::Kernel;
pub use param::Param;
pub(crate) use param::{PRESET, PRESETS, PathRole, parse_number};
pub use port::Port;
pub(crate) use port::{Build, Carries, ItemType};
use repeat::KeptSetup;
pub(crate) use repeat::Settings;
pub use setup::Setup;
pub(crate) use setup::{Params, PortOf, Rates, Site};
pub(crate) use tallies::Tallies;
use tapeflow_blocks::packet::Packet;
use tapeflow_blocks::runtime::fused::{IntoBox, OutOfBox};
use tapeflow_blocks::runtime::{
    Chain, Junction, JunctionBlock, Serial, SerialBlock, Sink, SinkBlock, Source, SourceBlock, Stage,
    StageBlock,
};

use crate::Mistake;

type Builder = Box<dyn Fn(&mut Setup) -> Result<BlockId> + Send + Sync>;

/// Adds a further one of a block's stage to a chain.
type Repeater = Box<dyn Fn(&mut Setup, &mut Chain) -> Result<()> + Send + Sync>;

/// A kind of block: its name, ports and parameters, and how to make one.
pub struct BlockType {
    pub(crate) name: &'static str,
    summary: &'static str,
    pub(crate) inputs: Vec<Port>,
    pub(crate) outputs: Vec<Port>,
    pub(crate) params: Vec<Param>,
    pub(crate) build: Builder,
    pub(crate) repeat: Option<Repeater>,
    /// For a function from packet to packet: the blocks that box its input and unbox its output.
    pub(crate) boxing: Option<[Build; 2]>,
    /// It comes with tapeflow, so its name says what it does.
    pub(crate) is_standard: bool,
    /// What an attempt may call it, whatever its name in the graph.
    pub(crate) role: Option<&'static str>,
    /// The cells of its input that it needs to see at once, given those that the blocks after it need of its output.
    pub(crate) reach: Option<fn(Params, usize) -> usize>,
}

impl BlockType {
    pub(crate) fn new(
        name: &'static str,
        summary: &'static str,
        inputs: Vec<Port>,
        outputs: Vec<Port>,
        build: impl Fn(&mut Setup) -> Result<BlockId> + Send + Sync + 'static,
    ) -> Self {
        BlockType {
            name,
            summary,
            inputs,
            outputs,
            params: Vec::new(),
            build: Box::new(build),
            repeat: None,
            boxing: None,
            is_standard: false,
            role: None,
            reach: None,
        }
    }

    pub(crate) fn into_standard(self) -> Self {
        BlockType { is_standard: true, ..self }
    }

    pub(crate) fn in_role(self, role: &'static str) -> Self {
        BlockType { role: Some(role), ..self }
    }

    pub(crate) fn reaching(self, reach: fn(Params, usize) -> usize) -> Self {
        BlockType { reach: Some(reach), ..self }
    }

    /// Any FutureSDR block. The ports must have the names and types of its fields.
    pub fn futuresdr<K: Kernel + KernelInterface + 'static>(
        name: &'static str,
        summary: &'static str,
        inputs: Vec<Port>,
        outputs: Vec<Port>,
        make: impl Fn(&mut Setup) -> Result<K> + Send + Sync + 'static,
    ) -> Self {
        BlockType::new(name, summary, inputs, outputs, move |setup| {
            make(setup).map(|kernel| setup.add(kernel))
        })
    }

    /// A function from packet to packet, such as a detector.
    pub fn stage<S: Stage>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let input = Port::of::<Packet<S::In>>("input");
        let output = Port::of::<Packet<S::Out>>("output");
        let make = Arc::new(move |setup: &mut Setup| make(setup).map(|stage| setup.tallied(stage)));
        let make_block = make.clone();
        let block = move |setup: &mut Setup| Ok(StageBlock::new(make_block(setup)?, setup.pool()));
        let repeat =
            move |setup: &mut Setup, chain: &mut Chain| make(setup).map(|stage| chain.push_stage(stage));
        BlockType {
            repeat: Some(Box::new(repeat)),
            boxing: Some([
                |setup| Ok(setup.add(SerialBlock::new(IntoBox::<S::In>(PhantomData)))),
                |setup| Ok(setup.add(SerialBlock::new(OutOfBox::<S::Out>(PhantomData)))),
            ]),
            ..BlockType::futuresdr(name, summary, vec![input], vec![output], block)
        }
    }

    /// A stage with state that `retry` can copy, which is quicker than making it again.
    pub(crate) fn repeatable<S: Serial + Clone + Sync>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Clone + Send + Sync + 'static,
    ) -> Self {
        let block = BlockType::serial(name, summary, make.clone());
        let repeat =
            move |setup: &mut Setup, chain: &mut Chain| make(setup).map(|stage| chain.push_serial(stage));
        BlockType { repeat: Some(Box::new(repeat)), ..block }
    }

    /// A stage that sees its input in order. Before `retry`, `make` is called again for each further attempt.
    pub fn serial<S: Serial>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        let input = Port::of::<S::In>("input");
        let output = Port::of::<S::Out>("output");
        let make = Arc::new(make);
        let make_block = make.clone();
        let block = move |setup: &mut Setup| make_block(setup).map(SerialBlock::new);
        let repeat = move |setup: &mut Setup, chain: &mut Chain| {
            let kept = KeptSetup::of(setup);
            let make = make.clone();
            chain.push_made(move || kept.make(&*make));
            Ok(())
        };
        BlockType {
            repeat: Some(Box::new(repeat)),
            ..BlockType::futuresdr(name, summary, vec![input], vec![output], block)
        }
    }

    /// A stage that joins two streams.
    pub fn junction<J: Junction>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<J> + Send + Sync + 'static,
    ) -> Self {
        let [input, second, output] = ["input", "second", "output"].map(Port::of::<J::Item>);
        BlockType::futuresdr(name, summary, vec![input, second], vec![output], move |setup| {
            make(setup).map(JunctionBlock::new)
        })
    }

    /// The start of a stream.
    pub fn source<S: Source>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        BlockType::futuresdr(name, summary, vec![], vec![Port::of::<S::Out>("output")], move |setup| {
            make(setup).map(SourceBlock::new)
        })
    }

    /// The end of a stream.
    pub fn sink<S: Sink>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        BlockType::futuresdr(name, summary, vec![Port::of::<S::In>("input")], vec![], move |setup| {
            make(setup).map(SinkBlock::new)
        })
    }

    /// Adds a parameter.
    pub fn param(mut self, param: Param) -> Self {
        if param.follows_preset() && self.find_param(PRESET).is_none() {
            self.params
                .push(Param::choice(PRESET, PRESETS, "the tape that the defaults describe").default("clean"));
        }
        self.params.push(param);
        self
    }

    /// What graphs call it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What it does, in a line.
    pub fn summary(&self) -> &'static str {
        self.summary
    }

    /// What it takes and gives, such as `cells → bits`.
    pub fn signature(&self) -> String {
        let list = |ports: &[Port]| {
            ports.iter().map(|port| port.describe(ports.len() > 1)).collect::<Vec<_>>().join(", ")
        };
        format!("{} → {}", list(&self.inputs), list(&self.outputs)).trim().to_owned()
    }

    /// Its parameters.
    pub fn params(&self) -> &[Param] {
        &self.params
    }

    pub(crate) fn find_param(&self, name: &str) -> Option<&Param> {
        self.params.iter().find(|param| param.name() == name)
    }

    /// Its parameters with these settings, each a name and a value, and with the defaults for the rest.
    pub(crate) fn resolve(&self, name: &str, settings: &[(String, String)]) -> Result<toml::Table, Mistake> {
        let mut block = crate::graph::Block::new(self.name);
        settings.iter().for_each(|(param, value)| block.set(param, value.as_str()));
        crate::graph::resolve_params(name, &block, self, false)
    }

    /// The parameter that names its file, if it has one.
    pub(crate) fn path_param(&self) -> Option<(&'static str, PathRole)> {
        self.params
            .iter()
            .filter(|param| param.is_required())
            .find_map(|param| Some((param.name(), param.path_role()?)))
    }

    /// Whether it has a file or a device, which its errors name.
    pub(crate) fn names_its_own_errors(&self) -> bool {
        self.path_param().is_some() || self.find_param("device").is_some()
    }

    /// Whether it has one input and one output, of these types.
    pub(crate) fn converts(&self, from: ItemType, to: ItemType) -> bool {
        match (&self.inputs[..], &self.outputs[..]) {
            ([input], [output]) => input.takes(from) && output.gives(Some(from)) == Some(to),
            _ => false,
        }
    }
}

/// A set of block types.
pub struct Registry(Vec<BlockType>);

impl Registry {
    /// The blocks that come with tapeflow.
    pub fn standard() -> Self {
        Registry(crate::library::all())
    }

    /// Adds a block type, in place of any other of its name.
    pub fn register(&mut self, block: BlockType) {
        self.0.retain(|other| other.name != block.name);
        self.0.push(block);
    }

    /// The block types, roughly in the order of the signal.
    pub fn iter(&self) -> impl Iterator<Item = &BlockType> {
        self.0.iter()
    }

    /// The block type of this name.
    pub fn get(&self, name: &str) -> Result<&BlockType, Mistake> {
        let unknown = || {
            Mistake::new(format!("there is no block type `{name}`"))
                .suggest(name, self.iter().map(BlockType::name))
        };
        self.iter().find(|block| block.name == name).ok_or_else(unknown)
    }

    /// The reference page, in Markdown.
    pub fn reference(&self) -> String {
        let mut page = String::from(include_str!("reference_intro.md"));
        for block in self.iter() {
            let _ = write!(page, "\n## `{}`\n\n`{}`. {}.\n", block.name, block.signature(), block.summary);
            if !block.params.is_empty() {
                page.push_str("\n| Parameter | Values | Default | Meaning |\n|---|---|---|---|\n");
            }
            for param in &block.params {
                let _ = writeln!(
                    page,
                    "| `{}` | {} | {} | {} |",
                    param.name(),
                    param.values(),
                    param.default_text(),
                    param.meaning()
                );
            }
            page.extend(block.example().map(|example| format!("\n```toml\n{example}```\n")));
        }
        page
    }
}
