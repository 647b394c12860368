//! From decoded sync blocks to tracks.

use std::collections::VecDeque;

use anyhow::Result;

use super::*;
use crate::channel::NoRecording;
use crate::packet::{Confidence, Packet, Stretch, Track, Word, Words};
use crate::runtime::Serial;
use crate::sync::{GatheredTrack, RowGatherer};

/// Places in a sector, in cells after the sync of row 0.
const PREAMBLE_DATA: f64 = -(((IDENTIFICATION_BYTES + AUXILIARY_BYTES + SYNC_SYMBOLS) * SYMBOL_CELLS) as f64);
const SECTOR_START: f64 = PREAMBLE_DATA - ((RUN_UP_SYMBOLS + SYNC_SYMBOLS) * SYMBOL_CELLS) as f64;
const POSTAMBLE_DATA: f64 = (ROWS.rows * ROWS.cells) as f64;
const SECTOR_END: f64 = POSTAMBLE_DATA + (IDENTIFICATION_BYTES * SYMBOL_CELLS) as f64;

/// How far from its place a preamble or postamble may be, in cells.
const LABEL_SLACK: f64 = 40.0;

/// Sorts the sync blocks into tracks of 256 rows, and reads each track's preamble and postamble.
///
/// It takes frames that have been through the inner code. A row that is missing, or whose number does not suit its
/// place, comes out erased.
pub struct Id1Deframer {
    gatherer: RowGatherer,
    /// The samples that the track being gathered may lie in.
    stretches: VecDeque<Stretch>,
    samples_seen: u64,
    tracks: u64,
}

impl Default for Id1Deframer {
    fn default() -> Self {
        Id1Deframer {
            gatherer: RowGatherer::new(ROWS),
            stretches: VecDeque::new(),
            samples_seen: 0,
            tracks: 0,
        }
    }
}

fn address_in(label: &Word) -> u64 {
    label.bytes[1..IDENTIFICATION_BYTES].iter().rfold(0, |address, &byte| address << 8 | u64::from(byte))
}

fn describe(sector: &GatheredTrack) -> Track {
    let label = |cells: f64, mark: u8, len: usize| {
        sector.frames_near(cells, LABEL_SLACK).find(|word| word.bytes.len() >= len && word.bytes[0] == mark)
    };
    let preamble = label(PREAMBLE_DATA, PREAMBLE_MARK, IDENTIFICATION_BYTES + AUXILIARY_BYTES);
    let postamble = label(POSTAMBLE_DATA, POSTAMBLE_MARK, IDENTIFICATION_BYTES);
    let is_lost = |row: &&Word| row.weakest() == Confidence::ERASED;
    Track {
        extent: sector.sample_at(SECTOR_START)..sector.sample_at(SECTOR_END),
        samples_per_cell: sector.samples_per_cell(),
        claimed_addresses: preamble.into_iter().chain(postamble).map(address_in).collect(),
        auxiliary: preamble.map(|label| label.bytes[IDENTIFICATION_BYTES..][..AUXILIARY_BYTES].to_vec()),
        // The cells of PR4 have a mean square of one half.
        snr_db: sector.noise().map(|noise| 10.0 * (0.5 / noise.max(1e-6)).log10()),
        inner_corrected: sector.rows.iter().map(|row| row.corrected).sum(),
        rows_lost: sector.rows.iter().filter(is_lost).count() as u32,
        ..Track::default()
    }
}

impl Id1Deframer {
    fn send(&mut self, sector: Option<GatheredTrack>, at_end: bool, out: &mut Vec<Packet<Words>>) {
        let Some(sector) = sector else { return };
        let mut track = describe(&sector);
        let slack = LABEL_SLACK * track.samples_per_cell;
        track.partial =
            track.extent.start < -slack || (at_end && track.extent.end > self.samples_seen as f64 + slack);

        let mut packet = Packet::numbered(self.tracks, sector.rows.into_iter().collect());
        let span = track.extent.start as u64..(track.extent.end as u64).min(self.samples_seen);
        let ends_after =
            |stretch: &Stretch, sample: u64| stretch.first_sample() + stretch.samples().len() as u64 > sample;
        packet.origin.samples =
            self.stretches.iter().filter(|stretch| ends_after(stretch, span.start)).cloned().collect();
        self.stretches.retain(|stretch| ends_after(stretch, span.end));
        (packet.origin.span, packet.origin.track) = (span, Some(track.into()));
        self.tracks += 1;
        out.push(packet);
    }
}

impl Serial for Id1Deframer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for packet in packets {
            self.samples_seen = packet.origin.span.end;
            self.stretches.extend(packet.origin.samples.iter().cloned());
            for word in &packet.payload.words {
                let finished = self.gatherer.push(word.clone());
                self.send(finished, false, out);
            }
            let finished = self.gatherer.advance_to(packet.origin.span.end as f64);
            self.send(finished, false, out);
            let long_ago = |stretch: &Stretch| {
                let end = stretch.first_sample() + stretch.samples().len() as u64;
                self.samples_seen.saturating_sub(end) as f64 > 1.1 * SECTOR_END * stretch.samples_per_cell()
            };
            self.stretches.retain(|stretch| !long_ago(stretch));
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let finished = self.gatherer.close(f64::INFINITY);
        self.send(finished, true, out);
        if self.tracks == 0 { Err(NoRecording::without_tracks().into()) } else { Ok(()) }
    }
}
