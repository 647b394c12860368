//! The shapes of a stage, and the FutureSDR blocks that run them.
//!
//! | Trait | For | Block |
//! |---|---|---|
//! | [`Stage`] | a function from packet to packet, run on all the workers | [`StageBlock`] |
//! | [`Serial`] | anything with state | [`SerialBlock`] |
//! | [`Junction`] | joining two streams | [`JunctionBlock`] |
//! | [`Source`] | the start of a graph | [`SourceBlock`] |
//! | [`PacketSource`] | the same, for packets | [`PacketSourceBlock`] |
//! | [`Sink`] | an end | [`SinkBlock`] |
//!
//! Their ports are called `input` and `output`, and a junction's other input is `second`.
//!
//! To run them in a flowgraph of your own, call [`configure_futuresdr`] and put each block under a [`Watch`].
//! `examples/plain_flowgraph.rs` decodes a tape that way.
//!
//! May use: `packet`.

mod account;
mod chain;
#[doc(hidden)]
pub mod fused;
mod guard;
mod junction;
mod knob;
mod outbox;
mod pool;
mod serial;
mod settings;
mod stage;
mod tee;

#[doc(hidden)]
pub use account::Account;
use anyhow::Result;
pub use chain::Chain;
pub use guard::{Guarded, Watch};
pub use junction::JunctionBlock;
pub use knob::Knob;
pub use pool::{Pool, catch_panic};
pub use serial::{PacketSourceBlock, SerialBlock, SinkBlock, SourceBlock};
pub use settings::configure_futuresdr;
pub use stage::StageBlock;
pub use tee::Tee;

pub use crate::packet::item::{Item, Plain};
use crate::packet::{Packet, Payload};

/// A function from packet to packet. Several packets are worked on at once, and come out in order.
pub trait Stage: Send + Sync + 'static {
    /// The payload that it takes.
    type In: Payload;
    /// The payload that it gives.
    type Out: Payload;

    /// An error ends the run.
    fn process(&self, packet: Packet<Self::In>) -> Result<Packet<Self::Out>>;
}

/// A stage that sees its input in order. Its output must not depend on how the input is cut into calls.
pub trait Serial: Send + 'static {
    /// What it takes.
    type In: Item;
    /// What it gives.
    type Out: Item;

    /// Takes all of `input`, and appends to `out` whatever is ready.
    fn feed(&mut self, input: &[Self::In], out: &mut Vec<Self::Out>) -> Result<()>;

    /// As `feed`, for one packet that it may keep or change without a copy.
    fn feed_one(&mut self, item: Self::In, out: &mut Vec<Self::Out>) -> Result<()> {
        self.feed(&[item], out)
    }

    /// Called once, when the input has ended.
    fn finish(&mut self, _out: &mut Vec<Self::Out>) -> Result<()> {
        Ok(())
    }

    /// Called after `finish` for a stage that has more left than it can give at once, until it appends nothing and
    /// gives `false`.
    fn drain(&mut self, _out: &mut Vec<Self::Out>) -> Result<bool> {
        Ok(false)
    }

    /// Whether it wants no more input.
    fn is_done(&self) -> bool {
        false
    }
}

/// Joins two streams into one.
pub trait Junction: Send + 'static {
    /// What it takes and gives.
    type Item: Item;

    /// Takes at least one of the items that wait. A queue is empty only if its stream has ended.
    fn join(&mut self, waiting: &mut [std::collections::VecDeque<Self::Item>; 2], out: &mut Vec<Self::Item>);
}

/// The start of a plain stream.
pub trait Source: Send + 'static {
    /// What it gives.
    type Out: Plain;

    /// Fills the start of `out`, which is not empty, and gives the count. Zero means the end.
    fn read(&mut self, out: &mut [Self::Out]) -> Result<usize>;
}

/// The start of a stream of packets.
pub trait PacketSource: Send + 'static {
    /// The payload that it gives.
    type Out: Payload;

    /// `None` means the end.
    fn next(&mut self) -> Result<Option<Packet<Self::Out>>>;
}

/// The end of a stream.
pub trait Sink: Send + 'static {
    /// What it takes.
    type In: Item;

    /// Takes all of `input`.
    fn feed(&mut self, input: &[Self::In]) -> Result<()>;

    /// Called once, when the input has ended.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
