//! Finding the blocks, whose sync pattern is not known.

use anyhow::Result;

use super::{BLOCK_BITS, CHECKED_BITS, CRC, SYNC_BITS};
use crate::packet::{Bits, Clock, Frame, Packet, SyncMark};
use crate::runtime::Stage;

/// What a frame has in place of the bits of its sync, if those are not valid biphase.
pub(super) const VIOLATION: usize = 1 << SYNC_BITS;

/// Noise is valid biphase by a chance of a half for each bit.
const EVIDENCE: f32 = CHECKED_BITS as f32;

/// Marks a frame wherever the decoded bits pass the CRC, whatever comes before them. The frame tells what that was.
#[derive(Clone, Copy, Debug)]
pub struct BlockSearch;

fn passes(bits: &Bits, start: usize) -> bool {
    let both = u128::from(bits.window(start)) | u128::from(bits.window(start + 64)) << 64;
    CRC.checksum(&both.to_le_bytes()[..CHECKED_BITS / 8]) == 0
}

impl Stage for BlockSearch {
    type In = Bits;
    type Out = Bits;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Bits>> {
        let Packet { payload: bits, origin } = packet;
        let counting = Clock::counting_from(0);
        let clock = origin.clock.as_deref().unwrap_or(&counting);
        let own = origin.own_frames(bits.cell_of(bits.len()));
        let mut frames = Vec::new();
        let mut expected = None;
        for start in SYNC_BITS..(bits.len() + 1).saturating_sub(CHECKED_BITS) {
            let block = start..start + CHECKED_BITS;
            // Right after another block, an error that has hit only a clock transition does no harm.
            let may_be_block = expected == Some(start) || !bits.has_invalid(block.clone());
            if !may_be_block || !passes(&bits, start) {
                continue;
            }
            expected = Some(start + BLOCK_BITS);
            let cells = bits.cell_of(block.start)..bits.cell_of(block.end);
            let sync = start - SYNC_BITS..start;
            let pattern = if bits.has_invalid(sync.clone()) {
                VIOLATION
            } else {
                bits.window(sync.start) as usize % VIOLATION
            };
            let mark = SyncMark {
                pattern,
                cell: cells.start,
                evidence: EVIDENCE,
                is_placed_surely: true,
                ..SyncMark::default()
            };
            if own.contains(&cells.start) {
                frames.push(Frame {
                    bits: block,
                    place: clock.place(cells),
                    slipped: false,
                    sync: Some(mark),
                });
            }
        }
        Ok(Packet { payload: bits.with_frames(frames), origin })
    }
}
