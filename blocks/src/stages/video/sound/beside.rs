//! Sound whose heads were captured to a file of their own.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::analogue::{Signal, Signals};
use crate::capture::{CaptureOptions, CaptureSource};
use crate::output::{Files, Ledger};
use crate::packet::Packet;
use crate::runtime::{Serial, Source};

/// Pieces start at multiples of this, so that a filter can lower their rate by as much.
const GRID: i64 = 256;

/// A piece of the first capture may be this much longer than one of the second, so that like rates get like lengths.
const SLACK: f64 = 1.001;

/// The ratio of the two rates is at most this, which bounds the pieces.
const MOST_RATIO: f64 = 64.0;

/// The seconds by which two captures may differ in length just from how they were stopped.
const RAGGED_END: f64 = 1.0;

/// Adds to each piece the same time of a second capture, which has its own rate. Outside that capture it is silent.
pub struct SoundCapture {
    source: CaptureSource,
    name: String,
    rate: f64,
    /// The sample of the source at the pieces' time zero.
    origin: i64,
    /// The latest samples, and how many have been read or passed over.
    held: Vec<i16>,
    read: i64,
    is_wanted_whole: bool,
    ledger: Ledger,
    /// That of the source, since the gaps in the run's are those of the first capture.
    own_ledger: Ledger,
}

impl SoundCapture {
    /// The notes of a run that leaves the end of it unread, or the start.
    const LONGER: &str = "the sound's capture goes on after the picture's, and that part is not played. Play it alone, without -o";

    const EARLIER: &str = "the sound's capture starts before the picture's, and that part is not played. Play it alone, without -o";

    /// The signal gets this `name`. `first_rate` is that of the first capture, and of this one unless it says otherwise.
    /// It started `delay` seconds after the first.
    pub fn open(
        path: &Path,
        options: &CaptureOptions,
        name: &str,
        first_rate: f64,
        delay: f64,
        files: &Files,
        ledger: &Ledger,
    ) -> Result<Self> {
        let own_ledger = Ledger::default();
        let source = CaptureSource::open(path, options, files, &own_ledger)?;
        let rate = source.rate().unwrap_or(first_rate);
        ensure!(
            (1.0 / MOST_RATIO..=MOST_RATIO).contains(&(rate / first_rate)),
            "{}: its {rate} samples a second are too far from the picture's {first_rate}",
            path.display()
        );
        if delay <= -RAGGED_END && ledger.origin() == 0 {
            ledger.add_channel_losses(Self::EARLIER.into());
        }
        Ok(SoundCapture {
            source,
            name: name.into(),
            rate,
            origin: ((ledger.origin() as f64 / first_rate - delay) * rate).round() as i64,
            held: Vec::new(),
            read: 0,
            is_wanted_whole: false,
            ledger: ledger.clone(),
            own_ledger,
        })
    }

    /// If it `is_wanted_whole`, what it has beyond the end of the first capture is a loss.
    pub fn wanted_whole(self, is_wanted_whole: bool) -> Self {
        SoundCapture { is_wanted_whole, ..self }
    }

    /// So many of the source's samples, from one that is no earlier than in the call before.
    fn values(&mut self, first: i64, len: usize) -> Result<Vec<f32>> {
        let end = first + len as i64;
        if first > self.read {
            self.source.skip((first - self.read) as u64)?;
            self.read = first;
        }
        let kept = ((self.read - first) as usize).min(self.held.len());
        self.held.drain(..self.held.len() - kept);
        let more = (end - self.read).max(0);
        self.held.resize(kept + more as usize, 0);
        self.source.fill(&mut self.held[kept..])?;
        self.read += more;
        let mut values = vec![0.0; len.saturating_sub(self.held.len())];
        values.extend(self.held.iter().map(|&sample| f32::from(sample) / 32_768.0));
        Ok(values)
    }
}

impl Serial for SoundCapture {
    type In = Packet<Signals>;
    type Out = Packet<Signals>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for mut piece in pieces.iter().cloned() {
            let like = piece.payload.get("rf")?;
            let len = ((like.len() as f64 / like.rate * self.rate / SLACK) as usize).next_power_of_two();
            let start = like.time_of(like.len() as f64 / 2.0) * self.rate - len as f64 / 2.0;
            let first = (start / GRID as f64).round() as i64 * GRID;
            let values = self.values(self.origin + first, len)?;
            piece.payload.set(&self.name, Signal::new(self.rate, first, values));
            out.push(piece);
        }
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Packet<Signals>>) -> Result<()> {
        for note in self.own_ledger.notes() {
            self.ledger.note(format!("in the sound's capture, whose settings are those of `hifi`: {note}"));
        }
        if !self.own_ledger.gaps().is_empty() {
            let loss =
                "the sound's capture has gaps. After one whose length is not known, the sound is out of step";
            self.ledger.add_channel_losses(loss.into());
        }
        let ragged = (RAGGED_END * self.rate) as u64;
        let is_at_end = !self.ledger.is_followed() && !self.ledger.totals().cut_short;
        if self.is_wanted_whole && is_at_end && self.source.skip(ragged)? == ragged {
            self.ledger.add_channel_losses(Self::LONGER.into());
        }
        Ok(())
    }
}
