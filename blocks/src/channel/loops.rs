//! The loops for clock, gain and DC. They move once in a block of cells, on that block's decisions.

use super::equalizer::Equalizer;
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{Isa, round_within, vectorized};
use crate::packet::Cells;

pub(super) const BLOCK: usize = 64;

const ONE: f32 = Cells::ONE as f32;

/// Cells stop at this level, which keeps a block's sums within 32 bits.
const LIMIT: f32 = 4.0 * ONE;

/// The shares of a block's error that each loop takes out.
const PHASE_GAIN: f32 = 0.45;
const FREQUENCY_GAIN: f32 = 0.08;
const LEVEL_GAIN: f32 = 0.08;
const OFFSET_GAIN: f32 = 0.004;

/// How far the clock may stray from the calibration. Constant 8/9 data has a false lock one part in 18 away.
const SPEED_RANGE: f64 = 0.04;

/// A block with fewer cells away from zero has no signal to steer by.
const FEWEST_PULSES: i32 = 10;

/// The radians by which the DC loop advances a tone of so many cycles a cell. It does not advance the data.
pub(crate) fn lead_of_dc_loop(frequency: f64) -> f64 {
    f64::from(OFFSET_GAIN) / (std::f64::consts::TAU * frequency * BLOCK as f64)
}

/// The state of the loops. With a negative step they run backward in time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loops {
    /// The next cell.
    pub(super) at: Tick,
    pub(super) step: Tick,
    pub(super) gain: f32,
    /// The mean of the samples.
    pub(super) dc: f32,
    /// What is left of it in the cells.
    pub(super) offset: f32,
}

/// How a block read.
#[derive(Clone, Copy, Debug)]
pub(super) struct Quality {
    /// The mean square distance from the nearest level.
    pub(super) noise: f32,
    pub(super) has_signal: bool,
}

impl Loops {
    /// The same loops, turned to run the other way from the cell before.
    pub(super) fn reversed(self) -> Self {
        Loops { at: self.at - self.step, step: -self.step, ..self }
    }

    /// Reads a block and steers by it.
    #[inline]
    pub(super) fn advance(
        &mut self,
        samples: &[i16],
        equalizer: &Equalizer,
        bandwidth: f32,
        cells: &mut [i16; BLOCK],
    ) -> Quality {
        let (isa, bank, mut raw) = (Isa::current(), &equalizer.bank, [0; BLOCK]);
        bank.filter(isa, samples, self.at, self.step, &mut raw);
        let scale = bank.unit * self.gain * ONE;
        let sums = measure(isa, &raw, scale, self.dc * bank.dc_gain * scale + self.offset * ONE, cells);

        self.at += self.step * BLOCK as Tick;
        self.offset += OFFSET_GAIN / (BLOCK as f32 * ONE) * sums.error as f32;
        let has_signal = sums.pulses >= FEWEST_PULSES;
        if has_signal {
            // Near half the bit rate the signal is steeper than its levels show, which would upset the loop.
            let steepness = sums.slope.max(5 * sums.pulses / 2);
            let late = sums.timing as f32 / (ONE * steepness as f32) * self.step as f32;
            self.at -= (PHASE_GAIN * bandwidth * late) as Tick;
            let step = self.step - (FREQUENCY_GAIN * bandwidth * bandwidth / BLOCK as f32 * late) as Tick;
            let nominal = polyphase::ticks(equalizer.samples_per_cell());
            if (step.abs() - nominal).abs() < (nominal as f64 * SPEED_RANGE) as Tick {
                self.step = step;
            }
            self.gain *= 1.0 - LEVEL_GAIN * sums.level as f32 / (ONE * sums.pulses as f32);
        }
        Quality { noise: sums.noise as f32 / (BLOCK as f32 * ONE * ONE), has_signal }
    }
}

/// Sums over a block, with d the nearest level of each cell, e its distance from it, and s = d\[k+1\] − d\[k−1\].
#[derive(Debug, Default, PartialEq)]
struct Sums {
    /// Σ e·s, which grows as the clock gets late (Mueller and Müller).
    timing: i32,
    /// Σ s².
    slope: i32,
    /// Σ e·d.
    level: i32,
    /// Σ d².
    pulses: i32,
    /// Σ e.
    error: i32,
    /// Σ e².
    noise: i32,
}

/// The nearest level: −1, 0 or 1.
#[inline(always)]
pub(super) fn nearest_level(cell: i16) -> i16 {
    i16::from(cell > Cells::ONE / 2) - i16::from(cell < -Cells::ONE / 2)
}

vectorized! {
    /// Scales the filter's output into `cells`, and sums their errors.
    fn measure(raw: &[i32; BLOCK], scale: f32, bias: f32, cells: &mut [i16; BLOCK]) -> Sums {
        let (mut levels, mut errors) = ([0; BLOCK + 2], [0; BLOCK]);
        for k in 0..BLOCK {
            cells[k] = round_within(raw[k] as f32 * scale - bias, LIMIT);
            levels[k + 1] = nearest_level(cells[k]);
            errors[k] = cells[k].wrapping_sub(levels[k + 1].wrapping_mul(Cells::ONE));
        }
        let mut sums = Sums::default();
        let add = |sum: &mut i32, a: i16, b: i16| *sum = sum.wrapping_add(i32::from(a).wrapping_mul(i32::from(b)));
        for k in 0..BLOCK {
            let (level, error, slope) = (levels[k + 1], errors[k], levels[k + 2].wrapping_sub(levels[k]));
            add(&mut sums.timing, error, slope);
            add(&mut sums.slope, slope, slope);
            add(&mut sums.level, error, level);
            add(&mut sums.pulses, level, level);
            add(&mut sums.error, error, 1);
            add(&mut sums.noise, error, error);
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{noise, seeded};

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn every_instruction_set_measures_alike(seed: u64, scale in 0.0f32..0.3, bias in -500.0f32..500.0) {
            let values = noise(seed, BLOCK);
            let raw = std::array::from_fn(|k| i32::from(values[k]));
            let on = |isa| {
                let mut cells = [0; BLOCK];
                (measure(isa, &raw, scale, bias, &mut cells), cells)
            };
            let results: Vec<_> = Isa::available().into_iter().map(on).collect();
            prop_assert!(results.iter().all(|result| *result == results[0]));
            let misses = results[0].1.map(|cell| [-1024, 0, 1024].map(|level| (i32::from(cell) - level).pow(2)).into_iter().min().unwrap());
            prop_assert_eq!(results[0].0.noise, misses.iter().sum::<i32>());
        }
    }
}
