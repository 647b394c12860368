//! The read channel's output: one equalized value a bit cell, and the clock that placed them.

use std::ops::Range;

use anyhow::Result;

use super::{Answer, Arrays, Given, Origin, Payload, Tally};
use crate::dsp::{quantile, round_within};

/// Cells equalized to PR4: ideally (a\[k\] − a\[k−2\]) × [`Cells::ONE`], for a magnetization a of 0 or 1.
///
/// A packet whose origin has a [`Target`](super::Target) has cells equalized to that instead.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cells(pub Vec<i16>);

impl Cells {
    /// The level of one.
    pub const ONE: i16 = 1024;

    /// From numbers whose level of one is 1.
    pub(crate) fn of_levels(levels: &[f32]) -> Self {
        let scaled = |cell: &f32| round_within(cell * f32::from(Cells::ONE), f32::from(i16::MAX));
        Cells(levels.iter().map(scaled).collect())
    }

    fn level(cell: &i16) -> f32 {
        f32::from(*cell) / f32::from(Cells::ONE)
    }

    /// Whether there are pulses all through these cells, with no dropout.
    pub(crate) fn are_all_signal(cells: &[i16]) -> bool {
        cells.chunks(256).all(|run| {
            run.iter().filter(|cell| cell.saturating_abs() > Cells::ONE / 2).count() > run.len() / 5
        })
    }
}

impl Payload for Cells {
    const NAME: &'static str = "cells";
    type Plain = f32;

    fn flatten(&self, origin: &Origin, out: &mut Vec<f32>) {
        let own = &self.0[origin.own_cells(self.0.len())];
        out.extend(own.iter().map(Cells::level));
    }

    fn to_arrays(&self, origin: &Origin) -> Arrays {
        let target = Some(origin.target.as_deref().copied().unwrap_or_default());
        Arrays { target, ..Arrays::of_cells(self.0.iter().map(Cells::level).collect(), origin) }
    }

    fn from_answer(mut answer: Answer, given: &mut Given) -> Result<Self> {
        let has_cells = given.payload::<Cells>().is_some()
            || given.payload::<super::Bits>().is_some_and(|bits| !bits.is_decoded());
        if !(has_cells && given.is_matched_by(&answer)) {
            given.retime(&answer)?;
        }
        if let Some(target) = answer.target.filter(|target| Some(target) != given.arrays.target.as_ref()) {
            given.origin.set_target(target);
        }
        // A further attempt reads these samples again.
        given.origin.samples.extend(given.payload::<super::Stretch>().cloned());
        let mut levels = answer.values.take::<f32>()?;
        answer.erasures.into_iter().for_each(|range| levels[range].fill(0.0));
        Ok(Cells::of_levels(&levels))
    }

    fn tally(&self, origin: &Origin) -> Option<Tally> {
        let marks = origin.clock.as_ref()?.marks_within(origin.own_cells(self.0.len()));
        let cells =
            marks.windows(2).filter(|pair| pair[0].has_signal).map(|pair| pair[1].cell - pair[0].cell);
        Some(Tally::Cells(cells.sum::<usize>() as u64))
    }
}

/// Where a run of cells lies in the capture, and how well it reads.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Place {
    /// The sample at which it starts.
    pub sample: f64,
    /// The mean length of its cells.
    pub samples_per_cell: f64,
    /// The mean square distance of its cells from the nearest PR4 level, if they came from a signal.
    pub noise: Option<f32>,
}

impl Place {
    /// The place so many cells later.
    pub(crate) fn after(self, cells: f64) -> Place {
        Place { sample: self.sample + cells * self.samples_per_cell, ..self }
    }

    /// The cells from here to a sample, at the speed here.
    pub(crate) fn cells_until(self, sample: f64) -> f64 {
        (sample - self.sample) / self.samples_per_cell
    }

    /// The cells from here to another place, at the mean of their speeds.
    pub(crate) fn cells_to(self, other: Place) -> f64 {
        (other.sample - self.sample) / self.samples_per_cell.midpoint(other.samples_per_cell)
    }

    pub(crate) fn mean_samples_per_cell<'a>(places: impl ExactSizeIterator<Item = &'a Place>) -> f64 {
        let count = places.len();
        places.map(|place| place.samples_per_cell).sum::<f64>() / count as f64
    }

    /// The signal over the mean noise at these places.
    pub(crate) fn snr_db<'a>(places: impl Iterator<Item = &'a Place>) -> Option<f32> {
        let (sum, count) = places
            .filter_map(|place| place.noise)
            .fold((0.0, 0.0), |(sum, count), noise| (sum + noise, count + 1.0));
        (count > 0.0).then(|| Place::snr_db_of(sum / count))
    }

    pub(crate) fn snr_db_of(noise: f32) -> f32 {
        // The cells of PR4 have a mean square of one half.
        10.0 * (0.5 / noise.max(1e-6)).log10()
    }
}

/// A block of cells with more noise than this is likely to hold errors.
const POOR_NOISE: f32 = 0.052;

/// The state of the clock at a cell, which holds until the next mark.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark {
    pub(crate) cell: usize,
    /// Samples from the clock's first.
    pub(crate) sample: f64,
    pub(crate) samples_per_cell: f64,
    pub(crate) noise: Option<f32>,
    /// Enough of its cells lie away from zero.
    pub(crate) has_signal: bool,
}

/// Maps the cells of a packet to the samples of the capture.
#[derive(Clone, Debug)]
pub struct Clock {
    first_sample: u64,
    marks: Vec<Mark>,
    /// Those with no signal or much noise.
    poor: Vec<usize>,
    /// Of a sparse signal: each cell whose transition may belong to a neighbour, and the chance of that.
    risks: Option<Vec<(usize, f32)>>,
}

impl Clock {
    pub(crate) fn new(first_sample: u64, marks: Vec<Mark>) -> Self {
        let is_poor = |&index: &usize| !marks[index].has_signal || marks[index].noise > Some(POOR_NOISE);
        Clock { first_sample, poor: (0..marks.len()).filter(is_poor).collect(), marks, risks: None }
    }

    pub(crate) fn with_risks(self, risks: Option<Vec<(usize, f32)>>) -> Self {
        Clock { risks, ..self }
    }

    /// The transitions among these cells that are expected to be misplaced, if they were timed one by one.
    pub(crate) fn misplaced_transitions(&self, cells: &Range<usize>) -> Option<f32> {
        let risks = self.risks.as_ref()?;
        let later = &risks[risks.partition_point(|&(cell, _)| cell < cells.start)..];
        Some(later.iter().take_while(|(cell, _)| *cell < cells.end).map(|(_, risk)| risk).sum())
    }

    /// The marks of the blocks that start among these cells.
    pub(crate) fn marks_within(&self, cells: Range<usize>) -> &[Mark] {
        let [first, end] =
            [cells.start, cells.end].map(|cell| self.marks.partition_point(|mark| mark.cell < cell));
        &self.marks[first..end.max(first)]
    }

    /// Where a mark lies in the capture.
    pub(crate) fn sample_of(&self, mark: &Mark) -> f64 {
        self.first_sample as f64 + mark.sample
    }

    /// The clock of a stream that has one item a cell.
    pub(crate) fn counting_from(first_sample: u64) -> Self {
        let mark = Mark { cell: 0, sample: 0.0, samples_per_cell: 1.0, noise: None, has_signal: true };
        Clock::new(first_sample, vec![mark])
    }

    /// The last mark at or before a cell. Marks lie about evenly, so it is near the one that a guess gives.
    fn mark_before(&self, cell: usize) -> usize {
        let Some(last) = self.marks.last() else { return 0 };
        let mut index = cell.min(last.cell) * (self.marks.len() - 1) / last.cell.max(1);
        while index > 0 && self.marks[index].cell > cell {
            index -= 1;
        }
        index + self.marks[index + 1..].iter().take_while(|next| next.cell <= cell).count()
    }

    /// Where these cells lie.
    pub fn place(&self, cells: Range<usize>) -> Place {
        let first = self.mark_before(cells.start);
        let Some(mark) = self.marks.get(first) else {
            return Place { sample: self.first_sample as f64, samples_per_cell: 1.0, noise: None };
        };
        let mut count = 0;
        let mut lengths = 0.0;
        let mut noise = 0.0;
        let later = self.marks[first + 1..].iter().take_while(|mark| mark.cell < cells.end);
        for mark in std::iter::once(mark).chain(later) {
            count += 1;
            lengths += mark.samples_per_cell;
            noise += mark.noise.unwrap_or(f32::NAN);
        }
        Place {
            sample: self.sample_of(mark) + (cells.start as f64 - mark.cell as f64) * mark.samples_per_cell,
            samples_per_cell: lengths / f64::from(count),
            noise: Some(noise / count as f32).filter(|noise| !noise.is_nan()),
        }
    }

    /// The shortest and the longest of these cells, in samples, without the few that a disturbance makes.
    pub(crate) fn cell_range(&self, cells: Range<usize>) -> Option<[f32; 2]> {
        let marks = || self.marks_within(cells.clone()).iter().filter(|mark| mark.has_signal);
        marks().next()?;
        Some([0.01, 0.99].map(|share| quantile(marks().map(|mark| mark.samples_per_cell as f32), share)))
    }

    /// The runs of cells with no signal or much noise, each lengthened by `margin` at both ends, in order.
    pub(crate) fn poor_cells(&self, margin: usize) -> Vec<Range<usize>> {
        self.poor_cells_where(margin, |_| true)
    }

    /// The runs of cells with no signal, in order.
    pub(crate) fn silent_cells(&self) -> Vec<Range<usize>> {
        self.poor_cells_where(0, |mark| !mark.has_signal)
    }

    fn poor_cells_where(&self, margin: usize, holds: impl Fn(&Mark) -> bool) -> Vec<Range<usize>> {
        let cells = |&index: &usize| {
            let end = self.marks.get(index + 1).map_or(usize::MAX, |next| next.cell + margin);
            self.marks[index].cell.saturating_sub(margin)..end
        };
        self.poor.iter().filter(|&&index| holds(&self.marks[index])).map(cells).collect()
    }

    /// The first cell at or after a sample.
    pub fn cell_at(&self, sample: u64) -> usize {
        let sample = sample as f64 - self.first_sample as f64;
        let before = self.marks.partition_point(|mark| mark.sample <= sample).saturating_sub(1);
        let ahead = |mark: &Mark| ((sample - mark.sample) / mark.samples_per_cell).ceil() as usize;
        self.marks.get(before).map_or(0, |mark| mark.cell.saturating_add(ahead(mark)))
    }
}
