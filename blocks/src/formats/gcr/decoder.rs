//! From what the bursts hold to records: the order of the tracks, correction, and the checks.

use anyhow::Result;

use super::checks::{self, bytes_of};
use super::deframer::{Content, Sighting, Sightings};
use super::groups::{self, ReadGroup};
use super::order::{self, Order};
use super::other_codes::{self, OtherCode, Unsupported};
use super::rows::Rows;
use super::{ERASED_IN_ARA_ID, ERASED_IN_MARK, GROUP_BYTES, GROUP_ROWS, LONGEST_MARK, TRACK_NUMBERS, TRACKS};
use crate::failure::NoRecording;
use crate::formats::half_inch::describe_order;
use crate::output::{DamageState, Ledger};
use crate::packet::{Confidence, Origin, Packet, Word};
use crate::records::{Check, Kind, LONGEST_BLOCK, Reading, Record, TrackFigures};
use crate::runtime::Serial;

/// Each CRC has nine bits, of which one only repeats the parity.
const CRC_BITS: f32 = 16.0;
/// The sightings that wait for the order of the tracks to be proven.
const MOST_WAITING: usize = 24;

/// Corrects and checks the blocks, and tells tape marks from other tones.
#[derive(Clone, Debug)]
pub struct Decoder {
    ledger: Ledger,
    needs_crcs: bool,
    order: Order,
    /// A block has been verified, or too many have waited.
    is_settled: bool,
    waiting: Vec<(Sighting, Origin)>,
    found_something: bool,
    given: u64,
}

/// Decodes groups whose tracks are in order.
fn decode(rows: &Rows, mut reading: Reading, needs_crcs: bool) -> Record {
    let mut read = &rows.groups[..];
    let mut corrected = groups::corrected(read);
    let mut starts_within = false;
    if rows.lacks_head
        && let Some(last) = corrected.groups.last()
    {
        let groups = checks::groups_by_residual(bytes_of(last)[6], read.len().saturating_sub(2));
        let (before, block) = read.split_at(groups.map_or(0, |groups| read.len().saturating_sub(groups + 2)));
        read = block;
        // The residual character counts only modulo 32 groups. A good group before the start shows that it is none.
        starts_within = before.iter().any(|group| groups::corrected(&[*group]).risk < 0.01);
        corrected = groups::corrected(read);
    }
    let (groups, trailer) = corrected.groups.split_at(read.len().saturating_sub(2));
    let mut data: Vec<u8> = groups.iter().flat_map(bytes_of).collect();
    reading.failed = match trailer {
        [residual, last] if !rows.lacks_trailer => {
            checks::complete(&mut data, &[residual, last].map(bytes_of))
        }
        _ => vec![Check::Framing],
    };
    reading.failed.extend(starts_within.then_some(Check::Framing));
    let has_crcs = reading.failed.is_empty();
    let is_whole = reading.failed.iter().all(|check| matches!(check, Check::AuxiliaryCrc | Check::Crc));
    reading.failed.extend((corrected.lost > 0 && !has_crcs).then_some(Check::Ecc));
    if rows.lacks_head && !has_crcs && !reading.failed.contains(&Check::Framing) {
        reading.failed.push(Check::Framing);
    }
    let bits = if has_crcs { CRC_BITS } else { 0.0 } - corrected.risk.clamp(1e-12, 1.0).log2();
    let is_verified = (has_crcs || (is_whole && !needs_crcs)) && bits >= Confidence::VERIFIED.bits() as f32;
    let is_hopeless = !is_whole || corrected.lost > 0 || (!has_crcs && corrected.risk > 0.01);
    let state = if is_hopeless && !has_crcs { DamageState::Uncorrectable } else { DamageState::Unverified };
    reading.groups = read.len() as u32;
    reading.groups_lost = corrected.lost;
    reading.corrected = corrected.bytes;
    // The ECC corrects any two.
    reading.measured.bad_tracks = Some(corrected.bad_tracks.max(if corrected.lost > 0 { 3 } else { 0 }));
    for (track, figures) in reading.tracks.iter_mut().enumerate().take(TRACKS) {
        figures.wrong = corrected.wrong[track];
        figures.unread = corrected.unread[track];
    }
    let may_be_combined = !is_verified && !rows.lacks_trailer && !data.is_empty();
    reading.as_read = if may_be_combined { read.as_flattened().to_vec() } else { Vec::new() };
    let damage = (!is_verified || data.is_empty()).then_some(state);
    data.resize(data.len().max(1), 0);
    Record { kind: Kind::Block, data, damage, reading }
}

/// The block that several failed readings of it give together, if they have equally many groups.
#[doc(alias("correct", "combine"))]
pub fn mend(readings: &[&Record]) -> Option<Record> {
    let word = |record: &Record| {
        let (bytes, reliability) = record.reading.as_read.iter().copied().unzip();
        Word { reliability, ..Word::new(bytes, Confidence::UNCHECKED) }
    };
    let (first, others) = readings.split_first()?;
    let mut all = word(first);
    let len = first.reading.as_read.len();
    let others: Vec<_> =
        others.iter().filter(|other| len > 0 && other.reading.as_read.len() == len).collect();
    others.first()?;
    others.iter().for_each(|other| all.combine_bytes(&word(other)));
    let bytes: Vec<_> = all.bytes.into_iter().zip(all.reliability).collect();
    let rows = Rows { groups: bytes.as_chunks().0.to_vec(), ..Rows::default() };
    Some(decode(&rows, first.reading.clone(), true))
}

/// The reading with its tracks in order, and numbered.
fn in_order(reading: &Reading, order: &Order) -> Reading {
    let figures = |track: usize| TrackFigures { track: TRACK_NUMBERS[track], ..reading.tracks[order[track]] };
    Reading { tracks: (0..TRACKS).map(figures).collect(), ..reading.clone() }
}

impl Decoder {
    /// Unless it `needs_crcs`, a block can be verified by its ECC alone. Notes go to `ledger`.
    pub fn new(needs_crcs: bool, ledger: Ledger) -> Self {
        Decoder {
            ledger,
            needs_crcs,
            order: order::USUAL,
            is_settled: false,
            waiting: Vec::new(),
            found_something: false,
            given: 0,
        }
    }

    fn block_in(&self, order: &Order, rows: &Rows, reading: &Reading) -> Record {
        let groups =
            rows.groups.iter().map(|group: &ReadGroup| order.map(|channel| group[channel])).collect();
        decode(&Rows { groups, ..*rows }, in_order(reading, order), self.needs_crcs)
    }

    /// The block in whichever direction verifies it, where only the ECC can tell.
    fn block(&mut self, rows: &Rows, reading: &Reading) -> Record {
        let forward = self.block_in_any_order(rows, reading);
        let Some(turned) = rows.turned_round().filter(|_| reading.is_backward.is_none()) else {
            return forward;
        };
        let backward = self.block_in(&self.order, &turned, reading);
        let is_read = forward.damage.is_none() || backward.damage.is_none();
        let backward = if is_read { backward } else { self.block_in_any_order(&turned, reading) };
        let is_backward = forward.damage.is_some() && backward.damage.is_none();
        let mut record = if is_backward { backward } else { forward };
        record.reading.is_backward = record.damage.is_none().then_some(is_backward);
        record
    }

    /// The block in the order so far, or else in the one other that verifies it.
    fn block_in_any_order(&mut self, rows: &Rows, reading: &Reading) -> Record {
        let record = self.block_in(&self.order, rows, reading);
        if record.damage.is_none() {
            return record;
        }
        let others = order::others(&rows.groups, self.order);
        let tried = others.iter().map(|order| (order, self.block_in(order, rows, reading)));
        let (mut verified, failed): (Vec<_>, Vec<_>) = tried.partition(|(_, record)| record.damage.is_none());
        verified.dedup_by(|a, b| a.1.data == b.1.data);
        // Many groups that suit one order prove it, even if the block is bad.
        let is_proven = others.len() == 1 && rows.groups.len() >= 16;
        match <[_; 1]>::try_from(if verified.is_empty() && is_proven { failed } else { verified }) {
            Ok([(order, record)]) => {
                self.order = *order;
                record
            }
            Err(_) => record,
        }
    }

    /// A tape mark, or the ARA burst. Which tracks are erased tells them apart where their lengths do not.
    fn tone(&self, live: &[bool; TRACKS], sighting: &Sighting) -> (Kind, Option<DamageState>) {
        let lacks = |erased: [usize; 3]| {
            (0..TRACKS).all(|track| !(live[self.order[track]] && erased.contains(&TRACK_NUMBERS[track])))
        };
        let is_at_an_end = !self.found_something || sighting.is_cut;
        match live.iter().filter(|&&is_live| is_live).count() {
            _ if sighting.cells > LONGEST_MARK => (Kind::AraBurst, None),
            _ if lacks(ERASED_IN_MARK) => (Kind::Mark, None),
            _ if is_at_an_end && lacks(ERASED_IN_ARA_ID) => (Kind::AraBurst, None),
            8.. if sighting.is_cut => (Kind::AraBurst, None),
            8.. => (Kind::Block, Some(DamageState::Uncorrectable)),
            _ => (Kind::Mark, Some(DamageState::Unverified)),
        }
    }

    fn record(&mut self, sighting: &Sighting) -> Record {
        let (kind, damage) = match &sighting.content {
            Content::Block(rows) => {
                let mut record = self.block(rows, &sighting.reading);
                if record.damage.is_some() && sighting.is_cut && (rows.lacks_head || rows.lacks_trailer) {
                    record.damage = Some(DamageState::Partial);
                }
                return record;
            }
            Content::Tone(live) => self.tone(live, sighting),
            Content::Unreadable => {
                (Kind::Block, Some(if sighting.is_cut { DamageState::Partial } else { DamageState::Missing }))
            }
            Content::IdBurst => (Kind::IdBurst, None),
            Content::Noise => (Kind::Noise, None),
        };
        let mut record =
            Record { kind, data: Vec::new(), damage, reading: in_order(&sighting.reading, &self.order) };
        if kind == Kind::Block {
            let bytes = sighting.cells.saturating_sub(195) / GROUP_ROWS * GROUP_BYTES;
            record.data = vec![0; bytes.clamp(1, LONGEST_BLOCK)];
            record.reading.failed.push(Check::Framing);
        }
        record
    }

    fn give(&mut self, record: Record, origin: Origin, out: &mut Vec<Packet<Record>>) {
        self.found_something |=
            record.reading.groups > record.reading.groups_lost || record.kind == Kind::Mark;
        if self.order != order::USUAL && record.kind == Kind::Block && record.damage.is_none() {
            self.ledger
                .note(format!("the channels hold the tracks in the order {}", describe_order(&self.order)));
        }
        let origin =
            Origin { index: self.given, span: record.reading.samples.clone(), clock: None, ..origin };
        self.given += 1;
        out.push(Packet { payload: record, origin });
    }

    fn refuse_other_codes(&self) -> Result<()> {
        let is_whole = |(sighting, _): &(Sighting, Origin)| matches!(&sighting.content, Content::Block(rows) if !rows.lacks_head && !rows.lacks_trailer);
        if self.waiting.iter().any(is_whole) {
            return Ok(());
        }
        let codes: Vec<OtherCode> =
            self.waiting.iter().filter_map(|(_, origin)| other_codes::of(origin.burst.as_ref()?)).collect();
        match codes.iter().max_by_key(|&code| codes.iter().filter(|&other| other == code).count()) {
            Some(&code) => Err(Unsupported(code).into()),
            None => Ok(()),
        }
    }

    fn settle(&mut self, out: &mut Vec<Packet<Record>>) {
        self.is_settled = true;
        for (sighting, origin) in std::mem::take(&mut self.waiting) {
            let record = self.record(&sighting);
            self.give(record, origin, out);
        }
    }
}

impl Serial for Decoder {
    type In = Packet<Sightings>;
    type Out = Packet<Record>;

    fn feed(&mut self, packets: &[Packet<Sightings>], out: &mut Vec<Packet<Record>>) -> Result<()> {
        for (sighting, origin) in
            packets.iter().flat_map(|packet| packet.payload.0.iter().map(|own| (own, &packet.origin)))
        {
            let record = self.record(sighting);
            if self.is_settled || (record.kind == Kind::Block && record.damage.is_none()) {
                self.settle(out);
                self.give(record, origin.clone(), out);
                continue;
            }
            // Only what may be read again, or be of another code, needs its samples.
            let burst =
                origin.burst.clone().filter(|_| record.kind == Kind::Block || record.kind == Kind::Mark);
            self.waiting.push((sighting.clone(), Origin { burst, ..origin.clone() }));
            let blocks = self.waiting.iter().filter(|(_, origin)| origin.burst.is_some());
            if blocks.clone().count() >= MOST_WAITING
                || blocks.map(|(own, _)| own.cells).sum::<usize>() > 1 << 20
                || self.waiting.len() > 4096
            {
                self.refuse_other_codes()?;
                self.settle(out);
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Record>>) -> Result<()> {
        self.refuse_other_codes()?;
        let mut last = Vec::new();
        let has_signal = self.given > 0 || !self.waiting.is_empty();
        self.settle(&mut last);
        if !self.found_something {
            return Err(NoRecording::without_blocks(has_signal).into());
        }
        out.append(&mut last);
        Ok(())
    }
}
