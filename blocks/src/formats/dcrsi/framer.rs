//! From user data to scans.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::sat::{AUXILIARY_BYTES, COUNTDOWN, Sat, Zone};
use super::*;
use crate::formats::Auxiliary;
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::{Serial, Stage};

/// What a recording starts with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Session {
    /// Its zone lengths may be changed.
    pub recorder: Recorder,
    /// That of the first user scan.
    pub address: u64,
    /// The time code of the first user scan.
    pub time_ms: u64,
    /// Nine bytes for each user scan, used round and round.
    pub auxiliary: Vec<u8>,
    /// How the time is written.
    pub time_code: TimeCode,
    /// The last pre-record scan bears the count 0, not 1.
    pub counts_to_zero: bool,
}

impl Session {
    /// The first recording on a new tape.
    pub fn new(recorder: Recorder) -> Self {
        let time_code = TimeCode::default();
        Session { recorder, address: 0, time_ms: 0, auxiliary: Vec::new(), time_code, counts_to_zero: false }
    }
}

/// Lays each 4,356 user bytes out as a scan, with room for the checks, between a pre-record and a post-record zone.
#[derive(Clone, Debug)]
pub struct DcrsiFramer {
    session: Session,
    auxiliary: Auxiliary,
    scans: u64,
}

impl DcrsiFramer {
    /// The framer for one recording.
    pub fn new(mut session: Session) -> Result<Self> {
        let auxiliary = Auxiliary::new(std::mem::take(&mut session.auxiliary), AUXILIARY_BYTES)?;
        Ok(DcrsiFramer { session, auxiliary, scans: 0 })
    }

    fn address(&self) -> u64 {
        (self.session.address + self.scans).wrapping_sub(self.session.recorder.pre_record) % ADDRESSES
    }

    fn scan(&mut self, sat: Sat, mut user: &[u8]) -> Packet<Words> {
        let mut bytes = vec![0; BLOCKS * BLOCK_BYTES];
        for run in user_runs() {
            user.split_off(..run.len()).into_iter().for_each(|part| bytes[run.clone()].copy_from_slice(part));
        }
        sat.write(&mut bytes);
        self.scans += 1;
        Packet::numbered(self.scans - 1, [Word::new(bytes, Confidence::CERTAIN)].into_iter().collect())
    }
}

impl Serial for DcrsiFramer {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        let recorder = self.session.recorder;
        while self.scans < recorder.pre_record {
            let left = recorder.pre_record - self.scans;
            let count = left - u64::from(self.session.counts_to_zero && left <= COUNTDOWN);
            let sat = Sat::outside(self.address(), Zone::PreRecord(count));
            out.push(self.scan(sat, &[]));
        }
        for Word { bytes, .. } in packets.iter().flat_map(|packet| &packet.payload.words) {
            ensure!(bytes.len() == USER_BYTES, "a scan holds {USER_BYTES} user bytes, not {}", bytes.len());
            let index = self.scans - recorder.pre_record;
            let time_ms = self.session.time_ms
                + (index as f64 * 1000.0 / (HEADS * recorder.revolutions_per_second)) as u64;
            let sat = Sat::user(
                self.address(),
                self.session.time_code.encode(time_ms),
                self.auxiliary.of_track(index),
            );
            out.push(self.scan(sat, bytes));
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        for _ in 0..self.session.recorder.post_record {
            out.push(self.scan(Sat::outside(self.address(), Zone::PostRecord), &[]));
        }
        Ok(())
    }
}

/// Cuts a scan into its sub-blocks, and puts the run-up and the syncs before them.
#[derive(Clone, Debug)]
pub struct SubBlocks {
    first: Arc<Bits>,
    later: Arc<Bits>,
}

impl Default for SubBlocks {
    fn default() -> Self {
        let first = RUN_UP.into_iter().cycle().take(RUN_UP_BYTES).chain(SCAN_SYNC).chain(SUB_BLOCK_SYNC);
        SubBlocks { first: bits_of(first).into(), later: bits_of(SUB_BLOCK_SYNC).into() }
    }
}

impl Stage for SubBlocks {
    type In = Words;
    type Out = Words;

    fn process(&self, packet: Packet<Words>) -> Result<Packet<Words>> {
        let sub_block = |(n, bytes): (usize, &[u8])| Word {
            lead: Some(if n == 0 { &self.first } else { &self.later }.clone()),
            ..Word::new(bytes.to_vec(), Confidence::CERTAIN)
        };
        Ok(packet.map(|scan| {
            let parts = scan.words.iter().flat_map(|word| word.bytes.chunks(SUB_BLOCK_BYTES));
            parts.enumerate().map(sub_block).collect()
        }))
    }
}

/// Lengthens each scan with the start of the next, which two heads write at once (6.2.3.5), up to the head switch.
#[derive(Clone, Debug)]
pub struct RunDown {
    cells: usize,
    held: Option<Packet<Bits>>,
}

impl RunDown {
    /// The playback head stays on each scan for `cells` after its last sub-block.
    pub fn new(cells: usize) -> Self {
        RunDown { cells, held: None }
    }

    fn lengthened(&self, mut scan: Packet<Bits>, next: &Bits) -> Packet<Bits> {
        next.iter().take(self.cells).for_each(|level| scan.payload.push(level.into(), 1));
        scan
    }
}

impl Serial for RunDown {
    type In = Packet<Bits>;
    type Out = Packet<Bits>;

    fn feed(&mut self, scans: &[Packet<Bits>], out: &mut Vec<Packet<Bits>>) -> Result<()> {
        for next in scans {
            let before = self.held.replace(next.clone());
            out.extend(before.map(|scan| self.lengthened(scan, &next.payload)));
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Bits>>) -> Result<()> {
        let last = self.held.take();
        out.extend(last.map(|scan| self.lengthened(scan.clone(), &scan.payload)));
        Ok(())
    }
}
