//! Pictures of the signal for people: its spectrum, the equalizer, the eye and the levels of the cells.

use std::f64::consts::{PI, TAU};

use anyhow::Result;
use rustfft::FftPlanner;
use rustfft::num_complex::{Complex32, Complex64};

use super::Calibration;
use crate::dsp;
use crate::output::{Ledger, Portrait};
use crate::packet::{Cells, Packet, Stretch};
use crate::runtime::Sink;

/// The cells of a packet that are looked at.
const LOOK: usize = 4096;

/// The first packets are all drawn, and after them one in so many.
const FIRST: u64 = 12;
const EVERY: u64 = 64;

const TRANSFORM: usize = 512;
const TRACES: usize = 160;

impl Portrait {
    const BINS: usize = 64;

    fn add_spectrum(&mut self, stretch: &Stretch, first: usize, weight: f64) {
        let transform = FftPlanner::new().plan_fft_forward(TRANSFORM);
        let mut powers = [0.0; TRANSFORM / 2];
        // At a high sample rate, sums of samples keep the transform to the band that matters.
        let run = (stretch.samples_per_cell() / 2.5).max(1.0) as usize;
        for samples in
            stretch.view().part(first..first + 16 * run * TRANSFORM).wide().chunks_exact(run * TRANSFORM)
        {
            let mean = dsp::mean(samples);
            let tapered = |(n, run): (usize, &[i16])| {
                (dsp::mean(run) - mean) * (PI as f32 * n as f32 / TRANSFORM as f32).sin().powi(2)
            };
            let mut bins: Vec<Complex32> =
                samples.chunks(run).enumerate().map(|run| tapered(run).into()).collect();
            transform.process(&mut bins);
            powers.iter_mut().zip(bins).for_each(|(power, bin)| *power += f64::from(bin.norm_sqr()));
        }
        self.spectrum.resize(powers.len(), [0.0; 2]);
        for (bin, (point, power)) in self.spectrum.iter_mut().zip(powers).enumerate() {
            *point = [
                bin as f64 * stretch.samples_per_cell() / (run * TRANSFORM) as f64,
                point[1] + weight * (power - point[1]),
            ];
        }
        let calibration = Calibration::of(stretch);
        if calibration.slicing.is_some() {
            return;
        }
        let taps = &calibration.equalizer.coefficients;
        let gain = |f: f64| {
            taps.iter()
                .zip(0..)
                .map(|(&tap, n)| f64::from(tap) * Complex64::cis(TAU * f * f64::from(n) / 2.0))
                .sum::<Complex64>()
        };
        self.equalizer = (0..=100).map(|step| f64::from(step) / 100.0).map(|f| [f, gain(f).norm()]).collect();
    }

    /// PR4 has nothing above half the bit rate, so the cells alone give the signal between them.
    fn add_traces(&mut self, cells: &[i16], turn: usize) {
        const REACH: usize = 12;
        for (n, near) in cells.chunks_exact(2 * REACH + 3).take(TRACES / 4).enumerate() {
            let at = |step: usize| {
                let time = REACH as f64 + step as f64 / Self::EYE_STEPS as f64;
                let parts = near.iter().zip(0..).map(|(&cell, k)| {
                    f64::from(cell) * dsp::low_pass(f64::from(k) - time, 0.5, REACH as f64)
                });
                parts.sum::<f64>() as f32 / f32::from(Cells::ONE)
            };
            let trace = (0..=2 * Self::EYE_STEPS).map(at).collect();
            match self.eye.get_mut(turn % 4 * TRACES / 4 + n) {
                Some(old) => *old = trace,
                None => self.eye.push(trace),
            }
        }
    }
}

/// Keeps a [`Portrait`] in the ledger.
pub struct Inspect {
    ledger: Ledger,
    portrait: Portrait,
    seen: u64,
    drawn: usize,
}

impl Inspect {
    /// The block that keeps it in this ledger.
    pub fn new(ledger: Ledger) -> Self {
        Inspect { ledger, portrait: Portrait::default(), seen: 0, drawn: 0 }
    }
}

impl Sink for Inspect {
    type In = Packet<Cells>;

    fn feed(&mut self, packets: &[Packet<Cells>]) -> Result<()> {
        for Packet { payload: Cells(cells), origin } in packets {
            let looks = cells.chunks_exact(LOOK).enumerate().skip(cells.len() / LOOK / 3);
            self.portrait.histogram.clear();
            if let Some((index, cells)) = looks.take(16).find(|(_, cells)| Cells::are_all_signal(cells)) {
                self.portrait.histogram.resize(Portrait::BINS, 0);
                for &cell in cells {
                    let bin = (f32::from(cell) / f32::from(Cells::ONE) / 3.2 + 0.5) * Portrait::BINS as f32;
                    self.portrait.histogram[(bin as usize).min(Portrait::BINS - 1)] += 1;
                }
                if self.seen < FIRST || self.seen.is_multiple_of(EVERY) {
                    self.portrait.add_traces(cells, self.drawn);
                    self.drawn += 1;
                    if let Some((stretch, clock)) = origin.samples.first().zip(origin.clock.as_ref())
                        && stretch.calibration.tracks() == 1
                    {
                        let first = clock.place(index * LOOK..index * LOOK + 1).sample
                            - stretch.first_sample() as f64;
                        self.portrait.add_spectrum(stretch, first as usize, 1.0 / self.drawn as f64);
                    }
                }
                self.seen += 1;
            }
            self.ledger.set_portrait(self.portrait.clone());
        }
        Ok(())
    }
}
