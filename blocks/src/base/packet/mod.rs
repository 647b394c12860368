//! What travels between blocks once the samples have been cut up.
//!
//! May use: `dsp`.

mod answer;
mod arrays;
mod bits;
mod cells;
mod framing;
pub(crate) mod item;
mod notation;
mod parallel;
mod run_limits;
mod search;
mod signal;
mod soft;
mod tally;
mod target;
pub(crate) mod track;
mod word_arrays;
mod words;

use std::ops::Range;
use std::sync::Arc;

#[doc(hidden)]
pub use answer::{Answer, Given};
use anyhow::{Result, ensure};
#[doc(hidden)]
pub use arrays::{Arrays, Landmark, Values};
pub(crate) use bits::Decoded;
pub use bits::{Bits, Frame};
pub(crate) use cells::Mark;
pub use cells::{Cells, Clock, Place};
pub(crate) use framing::{ByteCells, Check, FieldValue, Framing, Parsed, Role, SyncMark};
use item::Plain;
pub(crate) use notation::parse_cells;
pub use parallel::{BitRows, BitTrack, Burst, CellRows, CellTrack};
pub(crate) use parallel::{Geometry, Shape, Wiring};
pub use run_limits::RunLimits;
pub(crate) use search::{Candidate, LineSearch, SharedSearch};
pub(crate) use signal::{Calibrated, RecentStretches};
pub use signal::{Flux, Stretch, Wave};
pub(crate) use soft::{Branches, Predictor, SoftSignal};
pub use tally::Tally;
pub use target::Target;
pub use track::Track;
pub use words::{Confidence, Reliability, Word, Words};

/// A payload, and where it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Packet<P> {
    /// The content.
    pub payload: P,
    /// What stays the same as the content goes from stage to stage.
    pub origin: Origin,
}

/// A packet's place in its stream and in the capture.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Origin {
    /// Counts from zero at the block that cut the packets.
    pub index: u64,
    /// The samples that this packet answers for. Its payload may reach further, into its neighbours'.
    pub span: Range<u64>,
    /// Which of several channels that are read together it comes from, counted from 0.
    pub channel: usize,
    /// The samples themselves, for a stage that wants another look.
    pub samples: Vec<Stretch>,
    /// The same, for tracks that lie side by side.
    pub burst: Option<Burst>,
    /// What is known of those tracks from other bursts.
    pub(crate) geometry: Option<Box<Geometry>>,
    /// Where each cell of the payload lies, once the read channel has found out.
    pub clock: Option<Arc<Clock>>,
    /// What its cells are equalized to, unless that is PR4.
    pub target: Option<Arc<Target>>,
    /// In the tape model, the magnetization that was written, as long as its cells lie evenly in time.
    pub(crate) written: Option<Arc<Bits>>,
    /// The PR4 cells and what a detector made of them, for a later stage that measures the signal.
    pub(crate) detection: Option<Arc<(Cells, Bits)>>,
    /// The first decisions on tracks that lie side by side, and their clock, while they are cells for another detector.
    pub(crate) rows: Option<Arc<(BitRows, Option<Arc<Clock>>)>>,
    /// The samples with a varied signal in which the read channel found no clock, or a deframer no frame.
    pub(crate) unread: Vec<Range<f64>>,
    /// The further attempts that were made on it.
    pub(crate) attempts: u32,
    /// What is known of the track, once a deframer has found one.
    pub track: Option<Box<Track>>,
}

impl Origin {
    /// Which of a payload's `len` cells lie within the span.
    pub(crate) fn own_cells(&self, len: usize) -> Range<usize> {
        match &self.clock {
            Some(clock) => clock.cell_at(self.span.start).min(len)..clock.cell_at(self.span.end).min(len),
            None => 0..len,
        }
    }

    /// The cells in which a frame of this packet may start. Both neighbours report a frame on their border, since
    /// they may differ on which side it falls.
    pub(crate) fn own_frames(&self, len: usize) -> Range<usize> {
        let own = self.own_cells(len);
        own.start.saturating_sub(2)..own.end + 2
    }
}

impl<P> Packet<P> {
    /// A packet that comes from nowhere in particular.
    pub fn new(payload: P) -> Self {
        Packet { payload, origin: Origin::default() }
    }

    /// The packet with this number in its stream.
    pub fn numbered(index: u64, payload: P) -> Self {
        Packet { payload, origin: Origin { index, ..Origin::default() } }
    }

    /// The same packet with another payload.
    pub fn map<Q>(self, change: impl FnOnce(P) -> Q) -> Packet<Q> {
        Packet { payload: change(self.payload), origin: self.origin }
    }
}

/// The content of a packet.
///
/// ```
/// use tapeflow_blocks::packet::{Origin, Packet, Payload};
/// use tapeflow_blocks::runtime::Item;
///
/// #[derive(Clone, Debug)]
/// struct Label(String);
///
/// impl Payload for Label {
///     const NAME: &'static str = "labels";
///     type Plain = u8;
///
///     fn flatten(&self, _: &Origin, out: &mut Vec<u8>) {
///         out.extend(self.0.bytes());
///     }
/// }
///
/// // A port can now carry its packets, and a tap can write them.
/// let mut bytes = Vec::new();
/// Item::flatten(&[Packet::new(Label("VOL1".into())), Packet::new(Label("HDR1".into()))], &mut bytes);
/// assert_eq!(bytes, b"VOL1HDR1");
/// ```
pub trait Payload: Clone + std::fmt::Debug + Send + Sync + 'static {
    /// What graphs and messages call a port that carries it.
    const NAME: &'static str;

    /// What it is made of when it becomes a plain stream.
    type Plain: Plain;

    /// Appends it to a plain stream, leaving out what overlaps the neighbouring packets.
    fn flatten(&self, origin: &Origin, out: &mut Vec<Self::Plain>);

    /// What it holds, for the counts that a failing run gives of each stage.
    fn tally(&self, _origin: &Origin) -> Option<Tally> {
        None
    }

    /// Asks for its scattered parts to be brought into the cache together, since another core may have made them.
    #[doc(hidden)]
    fn prefetch(&self) {}

    /// All of it, with what is known of its numbers. Their own part is what [`Payload::flatten`] gives.
    #[doc(hidden)]
    fn to_arrays(&self, origin: &Origin) -> Arrays {
        flattened(self, origin)
    }

    /// What a function in another language has made of a packet. It may change the origin to suit.
    #[doc(hidden)]
    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let is_unchanged = answer.values == given.arrays.values;
        let (payload, _) = given.to_refill::<Self>(&mut answer)?;
        ensure!(
            is_unchanged,
            "{} are more than their numbers, so it can only pass them on as they are",
            Self::NAME
        );
        Ok(payload)
    }
}

/// The arrays of a payload that overlaps no other.
pub(crate) fn flattened<P: Payload>(payload: &P, origin: &Origin) -> Arrays {
    let mut numbers = Vec::new();
    payload.flatten(origin, &mut numbers);
    Arrays::of(numbers)
}

/// Whether these bytes are all the same, and more than one.
#[doc(hidden)]
pub fn is_constant(bytes: &[u8]) -> bool {
    bytes.len() > 1 && bytes.iter().all(|&byte| byte == bytes[0])
}
