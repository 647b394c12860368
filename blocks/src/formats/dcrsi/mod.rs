//! DCRsi, the transverse-scan format of STANAG 7024 Annex D. Clause numbers are from there.

mod channels;
mod deframer;
mod framer;
mod longitudinal;
mod pilot;
mod sat;
mod sync;
mod time_code;
mod zones;

use anyhow::{Result, ensure};
pub use channels::Alternate;
pub use deframer::DcrsiDeframer;
pub use framer::{DcrsiFramer, RunDown, Session, SubBlocks};
pub use longitudinal::SearchBlock;
pub use pilot::{DcrsiScanTracker, DcrsiTracker, PILOT_CYCLES_PER_SCAN};
pub use sync::DcrsiSync;
pub use time_code::TimeCode;
pub use zones::DcrsiZones;

use crate::packet::Bits;

/// 6.2.3.
const RUN_UP: [u8; 3] = [0xE3, 0x8E, 0x38];
const RUN_UP_BYTES: usize = 37;
const SCAN_SYNC: [u8; 16] = 0x90B8_3409_FC55_E651_187B_EB53_676E_92C6_u128.to_be_bytes();
const SUB_BLOCK_SYNC: [u8; 2] = [0x1B, 0xE2];

/// Without their syncs, a sub-block and a block have so many bytes, and a scan so many of each.
const SUB_BLOCK_BYTES: usize = 51;
const BLOCK_BYTES: usize = 255;
const SUB_BLOCKS: usize = 90;
const BLOCKS: usize = 18;

/// The user bytes in a block, and in a scan.
const BLOCK_USER_BYTES: usize = 242;
const USER_BYTES: usize = BLOCKS * BLOCK_USER_BYTES;

/// The cells of a sub-block with its sync. The run-up and the scan sync together have as many.
const SLOT_CELLS: usize = 424;
const SCAN_CELLS: usize = (SUB_BLOCKS + 1) * SLOT_CELLS;

/// From one scan to the next is about this many cells more (Annex B), which the run-down fills.
const SWITCH_CELLS: usize = 8;

const ADDRESSES: u64 = 1 << 24;
const HEADS: f64 = 6.0;

fn bits_of(bytes: impl IntoIterator<Item = u8>) -> Bits {
    bytes.into_iter().flat_map(|byte| (0..8).rev().map(move |bit| byte >> bit & 1 == 1)).collect()
}

/// The runs of user bytes in a scan (Table 3). Between them are the check bytes, and each block ends with a SAT byte.
fn user_runs() -> impl Iterator<Item = std::ops::Range<usize>> {
    let in_block = |start: usize| {
        let short_runs = (0..12).map(move |run| start + 16 * run..start + 16 * run + 15);
        short_runs.chain(std::iter::once(start + 192..start + 254))
    };
    (0..BLOCKS).flat_map(move |block| in_block(block * BLOCK_BYTES))
}

/// What stands at those places. Copies of a constant length are far quicker than one for each run.
fn without_checks<T: Copy>(scan: &[T]) -> Vec<T> {
    let mut user = Vec::with_capacity(USER_BYTES);
    for block in scan.as_chunks::<BLOCK_BYTES>().0 {
        // Appending each run by itself takes longer than this copy.
        let mut runs = [[block[0]; 15]; 12];
        for (own, run) in runs.iter_mut().zip(block.as_chunks::<16>().0) {
            own.copy_from_slice(&run[..15]);
        }
        user.extend_from_slice(runs.as_flattened());
        user.extend_from_slice(&block[192..254]);
    }
    user
}

/// A type of recorder (Annex B).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Recorder {
    /// The scans before the user zone.
    pub pre_record: u64,
    /// The scans after it.
    pub post_record: u64,
    /// On one channel.
    pub bit_rate: f64,
    revolutions_per_second: f64,
}

impl Recorder {
    /// The recorder of type 1 to 5.
    pub fn of_type(number: u32) -> Result<Self> {
        ensure!((1..=5).contains(&number), "the recorder types are 1 to 5");
        let (bit_rate, revolutions_per_second) =
            if matches!(number, 3 | 5) { (134e6, 578.0) } else { (118.557e6, 512.0) };
        let pre_record = if number <= 2 { 2801 } else { 3996 };
        Ok(Recorder { pre_record, post_record: 2955, bit_rate, revolutions_per_second })
    }
}
