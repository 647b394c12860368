//! The stage that marks the frames in detected bits.

use anyhow::Result;

use super::SyncPattern;
use crate::packet::{Bits, Clock, Frame, Packet};
use crate::runtime::Stage;

/// The cells by which a sync may miss its place and still count as in step.
const SLIP: usize = 2;

/// Marks a frame after each sync pattern, of either polarity.
///
/// Each sync is found for itself, so a slip costs only the frame that it falls in. Where one is missing from a
/// run, a flywheel supplies it, counting both on from the one before and back from the one after.
#[derive(Clone, Debug)]
pub struct SyncSearch {
    sync: SyncPattern,
    tolerance: u32,
    flywheel: usize,
}

impl SyncSearch {
    /// A sync may have `tolerance` wrong cells, and `flywheel` syncs in a row may be missing.
    pub fn new(sync: SyncPattern, tolerance: u32, flywheel: usize) -> Self {
        SyncSearch { sync, tolerance, flywheel }
    }

    /// Where each frame's sync starts and where the frame ends, in order.
    fn frames(&self, bits: &Bits) -> Vec<(usize, usize)> {
        let period = self.sync.period;
        let found = self.sync.find(bits, self.tolerance);
        let is_found = |place: usize| {
            found.get(found.partition_point(|&at| at + SLIP < place)).is_some_and(|&at| at <= place + SLIP)
        };
        let beyond = |from: usize, way: isize, count: usize| {
            let places = (1..=count).map_while(move |n| from.checked_add_signed(way * (n * period) as isize));
            places.take_while(|&place| place + self.sync.bits.len() < bits.len())
        };
        let in_step =
            |&place: &usize| [-1, 1].iter().any(|&way| beyond(place, way, self.flywheel + 1).any(is_found));
        let (mut regular, lone): (Vec<usize>, Vec<usize>) = found.iter().copied().partition(in_step);

        let missing =
            |from: usize, way: isize| beyond(from, way, self.flywheel).take_while(|&place| !is_found(place));
        let supplied: Vec<usize> =
            regular.iter().flat_map(|&from| missing(from, -1).chain(missing(from, 1))).collect();
        regular.extend(supplied);
        regular.sort_unstable();
        regular.dedup();

        // A lone sync just before a regular one opens a short frame, such as a preamble.
        let end_of_lone = |start: usize| {
            let next = regular.get(regular.partition_point(|&at| at < start + self.sync.bits.len()));
            next.copied().filter(|&next| next < start + period / 2).unwrap_or(start + period)
        };
        let mut frames: Vec<_> = lone.into_iter().map(|start| (start, end_of_lone(start))).collect();
        frames.extend(regular.iter().map(|&start| (start, start + period)));
        frames.sort_unstable();
        frames
    }
}

impl Stage for SyncSearch {
    type In = Bits;
    type Out = Bits;

    fn process(&self, mut packet: Packet<Bits>) -> Result<Packet<Bits>> {
        let (bits, counting) = (&packet.payload, Clock::counting_from(0));
        let clock = packet.origin.clock.as_deref().unwrap_or(&counting);
        let own = packet.origin.own_frames(bits.len());
        let frame = |(start, end): (usize, usize)| {
            let cells = start + self.sync.bits.len()..end.min(bits.len());
            Frame { place: clock.place(cells.clone()), bits: cells, slipped: false }
        };
        packet.payload.frames =
            self.frames(bits).into_iter().filter(|(start, _)| own.contains(start)).map(frame).collect();
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::sector::BLOCK_SYNC;
    use crate::testing::random_bits;

    /// The frames found in noise with a sync at each place, these cells of it flipped.
    fn frames_with(syncs: &[(usize, u64)], len: usize) -> Vec<(usize, usize)> {
        let sync = SyncPattern::new(BLOCK_SYNC.parse().unwrap(), 200).unwrap();
        let mut cells: Vec<bool> = random_bits(5, len).iter().collect();
        for &(place, flips) in syncs {
            (0..36).for_each(|n| cells[place + n] = sync.bits.get(n) ^ (flips >> n & 1 == 1));
        }
        SyncSearch::new(sync, 3, 2).frames(&cells.into_iter().collect())
    }

    #[test]
    fn either_polarity_and_a_few_errors_pass_and_the_flywheel_supplies_the_rest() {
        let syncs = [(10, 0xFF00), (210, 0), (410, u64::MAX), (610, 0xF0F0), (810, 0xFFFF), (1010, 0b10101)];
        assert_eq!(
            frames_with(&syncs, 1210),
            [10, 210, 410, 610, 810, 1010].map(|start| (start, start + 200))
        );
    }

    #[test]
    fn after_a_slip_a_missing_sync_is_tried_in_both_places() {
        let starts: Vec<usize> =
            frames_with(&[(0, 0), (200, 0), (599, 0), (799, 0)], 1000).iter().map(|frame| frame.0).collect();
        assert_eq!(starts, [0, 200, 399, 400, 599, 799]);
    }

    #[test]
    fn a_sync_in_the_data_takes_nothing_from_the_true_frames() {
        let frames = frames_with(&[(0, 0), (200, 0), (330, 0), (400, 0)], 600);
        assert_eq!(frames, [(0, 200), (200, 400), (330, 400), (400, 600)]);
    }
}
