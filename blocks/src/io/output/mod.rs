//! The end of playback: putting tracks in their places, writing them, and accounting for every byte.
//!
//! May use: `base`.

mod calibrations;
mod counter;
mod coverage;
mod dropouts;
mod envelope;
mod figures;
mod gap;
mod heads;
mod ledger;
mod order;
mod portrait;
mod repeats;
mod round;
mod series;
mod sinks;
mod table;
mod unread;

#[doc(hidden)]
pub use calibrations::Calibrations;
#[doc(hidden)]
pub use counter::MOST_HEADS;
pub(crate) use coverage::Before;
#[doc(hidden)]
pub use coverage::{Audit, Coverage};
pub use envelope::Envelope;
pub use figures::{Damage, DamageState, Latest, Pilot, Segment, Totals, hex};
pub(crate) use figures::{rounded, time_of};
pub use gap::Gap;
pub(crate) use ledger::{Admission, Entry, Position};
pub use ledger::{Basis, Convention, Ledger};
#[doc(hidden)]
pub use ledger::{Bound, Checkpoint, Journal, Seams, Window};
pub(crate) use order::LONGEST_SKIP;
pub use order::TrackOrder;
pub use portrait::Portrait;
pub(crate) use sinks::zeros;
pub use sinks::{ByteSink, DataSink};
pub use table::{Quality, Row, TableParser, TableSink, Tabular};
pub use unread::{Likeness, Unread};

pub use crate::files::{Files, Output, Refusal};
#[doc(hidden)]
pub use crate::files::{MemoryFolder, Spill, Ticket, plain};
