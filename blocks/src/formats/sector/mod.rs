//! The sector that ID-1, MIL-STD-2179A and 8 mm share: a preamble, numbered rows and a postamble.
//!
//! Clause numbers are from STANAG 7024 Annex A.

mod deframer;
mod framer;
mod numbering;
mod randomizer;
mod user_order;

pub use deframer::SectorDeframer;
pub use framer::SectorFramer;
pub use numbering::{Count, Numbering};
pub use randomizer::AnyRandomizer;
pub use user_order::UserOrder;

use anyhow::{Result, ensure};

use crate::sync::{Pattern, RowLayout};

/// The magnetization before the preamble's and the postamble's data (5.4.3.2, 5.4.3.4).
pub(crate) const SECTOR_SYNC: &str = "000011001 111111110 010111000 000001101";

/// The magnetization before each row (5.4.3.3). It is the sector sync inverted, so only its place tells them apart.
pub(crate) const BLOCK_SYNC: &str = "111100110 000000001 101000111 111110010";

const IDENTIFICATION_BYTES: usize = 4;

/// The first byte of ID-1's sector identification. The address follows, low byte first.
const PREAMBLE_MARK: u8 = 0xFF;
const POSTAMBLE_MARK: u8 = 0x00;
const ADDRESSES: u64 = 1 << 24;

/// The sizes and the syncs of a sector. The default is ID-1's.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Geometry {
    /// The rows in a track.
    pub rows: usize,
    /// The bytes in a row, without its number and its checks.
    pub row_bytes: usize,
    /// The check bytes that the inner code adds to a row.
    pub inner_checks: usize,
    /// The cells that the line code makes of a byte.
    pub symbol_cells: usize,
    /// What is written before each row.
    pub block_sync: Pattern,
    /// What is written before the preamble's and the postamble's data.
    pub sector_sync: Pattern,
    /// A track starts with this, so many times.
    pub run_up: (Pattern, usize),
}

impl Geometry {
    /// 5.4.3.
    pub(super) const ID1: Geometry = Geometry {
        rows: 256,
        row_bytes: 153,
        inner_checks: 8,
        symbol_cells: 9,
        block_sync: Pattern::spelled(BLOCK_SYNC),
        sector_sync: Pattern::spelled(SECTOR_SYNC),
        run_up: (Pattern::spelled(super::id1::RUN_UP_PAIR), 10),
    };
}

impl Default for Geometry {
    fn default() -> Self {
        Geometry::ID1
    }
}

/// What sets one format's sector apart.
#[derive(Clone, Copy, Debug)]
pub struct Sector {
    pub(super) geometry: Geometry,
    pub(super) tracks_per_set: u64,
    pub(super) auxiliary_bytes: usize,
    /// Makes the area that stands before the rows of a track and again after them.
    pub(super) tracking_area: fn(track: u64) -> String,
    /// The standard says what the sector identification holds, so that playback can use it.
    pub(super) has_addresses: bool,
}

impl Sector {
    /// A sector with no tracking areas, whose preamble has so many auxiliary bytes. If it `has_addresses`, its
    /// identification is laid out as ID-1's.
    pub fn new(geometry: Geometry, auxiliary_bytes: usize, has_addresses: bool) -> Result<Self> {
        let Geometry { rows, row_bytes, inner_checks, symbol_cells, block_sync, sector_sync, run_up } =
            geometry;
        ensure!((1..=256).contains(&rows), "a row's number is one byte, so there are 1 to 256 rows");
        ensure!(
            row_bytes > 0 && 1 + row_bytes + inner_checks <= 255,
            "a row has at most 255 bytes, with its number and checks"
        );
        ensure!(symbol_cells >= 8, "a byte takes 8 cells or more");
        ensure!(block_sync.cells() == sector_sync.cells(), "the two syncs must be equally long");
        let is_given = |pattern: &Pattern| pattern.known_cells() as usize == pattern.cells();
        ensure!(
            [block_sync, sector_sync, run_up.0].iter().all(is_given),
            "each cell must be given here, with no `?`"
        );
        Ok(Sector {
            geometry,
            tracks_per_set: 1,
            auxiliary_bytes,
            tracking_area: |_| String::new(),
            has_addresses,
        })
    }

    fn row_layout(&self) -> RowLayout {
        let Geometry { rows, row_bytes, inner_checks, symbol_cells, block_sync, .. } = self.geometry;
        let label = block_sync.cells() + (IDENTIFICATION_BYTES + self.auxiliary_bytes) * symbol_cells;
        RowLayout {
            rows,
            bytes: 1 + row_bytes,
            cells: block_sync.cells() + (1 + row_bytes + inner_checks) * symbol_cells,
            margin: self.area_cells() + (2 * label).max(700),
        }
    }

    fn area_cells(&self) -> usize {
        (self.tracking_area)(0).len()
    }
}
