//! Calibration of a dense signal that has no known sync.
//!
//! The first equalizer gives the signal the spectrum that its code would have in PR4, whether it is a head's pulses,
//! a level, or their derivative or integral. The spectrum says nothing of the phase or the rate, so those are tried in
//! turn. Decision-directed training does the rest. A result counts if the detector's decisions explain the cells, keep
//! the code's run-length limits, and no longer cell does as much.

use std::f64::consts::{PI, TAU};

use realfft::num_complex::Complex64;

use super::calibrate::{Calibration, steady_clock, train};
use super::equalizer::{Equalizer, GUESSED, SHORT};
use super::known::Known;
use super::pll::BLOCK;
use super::reading::{Reading, noise_of};
use super::survey::LONGEST_CELL;
use super::training::is_repeat;
use crate::detect::{Detector, Pr4Viterbi, ideal_cells};
use crate::dsp::{self, Isa, Samples, TRANSFORM, polyphase, power_spectrum};
use crate::packet::{Bits, Calibrated, Cells, Mark, RunLimits};

/// The transforms that the spectrum is the mean of, at most.
const AVERAGED: usize = 48;

/// In cycles a cell, where a head's signal is strong and where it is weak, and the least ratio of the powers there.
const PASSBAND: [f64; 2] = [0.1, 0.4];
const STOPBAND: [f64; 2] = [0.7, 1.0];
const LEAST_ROLL_OFF: f32 = 1.5;

/// The phase turns that are tried, in sixths of a half turn. The sign of the signal does not matter.
const TURNS: [f64; 6] = [0.0, -1.0, 1.0, 3.0, -2.0, 2.0];

/// The blocks of varied data in a row that count, and the good ones that a result must rest on.
const FEWEST_BLOCKS: usize = 8;

/// The mean square distance of cells from the decisions: the most that shows a lock, and one that ends the search.
/// Training on noise gets down to about 0.12.
pub(super) const MOST_MISFIT: f32 = 0.07;
const CONVINCING_MISFIT: f32 = 0.012;

/// The blocks that a guess is first tried on, and the misfit in them that promises well.
const TRIAL_BLOCKS: usize = 16;
const PROMISING_MISFIT: f32 = 0.06;

/// The guesses that are trained, at most, of those that promise well and of the others.
const MOST_TRIALS: usize = 10;

/// The PLL's bandwidth for fast flutter, and the share of the misfit that it must get below, since it adds noise of its own.
const WIDE_PLL: f32 = 1.75;
const WORTH_A_WIDE_PLL: f32 = 0.92;

/// The share of the runs that errors may make too short or too long, or may make no multiple of a longer cell.
const STRAY_RUNS: f64 = 0.06;

/// The place where varied data starts, and its power spectrum.
pub(super) struct Spectrum {
    pub(super) onset: usize,
    pub(super) powers: Vec<f32>,
}

impl Spectrum {
    /// It passes over silence and tones within the first `reach` samples.
    pub(super) fn of(samples: Samples, reach: usize) -> Self {
        let starts = (0..samples.len().min(reach).max(1)).step_by(TRANSFORM);
        let spectra: Vec<Vec<f32>> =
            starts.map(|start| power_spectrum(samples.part(start..start + TRANSFORM))).collect();
        // For one power, the sum of the magnitudes is greater the broader the spectrum is.
        let breadths: Vec<f32> =
            spectra.iter().map(|powers| powers.iter().map(|power| power.sqrt()).sum()).collect();
        let [least, most] = [0.0, 0.97].map(|share| dsp::quantile(breadths.iter().copied(), share));
        let is_data = |&block: &usize| breadths[block] >= least + 0.6 * (most - least);
        let blocks: Vec<usize> = (0..spectra.len()).filter(is_data).take(AVERAGED).collect();
        let mut powers = vec![f32::MIN_POSITIVE; TRANSFORM / 2 + 1];
        for &block in &blocks {
            powers.iter_mut().zip(&spectra[block]).for_each(|(sum, power)| *sum += power);
        }
        Spectrum { onset: blocks.first().map_or(0, |block| block * TRANSFORM), powers }
    }

    /// The mean power between two frequencies, in cycles a sample.
    fn power_between(&self, from: f64, to: f64) -> f64 {
        let [first, last] =
            [from, to].map(|f| ((f * TRANSFORM as f64).round().max(0.0) as usize).min(TRANSFORM / 2));
        f64::from(self.powers[first..=last].iter().sum::<f32>()) / (last - first + 1) as f64
    }

    /// Whether it falls from the band of cells of this length to the one above, as a head's signal does.
    pub(super) fn rolls_off_for(&self, length: f64) -> bool {
        let [within, above] = [PASSBAND, STOPBAND].map(|band| {
            let [first, last] = band.map(|f| ((f / length * TRANSFORM as f64) as usize).min(TRANSFORM / 2));
            dsp::quantile(self.powers[first..=last].iter().copied(), 0.5)
        });
        within > LEAST_ROLL_OFF * above
    }

    /// The equalizers from it that find a clock at one of these cell lengths, the most promising first.
    pub(super) fn with_clock(&self, samples: Samples, lengths: &[f64], runs: RunLimits) -> Vec<Equalizer> {
        let wanted = Equalizer::guessed_frequencies().map(|f| pr4_power(runs, f));
        let guesses = lengths.iter().flat_map(|&length| self.guesses(length, &wanted));
        let mut found: Vec<Candidate> = guesses.filter_map(|guess| Candidate::of(samples, guess)).collect();
        found.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
        found.into_iter().map(|candidate| candidate.equalizer).collect()
    }

    /// An equalizer for each phase turn, which gives cells of this length the `wanted` spectrum.
    fn guesses(&self, length: f64, wanted: &[f64; GUESSED]) -> [Equalizer; TURNS.len()] {
        /// Wide enough to smooth over the lines of constant data, in cycles a cell.
        const BAND: f64 = 0.03;
        let found = Equalizer::guessed_frequencies()
            .map(|f| self.power_between((f - BAND) / length, (f + BAND) / length));
        let gains = std::array::from_fn(|n| (wanted[n] / found[n]).sqrt());
        TURNS.map(|turn| Equalizer::new(Equalizer::with_gains(&gains, turn * PI / 6.0), length))
    }
}

/// The power spectrum, through PR4, of the maxentropic code with these limits, at `f` cycles a cell.
fn pr4_power(runs: RunLimits, f: f64) -> f64 {
    let lengths = || (runs.shortest..=runs.longest).take(32).map(|run| run as f64);
    // A run of n cells has the probability pⁿ, and the probabilities sum to one.
    let mut low = 0.0;
    let mut high = 1.0f64;
    while high - low > 1e-9 {
        let middle = low.midpoint(high);
        if lengths().map(|run| middle.powf(run)).sum::<f64>() > 1.0 {
            high = middle;
        } else {
            low = middle;
        }
    }
    let run: Complex64 = lengths().map(|run| low.powf(run) * Complex64::cis(TAU * f * run)).sum();
    (PI * f).cos().powi(2) * (1.0 - run.norm_sqr()) / (1.0 + run).norm_sqr()
}

/// A guess that has a clock, and how near its first cells lie to their decisions.
struct Candidate {
    misfit: f32,
    equalizer: Equalizer,
}

impl Candidate {
    fn of(samples: Samples, guess: Equalizer) -> Option<Self> {
        let mut pll = steady_clock(samples, &guess)?;
        let equalizer = guess.resized(SHORT, polyphase::samples(pll.step));
        let mut cells = [[0; BLOCK]; TRIAL_BLOCKS];
        for block in &mut cells {
            pll.advance(samples, &guess, 1.0, block);
        }
        Some(Candidate { misfit: noise_of(cells.as_flattened()), equalizer })
    }

    /// Trains with the usual PLL bandwidth and with a wider one.
    fn trained(self, samples: Samples, known: &Known) -> Option<Verdict> {
        let with_bandwidth = |bandwidth: f32| {
            let (calibration, reading) = train(samples, self.equalizer.clone(), known, bandwidth)?;
            judge(calibration, &reading)
        };
        let usual = with_bandwidth(1.0);
        let gains = |wide: &Verdict| {
            usual.as_ref().is_none_or(|usual| wide.worse_misfit < WORTH_A_WIDE_PLL * usual.worse_misfit)
        };
        with_bandwidth(WIDE_PLL).filter(gains).or(usual)
    }
}

/// Calibrates on the start of `samples`, trying these cell lengths in turn.
pub(super) fn calibrate(
    samples: Samples,
    known: &Known,
    spectrum: &Spectrum,
    lengths: Vec<f64>,
) -> Option<Calibration> {
    let wanted = Equalizer::guessed_frequencies().map(|f| pr4_power(known.runs, f));
    let at_each_turn = |length: f64| {
        spectrum.guesses(length, &wanted).into_iter().filter_map(|guess| Candidate::of(samples, guess))
    };
    let at_best_turn = |length: f64| at_each_turn(length).min_by(|a, b| a.misfit.total_cmp(&b.misfit));
    let mut verdicts: Vec<Verdict> = Vec::new();
    // Gives whether the search can end.
    let mut follow_up = |candidate: Candidate| {
        let verdict = candidate.trained(samples, known);
        let is_convincing = verdict.as_ref().is_some_and(|verdict| verdict.misfit < CONVINCING_MISFIT);
        verdicts.extend(verdict);
        is_convincing
    };
    // Those that promise well are followed up at once, and the others once all are known, the best first.
    let mut others = Vec::new();
    let mut trials = 0;
    let is_settled = lengths.into_iter().filter_map(at_best_turn).any(|candidate| {
        if candidate.misfit > PROMISING_MISFIT || trials == MOST_TRIALS {
            others.push(candidate);
            return false;
        }
        trials += 1;
        follow_up(candidate)
    });
    if !is_settled {
        others.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
        others.into_iter().take(MOST_TRIALS).any(follow_up);
    }
    let mut best = verdicts.into_iter().reduce(Verdict::better)?;
    // The turn that starts best may lead to a false minimum, as it does on biphase.
    if !is_settled {
        let candidates = at_each_turn(best.calibration.samples_per_cell());
        best =
            candidates.filter_map(|candidate| candidate.trained(samples, known)).fold(best, Verdict::better);
    }
    // A filter can make biphase or return-to-zero of NRZ, so that has a clock at a multiple of its rate too.
    let lengths = [3.0, 2.0].map(|multiple| multiple * best.calibration.samples_per_cell());
    let mut slower = lengths.into_iter().filter(|&length| length < LONGEST_CELL).filter_map(at_best_turn);
    let slower = slower.find_map(|candidate| candidate.trained(samples, known));
    Some(slower.unwrap_or(best).calibration)
}

/// A calibration, and how near it brings varied data to its decisions.
struct Verdict {
    misfit: f32,
    /// That of the worse blocks, where flutter shows.
    worse_misfit: f32,
    calibration: Calibration,
}

impl Verdict {
    fn better(self, other: Verdict) -> Verdict {
        if other.misfit < self.misfit { other } else { self }
    }
}

/// Whether these blocks of decisions keep the limits, and their runs are not all multiples of a longer cell.
fn has_its_own_rate(decided: &Bits, blocks: &[usize], limits: RunLimits) -> bool {
    let mut runs = Vec::new();
    for &first in blocks {
        let transitions: Vec<usize> =
            (first + 1..first + BLOCK).filter(|&n| decided.get(n) != decided.get(n - 1)).collect();
        runs.extend(transitions.windows(2).map(|pair| pair[1] - pair[0]));
    }
    let are_few = |is_stray: &dyn Fn(usize) -> bool| {
        (runs.iter().filter(|&&run| is_stray(run)).count() as f64) < STRAY_RUNS * runs.len() as f64
    };
    are_few(&|run| !limits.allow(run))
        && ![2, 3].into_iter().any(|multiple| are_few(&|run| run % multiple != 0))
}

/// Gives `None` unless the reading is of a recording with the known limits, at its own rate.
fn judge(calibration: Calibration, reading: &Reading) -> Option<Verdict> {
    let decided = Pr4Viterbi.detect(&reading.cells);
    let ideal: Vec<f32> = [0.0; 2].into_iter().chain(ideal_cells(&decided)).collect();
    let is_varied =
        |cell: usize| cell + BLOCK <= reading.cells.len() && !is_repeat(Isa::current(), &decided, cell);
    let misfit = |first: usize| {
        let miss = |cell: usize| f32::from(reading.cells[cell]) / f32::from(Cells::ONE) - ideal[cell];
        (first..first + BLOCK).map(|cell| miss(cell).powi(2)).sum::<f32>() / BLOCK as f32
    };
    // At a wrong rate, constant data seems varied wherever the clock slips.
    let marks: Vec<(&Mark, bool)> =
        reading.marks.iter().map(|mark| (mark, mark.has_signal && is_varied(mark.cell))).collect();
    let runs = marks.chunk_by(|a, b| a.1 == b.1).filter(|run| run[0].1 && run.len() >= FEWEST_BLOCKS);
    let mut blocks: Vec<(&Mark, f32)> = runs.flatten().map(|&(mark, _)| (mark, misfit(mark.cell))).collect();
    let [misfit, worse_misfit] =
        [0.5, 0.85].map(|share| dsp::quantile(blocks.iter().map(|&(_, misfit)| misfit), share));
    blocks.retain(|&(_, own)| own <= misfit);
    let firsts: Vec<usize> = blocks.iter().map(|(mark, _)| mark.cell).collect();
    if misfit > MOST_MISFIT
        || blocks.len() < FEWEST_BLOCKS
        || !has_its_own_rate(&decided, &firsts, calibration.known.runs)
    {
        return None;
    }
    let samples_per_cell =
        blocks.iter().map(|(mark, _)| mark.samples_per_cell).sum::<f64>() / blocks.len() as f64;
    let at_true_rate = calibration.equalizer.resized(SHORT, samples_per_cell);
    Some(Verdict { misfit, worse_misfit, calibration: calibration.with_equalizer(at_true_rate) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_limits_the_spectrum_is_that_of_pr4() {
        for f in [0.05, 0.25, 0.4] {
            assert!((pr4_power(RunLimits::NONE, f) / (TAU * f).sin().powi(2) - 0.5).abs() < 1e-3);
        }
    }
}
