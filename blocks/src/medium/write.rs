//! The write signal, straight from the bits.

use std::f64::consts::TAU;

use anyhow::Result;
use rustfft::num_complex::Complex64;

use super::{Adc, AddPilot};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, Packet};
use crate::runtime::Serial;

/// The samples that are made at once. Their cells must fit in 32 bits.
const RUN: usize = 32;

/// What the tape model gives with a write head and no faults, without its transitions and waves between.
#[derive(Clone, Debug)]
pub struct WriteSignal {
    samples_per_cell: f64,
    gap: f64,
    pilot: Option<AddPilot>,
    adc: Adc,
    /// The cells and the samples that have gone by.
    cells: f64,
    samples: u64,
}

/// A track's cells and pilot as seen from a sample, which lasts `step` cells.
#[derive(Clone, Copy)]
struct Sweep {
    cell: f64,
    step: f64,
    /// The pilot is the imaginary part of this in the middle of the sample, and turns by so many radians a sample.
    pilot: Complex64,
    turn: f64,
}

vectorized! {
    /// Fills `out` with samples that lie wholly within the track.
    fn whole_samples(bits: &Bits, sweep: Sweep, adc: Adc, out: &mut [[i16; RUN]]) {
        // Adding this leaves a number, rounded, in the low bits.
        const ROUNDER: f32 = 12_582_912.0;
        let (mut ends, mut cosines, mut sines) = ([0.0; RUN], [0.0; RUN], [0.0; RUN]);
        for n in 0..RUN {
            ends[n] = ((n + 1) as f64 * sweep.step) as f32;
            (sines[n], cosines[n]) = ((n as f64 * sweep.turn) as f32).sin_cos();
        }
        let (mut at, stride) = (polyphase::ticks(sweep.cell), polyphase::ticks(RUN as f64 * sweep.step));
        let (mut pilot, onward, per_cell) = (sweep.pilot, Complex64::cis(RUN as f64 * sweep.turn), (1.0 / sweep.step) as f32);
        for out in out {
            // Bit k is the cell before cell k of the run.
            let cell = (at >> 32) as usize;
            let window = if cell == 0 { bits.window(0) << 1 } else { bits.window(cell - 1) } as u32;
            let (late, re, im) = ((at & Tick::from(u32::MAX)) as f32 / polyphase::SAMPLE as f32, pilot.re as f32, pilot.im as f32);
            for n in 0..RUN {
                let end = late + ends[n];
                let rounded = (end - 0.5) + ROUNDER;
                let within = (end - (rounded - ROUNDER)) * per_cell;
                let share = if within < 1.0 { within } else { 1.0 };
                let pair = window >> (rounded.to_bits() & 31);
                let before = f32::from_bits(!pair << 31 | 1f32.to_bits());
                let after = f32::from_bits(!pair >> 1 << 31 | 1f32.to_bits());
                out[n] = adc.convert(before + (after - before) * share + (im * cosines[n] + re * sines[n]));
            }
            (at, pilot) = (at + stride, pilot * onward);
        }
    }
}

impl Sweep {
    fn after(self, samples: usize) -> Self {
        let pilot = self.pilot * Complex64::cis(self.turn * samples as f64);
        Sweep { cell: self.cell + samples as f64 * self.step, pilot, ..self }
    }

    /// The mean over the sample, wherever it lies.
    fn mean(self, bits: &Bits) -> f32 {
        let part = |cell: usize| {
            let share = ((cell + 1) as f64).min(self.cell + self.step) - (cell as f64).max(self.cell);
            share.max(0.0) / self.step * (if bits.get(cell) { 1.0 } else { -1.0 } + self.pilot.im)
        };
        (self.cell as usize..bits.len()).take(2).map(part).sum::<f64>() as f32
    }
}

impl WriteSignal {
    /// The fewest samples a cell that it can make.
    pub const FEWEST_SAMPLES: f64 = 1.1;

    /// There are `gap` cells of silence around each track, half on each side.
    pub fn new(samples_per_cell: f64, gap: f64, pilot: Option<AddPilot>, adc: Adc) -> Result<Self> {
        anyhow::ensure!(samples_per_cell >= Self::FEWEST_SAMPLES, "there are too few samples a bit");
        Ok(WriteSignal { samples_per_cell, gap, pilot, adc, cells: 0.0, samples: 0 })
    }

    fn write(&mut self, bits: &Bits, track: u64, out: &mut Vec<i16>) {
        let time_of = |cell: f64| (self.cells + cell) * self.samples_per_cell - self.samples as f64;
        let (len, step) = (bits.len() as f64, 1.0 / self.samples_per_cell);
        let (start, end) = (time_of(self.gap / 2.0), time_of(self.gap / 2.0 + len));
        let (count, cell) = (time_of(len + self.gap).round() as usize, -start * step);
        let tone = |cell: f64| self.pilot.map_or(Complex64::ZERO, |pilot| pilot.at(track, cell / len));
        let turn = self.pilot.map_or(0.0, |pilot| TAU * pilot.cycles_per_track * step / len);
        let sweep = Sweep { cell, step, pilot: tone(cell + step / 2.0), turn };

        let before = out.len();
        out.resize(before + count, self.adc.convert(0.0));
        let (out, first) = (&mut out[before..], (start.ceil() as usize).min(count));
        let runs = out[first..(end as usize).clamp(first, count)].as_chunks_mut().0;
        let done = first + RUN * runs.len();
        whole_samples(Isa::current(), bits, sweep.after(first), self.adc, runs);
        for n in (start as usize..first).chain(done..count.min(end.ceil() as usize)) {
            out[n] = self.adc.convert(sweep.after(n).mean(bits));
        }
        (self.cells, self.samples) = (self.cells + (len + self.gap), self.samples + count as u64);
    }
}

impl Serial for WriteSignal {
    type In = Packet<Bits>;
    type Out = i16;

    fn feed(&mut self, tracks: &[Packet<Bits>], out: &mut Vec<i16>) -> Result<()> {
        tracks.iter().for_each(|track| self.write(&track.payload, track.origin.index, out));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::medium::{Flutter, Magnetize, Transport, WriteHead};
    use crate::runtime::Stage;
    use crate::testing::{random_bits, run_serial, seeded};

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn it_gives_what_the_model_gives(
            seed: u64, samples_per_cell in prop_oneof![1.1..20.0, Just(2.0), Just(2.5)], gap in prop_oneof![0.0..50.0, Just(0.0)],
            len in 2000usize..3000, has_pilot: bool,
        ) {
            let tracks: Vec<_> = (0..3).map(|n| Packet::numbered(n, random_bits(seed ^ n, len))).collect();
            let (pilot, adc) = (has_pilot.then(|| AddPilot::new(0.07, 3.83, 6.0)), Adc::new(-0.75, 0.1, 16).unwrap());
            let flux = |track: &Packet<Bits>| {
                let flux = Magnetize::default().process(track.clone()).unwrap();
                pilot.iter().fold(flux, |flux, pilot| pilot.process(flux).unwrap())
            };
            let transport = Transport::new(samples_per_cell, gap, Flutter::new(0.0, 1e5, 1));
            let carried = run_serial(transport, &tracks.iter().map(flux).collect::<Vec<_>>(), 1);
            let waves: Vec<_> = carried.into_iter().map(|flux| WriteHead.process(flux).unwrap()).collect();
            let expected = run_serial(adc, &waves, 1);
            let direct = run_serial(WriteSignal::new(samples_per_cell, gap, pilot, adc).unwrap(), &tracks, 1);
            prop_assert_eq!(direct.len(), expected.len());
            // The model lays the pilot down in steps.
            let slack = if has_pilot { 256 } else { 2 };
            prop_assert_eq!(direct.iter().zip(&expected).position(|(a, b)| a.abs_diff(*b) > slack), None);

            let sweep = Sweep { cell: 0.3, step: 1.0 / samples_per_cell, pilot: Complex64::new(0.05, 0.02), turn: 0.01 };
            let on = |isa: Isa| {
                let mut out = [[0; RUN]; 20];
                whole_samples(isa, &tracks[0].payload, sweep, adc, &mut out);
                out
            };
            prop_assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::available()[0])));
        }
    }
}
