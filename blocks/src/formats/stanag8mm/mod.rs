//! The 8 mm digital format of STANAG 7024 Annex B, section 201.

mod atf;

pub use atf::AtfTracker;

use super::sector::Sector;

/// 201.3.3. The run-up is 1,024 ones in NRZI, and the standard does not say what the identification holds.
pub const SECTOR: Sector = Sector {
    rows: 128,
    tracks_per_set: 2,
    auxiliary_bytes: 8,
    run_up: ("10", 512),
    tracking_area: atf::area,
    has_addresses: false,
};
