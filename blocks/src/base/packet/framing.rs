//! What is known of a frame besides its bytes: how its sync was found, and what a deframer made of it.

use std::ops::Range;
use std::sync::Arc;

/// How the sync search found a frame.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct SyncMark {
    /// Which of its patterns it was.
    pub(crate) pattern: usize,
    /// The detector's cell at which the sync starts.
    pub(crate) cell: usize,
    /// The detector's cells to the next sync, if there is a period.
    pub(crate) period: Option<usize>,
    /// Random cells match as well, with the syncs in step around it, by a chance of about 2 to the minus this.
    pub(crate) evidence: f32,
    /// The pattern was not there, and the flywheel supplied it.
    pub(crate) is_supplied: bool,
    /// Nothing hints that the frame starts a cell early or late: its sync is whole, or those on both sides are in step.
    pub(crate) is_placed_surely: bool,
    /// The frame's bits are the complement of what was recorded, unlike most in its packet.
    pub(crate) is_inverted: bool,
    /// The packet ends before the frame does.
    pub(crate) is_cut: bool,
}

/// Where the bytes of a word lie among the detector's cells.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ByteCells {
    Even {
        first: usize,
        each: usize,
    },
    /// The start of each, and the end of the last.
    Listed(Vec<usize>),
}

impl ByteCells {
    /// Whether the first so many bytes differ in their cells.
    pub(crate) fn are_uneven(&self, bytes: usize) -> bool {
        let cells = |byte: usize| self.start_of(byte + 1).saturating_sub(self.start_of(byte));
        (1..bytes).any(|byte| cells(byte) != cells(0))
    }

    /// Where a byte starts, or would if the word went on at its mean pace.
    pub(crate) fn start_of(&self, byte: usize) -> usize {
        match self {
            ByteCells::Even { first, each } => first + byte * each,
            ByteCells::Listed(starts) => starts.get(byte).copied().unwrap_or_else(|| {
                let first = starts[0];
                let last = starts[starts.len() - 1];
                first + byte * ((last - first) / (starts.len() - 1).max(1)).max(8)
            }),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    Failed,
    /// The layout has none, or it cannot see the fault that this frame may have.
    Absent,
    Passed,
}

/// A header field as it was read.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FieldValue {
    pub(crate) name: Arc<str>,
    pub(crate) bits: u32,
    pub(crate) value: u64,
}

/// What a frame is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// It has no data. If a data frame must follow it, this has that one's bytes.
    Header { announces: Option<usize> },
    /// With the layout of the header that comes before it.
    Data { follows: Option<usize>, length_varies: bool },
}

/// A frame that a deframer has taken apart.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Parsed {
    pub(crate) sync: SyncMark,
    pub(crate) layout: usize,
    pub(crate) role: Role,
    pub(crate) fields: Vec<FieldValue>,
    pub(crate) check: Check,
    /// A field has a value that its layout does not allow, or it fails and starts as noise does.
    pub(crate) is_misfit: bool,
    /// The samples from the start of its sync to its end.
    pub(crate) extent: Range<f64>,
    /// The samples that the format's shortest frame with data would take here.
    pub(crate) shortest: f64,
    pub(crate) samples_per_cell: f64,
    pub(crate) snr_db: Option<f32>,
    /// The further readings of its stretch, up to the one that gave it.
    pub(crate) attempts: u32,
}

/// The two states of a word that comes from a frame.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Framing {
    /// It holds all the frame's bytes. `first_invalid` is the first that the line code could not have written.
    Raw { sync: SyncMark, cells: ByteCells, first_invalid: Option<usize> },
    /// It holds the data alone.
    Parsed(Parsed),
}
