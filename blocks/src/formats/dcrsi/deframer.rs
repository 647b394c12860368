//! From sub-blocks to scans.
//!
//! A sub-block has no number, so its slot is counted from a scan sync. Between two syncs, the count runs forward
//! from the first and backward from the second, as far as the longest gap.

use anyhow::Result;

use super::sat::Sat;
use super::*;
use crate::dsp::rounded;
use crate::failure::NoRecording;
use crate::packet::{Confidence, Packet, Place, RecentStretches, Track, Word, Words};
use crate::runtime::Serial;

/// A scan's slots: one for its run-up and sync, and one for each sub-block.
const SLOTS: i64 = SUB_BLOCKS as i64 + 1;

/// The sub-blocks that may wait for a scan sync.
const MOST_WAITING: usize = 16 * SUB_BLOCKS;

/// The cells with no sub-block after which those before are given.
const LONGEST_WAIT: f64 = 2.0 * SCAN_CELLS as f64;

/// Fewer sub-blocks than this may be chance.
const FEWEST: usize = 4;

/// The cells from a scan sync's frame to the first sub-block, and by which two readings of that sync may differ.
const FIRST_SUB_BLOCK: f64 = 16.0;
const SYNC_SLIP: f64 = 4.0;

/// The bytes from one sub-block to the next.
const SLOT_BYTES: usize = SLOT_CELLS / 8;

#[derive(Clone, Debug)]
struct SubBlock {
    place: Place,
    bytes: [u8; SUB_BLOCK_BYTES],
    confidence: [Confidence; SUB_BLOCK_BYTES],
}

/// Puts each scan's sub-blocks together as one word. Those that were not found are erased.
#[derive(Clone, Debug, Default)]
pub struct DcrsiDeframer {
    /// Where the first sub-block after the last scan sync starts.
    sync: Option<Place>,
    waiting: Vec<SubBlock>,
    /// The sample after which a frame is new. A stretch that is read twice brings frames from before it.
    frontier: Option<f64>,
    stretches: RecentStretches,
    scans: u64,
}

impl DcrsiDeframer {
    /// The slot of each waiting sub-block, counted from the start of a scan.
    fn slots(&self, next_sync: Option<Place>) -> Vec<i64> {
        let waiting = self.waiting.iter().map(|sub_block| sub_block.place);
        let places: Vec<Place> = self.sync.into_iter().chain(waiting).chain(next_sync).collect();
        let step = |pair: &[Place]| rounded(pair[0].cells_to(pair[1]) / SLOT_CELLS as f64);
        let mut steps: Vec<i64> = places.windows(2).map(step).collect();
        let total: i64 = steps.iter().sum();
        if self.sync.is_some() && next_sync.is_some() {
            // The last step crosses a run-up, so that it is long means nothing.
            let scans = ((total + SLOTS / 2) / SLOTS).max(1);
            let last = steps.len() - 1;
            let longest = (0..=last).max_by_key(|&n| (steps[n] - i64::from(n == last), n)).unwrap_or(last);
            steps[longest] += scans * SLOTS - total;
        }
        let first = if self.sync.is_some() { 1 } else { 1 - total };
        let slots = std::iter::once(0).chain(steps).scan(first, |slot, step| {
            *slot += step;
            Some(*slot)
        });
        slots.skip(usize::from(self.sync.is_some())).take(self.waiting.len()).collect()
    }

    fn scan(&mut self, sub_blocks: &[(i64, &SubBlock)]) -> Packet<Words> {
        let mut scan = Word::new(vec![0; BLOCKS * BLOCK_BYTES], Confidence::ERASED);
        for (slot, sub_block) in sub_blocks.iter().filter(|(slot, _)| slot.rem_euclid(SLOTS) > 0) {
            let start = (slot.rem_euclid(SLOTS) - 1) as usize * SUB_BLOCK_BYTES;
            scan.bytes[start..][..SUB_BLOCK_BYTES].copy_from_slice(&sub_block.bytes);
            scan.confidence[start..][..SUB_BLOCK_BYTES].copy_from_slice(&sub_block.confidence);
        }
        let places = || sub_blocks.iter().map(|(_, sub_block)| &sub_block.place);
        let samples_per_cell = Place::mean_samples_per_cell(places());
        let (slot, SubBlock { place, .. }) = sub_blocks[0];
        let cells_before = slot.rem_euclid(SLOTS) as usize * SLOT_CELLS + 8 * SUB_BLOCK_SYNC.len();
        let start = place.sample - cells_before as f64 * samples_per_cell;
        let has_erasures = scan.weakest() == Confidence::ERASED;
        let read =
            |bytes: &[Confidence]| (!has_erasures || !bytes.contains(&Confidence::ERASED)).then_some(0);
        let rows: Vec<Option<u32>> = scan.confidence.chunks(SUB_BLOCK_BYTES).map(read).collect();
        let rows_lost = rows.iter().filter(|row| row.is_none()).count() as u32;
        let track = Track {
            extent: start..start + SCAN_CELLS as f64 * samples_per_cell,
            samples_per_cell,
            claimed_addresses: Sat::read(&scan).address().into_iter().collect(),
            snr_db: Place::snr_db(places()),
            rows_read: SUB_BLOCKS as u32 - rows_lost,
            rows_lost,
            profile: Track::profile_of(&rows),
            ..Track::default()
        };
        let mut packet = Packet::numbered(self.scans, [scan].into_iter().collect());
        packet.origin.span = track.extent.start as u64..track.extent.end as u64;
        packet.origin.track = Some(track.into());
        packet.origin.samples = self.stretches.around(&packet.origin.span);
        self.scans += 1;
        packet
    }

    fn flush(&mut self, next_sync: Option<Place>, out: &mut Vec<Packet<Words>>) {
        let slots = if self.sync.or(next_sync).is_some() { self.slots(next_sync) } else { Vec::new() };
        let mut waiting = std::mem::take(&mut self.waiting);
        let placed: Vec<_> = slots.into_iter().zip(&waiting).collect();
        let scans = placed.chunk_by(|a, b| a.0.div_euclid(SLOTS) == b.0.div_euclid(SLOTS));
        for scan in scans.filter(|scan| scan.len() >= FEWEST) {
            out.push(self.scan(scan));
        }
        waiting.clear();
        self.sync = next_sync;
        self.waiting = waiting;
    }

    /// Takes the new ones of a word that holds one, or several with their syncs between.
    fn take_sub_blocks(&mut self, word: &Word, first: Place) {
        if word.bytes.len() % SLOT_BYTES != SUB_BLOCK_BYTES {
            return;
        }
        let slots = word.bytes.chunks(SLOT_BYTES).zip(word.confidence.chunks(SLOT_BYTES));
        for (n, (bytes, confidence)) in slots.enumerate() {
            let place = first.after((n * SLOT_CELLS) as f64);
            if let Some((&bytes, &confidence)) = bytes.first_chunk().zip(confidence.first_chunk())
                && self.is_new(place, SLOT_CELLS as f64 / 4.0)
            {
                self.waiting.push(SubBlock { place, bytes, confidence });
            }
        }
    }

    /// Whether a frame here has not been seen before. If so, no other can start within `cells` of it.
    fn is_new(&mut self, place: Place, cells: f64) -> bool {
        let is_new = self.frontier.is_none_or(|frontier| place.sample > frontier);
        if is_new {
            self.frontier = Some(place.after(cells).sample);
        }
        is_new
    }
}

impl Serial for DcrsiDeframer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        packets.iter().try_for_each(|packet| self.feed_one(packet.clone(), out))
    }

    fn feed_one(&mut self, packet: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.stretches.add(&packet.origin, 3.0 * SCAN_CELLS as f64);
        // The next sync on this channel may be a whole revolution away, or the head may have clogged.
        let silence = |last: &SubBlock| last.place.cells_until(packet.origin.span.start as f64);
        if self.sync.is_some() && self.waiting.last().is_some_and(|last| silence(last) > LONGEST_WAIT) {
            self.flush(None, out);
        }
        for word in packet.payload.words {
            let Some(place) = word.place else { continue };
            if word.bytes.is_empty() && self.is_new(place, SYNC_SLIP) {
                self.flush(Some(place.after(FIRST_SUB_BLOCK)), out);
            }
            self.take_sub_blocks(&word, place);
            if self.waiting.len() > MOST_WAITING {
                self.flush(None, out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.flush(None, out);
        if self.scans == 0 { Err(NoRecording::without_tracks().into()) } else { Ok(()) }
    }
}
