//! Bringing floats, long integers and complex samples to the 16-bit real samples that the blocks take.

use std::f64::consts::TAU;

use anyhow::{Result, ensure};
use realfft::num_complex::Complex64;

use crate::dsp::{Isa, low_pass, round_within, vectorized};

/// Floats come in any unit, so this sets the full scale as a meter sets its range.
///
/// It starts at one, and changes only for a block of samples that it would clip or all but lose. The blocks lie on a
/// fixed grid, so the result does not depend on how the input is read.
pub(super) struct Ranging {
    full_scale: f32,
    fixed: bool,
    held: Vec<f32>,
}

impl Ranging {
    const BLOCK: usize = 1 << 13;

    pub(super) fn new(full_scale: Option<f32>) -> Self {
        Ranging { full_scale: full_scale.unwrap_or(1.0), fixed: full_scale.is_some(), held: Vec::new() }
    }

    pub(super) fn push(&mut self, values: impl IntoIterator<Item = f32>, out: &mut Vec<i16>) {
        let mut held = std::mem::take(&mut self.held);
        held.extend(values.into_iter().map(|value| if value.is_finite() { value } else { 0.0 }));
        held.chunks_exact(Self::BLOCK).for_each(|block| self.convert(block, out));
        held.drain(..held.len() / Self::BLOCK * Self::BLOCK);
        self.held = held;
    }

    pub(super) fn flush(&mut self, out: &mut Vec<i16>) {
        let held = std::mem::take(&mut self.held);
        self.convert(&held, out);
    }

    fn convert(&mut self, block: &[f32], out: &mut Vec<i16>) {
        let outliers = block.len() / 100;
        let above = |level: f32| block.iter().filter(|value| value.abs() > level).count();
        if !self.fixed
            && (above(self.full_scale) > outliers || above(self.full_scale / 1024.0) == 0)
            && above(1e-30) > outliers
        {
            let mut sizes: Vec<f32> = block.iter().map(|value| value.abs()).collect();
            let usual_peak = *sizes.select_nth_unstable_by(outliers, |a, b| b.total_cmp(a)).1;
            self.full_scale = (4.0 * usual_peak.min(1e30)).log2().ceil().exp2();
        }
        let scale = 32768.0 / self.full_scale;
        out.extend(block.iter().map(|value| round_within(value * scale, 32767.0)));
    }
}

/// Turns complex samples from a tuned receiver back into the real signal, at a higher rate.
#[derive(Clone)]
pub(crate) struct Upconverter {
    /// For each of the real samples that a complex one gives.
    phases: Vec<[f32; Self::TAPS]>,
    /// The real and the imaginary parts that are still needed.
    recent: [Vec<f32>; 2],
    /// The carrier, and its turn in a real sample.
    carrier: Complex64,
    turn: Complex64,
}

impl Upconverter {
    const TAPS: usize = 32;
    const MOST_PHASES: f64 = 16.0;

    /// `centre` is the frequency that the receiver was tuned to, over its sample rate. At zero, the real part is
    /// the signal.
    pub(crate) fn new(centre: f64) -> Result<Self> {
        let count = if centre == 0.0 { 1.0 } else { (2.0 * centre.abs() + 1.0).ceil() };
        ensure!(
            count <= Self::MOST_PHASES,
            "the samples are complex, and their band lies too far above 0 Hz to be a head signal"
        );
        let reach = Self::TAPS as f64 / 2.0;
        let phase = |phase: usize| {
            std::array::from_fn(|tap| {
                low_pass(tap as f64 + 1.0 - reach - phase as f64 / count, 0.5, reach) as f32
            })
        };
        Ok(Upconverter {
            phases: (0..count as usize).map(phase).collect(),
            recent: [0, 1].map(|_| vec![0.0; Self::TAPS / 2 - 1]),
            carrier: Complex64::ONE,
            turn: Complex64::cis(TAU * centre / count),
        })
    }

    /// The real samples for each complex one.
    pub(crate) fn ratio(&self) -> f64 {
        self.phases.len() as f64
    }

    /// The real samples that these pairs of a real and an imaginary part give.
    pub(crate) fn convert(&mut self, pairs: impl Iterator<Item = [f32; 2]>) -> Vec<f32> {
        if self.turn == Complex64::ONE {
            return pairs.map(|[re, _]| re).collect();
        }
        let [res, ims] = &mut self.recent;
        pairs.for_each(|[re, im]| {
            res.push(re);
            ims.push(im);
        });
        let count = (res.len() + 1).saturating_sub(Self::TAPS);
        let ratio = self.phases.len();
        let filter_both = |taps| [&res, &ims].map(|part| filter(Isa::current(), part, taps, count));
        let filtered: Vec<[Vec<f32>; 2]> = self.phases.iter().map(filter_both).collect();
        let mut out = Vec::with_capacity(count * ratio);
        for n in 0..count {
            for [re, im] in &filtered {
                out.push(re[n] * self.carrier.re as f32 - im[n] * self.carrier.im as f32);
                self.carrier *= self.turn;
            }
        }
        self.recent.iter_mut().for_each(|part| drop(part.drain(..count)));
        out
    }
}

vectorized! {
    /// The first `count` outputs of a filter.
    fn filter(values: &[f32], taps: &[f32; Upconverter::TAPS], count: usize) -> Vec<f32> {
        let mut sums = vec![0.0; count];
        for (first, sums) in (0..).step_by(1024).zip(sums.chunks_mut(1024)) {
            for (delay, tap) in taps.iter().enumerate() {
                sums.iter_mut().zip(&values[first + delay..]).for_each(|(sum, value)| *sum += tap * value);
            }
        }
        sums
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_complex_tone_becomes_the_real_one_however_it_is_cut_and_on_every_instruction_set() {
        let pairs: Vec<[f32; 2]> = (0..3000)
            .map(|n| Complex64::cis(-0.2 * TAU * f64::from(n)))
            .map(|z| [z.re as f32, z.im as f32])
            .collect();
        let in_pieces = |piece: usize| {
            let mut upconverter = Upconverter::new(0.5).unwrap();
            pairs
                .chunks(piece)
                .flat_map(|pairs| upconverter.convert(pairs.iter().copied()))
                .collect::<Vec<_>>()
        };
        let real = in_pieces(3000);
        assert!(
            real == in_pieces(7)
                && (100..5900).all(|n| (f64::from(real[n]) - (0.15 * TAU * n as f64).cos()).abs() < 0.01)
        );
        let taps = std::array::from_fn(|n| real[n]);
        let plain: Vec<f32> = real
            .windows(32)
            .map(|values| taps.iter().zip(values).fold(0.0, |sum, (tap, value)| sum + tap * value))
            .collect();
        assert!(Isa::available().into_iter().all(|isa| filter(isa, &real, &taps, plain.len()) == plain));
    }
}
