//! From the rows of a track to its sector.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::*;
use crate::packet::{Bits, Confidence, Packet, Word, Words};
use crate::runtime::Stage;

/// Numbers a track's 256 rows, adds its preamble and postamble, and gives each its sync.
#[derive(Clone, Debug)]
pub struct Id1Framer {
    first_address: u64,
    auxiliary: Vec<u8>,
    preamble_lead: Arc<Bits>,
    block_sync: Arc<Bits>,
    sector_sync: Arc<Bits>,
}

impl Id1Framer {
    /// The tracks take `auxiliary` six bytes at a time, and start it again when it runs out.
    /// `extended_run_up` is in symbols (5.4.3.1).
    pub fn new(track_set: u64, auxiliary: Vec<u8>, extended_run_up: usize) -> Result<Self> {
        ensure!(track_set < ADDRESSES / TRACKS_PER_SET, "a track set number has 22 bits");
        let whole = !auxiliary.is_empty() && auxiliary.len().is_multiple_of(AUXILIARY_BYTES);
        ensure!(
            whole,
            "each track has {AUXILIARY_BYTES} auxiliary bytes, so {} will not do",
            auxiliary.len()
        );
        ensure!(extended_run_up.is_multiple_of(2), "the run-up is extended in pairs of symbols");
        let run_up = RUN_UP_PAIR.repeat((RUN_UP_SYMBOLS + extended_run_up) / 2);
        Ok(Id1Framer {
            first_address: track_set * TRACKS_PER_SET,
            auxiliary,
            preamble_lead: Arc::new((run_up + SECTOR_SYNC).parse()?),
            block_sync: Arc::new(BLOCK_SYNC.parse()?),
            sector_sync: Arc::new(SECTOR_SYNC.parse()?),
        })
    }
}

impl Stage for Id1Framer {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        let rows = &packet.payload.words;
        let fits = rows.len() == ROWS.rows && rows.iter().all(|row| row.bytes.len() == ROWS.bytes - 1);
        ensure!(fits, "an ID-1 track is {} rows of {} bytes", ROWS.rows, ROWS.bytes - 1);

        let address = &((self.first_address + packet.origin.index) % ADDRESSES).to_le_bytes()
            [..IDENTIFICATION_BYTES - 1];
        let auxiliary = (packet.origin.index * AUXILIARY_BYTES as u64 % self.auxiliary.len() as u64) as usize;
        let word = |lead: &Arc<Bits>, parts: &[&[u8]], unprotected| Word {
            lead: Some(lead.clone()),
            unprotected,
            ..Word::new(parts.concat(), Confidence::CERTAIN)
        };
        let preamble = [&[PREAMBLE_MARK], address, &self.auxiliary[auxiliary..][..AUXILIARY_BYTES]];
        let mut sector = vec![word(&self.preamble_lead, &preamble, true)];
        sector.extend(
            rows.iter()
                .zip(0..=u8::MAX)
                .map(|(row, number)| word(&self.block_sync, &[&[number], &row.bytes], false)),
        );
        sector.push(word(&self.sector_sync, &[&[POSTAMBLE_MARK], address], true));
        Ok(packet.map(|_| sector.into_iter().collect()))
    }
}
