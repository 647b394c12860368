//! Reading the cells again for another target than PR4, at the places that the PLL found.
//!
//! A second equalizer is trained on the PR4 detector's decisions. It does not steer, so it can be fitted to the very cells
//! that it reads, and its gain can be taken from both sides of each.

use std::ops::Range;

use super::TargetChoice;
use super::calibrate::Calibration;
use super::pll::BLOCK;
use super::reading::{NEARLY_HALF, Reading};
use super::target_fit::{self, Equations, Fit, HalfCells, LEAST_REACH, quantized};
use super::training::is_fit;
use crate::detect::{Detector, RunLimited};
use crate::dsp::{self, Isa, Samples, smoothed};
use crate::packet::{Bits, Cells, Target};

/// The blocks that share an equalizer, at most.
const LONGEST_SEGMENT: usize = 512;

/// Each segment is also trained on the whole stretch, with the weight of so many cells, so a short one does no worse.
const SHARED_CELLS: f64 = 512.0;

/// With fewer cells that are fit to train on, chance would be much of what is learned.
const FEWEST_CELLS: f64 = 1024.0;

/// The blocks either side that a gain is taken from, which is about as quick as the AGC.
const GAIN_REACH: usize = 12;

/// The segment's mean level counts toward each gain with this share of a usual block's weight. So in a dropout, where the
/// few decisions are chance, the noise is not made loud.
const MEAN_LEVEL_WEIGHT: f32 = 0.05;

/// No gain makes the cells louder than so many times the ideal ones, as they are at an SNR of 5 dB. A false lock in a gap
/// would otherwise give loud noise, which a detector would learn from.
const MOST_LOUDNESS: f32 = 1.15;

pub(super) struct Retargeted {
    pub(super) target: Target,
    pub(super) cells: Cells,
    pub(super) first_decisions: Bits,
}

/// The reading's cells for a chosen target. Gives `None` if they are to stay PR4, as they do for a generalized target
/// that there is too little to fit on.
pub(super) fn retarget(
    samples: Samples,
    reading: &Reading,
    calibration: &Calibration,
    choice: TargetChoice,
) -> Option<Retargeted> {
    if choice.is_pr4() {
        return None;
    }
    let first_decisions = RunLimited::pr4(calibration.known.runs).detect(&reading.cells);
    let (target, mut cells) =
        equalized(samples, reading, calibration, &first_decisions, choice).or_else(|| {
            choice.fixed().map(|target| (target, with_pr4_noise(reading, &first_decisions, &target)))
        })?;
    if calibration.known.sync.is_none() {
        reading.middles_of_gaps().into_iter().for_each(|middle| free_levels(&mut cells[middle..], &target));
    }
    Some(Retargeted { target, cells: Cells(cells), first_decisions })
}

/// Runs of blocks that may each come from another head. One starts after a silence, or where the timing was acquired.
fn segments(reading: &Reading, shortest: usize) -> Vec<Range<usize>> {
    let marks = &reading.marks;
    let is_break = |block: usize| {
        marks[block].has_signal
            && (!marks[block - 1].has_signal || reading.cells_of(block - 1).len() != BLOCK)
    };
    let mut segments = Vec::new();
    let mut first = 0;
    for block in 1..=marks.len() {
        let len = block - first;
        if block == marks.len() || len == LONGEST_SEGMENT || (len >= shortest && is_break(block)) {
            segments.push(first..block);
            first = block;
        }
    }
    segments
}

fn cells_of(reading: &Reading, blocks: &Range<usize>) -> Range<usize> {
    reading.cells_of(blocks.start).start..reading.cells_of(blocks.end - 1).end
}

fn equalized(
    samples: Samples,
    reading: &Reading,
    calibration: &Calibration,
    decided: &Bits,
    choice: TargetChoice,
) -> Option<(Target, Vec<i16>)> {
    if reading.marks.first()?.cell != 0 {
        return None;
    }
    let reach = calibration.equalizer.reach().max(LEAST_REACH);
    // A longer equalizer needs more to learn from, and takes longer to solve for.
    let segments = segments(reading, 2 * reach);
    let mut signal = HalfCells::new(reach);
    for blocks in &segments {
        let cells = cells_of(reading, blocks);
        let dc = samples
            .part(reading.sample_of(cells.start) as usize..reading.sample_of(cells.end) as usize)
            .mean();
        for (mark, block) in reading.marks[blocks.clone()].iter().zip(blocks.clone()) {
            let count = reading.cells_of(block).len();
            signal.extend(&calibration.flat, (samples, dc), mark.sample, mark.samples_per_cell, count);
        }
    }
    signal.finish();

    let are_randomized = calibration.known.is_randomized();
    let is_fit = |&block: &usize| {
        let mark = &reading.marks[block];
        is_fit(mark, reading.cells_of(block).len(), decided, mark.cell, are_randomized)
    };
    let train = |blocks: &Range<usize>| {
        let mut equations = Equations::new(&signal, choice);
        for run in blocks.clone().filter(is_fit).collect::<Vec<_>>().chunk_by(|a, b| a + 1 == *b) {
            equations.add(&signal, decided, cells_of(reading, &(run[0]..run[0] + run.len())));
        }
        equations
    };
    let mut equations: Vec<Equations> = segments.iter().map(train).collect();
    let mut whole = Equations::new(&signal, choice);
    equations.iter().for_each(|own| whole.absorb(own, 1.0));
    if whole.cells < FEWEST_CELLS {
        return None;
    }
    equations.iter_mut().for_each(|own| own.absorb(&whole, SHARED_CELLS / whole.cells));

    let (target, fits) = target_fit::fit(&equations, choice)?;
    let ideal = target.cells_of(decided);
    let mut cells = Vec::with_capacity(reading.cells.len());
    for (blocks, fit) in segments.into_iter().zip(&fits) {
        let own = cells_of(reading, &blocks);
        let values = signal.equalized(fit, own.clone());
        let values_of =
            |block: usize| &values[reading.marks[block].cell - own.start..][..reading.cells_of(block).len()];
        let ideal_of = |block: usize| {
            if reading.marks[block].has_signal { &ideal[reading.cells_of(block)] } else { &[] }
        };
        let gains = gains(blocks.clone().map(|block| [values_of(block), ideal_of(block)]), fit);
        for (block, gain) in blocks.zip(gains) {
            cells.extend(quantized(values_of(block), gain));
        }
    }
    Some((target, cells))
}

/// The gain for each block, from its values and its ideal cells. A block without signal has no ideal cells.
fn gains<'a>(blocks: impl Iterator<Item = [&'a [f32]; 2]>, fit: &Fit) -> Vec<f32> {
    let sums = |[values, ideal]: [&[f32]; 2]| {
        let values = &values[..ideal.len()];
        [(values, ideal), (values, values), (ideal, ideal)].map(|(a, b)| dsp::dot(Isa::current(), a, b))
    };
    let sums: Vec<[f32; 3]> = blocks.map(sums).collect();
    let [correlations, energies, ideal_energies] =
        [0, 1, 2].map(|n| sums.iter().map(|sums| sums[n]).collect());
    let with_mean = |sums: Vec<f32>| {
        let mean = sums.iter().sum::<f32>() / sums.len() as f32;
        smoothed(&sums, GAIN_REACH).into_iter().map(move |nearby| nearby + MEAN_LEVEL_WEIGHT * mean)
    };
    let gain = |((correlation, energy), ideal_energy): ((f32, f32), f32)| {
        // One cell at the equalizer's own level counts too, since a segment in a gap may have no pulse at all.
        let ideal_energy = ideal_energy + 1.0;
        let loudness = ((energy + fit.level.powi(2)) / ideal_energy).sqrt();
        let level = ((correlation + fit.level) / ideal_energy).max(loudness / MOST_LOUDNESS);
        fit.wanted_level / if level > 0.0 { level } else { fit.level }
    };
    with_mean(correlations).zip(with_mean(energies)).zip(with_mean(ideal_energies)).map(gain).collect()
}

/// The target's ideal cells for the decisions, with the noise that those leave in PR4. It serves where no equalizer can be
/// trained, as in constant data.
fn with_pr4_noise(reading: &Reading, decided: &Bits, target: &Target) -> Vec<i16> {
    let pr4 = Target::default();
    let gain = (target.power() / pr4.power()).sqrt();
    let noise = reading.cells.iter().zip(pr4.cells_of(decided));
    let noise = noise.map(|(&cell, ideal)| f32::from(cell) / f32::from(Cells::ONE) - ideal);
    let values: Vec<f32> =
        target.cells_of(decided).iter().zip(noise).map(|(ideal, noise)| ideal + gain * noise).collect();
    quantized(&values, 1.0).collect()
}

/// What [`Reading::free_levels_in_gaps`] does in PR4: nearly half the response to two cells of the other level.
fn free_levels(cells: &mut [i16], target: &Target) {
    let tap = |lag: usize| target.taps().get(lag).copied().unwrap_or(0.0);
    for (lag, cell) in cells.iter_mut().enumerate().take(target.taps().len() + 1) {
        *cell = ((tap(lag) + tap(lag.wrapping_sub(1))) * f32::from(NEARLY_HALF)) as i16;
    }
}
