//! What recovery needs to know of a track, a scan, a record or a field.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::packet::Packet;
use crate::video::Field;

/// Where a unit lies, in its capture and among its neighbours.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// Which of several captures it comes from, counted from 0.
    pub capture: usize,
    /// It is empty for one that stands for what was not found.
    pub samples: Range<u64>,
    /// The length of its cells, if it has any.
    pub samples_per_cell: Option<f64>,
    /// One that more than a single reading speaks for.
    pub address: Option<u64>,
    /// Only its neighbours prove that address.
    pub needs_neighbour: bool,
    /// Timing counts the units that are lost, as on a helical tape. A block between gaps can vanish without a trace.
    pub is_counted: bool,
    /// The units that are lost just before it.
    pub missing_before: u64,
    /// It does not follow the unit before it on the tape.
    pub starts_segment: bool,
    /// All this is only a guess.
    pub is_guessed: bool,
}

/// The piece of a tape that is verified, read again, merged and kept as one.
pub trait Unit {
    /// `None` for what is no part of the output, such as a tone.
    fn placement(&self) -> Option<Placement>;

    /// Whether all of it is right, and in its place.
    fn is_verified(&self) -> bool;
}

/// A unit that can be known again in another pass.
pub trait Identifiable: Unit {
    /// What a spill file holds of it.
    type Spilled: Serialize + DeserializeOwned;

    /// The marks that must agree on the distance between two passes.
    const FEWEST_VOTES: usize = 1;

    /// Leaves out what merging has no use for, such as its samples.
    fn spilled(&self) -> Self::Spilled;

    /// The inverse of that.
    fn restored(spilled: Self::Spilled) -> Self;

    /// Digests of its pieces, of which another reading of it should have some too.
    fn marks(&self) -> Vec<u64>;

    /// Whether another reading is of this unit, if the two have enough in common to tell.
    fn is_same(&self, other: &Self) -> Option<bool>;

    /// Whether both bear one identification, if that could be read in both. No code need protect it.
    fn labels_agree(&self, _other: &Self) -> Option<bool> {
        None
    }

    /// Whether it holds what any stretch of any tape may, such as one byte over and over.
    fn is_fill(&self) -> bool {
        false
    }
}

/// A digest for [`Identifiable::marks`].
pub fn mark_of(piece: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    piece.hash(&mut hasher);
    hasher.finish()
}

impl Unit for Packet<Field> {
    fn placement(&self) -> Option<Placement> {
        Some(Placement { samples: self.origin.span.clone(), ..Placement::default() })
    }

    fn is_verified(&self) -> bool {
        self.payload.is_verified()
    }
}
