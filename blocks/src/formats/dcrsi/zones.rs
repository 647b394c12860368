//! From corrected scans to the user zones among them.

use std::mem::discriminant;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::sat::{AUXILIARY_BYTES, COUNTDOWN, Sat, Zone};
use super::time_code::TimeSurvey;
use super::*;
use crate::failure::NoRecording;
use crate::output::{Ledger, Output};
use crate::packet::{Confidence, Packet, Word, Words};
use crate::runtime::Serial;

/// A time code that leaps further than this marks a recording that was appended.
const PAUSE_MS: u64 = 100;

/// The scans of the zones (Table 2).
const PRE_RECORD_SCANS: [u64; 2] = [2801, 3996];
const POST_RECORD_SCANS: u64 = 2955;

/// The scans of unknown zone that may wait for one that is known.
const MOST_WAITING: usize = 256;

/// A recording in the report.
#[derive(Debug, Serialize)]
struct Recording {
    offset: u64,
    length: u64,
    sample: u64,
    address: Option<u64>,
    time_ms: Option<u64>,
    /// It follows the one before with no zones between.
    appended: bool,
    pre_record: bool,
    post_record: bool,
    /// The scans of those zones, unless the capture may have cut them short.
    pre_record_scans: Option<u64>,
    post_record_scans: Option<u64>,
}

/// The scans of one zone so far.
#[derive(Clone, Copy, Debug, Default)]
struct ZoneLength {
    scans: u64,
    /// It follows another zone. A deck may be started or stopped within one.
    has_start: bool,
}

/// Passes on the user bytes of the user zones, and lists each recording.
///
/// A scan whose zone cannot be read counts as the user's if it lies next to a user scan, unless the countdown
/// before the user zone rules that out. So no loss goes unlisted. Unless it must be the user's, it is listed whole.
pub struct DcrsiZones {
    ledger: Ledger,
    auxiliary: Option<Output>,
    zone: Option<Zone>,
    /// The address of the user zone, as the last scan's countdown gave it and as two in a row have.
    user_start: [Option<u64>; 2],
    /// The recording starts with scans that may belong to the zone before, so its offsets are a guess.
    is_unplaced: bool,
    waiting: Vec<Packet<Words>>,
    recording: Option<Recording>,
    /// The last one, while its post-record zone is counted.
    ended: Option<Recording>,
    zone_length: ZoneLength,
    last_time_ms: Option<u64>,
    times: TimeSurvey,
    /// The last pre-record scan bears the count 0.
    counts_to_zero: bool,
    bytes: u64,
    /// Which channel of how many.
    channel: (u64, u64),
}

/// The user bytes of a scan. The unverified ones are made one run, since the interleave scatters them.
fn user_part(scan: &Word) -> Word {
    let user = Word::with_confidence(without_checks(&scan.bytes), without_checks(&scan.confidence));
    Word { corrected: scan.corrected, ..user.with_one_unverified_run() }
}

impl DcrsiZones {
    /// `auxiliary` gets nine bytes for each scan of the output.
    pub fn new(ledger: Ledger, auxiliary: Option<Output>) -> Self {
        DcrsiZones {
            ledger,
            auxiliary,
            zone: None,
            user_start: [None; 2],
            is_unplaced: false,
            waiting: Vec::new(),
            recording: None,
            ended: None,
            zone_length: ZoneLength::default(),
            last_time_ms: None,
            times: TimeSurvey::default(),
            counts_to_zero: false,
            bytes: 0,
            channel: (0, 1),
        }
    }

    /// Makes it one of the two channels of a type 3 recorder. The first lists the recordings for both.
    pub fn of_two(self, channel: u64) -> Self {
        DcrsiZones { channel: (channel, 2), ..self }
    }

    /// Takes the time code to be of this kind, whatever the scans show.
    pub fn with_time_code(mut self, time_code: TimeCode) -> Self {
        self.times.found = Some(time_code);
        self
    }

    /// A countdown has 100 steps, so its start shows where it will end, and so does its end.
    fn mind_countdown(&mut self, sat: &Sat, address: Option<u64>) {
        let is_expected = address.is_some() && address == self.user_start[1];
        let next = address.map(|address| (address + 1) % ADDRESSES);
        let is_last = self.counts_to_zero && next.is_some() && next == self.user_start[1];
        let is_user = sat.is_verified() && sat.zone() == Some(Zone::User);
        let is_first = self.zone == Some(Zone::PreRecord(COUNTDOWN + 1)) && self.waiting.is_empty();
        let counts_to_zero = match sat.countdown() {
            Some(0) if sat.is_verified() || is_expected => true,
            // The count 0 was due, as in the recording before.
            None if is_user && is_last => false,
            None if is_user && is_expected => self.counts_to_zero,
            Some(count) if is_first && sat.is_verified() && count + 1 >= COUNTDOWN => count < COUNTDOWN,
            _ => return,
        };
        if counts_to_zero != std::mem::replace(&mut self.counts_to_zero, counts_to_zero) {
            self.user_start = [None; 2];
        }
        let reading = format!(
            "the countdown before the user zone ends at {}",
            if counts_to_zero { "00" } else { "01" }
        );
        self.ledger.settled("countdown", reading, !counts_to_zero);
    }

    /// What a scan says of its zone, checked against the countdown and the zone before.
    fn zone_of(&mut self, sat: &Sat, address: Option<u64>) -> Option<Zone> {
        self.mind_countdown(sat, address);
        if let Some((count, address)) = sat.countdown().zip(address) {
            let start = (address + count + u64::from(self.counts_to_zero)) % ADDRESSES;
            let is_last = count == 0 && self.counts_to_zero;
            if self.user_start[0].replace(start) == Some(start) || sat.is_verified() || is_last {
                self.user_start[1] = Some(start);
            }
        }
        let ahead =
            self.user_start[1].zip(address).map(|(start, address)| (start + ADDRESSES - address) % ADDRESSES);
        match (sat.zone(), ahead) {
            (_, Some(scans @ 1..=100)) => Some(Zone::PreRecord(scans)),
            (Some(Zone::PreRecord(_)) | None, Some(0)) => Some(Zone::User),
            (Some(Zone::User), _) if self.zone == Some(Zone::PostRecord) && !sat.is_verified() => None,
            (zone, _) => zone,
        }
    }

    fn end_recording(&mut self, post_record: bool) -> Result<()> {
        self.is_unplaced = false;
        let (Some(recording), (0, channels)) = (self.recording.take(), self.channel) else { return Ok(()) };
        let offset = channels * recording.offset;
        let length = channels * (self.bytes - recording.offset);
        self.ended = Some(Recording { offset, length, post_record, ..recording });
        if post_record { Ok(()) } else { self.list_ended(false) }
    }

    /// Lists the recording that has ended. The capture `has_end` of its post-record zone if another zone follows.
    fn list_ended(&mut self, has_end: bool) -> Result<()> {
        let Some(recording) = self.ended.take() else { return Ok(()) };
        let scans = self.zone_length.scans;
        let is_whole = recording.post_record && (has_end || scans >= POST_RECORD_SCANS);
        self.ledger.add_recording(&Recording { post_record_scans: is_whole.then_some(scans), ..recording })
    }

    /// Counts the scans that wait, of which the last is in the zone `next`. Its length is kept for the user zone's first scan.
    fn count_zone(&mut self, next: Zone) -> Result<()> {
        let scans =
            self.waiting.iter().map(|scan| 1 + scan.payload.missing_before / (BLOCKS * BLOCK_BYTES) as u64);
        let scans: u64 = scans.sum();
        if self.zone.is_some_and(|zone| discriminant(&zone) == discriminant(&next)) {
            self.zone_length.scans += scans;
            return Ok(());
        }
        self.list_ended(true)?;
        if next != Zone::User {
            self.zone_length = ZoneLength { scans, has_start: self.zone.is_some() };
        }
        Ok(())
    }

    fn deliver(
        &mut self,
        mut scan: Packet<Words>,
        missing: u64,
        pre_record: bool,
        out: &mut Vec<Packet<Words>>,
    ) -> Result<()> {
        let sat = Sat::read(&scan.payload.words[0]);
        let sample = scan.origin.span.start;
        let track = scan.origin.track.get_or_insert_default();
        let time_ms = sat.time_code().map(|code| self.times.found.unwrap_or_default().milliseconds(code));
        let sure_time = time_ms.filter(|_| sat.is_verified());
        let appended = self.recording.is_some()
            && sure_time
                .zip(self.last_time_ms)
                .is_some_and(|(now, last)| now.abs_diff(last) > PAUSE_MS + missing);
        self.last_time_ms = sure_time;
        if appended {
            self.end_recording(false)?;
        }
        // The code has checked a scan's address since it was ordered, but not that its pass is of this tape.
        track.unplaced = self.is_unplaced || (track.unplaced && !track.captures.is_empty());
        track.starts_segment = self.recording.is_none() && !appended;
        let address = track.address;
        let ZoneLength { scans, has_start } = self.zone_length;
        self.recording.get_or_insert(Recording {
            offset: self.bytes,
            length: 0,
            sample,
            address,
            time_ms,
            appended,
            pre_record,
            post_record: false,
            pre_record_scans: (pre_record
                && !appended
                && (has_start || scans >= PRE_RECORD_SCANS[1] || scans == PRE_RECORD_SCANS[0]))
                .then_some(scans),
            post_record_scans: None,
        });
        track.time_code_ms = time_ms;
        track.auxiliary = Some(sat.auxiliary().to_vec());
        track.labels_verified = sat.is_verified();

        if let Some(output) = &mut self.auxiliary {
            (0..missing).try_for_each(|_| output.write(&[0; AUXILIARY_BYTES]))?;
            output.write(&sat.auxiliary())?;
        }
        self.bytes += (missing + 1) * USER_BYTES as u64;
        scan.payload.words = vec![user_part(&scan.payload.words[0])];
        scan.payload.missing_before = missing * USER_BYTES as u64;
        out.push(scan);
        Ok(())
    }

    /// Settles the scans that wait, of which the last has the zone `next`, if that is known.
    fn settle(&mut self, next: Option<Zone>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        next.into_iter().try_for_each(|next| self.count_zone(next))?;
        let borders_on_user = self.zone == Some(Zone::User) || next == Some(Zone::User);
        let leads_to_user =
            next == Some(Zone::User) && matches!(self.zone, Some(Zone::User | Zone::PreRecord(_)));
        let pre_record = matches!(self.zone, Some(Zone::PreRecord(_)));
        let mut too_early =
            if let Some(Zone::PreRecord(scans)) = self.zone { scans.saturating_sub(1) } else { 0 };
        let scans = std::mem::take(&mut self.waiting);
        let count = scans.len();
        let is_unsure = count > 1 || scans.iter().any(|scan| scan.payload.missing_before > 0);
        self.is_unplaced |=
            pre_record && next == Some(Zone::User) && is_unsure && self.user_start[1].is_none();
        for (n, mut scan) in scans.into_iter().enumerate() {
            let missing = scan.payload.missing_before / (BLOCKS * BLOCK_BYTES) as u64;
            let own_zone = next.filter(|_| n + 1 == count);
            let lost = if borders_on_user { missing.saturating_sub(too_early) } else { 0 };
            if own_zone.map_or(borders_on_user && too_early <= missing, |zone| zone == Zone::User) {
                // Its bytes may be right and yet those of another zone.
                if own_zone.is_none() && !leads_to_user {
                    for sure in &mut scan.payload.words[0].confidence {
                        *sure = Confidence::UNCHECKED.min(*sure);
                    }
                }
                self.deliver(scan, lost, pre_record, out)?;
            } else {
                scan.origin.track.iter().for_each(|track| self.ledger.add_sighting(track));
                // A hole that runs into another zone may have held user scans.
                if let Some(lost) = lost.checked_sub(1) {
                    scan.payload.words = vec![Word::new(vec![0; BLOCKS * BLOCK_BYTES], Confidence::ERASED)];
                    scan.origin.track = scan.origin.track.map(|track| track.missing_before(1).into());
                    self.deliver(scan, lost, pre_record, out)?;
                }
            }
            too_early = too_early.saturating_sub(missing + 1);
        }
        if next.is_some_and(|zone| zone != Zone::User) {
            self.end_recording(next == Some(Zone::PostRecord))?;
        }
        self.zone =
            next.or(self.zone.map(|zone| if pre_record { Zone::PreRecord(too_early + 1) } else { zone }));
        Ok(())
    }

    fn take_due(&mut self, has_ended: bool, out: &mut Vec<Packet<Words>>) -> Result<()> {
        while let Some(scan) = self.times.pop(has_ended) {
            self.take(scan, out)?;
        }
        Ok(())
    }

    fn take(&mut self, scan: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        if scan.origin.track.as_ref().is_some_and(|track| track.starts_segment) {
            self.settle(None, out)?;
            self.list_ended(false)?;
            self.end_recording(false)?;
            self.zone = None;
            self.user_start = [None; 2];
        }
        let zone = self.zone_of(
            &Sat::read(&scan.payload.words[0]),
            scan.origin.track.as_ref().and_then(|track| track.address),
        );
        self.waiting.push(scan);
        if zone.is_some() || self.waiting.len() > MOST_WAITING {
            self.settle(zone, out)?;
        }
        Ok(())
    }
}

impl Serial for DcrsiZones {
    type In = Packet<Words>;
    type Out = Packet<Words>;

    fn feed(&mut self, scans: &[Packet<Words>], out: &mut Vec<Packet<Words>>) -> Result<()> {
        scans.iter().try_for_each(|scan| self.feed_one(scan.clone(), out))
    }

    fn feed_one(&mut self, scan: Packet<Words>, out: &mut Vec<Packet<Words>>) -> Result<()> {
        let words = &scan.payload.words;
        ensure!(
            words.len() == 1 && words[0].bytes.len() == BLOCKS * BLOCK_BYTES,
            "a scan is one word of {} bytes",
            BLOCKS * BLOCK_BYTES
        );
        self.times.push(scan, &self.ledger);
        self.take_due(false, out)
    }

    fn finish(&mut self, out: &mut Vec<Packet<Words>>) -> Result<()> {
        self.take_due(true, out)?;
        self.settle(None, out)?;
        ensure!(self.bytes > 0, NoRecording::because("there are DCRsi scans, but none from a user zone"));
        self.list_ended(false)?;
        self.end_recording(false)
    }
}
