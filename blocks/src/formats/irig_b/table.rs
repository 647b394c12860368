//! Frames as CSV, a row a frame. What playback writes, recording reads.

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

use super::frame::CONTROL_BITS;
use super::{ELEMENTS, TimeFrame};
use crate::output::{DamageState, Entry, Ledger, Output, rounded};
use crate::packet::Packet;
use crate::runtime::{Serial, Sink};

/// This holds more than two weeks of frames.
const LARGEST_TABLE: usize = 64 << 20;

/// A frame in the table and in the report.
#[derive(Serialize)]
struct Row {
    sample: u64,
    time_s: f64,
    day: u32,
    time: String,
    control: String,
    verified: bool,
}

/// Writes the frames, and lists as damaged the rows that are in doubt and the places where frames are missing.
pub struct TimeTableSink {
    output: Output,
    ledger: Ledger,
    rate: f64,
    last_end: Option<u64>,
}

impl TimeTableSink {
    /// `rate` is the capture's, in samples a second.
    pub fn new(output: Output, ledger: Ledger, rate: f64) -> Self {
        TimeTableSink { output, ledger, rate, last_end: None }
    }

    fn write(&mut self, line: &str) -> Result<()> {
        self.ledger.add_bytes(line.as_bytes());
        self.output.write(line.as_bytes())
    }
}

impl Sink for TimeTableSink {
    type In = Packet<TimeFrame>;

    fn feed(&mut self, frames: &[Packet<TimeFrame>]) -> Result<()> {
        for Packet { payload: frame, origin } in frames {
            let (span, [hours, minutes, seconds]) = (&origin.span, frame.time);
            match self.last_end.replace(span.end) {
                None => self.write("sample,time_s,day,time,control,verified\n")?,
                Some(end) if span.start > end + (span.end - span.start) / 2 => {
                    self.ledger.add_damage(self.ledger.totals().bytes, 0, DamageState::Missing)?;
                }
                Some(_) => {}
            }
            let row = Row {
                sample: span.start,
                time_s: rounded(span.start as f64 / self.rate, 4),
                day: frame.day,
                time: format!("{hours:02}:{minutes:02}:{seconds:02}"),
                control: (0..CONTROL_BITS)
                    .map(|bit| if frame.control >> bit & 1 == 1 { '1' } else { '0' })
                    .collect(),
                verified: frame.verified,
            };
            let line = format!(
                "{},{:.4},{},{},{},{}\n",
                row.sample, row.time_s, row.day, row.time, row.control, row.verified
            );
            if !frame.verified {
                self.ledger.add_damage(
                    self.ledger.totals().bytes,
                    line.len() as u64,
                    DamageState::Unverified,
                )?;
            }
            self.write(&line)?;
            let (snr_db, samples_per_bit) =
                (frame.snr_db.map(f64::from), (span.end - span.start) as f64 / ELEMENTS as f64);
            self.ledger.add_track(Entry {
                unit: "frame",
                details: &row,
                verified: frame.verified,
                corrected_bytes: 0,
                snr_db,
                samples_per_bit,
            })?;
        }
        Ok(())
    }
}

/// Reads a table with the columns `day`, `time` and, if wanted, `control`. Without a heading, they come in that order.
#[derive(Clone, Debug, Default)]
pub struct TimeTableParser(Vec<u8>);

fn parse_frame(day: &str, time: &str, control: &str) -> Result<TimeFrame> {
    let day = day.parse().map_err(|_| anyhow!("the day is `{day}`, not a number from 1 to 366"))?;
    let parts: Option<Vec<u32>> = time.split(':').map(|part| part.parse().ok()).collect();
    let parts = parts
        .and_then(|parts| parts.try_into().ok())
        .with_context(|| format!("the time is `{time}`, not HH:MM:SS"))?;
    // A spreadsheet drops the leading zeros, which would move every other bit.
    let is_whole = control.len() == CONTROL_BITS && control.chars().all(|digit| matches!(digit, '0' | '1'));
    ensure!(
        is_whole || control.chars().all(|digit| digit == '0'),
        "the control bits are `{control}`, not {CONTROL_BITS} zeros and ones"
    );
    let frame = TimeFrame::new(
        day,
        parts,
        control.bytes().rfold(0, |bits, digit| bits << 1 | u32::from(digit == b'1')),
    );
    ensure!(frame.is_possible(), "there is no time {time} on a day {day}");
    Ok(frame)
}

fn parse_table(text: &str) -> Result<Vec<TimeFrame>> {
    let first_line = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter =
        [b';', b'\t'].into_iter().find(|&mark| first_line.contains(char::from(mark))).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).trim(csv::Trim::All).delimiter(delimiter);
    let (mut columns, mut frames) = ([Some(0), Some(1), Some(2)], Vec::new());
    for record in reader.from_reader(text.as_bytes()).records() {
        let record = record?;
        let named = ["day", "time", "control"]
            .map(|name| record.iter().position(|field| field.eq_ignore_ascii_case(name)));
        if named[0].is_some() && named[1].is_some() {
            columns = named;
        } else if record.iter().any(|field| !field.is_empty()) {
            let [day, time, control] =
                columns.map(|column| column.and_then(|column| record.get(column)).unwrap_or_default());
            let line = record.position().map_or(0, csv::Position::line);
            frames.push(parse_frame(day, time, control).with_context(|| format!("line {line}"))?);
        }
    }
    ensure!(!frames.is_empty(), "the table has no rows");
    Ok(frames)
}

impl Serial for TimeTableParser {
    type In = u8;
    type Out = Packet<TimeFrame>;

    fn feed(&mut self, bytes: &[u8], _: &mut Vec<Packet<TimeFrame>>) -> Result<()> {
        self.0.extend_from_slice(bytes);
        ensure!(self.0.len() <= LARGEST_TABLE, "the table is larger than {} MiB", LARGEST_TABLE >> 20);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<TimeFrame>>) -> Result<()> {
        let frames = crate::text::decode(&self.0).and_then(|text| parse_table(&text));
        let frames =
            frames.context("cannot read this as CSV with a row like `197,14:50:42` for each second")?;
        out.extend((0..).zip(frames).map(|(index, frame)| Packet::numbered(index, frame)));
        Ok(())
    }
}
