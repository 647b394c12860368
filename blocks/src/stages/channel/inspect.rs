//! Pictures of the signal for people: its spectrum, the equalizer, the eye and the levels of the cells.

use std::f64::consts::{PI, TAU};

use anyhow::Result;
use rustfft::FftPlanner;
use rustfft::num_complex::{Complex32, Complex64};

use super::Calibration;
use crate::detect::TrackEqualizer;
use crate::dsp::{self, Samples};
use crate::output::{Ledger, Portrait};
use crate::packet::{CellRows, Cells, Origin, Packet};
use crate::runtime::{Sink, Stage};

/// The cells of a packet that are looked at.
const LOOK: usize = 4096;

/// The first packets are all drawn, and after them one in so many.
const FIRST: u64 = 12;
const EVERY: u64 = 64;

/// The levels that the histogram spans, in those of an ideal cell.
const HISTOGRAM_SPAN: f32 = 3.2;

const TRANSFORM: usize = 512;
const TRACES: usize = 160;

/// The cells either side that the signal between two is worked out from, and all those of a trace.
const REACH: usize = 12;
const TRACE_CELLS: usize = 2 * REACH + 3;

impl Portrait {
    const BINS: usize = 64;

    /// Takes in the spectrum of the first of these samples.
    fn add_spectrum(&mut self, samples: Samples, samples_per_cell: f64, weight: f64) {
        let transform = FftPlanner::new().plan_fft_forward(TRANSFORM);
        let mut powers = [0.0; TRANSFORM / 2];
        // At a high sample rate, sums of samples keep the transform to the band that matters.
        let run = (samples_per_cell / 2.5).max(1.0) as usize;
        for samples in samples.part(..16 * run * TRANSFORM).wide().chunks_exact(run * TRANSFORM) {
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
            point[0] = bin as f64 * samples_per_cell / (run * TRANSFORM) as f64;
            point[1] += weight * (power - point[1]);
        }
    }

    fn set_equalizer(&mut self, calibration: &Calibration) {
        if calibration.slicing.is_some() {
            return;
        }
        let taps = &calibration.equalizer.coefficients;
        let gain = |f: f64| {
            let turn = |n: i32| Complex64::cis(TAU * f * f64::from(n) / 2.0);
            taps.iter().zip(0..).map(|(&tap, n)| f64::from(tap) * turn(n)).sum::<Complex64>()
        };
        self.equalizer = (0..=100).map(|step| f64::from(step) / 100.0).map(|f| [f, gain(f).norm()]).collect();
    }

    /// PR4 has nothing above half the bit rate, so the cells alone give the signal between them.
    fn add_traces(&mut self, cells: &[i16], turn: usize) {
        for (n, near) in cells.chunks_exact(TRACE_CELLS).take(TRACES / 4).enumerate() {
            let at = |step: usize| {
                let time = REACH as f64 + step as f64 / Self::EYE_STEPS as f64;
                let weight = |k: i32| dsp::low_pass(f64::from(k) - time, 0.5, REACH as f64);
                let parts = near.iter().zip(0..).map(|(&cell, k)| f64::from(cell) * weight(k));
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

    fn is_due(&self) -> bool {
        self.seen < FIRST || self.seen.is_multiple_of(EVERY)
    }

    /// Draws the spectrum of the samples around one of a packet's cells.
    fn draw_spectrum(&mut self, origin: &Origin, cell: usize) {
        let weight = 1.0 / self.drawn as f64;
        if let Some((stretch, clock)) = origin.samples.first().zip(origin.clock.as_ref())
            && stretch.calibration.tracks() == 1
        {
            let first = clock.place(cell..cell + 1).sample - stretch.first_sample() as f64;
            let samples = stretch.view().part(first as usize..);
            self.portrait.add_spectrum(samples, stretch.samples_per_cell(), weight);
            self.portrait.set_equalizer(&Calibration::of(stretch));
        } else if let Some(burst) = &origin.burst
            && let Some(samples_per_cell) = burst.samples_per_cell
            && let Some(track) = burst.tracks.get(self.drawn % burst.tracks.len().max(1))
        {
            let middle = Samples::Wide(&track[track.len() / 4..3 * track.len() / 4]);
            self.portrait.add_spectrum(middle, samples_per_cell / burst.step as f64, weight);
        }
    }

    /// Takes in some cells of a packet, from number `first` on, that are all signal.
    fn look_at(&mut self, cells: &[i16], first: usize, origin: &Origin) {
        self.portrait.histogram = vec![0; Portrait::BINS];
        for &cell in cells {
            let bin =
                (f32::from(cell) / f32::from(Cells::ONE) / HISTOGRAM_SPAN + 0.5) * Portrait::BINS as f32;
            self.portrait.histogram[(bin as usize).min(Portrait::BINS - 1)] += 1;
        }
        if self.is_due() {
            self.portrait.add_traces(cells, self.drawn);
            self.drawn += 1;
            self.draw_spectrum(origin, first);
        }
        self.seen += 1;
    }
}

impl Sink for Inspect {
    type In = Packet<Cells>;

    fn feed(&mut self, packets: &[Packet<Cells>]) -> Result<()> {
        for packet @ Packet { origin, .. } in packets {
            let cells = packet.pr4_cells();
            let looks = cells.chunks_exact(LOOK).enumerate().skip(cells.len() / LOOK / 3);
            match looks.take(16).find(|(_, cells)| Cells::are_all_signal(cells)) {
                Some((index, cells)) => self.look_at(cells, index * LOOK, origin),
                None => self.portrait.histogram.clear(),
            }
            self.ledger.set_portrait(self.portrait.clone());
        }
        Ok(())
    }
}

/// The same for tracks that lie side by side. It equalizes those bursts that it draws.
pub struct InspectTracks {
    inspect: Inspect,
    equalizer: TrackEqualizer,
}

impl InspectTracks {
    /// The block that keeps the portrait in this ledger.
    pub fn new(ledger: Ledger, equalizer: TrackEqualizer) -> Self {
        InspectTracks { inspect: Inspect::new(ledger), equalizer }
    }
}

impl Sink for InspectTracks {
    type In = Packet<CellRows>;

    fn feed(&mut self, bursts: &[Packet<CellRows>]) -> Result<()> {
        let inspect = &mut self.inspect;
        for burst in bursts {
            if !inspect.is_due() {
                inspect.seen += 1;
                continue;
            }
            let Packet { payload: Cells(cells), origin } = self.equalizer.process(burst.clone())?;
            // Blocks are short, so their gaps and preambles are cut out.
            let is_data = |run: &&[i16]| run.chunks(TRACE_CELLS).all(Cells::are_all_signal);
            let runs = cells.chunks_exact(3 * TRACE_CELLS).filter(is_data);
            let data: Vec<i16> =
                runs.flat_map(|run| &run[TRACE_CELLS..2 * TRACE_CELLS]).copied().take(LOOK).collect();
            if !data.is_empty() {
                inspect.look_at(&data, 0, &origin);
                inspect.ledger.set_portrait(inspect.portrait.clone());
            }
        }
        Ok(())
    }
}
