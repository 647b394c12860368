//! Pilot tones, and a head that is off its track. Both work before the transport, where time counts cells.

use std::f64::consts::TAU;

use anyhow::Result;
use rustfft::num_complex::Complex64;

use crate::packet::{Flux, Packet};
use crate::runtime::{Knob, Serial, Stage};

/// A slow signal is laid down as a step every so many cells. A power of two would keep time with a tracker's sums,
/// and shift the phase that it sees.
const STEP: usize = 7;

/// The steps that follow a signal whose value is given for the middle of each run of [`STEP`] cells.
fn steps(values: impl Iterator<Item = f32>) -> impl Iterator<Item = (f64, f32)> {
    let mut last = None;
    values
        .enumerate()
        .map(move |(n, value)| ((n * STEP) as f64, (value - last.replace(value).unwrap_or(value)) / 2.0))
}

/// Adds a sine wave to the magnetization, which runs on from track to track.
#[derive(Clone, Copy, Debug)]
pub struct AddPilot {
    amplitude: f64,
    pub(super) cycles_per_track: f64,
    phase: f64,
}

impl AddPilot {
    /// `amplitude` is a share of the data's, and `phase_degrees` holds at the start of the first track.
    pub fn new(amplitude: f64, cycles_per_track: f64, phase_degrees: f64) -> Self {
        AddPilot { amplitude, cycles_per_track, phase: phase_degrees.to_radians() }
    }

    /// The pilot is the imaginary part of this, a share of the way `along` a track.
    pub(super) fn at(&self, track: u64, along: f64) -> Complex64 {
        let cycles = (track as f64 * self.cycles_per_track).fract() + self.cycles_per_track * along;
        Complex64::from_polar(self.amplitude, self.phase + TAU * cycles)
    }
}

impl Stage for AddPilot {
    type In = Flux;
    type Out = Flux;

    fn process(&self, mut packet: Packet<Flux>) -> Result<Packet<Flux>> {
        let count = packet.payload.steps / STEP;
        let cells = packet.payload.steps as f64;
        let first = self.at(packet.origin.index, STEP as f64 / 2.0 / cells);
        let turn = Complex64::cis(TAU * self.cycles_per_track * STEP as f64 / cells);
        let values = std::iter::successors(Some(first), |value| Some(value * turn)).take(count);
        packet.payload.ripples.extend(steps(values.map(|value| value.im as f32)));
        packet.payload.bias += first.im as f32;
        Ok(packet)
    }
}

/// A head that lies partly on a neighbouring track.
///
/// It loses that share of its own track, and picks up that share of the neighbour's long wavelengths. The azimuth
/// keeps the short ones out.
#[derive(Debug)]
pub struct OffTrack {
    offset: f64,
    steering: Knob,
    /// The track before, if the head may yet stray to it, and the one that waits for its next.
    held: [Option<Packet<Flux>>; 2],
}

impl OffTrack {
    /// The head is `offset` track pitches toward the next track, plus the setting of `steering`.
    pub fn new(offset: f64, steering: Knob) -> Self {
        OffTrack { offset, steering, held: [None, None] }
    }

    fn advance(&mut self, next: Option<Packet<Flux>>, out: &mut Vec<Packet<Flux>>) {
        let offset = (self.offset + self.steering.get()).clamp(-1.0, 1.0) as f32;
        let [before, current] = std::mem::take(&mut self.held);
        let kept = (offset < 0.0 || self.steering.is_shared()).then(|| current.clone()).flatten();
        if let Some(mut track) = current {
            let flux = &mut track.payload;
            flux.level *= 1.0 - offset.abs();
            flux.bias *= 1.0 - offset.abs();
            flux.ripples.iter_mut().for_each(|ripple| ripple.1 *= 1.0 - offset.abs());
            let neighbour = if offset > 0.0 { next.as_ref() } else { before.as_ref() };
            if let Some(neighbour) = neighbour.filter(|_| offset != 0.0) {
                let levels = neighbour.payload.magnetization();
                let smoothed = |n: usize| {
                    let near = &levels
                        [(n * STEP).saturating_sub(STEP / 2)..levels.len().min((n + 1) * STEP + STEP / 2)];
                    offset.abs() * near.iter().sum::<f32>() / near.len() as f32
                };
                flux.ripples.extend(steps((0..levels.len().min(flux.steps) / STEP).map(smoothed)));
            }
            out.push(track);
        }
        self.held = [kept, next];
    }
}

impl Serial for OffTrack {
    type In = Packet<Flux>;
    type Out = Packet<Flux>;

    fn feed(&mut self, tracks: &[Packet<Flux>], out: &mut Vec<Packet<Flux>>) -> Result<()> {
        tracks.iter().try_for_each(|next| self.feed_one(next.clone(), out))
    }

    fn feed_one(&mut self, next: Packet<Flux>, out: &mut Vec<Packet<Flux>>) -> Result<()> {
        self.advance(Some(next), out);
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<Packet<Flux>>) -> Result<()> {
        self.advance(None, out);
        Ok(())
    }
}
