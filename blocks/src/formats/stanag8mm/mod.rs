//! The 8 mm digital format of STANAG 7024 Annex B, section 201.

mod atf;

pub use atf::AtfTracker;

use super::sector::{Geometry, Sector};
use crate::sync::Pattern;

/// 201.3.3. The run-up is 1,024 ones in NRZI, and the standard does not say what the identification holds.
pub const SECTOR: Sector = Sector {
    geometry: Geometry { rows: 128, run_up: (Pattern::spelled("10"), 512), ..Geometry::ID1 },
    tracks_per_set: 2,
    auxiliary_bytes: 8,
    tracking_area: atf::area,
    has_addresses: false,
};
