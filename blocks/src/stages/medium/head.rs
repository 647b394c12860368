//! The heads.

use std::f64::consts::{PI, TAU};
use std::sync::LazyLock;

use anyhow::Result;
use realfft::num_complex::Complex64;

use crate::dsp::{self, Convolver, Isa, vectorized};
use crate::packet::{Flux, Packet, Wave};
use crate::runtime::Stage;

/// The current in a write head: the magnetization itself.
#[derive(Clone, Copy, Debug)]
pub struct WriteHead;

impl Stage for WriteHead {
    type In = Flux;
    type Out = Wave;

    fn process(&self, packet: Packet<Flux>) -> Result<Packet<Wave>> {
        Ok(packet.map(|flux| Wave {
            samples: flux.magnetization(),
            recorded: flux.recorded,
            samples_per_cell: flux.steps_per_cell,
        }))
    }
}

/// An inductive head and its amplifier: a Lorentzian pulse for each transition, then the losses.
///
/// Lengths are in cells, and frequencies are shares of the bit rate.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ReadHead {
    /// The width of a pulse at half its height, before the other losses.
    pub pw50: f64,
    /// How much wider the pulses of the odd tracks are.
    pub pw50_spread: f64,
    /// The length of the gap.
    pub gap: f64,
    /// The frequency at which the head resonates.
    pub resonance: f64,
    /// The sharpness of the resonance.
    pub q: f64,
    /// The corner of a first-order low-frequency cut.
    pub low_cut: f64,
    /// Positive pulses are higher by this share, and negative ones lower.
    pub asymmetry: f64,
    /// The amplifier differentiates, so that each transition is a zero crossing.
    pub differentiate: bool,
    /// The signal is taken after the deck's equalizer, which gives back the magnetization.
    pub is_equalized: bool,
    /// How much wider the pulses get with each track.
    pub pw50_drift: f64,
    /// How much later half the bit rate comes than the low frequencies.
    pub group_delay: f64,
    /// The size of an echo, as a share of the signal.
    pub echo: f64,
    /// Its delay.
    pub echo_cells: f64,
}

impl Default for ReadHead {
    fn default() -> Self {
        ReadHead {
            pw50: 1.6,
            pw50_spread: 0.0,
            gap: 0.55,
            resonance: 0.7,
            q: 0.8,
            low_cut: 0.001,
            asymmetry: 0.0,
            differentiate: false,
            is_equalized: false,
            pw50_drift: 0.0,
            group_delay: 0.0,
            echo: 0.0,
            echo_cells: 0.0,
        }
    }
}

/// An impulse between samples, limited to the band below half the sample rate.
const IMPULSE_TAPS: usize = 16;
const IMPULSE_PHASES: usize = 256;
static IMPULSES: LazyLock<Vec<[f32; IMPULSE_TAPS]>> = LazyLock::new(|| {
    let reach = IMPULSE_TAPS as f64 / 2.0;
    let impulse = |late: f64| {
        std::array::from_fn(|tap| dsp::low_pass(tap as f64 + 1.0 - reach - late, 0.46, reach) as f32)
    };
    (0..IMPULSE_PHASES).map(|phase| impulse((phase as f64 + 0.5) / IMPULSE_PHASES as f64)).collect()
});

/// The phases from the start of the padded samples to the first tap of an impulse at each time.
#[inline(always)]
fn places_of<const COUNT: usize>(times: &[f64; COUNT], lead: f64) -> [usize; COUNT] {
    let mut places = [0; COUNT];
    for (place, time) in places.iter_mut().zip(times) {
        let phases = (time + (lead + IMPULSE_TAPS as f64 / 2.0 + 1.0)) * IMPULSE_PHASES as f64 - 0.5;
        *place = dsp::nearest_index(phases);
    }
    places
}

#[inline(always)]
fn add_impulse(impulses: &[[f32; IMPULSE_TAPS]], place: usize, height: f32, padded: &mut [f32]) {
    let sample = place / IMPULSE_PHASES;
    let impulse = impulses[place % IMPULSE_PHASES];
    if let Some(near) = padded.get_mut(sample..).and_then(<[f32]>::first_chunk_mut::<IMPULSE_TAPS>) {
        for tap in 0..IMPULSE_TAPS {
            near[tap] += height * impulse[tap];
        }
    }
}

vectorized! {
    /// `heights` are those of the even and the odd transitions. The samples start `lead` early, and there are `len`.
    fn impulses_of(flux: &Flux, heights: [f32; 2], lead: f64, len: usize) -> Vec<f32> {
        // Neighbours overlap and would wait for each other's sums, so far-off ones take turns.
        const APART: usize = 16;
        let impulses = &IMPULSES[..IMPULSE_PHASES];
        let mut samples = Vec::with_capacity(len);
        let (runs, rest) = flux.transitions.as_chunks::<{ APART * APART }>();
        for times in runs {
            let places = places_of(times, lead);
            dsp::prefetch(times.as_ptr_range().end, size_of_val(times));
            // Samples that are cleared only now are still in the cache for the sums.
            let reach = places.iter().fold(0, |last, &place| last.max(place)) / IMPULSE_PHASES + IMPULSE_TAPS;
            samples.resize(reach.clamp(samples.len(), len), 0.0);
            let padded = &mut samples[..];
            for turn in 0..APART {
                for group in places.as_chunks::<APART>().0 {
                    add_impulse(impulses, group[turn], heights[turn % 2], padded);
                }
            }
        }
        samples.resize(len, 0.0);
        let padded = &mut samples[..];
        for (index, &time) in rest.iter().enumerate() {
            add_impulse(impulses, places_of(&[time], lead)[0], heights[index % 2], padded);
        }
        for &(time, height) in &flux.ripples {
            add_impulse(impulses, places_of(&[time], lead)[0], height, padded);
        }
        samples
    }
}

vectorized! {
    fn amplify(samples: &mut [f32], gain: f32) {
        samples.iter_mut().for_each(|sample| *sample *= gain);
    }
}

/// How far a pulse reaches, in cells.
const PULSE_REACH: f64 = 96.0;

/// A deck's equalizer gives nothing from this share of the bit rate on.
const EQUALIZED_BAND: f64 = 0.9;

/// Drifting pulses stay between these widths.
const DRIFT_LIMITS: [f64; 2] = [0.1, 6.0];

/// Random data through any channel code has a level within this ratio of plain random bits.
const LEVEL_OF_CODES: f32 = 1.15;

impl ReadHead {
    fn response(&self, frequency: f64, pw50: f64) -> Complex64 {
        let s = Complex64::new(0.0, frequency / self.resonance);
        let amplifier = if self.differentiate { s } else { Complex64::ONE };
        amplifier * self.cable(frequency) * (-PI * pw50 * frequency).exp() * dsp::sinc(self.gap * frequency)
            / (1.0 + s / self.q + s * s)
    }

    /// The delay grows with the square of the frequency, up to the bit rate.
    fn cable(&self, frequency: f64) -> Complex64 {
        let turn = Complex64::cis(-TAU * 4.0 / 3.0 * self.group_delay * frequency.min(1.0).powi(3));
        turn * (1.0 + self.echo * Complex64::cis(-TAU * self.echo_cells * frequency))
    }

    /// The filter with this response at shares of the bit rate, and with the low cut.
    fn filter(&self, per_cell: f64, response: impl Fn(f64) -> Complex64) -> Convolver {
        let pulse = Convolver::new((PULSE_REACH * per_cell) as usize, |f| response(f * per_cell));
        pulse.cutting_lows(self.low_cut / per_cell)
    }

    /// The magnetization, within the band that a deck's equalizer restores.
    fn equalized(&self, flux: &Flux) -> Vec<f32> {
        let band = |f: f64| self.cable(f) * (PI / 2.0 * (f / EQUALIZED_BAND).min(1.0)).cos();
        let mut samples = flux.magnetization();
        self.filter(flux.steps_per_cell, band).apply(&mut samples, 0);
        samples
    }

    /// They start `margin` samples early, and end as late.
    fn impulses(&self, flux: &Flux, margin: usize) -> Vec<f32> {
        let asymmetry = self.asymmetry as f32 * flux.depth;
        let heights = [1.0 + asymmetry, asymmetry - 1.0].map(|height| height * flux.level);
        // Half-width vectors are faster, since only one of an impulse's two then lies across lines of the cache.
        impulses_of(
            Isa::current().narrowed(),
            flux,
            heights,
            margin as f64,
            flux.steps + 2 * (margin + IMPULSE_TAPS),
        )
    }

    /// The gain that gives the track an rms level of one. A track that is far from random keeps its own level.
    fn gain(&self, samples: &[f32], flux: &Flux, pw50: f64) -> f32 {
        let power_at = |f: f64| 2.0 * (PI * f).sin().powi(2) * self.response(f, pw50).norm_sqr();
        let random_power = (0..200).map(|n| power_at((f64::from(n) + 0.5) / 200.0)).sum::<f64>() / 200.0;
        let for_random = (flux.steps_per_cell / random_power.sqrt()) as f32;
        let energy: f32 = samples.chunks(4096).map(|run| dsp::dot(Isa::current(), run, run)).sum();
        let measured =
            ((flux.recorded.end - flux.recorded.start) as f32 / energy.max(f32::MIN_POSITIVE)).sqrt();
        let most = for_random * LEVEL_OF_CODES / flux.depth;
        (measured * flux.level).max(for_random / LEVEL_OF_CODES).min(most)
    }
}

impl Stage for ReadHead {
    type In = Flux;
    type Out = Wave;

    fn process(&self, packet: Packet<Flux>) -> Result<Packet<Wave>> {
        let pw50 = self.pw50 + self.pw50_spread * (packet.origin.index % 2) as f64;
        let drifted =
            (pw50 + self.pw50_drift * packet.origin.index as f64).clamp(DRIFT_LIMITS[0], DRIFT_LIMITS[1]);
        let pw50 = if self.pw50_drift == 0.0 { pw50 } else { drifted };
        Ok(packet.map(|flux| {
            let per_cell = flux.steps_per_cell;
            if self.is_equalized {
                return Wave {
                    samples: self.equalized(&flux),
                    recorded: flux.recorded,
                    samples_per_cell: per_cell,
                };
            }
            let margin = (flux.context as f64 * per_cell) as usize;
            let mut samples = self.impulses(&flux, margin);
            self.filter(per_cell, |f| self.response(f, pw50)).apply(&mut samples, IMPULSE_TAPS);
            samples.truncate(margin + flux.steps);
            samples.drain(..margin);
            let gain = self.gain(&samples, &flux, pw50);
            amplify(Isa::current(), &mut samples, gain);
            Wave { samples, recorded: flux.recorded, samples_per_cell: per_cell }
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::medium::Magnetize;
    use crate::testing::random_bits;

    #[test]
    fn every_instruction_set_adds_the_impulses_as_plain_loops_do() -> Result<()> {
        let flux = Magnetize::new(0.1, 0.05, 1).process(Packet::new(random_bits(1, 1500)))?.payload;
        let on = |isa| {
            let mut samples = impulses_of(isa, &flux, [1.0, -0.5], 0.0, 1500 + 2 * IMPULSE_TAPS);
            let impulses = samples.clone();
            amplify(isa, &mut samples, 2.0);
            (impulses, samples)
        };
        let all: Vec<_> = Isa::available().into_iter().map(on).collect();
        assert!(all.iter().all(|own| *own == all[0]));
        for (n, (&impulse, &amplified)) in all[0].0.iter().zip(&all[0].1).enumerate() {
            let term =
                |(time, height): (&f64, &f64)| height * dsp::low_pass(n as f64 - 16.0 - time, 0.46, 8.0);
            let plain: f64 = flux.transitions.iter().zip([1.0, -0.5].iter().cycle()).map(term).sum();
            assert!((f64::from(impulse) - plain).abs() < 0.015, "{n}");
            assert_eq!(amplified, 2.0 * impulse);
        }
        Ok(())
    }
}
