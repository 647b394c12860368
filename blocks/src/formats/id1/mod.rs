//! ID-1, the 19 mm helical format of STANAG 7024 Annex A (ANSI X3.175). Clause numbers are from its section 5.

use super::sector::{Geometry, Sector};

/// The user bytes in a track (5.6.3.1).
pub const TRACK_BYTES: usize = 36_108;

/// The magnetization of two run-up symbols (5.4.3.2).
pub(crate) const RUN_UP_PAIR: &str = "001110001 110001110";

/// 5.4.3 and 5.7.2.
pub const SECTOR: Sector = Sector {
    geometry: Geometry::ID1,
    tracks_per_set: 4,
    auxiliary_bytes: 6,
    tracking_area: |_| String::new(),
    has_addresses: true,
};
