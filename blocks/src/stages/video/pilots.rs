//! The four tracking pilots of 8 mm (STANAG 7024, Annex B, 200.6). Each track has the next of them.

use anyhow::Result;

use super::System;
use crate::analogue::{Operation, Oscillator, Signal, Signals};
use crate::channel::pilot::{Reading, Readings};
use crate::dsp::{quantile, tone_in};
use crate::packet::Packet;
use crate::runtime::Serial;

/// The seconds of one look, which tells tones apart that are 16 kHz from each other.
const LOOK: f64 = 0.3e-3;

/// The pilot of the track two away, which no head reads, may have this share of a track's own.
const MOST_STRAY: f64 = 0.12;

fn frequencies(system: Option<System>) -> [f64; 4] {
    let system = system.unwrap_or(System::Ntsc);
    let master = system.raster().line_rate * if system == System::Ntsc { 378.0 } else { 375.0 };
    [58.0, 50.0, 36.0, 40.0].map(|divisor| master / divisor)
}

/// Adds a track's pilot, and what a head picks up of its neighbours'. At such long waves a head reads two pitches wide.
#[derive(Clone, Copy, Debug)]
pub struct AddPilots {
    amplitude: f32,
    neighbours: [f32; 2],
}

impl AddPilots {
    /// The head is `offset` pitches toward the next track. Without that, it is the write signal and has no neighbours.
    pub fn new(amplitude: f32, offset: Option<f32>) -> Self {
        AddPilots { amplitude, neighbours: offset.map_or([0.0; 2], |offset| [0.5 - offset, 0.5 + offset]) }
    }
}

impl Operation for AddPilots {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let mut values = signal.real()?.to_vec();
        let all = frequencies(piece.system);
        for (ahead, share) in [(3, self.neighbours[0]), (0, 1.0), (1, self.neighbours[1])] {
            let pilot = Oscillator::along(signal, all[(piece.track as usize + ahead) % 4]);
            for (value, pilot) in values.iter_mut().zip(pilot) {
                *value += self.amplitude * share * pilot.re;
            }
        }
        Ok(signal.with_values(values))
    }
}

/// Gives a reading for each piece that lies within one track. The strongest pilot is the track's own.
#[derive(Clone, Debug)]
pub struct PilotTracker {
    signal: String,
    rate: f64,
    /// The level of each pilot on its own track, which takes the head's response out of the comparison.
    own_levels: [Option<f64>; 4],
}

impl PilotTracker {
    /// `signal` is real, and holds the pilots. `rate` is the capture's.
    pub fn new(signal: &str, rate: f64) -> Self {
        PilotTracker { signal: signal.into(), rate, own_levels: [None; 4] }
    }

    fn read(&mut self, values: &[f32], rate: f64, system: Option<System>, sample: u64) -> Option<Reading> {
        let looks: Vec<[f64; 4]> = values
            .chunks_exact((LOOK * rate) as usize + 1)
            .map(|look| frequencies(system).map(|hertz| tone_in(look, hertz / rate).norm()))
            .collect();
        // The median leaves out a look that has the edge of a head switch in it.
        let levels = [0, 1, 2, 3].map(|n| f64::from(quantile(looks.iter().map(|look| look[n] as f32), 0.5)));
        let own = (0..4).max_by(|&a, &b| levels[a].total_cmp(&levels[b])).filter(|&own| {
            levels[(own + 2) % 4] < MOST_STRAY * levels[own]
                && looks.iter().all(|look| look[(own + 2) % 4] < 2.0 * MOST_STRAY * levels[own])
        })?;
        let mean = self.own_levels[own].get_or_insert(levels[own]);
        *mean += (levels[own] - *mean) / 16.0;
        let share = |ahead: usize| Some(levels[(own + ahead) % 4] / self.own_levels[(own + ahead) % 4]?);
        let tracking_error = Some((share(1)? - share(3)?) / (2.0 * share(0)?));
        let frequency = frequencies(system)[own] / self.rate;
        Some(Reading { sample, frequency, level: levels[own], phase: None, tracking_error, weight: 1.0 })
    }
}

impl Serial for PilotTracker {
    type In = Packet<Signals>;
    type Out = Packet<Readings>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Readings>>) -> Result<()> {
        for Packet { payload: piece, origin } in pieces {
            let signal = piece.get(&self.signal)?;
            let own = &signal.real()?[signal.within(&piece.span)];
            let reading = self.read(own, signal.rate(), piece.system, origin.span.start);
            out.extend(reading.map(|reading| Packet::numbered(origin.index, Readings(vec![reading]))));
        }
        Ok(())
    }
}
