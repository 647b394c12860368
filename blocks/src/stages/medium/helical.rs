//! The scanner of an analogue helical recorder.

use anyhow::Result;

use super::Flutter;
use crate::analogue::{Band, FftFilter, Interpolator, Operation, Signals};
use crate::dsp::from_decibels;
use crate::packet::{Packet, Wave};
use crate::runtime::Serial;

/// To the blocks after it, a cell is 50 ns. So their noise is that below 10 MHz.
const CELLS_A_SECOND: f64 = 20e6;

/// The frequency at which the losses leave the level as it is.
const MIDDLE_MHZ: f64 = 6.0;

/// The samples over which the speed is taken as steady.
const RUN: usize = 256;

/// The faults of a scanner.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ScannerFaults {
    /// How much too fast the heads run.
    pub speed_error: f64,
    /// The peak wavering of that speed, and its frequency in hertz.
    pub flutter: (f64, f64),
    /// The seconds by which every other track is early. It gives a jump in time and in phase at each head switch.
    pub skew: f64,
    /// The decibels that are lost for each megahertz.
    pub loss: f64,
    /// Picks the flutter's phases.
    pub seed: u64,
}

/// Reads the tracks by turns, at the digitizer's rate. A sine of amplitude one gets an rms of one.
#[derive(Debug)]
pub struct Scanner {
    signal: String,
    rate: f64,
    faults: ScannerFaults,
    flutter: Flutter,
    losses: FftFilter,
    /// The tape's time at the first sample, the samples so far, and the tracks.
    start: Option<f64>,
    samples: u64,
    tracks: u64,
}

impl Scanner {
    /// `signal` names the one that is on the tape.
    pub fn new(signal: &str, rate: f64, faults: ScannerFaults) -> Self {
        let mut band = Band::new(0.0.into(), f64::INFINITY.into(), [1e6; 2]);
        band.tilt = -faults.loss;
        let flutter = Flutter::new(faults.flutter.0, rate / faults.flutter.1.max(1e-3), faults.seed);
        let losses = FftFilter::new(band, f64::INFINITY);
        Scanner { signal: signal.into(), rate, faults, flutter, losses, start: None, samples: 0, tracks: 0 }
    }

    fn read(&mut self, piece: &Signals) -> Result<Vec<f32>> {
        let signal = self.losses.apply(piece.get(&self.signal)?, piece)?;
        let start = *self.start.get_or_insert(piece.span.start);
        let filter = Interpolator::between(signal.rate(), self.rate);
        let time = |sample: f64| {
            start + (sample + self.flutter.delay(sample)) * (1.0 + self.faults.speed_error) / self.rate
        };
        let skew = self.faults.skew * (self.tracks % 2) as f64;
        let mut samples = Vec::new();
        loop {
            let [from, to] =
                [0, RUN].map(|ahead| time((self.samples as usize + samples.len() + ahead) as f64));
            let count = (((piece.span.end - from) / (to - from) * RUN as f64).ceil() as usize).min(RUN);
            let done = samples.len();
            samples.resize(done + count, 0.0);
            let step = (to - from) * signal.rate() / RUN as f64;
            filter.sample(signal.real()?, signal.index_at(from + skew), step, &mut samples[done..]);
            if count < RUN {
                let gain = (from_decibels(self.faults.loss * MIDDLE_MHZ) * std::f64::consts::SQRT_2) as f32;
                return Ok(samples.into_iter().map(|sample| sample * gain).collect());
            }
        }
    }
}

impl Serial for Scanner {
    type In = Packet<Signals>;
    type Out = Packet<Wave>;

    fn feed(&mut self, pieces: &[Packet<Signals>], out: &mut Vec<Packet<Wave>>) -> Result<()> {
        for piece in pieces {
            let samples = self.read(&piece.payload)?;
            self.samples += samples.len() as u64;
            out.push(Packet::numbered(self.tracks, Wave::new(samples, self.rate / CELLS_A_SECOND)));
            self.tracks += 1;
        }
        Ok(())
    }
}
