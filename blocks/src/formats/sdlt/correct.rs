//! Checking blocks, and sorting them into entities and logical tracks.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use serde_json::json;

use super::block::{Sighting, Type, cf2};
use super::entity::{Copy, Entity};
use super::*;
use crate::capture::Levels;
use crate::failure::NoRecording;
use crate::output::{Audit, Before, Ledger};
use crate::packet::{Origin, Packet, Place, Track, Word, Words};
use crate::records::Measured;
use crate::runtime::Serial;

/// An entity waits for so many blocks after its first. A block may be written again in the next envelope.
pub(super) const PATIENCE: u64 = 640;

/// Outside a recording, a signal of so many blocks' length is unread. Within one, the blocks' numbers show what is lost.
const SHORTEST_UNREAD: u64 = 3;

/// One pass of the heads along the tape.
struct LogicalTrack {
    number: u32,
    samples: std::ops::Range<u64>,
    /// How many blocks of each type were read.
    blocks: [u64; 7],
}

/// Error correction. It passes on each block that has its CRC, and in time those that the ECC corrects or that stay
/// unverified.
#[doc(alias("SdltCorrect", "ECC"))]
pub struct SdltMend {
    tables: Tables,
    ledger: Ledger,
    /// Each with its numbers, and the count of blocks when it was opened.
    open: VecDeque<([u32; 3], u64, Entity)>,
    track: Option<LogicalTrack>,
    seen: u64,
    has_verified: bool,
    audit: Audit,
    /// The samples of a block, and whether the recording goes on after the last that is verified.
    block_samples: u64,
    is_within_recording: bool,
    /// Where the data of the latest blocks that lie side by side starts.
    abreast: Vec<f64>,
}

fn sighting(word: &Word, origin: &Origin) -> Sighting {
    Sighting {
        channel: origin.channel,
        attempts: origin.attempts,
        samples: origin.span.clone(),
        samples_per_cell: word.place.map(|place| place.samples_per_cell),
        snr_db: Place::snr_db(word.place.iter()),
        level: origin.burst.iter().flat_map(|burst| burst.tracks()).next().map_or(0.0, |samples| {
            Levels::of(&samples[samples.len() / 2..][..samples.len() / 32]).rms as f32
        }),
        measured: Measured { cell_range: cell_range(word, origin), ..Measured::default() },
    }
}

fn cell_range(word: &Word, origin: &Origin) -> Option<[f32; 2]> {
    let clock = origin.clock.as_ref()?;
    clock.cell_range(clock.cell_at(word.place?.sample as u64)..clock.cell_at(origin.span.end))
}

impl SdltMend {
    /// `ledger` gets the logical tracks.
    pub fn new(tables: Tables, ledger: Ledger) -> Self {
        SdltMend {
            tables,
            ledger,
            open: VecDeque::new(),
            track: None,
            seen: 0,
            has_verified: false,
            audit: Audit::default(),
            block_samples: 0,
            is_within_recording: false,
            abreast: Vec::new(),
        }
    }

    /// Strikes its blocks off a survey of the capture, so that any other signal is listed.
    #[doc(hidden)]
    pub fn audited_by(self, audit: Audit) -> Self {
        SdltMend { audit, ..self }
    }

    fn strike_off(&mut self, block: &DataBlock, samples: &std::ops::Range<u64>) {
        self.block_samples = self.block_samples.max(samples.end - samples.start);
        let unknown = Before::Unknown { shortest: SHORTEST_UNREAD * self.block_samples };
        self.audit
            .strike_off(samples.clone(), if self.is_within_recording { Before::Explained } else { unknown });
        if block.is_verified {
            self.is_within_recording = block.kind() != Some(Type::EndOfData);
        }
    }

    fn close_entities(&mut self, opened_until: u64, out: &mut Vec<DataBlock>) {
        while let Some((numbers, _, mut entity)) =
            self.open.pop_front_if(|(_, opened, _)| *opened <= opened_until)
        {
            // The ECC does not cover these numbers.
            let is_near = |other: &[u32; 3]| numbers.iter().zip(other).filter(|(a, b)| a != b).count() == 1;
            self.open.iter().filter(|(other, ..)| is_near(other)).for_each(|(.., stray)| entity.adopt(stray));
            out.extend(entity.correct(&self.tables));
        }
    }

    fn close_track(&mut self) -> Result<()> {
        let Some(LogicalTrack { number, samples, blocks }) = self.track.take() else { return Ok(()) };
        let count = |kind: Type| blocks[kind as usize];
        self.ledger.add_recording(&json!({
            "logical_track": number, "direction": if number % 2 == 0 { "forward" } else { "reverse" },
            "sample": samples.start, "samples": samples.end - samples.start,
            "identification_blocks": count(Type::TrackIdStart) + count(Type::TrackIdEnd),
            "data_blocks": count(Type::Data), "ecc_blocks": count(Type::Ecc),
            "end_of_track_blocks": count(Type::EndOfTrack), "end_of_data_blocks": count(Type::EndOfData),
        }))
    }

    fn count(&mut self, block: &DataBlock, seen: &Sighting) -> Result<()> {
        let number = block.get(cf2::TRACK);
        if self.track.as_ref().is_some_and(|track| track.number != number) {
            self.close_track()?;
        }
        let track =
            self.track.get_or_insert(LogicalTrack { number, samples: seen.samples.clone(), blocks: [0; 7] });
        track.samples.end = track.samples.end.max(seen.samples.end);
        track.blocks[block.kind().map_or(0, |kind| kind as usize)] += 1;
        // The sink counts the data blocks, with their records.
        if let Some(samples_per_cell) = seen.samples_per_cell.filter(|_| block.kind() != Some(Type::Data)) {
            self.ledger.add_sighting(&Track {
                samples_per_cell,
                rows_read: 1,
                snr_db: seen.snr_db,
                ..Track::default()
            });
        }
        Ok(())
    }

    /// The cells by which a block lies from the furthest of those that other channels have beside it (13.4).
    fn skew_of(&mut self, place: Place, seen: &Sighting) -> Option<f32> {
        let half_a_block = (seen.samples.end - seen.samples.start) as f64 / 2.0;
        self.abreast.retain(|sample| (sample - place.sample).abs() < half_a_block);
        let skew = self.abreast.iter().map(|&sample| place.cells_until(sample).abs() as f32).reduce(f32::max);
        self.abreast.push(place.sample);
        skew
    }

    fn take(&mut self, word: &Word, origin: &Origin, out: &mut Vec<DataBlock>) -> Result<()> {
        let is_verified = self.tables.block_crc.closes(&word.bytes);
        let mut seen = sighting(word, origin);
        seen.measured.skew = word.place.filter(|_| is_verified).and_then(|place| self.skew_of(place, &seen));
        let block =
            DataBlock { bytes: word.bytes.clone(), is_verified, corrected: 0, sighting: Some(seen.clone()) };
        self.seen += 1;
        self.has_verified |= is_verified;
        let is_in_entity = matches!(block.kind(), Some(Type::Data | Type::Ecc));
        if is_verified {
            self.count(&block, &seen)?;
        }
        self.strike_off(&block, &seen.samples);
        let opened_until =
            if is_verified && !is_in_entity { u64::MAX } else { self.seen.saturating_sub(PATIENCE) };
        self.close_entities(opened_until, out);
        if is_verified || !is_in_entity {
            out.push(block.clone());
        }
        if is_in_entity {
            let index =
                self.open.iter().rposition(|(numbers, ..)| *numbers == block.entity()).unwrap_or_else(|| {
                    self.open.push_back((block.entity(), self.seen, Entity::default()));
                    self.open.len() - 1
                });
            self.open[index].2.add(Copy { block, confidence: word.confidence.clone() });
        }
        Ok(())
    }

    fn send(&mut self, blocks: Vec<DataBlock>, out: &mut Vec<Packet<DataBlock>>) {
        self.has_verified |= blocks.iter().any(|block| block.is_verified);
        out.extend(blocks.into_iter().map(Packet::new));
    }
}

impl Serial for SdltMend {
    type In = Packet<Words>;
    type Out = Packet<DataBlock>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<DataBlock>>) -> Result<()> {
        let mut blocks = Vec::new();
        for Packet { payload, origin } in packets {
            for word in payload.words.iter().filter(|word| word.bytes.len() == BLOCK_BYTES) {
                self.take(word, origin, &mut blocks)?;
            }
        }
        self.send(blocks, out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<DataBlock>>) -> Result<()> {
        let mut blocks = Vec::new();
        self.close_entities(u64::MAX, &mut blocks);
        self.send(blocks, out);
        ensure!(self.seen > 0, NoRecording::without_tracks());
        ensure!(self.has_verified, NoRecording::without_checks());
        self.audit.finish(SHORTEST_UNREAD * self.block_samples);
        self.close_track()
    }
}
