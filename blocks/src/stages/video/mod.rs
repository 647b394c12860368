//! Television: from demodulated [signals](crate::analogue) to fields, pictures and sound, and back.
//!
//! May use: `base`, `io`, `analogue`, `channel`.

mod colour;
mod cutter;
mod database;
mod dropouts;
mod field;
mod find_system;
mod leftover;
mod levels;
mod lines;
mod lock;
mod numbering;
mod part;
mod patterns;
mod picture;
mod picture_file;
mod pilots;
mod scan;
mod secam;
mod sink;
mod sound;
mod source;
mod subcarrier;
mod sync;
mod system;
mod tbc;
mod time_base;
mod vertical;

pub use colour::{ColourUnder, CompositeColour};
pub use cutter::{FieldCutter, Sweep};
pub use field::Field;
pub use find_system::FindSystem;
#[doc(hidden)]
pub use part::{PART_EXTENSION, PartJoiner};
pub use patterns::SyncShape;
pub use picture_file::VideoFile;
pub use pilots::{AddPilots, PilotTracker};
pub use scan::Scan;
pub use sink::VideoSink;
pub use sound::*;
pub use source::{FieldSource, SourceOptions};
pub use sync::SyncSeparator;
pub use time_base::{Sources, TimeBase};

pub use crate::analogue::{BySystem, ColourSystem, System};
use crate::analogue::{LumaBand, Pulse, PulseKind, Syncs};

/// Samples a second of the sound that goes with a picture.
pub const SOUND_RATE: f64 = 48_000.0;
