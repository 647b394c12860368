//! Between plain streams and pieces.

use std::borrow::Cow;

use anyhow::{Result, ensure};

use super::{Interpolator, Signal, Signals};
use crate::dsp::{Isa, vectorized};
use crate::packet::Packet;
use crate::runtime::Serial;

/// Pieces start at multiples of this, so a filter can lower the rate by as much.
pub(super) const GRID: usize = 256;
const LONGEST_PIECE: usize = 1 << 22;

/// Cuts samples into overlapping pieces. The channels become the signals `rf`, `rf2` and so on, with a full scale of one.
///
/// ```
/// use tapeflow_blocks::analogue::CutSignals;
/// use tapeflow_blocks::runtime::Serial;
///
/// let mut cut = CutSignals::new(1e6, 1, 100e-6).unwrap();
/// let mut pieces = Vec::new();
/// cut.feed(&[16_384; 20_000], &mut pieces).unwrap();
/// cut.finish(&mut pieces).unwrap();
/// assert_eq!(pieces.last().unwrap().origin.span.end, 20_000);
/// assert_eq!(pieces[1].payload.get("rf").unwrap().real().unwrap()[0], 0.5);
/// ```
#[derive(Clone, Debug)]
pub struct CutSignals {
    rate: f64,
    channels: usize,
    /// In frames. A piece has a margin at each end.
    length: usize,
    margin: usize,
    held: Vec<i16>,
    pieces: u64,
    /// The samples still to come before the first piece.
    unwanted: usize,
}

vectorized! {
    fn to_floats(samples: &[i16]) -> Vec<f32> {
        samples.iter().map(|&sample| f32::from(sample) / 32768.0).collect()
    }
}

impl CutSignals {
    /// The stages after it may together reach `margin` seconds either way.
    pub fn new(rate: f64, channels: usize, margin: f64) -> Result<Self> {
        ensure!(
            channels > 0 && 24.0 * margin * rate < LONGEST_PIECE as f64,
            "it needs a channel, and a margin of under {} samples",
            LONGEST_PIECE / 24
        );
        let margin = ((margin * rate) as usize + 1).next_multiple_of(GRID);
        let length = (24 * margin).next_power_of_two();
        let held = vec![0; margin * channels];
        Ok(CutSignals { rate, channels, length, margin, held, pieces: 0, unwanted: 0 })
    }

    /// Its input lacks so many frames at the start. It gives those pieces of the whole input that lie in the rest.
    pub fn after(mut self, skipped: u64) -> Self {
        if skipped > 0 {
            let span = (self.length - 2 * self.margin) as u64;
            let first = skipped + self.margin as u64;
            self.pieces = first.div_ceil(span);
            self.unwanted = (self.pieces * span - first) as usize * self.channels;
            self.held.clear();
        }
        self
    }

    fn cut(&mut self, out: &mut Vec<Packet<Signals>>) {
        let span = self.length - 2 * self.margin;
        let frames = self.held.len() / self.channels;
        let start = self.pieces * span as u64;
        let samples = start..start + span.min(frames - self.margin) as u64;
        let mut piece = Signals::new(samples.start as f64 / self.rate..samples.end as f64 / self.rate);
        for channel in (0..self.channels).rev() {
            let own: Cow<[i16]> = match self.channels {
                1 => Cow::Borrowed(&self.held),
                count => self.held.chunks_exact(count).map(|frame| frame[channel]).collect(),
            };
            let mut values = to_floats(Isa::current(), &own);
            values.resize(self.length, 0.0);
            let name = if channel == 0 { "rf".into() } else { format!("rf{}", channel + 1) };
            piece.set(&name, Signal::new(self.rate, start as i64 - self.margin as i64, values));
        }
        self.held.drain(..span.min(frames) * self.channels);
        let mut packet = Packet::numbered(self.pieces, piece);
        packet.origin.span = samples;
        self.pieces += 1;
        out.push(packet);
    }
}

impl Serial for CutSignals {
    type In = i16;
    type Out = Packet<Signals>;

    fn feed(&mut self, mut samples: &[i16], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        let dropped = self.unwanted.min(samples.len());
        self.unwanted -= dropped;
        samples = &samples[dropped..];
        while let Some(last) = samples.split_off(..self.length * self.channels - self.held.len()) {
            self.held.extend_from_slice(last);
            self.cut(out);
        }
        self.held.extend_from_slice(samples);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Signals>>) -> Result<()> {
        while self.held.len() / self.channels > self.margin {
            self.cut(out);
        }
        Ok(())
    }
}

/// Gives one real signal as a plain stream.
#[derive(Clone, Debug)]
pub struct TakeSignal {
    name: String,
    rate: f64,
    levels: [f64; 2],
}

impl TakeSignal {
    /// It is resampled to `rate`, and its two `levels` become 0 and 1.
    pub fn new(name: &str, rate: f64, levels: [f64; 2]) -> Result<Self> {
        ensure!(levels[0] != levels[1], "its two levels are the same");
        Ok(TakeSignal { name: name.into(), rate, levels })
    }
}

impl Serial for TakeSignal {
    type In = Packet<Signals>;
    type Out = f32;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<f32>) -> Result<()> {
        for Packet { payload: piece, .. } in pieces {
            let signal = Interpolator::resampled(piece.get(&self.name)?, self.rate)?;
            let [zero, one] = self.levels.map(|level| level as f32);
            let own = &signal.real()?[signal.within(&piece.span)];
            out.extend(own.iter().map(|value| (value - zero) / (one - zero)));
        }
        Ok(())
    }
}
