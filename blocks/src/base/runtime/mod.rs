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
pub(crate) use chain::{Items, typed};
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
///
/// ```
/// use tapeflow_blocks::packet::{Bits, Packet};
/// use tapeflow_blocks::{Result, runtime::Stage};
///
/// struct Invert;
///
/// impl Stage for Invert {
///     type In = Bits;
///     type Out = Bits;
///
///     fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
///         Ok(packet.map(|bits| bits.iter().map(|bit| !bit).collect()))
///     }
/// }
///
/// let inverted = Invert.process(Packet::new("110".parse()?))?;
/// assert!(inverted.payload.iter().eq([false, false, true]));
/// # anyhow::Ok(())
/// ```
pub trait Stage: Send + Sync + 'static {
    /// The payload that it takes.
    type In: Payload;
    /// The payload that it gives.
    type Out: Payload;

    /// An error ends the run.
    fn process(&self, packet: Packet<Self::In>) -> Result<Packet<Self::Out>>;

    /// Whether a packet takes so little work that it should not queue for a thread behind the others.
    #[doc(hidden)]
    fn is_quick(&self, _packet: &Packet<Self::In>) -> bool {
        false
    }
}

/// A stage that sees its input in order. Its output must not depend on how the input is cut into calls.
///
/// ```
/// use tapeflow_blocks::{Result, runtime::Serial};
///
/// /// The filter 1 − D.
/// struct Difference {
///     last: f32,
/// }
///
/// impl Serial for Difference {
///     type In = f32;
///     type Out = f32;
///
///     fn feed(&mut self, input: &[f32], out: &mut Vec<f32>) -> Result<()> {
///         out.extend(input.iter().map(|&sample| sample - std::mem::replace(&mut self.last, sample)));
///         Ok(())
///     }
/// }
///
/// let mut filter = Difference { last: 0.0 };
/// let mut out = Vec::new();
/// filter.feed(&[1.0, 3.0], &mut out)?;
/// filter.feed(&[2.0], &mut out)?;
/// assert_eq!(out, [1.0, 2.0, -1.0]);
/// # anyhow::Ok(())
/// ```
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
///
/// ```
/// use std::collections::VecDeque;
/// use tapeflow_blocks::runtime::Junction;
///
/// /// Adds two signals. One that has ended counts as silence.
/// struct Add;
///
/// impl Junction for Add {
///     type Item = f32;
///
///     fn join(&mut self, waiting: &mut [VecDeque<f32>; 2], out: &mut Vec<f32>) {
///         out.push(waiting.iter_mut().filter_map(VecDeque::pop_front).sum());
///     }
/// }
///
/// let mut waiting = [VecDeque::from([1.0, 2.0]), VecDeque::from([10.0])];
/// let mut out = Vec::new();
/// Add.join(&mut waiting, &mut out);
/// Add.join(&mut waiting, &mut out);
/// assert_eq!(out, [11.0, 2.0]);
/// ```
pub trait Junction: Send + 'static {
    /// What it takes and gives.
    type Item: Item;

    /// Takes at least one of the items that wait. A queue is empty only if its stream has ended.
    fn join(&mut self, waiting: &mut [std::collections::VecDeque<Self::Item>; 2], out: &mut Vec<Self::Item>);
}

/// The start of a plain stream.
///
/// ```
/// use tapeflow_blocks::{Result, runtime::Source};
///
/// struct Silence {
///     left: usize,
/// }
///
/// impl Source for Silence {
///     type Out = i16;
///
///     fn read(&mut self, out: &mut [i16]) -> Result<usize> {
///         let count = self.left.min(out.len());
///         out[..count].fill(0);
///         self.left -= count;
///         Ok(count)
///     }
/// }
///
/// let mut source = Silence { left: 6 };
/// let mut buffer = [1; 4];
/// assert_eq!([source.read(&mut buffer)?, source.read(&mut buffer)?, source.read(&mut buffer)?], [4, 2, 0]);
/// # anyhow::Ok(())
/// ```
pub trait Source: Send + 'static {
    /// What it gives.
    type Out: Plain;

    /// Fills the start of `out`, which is not empty, and gives the count. Zero means the end.
    fn read(&mut self, out: &mut [Self::Out]) -> Result<usize>;

    /// Reads until `out` is full or the stream ends, and gives the count.
    fn fill(&mut self, out: &mut [Self::Out]) -> Result<usize> {
        let mut count = 0;
        while count < out.len()
            && let more @ 1.. = self.read(&mut out[count..])?
        {
            count += more;
        }
        Ok(count)
    }
}

/// The start of a stream of packets.
///
/// ```
/// use tapeflow_blocks::packet::{Bits, Packet};
/// use tapeflow_blocks::{Result, runtime::PacketSource};
///
/// /// A test track for each of these numbers.
/// struct Tones(std::ops::Range<u64>);
///
/// impl PacketSource for Tones {
///     type Out = Bits;
///
///     fn next(&mut self) -> Result<Option<Packet<Bits>>> {
///         Ok(self.0.next().map(|index| Packet::numbered(index, (0..1000).map(|cell| cell % 2 == 0).collect())))
///     }
/// }
///
/// let mut source = Tones(0..1);
/// assert_eq!(source.next()?.map(|track| track.payload.len()), Some(1000));
/// assert!(source.next()?.is_none());
/// # anyhow::Ok(())
/// ```
pub trait PacketSource: Send + 'static {
    /// The payload that it gives.
    type Out: Payload;

    /// `None` means the end.
    fn next(&mut self) -> Result<Option<Packet<Self::Out>>>;
}

/// The end of a stream.
///
/// ```
/// use tapeflow_blocks::{Result, runtime::Sink};
///
/// struct Peak(u16);
///
/// impl Sink for Peak {
///     type In = i16;
///
///     fn feed(&mut self, input: &[i16]) -> Result<()> {
///         self.0 = input.iter().map(|sample| sample.unsigned_abs()).fold(self.0, u16::max);
///         Ok(())
///     }
/// }
///
/// let mut peak = Peak(0);
/// peak.feed(&[3, -7])?;
/// peak.feed(&[5])?;
/// assert_eq!(peak.0, 7);
/// # anyhow::Ok(())
/// ```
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
