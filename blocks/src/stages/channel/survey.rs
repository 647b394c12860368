//! The search for a recurring sync pattern in samples whose bit rate is unknown.

use super::equalizer::Equalizer;
use super::pll::Pll;
use crate::detect::ideal_cells;
use crate::dsp::{self, Isa, Moments, Samples, polyphase, vectorized};
use crate::sync::SyncPattern;

/// The sync periods that one search looks at, and the syncs that it must find in them.
pub(super) const PERIODS: usize = 14;
const FEWEST: usize = 6;

/// The ratio between the cell lengths that are tried. A sync pattern stays recognizable over half of it.
const RATE_STEP: f64 = 1.02;

/// The cell lengths that are always tried, in samples, and those that are if a glance comes near them.
const SHORTEST_CELL: f64 = 1.7;
pub(super) const LONGEST_CELL: f64 = 33.0;
pub(super) const CELL_LENGTHS: std::ops::Range<f64> = 1.06..140.0;

/// The most by which a glance takes a cell for too long, and for too short.
const GLANCE_ERRORS: [f64; 2] = [2.0, 2.5];

/// The correlation of a signal that is like the magnetization may never fall through zero. It is taken to do so at so many
/// times the lag at which it has this share of that of neighbours.
const LOW_CORRELATION: f32 = 0.2;
const TAIL: f32 = 1.2;

/// A correlation with the pattern that is worth noting.
const LIKENESS: f32 = 0.6;

/// One that two sightings are enough with.
const CLEAR_LIKENESS: f32 = 0.66;

/// What the start of the samples shows at a glance.
#[derive(Clone, Copy, Debug)]
pub(super) struct Glance {
    power: f32,
    /// The correlation of neighbouring samples.
    smoothness: f32,
    /// A rough length for a cell.
    samples_per_cell: f64,
    /// Something slower than any cell has most of the power, such as hum or a head switch's square wave.
    is_slow: bool,
}

impl Glance {
    pub(super) const SAMPLES: usize = 1 << 15;

    pub(super) fn at(samples: Samples) -> Self {
        let samples = samples.part(..Self::SAMPLES).wide();
        let mean = dsp::mean(&samples);
        let signal: Vec<f32> = samples.iter().map(|&sample| f32::from(sample) - mean).collect();
        let correlation = |lag: usize| dsp::dot(Isa::current(), &signal, &signal[lag.min(signal.len())..]);
        let energy = correlation(0);
        let mut before = correlation(1);
        let mut crossing = 1.0;
        let smoothness = before / energy;
        let low = LOW_CORRELATION * before;
        let mut latest = f32::INFINITY;
        // A head signal's correlation falls through zero at about a cell and a quarter.
        for lag in 2..(2.0 * CELL_LENGTHS.end) as usize {
            let next = correlation(lag);
            crossing = lag as f32 - 1.0 + (before / (before - next)).clamp(0.0, 1.0);
            if next <= low {
                latest = latest.min(TAIL * lag as f32);
            }
            if next <= 0.0 || crossing >= latest {
                break;
            }
            before = next;
        }
        let power = energy / signal.len().max(1) as f32;
        Glance {
            power,
            smoothness,
            samples_per_cell: f64::from(crossing) / 1.25,
            is_slow: latest.is_infinite() && before > energy / 2.0,
        }
    }

    pub(super) fn is_silent(&self) -> bool {
        self.power < 0.01
    }

    pub(super) fn is_white_noise(&self) -> bool {
        self.smoothness.abs() < 0.05
    }

    /// Whether both might be more of the same.
    pub(super) fn resembles(&self, other: &Glance) -> bool {
        (self.power / other.power).ln().abs() < 0.25 && (self.smoothness - other.smoothness).abs() < 0.03
    }

    pub(super) fn rough_cell(&self) -> f64 {
        self.samples_per_cell
    }

    /// The longest cell to try.
    pub(super) fn longest_cell(&self) -> f64 {
        if self.is_slow {
            return LONGEST_CELL;
        }
        (self.samples_per_cell * GLANCE_ERRORS[1]).clamp(LONGEST_CELL, CELL_LENGTHS.end)
    }

    /// Every cell length to try, the likeliest first. Long cells are slow to try, so those that the glance speaks
    /// against must be `plausible`.
    pub(super) fn cell_lengths(&self, is_plausible: impl Fn(f64) -> bool) -> Vec<f64> {
        let shortest = (self.samples_per_cell / GLANCE_ERRORS[0]).clamp(CELL_LENGTHS.start, SHORTEST_CELL);
        let longer = std::iter::successors(Some(SHORTEST_CELL), |length| Some(length * RATE_STEP));
        let shorter = std::iter::successors(Some(SHORTEST_CELL), |length| Some(length / RATE_STEP)).skip(1);
        let longer = longer.take_while(|&length| length < self.longest_cell());
        let mut lengths: Vec<f64> = longer.chain(shorter.take_while(|&length| length > shortest)).collect();
        lengths.retain(|&length| length < self.samples_per_cell * GLANCE_ERRORS[1] || is_plausible(length));
        let distance = |length: &f64| (length / self.samples_per_cell).ln().abs();
        lengths.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        lengths
    }
}

/// A place where the signal is like the pattern.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    /// The sample of the pattern's third cell, which is the first that PR4 knows in full.
    pub(super) sample: f64,
    /// The correlation, which is negative for the other polarity.
    pub(super) likeness: f32,
    /// The periods since the first of its series.
    pub(super) period: usize,
}

vectorized! {
    /// The squared correlation, with its sign, of `template` with every second value from each place on.
    fn signed_likeness(signal: &[f32], template: &[f32]) -> Vec<f32> {
        const RUN: usize = 64;
        let template_energy: f32 = template.iter().map(|value| value * value).sum();
        let mut likeness = vec![0.0; signal.len().saturating_sub(2 * template.len() + RUN).next_multiple_of(RUN)];
        let pulses: Vec<(usize, f32)> = template.iter().copied().enumerate().filter(|(_, weight)| *weight != 0.0).collect();
        // The energy of a window is put together from those of short runs of cells, and of the cells left over.
        let squares: Vec<f32> = signal.iter().map(|value| value * value).collect();
        let mut in_fours = vec![0.0; squares.len().saturating_sub(6)];
        for (sum, near) in in_fours.iter_mut().zip(squares.array_windows::<7>()) {
            *sum = (near[0] + near[2]) + (near[4] + near[6]);
        }
        let whole = template.len() / 4 * 4;
        let parts = (0..whole).step_by(4).map(|cell| &in_fours[(2 * cell).min(in_fours.len())..]);
        let parts: Vec<&[f32]> = parts.chain((whole..template.len()).map(|cell| &squares[(2 * cell).min(squares.len())..])).collect();
        for (run, out) in likeness.as_chunks_mut::<RUN>().0.iter_mut().enumerate() {
            let mut sums = [0.0; RUN];
            for &(cell, weight) in &pulses {
                let values = &signal[RUN * run + 2 * cell..][..RUN];
                for n in 0..RUN {
                    sums[n] += weight * values[n];
                }
            }
            for n in 0..RUN {
                out[n] = sums[n] * sums[n].abs();
            }
            let mut energies = [f32::MIN_POSITIVE; RUN];
            for part in &parts {
                let part = &part[RUN * run..][..RUN];
                for n in 0..RUN {
                    energies[n] += part[n];
                }
            }
            for n in 0..RUN {
                out[n] /= energies[n] * template_energy;
            }
        }
        likeness
    }
}

fn sightings(samples: Samples, guess: &Equalizer, sync: &SyncPattern, cells: usize) -> Vec<Sighting> {
    let half_cell = guess.samples_per_cell() / 2.0;
    let count = (2 * cells).min((samples.len() as f64 / half_cell) as usize);
    let mut signal = Vec::with_capacity(count);
    let dc = samples.part(..(count as f64 * half_cell) as usize).mean();
    guess.sample((samples, dc), 0, polyphase::ticks(half_cell), count, &mut signal);

    let likeness = signed_likeness(Isa::current(), &signal, &ideal_cells(sync.bits()).collect::<Vec<_>>());
    let peak = |(index, near): (usize, &[f32])| {
        let height = near[1].abs();
        if height < LIKENESS * LIKENESS || height < near[0].abs() || height <= near[2].abs() {
            return None;
        }
        let [before, top, after] = [0, 1, 2].map(|n| near[n].abs().sqrt().copysign(near[n]));
        let late = 0.5 * (before - after) / (before - 2.0 * top + after);
        let sample = (index as f64 + 1.0 + f64::from(late)) * half_cell;
        Some(Sighting { sample, likeness: top, period: 0 })
    };
    // Nearly all values are low, which shows quickly for many at once.
    const AT_ONCE: usize = 32;
    let has_any = |values: &[f32; AT_ONCE]| {
        values.iter().fold(false, |any, value| any | (value.abs() >= LIKENESS * LIKENESS))
    };
    let chunks = likeness.as_chunks::<AT_ONCE>().0.iter().enumerate().filter(|(_, values)| has_any(values));
    let firsts = chunks.flat_map(|(chunk, _)| (AT_ONCE * chunk).saturating_sub(1)..AT_ONCE * (chunk + 1) - 1);
    firsts.filter_map(|index| peak((index, likeness.get(index..index + 3)?))).collect()
}

/// The sightings that follow `first` at a steady period, with a few missing.
fn series_from(first: Sighting, later: &[Sighting], nominal_period: f64) -> Vec<Sighting> {
    let mut series = vec![first];
    let mut period = nominal_period;
    loop {
        let last = series[series.len() - 1];
        let slack = nominal_period * if series.len() == 1 { RATE_STEP - 1.0 } else { 0.004 };
        let next_after = |periods: usize| {
            let expected = last.sample + periods as f64 * period;
            let slack = periods as f64 * slack;
            let near = later[later.partition_point(|seen| seen.sample < expected - slack)..].iter();
            let near = near
                .take_while(|seen| seen.sample < expected + slack)
                .filter(|seen| seen.likeness * first.likeness > 0.0);
            let best = near.max_by(|a, b| a.likeness.abs().total_cmp(&b.likeness.abs()));
            best.map(|&seen| Sighting { period: last.period + periods, ..seen })
        };
        let Some(next) = (1..=2).find_map(next_after) else { return series };
        period = (next.sample - last.sample) / (next.period - last.period) as f64;
        series.push(next);
    }
}

/// The series of syncs, from the start of `samples`, that is most like the pattern through this equalizer.
pub(super) fn find_series(samples: Samples, guess: &Equalizer, sync: &SyncPattern) -> Option<Vec<Sighting>> {
    let seen = sightings(samples, guess, sync, PERIODS * sync.period());
    let period = sync.period() as f64 * guess.samples_per_cell();
    // A tone that is like the pattern is seen everywhere, and following each sighting would take long.
    if seen.len() > PERIODS * sync.period() / 8 {
        return None;
    }
    let score = |series: &[Sighting]| series.iter().map(|seen| seen.likeness.abs() - LIKENESS).sum::<f32>();
    // A series must start early enough to have its length, and at one of the likelier sightings.
    let latest = (PERIODS - FEWEST) as f64 * period;
    let mut starts: Vec<_> = seen.iter().enumerate().filter(|(_, first)| first.sample < latest).collect();
    starts.sort_by(|a, b| b.1.likeness.abs().total_cmp(&a.1.likeness.abs()));
    let all =
        starts.into_iter().take(2 * PERIODS).map(|(n, &first)| series_from(first, &seen[n + 1..], period));
    all.filter(|series| series.len() >= FEWEST).max_by(|a, b| score(a).total_cmp(&score(b)))
}

/// A PLL set by the first two syncs from sample `start` on. It is slower than `timing::acquire`, but works on any data.
pub(super) fn pll_at_sync(
    samples: Samples,
    equalizer: &Equalizer,
    sync: &SyncPattern,
    start: usize,
) -> Option<Pll> {
    let near = samples.part(start..);
    let period = sync.period() as f64;
    // Most calls come in the gaps between tracks. A signal that is sampled slowly looks like their noise.
    let is_noise = |periods: f64| {
        Moments::at(near.part((periods * period * equalizer.samples_per_cell()) as usize..)).is_white_noise()
    };
    if equalizer.samples_per_cell() > 2.0 && [0.3, 0.7, 1.0, 1.3].into_iter().all(is_noise) {
        return None;
    }
    let mut seen = sightings(near, equalizer, sync, 2 * sync.period() + 200);
    seen.retain(|seen| seen.likeness.abs() > CLEAR_LIKENESS);
    let pairs = seen.iter().flat_map(|first| seen.iter().map(move |second| (first, second)));
    let in_step = pairs.filter(|(first, second)| {
        ((second.sample - first.sample) / period / equalizer.samples_per_cell() - 1.0).abs() < 0.03
    });
    let (first, second) =
        in_step.max_by(|a, b| (a.0.likeness * a.1.likeness).total_cmp(&(b.0.likeness * b.1.likeness)))?;

    let at = polyphase::ticks(start as f64 + first.sample);
    let step = polyphase::ticks((second.sample - first.sample) / period);
    let dc = near.part(first.sample as usize..second.sample as usize).mean();
    let ideal = ideal_cells(sync.bits()).collect::<Vec<_>>();
    let mut cells = Vec::new();
    equalizer.sample((samples, dc), at, step, ideal.len(), &mut cells);
    let gain = dsp::dot(Isa::current(), &ideal, &ideal) / dsp::dot(Isa::current(), &ideal, &cells).abs();
    Some(Pll { at, step, gain, dc, offset: 0.0 })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::noise;

    #[test]
    fn every_instruction_set_gives_the_plain_likeness() {
        let signal: Vec<f32> = noise(1, 500).into_iter().map(f32::from).collect();
        let template = [1.0, 0.0, -1.0, -1.0, 0.0, 1.0, 1.0, 0.0, 0.0, -1.0];
        let all: Vec<Vec<f32>> =
            Isa::available().into_iter().map(|isa| signed_likeness(isa, &signal, &template)).collect();
        assert!(all[0].len() > 400 && all.iter().all(|own| *own == all[0]));
        for (start, likeness) in all[0].iter().enumerate() {
            let values = || signal[start..].iter().step_by(2).zip(template);
            let sum: f32 = values().map(|(value, weight)| value * weight).sum();
            let energy: f32 = values().map(|(value, _)| value * value).sum();
            assert!((likeness - sum * sum.abs() / energy / 6.0).abs() < 1e-5, "{start}");
        }
    }
}
