//! Writing a tape image, and accounting for each record.

use anyhow::Result;
use serde_json::{Value, json};

use super::image::Encoder;
use super::{Kind, Measured, Record, TrackFigures};
use crate::dsp::quantile;
use crate::output::{Admission, DamageState, Entry, Ledger, Output, Position, rounded, time_of};
use crate::packet::{Packet, Track};
use crate::runtime::Sink;

/// Writes records as a SIMH image, with each block that is not verified flagged as bad and listed whole.
pub struct TapSink {
    output: Output,
    encoder: Encoder,
    ledger: Ledger,
    rate: Option<f64>,
    /// The blocks and marks so far, and the marks.
    records: u64,
    marks: u64,
    /// The same with those outside the window.
    seen: u64,
}

fn figures(track: &TrackFigures) -> Value {
    let round = |value: Option<f32>, decimals| value.map(|value| rounded(value.into(), decimals));
    json!({
        "track": track.track, "channel": track.channel, "level": round(Some(track.level), 4),
        "snr_db": round(track.snr_db, 1), "skew": round(track.skew, 2), "wrong": track.wrong, "unread": track.unread,
    })
}

impl TapSink {
    /// `rate` is the capture's sample rate, which puts times in the report.
    pub fn new(output: Output, ledger: Ledger, rate: Option<f64>) -> Self {
        let [records, marks] = ledger.inherited_counts();
        TapSink { output, encoder: Encoder::Simh, ledger, rate, records, marks, seen: records }
    }

    /// Writes an AWS image instead. That flags no block, so only the report tells which are bad.
    pub fn of_aws(self) -> Self {
        // Each header has the length of the block before it, which a checkpoint does not keep.
        self.ledger.forgo_checkpoints();
        TapSink { encoder: Encoder::AWS, ..self }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.ledger.add_bytes(bytes);
        self.output.write(bytes)
    }

    fn is_wanted(&mut self, record: &Record) -> Result<bool> {
        if !record.is_content() {
            return Ok(self.ledger.is_within_window());
        }
        let sample = record.reading.samples.start;
        let position = Position { sample, address: Some(self.seen), ..Position::default() };
        self.seen += 1;
        let is_wanted =
            matches!(self.ledger.admit(position, 0, 0)?, Admission::First { .. } | Admission::Kept);
        if is_wanted {
            self.ledger.pass(position, [self.records, self.marks], &mut self.output, |_| Ok(()))?;
        }
        Ok(is_wanted)
    }

    fn enter(&mut self, record: &Record, length: u64) -> Result<()> {
        let reading = &record.reading;
        let offset = self.ledger.totals().bytes;
        let address = self.records;
        let sample = reading.samples.start;
        let samples = reading.samples.end.saturating_sub(reading.samples.start);
        let time = time_of(sample, self.rate, &reading.captures);
        if !record.is_content() {
            return self.ledger.add_burst(&json!({ "kind": record.kind, "offset": offset, "sample": sample, "samples": samples, "time_s": time }));
        }
        if address == 0 {
            self.ledger.add_segment(sample, Some(0))?;
        }
        if let Some(state) = record.damage {
            if self.encoder != Encoder::Simh {
                self.ledger
                    .note("an AWS image cannot flag a bad block, so only the report tells which they are");
            }
            self.ledger.add_damage(offset, length, state)?;
            self.ledger.want_again(address..address + 1)?;
        }
        let snrs =
            || reading.tracks.iter().filter_map(|track| track.snr_db).filter(|_| record.kind == Kind::Block);
        let snr_db = snrs().next().map(|_| quantile(snrs(), 0.5));
        if snr_db.is_some() {
            for track in &reading.tracks {
                self.ledger.set_snr(track.track.saturating_sub(1), track.snr_db);
            }
        }
        let mut details = json!({
            "address": address, "kind": record.kind, "file": self.marks + 1, "offset": offset, "length": length,
            "bytes": record.data.len(), "verified": record.damage.is_none(), "failed": reading.failed,
            "partial": record.damage == Some(DamageState::Partial), "sample": sample, "samples": samples, "time_s": time,
            "samples_per_bit": reading.samples_per_cell.map(|cell| rounded(cell, 4)),
            "snr_db": snr_db.map(|snr| rounded(snr.into(), 1)), "groups": reading.groups,
            "groups_lost": reading.groups_lost, "corrected": reading.corrected, "attempts": reading.attempts,
            "heads": reading.tracks.iter().map(figures).collect::<Vec<_>>(),
        });
        let Measured { cell_range, skew, peak_shift, bad_tracks } = reading.measured;
        let round = |value: f32| rounded(value.into(), 3);
        details["measured"] = json!({
            "cell_range": cell_range.map(|range| range.map(round)), "skew": skew.map(round),
            "peak_shift": peak_shift.map(round), "bad_tracks": bad_tracks,
        });
        if let Some(algorithm) = reading.compression {
            details["compression"] = algorithm.into();
        }
        if let Some(parity) = reading.parity {
            details["parity"] = json!(parity);
        }
        if !reading.captures.is_empty() {
            details["captures"] = reading.captures.clone().into();
        }
        if let Some(samples_per_cell) = reading.samples_per_cell.filter(|_| reading.groups > 0) {
            self.ledger.add_sighting(&Track {
                samples_per_cell,
                rows_read: reading.groups - reading.groups_lost,
                rows_lost: reading.groups_lost,
                snr_db,
                address: Some(address),
                ..Track::default()
            });
        }
        self.records = address + 1;
        self.marks += u64::from(record.kind == Kind::Mark);
        let verified = record.damage.is_none();
        let corrected_bytes = reading.corrected.into();
        self.ledger.add_track(Entry { unit: "record", details: &details, verified, corrected_bytes })
    }
}

impl Sink for TapSink {
    type In = Packet<Record>;

    fn feed(&mut self, records: &[Packet<Record>]) -> Result<()> {
        for Packet { payload: record, .. } in records {
            if !self.is_wanted(record)? {
                continue;
            }
            let stored = self.encoder.stored(record);
            self.enter(record, stored.len() as u64)?;
            self.write(&stored)?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        if self.records == 0 || self.ledger.is_followed() { Ok(()) } else { self.write(&self.encoder.end()) }
    }
}
