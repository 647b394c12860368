//! The loops for clock, gain and DC. They move once in a block of cells, on that block's decisions.

use super::equalizer::Equalizer;
use super::measure::measure;
use crate::dsp::Isa;
use crate::dsp::polyphase::{self, Tick};
use crate::packet::Cells;

pub(super) const BLOCK: usize = 64;

const ONE: f32 = Cells::ONE as f32;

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
    #[inline(always)]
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

/// The nearest level: −1, 0 or 1.
#[inline(always)]
pub(super) fn nearest_level(cell: i16) -> i16 {
    i16::from(cell > Cells::ONE / 2) - i16::from(cell < -Cells::ONE / 2)
}
