//! The write signal, straight from the bits.

use std::f64::consts::TAU;

use anyhow::Result;
use rustfft::num_complex::Complex64;

use super::{Adc, AddPilot};
use crate::capture::{SampleType, Stored};
use crate::dsp::{Isa, polyphase, vectorized};
use crate::packet::{Bits, Origin, Packet, Payload};
use crate::runtime::{Serial, Stage};

/// The samples that are made at once. Their cells must fit in 32 bits.
const RUN: usize = 32;

/// The samples that are made before they are stored, which stay in the cache.
const PIECE: usize = 128 * RUN;

/// A track, and when it starts within its samples.
#[derive(Clone, Debug)]
pub struct Timed {
    bits: Bits,
    start: f64,
    samples_per_cell: f64,
}

impl Payload for Timed {
    const NAME: &'static str = "timed bits";
    type Plain = u8;

    fn flatten(&self, origin: &Origin, out: &mut Vec<u8>) {
        self.bits.flatten(origin, out);
    }
}

/// Lays the tracks end to end in time, as a transport with no faults does.
#[derive(Clone, Debug)]
pub struct Pace {
    samples_per_cell: f64,
    gap: f64,
    /// The cells and the samples that have gone by.
    cells: f64,
    samples: u64,
}

impl Pace {
    /// The fewest samples a cell that [`WriteSignal`] can make.
    pub const FEWEST_SAMPLES: f64 = 1.1;

    /// There are `gap` cells of silence around each track, half on each side.
    pub fn new(samples_per_cell: f64, gap: f64) -> Result<Self> {
        anyhow::ensure!(samples_per_cell >= Self::FEWEST_SAMPLES, "there are too few samples a bit");
        Ok(Pace { samples_per_cell, gap, cells: 0.0, samples: 0 })
    }
}

impl Serial for Pace {
    type In = Packet<Bits>;
    type Out = Packet<Timed>;

    fn feed(&mut self, tracks: &[Packet<Bits>], out: &mut Vec<Packet<Timed>>) -> Result<()> {
        for mut track in tracks.iter().cloned() {
            let samples_per_cell = self.samples_per_cell;
            let length = track.payload.len() as f64 + self.gap;
            let time_of = |cell: f64| (self.cells + cell) * samples_per_cell - self.samples as f64;
            let start = time_of(self.gap / 2.0);
            track.origin.span = self.samples..self.samples + time_of(length).round() as u64;
            self.cells += length;
            self.samples = track.origin.span.end;
            out.push(track.map(|bits| Timed { bits, start, samples_per_cell }));
        }
        Ok(())
    }
}

/// What the tape model gives with a write head and no faults, without its transitions and waves between.
#[derive(Clone, Debug)]
pub struct WriteSignal {
    /// What `add_pilot` would add.
    pub pilot: Option<AddPilot>,
    /// The converter.
    pub adc: Adc,
    /// How the file stores a sample.
    pub sample_type: SampleType,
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

/// For each sample of a run: the cells to its end less a half, and how far the pilot has turned.
struct Lanes {
    ends: [f32; RUN],
    cosines: [f32; RUN],
    sines: [f32; RUN],
    /// How far it turns in a run.
    onward: Complex64,
}

impl Lanes {
    fn of(sweep: Sweep) -> Self {
        Lanes {
            ends: std::array::from_fn(|n| ((n + 1) as f64 * sweep.step - 0.5) as f32),
            cosines: std::array::from_fn(|n| (n as f64 * sweep.turn).cos() as f32),
            sines: std::array::from_fn(|n| (n as f64 * sweep.turn).sin() as f32),
            onward: Complex64::cis(RUN as f64 * sweep.turn),
        }
    }
}

#[inline(always)]
fn fill<const HAS_PILOT: bool>(bits: &Bits, sweep: Sweep, lanes: &Lanes, adc: Adc, out: &mut [[i16; RUN]]) {
    // Adding this leaves a number, rounded, in the low bits.
    const ROUNDER: f32 = 12_582_912.0;
    let mut at = polyphase::ticks(sweep.cell);
    let stride = polyphase::ticks(RUN as f64 * sweep.step);
    let mut pilot = sweep.pilot;
    let twice_per_cell = (2.0 / sweep.step) as f32;
    let per_cell_less_one = (1.0 / sweep.step - 1.0) as f32;
    for out in out {
        // Whether each of the run's cells is negative, and differs from the one before.
        let cell = (at >> 32) as usize;
        let window = if cell == 0 { bits.window(0) << 1 } else { bits.window(cell - 1) };
        let signs = (!window >> 1) as u32;
        let changes = (window ^ window >> 1) as u32;
        let late = at as u32 as f32 / polyphase::SAMPLE as f32;
        let re = pilot.re as f32;
        let im = pilot.im as f32;
        for (n, out) in out.iter_mut().enumerate() {
            // The sample ends in cell k, which it spends the share `(1 + edge) / 2` of its time in.
            let before_middle = late + lanes.ends[n];
            let rounded = before_middle + ROUNDER;
            let k = rounded.to_bits() & 31;
            let edge = (before_middle - (rounded - ROUNDER)) * twice_per_cell + per_cell_less_one;
            let size = if changes >> k & 1 == 1 && edge < 1.0 { edge } else { 1.0 };
            let level = f32::from_bits(size.to_bits() ^ signs >> k << 31);
            *out = adc.convert(if HAS_PILOT {
                level + (im * lanes.cosines[n] + re * lanes.sines[n])
            } else {
                level
            });
        }
        at += stride;
        pilot *= lanes.onward;
    }
}

vectorized! {
    /// Fills `out` with samples that lie wholly within the track.
    fn whole_samples(bits: &Bits, sweep: Sweep, lanes: &Lanes, adc: Adc, out: &mut [[i16; RUN]]) {
        if sweep.pilot == Complex64::ZERO {
            fill::<false>(bits, sweep, lanes, adc, out)
        } else {
            fill::<true>(bits, sweep, lanes, adc, out)
        }
    }
}

impl Sweep {
    fn after(self, samples: usize) -> Self {
        let pilot = self.pilot * Complex64::cis(self.turn * samples as f64);
        Sweep { cell: self.cell + samples as f64 * self.step, pilot, ..self }
    }

    /// The mean over a later sample, wherever it lies.
    fn mean(self, sample: usize, bits: &Bits) -> f32 {
        let from = self.cell + sample as f64 * self.step;
        let part = |cell: usize| {
            let share = ((cell + 1) as f64).min(from + self.step) - (cell as f64).max(from);
            let level = || (if bits.get(cell) { 1.0 } else { -1.0 }) + self.after(sample).pilot.im;
            if share > 0.0 { share / self.step * level() } else { 0.0 }
        };
        (from as usize..bits.len()).take(2).map(part).sum::<f64>() as f32
    }
}

impl Stage for WriteSignal {
    type In = Timed;
    type Out = Stored;

    fn process(&self, packet: Packet<Timed>) -> Result<Packet<Stored>> {
        let Packet { payload: Timed { bits, start, samples_per_cell }, origin } = packet;
        let len = bits.len() as f64;
        let step = 1.0 / samples_per_cell;
        let count = (origin.span.end - origin.span.start) as usize;
        let cell = -start * step;
        let pilot =
            self.pilot.map_or(Complex64::ZERO, |pilot| pilot.at(origin.index, (cell + step / 2.0) / len));
        let turn = self.pilot.map_or(0.0, |pilot| TAU * pilot.cycles_per_track * step / len);
        let sweep = Sweep { cell, step, pilot, turn };
        let mut stored = Vec::with_capacity(count * self.sample_type.bytes());

        let first = (start.ceil() as usize).min(count);
        let end =
            first + (((start + len * samples_per_cell) as usize).clamp(first, count) - first) / RUN * RUN;
        let edge = |samples: std::ops::Range<usize>| -> Vec<i16> {
            let recorded = start - 1.0..start + len * samples_per_cell;
            let level = |n: usize| if recorded.contains(&(n as f64)) { sweep.mean(n, &bits) } else { 0.0 };
            samples.map(|n| self.adc.convert(level(n))).collect()
        };
        self.sample_type.store(&edge(0..first), &mut stored);
        let mut piece = [[0; RUN]; PIECE / RUN];
        let lanes = Lanes::of(sweep);
        for from in (first..end).step_by(PIECE) {
            let runs = &mut piece[..(end - from).min(PIECE) / RUN];
            whole_samples(Isa::current(), &bits, sweep.after(from), &lanes, self.adc, runs);
            self.sample_type.store(runs.as_flattened(), &mut stored);
        }
        self.sample_type.store(&edge(end..count), &mut stored);
        Ok(Packet { payload: Stored(stored), origin })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::medium::{Flutter, Magnetize, Transport, WriteHead};
    use crate::testing::{random_bits, run_serial, seeded};

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn it_gives_what_the_model_gives(
            seed: u64, samples_per_cell in prop_oneof![1.1..20.0, Just(2.0), Just(2.5)], gap in prop_oneof![0.0..50.0, Just(0.0)],
            len in 2000usize..3000, has_pilot: bool,
        ) {
            let tracks: Vec<_> = (0..3).map(|n| Packet::numbered(n, random_bits(seed ^ n, len))).collect();
            let pilot = has_pilot.then(|| AddPilot::new(0.07, 3.83, 6.0));
            let adc = Adc::new(-0.75, 0.1, 16).unwrap();
            let flux = |track: &Packet<Bits>| {
                let flux = Magnetize::default().process(track.clone()).unwrap();
                pilot.iter().fold(flux, |flux, pilot| pilot.process(flux).unwrap())
            };
            let transport = Transport::new(samples_per_cell, gap, Flutter::new(0.0, 1e5, 1));
            let carried = run_serial(transport, &tracks.iter().map(flux).collect::<Vec<_>>(), 1);
            let waves: Vec<_> = carried.into_iter().map(|flux| WriteHead.process(flux).unwrap()).collect();
            let expected = run_serial(adc, &waves, 1);
            let signal = WriteSignal { pilot, adc, sample_type: SampleType::S16 };
            let timed = run_serial(Pace::new(samples_per_cell, gap).unwrap(), &tracks, 1);
            let stored: Vec<u8> = timed.into_iter().flat_map(|track| signal.process(track).unwrap().payload.0).collect();
            let direct: Vec<i16> = stored.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect();
            prop_assert_eq!(direct.len(), expected.len());
            // The model lays the pilot down in steps.
            let slack = if has_pilot { 256 } else { 2 };
            prop_assert_eq!(direct.iter().zip(&expected).position(|(a, b)| a.abs_diff(*b) > slack), None);

            let sweep = Sweep { cell: 0.3, step: 1.0 / samples_per_cell, pilot: Complex64::new(0.05, 0.02), turn: 0.01 };
            let on = |isa: Isa| {
                let mut out = [[0; RUN]; 20];
                whole_samples(isa, &tracks[0].payload, sweep, &Lanes::of(sweep), adc, &mut out);
                out
            };
            prop_assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::available()[0])));
        }
    }
}
