//! The decision-directed PLL, AGC and DC loop. They update once in a block of cells.
//!
//! The PLL is of the second order, with a Mueller and Müller timing-error detector.

use super::equalizer::Equalizer;
use super::measure::{Sums, measure};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{Isa, Samples};
use crate::packet::Cells;

pub(crate) const BLOCK: usize = 64;

const ONE: f32 = Cells::ONE as f32;

/// The shares of a block's error that are taken out by the PLL's two paths, the AGC and the DC loop.
const PHASE_GAIN: f32 = 0.45;
const FREQUENCY_GAIN: f32 = 0.08;
const AGC_GAIN: f32 = 0.08;
const DC_GAIN: f32 = 0.004;

/// How far the clock may stray from the calibration. Constant 8/9 data has a false lock one part in 18 away.
const SPEED_RANGE: f64 = 0.04;

/// A block with fewer cells away from zero has no signal to steer by.
const FEWEST_PULSES: i32 = 10;

/// The blocks that a clean and steady signal is read in at a time.
pub(super) const STRIDE: usize = 4;
/// Each of them has less noise than this, and is less than so many cells early or late.
const CALM_NOISE: f32 = 0.012;
const CALM_TIMING_ERROR: f32 = 0.04;

/// The radians by which the DC loop advances a tone of so many cycles a cell. It does not advance the data.
pub(crate) fn lead_of_dc_loop(frequency: f64) -> f64 {
    f64::from(DC_GAIN) / (std::f64::consts::TAU * frequency * BLOCK as f64)
}

/// The state of the PLL, and of the AGC and DC loop that update with it. With a negative step it runs backward in time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pll {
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
    /// It is so clean, and the clock so right, that steering less often would cost nothing.
    pub(super) is_calm: bool,
}

/// The gain of the timing-error detector. It has a floor, since near half the bit rate the signal is steeper than its
/// levels show, which would upset the PLL.
#[inline(always)]
fn timing_error_gain(slope: i32, pulses: i32) -> i32 {
    slope.max((5 * pulses) >> 1)
}

impl Quality {
    #[inline(always)]
    fn of<const BLOCKS: usize>(sums: &Sums<BLOCKS>, block: usize) -> Self {
        let has_signal = sums.pulses[block] >= FEWEST_PULSES;
        let is_quiet = sums.noise[block] < (CALM_NOISE * BLOCK as f32 * ONE * ONE) as i32;
        let gain = timing_error_gain(sums.slope[block], sums.pulses[block]);
        let is_on_time = sums.timing[block].abs() < (CALM_TIMING_ERROR * ONE) as i32 * gain;
        Quality {
            noise: sums.noise[block] as f32 / (BLOCK as f32 * ONE * ONE),
            has_signal,
            is_calm: has_signal & is_quiet & is_on_time,
        }
    }
}

impl Pll {
    /// The same PLL, turned to run the other way from the cell before.
    pub(super) fn reversed(self) -> Self {
        Pll { at: self.at - self.step, step: -self.step, ..self }
    }

    /// Reads a block and steers by it.
    #[inline(always)]
    pub(super) fn advance(
        &mut self,
        samples: Samples,
        equalizer: &Equalizer,
        bandwidth: f32,
        cells: &mut [i16; BLOCK],
    ) -> Quality {
        let sums = self.read(samples, equalizer, &mut Raw::new(), std::array::from_mut(cells));
        self.steer(&sums, equalizer, bandwidth);
        Quality::of(&sums, 0)
    }

    /// Reads several blocks and steers once, which spares each the wait for the one before. Unless they all prove
    /// calm, it gives `None` and stays where it was. Otherwise it gives the noise of each.
    #[inline(always)]
    pub(super) fn stride(
        &mut self,
        samples: Samples,
        equalizer: &Equalizer,
        bandwidth: f32,
        raw: &mut Raw<STRIDE>,
        cells: &mut [[i16; BLOCK]; STRIDE],
    ) -> Option<[f32; STRIDE]> {
        let sums = self.read(samples, equalizer, raw, cells);
        let mut noises = [0.0; STRIDE];
        let mut is_calm = true;
        for (block, noise) in noises.iter_mut().enumerate() {
            let quality = Quality::of(&sums, block);
            *noise = quality.noise;
            is_calm &= quality.is_calm;
        }
        if !is_calm {
            return None;
        }
        self.steer(&sums, equalizer, bandwidth);
        Some(noises)
    }

    #[inline(always)]
    fn read<const BLOCKS: usize>(
        &self,
        samples: Samples,
        equalizer: &Equalizer,
        raw: &mut Raw<BLOCKS>,
        cells: &mut [[i16; BLOCK]; BLOCKS],
    ) -> Sums<BLOCKS> {
        let isa = Isa::current();
        let bank = &equalizer.bank;
        bank.filter(isa, samples, self.at, self.step, raw.0.as_flattened_mut());
        let scale = bank.unit * self.gain * ONE;
        let bias = self.dc * bank.dc_gain * scale + self.offset * ONE;
        measure(isa, &raw.0, scale, bias, cells)
    }

    /// Moves past the blocks, and steers by their sums.
    #[inline(always)]
    fn steer<const BLOCKS: usize>(&mut self, sums: &Sums<BLOCKS>, equalizer: &Equalizer, bandwidth: f32) {
        // Several blocks bring more evidence, but the PLL must not overshoot.
        let boldness = if BLOCKS == 1 { 1.0 } else { 2.0 };
        let [timing, slope, pulses] =
            [sums.timing, sums.slope, sums.pulses].map(|each| each.iter().sum::<i32>());
        self.at += self.step * (BLOCKS * BLOCK) as Tick;
        self.offset += DC_GAIN / (BLOCK as f32 * ONE) * sums.error as f32;
        if pulses >= FEWEST_PULSES {
            let timing_error =
                timing as f32 / (ONE * timing_error_gain(slope, pulses) as f32) * self.step as f32;
            self.at -= ((PHASE_GAIN * bandwidth * boldness).min(0.9) * timing_error) as Tick;
            let pull = (FREQUENCY_GAIN * bandwidth * bandwidth * boldness * boldness).min(0.4);
            let step = self.step - (pull / (BLOCKS * BLOCK) as f32 * timing_error) as Tick;
            let nominal = polyphase::ticks(equalizer.samples_per_cell());
            if (step.abs() - nominal).abs() < (nominal as f64 * SPEED_RANGE) as Tick {
                self.step = step;
            }
            self.gain *= 1.0 - AGC_GAIN * BLOCKS as f32 * sums.level as f32 / (ONE * pulses as f32);
        }
    }
}

/// Room for the equalizer's output.
#[repr(align(64))]
pub(super) struct Raw<const BLOCKS: usize>([[i32; BLOCK]; BLOCKS]);

impl<const BLOCKS: usize> Raw<BLOCKS> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Raw([[0; BLOCK]; BLOCKS])
    }
}

/// The nearest level: −1, 0 or 1.
#[inline(always)]
pub(super) fn nearest_level(cell: i16) -> i16 {
    i16::from(cell > Cells::ONE / 2) - i16::from(cell < -Cells::ONE / 2)
}
