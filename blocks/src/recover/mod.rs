//! Getting back what one plain pass loses: reading again, joining several passes, and saving what is left.
//!
//! Each of those is written once, for any [`Unit`]. `tracks` says what a track or a scan is as a unit.
//!
//! May use: `base`, `io`, `stages`.

mod align;
mod attempts;
mod elsewhere;
mod fit;
mod frames;
mod keep;
mod merger;
mod pace;
mod product;
mod retry;
mod runs;
mod slip;
mod tracks;
mod unit;
mod words;

pub(crate) use attempts::{Judge, read_again};
pub use keep::KeepDamaged;
#[doc(hidden)]
pub use keep::KeepFromFile;
#[doc(hidden)]
pub use merger::{Merged, Merger};
pub(crate) use merger::{add_pass, capture_name};
pub use retry::Retry;
pub use tracks::{MergePasses, NextPass};
#[doc(hidden)]
pub use unit::{Identifiable, Placement, Unit, mark_of};
