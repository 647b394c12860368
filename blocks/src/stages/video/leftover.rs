//! Listing the signal that lies outside all fields, where no placeholder stands for it.

use std::ops::Range;

use crate::analogue::{Signal, Signals};
use crate::dsp::{Moments, Samples, round_within};
use crate::output::{Ledger, Likeness, Unread};
use crate::packet::Packet;

/// Luminance with its colour has a lower kurtosis than this, and so have the two carriers of sound. Noise has 3.
const CARRIER_KURTOSIS: f32 = 2.55;
const LOOKS: usize = 4;
const LEAST_CORRELATION: f32 = 0.3;

/// Hum has a low kurtosis too, and so has noise of a few steps of an 8-bit digitizer.
const HUM_CORRELATION: f32 = 0.99;
const LEAST_POWER: f32 = 768.0 * 768.0;

/// The seconds without a signal that part two stretches of it. A shorter pause may be a field that a clogged head has lost.
const PAUSE: f64 = 21e-3;

/// The stretches that are kept. The last grows to cover any more.
const MOST_STRETCHES: usize = 64;

/// A stretch of fewer seconds holds no whole field of either system.
pub(super) const PARTIAL_FIELD: f64 = 16e-3;

#[derive(Clone, Debug)]
struct Stretch {
    times: Range<f64>,
    looks_like: Likeness,
}

/// The stretches with sync or a carrier since the last field.
#[derive(Clone, Debug, Default)]
pub(super) struct Leftover {
    stretches: Vec<Stretch>,
    /// Samples a second, as the pieces show it.
    rate: f64,
}

/// The samples a second of the capture that a piece is from.
pub(super) fn capture_rate(piece: &Packet<Signals>) -> f64 {
    piece.origin.span.end as f64 / piece.payload.span.end
}

fn has_carrier(signal: &Signal) -> bool {
    let Ok(values) = signal.real() else { return false };
    let moments = |look: usize, step: usize| {
        let own = values.iter().skip((look + 1) * values.len() / (LOOKS + 1)).step_by(step);
        let samples: Vec<i16> =
            own.take(Moments::SAMPLES).map(|value| round_within(value * 32_768.0, 32_767.0)).collect();
        Moments::at(Samples::Wide(&samples))
    };
    let is_carrier = |look: usize| {
        let own = moments(look, 1);
        // A carrier at a quarter of the sample rate shows only in every second sample.
        let is_narrow = own.correlation.abs().max(moments(look, 2).correlation.abs()) > LEAST_CORRELATION;
        is_narrow
            && own.power > LEAST_POWER
            && own.kurtosis < CARRIER_KURTOSIS
            && own.correlation < HUM_CORRELATION
    };
    (0..LOOKS).all(is_carrier)
}

impl Leftover {
    pub(super) fn add(&mut self, packet: &Packet<Signals>) {
        self.rate = capture_rate(packet);
        let piece = &packet.payload;
        let looks_like = match piece.band {
            Some(_) => Likeness::OtherRecording,
            None if piece.captured().any(has_carrier) => Likeness::Carrier,
            None => return,
        };
        let pulses = piece.syncs.pulses.first().zip(piece.syncs.pulses.last());
        let times = pulses.map_or(piece.span.clone(), |(first, last)| first.time..last.time);
        let is_full = self.stretches.len() >= MOST_STRETCHES;
        match self.stretches.last_mut() {
            Some(last) if times.start - last.times.end < PAUSE || is_full => last.times.end = times.end,
            _ => {
                self.stretches.pop_if(|last| last.times.end - last.times.start < PARTIAL_FIELD);
                self.stretches.push(Stretch { times, looks_like });
            }
        }
    }

    /// Forgets what lies before a time.
    pub(super) fn strike_off(&mut self, time: f64) {
        self.stretches.retain(|stretch| stretch.times.end > time);
        self.stretches.iter_mut().for_each(|stretch| stretch.times.start = stretch.times.start.max(time));
    }

    /// Lists what lies before a time, if it is longer than the `shortest` that counts.
    pub(super) fn list(&mut self, until: f64, shortest: f64, ledger: &Ledger) {
        for Stretch { times, looks_like } in &self.stretches {
            let seconds = times.end.min(until) - times.start;
            if seconds > shortest {
                let first = (times.start * self.rate) as u64;
                list_unread(first..first + (seconds * self.rate) as u64, *looks_like, ledger);
            }
        }
        self.strike_off(until);
    }
}

pub(super) fn list_unread(samples: Range<u64>, looks_like: Likeness, ledger: &Ledger) {
    ledger.add_unread(Unread {
        is_apart: false,
        channels_before: 0,
        capture: 0,
        channel: None,
        sample: ledger.origin() + samples.start,
        samples: samples.end.saturating_sub(samples.start),
        looks_like,
        format: None,
    });
}
