//! Frequency modulation.

use std::f32::consts::{FRAC_PI_2, PI, TAU};

use anyhow::Result;

use super::{BySystem, Operation, Routed, Signal, Signals};
use crate::dsp::{Isa, angle, dot, quantile, vectorized};
use crate::packet::Packet;
use crate::runtime::Serial;

vectorized! {
    /// `rest` plus `scale` times the angle from each value to the next.
    pub(super) fn turning(re: &[f32], im: &[f32], rest: f32, scale: f32) -> Vec<f32> {
        let mut out = vec![0.0; re.len().saturating_sub(1)];
        let len = out.len();
        let [re, next_re, im, next_im] = [&re[..len], &re[re.len() - len..], &im[..len], &im[re.len() - len..][..len]];
        for n in 0..len {
            out[n] = rest + scale * angle(next_re[n] * re[n] + next_im[n] * im[n], next_im[n] * re[n] - next_re[n] * im[n]);
        }
        out
    }
}

/// Gives the frequency of a complex signal, in hertz.
///
/// ```
/// use tapeflow_blocks::analogue::{Band, BySystem, FftFilter, FmDemodulator, Operation, Signal, Signals};
///
/// let tone = (0..4096).map(|n| (std::f32::consts::TAU * (n % 8) as f32 / 8.0).sin()).collect();
/// let [low, high] = [50e3, 250e3].map(|hertz| BySystem::new(&[hertz]).unwrap());
/// let band = FftFilter::new(Band::new(low, high, [20e3; 2]), 1e6).analytic();
/// let piece = Signals::default();
/// let carrier = band.apply(&Signal::new(1e6, 0, tone), &piece).unwrap();
/// let frequency = FmDemodulator::new(false).apply(&carrier, &piece).unwrap();
/// assert!((frequency.real().unwrap()[2000] - 125e3).abs() < 10.0);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct FmDemodulator {
    squelches: bool,
    shortest_loss: Option<f64>,
}

/// The mean square of the power over the square of its mean, which is 1 for a carrier and 2 for noise.
const MOST_UNSTEADINESS: f32 = 1.5;

/// The same for a piece in which one head takes over from another that is 9 dB stronger.
const MOST_WITH_A_STEP: f32 = 2.5;

/// The values after which the power of noise no longer follows from what it was.
const NOISE_MEMORY: usize = 16;

/// A carrier is lost below the first share of its usual power. That is the power that the second share of a piece stays under.
const LOST: f32 = 0.1;
const USUAL: f32 = 0.7;

impl FmDemodulator {
    /// If it `squelches`, a piece that is more like noise than like a carrier gives NaN.
    pub fn new(squelches: bool) -> Self {
        FmDemodulator { squelches, shortest_loss: None }
    }

    /// Where the carrier is lost for so many seconds within a piece, it gives NaN too.
    pub fn muting(self, shortest_loss: Option<f64>) -> Self {
        FmDemodulator { shortest_loss, ..self }
    }

    fn is_noise(&self, [re, im]: [&[f32]; 2]) -> bool {
        let isa = Isa::current();
        let powers: Vec<f32> = re.iter().zip(im).map(|(re, im)| re * re + im * im).collect();
        let sum: f32 = powers.iter().sum();
        let squares = dot(isa, &powers, &powers);
        let exceeds = |unsteadiness: f32| squares * powers.len() as f32 >= unsteadiness * sum * sum;
        // Muting finds a loss within the piece, so a step of the level can pass.
        let is_step = || {
            let later = powers.get(NOISE_MEMORY..).unwrap_or_default();
            !exceeds(MOST_WITH_A_STEP) && squares < MOST_UNSTEADINESS * dot(isa, &powers, later)
        };
        exceeds(MOST_UNSTEADINESS) && !(self.shortest_loss.is_some() && is_step())
    }
}

/// Puts NaN where the carrier's power stays low. Any run of `shortest` values holds three whole steps.
fn mute(frequencies: &mut [f32], [re, im]: [&[f32]; 2], shortest: f64) {
    let step = (shortest as usize / 4).max(1);
    let power = |(re, im): (&[f32], &[f32])| re.iter().zip(im).map(|(re, im)| re * re + im * im).sum();
    let powers: Vec<f32> = re.chunks_exact(step).zip(im.chunks_exact(step)).map(power).collect();
    let least = LOST * quantile(powers.iter().copied(), USUAL);
    for (n, _) in powers.windows(3).enumerate().filter(|(_, run)| run.iter().all(|&power| power < least)) {
        let end = frequencies.len().min((n + 4) * step);
        frequencies[n.saturating_sub(1) * step..end].fill(f32::NAN);
    }
}

impl Operation for FmDemodulator {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        let [re, im] = signal.complex()?;
        let mut frequencies = turning(Isa::current(), re, im, signal.centre as f32, signal.rate as f32 / TAU);
        if self.squelches && self.is_noise([re, im]) {
            frequencies.fill(f32::NAN);
        }
        if let Some(seconds) = self.shortest_loss {
            mute(&mut frequencies, [re, im], seconds * signal.rate);
        }
        let mut demodulated = signal.with_values(frequencies);
        demodulated.offset += 0.5;
        Ok(demodulated)
    }
}

/// Gives the amplitude of a complex signal, at an eighth of its rate.
#[derive(Clone, Copy, Debug)]
pub struct Envelope;

vectorized! {
    fn amplitudes(re: &[f32], im: &[f32]) -> Vec<f32> {
        let mut pairs = vec![0.0; re.len() / 2];
        for (pair, ([a, b], [c, d])) in pairs.iter_mut().zip(re.as_chunks().0.iter().zip(im.as_chunks().0)) {
            *pair = (a * a + c * c) + (b * b + d * d);
        }
        let mut amplitudes = vec![0.0; re.len() / 8];
        for (amplitude, [a, b, c, d]) in amplitudes.iter_mut().zip(pairs.as_chunks().0) {
            *amplitude = (((a + b) + (c + d)) / 8.0).sqrt();
        }
        amplitudes
    }
}

impl Operation for Envelope {
    fn apply(&self, signal: &Signal, _: &Signals) -> Result<Signal> {
        let [re, im] = signal.complex()?;
        let mut envelope = signal.thinned(8, 3.5, vec![amplitudes(Isa::current(), re, im)]);
        envelope.centre = 0.0;
        Ok(envelope)
    }
}

/// Gives a sine of amplitude one, whose phase runs on from piece to piece.
#[derive(Clone, Copy, Debug)]
pub struct FmModulator {
    carrier: BySystem,
    deviation: BySystem,
    track_offset: f64,
    /// Where the last piece's span ended, in 2⁻³² turns.
    phase: u32,
}

vectorized! {
    /// Within 4 · 10⁻⁶.
    fn sines(phases: &[u32], shift: u32) -> Vec<f32> {
        let sine = |phase: &u32| {
            let angle = phase.wrapping_add(shift) as i32 as f32 * (PI / 2_147_483_648.0);
            let near = if angle.abs() > FRAC_PI_2 { PI.copysign(angle) - angle } else { angle };
            near * [-1.0 / 5040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0].iter().fold(1.0 / 362_880.0, |sum, term| sum * (near * near) + term)
        };
        phases.iter().map(sine).collect()
    }
}

impl FmModulator {
    /// A value of zero gives the `carrier`, and a value of one gives `deviation` more.
    pub fn new(carrier: BySystem, deviation: BySystem) -> Self {
        FmModulator { carrier, deviation, track_offset: 0.0, phase: 0 }
    }

    /// Raises the carrier of every other track by so many hertz. Long play has half the line rate there.
    pub fn with_track_offset(self, track_offset: f64) -> Self {
        FmModulator { track_offset, ..self }
    }

    fn modulate(&mut self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let carrier = self.carrier.of(piece.system) + self.track_offset * (piece.track % 2) as f64;
        let [rest, scale] =
            [carrier, self.deviation.of(piece.system)].map(|hertz| hertz / signal.rate * 4_294_967_296.0);
        let mut phase = 0u32;
        let mut before = 0.0;
        let advance = |&value: &f32| {
            let step = rest + scale * f64::from(value + std::mem::replace(&mut before, value)) / 2.0;
            phase = phase.wrapping_add(step as i64 as u32);
            phase
        };
        let phases: Vec<u32> = signal.real()?.iter().map(advance).collect();
        let own = signal.within(&piece.span);
        let at = |index: usize| phases.get(index).copied().unwrap_or(0);
        let shift = self.phase.wrapping_sub(at(own.start));
        self.phase = at(own.end).wrapping_add(shift);
        Ok(signal.with_values(sines(Isa::current(), &phases, shift)))
    }
}

impl Serial for Routed<FmModulator> {
    type In = Packet<Signals>;
    type Out = Packet<Signals>;

    fn feed(&mut self, packets: &[Packet<Signals>], out: &mut Vec<Packet<Signals>>) -> Result<()> {
        for mut packet in packets.iter().cloned() {
            let modulated = self.operation.modulate(packet.payload.get(&self.from)?, &packet.payload)?;
            packet.payload.set(&self.to, modulated);
            out.push(packet);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_plain_amplitudes() {
        let values = crate::testing::float_noise(1, 406);
        let (re, im) = values.split_at(203);
        let power = |n: usize| re[n] * re[n] + im[n] * im[n];
        let all: Vec<_> = Isa::available().into_iter().map(|isa| amplitudes(isa, re, im)).collect();
        assert!(all[0].len() == 25 && all.iter().all(|own| *own == all[0]));
        for (run, found) in all[0].iter().enumerate() {
            assert!((found - ((8 * run..8 * run + 8).map(power).sum::<f32>() / 8.0).sqrt()).abs() < 1e-6);
        }
    }
}
