//! From the rows of a track to its sector.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::*;
use crate::formats::Auxiliary;
use crate::packet::{Bits, Confidence, Packet, Word, Words};
use crate::runtime::Serial;

/// Numbers a track's rows, adds its preamble and postamble, and gives each its sync.
///
/// Where the standard leaves the sector identification open, it gets that of ID-1's preamble, which the postamble
/// repeats (MIL-STD-2179A, 5.1.4.2.9).
#[derive(Clone, Debug)]
pub struct SectorFramer {
    sector: Sector,
    first_address: u64,
    auxiliary: Auxiliary,
    run_up: String,
    lead_in: u64,
    block_sync: Arc<Bits>,
    numbers: Vec<u8>,
    tracks: u64,
}

impl SectorFramer {
    /// The tracks take their bytes of `auxiliary` in turn, and start it again when it runs out.
    pub fn new(sector: Sector, track_set: u64, auxiliary: Vec<u8>) -> Result<Self> {
        ensure!(track_set < ADDRESSES / sector.tracks_per_set, "the track set number is too large");
        Ok(SectorFramer {
            sector,
            first_address: track_set * sector.tracks_per_set,
            auxiliary: Auxiliary::new(auxiliary, sector.auxiliary_bytes)?,
            run_up: sector.geometry.run_up.0.to_string().repeat(sector.geometry.run_up.1),
            lead_in: 0,
            block_sync: Arc::new(sector.geometry.block_sync.bits()),
            numbers: (0..=u8::MAX).collect(),
            tracks: 0,
        })
    }

    /// Adds so many symbols to each run-up (5.4.3.1).
    pub fn with_extended_run_up(mut self, symbols: usize) -> Result<Self> {
        ensure!(symbols.is_multiple_of(2), "the run-up is extended in pairs of symbols");
        self.run_up += &self.sector.geometry.run_up.0.to_string().repeat(symbols / 2);
        Ok(self)
    }

    /// Numbers the rows in another way.
    pub fn with_numbering(self, numbering: Numbering) -> Result<Self> {
        let numbers = numbering.numbers(self.sector.geometry.rows);
        Ok(SectorFramer { numbers: numbers.context("this format's rows cannot be numbered so")?, ..self })
    }

    /// Starts with so many tracks whose identification counts down to one, and which have a tone in place of rows.
    pub fn with_lead_in(self, tracks: u64) -> Self {
        SectorFramer { lead_in: tracks, ..self }
    }

    fn track(&mut self, address: u64, auxiliary: &[u8], rows: Vec<Word>) -> Result<Packet<Words>> {
        let label = |lead: String, parts: &[&[u8]]| -> Result<Word> {
            Ok(Word {
                lead: Some(Arc::new(lead.parse()?)),
                unprotected: true,
                ..Word::new(parts.concat(), Confidence::CERTAIN)
            })
        };
        let address = &address.to_le_bytes()[..IDENTIFICATION_BYTES - 1];
        let area = (self.sector.tracking_area)(self.tracks);
        let row_cells = self.sector.geometry.rows * self.sector.row_layout().cells;
        let blank = "111000".repeat(if rows.is_empty() { row_cells / 6 } else { 0 });
        let sync = self.sector.geometry.sector_sync.to_string();
        let preamble = label(self.run_up.clone() + &sync, &[&[PREAMBLE_MARK], address, auxiliary])?;
        let before_rows = label(area.clone() + &blank, &[])?;
        let mark = if self.sector.has_addresses { POSTAMBLE_MARK } else { PREAMBLE_MARK };
        let postamble = label(area + &sync, &[&[mark], address])?;
        let words = [preamble, before_rows].into_iter().chain(rows).chain([postamble]).collect();
        self.tracks += 1;
        Ok(Packet::numbered(self.tracks - 1, words))
    }
}

impl Serial for SectorFramer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        let layout = self.sector.row_layout();
        while self.tracks < self.lead_in {
            let auxiliary = vec![0; self.sector.auxiliary_bytes];
            out.push(self.track(self.lead_in - self.tracks, &auxiliary, Vec::new())?);
        }
        for rows in packets.iter().map(|packet| &packet.payload.words) {
            let fits =
                rows.len() == layout.rows && rows.iter().all(|row| row.bytes.len() == layout.bytes - 1);
            ensure!(fits, "a track of this format is {} rows of {} bytes", layout.rows, layout.bytes - 1);
            let numbered = |(row, number): (&Word, u8)| Word {
                lead: Some(self.block_sync.clone()),
                ..Word::given(&[&[number], &row.bytes])
            };
            let index = self.tracks - self.lead_in;
            let rows = rows.iter().zip(self.numbers.iter().copied()).map(numbered).collect();
            let auxiliary = self.auxiliary.of_track(index).to_vec();
            out.push(self.track((self.first_address + index) % ADDRESSES, &auxiliary, rows)?);
        }
        Ok(())
    }
}
