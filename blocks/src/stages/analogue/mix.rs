//! Shifting, adding and clipping.

use std::f64::consts::TAU;

use anyhow::{Result, ensure};
use rustfft::num_complex::{Complex32, Complex64};

use super::{BySystem, Operation, Signal, Signals};
use crate::dsp::{Isa, vectorized};

/// A point that goes round the unit circle.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Oscillator {
    next: Complex64,
    step: Complex64,
}

impl Oscillator {
    /// Both are in turns.
    pub(crate) fn new(start: f64, step: f64) -> Self {
        Oscillator { next: Complex64::cis(TAU * start.fract()), step: Complex64::cis(TAU * step) }
    }

    /// Multiplies each value by the next point.
    pub(crate) fn mix(self, values: &mut [Complex32]) {
        mix(Isa::current(), self, values);
    }

    /// At the times of a signal, with no phase at time zero.
    pub(crate) fn along(signal: &Signal, frequency: f64) -> Self {
        Oscillator::new(frequency * signal.time_of(0.0), frequency / signal.rate)
    }
}

vectorized! {
    fn mix(oscillator: Oscillator, values: &mut [Complex32]) {
        // Only the start of each run waits for the one before.
        const RUN: usize = 32;
        let mut within = Oscillator { next: Complex64::ONE, ..oscillator };
        let mut turns = [Complex32::ZERO; RUN];
        turns.iter_mut().zip(&mut within).for_each(|(turn, own)| *turn = own);
        for (run, start) in values.chunks_mut(RUN).zip(Oscillator { step: within.next, ..oscillator }) {
            run.iter_mut().zip(&turns).for_each(|(value, turn)| *value *= start * turn);
        }
    }
}

impl Iterator for Oscillator {
    type Item = Complex32;

    #[inline]
    fn next(&mut self) -> Option<Complex32> {
        let now = self.next;
        self.next *= self.step;
        Some(Complex32::new(now.re as f32, now.im as f32))
    }
}

/// Moves a signal up by a frequency. A real signal comes to lie on both sides of it.
#[derive(Clone, Copy, Debug)]
pub struct Mixer {
    frequency: BySystem,
    gives_real: bool,
}

impl Mixer {
    /// Unless it `gives_real` values, the result is complex.
    pub fn new(frequency: BySystem, gives_real: bool) -> Self {
        Mixer { frequency, gives_real }
    }
}

impl Operation for Mixer {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let centre = signal.centre + self.frequency.of(piece.system);
        let re = &signal.parts()[0];
        let im = signal.parts().get(1).cloned().unwrap_or_else(|| vec![0.0; re.len()]);
        if self.gives_real {
            let values = re.iter().zip(im).zip(Oscillator::along(signal, centre));
            return Ok(signal
                .with_values(values.map(|((re, im), carrier)| re * carrier.re - im * carrier.im).collect()));
        }
        let mut moved = signal.with_parts(vec![re.clone(), im]);
        moved.centre = centre;
        Ok(moved)
    }
}

/// Adds real signals that have the same times.
#[derive(Clone, Debug)]
pub struct Add {
    other: String,
    gains: [f32; 2],
}

impl Add {
    /// The `gains` are those of the signal and of the `other`.
    pub fn new(other: &str, gains: [f32; 2]) -> Self {
        Add { other: other.into(), gains }
    }
}

impl Operation for Add {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let other = piece.get(&self.other)?;
        let times = |it: &Signal| (it.rate, it.first, it.offset, it.len());
        ensure!(
            times(signal) == times(other),
            "the two signals have different times. Put a `resample` with `like` before it"
        );
        let pairs = signal.real()?.iter().zip(other.real()?);
        Ok(signal.with_values(pairs.map(|(a, b)| self.gains[0] * a + self.gains[1] * b).collect()))
    }
}

/// Keeps a real signal between two levels.
#[derive(Clone, Copy, Debug)]
pub struct Clip([f32; 2]);

impl Clip {
    /// `low` must not lie above `high`.
    pub fn new(low: f32, high: f32) -> Result<Self> {
        ensure!(low <= high, "its low level lies above its high one");
        Ok(Clip([low, high]))
    }
}

impl Operation for Clip {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        Ok(signal.with_values(signal.real()?.iter().map(|value| value.clamp(self.0[0], self.0[1])).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_mixes_as_the_oscillator_runs() {
        let oscillator = Oscillator::new(0.3, 0.0137);
        for isa in Isa::available() {
            let mut values = [Complex32::I; 1001];
            mix(isa, oscillator, &mut values);
            assert!(
                values
                    .iter()
                    .zip(oscillator)
                    .all(|(value, plain)| (value - Complex32::I * plain).norm() < 1e-6)
            );
        }
    }
}
