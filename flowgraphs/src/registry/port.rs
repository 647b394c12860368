//! Ports and their types.

use std::any::TypeId;
use std::marker::PhantomData;

use anyhow::Result;
use futuresdr::runtime::BlockId;
use tapeflow_blocks::adapt::{Discard, Take, Unpack};
use tapeflow_blocks::capture::Tap;
use tapeflow_blocks::dsp::SampleType;
use tapeflow_blocks::function::Codec;
use tapeflow_blocks::runtime::fused::{IntoBox, OutOfBox};
use tapeflow_blocks::runtime::{Item, Plain, SerialBlock, SinkBlock, Tee};

use super::{Role, Setup, Step};

pub(crate) type Build = fn(&mut Setup) -> Result<BlockId>;

/// A type of item, with the blocks that exist for every type. So they exist for users' own types too.
#[derive(Clone, Copy)]
pub(crate) struct ItemType {
    id: TypeId,
    pub(crate) name: &'static str,
    plain: fn() -> ItemType,
    pub(crate) sample_type: SampleType,
    pub(crate) codec: Codec,
    /// The blocks that box it and unbox it.
    pub(crate) boxing: [Build; 2],
    pub(crate) tee: Build,
    pub(crate) tap: Build,
    pub(crate) take: Build,
    pub(crate) unpack: Build,
    pub(crate) discard: Build,
}

impl ItemType {
    /// Whether it is numbers, and no packets.
    pub(crate) fn is_plain(&self) -> bool {
        (self.plain)() == *self
    }

    pub(crate) fn of<I: Item>() -> Self {
        ItemType {
            id: TypeId::of::<I>(),
            name: I::NAME,
            plain: ItemType::of::<I::Plain>,
            sample_type: I::Plain::SAMPLE_TYPE,
            codec: Codec::of::<I>(),
            boxing: [
                |setup| Ok(setup.add(SerialBlock::new(IntoBox::<I>(PhantomData)))),
                |setup| Ok(setup.add(SerialBlock::new(OutOfBox::<I>(PhantomData)))),
            ],
            tee: |setup| Ok(setup.add(Tee::<I>::default())),
            tap: |setup| {
                let about = format!("{} from the block `{}`", I::NAME, setup.upstream);
                let rate = setup.rate().filter(|_| is_signal::<I>());
                // A graph with no other output has this as its result, which a failure must not leave.
                let is_result = |step: &Step| step.outputs.is_empty() && !step.has_role(Role::BY_PRODUCT);
                let is_by_product = setup.plan.steps.iter().any(is_result);
                let create = if is_by_product { Tap::<I>::diagnostic } else { Tap::<I>::create };
                let tap = create(&setup.path()?, rate, &about, setup.files())?;
                let tap = tap.of_channels(setup.channels_of_input());
                Ok(setup.add(SinkBlock::new(tap)))
            },
            take: |setup| {
                let count = setup.optional("count")?.unwrap_or(u64::MAX);
                let take = Take::<I>::new(setup.get("skip")?, count, setup.get("every")?);
                Ok(setup.add(SerialBlock::new(take)))
            },
            unpack: |setup| {
                setup.set_rate(setup.rate().filter(|_| is_signal::<I>()));
                Ok(setup.add(SerialBlock::new(Unpack::<I>::default())))
            },
            discard: |setup| Ok(setup.add(SinkBlock::new(Discard::<I>::default()))),
        }
    }
}

/// Whether it flattens to one number for each sample.
fn is_signal<I: Item>() -> bool {
    ["samples", "floats", "stretches", "flux", "waves"].contains(&I::NAME)
}

impl PartialEq for ItemType {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Carries {
    Only(ItemType),
    /// For an input, any type. For an output, that of the input.
    Any,
    /// The plain numbers that the input is made of.
    Plain,
}

/// An input or an output of a block type.
#[derive(Clone, Copy)]
pub struct Port {
    pub(crate) name: &'static str,
    pub(crate) carries: Carries,
}

impl Port {
    /// A port that carries `u8`, `i16`, `f32` or a kind of packet.
    pub fn of<I: Item>(name: &'static str) -> Self {
        Port { name, carries: Carries::Only(ItemType::of::<I>()) }
    }

    pub(crate) fn takes(&self, item: ItemType) -> bool {
        self.gives(Some(item)) == Some(item)
    }

    pub(crate) fn gives(&self, input: Option<ItemType>) -> Option<ItemType> {
        match self.carries {
            Carries::Only(item) => Some(item),
            Carries::Any => input,
            Carries::Plain => input.map(|input| (input.plain)()),
        }
    }

    pub(crate) fn describe(&self, with_name: bool) -> String {
        let carries = match self.carries {
            Carries::Only(item) => item.name,
            Carries::Any => "any",
            Carries::Plain => "plain",
        };
        if with_name { format!("{}: {carries}", self.name) } else { carries.to_owned() }
    }
}
