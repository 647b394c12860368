//! Finding the scans and sub-blocks in bits that have had their precoding taken off.

use anyhow::Result;

use super::*;
use crate::packet::{Clock, Frame, Packet};
use crate::runtime::Stage;
use crate::sync::SyncPattern;

const SYNC_CELLS: usize = 8 * SUB_BLOCK_SYNC.len();
const SUB_BLOCK_SYNC_BITS: u16 = u16::from_be_bytes(SUB_BLOCK_SYNC).reverse_bits();

/// The cells by which a head switch may move the next scan.
const SWITCH_SLACK: usize = 200;

/// Marks a frame for each sub-block, and an empty one where each scan sync ends.
#[derive(Clone, Debug)]
pub struct DcrsiSync {
    /// The second half of the scan sync as it reads if it went through the precoder, and if it did not.
    scan_syncs: [SyncPattern; 2],
    joined: usize,
}

impl Default for DcrsiSync {
    fn default() -> Self {
        let second_half = |bits: Bits| {
            SyncPattern::new(Bits::from_words(vec![bits.window(64)], 64), SCAN_CELLS)
                .expect("it is a fit pattern")
        };
        DcrsiSync {
            scan_syncs: [bits_of(SCAN_SYNC), Bits::postcoded(bits_of(SCAN_SYNC))].map(second_half),
            joined: 1,
        }
    }
}

fn mismatches(bits: &Bits, at: usize) -> u32 {
    if at + SYNC_CELLS > bits.len() {
        16
    } else {
        (bits.window(at) as u16 ^ SUB_BLOCK_SYNC_BITS).count_ones()
    }
}

/// The first sub-block from `from` on that another follows, or that starts a scan.
fn next_run(bits: &Bits, from: usize, scans: &[usize]) -> Option<usize> {
    let later = scans.partition_point(|&scan| scan < from);
    let before = scans[..later].last().copied();
    let after = scans.get(later).copied();
    let end = after.map_or(bits.len(), |scan| scan.saturating_sub(SLOT_CELLS));
    let starts_run = |&at: &usize| {
        mismatches(bits, at) <= 1 && mismatches(bits, at) + mismatches(bits, at + SLOT_CELLS) <= 1
    };
    let Some(first) = (from..end).find(starts_run) else { return after };
    // Data that repeats may hold the sync too. The true one keeps step with the nearest scan sync.
    let out_of_step = |&at: &usize| {
        let since = before.map(|scan| at - scan);
        let until = after.map(|scan| (scan - at).saturating_sub(SWITCH_CELLS));
        let nearest = since.into_iter().chain(until).min();
        nearest.map_or(0, |distance| (distance % SLOT_CELLS).min(SLOT_CELLS - distance % SLOT_CELLS))
    };
    (first..end.min(first + SLOT_CELLS)).filter(starts_run).min_by_key(out_of_step)
}

impl DcrsiSync {
    /// Lets a frame hold up to so many sub-blocks that are in step, with the syncs between them, since a word for
    /// each is slow. The randomizer must then restart every 53 bytes.
    pub fn joining(self, sub_blocks: usize) -> Self {
        DcrsiSync { joined: sub_blocks, ..self }
    }

    /// Where each scan sync ends, in order.
    pub(super) fn scans(&self, bits: &Bits) -> Vec<usize> {
        let mut ends = Vec::new();
        for sync in &self.scan_syncs {
            // Taking the precoding off an m-sequence only shifts it, so each form is also found within the other.
            let found = sync.find(bits, 3).into_iter().map(|start| start + 64);
            ends.extend(found.filter(|&end| mismatches(bits, end) <= 3));
            // Where one form leaves no room for another scan, the other need not be sought.
            let starts = [0].into_iter().chain(ends.iter().copied());
            let later = ends.iter().copied().chain([bits.len()]);
            if starts.zip(later).all(|(start, end)| end.abs_diff(start) < SCAN_CELLS + SWITCH_SLACK)
                && !ends.is_empty()
            {
                break;
            }
        }
        ends.sort_unstable();
        ends
    }

    /// Where each sub-block's sync starts, and whether what follows it is out of step.
    fn sub_blocks(bits: &Bits, scans: &[usize]) -> Vec<(usize, bool)> {
        let mut found = Vec::new();
        let mut from = 0;
        while let Some(mut at) = next_run(bits, from, scans) {
            let mut left_in_scan = scans.contains(&at).then_some(SUB_BLOCKS);
            let next_scan =
                scans.get(scans.partition_point(|&scan| scan <= at)).copied().unwrap_or(usize::MAX);
            loop {
                let next = at + SLOT_CELLS;
                left_in_scan = left_in_scan.map(|left| left - 1);
                let is_last = left_in_scan
                    .map_or(next_scan.abs_diff(next + SLOT_CELLS) < SWITCH_SLACK, |left| left == 0);
                let goes_on = !is_last
                    && next < next_scan
                    && (mismatches(bits, next) <= 2 || mismatches(bits, next + SLOT_CELLS) <= 1);
                found.push((at, !goes_on && !is_last));
                from = next - SYNC_CELLS;
                if !goes_on {
                    break;
                }
                at = next;
            }
        }
        found
    }
}

impl Stage for DcrsiSync {
    type In = Bits;
    type Out = Bits;

    fn process(&self, mut packet: Packet<Bits>) -> Result<Packet<Bits>> {
        let bits = &packet.payload;
        let counting = Clock::counting_from(0);
        let clock = packet.origin.clock.as_deref().unwrap_or(&counting);
        let own = packet.origin.own_frames(bits.len());
        let scans = self.scans(bits);
        let frame = |cells: std::ops::Range<usize>, slipped| Frame {
            place: clock.place(cells.clone()),
            bits: cells,
            slipped,
            sync: None,
        };
        let sub_blocks = Self::sub_blocks(bits, &scans)
            .into_iter()
            .filter(|(at, _)| own.contains(at) && at + SLOT_CELLS <= bits.len());
        let mut runs: Vec<(std::ops::Range<usize>, bool)> = Vec::new();
        for (at, slipped) in sub_blocks {
            match runs.last_mut() {
                Some((run, false))
                    if run.end == at && !slipped && run.len() / SLOT_CELLS + 1 < self.joined =>
                {
                    run.end += SLOT_CELLS
                }
                _ => runs.push((at + SYNC_CELLS..at + SLOT_CELLS, slipped)),
            }
        }
        let mut frames: Vec<Frame> = runs.into_iter().map(|(cells, slipped)| frame(cells, slipped)).collect();
        frames.extend(scans.iter().filter(|at| own.contains(at)).map(|&at| frame(at..at, false)));
        frames.sort_by_key(|frame| frame.bits.start);
        packet.payload.frames = frames;
        Ok(packet)
    }
}
