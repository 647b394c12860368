//! The blocks that write data.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::{Admission, Entry, Position, hex, rounded, time_of};
use super::{DamageState, Ledger, Output};
use crate::failure::NoRecording;
use crate::packet::{Confidence, Packet, Track, Words};
use crate::runtime::Sink;

/// So many zeros, a piece at a time.
pub(crate) fn zeros(count: u64) -> impl Iterator<Item = &'static [u8]> {
    static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
    (0..count).step_by(ZEROS.len()).map(move |done| &ZEROS[..(count - done).min(ZEROS.len() as u64) as usize])
}

/// Writes a stream of bytes as it is.
pub struct ByteSink(pub Output);

impl Sink for ByteSink {
    type In = u8;

    fn feed(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write(bytes)
    }
}

/// Writes recovered data, and enters in the ledger each track and each byte that is not verified.
pub struct DataSink {
    output: Output,
    ledger: Ledger,
    rate: Option<f64>,
    unit: &'static str,
    heads: u64,
    offset: u64,
    /// The bytes that wait to be written, and how many may.
    waiting: Vec<u8>,
    most_waiting: usize,
    /// The surest byte that has come, if any has.
    surest: Option<Confidence>,
    needs_data: bool,
}

/// A track in the report.
#[derive(Serialize)]
struct Details {
    address: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    track_set: Option<u64>,
    head: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    channel: Option<usize>,
    offset: u64,
    length: u64,
    verified: bool,
    partial: bool,
    sample: u64,
    samples: u64,
    time_s: Option<f64>,
    samples_per_bit: f64,
    snr_db: Option<f64>,
    inner_corrected: u32,
    rows_lost: u32,
    outer_corrected: u32,
    profile: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    dropouts_at: Option<Vec<u32>>,
    attempts: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    captures: Vec<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    identification: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time_code_ms: Option<u64>,
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    fields: serde_json::Map<String, serde_json::Value>,
    auxiliary: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    auxiliary_text: Option<String>,
    auxiliary_verified: bool,
}

fn damage_state(confidence: Confidence, track: Option<&Track>) -> Option<DamageState> {
    match confidence {
        _ if confidence >= Confidence::VERIFIED => {
            track.filter(|track| track.unplaced).map(|_| DamageState::Unplaced)
        }
        _ if track.is_some_and(|track| track.partial) => Some(DamageState::Partial),
        Confidence::ERASED if track.is_some_and(|track| track.missing) => Some(DamageState::Missing),
        Confidence::ERASED => Some(DamageState::Uncorrectable),
        _ => Some(DamageState::Unverified),
    }
}

impl DataSink {
    /// `rate` is the capture's sample rate, which puts times in the report.
    pub fn new(output: Output, ledger: Ledger, rate: Option<f64>) -> Self {
        let offset = ledger.totals().bytes;
        DataSink {
            output,
            ledger,
            rate,
            unit: "track",
            heads: 1,
            offset,
            waiting: Vec::new(),
            most_waiting: 0,
            surest: None,
            needs_data: false,
        }
    }

    /// Gathers short packets into longer writes, for when nobody waits for each.
    pub fn buffered(self) -> Self {
        DataSink { most_waiting: 1 << 17, ..self }
    }

    /// The tracks go to so many heads in turn.
    pub fn with_heads(self, heads: u64) -> Self {
        DataSink { heads: heads.max(1), ..self }
    }

    /// Calls its tracks scans.
    pub fn of_scans(self) -> Self {
        self.of_unit("scan")
    }

    /// Calls its tracks by this name.
    pub fn of_unit(self, unit: &'static str) -> Self {
        DataSink { unit, ..self }
    }

    /// Fails at the end if no byte has come.
    #[doc(hidden)]
    pub fn needing_data(self, needs_data: bool) -> Self {
        DataSink { needs_data, ..self }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        if self.waiting.len() + bytes.len() > self.most_waiting {
            self.output.write(&self.waiting)?;
            self.waiting.clear();
        }
        if bytes.len() > self.most_waiting {
            self.output.write(bytes)?;
        } else {
            self.waiting.extend_from_slice(bytes);
        }
        self.ledger.add_bytes(bytes);
        self.offset += bytes.len() as u64;
        Ok(())
    }

    fn write_missing(&mut self, length: u64) -> Result<()> {
        self.ledger.add_damage(self.offset, length, DamageState::Missing)?;
        zeros(length).try_for_each(|piece| self.write(piece))
    }

    /// Lists what is not verified in the words that come next, and tells whether there was none.
    fn list_damage(&self, words: &Words, track: Option<&Track>) -> Result<bool> {
        let mut offset = self.offset;
        let mut verified = true;
        for word in &words.words {
            if damage_state(word.weakest(), track).is_some() {
                let mut start = offset;
                for run in word.confidence.chunk_by(|a, b| a == b) {
                    if let Some(state) = damage_state(run[0], track) {
                        self.ledger.add_damage(start, run.len() as u64, state)?;
                        verified = false;
                    }
                    start += run.len() as u64;
                }
            }
            offset += word.bytes.len() as u64;
        }
        Ok(verified)
    }

    /// Writes and lists what comes before a packet, and tells whether the packet is wanted.
    fn lead_up_to(&mut self, packet: &Packet<Words>, track: Option<&Track>) -> Result<bool> {
        let missing = packet.payload.missing_before;
        let bytes = packet.payload.byte_count() as u64;
        let address = track.and_then(|track| track.address);
        let mut position = Position {
            sample: packet.origin.span.start,
            address,
            time_code_ms: track.filter(|track| track.labels_verified).and_then(|track| track.time_code_ms),
            starts_segment: track.is_some_and(|track| track.starts_segment),
        };
        let admission = self.ledger.admit(position, missing, bytes)?;
        match admission {
            Admission::Dropped => return Ok(false),
            Admission::First { starts_segment } => position.starts_segment = starts_segment,
            _ if missing > 0 => {
                self.write_missing(missing)?;
                if let Some(address) = address {
                    self.ledger.want_again(address.saturating_sub(missing / bytes.max(1))..address)?;
                }
            }
            _ => {}
        }
        if admission == Admission::Next {
            return Ok(false);
        }
        self.ledger.pass(position, [0; 2], &mut self.output, |output| {
            output.write(&std::mem::take(&mut self.waiting))
        })?;
        if position.starts_segment {
            self.ledger.add_segment(position.sample, address)?;
        }
        Ok(true)
    }

    fn list_track(&self, packet: &Packet<Words>, track: &Track, verified: bool) -> Result<()> {
        let span = &packet.origin.span;
        let length = packet.payload.byte_count() as u64;
        let is_text = |bytes: &Vec<u8>| bytes.iter().all(|byte| (b' '..=b'~').contains(byte));
        let turn = track.address.unwrap_or(self.offset / length.max(1));
        let details = Details {
            address: track.address,
            track_set: track.track_set,
            head: track.channel.map_or(turn % self.heads, |channel| channel as u64),
            channel: track.channel,
            offset: self.offset,
            length,
            verified,
            partial: track.partial,
            sample: span.start,
            samples: span.end.saturating_sub(span.start),
            time_s: time_of(span.start, self.rate, &track.captures),
            samples_per_bit: rounded(track.samples_per_cell, 4),
            snr_db: track.snr_db.map(|snr| rounded(snr.into(), 1)),
            inner_corrected: track.inner_corrected,
            rows_lost: track.rows_lost,
            outer_corrected: packet.payload.words.iter().map(|word| word.corrected).sum(),
            profile: track.profile.clone(),
            dropouts_at: track.dropouts_at.clone(),
            attempts: track.attempts,
            captures: track.captures.clone(),
            identification: track.identification.as_deref().map(hex),
            time_code_ms: track.time_code_ms,
            fields: track.fields.iter().map(|(name, value)| (name.clone(), (*value).into())).collect(),
            auxiliary: track.auxiliary.as_deref().map(hex),
            auxiliary_text: track.auxiliary.clone().filter(is_text).and_then(|text| text.try_into().ok()),
            auxiliary_verified: track.labels_verified,
        };
        if let Some(address) = track.address {
            self.ledger.want_again(address..address + u64::from(!verified))?;
        }
        self.ledger.set_snr(details.head as usize, track.snr_db);
        let heads = if track.channel.is_some() { 0 } else { self.heads as usize };
        self.ledger.add_envelope(details.head as usize, heads, &track.envelope);
        self.ledger.add_sighting(track);
        let corrected_bytes = u64::from(details.inner_corrected + details.outer_corrected);
        self.ledger.add_track(Entry { unit: self.unit, details: &details, verified, corrected_bytes })
    }
}

impl Sink for DataSink {
    type In = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>]) -> Result<()> {
        for packet in packets {
            let track = packet.origin.track.as_deref();
            if self.surest <= Some(Confidence::UNCHECKED) {
                let all = packet.payload.words.iter().flat_map(|word| &word.confidence);
                self.surest = self.surest.max(all.max().copied());
            }
            if !self.lead_up_to(packet, track)? {
                continue;
            }
            let verified = self.list_damage(&packet.payload, track)?;
            if let Some(track) = track {
                self.list_track(packet, track, verified)?;
            }
            let pieces: Vec<&[u8]> = packet.payload.words.iter().map(|word| &word.bytes[..]).collect();
            self.write(&pieces.concat())?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.output.write(&std::mem::take(&mut self.waiting))?;
        ensure!(!self.needs_data || self.surest.is_some(), NoRecording::without_frames(false));
        if self.surest == Some(Confidence::UNCHECKED) {
            self.ledger.note("no check covers this data, so none of it is verified");
        }
        Ok(())
    }
}
