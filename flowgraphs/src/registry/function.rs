//! Block types that are functions of arrays, for bindings to other languages.

use std::sync::Arc;

use anyhow::Result;
use futuresdr::runtime::BlockId;
use tapeflow_blocks::adapt::{Discard, Pack};
use tapeflow_blocks::dsp::SampleType;
use tapeflow_blocks::function::{Call, Codec, Function, Piece, Sides};
use tapeflow_blocks::packet::Packet;
use tapeflow_blocks::runtime::fused::{Boxed, IntoBox};
use tapeflow_blocks::runtime::{Chain, PacketSourceBlock, Plain, SerialBlock, SinkBlock};

use super::{BlockType, Carries, ItemType, Port, Registry, Setup};
use crate::Mistake;

/// What a function takes and gives.
#[derive(Clone, Copy, Debug)]
pub struct Signature<'a> {
    /// The type of its input, as graphs call it. A source has none.
    pub takes: Option<&'a str>,
    /// That of its output. A sink has none.
    pub gives: Option<&'a str>,
    /// The values of each channel that it is given at a time of a plain stream. Without it, it is given all at once.
    pub piece: Option<usize>,
    /// Those that it is also given on each side.
    pub overlap: usize,
}

/// Makes the function for one run, from its block's parameters and the sample rate of its input.
type Maker = Arc<dyn Fn(&toml::Table, Option<f64>) -> Result<Function> + Send + Sync>;

/// The blocks that cut a plain stream into pieces and box those, and the codec of such pieces.
fn cutter<T: Plain + std::fmt::Debug>(
    setup: &mut Setup,
    span: usize,
    overlap: usize,
) -> (Vec<BlockId>, Codec) {
    let pack = setup.add(SerialBlock::new(Pack::<Piece<T>>::new(span, overlap)));
    let boxed = setup.add(SerialBlock::new(IntoBox::<Packet<Piece<T>>>(std::marker::PhantomData)));
    (vec![pack, boxed], Codec::of::<Packet<Piece<T>>>())
}

#[derive(Clone)]
struct Wrapper {
    input: Option<ItemType>,
    output: Option<ItemType>,
    piece: Option<usize>,
    overlap: usize,
    make: Maker,
}

impl Wrapper {
    fn sides(&self) -> Sides {
        let takes_packets = self.input.is_some_and(|input| !input.is_plain());
        Sides {
            input: self.input.map(|input| input.codec),
            output: self.output.map(|output| output.codec),
            channels: None,
            is_cropped: takes_packets && self.output.is_none_or(|output| output.is_plain()),
        }
    }

    fn build(&self, setup: &mut Setup) -> Result<[BlockId; 2]> {
        let function = (self.make)(setup.params, setup.rate())?;
        let mut sides = self.sides();
        let mut blocks = Vec::new();
        if let Some(input) = self.input.filter(ItemType::is_plain) {
            let channels = setup.channels_of_input();
            let cut = match input.sample_type {
                SampleType::S16 => cutter::<i16>,
                SampleType::F32 => cutter::<f32>,
                _ => cutter::<u8>,
            };
            let span = self.piece.map_or(usize::MAX / 4, |piece| piece.saturating_mul(channels));
            let (cutters, codec) = cut(setup, span, self.overlap * channels);
            blocks = cutters;
            sides.input = Some(codec);
            sides.channels = Some(channels);
        } else if let Some(input) = self.input {
            blocks.push((input.boxing[0])(setup)?);
        }
        let call = Call::new(function, sides);
        blocks.push(match self.input {
            Some(_) => setup.add(SerialBlock::new(call)),
            None => setup.add(PacketSourceBlock::new(call)),
        });
        blocks.push(match self.output {
            Some(output) => (output.boxing[1])(setup)?,
            None => setup.add(SinkBlock::new(Discard::<Packet<Boxed>>::default())),
        });
        blocks.windows(2).try_for_each(|pair| setup.site.connect((pair[0], "output"), (pair[1], "input")))?;
        Ok([blocks[0], blocks[blocks.len() - 1]])
    }

    fn repeat(&self, setup: &Setup, chain: &mut Chain) {
        let make = self.make.clone();
        let params = setup.params.clone();
        let rate = setup.rate();
        Call::repeat(chain, self.sides(), move || make(&params, rate));
    }
}

impl Registry {
    fn item_type(&self, name: &str) -> Result<ItemType, Mistake> {
        let ports = self.iter().flat_map(|kind| kind.inputs.iter().chain(&kind.outputs));
        let known: Vec<ItemType> = ports.filter_map(|port| port.gives(None)).collect();
        let unknown = || {
            let mut names: Vec<&str> = known.iter().map(|item| item.name).collect();
            names.sort_unstable();
            names.dedup();
            Mistake::new(format!("no port carries `{name}`")).suggest(name, names)
        };
        known.iter().find(|item| item.name == name).copied().ok_or_else(unknown)
    }

    /// The numbers that a type of port is made of.
    #[doc(hidden)]
    pub fn numbers_of(&self, port_type: &str) -> Result<SampleType, Mistake> {
        self.item_type(port_type).map(|item| item.sample_type)
    }

    /// A block type that is a function of arrays, which `make` makes for each run and each further attempt.
    #[doc(hidden)]
    pub fn function_type(
        &self,
        name: &'static str,
        summary: &'static str,
        signature: Signature,
        make: impl Fn(&toml::Table, Option<f64>) -> Result<Function> + Send + Sync + 'static,
    ) -> Result<BlockType, Mistake> {
        let input = signature.takes.map(|name| self.item_type(name)).transpose()?;
        let output = signature.gives.map(|name| self.item_type(name)).transpose()?;
        let port = |name, item: Option<ItemType>| {
            Vec::from_iter(item.map(|item| Port { name, carries: Carries::Only(item) }))
        };
        let Signature { piece, overlap, .. } = signature;
        let wrapper = Wrapper { input, output, piece, overlap, make: Arc::new(make) };
        let is_of_packets = [input, output].iter().all(|item| item.is_some_and(|item| !item.is_plain()));
        let builder = wrapper.clone();
        let ports = [port("input", input), port("output", output)];
        let mut kind = BlockType::of_several(name, summary, ports, move |setup| builder.build(setup));
        if is_of_packets {
            kind.repeat = Some(Box::new(move |setup, chain| {
                wrapper.repeat(setup, chain);
                Ok(())
            }));
        }
        Ok(kind)
    }
}
