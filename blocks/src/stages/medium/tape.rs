//! Where the transitions land on the tape, and when they pass the head.

use std::f64::consts::TAU;
use std::hint::select_unpredictable;
use std::ops::Range;

use anyhow::Result;
use rand::RngExt;
use realfft::num_complex::Complex64;

use super::{Chance, Normals};
use crate::dsp::{Isa, nearest_index, vectorized};
use crate::packet::{Bits, Flux, Packet};
use crate::runtime::{Serial, Stage};

/// Writes a track's magnetization, with the faults of writing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Magnetize {
    jitter: f64,
    shift: f64,
    seed: u64,
    /// The cell from which on the write current is equalized, and the share of a cell that its pulses take.
    equalization: Option<(usize, f64)>,
    erases_gaps: bool,
}

impl Magnetize {
    /// Each transition strays by `jitter` cells rms. One that follows another by a cell comes `shift` cells early,
    /// and less by the square of the distance.
    pub fn new(jitter: f64, shift: f64, seed: u64) -> Self {
        Magnetize { jitter, shift, seed, equalization: None, erases_gaps: false }
    }

    /// After the first `plain` cells, each starts with the opposite level for `share` of its length. That slims the
    /// pulses that a head reads.
    pub fn equalizing(self, plain: usize, share: f64) -> Self {
        Magnetize { equalization: (share > 0.0).then_some((plain, share)), ..self }
    }

    /// Keeps the write current on between the tracks, at the level that they start at.
    pub fn erasing_gaps(self, erases_gaps: bool) -> Self {
        Magnetize { erases_gaps, ..self }
    }

    /// The short pulses are ripples, since a head's asymmetry acts on what it resolves.
    fn equalize(&self, bits: &Bits, mut flux: Flux) -> Flux {
        let Some((plain, share)) = self.equalization else { return flux };
        for time in flux.transitions.iter_mut().filter(|time| **time > plain as f64 - 0.5) {
            *time += share;
        }
        for cell in (plain.max(1)..bits.len()).filter(|&cell| bits.get(cell) == bits.get(cell - 1)) {
            let height = if bits.get(cell) { 1.0 } else { -1.0 };
            flux.ripples.extend([(cell as f64, -height), (cell as f64 + share, height)]);
        }
        Flux { depth: 1.0 - 2.0 * share as f32, ..flux }
    }
}

/// The bits that are set in each byte, the lowest first.
static SET_BITS: [[u8; 8]; 256] = {
    let mut all = [[0; 8]; 256];
    let mut index = 0;
    while index < 8 * all.len() {
        let [byte, bit] = [index / 8, index % 8];
        all[byte][(byte & ((1 << bit) - 1)).count_ones() as usize] = bit as u8;
        index += 1;
    }
    all
};

vectorized! {
    /// The cells that differ from the one before.
    fn transitions_in(bits: &Bits) -> Vec<f64> {
        const WORDS: usize = 3;
        let mut transitions = Vec::with_capacity(bits.len() * 5 / 8);
        let mut level = 0;
        // Each byte writes eight cells, of which the next overwrites those that are not transitions.
        let mut cells = [0; 64 * WORDS + 8];
        let mut times = [0.0; 64 * WORDS];
        for (first, words) in (0..).step_by(WORDS).zip(bits.words().chunks(WORDS)) {
            let mut count = 0;
            for (index, &word) in words.iter().enumerate() {
                let mut changes = word ^ (word << 1 | std::mem::replace(&mut level, word >> 63));
                changes &= u64::MAX >> (64 * (first + index + 1)).saturating_sub(bits.len()).min(63);
                for (place, byte) in changes.to_le_bytes().into_iter().enumerate() {
                    let start = u64::from_ne_bytes([(64 * index + 8 * place) as u8; 8]);
                    let own = u64::from_ne_bytes(SET_BITS[usize::from(byte)]) + start;
                    cells[count..][..8].copy_from_slice(&own.to_ne_bytes());
                    count += byte.count_ones() as usize;
                }
            }
            let start = (64 * first) as f64;
            for (time, &cell) in times.iter_mut().zip(&cells) {
                *time = start + f64::from(cell);
            }
            transitions.extend_from_slice(&times[..count]);
        }
        transitions
    }
}

vectorized! {
    /// Moves each transition by its stray, and early by `shift` over the square of its distance from the one before.
    fn displace(transitions: &mut [f64], strays: &mut [f32], shift: f32) {
        for (stray, [before, own]) in strays.get_mut(1..).unwrap_or_default().iter_mut().zip(transitions.array_windows()) {
            *stray -= shift / ((own - before) as f32).powi(2);
        }
        transitions.iter_mut().zip(strays).for_each(|(time, stray)| *time += f64::from(*stray));
    }
}

impl Stage for Magnetize {
    type In = Bits;
    type Out = Flux;

    fn process(&self, packet: Packet<Bits>) -> Result<Packet<Flux>> {
        let Packet { payload: bits, mut origin } = packet;
        let normals = Normals::new(Chance::Jitter.generator(self.seed, origin.index));
        let own = origin.own_cells(bits.len());
        let mut transitions = transitions_in(Isa::current(), &bits);
        let mut strays = vec![0.0; transitions.len()];
        if self.jitter != 0.0 {
            normals.add_to(&mut strays, self.jitter as f32);
        }
        displace(Isa::current(), &mut transitions, &mut strays, self.shift as f32);
        let flux = Flux {
            transitions,
            ripples: Vec::new(),
            bias: 0.0,
            level: 1.0,
            steps: bits.len(),
            recorded: 0.0..bits.len() as f64,
            steps_per_cell: 1.0,
            depth: 1.0,
            context: 0,
            is_in_erased_tape: self.erases_gaps,
        };
        let flux = answering_for(self.equalize(&bits, flux), own.clone());
        let own_words = own.clone().step_by(64).map(|cell| bits.window(cell)).collect();
        origin.written = Some(Bits::from_words(own_words, own.len()).into());
        Ok(Packet { payload: flux, origin })
    }
}

/// A packet that overlaps its neighbours is a piece of a longer track. It takes up only the time of its `own` cells,
/// but the pulses of the others reach into that.
fn answering_for(mut flux: Flux, own: Range<usize>) -> Flux {
    if own.len() == flux.steps {
        return flux;
    }
    flux.transitions.iter_mut().for_each(|time| *time -= own.start as f64);
    flux.ripples.iter_mut().for_each(|(time, _)| *time -= own.start as f64);
    let context = own.start.max(flux.steps - own.end);
    Flux { steps: own.len(), recorded: 0.0..own.len() as f64, context, ..flux }
}

/// A wavering of the speed: two tones, the second weaker and 2.3 times as fast.
#[derive(Clone, Copy, Debug)]
pub struct Flutter {
    /// The peak share of the speed, and the radians a cell and phase, of each.
    tones: [(f64, f64, f64); 2],
}

impl Flutter {
    /// Together the tones reach `peak`, as a share of the speed. The first takes `period` cells.
    pub fn new(peak: f64, period: f64, seed: u64) -> Self {
        let mut rng = Chance::Flutter.generator(seed, 0);
        let tone =
            |(share, pace): (f64, f64)| (peak * share, TAU * pace / period, rng.random_range(0.0..TAU));
        Flutter { tones: [(0.75, 1.0), (0.25, 2.3)].map(tone) }
    }

    fn is_steady(&self) -> bool {
        self.tones.iter().all(|(peak, ..)| *peak == 0.0)
    }

    /// The cells between the points at which it is worked out.
    fn knot(&self) -> f64 {
        (0.1 / self.tones[1].1).min(32.0)
    }

    /// How late so many cells are that lie `between` apart. Each tone is a phasor that turns from one to the next.
    fn delays(&self, first: f64, between: f64, count: usize) -> Vec<f64> {
        let mut delays = vec![0.0; count];
        for (peak, rate, phase) in self.tones.into_iter().filter(|(peak, ..)| *peak != 0.0) {
            // Each run starts from a phasor of its own, so that no product waits for another.
            let turns: [Complex64; 64] = std::array::from_fn(|n| Complex64::cis(rate * between * n as f64));
            let at_start = peak / rate * phase.sin();
            for (n, run) in (0..).step_by(turns.len()).zip(delays.chunks_mut(turns.len())) {
                let phasor =
                    Complex64::from_polar(peak / rate, rate * (first + between * f64::from(n)) + phase);
                run.iter_mut().zip(&turns).for_each(|(delay, turn)| *delay += (phasor * turn).im - at_start);
            }
        }
        delays
    }

    /// How late a cell is, in cells.
    pub(super) fn delay(&self, cell: f64) -> f64 {
        let tones = self.tones.iter().filter(|(peak, ..)| *peak != 0.0);
        tones.map(|(peak, rate, phase)| peak / rate * ((rate * cell + phase).sin() - phase.sin())).sum()
    }
}

vectorized! {
    /// Replaces each cell by the time on the line between the `knots`. Those start `lead` cells early, `per_cell` to a cell.
    fn interpolate(knots: &[f64], lead: f64, per_cell: f64, cells: &mut [f64]) {
        const RUN: usize = 8;
        let Some(last) = knots.len().checked_sub(2) else { return };
        let knot_at = |place: f64| nearest_index(place - 0.5).min(last);
        let on_line = |knot: usize, place: f64| knots[knot] + (knots[knot + 1] - knots[knot]) * (place - f64::from(knot as u32));
        let (runs, rest) = cells.as_chunks_mut::<RUN>();
        for run in runs {
            let mut places = *run;
            places.iter_mut().for_each(|cell| *cell = (*cell + lead) * per_cell);
            // Neighbours nearly always lie on one of two lines, which need not be looked up for each.
            let first = knot_at(places[0]);
            let next = (first + 1).min(last);
            let [start, middle] = [first, next].map(|knot| f64::from(knot as u32));
            if places.iter().fold(true, |all, &place| all & (place >= start) & (place < middle + 1.0)) {
                for n in 0..RUN {
                    run[n] = select_unpredictable(places[n] < middle, on_line(first, places[n]), on_line(next, places[n]));
                }
            } else {
                *run = places.map(|place| on_line(knot_at(place), place));
            }
        }
        for cell in rest {
            let place = (*cell + lead) * per_cell;
            *cell = on_line(knot_at(place), place);
        }
    }
}

/// Lays the tracks end to end in time, and counts that time in samples.
#[derive(Clone, Debug)]
pub struct Transport {
    samples_per_cell: f64,
    gap: f64,
    flutter: Flutter,
    /// The cells and the samples that have gone by.
    cells: f64,
    samples: u64,
    /// The cells by which each of the tracks that lie side by side is late.
    skews: Vec<f64>,
}

impl Transport {
    /// There are `gap` cells of silence around each track, half on each side.
    pub fn new(samples_per_cell: f64, gap: f64, flutter: Flutter) -> Self {
        Transport { samples_per_cell, gap, flutter, cells: 0.0, samples: 0, skews: vec![0.0] }
    }

    /// Each run of as many packets as there are `skews` lies side by side, each late by its number of cells.
    pub fn side_by_side(self, skews: Vec<f64>) -> Result<Self> {
        let fits = |skew: &f64| skew.abs() <= self.gap / 2.0;
        anyhow::ensure!(
            !skews.is_empty() && skews.iter().all(fits),
            "a skew cannot be more than half the gap"
        );
        Ok(Transport { skews, ..self })
    }

    fn carry(&self, track: &mut Flux, skew: f64) {
        let between = self.flutter.knot();
        let length = track.steps as f64 + self.gap;
        let time_of =
            |cell: f64| (cell + self.flutter.delay(cell)) * self.samples_per_cell - self.samples as f64;
        let mut knots = self.flutter.delays(self.cells, between, (length / between) as usize + 2);
        for (n, knot) in knots.iter_mut().enumerate() {
            *knot = (self.cells + n as f64 * between + *knot) * self.samples_per_cell - self.samples as f64;
        }
        let lead = skew + self.gap / 2.0;
        let retime = |cells: &mut [f64]| interpolate(Isa::current(), &knots, lead, 1.0 / between, cells);
        let mut ends = [track.recorded.start, track.recorded.end];
        retime(&mut ends);
        let recorded = ends[0]..ends[1];
        retime(&mut track.transitions);
        let mut times: Vec<f64> = track.ripples.iter().map(|&(cell, _)| cell).collect();
        retime(&mut times);
        track.ripples.iter_mut().zip(times).for_each(|(ripple, time)| ripple.0 = time);
        track.steps = time_of(self.cells + length).round() as usize;
        let steps_per_cell = (recorded.end - recorded.start) / (track.recorded.end - track.recorded.start);
        track.steps_per_cell = steps_per_cell.max(self.samples_per_cell / 2.0);
        track.recorded = recorded;
    }
}

impl Serial for Transport {
    type In = Packet<Flux>;
    type Out = Packet<Flux>;

    fn feed(&mut self, tracks: &[Packet<Flux>], out: &mut Vec<Packet<Flux>>) -> Result<()> {
        tracks.iter().try_for_each(|track| self.feed_one(track.clone(), out))
    }

    fn feed_one(&mut self, mut track: Packet<Flux>, out: &mut Vec<Packet<Flux>>) -> Result<()> {
        let lane = (track.origin.index % self.skews.len() as u64) as usize;
        let cells = track.payload.steps;
        self.carry(&mut track.payload, self.skews[lane]);
        if !self.flutter.is_steady() {
            track.origin.written = None;
        }
        track.origin.span = self.samples..self.samples + track.payload.steps as u64;
        if lane + 1 == self.skews.len() {
            self.cells += cells as f64 + self.gap;
            self.samples = track.origin.span.end;
        }
        out.push(track);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_displaces_and_retimes_as_plain_loops_do() {
        let cells: Vec<f64> = (0..100).map(|n| f64::from(n * 3 + n % 2) - 20.0).collect();
        let flutter = Flutter::new(0.02, 500.0, 1);
        let knots = flutter.delays(0.0, 4.0, 70);
        assert!(
            knots.iter().zip(0..).all(|(delay, n)| (delay - flutter.delay(4.0 * f64::from(n))).abs() < 1e-9)
        );
        for isa in Isa::available() {
            let mut times = cells.clone();
            displace(isa, &mut times, &mut [0.25; 100], 0.5);
            let plain = |n: usize| {
                cells[n] + 0.25 - if n > 0 { 0.5 / (cells[n] - cells[n - 1]).powi(2) } else { 0.0 }
            };
            assert!((0..100).all(|n| (times[n] - plain(n)).abs() < 1e-6));

            // Cells lie far apart and close together.
            let cells: Vec<f64> = cells.iter().copied().chain(cells.iter().map(|cell| cell / 5.0)).collect();
            let mut delays = cells.clone();
            interpolate(isa, &knots, 10.0, 0.25, &mut delays);
            for (delay, cell) in delays.iter().zip(&cells) {
                let place = (cell + 10.0) / 4.0;
                let knot = (place as usize).min(68);
                assert!(
                    (delay - knots[knot] - (knots[knot + 1] - knots[knot]) * (place - knot as f64)).abs()
                        < 1e-9
                );
            }
        }
    }

    #[test]
    fn every_instruction_set_finds_the_transitions_that_a_plain_loop_does() {
        let alternating = Bits::from_words(vec![0x5555_5555_5555_5555; 7], 7 * 64);
        for bits in
            [0, 1, 64, 192, 1001].map(|len| crate::testing::random_bits(1, len)).iter().chain([&alternating])
        {
            let level = |cell: usize| bits.window(cell) & 1;
            let changes = |&cell: &usize| level(cell) != cell.checked_sub(1).map_or(0, level);
            let plain: Vec<f64> = (0..bits.len()).filter(changes).map(|cell| cell as f64).collect();
            assert!(Isa::available().into_iter().all(|isa| transitions_in(isa, bits) == plain));
        }
    }
}
