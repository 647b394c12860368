//! The file of one channel, and its entry in the index.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;

use anyhow::Result;
use serde::Serialize;

use super::frame::{Frame, Kind, Part, Shape};
use super::{BitReader, BitWriter};
use crate::capture::{SampleType, wav};
use crate::output::{Output, rounded};

/// Later gaps are joined to the last, so that memory stays bounded.
pub(super) const MOST_LISTED: usize = 20_000;
const BUFFER_BYTES: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum State {
    /// The multiplexer left the channel out.
    Absent,
    /// The samples are there, as a best guess.
    Doubtful,
    Lost,
}

#[derive(Debug, Serialize)]
struct Gap {
    sample: u64,
    /// Those in the file: silence, or samples in doubt.
    samples: u64,
    time_s: f64,
    /// The time of the next sample that is right.
    end_s: f64,
    state: State,
}

#[derive(Serialize)]
pub(super) struct Entry {
    channel: Option<u8>,
    file: String,
    #[serde(rename = "type")]
    kind: Kind,
    #[serde(skip_serializing_if = "Option::is_none")]
    bits: Option<usize>,
    rate_hz: Option<f64>,
    rate_is_measured: bool,
    start_s: Option<f64>,
    samples: u64,
    /// The frames in which each status bit was set.
    status: BTreeMap<&'static str, u64>,
    gaps: Vec<Gap>,
}

pub(super) struct ChannelFile {
    pub(super) shape: Shape,
    output: Output,
    buffer: BitWriter,
    bytes: u64,
    entry: Entry,
    /// Where the last frame that had the channel ended, and whether frames have been lost since.
    until_s: Option<f64>,
    pub(super) has_lost: bool,
    /// The samples and the seconds of the frames that were not in doubt.
    measured_samples: u64,
    measured_s: f64,
    last_row: String,
}

impl Shape {
    pub(super) fn extension(self) -> &'static str {
        match self.kind {
            Kind::Digital | Kind::SampledSerial => "bin",
            Kind::Analogue | Kind::Stereo => "wav",
            Kind::Text => "txt",
            Kind::Time => "csv",
        }
    }

    fn is_analogue(self) -> bool {
        matches!(self.kind, Kind::Analogue | Kind::Stereo)
    }
}

impl ChannelFile {
    pub(super) fn new(shape: Shape, file: String, output: Output) -> Result<Self> {
        let entry = Entry {
            channel: shape.channel,
            file,
            kind: shape.kind,
            bits: (shape.kind != Kind::Time).then_some(shape.bits),
            rate_hz: None,
            rate_is_measured: shape.rate_hz.is_none() && shape.is_sampled(),
            start_s: None,
            samples: 0,
            status: BTreeMap::new(),
            gaps: Vec::new(),
        };
        let mut file = ChannelFile {
            shape,
            output,
            buffer: BitWriter::default(),
            bytes: 0,
            entry,
            until_s: None,
            has_lost: false,
            measured_samples: 0,
            measured_s: 0.0,
            last_row: String::new(),
        };
        file.output.write(&file.header(None)?)?;
        Ok(file)
    }

    fn rate(&self) -> Option<f64> {
        self.shape.rate_hz.or((self.measured_s > 0.0).then(|| self.measured_samples as f64 / self.measured_s))
    }

    /// A float holds up to 24 bits exactly.
    fn sample_type(&self) -> SampleType {
        if self.shape.bits <= 16 { SampleType::S16 } else { SampleType::F32 }
    }

    fn header(&self, bytes: Option<u64>) -> Result<Vec<u8>> {
        let rate = self.rate().map_or(1, |rate| rate.round().max(1.0) as u32);
        let lanes = self.shape.sample_bits() / self.shape.bits;
        match self.shape.kind {
            Kind::Analogue | Kind::Stereo => wav::header(self.sample_type(), rate, lanes as u16, bytes),
            Kind::Time => Ok(b"time_s,day,time,status\n".into()),
            _ => Ok(Vec::new()),
        }
    }

    /// Lists a gap that starts at the file's next sample.
    fn add_gap(&mut self, samples: u64, times: Range<f64>, state: State) {
        let gap = Gap { sample: self.entry.samples, samples, time_s: times.start, end_s: times.end, state };
        let is_full = self.entry.gaps.len() >= MOST_LISTED;
        match self.entry.gaps.last_mut() {
            Some(last) if is_full || last.state == gap.state && last.sample + last.samples == gap.sample => {
                last.samples = gap.sample + gap.samples - last.sample;
                last.end_s = gap.end_s;
                last.state = if last.state == gap.state { gap.state } else { State::Doubtful };
            }
            _ => self.entry.gaps.push(gap),
        }
    }

    /// Fills an analogue channel with silence up to a part's first sample, and lists what was missing.
    fn bridge(&mut self, frame: &Frame, part: &Part) -> Result<()> {
        let has_lost = std::mem::take(&mut self.has_lost);
        let Some(until_s) = self.until_s else { return Ok(()) };
        let is_apart = frame.time_s - until_s > frame.layout.period_s / 2.0;
        let missing = match (self.shape.rate_hz, self.entry.start_s) {
            _ if !self.shape.is_analogue() => 0.0,
            (Some(rate), Some(start_s)) => {
                // Without a gap, a delay that was misread must not add a sample.
                let delay = if is_apart { part.delay_s.min(1.0 / rate) } else { -0.499 / rate };
                ((frame.time_s + delay - start_s) * rate).round() - self.entry.samples as f64
            }
            _ => (frame.time_s - until_s) * self.rate().unwrap_or(0.0),
        };
        let samples = missing.round() as u64;
        if is_apart || has_lost || samples > 0 {
            let state = if has_lost || !is_apart { State::Lost } else { State::Absent };
            self.add_gap(samples, until_s..frame.time_s + part.delay_s, state);
        }
        let sample_bits = 8 * self.sample_type().bytes() * self.shape.sample_bits() / self.shape.bits;
        for done in (0..samples).step_by(BUFFER_BYTES) {
            let count = (samples - done).min(BUFFER_BYTES as u64) as usize;
            self.buffer.pad(self.buffer.len() + sample_bits * count, false);
            self.flush()?;
        }
        self.entry.samples += samples;
        Ok(())
    }

    /// Appends samples as the file stores them, and counts those that it did.
    fn store(&mut self, frame: &Frame, part: &Part, data: BitReader) -> Result<usize> {
        let bits = self.shape.bits;
        let mut stored = Vec::new();
        // A count that was misread must not push the later samples out of their place.
        let in_a_frame = |rate: f64| (rate * frame.layout.period_s - 1e-6).ceil() as usize;
        let most = self.shape.rate_hz.map_or(usize::MAX, in_a_frame);
        let samples = if self.shape.is_analogue() { part.samples.min(most) } else { part.samples };
        let values =
            (0..samples * self.shape.sample_bits() / bits).map(|n| data.number(n * bits, bits.min(32)));
        let signed = |value: u32| (value << (32 - bits) ^ u32::from(!part.shape.is_signed) << 31) as i32;
        match (self.shape.kind, self.sample_type()) {
            (Kind::Time, _) => {
                let time = part.stamp.map_or(",".into(), |stamp| stamp.to_string());
                let row = format!("{time},{}", part.flags.join(" "));
                // The multiplexer's own clock tells only seconds.
                if self.shape.channel.is_none() && row == self.last_row {
                    return Ok(0);
                }
                writeln!(stored, "{:.7},{row}", frame.time_s)?;
                self.last_row = row;
            }
            (Kind::Analogue | Kind::Stereo, SampleType::S16) => {
                let integers = values.map(|value| (signed(value) >> 16) as i16);
                stored = integers.map(i16::to_le_bytes).collect::<Vec<_>>().into_flattened();
            }
            (Kind::Analogue | Kind::Stereo, _) => {
                let floats = values.map(|value| signed(value) as f32 / 2_147_483_648.0);
                stored = floats.map(f32::to_le_bytes).collect::<Vec<_>>().into_flattened();
            }
            _ if bits == 1 || bits.is_multiple_of(8) => self.buffer.append(data, 0..samples * bits),
            _ => values.for_each(|value| self.buffer.push(value, bits.next_multiple_of(8))),
        }
        self.buffer.append(BitReader::new(&stored), 0..8 * stored.len());
        Ok(samples)
    }

    pub(super) fn add(&mut self, frame: &Frame, part: &Part, data: &[u8]) -> Result<()> {
        self.bridge(frame, part)?;
        let samples = self.store(frame, part, BitReader::new(data))? as u64;
        let end_s = frame.time_s + frame.layout.period_s;
        if part.is_doubtful {
            self.add_gap(samples, frame.time_s..end_s, State::Doubtful);
        } else if samples > 0 || self.entry.start_s.is_some() {
            self.measured_samples += samples;
            self.measured_s += frame.layout.period_s;
        }
        self.entry.start_s = self.entry.start_s.or((samples > 0).then_some(frame.time_s + part.delay_s));
        self.entry.samples += samples;
        self.until_s = Some(end_s);
        part.flags.iter().for_each(|flag| *self.entry.status.entry(flag).or_default() += 1);
        if self.buffer.len() >= 8 * BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let bytes = self.buffer.take_bytes();
        self.bytes += bytes.len() as u64;
        self.output.write(&bytes)
    }

    pub(super) fn finish(mut self) -> Result<Entry> {
        // Nothing says how long a loss at the very end was.
        if let Some(time_s) = self.until_s.filter(|_| self.has_lost) {
            self.add_gap(0, time_s..time_s, State::Lost);
        }
        self.buffer.pad(self.buffer.len().next_multiple_of(8), false);
        self.flush()?;
        self.output.rewrite_start(&self.header(Some(self.bytes))?)?;
        self.entry.rate_hz = self.rate().filter(|_| self.shape.is_sampled()).map(|rate| rounded(rate, 4));
        let times = self.entry.gaps.iter_mut().flat_map(|gap| [&mut gap.time_s, &mut gap.end_s]);
        times.chain(&mut self.entry.start_s).for_each(|time| *time = rounded(*time, 9));
        Ok(self.entry)
    }
}
