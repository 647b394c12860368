//! Bringing floats, long integers and complex samples to the 16-bit real samples that the blocks take.

use std::collections::VecDeque;
use std::f64::consts::TAU;

use anyhow::{Result, ensure};
use realfft::num_complex::Complex32;

use crate::dsp::{low_pass, round_within};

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
        let (outliers, above) =
            (block.len() / 100, |level: f32| block.iter().filter(|value| value.abs() > level).count());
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
pub(crate) struct Upconverter {
    /// For each of the real samples that a complex one gives.
    phases: Vec<[f32; Self::TAPS]>,
    recent: VecDeque<Complex32>,
    /// In cycles, and cycles a real sample.
    carrier: f64,
    carrier_step: f64,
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
        let recent = vec![Complex32::ZERO; Self::TAPS / 2 - 1].into();
        Ok(Upconverter {
            phases: (0..count as usize).map(phase).collect(),
            recent,
            carrier: 0.0,
            carrier_step: centre / count,
        })
    }

    /// The real samples for each complex one.
    pub(crate) fn ratio(&self) -> f64 {
        self.phases.len() as f64
    }

    pub(crate) fn push(&mut self, re: f32, im: f32, out: &mut Vec<f32>) {
        if self.carrier_step == 0.0 {
            return out.push(re);
        }
        self.recent.push_back(Complex32::new(re, im));
        if self.recent.len() == Self::TAPS {
            for phase in &self.phases {
                let value: Complex32 = self.recent.iter().zip(phase).map(|(sample, tap)| sample * tap).sum();
                out.push((value * Complex32::cis((TAU * self.carrier) as f32)).re);
                self.carrier = (self.carrier + self.carrier_step).fract();
            }
            self.recent.pop_front();
        }
    }
}
