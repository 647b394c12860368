//! The end of playback: putting tracks in their places, writing them, and accounting for every byte.

mod files;
mod ledger;
mod order;
mod sinks;

pub use files::{Files, Output, Refusal};
pub use ledger::{Damage, DamageState, Ledger, Segment, Totals};
pub(crate) use ledger::{Entry, rounded};
pub use order::TrackOrder;
pub use sinks::{ByteSink, DataSink};
