//! MIL-STD-2179A, the forerunner of ID-1. Its graphs have no randomizer.

use super::id1;
use super::sector::Sector;

/// 5.1.4.2. The standard does not say what the sector identification holds.
pub const SECTOR: Sector = Sector { has_addresses: false, ..id1::SECTOR };
