//! Sound with no picture to give it a time base.

use anyhow::{Result, ensure};

use super::SoundFormat;
use super::decoder::Decoder;
use crate::analogue::{BySystem, Interpolator, Signals};
use crate::failure::NoRecording;
use crate::output::{DamageState, Ledger};
use crate::packet::Packet;
use crate::runtime::Serial;
use crate::video::SOUND_RATE;

/// The frames that are decoded at once, about as many as a field has.
const RUN: u64 = 800;

/// The hertz that are kept, and the seconds that their filter reaches either way.
const BAND: f64 = 20e3;
const REACH: f64 = 0.25e-3;

/// The seconds before a capture's end in which the carriers' filters already ring.
const RINGING: f64 = 0.1e-3;

/// A piece with less of the length of the one before is the rest of the capture.
const WHOLE_PIECE: f64 = 0.99;

/// Gives the sound of two demodulated carriers as frames of samples, by the capture's own clock.
///
/// Frames that lack a carrier are listed as missing, by their bytes at 16 bits a sample.
#[derive(Clone, Debug)]
pub struct CarrierSound {
    signals: [String; 2],
    decoder: Decoder,
    pieces: Vec<Signals>,
    frames: u64,
    ledger: Ledger,
}

impl CarrierSound {
    /// The `signals` have the carriers' frequencies. The rest is as for a [`FieldSound`](super::FieldSound).
    pub fn new(
        signals: [String; 2],
        format: SoundFormat,
        scales: [(BySystem, f64); 2],
        only: Option<usize>,
        ledger: Ledger,
    ) -> Self {
        let decoder = Decoder::new(format, scales, only);
        CarrierSound { signals, decoder, pieces: Vec::new(), frames: 0, ledger }
    }

    fn frequencies(&self, name: &str, len: u64) -> Result<Vec<f32>> {
        let signal = Signals::joined(&self.pieces, name)?;
        let filter = Interpolator::new((BAND / signal.rate).min(0.5), 2.0 * REACH * signal.rate);
        let mut values = vec![0.0; len as usize];
        let start = signal.index_at(self.frames as f64 / SOUND_RATE);
        filter.sample(signal.real()?, start, signal.rate / SOUND_RATE, &mut values);
        Ok(values)
    }

    fn decode(&mut self, len: u64, out: &mut Vec<i16>) -> Result<()> {
        let [first, second] = self.signals.each_ref().map(|name| self.frequencies(name, len));
        let system = self.pieces[0].system;
        let bytes = 2 * self.decoder.channels();
        for lost in self.decoder.decode(&[first?, second?], len as usize, system, out) {
            let offset = (self.frames + lost.start) * bytes;
            self.ledger.add_damage(offset, (lost.end - lost.start) * bytes, DamageState::Missing)?;
        }
        self.frames += len;
        let needed = self.frames as f64 / SOUND_RATE - REACH;
        self.pieces.retain(|piece| piece.span.end > needed);
        if self.pieces.first().is_some_and(|piece| piece.system != system) {
            self.decoder.start_afresh();
        }
        Ok(())
    }

    /// The frames that the pieces have yet to give, up to so many seconds before their end.
    fn frames_left(&self, short: f64) -> u64 {
        let end = self.pieces.last().map_or(0.0, |piece| piece.span.end - short);
        ((end * SOUND_RATE) as u64).saturating_sub(self.frames)
    }
}

impl Serial for CarrierSound {
    type In = Packet<Signals>;
    type Out = i16;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<i16>) -> Result<()> {
        for mut piece in pieces.iter().map(|piece| piece.payload.clone()) {
            // The latest piece waits, since it may be the last.
            while self.frames_left(REACH) >= RUN {
                self.decode(RUN, out)?;
            }
            piece.retain(|name| self.signals.iter().any(|own| own == name));
            self.pieces.push(piece);
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<i16>) -> Result<()> {
        // Silence fills the last piece up, so that a short one seems to have lost its carriers.
        if let [.., before, last] = &self.pieces[..] {
            let seconds = |piece: &Signals| piece.span.end - piece.span.start;
            let is_squelched = |name: &String| {
                let values = last.get(name).and_then(|signal| signal.real());
                values.is_ok_and(|values| values.iter().all(|value| value.is_nan()))
            };
            if seconds(last) < WHOLE_PIECE * seconds(before) && self.signals.iter().any(is_squelched) {
                self.pieces.pop();
            }
        }
        if let Some(last) = self.pieces.last_mut() {
            last.span.end = last.span.start.max(last.span.end - RINGING);
        }
        while let len @ 1.. = self.frames_left(0.0).min(RUN) {
            self.decode(len, out)?;
        }
        ensure!(self.decoder.has_heard_any(), without_carriers());
        self.ledger.remark(format!("{:.3} s of sound", self.frames as f64 / SOUND_RATE));
        Ok(())
    }
}

fn without_carriers() -> NoRecording {
    NoRecording::because(
        "there is no carrier of FM sound. Check the format (-f) and --rate, which is otherwise 40M",
    )
}
