//! The end of playback: putting tracks in their places, writing them, and accounting for every byte.

mod files;
mod gap;
mod ledger;
mod order;
mod series;
mod sinks;
mod table;

pub use files::{Files, Output, Refusal};
pub use gap::Gap;
pub use ledger::{Damage, DamageState, Latest, Ledger, Pilot, Segment, Totals};
pub(crate) use ledger::{Entry, hex, rounded};
pub(crate) use order::LONGEST_SKIP;
pub use order::TrackOrder;
pub use sinks::{ByteSink, DataSink};
pub use table::{Quality, Row, TableParser, TableSink, Tabular};
