//! Raising the high frequencies before a recording, and lowering them after.

use anyhow::Result;

use super::{Operation, Signal, Signals};
use crate::dsp::{Isa, leaky_sums, vectorized};

vectorized! {
    /// A first-order low-pass filter, by the bilinear transform, plus `gain` times what that stops. Its time constant
    /// is in values.
    fn shelved(values: &[f32], time_constant: f32, gain: f32) -> Vec<f32> {
        let kept = (2.0 * time_constant - 1.0) / (2.0 * time_constant + 1.0);
        // It works on the distance from the first value, which keeps the digits that matter.
        let base = values.first().copied().unwrap_or(0.0);
        let mut out = Vec::with_capacity(values.len() + 1);
        out.push(0.0);
        out.extend(values.iter().zip(values.iter().skip(1)).map(|(a, b)| ((a - base) + (b - base)) * (0.5 - 0.5 * kept)));
        leaky_sums(Isa::current(), &mut out, kept);
        for (out, value) in out.iter_mut().zip(values) {
            let low = *out + base;
            *out = low + gain * (value - low);
        }
        out.truncate(values.len());
        out
    }
}

/// A shelf: a gain of one at low frequencies, and another at high ones.
#[derive(Clone, Copy, Debug)]
pub struct Emphasis {
    /// That of its pole, in seconds.
    time_constant: f64,
    gain: f32,
}

impl Emphasis {
    /// It starts to rise at the corner of `time_constant` seconds, and levels off at `gain`.
    pub fn pre(time_constant: f64, gain: f64) -> Self {
        Emphasis { time_constant: time_constant / gain, gain: gain as f32 }
    }

    /// The inverse of [`Emphasis::pre`].
    pub fn de(time_constant: f64, gain: f64) -> Self {
        Emphasis { time_constant, gain: 1.0 / gain as f32 }
    }

    pub(crate) fn filter(&self, values: &[f32], rate: f64) -> Vec<f32> {
        shelved(Isa::current(), values, (self.time_constant * rate) as f32, self.gain)
    }
}

impl Operation for Emphasis {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        Ok(signal.map_parts(|values| self.filter(values, signal.rate)))
    }
}

/// An emphasis that acts on small details and spares large edges.
#[derive(Clone, Copy, Debug)]
pub struct SubEmphasis {
    time_constant: f64,
    share: f32,
    knee: f32,
    is_pre: bool,
}

vectorized! {
    /// Turns the low frequencies of `of` into `base` plus a share of its high ones, which is less where they are large.
    fn add_details(low: &mut [f32], of: &[f32], base: &[f32], share: f32, knee: f32) {
        for ((low, value), base) in low.iter_mut().zip(of).zip(base) {
            let detail = value - *low;
            *low = base + share * detail * knee / (knee + detail.abs());
        }
    }
}

impl SubEmphasis {
    /// The de-emphasis takes away a `share`, which is below one, of details that are well under `knee`, and half as
    /// much at the knee.
    pub fn new(time_constant: f64, share: f32, knee: f32, is_pre: bool) -> Self {
        SubEmphasis { time_constant, share, knee, is_pre }
    }
}

impl Operation for SubEmphasis {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        let values = signal.real()?;
        if self.share == 0.0 {
            return Ok(signal.clone());
        }
        let step = |of: &[f32], share: f32| {
            let mut out = shelved(Isa::current(), of, (self.time_constant * signal.rate) as f32, 0.0);
            add_details(Isa::current(), &mut out, of, values, share, self.knee);
            out
        };
        if !self.is_pre {
            return Ok(signal.with_values(step(values, -self.share)));
        }
        // A recorder puts the de-emphasis in a feedback loop. Each round here leaves at most `share` of the error.
        let rounds = (0.03f32.ln() / self.share.ln()).clamp(0.0, 40.0) as usize;
        Ok(signal
            .with_values((0..rounds).fold(step(values, self.share), |guess, _| step(&guess, self.share))))
    }
}
