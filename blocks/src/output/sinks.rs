//! The blocks that write data.

use anyhow::Result;
use serde::Serialize;

use super::{DamageState, Ledger, Output};
use super::{Entry, hex, rounded};
use crate::packet::{Confidence, Packet, Track, Words};
use crate::runtime::Sink;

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
}

/// A track in the report.
#[derive(Serialize)]
struct Details {
    address: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    track_set: Option<u64>,
    head: u64,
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
    attempts: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    captures: Vec<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    identification: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time_code_ms: Option<u64>,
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
        DataSink {
            output,
            ledger,
            rate,
            unit: "track",
            heads: 1,
            offset: 0,
            waiting: Vec::new(),
            most_waiting: 0,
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
        DataSink { unit: "scan", ..self }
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
        static ZEROS: [u8; 1 << 16] = [0; 1 << 16];
        self.ledger.add_damage(self.offset, length, DamageState::Missing)?;
        (0..length)
            .step_by(ZEROS.len())
            .try_for_each(|done| self.write(&ZEROS[..(length - done).min(ZEROS.len() as u64) as usize]))
    }

    /// Lists what is not verified in the words that come next, and tells whether there was none.
    fn list_damage(&self, words: &Words, track: Option<&Track>) -> Result<bool> {
        let (mut offset, mut verified) = (self.offset, true);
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

    fn list_track(&self, packet: &Packet<Words>, track: &Track, verified: bool) -> Result<()> {
        let span = &packet.origin.span;
        if track.starts_segment {
            self.ledger.add_segment(span.start, track.address)?;
        }
        let details = Details {
            address: track.address,
            track_set: track.track_set,
            head: track.address.unwrap_or(self.offset / packet.payload.byte_count().max(1) as u64)
                % self.heads,
            offset: self.offset,
            length: packet.payload.byte_count() as u64,
            verified,
            partial: track.partial,
            sample: span.start,
            samples: span.end.saturating_sub(span.start),
            time_s: self
                .rate
                .filter(|_| track.captures.first() <= Some(&0))
                .map(|rate| rounded(span.start as f64 / rate, 9)),
            samples_per_bit: rounded(track.samples_per_cell, 4),
            snr_db: track.snr_db.map(|snr| rounded(snr.into(), 1)),
            inner_corrected: track.inner_corrected,
            rows_lost: track.rows_lost,
            outer_corrected: packet.payload.words.iter().map(|word| word.corrected).sum(),
            profile: track.profile.clone(),
            attempts: track.attempts,
            captures: track.captures.clone(),
            identification: track.identification.as_deref().map(hex),
            time_code_ms: track.time_code_ms,
            auxiliary: track.auxiliary.as_deref().map(hex),
            auxiliary_text: track
                .auxiliary
                .clone()
                .filter(|bytes| bytes.iter().all(|byte| (b' '..=b'~').contains(byte)))
                .and_then(|bytes| String::from_utf8(bytes).ok()),
            auxiliary_verified: track.labels_verified,
        };
        if let Some(address) = track.address {
            let missing = packet.payload.missing_before / details.length.max(1);
            self.ledger.want_again(address.saturating_sub(missing)..address + u64::from(!verified))?;
        }
        self.ledger.set_snr(details.head as usize, track.snr_db);
        self.ledger.add_sighting(track);
        let corrected_bytes = u64::from(details.inner_corrected + details.outer_corrected);
        self.ledger.add_track(Entry { unit: self.unit, details: &details, verified, corrected_bytes })
    }
}

impl Sink for DataSink {
    type In = Packet<Words>;

    fn feed(&mut self, packets: &[Packet<Words>]) -> Result<()> {
        for packet in packets {
            if packet.payload.missing_before > 0 {
                self.write_missing(packet.payload.missing_before)?;
            }
            let track = packet.origin.track.as_deref();
            let verified = self.list_damage(&packet.payload, track)?;
            if let Some(track) = track {
                self.list_track(packet, track, verified)?;
            }
            self.write(
                &packet.payload.words.iter().map(|word| &word.bytes[..]).collect::<Vec<_>>().concat(),
            )?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.output.write(&std::mem::take(&mut self.waiting))
    }
}
