//! Filters that are designed from their band. They delay nothing.

use std::f64::consts::{PI, TAU};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use anyhow::{Result, ensure};
use realfft::RealFftPlanner;
use rustfft::num_complex::{Complex32, Complex64};

use super::cut::GRID;
use super::{BySystem, Operation, Signal, Signals, System};
use crate::dsp::{Isa, RealSpectrum, from_decibels, planned, vectorized, with_scratch};

static REAL_PLANNER: LazyLock<Mutex<RealFftPlanner<f32>>> =
    LazyLock::new(|| Mutex::new(RealFftPlanner::new()));

/// What a filter passes, in hertz.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Band {
    /// Where the gain is a half. A `low` of zero has no edge.
    pub low: BySystem,
    /// The same at the top. It comes down if the sample rate is too low for it.
    pub high: BySystem,
    /// The widths of the low and the high edge.
    pub edges: [f64; 2],
    /// The decibels by which the gain rises for each megahertz.
    pub tilt: f64,
}

impl Band {
    /// A flat band.
    pub fn new(low: BySystem, high: BySystem, edges: [f64; 2]) -> Self {
        Band { low, high, edges, tilt: 0.0 }
    }

    /// The frequencies outside which it passes nothing.
    fn limits(&self, system: Option<System>, rate: f64) -> Result<[f64; 2]> {
        let low = self.low.of(system);
        let high = self.high.of(system);
        ensure!(low < high, "its band must start below its end");
        ensure!(
            low < rate / 2.0,
            "its band starts at {low} Hz, and a signal of {rate} samples a second ends at half that rate"
        );
        let from = if low > 0.0 { low - self.edges[0] / 2.0 } else { -self.edges[0] };
        let to = (high + self.edges[1] / 2.0).min(rate / 2.0);
        Ok([from, to])
    }

    fn gain(&self, [from, to]: [f64; 2], frequency: f64) -> f64 {
        let edge = |within: f64, width: f64| 0.5 - 0.5 * (PI * (within / width).clamp(0.0, 1.0)).cos();
        edge(frequency - from, self.edges[0])
            * edge(to - frequency, self.edges[1])
            * from_decibels(self.tilt * frequency / 1e6)
    }
}

/// The weights that a filter last worked out, and what for.
#[derive(Debug, Default)]
struct Designed(Mutex<Option<Design>>);

type Design = ([f64; 4], Arc<[f32]>);

impl Designed {
    fn get(&self, key: [f64; 4], design: impl FnOnce() -> Vec<f32>) -> Arc<[f32]> {
        let mut held = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        held.take_if(|held| held.0 != key);
        held.get_or_insert_with(|| (key, design().into())).1.clone()
    }
}

/// Filters a real signal by its spectrum, which the filters that read one signal share. It can lower the rate on the way.
#[derive(Debug)]
pub struct FftFilter {
    band: Band,
    least_rate: f64,
    is_analytic: bool,
    gains: Designed,
}

impl FftFilter {
    /// The rate is halved for as long as it stays at `least_rate` or more, and holds the band.
    pub fn new(band: Band, least_rate: f64) -> Self {
        FftFilter { band, least_rate, is_analytic: false, gains: Designed::default() }
    }

    /// Gives the band as a complex signal around its middle, with the same amplitude.
    pub fn analytic(self) -> Self {
        FftFilter { is_analytic: true, ..self }
    }
}

vectorized! {
    /// The real and the imaginary parts. Splitting them into given buffers would need those cleared first.
    pub(super) fn parts_of(values: &[Complex32]) -> Vec<Vec<f32>> {
        vec![values.iter().map(|value| value.re).collect(), values.iter().map(|value| value.im).collect()]
    }
}

impl Operation for FftFilter {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let values = signal.real()?;
        let limits = self.band.limits(piece.system, signal.rate)?;
        let size = values.len().next_power_of_two().max(4 * GRID);
        let isa = Isa::current();
        let spectrum = signal.spectrum.get_or_init(|| RealSpectrum::of(values, size));
        let hertz = signal.rate / size as f64;
        let bins = (limits[0] / hertz) as usize..(limits[1] / hertz) as usize;
        let scale = if self.is_analytic { 2.0 } else { 1.0 } / size as f64;
        let gain = |bin: usize| (scale * self.band.gain(limits, bin as f64 * hertz)) as f32;
        let gains = self.gains.get([limits[0], limits[1], hertz, scale], || bins.clone().map(gain).collect());
        let needed =
            self.least_rate.max(if self.is_analytic { bins.len() + 2 } else { 2 * bins.end } as f64 * hertz);
        let factor = 1 << ((signal.rate / needed) as usize).clamp(1, GRID).ilog2();
        let short = size / factor;
        let len = values.len().div_ceil(factor);
        if !self.is_analytic {
            let plan = REAL_PLANNER.lock().unwrap_or_else(PoisonError::into_inner).plan_fft_inverse(short);
            let mut kept = plan.make_input_vec();
            let mut filtered = plan.make_output_vec();
            spectrum.weigh(isa, bins.start, &gains, Complex32::ONE, &mut kept[bins]);
            // It can complain only of imaginary parts at the band's ends, which a NaN in the signal causes.
            let _ = plan.process(&mut kept, &mut filtered);
            filtered.truncate(len);
            return Ok(signal.thinned(factor, 0.0, vec![filtered]));
        }
        let middle = bins.start.midpoint(bins.end);
        let mut kept = vec![Complex32::ZERO; short];
        // This counts the middle's phase from time zero, so that the pieces fit together.
        let turns =
            (signal.first.rem_euclid(size as i64) as f64 + signal.offset) * middle as f64 / size as f64;
        let turn = Complex64::cis(-TAU * turns.fract());
        let turn = Complex32::new(turn.re as f32, turn.im as f32);
        let (above, below) = kept.split_at_mut(short - (middle - bins.start));
        spectrum.weigh(isa, bins.start, &gains, turn, below);
        spectrum.weigh(isa, middle, &gains[below.len()..], turn, above);
        let plan = planned(|planner| planner.plan_fft_inverse(short));
        with_scratch(plan.get_inplace_scratch_len(), |scratch| plan.process_with_scratch(&mut kept, scratch));
        let mut filtered = signal.thinned(factor, 0.0, parts_of(isa, &kept[..len]));
        filtered.centre = middle as f64 * hertz;
        Ok(filtered)
    }
}

/// Filters with a few taps, which is quicker where the edges are wide. A complex signal keeps the band on both sides of its centre.
#[derive(Debug)]
pub struct FirFilter {
    band: Band,
    taps: Designed,
}

const MOST_TAPS: usize = 4095;

vectorized! {
    /// Appends the sums for each whole window of the values.
    fn convolve_within(values: &[f32], taps: &[f32], out: &mut Vec<f32>) {
        const RUN: usize = 64;
        let len = (values.len() + 1).saturating_sub(taps.len());
        let whole = len / RUN * RUN;
        for start in (0..whole).step_by(RUN) {
            let mut sums = [0.0; RUN];
            for (near, tap) in values[start..].windows(RUN).zip(taps) {
                for n in 0..RUN {
                    sums[n] += tap * near[n];
                }
            }
            out.extend_from_slice(&sums);
        }
        out.extend((whole..len).map(|start| values[start..].iter().zip(taps).fold(0.0, |sum, (value, tap)| sum + tap * value)));
    }
}

/// The taps are an odd number. The first and the last value go on for ever.
pub(super) fn convolve(isa: Isa, values: &[f32], taps: &[f32]) -> Vec<f32> {
    let reach = taps.len() / 2;
    let [before, after] = [values.first(), values.last()].map(|end| vec![end.copied().unwrap_or(0.0); reach]);
    let mut out = Vec::with_capacity(values.len());
    if values.len() < taps.len() {
        convolve_within(isa, &[&before, values, &after].concat(), taps, &mut out);
        return out;
    }
    // Only the ends are copied.
    convolve_within(isa, &[&before, &values[..2 * reach]].concat(), taps, &mut out);
    convolve_within(isa, values, taps, &mut out);
    convolve_within(isa, &[&values[values.len() - 2 * reach..], &after].concat(), taps, &mut out);
    out
}

impl FirFilter {
    /// The narrower edge sets the number of taps.
    pub fn new(band: Band) -> Self {
        FirFilter { band, taps: Designed::default() }
    }

    fn design(&self, limits: [f64; 2], rate: f64, reach: usize) -> Vec<f32> {
        let steps = 8 * reach + 64;
        let frequency = |step: usize| (step as f64 + 0.5) / steps as f64 * rate / 2.0;
        let gains: Vec<f64> = (0..steps).map(|step| self.band.gain(limits, frequency(step))).collect();
        let tap = |n: usize| {
            let time = n as f64 - reach as f64;
            let wave = |step: usize| (PI * time * (step as f64 + 0.5) / steps as f64).cos();
            let sum: f64 = gains.iter().enumerate().map(|(step, gain)| gain * wave(step)).sum();
            sum / steps as f64 * (PI / 2.0 * (time / (reach + 1) as f64).powi(4)).cos()
        };
        let taps: Vec<f64> = (0..=2 * reach).map(tap).collect();
        // The gain at zero must be exact, since a demodulated signal rides on its carrier's frequency.
        let excess = (taps.iter().sum::<f64>() - self.band.gain(limits, 0.0)) / taps.len() as f64;
        taps.iter().map(|tap| (tap - excess) as f32).collect()
    }
}

impl Operation for FirFilter {
    fn apply(&self, signal: &Signal, piece: &Signals) -> Result<Signal> {
        let limits = self.band.limits(piece.system, signal.rate)?;
        let [low_edge, high_edge] = self.band.edges;
        let edge = if self.band.low.of(piece.system) > 0.0 { low_edge.min(high_edge) } else { high_edge };
        let reach = (1.4 * signal.rate / edge).ceil() as usize;
        ensure!(
            reach <= MOST_TAPS / 2,
            "so narrow an edge needs more than {MOST_TAPS} taps. Use `fft_filter`"
        );
        let key = [limits[0], limits[1], signal.rate, edge];
        let taps = self.taps.get(key, || self.design(limits, signal.rate, reach));
        Ok(signal.map_parts(|values| convolve(Isa::current(), values, &taps)))
    }
}
