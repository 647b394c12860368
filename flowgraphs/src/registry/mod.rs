//! The blocks that graphs can name. Each is described once, and listings, checks and the manual all come from that.
//!
//! May use: `graph`.

mod costs;
mod erased;
mod format;
mod function;
mod interrupter;
mod limit;
mod param;
mod plan;
mod port;
mod print;
pub(crate) mod released;
mod repeat;
mod role;
mod setup;
mod shortcut;
mod tallies;

use std::sync::Arc;

use anyhow::Result;
pub use costs::Cost;
pub(crate) use costs::Costs;
pub use format::Format;
pub(crate) use format::{Content, Demonstration, Reading};
pub use function::Signature;
use futuresdr::runtime::__private::KernelInterface;
use futuresdr::runtime::BlockId;
use futuresdr::runtime::dev::Kernel;
pub use interrupter::Interrupter;
pub(crate) use limit::{Limit, Measure};
pub use param::Param;
pub(crate) use param::{Occasion, PRESET, PRESETS, PathRole, Quantity, parse_number};
pub(crate) use plan::{Plan, Step, resolve_params};
pub use port::Port;
pub(crate) use port::{Build, Carries, ItemType};
use repeat::KeptSetup;
pub(crate) use repeat::Settings;
pub use role::Role;
pub use setup::Setup;
pub(crate) use setup::{Params, PortOf, Rates, Site};
pub(crate) use shortcut::{Members, Shortcut};
pub(crate) use tallies::Tallies;
use tapeflow_blocks::packet::{Bits, Cells, Packet, Target};
use tapeflow_blocks::runtime::{
    Chain, Junction, JunctionBlock, Serial, SerialBlock, Sink, SinkBlock, Source, SourceBlock, Stage,
    StageBlock,
};

use crate::graph::{Block, Graph, Mistake};

/// Makes the FutureSDR blocks of a block, and gives the first and the last of them.
type Builder = Box<dyn Fn(&mut Setup) -> Result<[BlockId; 2]> + Send + Sync>;

/// Adds a further one of a block's stage to a chain.
type Repeater = Box<dyn Fn(&mut Setup, &mut Chain) -> Result<()> + Send + Sync>;

/// A kind of block: its name, ports and parameters, and how to make one.
///
/// ```
/// use tapeflow_flowgraphs::blocks::{Result, runtime::Serial};
/// use tapeflow_flowgraphs::{BlockType, Graph, Job, Param, Registry};
///
/// struct Mask(u8);
///
/// impl Serial for Mask {
///     type In = u8;
///     type Out = u8;
///
///     fn feed(&mut self, input: &[u8], out: &mut Vec<u8>) -> Result<()> {
///         out.extend(input.iter().map(|byte| byte & self.0));
///         Ok(())
///     }
/// }
///
/// let mut registry = Registry::standard();
/// registry.register(
///     BlockType::serial("mask", "Keeps some bits of each byte", |setup| setup.get("bits").map(Mask))
///         .param(Param::integer("bits", 0..=255, "the bits to keep").default(0x7F)),
/// );
/// let graph = r#"
///     version = 1
///     connections = ["input -> parity -> output"]
///     blocks.input.type = "byte_source"
///     blocks.parity.type = "mask"
///     blocks.output.type = "byte_sink"
/// "#;
///
/// # let folder = tempfile::tempdir()?;
/// # let [input, output] = ["input", "output"].map(|name| folder.path().join(name));
/// std::fs::write(&input, b"t\xE1p\xE5")?;
/// Job::new(&registry, Graph::parse("strip.toml", graph)?).input(&input)?.output(&output)?.run()?;
/// assert_eq!(std::fs::read(&output)?, b"tape");
/// # anyhow::Ok(())
/// ```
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
    /// It comes with tapeflow, so a shortcut can make its stage too.
    pub(crate) is_standard: bool,
    roles: Vec<Role>,
    /// In the tape model, whether these parameters leave the write signal as the bits have it.
    pub(crate) is_faultless: Option<fn(Params) -> bool>,
    /// The type of block that merges passes of what it gives, if the general one does not do.
    pub(crate) merger: Option<&'static str>,
    /// The cells either side of a unit that it needs, to decode that.
    pub(crate) context_cells: usize,
    /// Whether an error of its own is about the tape, so that the block's name adds nothing.
    pub(crate) speaks_of_the_tape: fn(&anyhow::Error) -> bool,
    /// The cells of its input that it needs to see at once, given those that the blocks after it need of its output.
    pub(crate) reach: Option<fn(Params, usize) -> usize>,
    /// Of a detector: the number of its colour and its marker in every plot.
    pub(crate) pen: Option<usize>,
    /// Of a detector: its rate of errors on a target in white noise at an SNR in dB, if theory gives that.
    pub(crate) theory: Option<fn(&Target, f64) -> Option<f64>>,
}

impl BlockType {
    pub(crate) fn new(
        name: &'static str,
        summary: &'static str,
        inputs: Vec<Port>,
        outputs: Vec<Port>,
        build: impl Fn(&mut Setup) -> Result<BlockId> + Send + Sync + 'static,
    ) -> Self {
        BlockType::of_several(name, summary, [inputs, outputs], move |setup| build(setup).map(|id| [id; 2]))
    }

    fn of_several(
        name: &'static str,
        summary: &'static str,
        [inputs, outputs]: [Vec<Port>; 2],
        build: impl Fn(&mut Setup) -> Result<[BlockId; 2]> + Send + Sync + 'static,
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
            roles: Vec::new(),
            is_faultless: None,
            merger: None,
            context_cells: 0,
            speaks_of_the_tape: |_| false,
            reach: None,
            pen: None,
            theory: None,
        }
    }

    pub(crate) fn into_standard(self) -> Self {
        BlockType { is_standard: true, ..self }
    }

    /// Declares a part that it plays in a graph.
    pub fn role(mut self, role: Role) -> Self {
        self.roles.push(role);
        self
    }

    /// Whether it has declared this role. Any block from cells to bits is a detector.
    pub fn has_role(&self, role: Role) -> bool {
        let detects = || self.converts(ItemType::of::<Packet<Cells>>(), ItemType::of::<Packet<Bits>>());
        self.roles.contains(&role) || (role == Role::DETECTOR && detects())
    }

    pub(crate) fn faultless_if(self, holds: fn(Params) -> bool) -> Self {
        BlockType { is_faultless: Some(holds), ..self }
    }

    pub(crate) fn merged_by(self, merger: &'static str) -> Self {
        BlockType { merger: Some(merger), ..self }
    }

    pub(crate) fn with_context(self, context_cells: usize) -> Self {
        BlockType { context_cells, ..self }
    }

    pub(crate) fn speaking_of_the_tape(self, speaks_of_the_tape: fn(&anyhow::Error) -> bool) -> Self {
        BlockType { speaks_of_the_tape, ..self }
    }

    pub(crate) fn reaching(self, reach: fn(Params, usize) -> usize) -> Self {
        BlockType { reach: Some(reach), ..self }
    }

    pub(crate) fn with_pen(self, pen: usize) -> Self {
        BlockType { pen: Some(pen), ..self }
    }

    pub(crate) fn in_theory(self, theory: fn(&Target, f64) -> Option<f64>) -> Self {
        BlockType { theory: Some(theory), ..self }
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
            make(setup).map(|kernel| setup.add_as_it_is(kernel))
        })
    }

    /// The same for one that does not block and has no message ports, which takes far less to compile.
    pub(crate) fn of_streams<K: Kernel + KernelInterface + 'static>(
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
                ItemType::of::<Packet<S::In>>().boxing[0],
                ItemType::of::<Packet<S::Out>>().boxing[1],
            ]),
            ..BlockType::of_streams(name, summary, vec![input], vec![output], block)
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
            ..BlockType::of_streams(name, summary, vec![input], vec![output], block)
        }
    }

    /// A stage that joins two streams.
    pub fn junction<J: Junction>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<J> + Send + Sync + 'static,
    ) -> Self {
        let [input, second, output] = ["input", "second", "output"].map(Port::of::<J::Item>);
        BlockType::of_streams(name, summary, vec![input, second], vec![output], move |setup| {
            make(setup).map(JunctionBlock::new)
        })
    }

    /// The start of a stream.
    pub fn source<S: Source>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        BlockType::of_streams(name, summary, vec![], vec![Port::of::<S::Out>("output")], move |setup| {
            make(setup).map(SourceBlock::new)
        })
    }

    /// The end of a stream.
    pub fn sink<S: Sink>(
        name: &'static str,
        summary: &'static str,
        make: impl Fn(&mut Setup) -> Result<S> + Send + Sync + 'static,
    ) -> Self {
        BlockType::of_streams(name, summary, vec![Port::of::<S::In>("input")], vec![], move |setup| {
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
        let mut block = Block::new(self.name);
        settings.iter().for_each(|(param, value)| block.set(param, value.as_str()));
        resolve_params(name, &block, self, false)
    }

    /// The parameter that names its file, if it has one.
    pub(crate) fn path_param(&self) -> Option<(&'static str, PathRole)> {
        self.params
            .iter()
            .filter(|param| param.is_required())
            .find_map(|param| Some((param.name(), param.path_role()?)))
    }

    /// Whether it takes the job's output, unless its graph gives it a `path`.
    #[doc(hidden)]
    pub fn writes_file(&self) -> bool {
        self.path_param().is_some_and(|(_, role)| role == PathRole::Output)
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

impl Block {
    /// It keeps those of its parameters that the new type has too.
    pub(crate) fn change_type(&mut self, kind: &BlockType) {
        self.params.retain(|param, _| kind.find_param(param).is_some());
        self.kind = kind.name.to_owned();
        self.kind_spot = None;
    }
}

/// A set of block types and formats.
pub struct Registry {
    blocks: Vec<BlockType>,
    formats: Vec<&'static Format>,
    interrupter: Interrupter,
}

impl Registry {
    pub(crate) fn empty() -> Self {
        Registry { blocks: Vec::new(), formats: Vec::new(), interrupter: Interrupter::default() }
    }

    /// What ends its jobs from another thread.
    #[doc(hidden)]
    pub fn interrupter(&self) -> &Interrupter {
        &self.interrupter
    }

    /// Adds a block type. It takes the place and the roles of any other of its name.
    pub fn register(&mut self, mut block: BlockType) {
        let replaced = self.blocks.extract_if(.., |other| other.name == block.name);
        block.roles.extend(replaced.flat_map(|other| other.roles));
        self.blocks.push(block);
    }

    /// Adds a format with its block types, in place of any other of its name, and checks its two graphs.
    pub fn register_format(&mut self, format: &'static Format) -> Result<(), Mistake> {
        (format.blocks)().into_iter().for_each(|block| self.register(block));
        for (direction, text) in [("record", format.record_toml), ("play", format.play_toml)] {
            Graph::parse(&format!("{}/{direction}.toml", format.name), text)?.plan(self, false)?;
        }
        self.list_format(format);
        Ok(())
    }

    pub(crate) fn list_format(&mut self, format: &'static Format) {
        self.formats.retain(|other| other.name != format.name);
        self.formats.push(format);
    }

    /// The formats, in the order that a probe tries them.
    pub fn formats(&self) -> impl Iterator<Item = &'static Format> + Clone + '_ {
        self.formats.iter().copied()
    }

    /// The format of this name, in any letter case and with or without its hyphens.
    pub fn format(&self, name: &str) -> Result<&'static Format, Mistake> {
        Format::among(self.formats(), name)
    }

    /// The block types that have a role.
    pub fn in_role(&self, role: Role) -> impl Iterator<Item = &BlockType> {
        self.iter().filter(move |block| block.has_role(role))
    }

    /// The block types, roughly in the order of the signal.
    pub fn iter(&self) -> impl Iterator<Item = &BlockType> {
        self.blocks.iter()
    }

    /// The block type of this name.
    pub fn get(&self, name: &str) -> Result<&BlockType, Mistake> {
        let unknown = || {
            Mistake::new(format!("there is no block type `{name}`"))
                .suggest(name, self.iter().map(BlockType::name))
        };
        self.iter().find(|block| block.name == name).ok_or_else(unknown)
    }
}
