//! Sorting the blocks into fields, by their addresses and their times.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::field::Field;
use super::search::VIOLATION;
use super::sound::conceal;
use super::{BLOCK_CELLS, BLOCKS, FIELD_BYTES, FIELD_CELLS, ROW, SYNC_BITS};
use crate::failure::NoRecording;
use crate::output::{Audit, Before, Ledger};
use crate::packet::{Check, Packet, Place, Track, Word, Words};
use crate::runtime::Serial;

/// So many blocks in step are no chance.
const FEWEST_BLOCKS: usize = 3;

/// In blocks: how far one may lie from where its address puts it, and how much further for each block since the last.
const SLACK: f64 = 0.25;
const SLACK_GROWTH: f64 = 0.01;

/// The blocks of a field in PAL, which are the most that a burst has.
const MOST_BLOCKS: usize = 157;

/// Time counts up to so many lost fields, if it gives a whole number of them to within this share of one.
const MOST_LOST: f64 = 30.0;
const SLIP: f64 = 0.1;

/// The share of a burst from which a signal that gives no field is a loss.
const SHORTEST_UNREAD: f64 = 0.5;

#[derive(Clone, Debug)]
struct Block {
    address: usize,
    /// The sample at which it starts.
    start: f64,
    samples_per_cell: f64,
    sync: usize,
    word: Word,
}

impl Block {
    /// Where the block of that address starts, going by this one.
    fn start_of(&self, address: usize) -> f64 {
        self.start + (address as f64 - self.address as f64) * BLOCK_CELLS * self.samples_per_cell
    }

    fn is_in_step_with(&self, other: &Block) -> bool {
        let slack = SLACK + SLACK_GROWTH * self.address.abs_diff(other.address) as f64;
        (self.start - other.start_of(self.address)).abs() < slack * BLOCK_CELLS * other.samples_per_cell
    }
}

/// The blocks that have passed their CRC and lie in step. It is never empty.
#[derive(Debug)]
struct Burst(Vec<Block>);

impl Burst {
    fn last(&self) -> &Block {
        &self.0[self.0.len() - 1]
    }

    fn extent(&self) -> Range<f64> {
        self.0[0].start_of(0)..self.last().start_of(BLOCKS)
    }

    /// What most of its blocks start with, in words.
    fn sync(&self) -> String {
        let count = |sync: &usize| self.0.iter().filter(|block| block.sync == *sync).count();
        match (0..VIOLATION).max_by_key(count).filter(|sync| 2 * count(sync) > self.0.len()) {
            Some(sync) => {
                let bits: String = (0..SYNC_BITS).map(|bit| (sync >> bit & 1).to_string()).collect();
                format!("the blocks' sync is the bits {bits}")
            }
            None => "the blocks' sync varies, or breaks the rules of biphase".into(),
        }
    }
}

/// Gives the samples of each field, corrected by both parities, and counts the fields that are lost between them.
///
/// A sample that cannot be corrected is guessed from its neighbours.
#[derive(Debug)]
pub struct FieldAssembler {
    /// Those that may yet grow. A block that has passed by chance has one to itself.
    open: Vec<Burst>,
    /// The sample at which the last field started.
    last_start: Option<f64>,
    shortest_unread: u64,
    samples_seen: u64,
    fields: u64,
    audit: Audit,
    ledger: Ledger,
}

impl FieldAssembler {
    /// `ledger` is told of the sync that the blocks have.
    pub fn new(audit: Audit, ledger: Ledger) -> Self {
        FieldAssembler {
            open: Vec::new(),
            last_start: None,
            shortest_unread: 0,
            samples_seen: 0,
            fields: 0,
            audit,
            ledger,
        }
    }

    fn add(&mut self, word: &Word) -> Result<()> {
        let parsed = word.parsed().context("its words must come from a `deframe` block")?;
        let address = parsed.fields.first().filter(|_| word.bytes.len() == ROW);
        let address = address.context("a block must have an address, and ten bytes of data")?.value as usize;
        if parsed.check != Check::Passed || address >= MOST_BLOCKS {
            return Ok(());
        }
        let block = Block {
            address,
            start: parsed.extent.start,
            samples_per_cell: parsed.samples_per_cell,
            sync: parsed.sync.pattern,
            word: word.clone(),
        };
        match self.open.iter_mut().find(|burst| block.is_in_step_with(burst.last())) {
            // Two stretches both give a block on their border.
            Some(burst) if burst.0.iter().any(|known| known.address == address) => {}
            Some(burst) => burst.0.push(block),
            None => self.open.push(Burst(vec![block])),
        }
        Ok(())
    }

    /// The fields that are lost before one that starts there, if time tells.
    fn lost_before(&self, start: f64, samples_per_cell: f64) -> Option<u64> {
        let lost = (start - self.last_start?) / (FIELD_CELLS * samples_per_cell) - 1.0;
        ((-SLIP..MOST_LOST).contains(&lost) && (lost - lost.round()).abs() < SLIP)
            .then_some(lost.round() as u64)
    }

    fn send(&mut self, burst: &Burst, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let is_ntsc = burst.0.iter().all(|block| block.address < BLOCKS);
        if !is_ntsc && self.last_start.is_some() {
            // It stays on the survey, and is listed as unread.
            return Ok(());
        }
        ensure!(
            is_ntsc,
            NoRecording::because("a field has more than 132 blocks, as in PAL, whose shuffle is not known")
        );
        let mut field = Field::erased();
        let mut rows = [None; BLOCKS];
        for block in &burst.0 {
            field.set_block(block.address, &block.word);
            rows[block.address] = Some(0);
        }
        field.correct();
        let mut data = field.data();
        conceal(&mut data);
        let extent = burst.extent();
        let samples_per_cell = (extent.end - extent.start) / (BLOCKS as f64 * BLOCK_CELLS);
        let lost = self.lost_before(extent.start, samples_per_cell);
        if self.last_start.replace(extent.start).is_none() {
            self.ledger.found("sync", burst.sync());
        }
        let span = extent.start as u64..extent.end as u64;
        self.shortest_unread = (SHORTEST_UNREAD * (extent.end - extent.start)) as u64;
        let unknown = Before::Unknown { shortest: self.shortest_unread };
        self.audit.strike_off(span.clone(), if lost.is_some() { Before::Explained } else { unknown });
        let identification = field.identification();
        let track = Track {
            partial: extent.start < 0.0 || extent.end > self.samples_seen as f64,
            extent,
            samples_per_cell,
            labels_verified: identification.is_verified(),
            auxiliary: Some(identification.bytes),
            snr_db: Place::snr_db(burst.0.iter().filter_map(|block| block.word.place.as_ref())),
            rows_read: burst.0.len() as u32,
            rows_lost: (BLOCKS - burst.0.len()) as u32,
            profile: Track::profile_of(&rows),
            envelope: self.audit.envelope(None),
            starts_segment: lost.is_none(),
            ..Track::default()
        };
        let mut packet = Packet::numbered(self.fields, Words::from_iter([data]));
        packet.payload.missing_before = lost.unwrap_or(0) * FIELD_BYTES as u64;
        packet.origin.span = span;
        packet.origin.track = Some(track.into());
        self.fields += 1;
        out.push(packet);
        Ok(())
    }

    /// Sends the bursts that have ended before a sample.
    fn close(&mut self, horizon: f64, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let has_ended = |burst: &mut Burst| burst.last().start_of(MOST_BLOCKS) < horizon;
        let ended: Vec<Burst> = self.open.extract_if(.., has_ended).collect();
        ended
            .iter()
            .filter(|burst| burst.0.len() >= FEWEST_BLOCKS)
            .try_for_each(|burst| self.send(burst, out))
    }
}

impl Serial for FieldAssembler {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        for Packet { payload, origin } in packets {
            self.samples_seen = self.samples_seen.max(origin.span.end);
            payload.words.iter().try_for_each(|word| self.add(word))?;
            // The next packet may be this one again, read in another way.
            self.close(origin.span.start as f64, out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.close(f64::INFINITY, out)?;
        ensure!(self.fields > 0, NoRecording::without_tracks());
        self.audit.finish(self.shortest_unread);
        Ok(())
    }
}
