//! Cells as the reader gathers them, and the joining of two runs that meet.

use std::ops::Range;

use super::pll::{BLOCK, Pll, STRIDE, nearest_level};
use crate::detect::{Detector, Pr4Viterbi};
use crate::dsp::polyphase::{self, Tick};
use crate::dsp::{Isa, prefetch, vectorized};
use crate::packet::{Bits, Cells, Mark};

/// A pulse of this height costs a detector about as much to take as to leave.
pub(super) const NEARLY_HALF: i16 = Cells::ONE * 9 / 20;

#[derive(Debug, Default)]
pub(super) struct Reading {
    pub(super) cells: Vec<i16>,
    /// One for each block.
    pub(super) marks: Vec<Mark>,
}

impl Reading {
    /// Makes room for a block.
    #[inline]
    pub(super) fn open_block(&mut self) -> &mut [i16; BLOCK] {
        self.cells.extend_from_slice(&[0; BLOCK]);
        self.cells.last_chunk_mut().expect("a block was just added")
    }

    /// Marks the block that starts at `cell`, and was read from `pll` on.
    #[inline(always)]
    pub(super) fn mark(&mut self, cell: usize, pll: Pll, noise: f32, has_signal: bool) {
        let sample = polyphase::samples(pll.at);
        let samples_per_cell = polyphase::samples(pll.step);
        self.marks.push(Mark { cell, sample, samples_per_cell, noise: Some(noise), has_signal });
    }

    /// Adds blocks of signal that `pll` read in one stride.
    #[inline(always)]
    pub(super) fn add_stride(&mut self, pll: Pll, cells: &[[i16; BLOCK]; STRIDE], noises: [f32; STRIDE]) {
        for (block, noise) in noises.into_iter().enumerate() {
            let at = pll.at + pll.step * (block * BLOCK) as Tick;
            self.mark(self.cells.len() + block * BLOCK, Pll { at, ..pll }, noise, true);
        }
        self.cells.extend_from_slice(cells.as_flattened());
        // Another core may have had this memory last, and to get it takes longer than a stride.
        const STRIDES_AHEAD: usize = 4;
        let cells_ahead = self.cells.as_ptr_range().end.wrapping_add(STRIDES_AHEAD * STRIDE * BLOCK);
        let marks_ahead = self.marks.as_ptr_range().end.wrapping_add(STRIDES_AHEAD * STRIDE);
        prefetch(cells_ahead, size_of_val(cells));
        prefetch(marks_ahead, STRIDE * size_of::<Mark>());
    }

    /// Puts a reading that ran backward into the order of the tape.
    pub(super) fn turned_round(mut self) -> Self {
        self.cells.reverse();
        self.marks.reverse();
        for (block, mark) in self.marks.iter_mut().enumerate() {
            mark.cell = block * BLOCK;
            mark.sample += (BLOCK - 1) as f64 * mark.samples_per_cell;
            mark.samples_per_cell = -mark.samples_per_cell;
        }
        self
    }

    /// Adds the reading that goes on from its last cell.
    pub(super) fn append(&mut self, later: Reading) {
        self.marks
            .extend(later.marks.iter().map(|mark| Mark { cell: mark.cell + self.cells.len(), ..*mark }));
        self.cells.extend(later.cells);
    }

    /// The median over its blocks, if it has any.
    pub(super) fn usual_noise(&self) -> Option<f32> {
        let mut noises: Vec<f32> = self.marks.iter().filter_map(|mark| mark.noise).collect();
        noises.sort_by(f32::total_cmp);
        noises.get(noises.len() / 2).copied()
    }

    pub(super) fn truncate(&mut self, cells: usize) {
        self.cells.truncate(cells);
        self.marks.truncate(self.marks.partition_point(|mark| mark.cell < cells));
    }

    /// The place of a cell, in samples. Zero if there are no cells.
    pub(super) fn sample_of(&self, cell: usize) -> f64 {
        let mark = self.marks[..self.marks.partition_point(|mark| mark.cell <= cell)].last();
        mark.map_or(0.0, |mark| mark.sample + (cell - mark.cell) as f64 * mark.samples_per_cell)
    }

    fn cell_nearest(&self, sample: f64) -> usize {
        let mark = self.marks[..self.marks.partition_point(|mark| mark.sample <= sample)].last();
        let cell = mark
            .map_or(0, |mark| mark.cell + ((sample - mark.sample) / mark.samples_per_cell).round() as usize);
        cell.min(self.cells.len())
    }

    /// Goes over to `later` at the cell, from `sure_until` on, where that starts to read better.
    pub(super) fn join(&mut self, later: Reading, sure_until: usize) {
        // Silence is near a level too, so a pulse earns a reward.
        let cost = |&cell: &i16| {
            let level = i64::from(nearest_level(cell));
            (i64::from(cell) - level * i64::from(Cells::ONE)).pow(2)
                - level * level * i64::from(Cells::ONE).pow(2) / 10
        };
        let ours = self.cells[sure_until..].iter().map(cost);
        let theirs = later.cells[later.cell_nearest(self.sample_of(sure_until))..].iter().map(cost);
        let mut seam = sure_until;
        let mut least = 0;
        let mut excess = 0;
        for (n, (ours, theirs)) in ours.zip(theirs).enumerate() {
            excess += ours - theirs;
            if excess < least {
                seam = sure_until + n + 1;
                least = excess;
            }
        }
        let first = if self.cells.is_empty() { 0 } else { later.cell_nearest(self.sample_of(seam)) };
        self.truncate(seam);
        for mark in later.marks.iter().filter(|mark| mark.cell + BLOCK > first) {
            let cell = mark.cell.max(first);
            self.marks.push(Mark { cell: seam + cell - first, sample: later.sample_of(cell), ..*mark });
        }
        self.cells.extend_from_slice(&later.cells[first..]);
        let after = self.marks.partition_point(|mark| mark.cell < seam);
        (after.saturating_sub(1)..self.marks.len().min(after + 1)).for_each(|cut| self.measure_again(cut));
    }

    /// A gap gives no pulses, and in PR4 nor does a preamble of ones, so a splice there can lose a cell or a transition
    /// unseen. A detector would then have to make up a pulse somewhere, perhaps in the sync that follows. This puts
    /// cells near the thresholds in the middle of each such place, where it can change its levels at little cost.
    pub(super) fn free_levels_in_gaps(&mut self) {
        for middle in self.middles_of_gaps() {
            self.cells[middle..][..4].copy_from_slice(&[1, 1, -1, -1].map(|sign| sign * NEARLY_HALF));
        }
    }

    /// The middle of each long run of cells without a pulse, around blocks that have no signal.
    pub(super) fn middles_of_gaps(&self) -> Vec<usize> {
        let is_pulse = |cell: &i16| cell.saturating_abs() > Cells::ONE * 2 / 3;
        let middle_of_gap = |blocks: &[Mark]| {
            let middle = (blocks[blocks.len() - 1].cell + BLOCK / 2).min(self.cells.len());
            let start = self.cells[..middle].iter().rposition(is_pulse).map_or(0, |last| last + 1);
            let end =
                self.cells[middle..].iter().position(is_pulse).map_or(self.cells.len(), |next| middle + next);
            (end - start >= BLOCK * 3 / 4).then(|| start.midpoint(end))
        };
        let runs = self.marks.chunk_by(|a, b| a.has_signal == b.has_signal);
        runs.filter(|blocks| !blocks[0].has_signal).filter_map(middle_of_gap).collect()
    }

    /// The cells of a block.
    pub(super) fn cells_of(&self, block: usize) -> Range<usize> {
        self.marks[block].cell..self.marks.get(block + 1).map_or(self.cells.len(), |next| next.cell)
    }

    /// Takes the part that a seam cut off out of a block's noise.
    fn measure_again(&mut self, block: usize) {
        let cells = &self.cells[self.cells_of(block)];
        let miss =
            |&cell: &i16| (f32::from(cell) / f32::from(Cells::ONE) - f32::from(nearest_level(cell))).powi(2);
        self.marks[block].noise =
            Some(cells.iter().map(miss).sum::<f32>() / cells.len().max(BLOCK / 2) as f32);
        self.marks[block].has_signal |= cells.len() < BLOCK / 4;
    }
}

/// The mean square distance from the detector's decisions, in proportion to their power. At a wrong phase, an
/// equalizer can bring the cells near to levels, but not in an order that a tape can give.
pub(super) fn noise_of(cells: &[i16]) -> f32 {
    let [noise, pulses] = misses_and_pulses(Isa::current(), cells, &Pr4Viterbi.detect(cells));
    (1.0 + noise as f32 / f32::from(Cells::ONE).powi(2)) / (1.0 + pulses as f32) / 2.0
}

vectorized! {
    /// From the third cell on, the sum of the squared distances from the `decided` ones, and how many of those are not zero.
    fn misses_and_pulses(cells: &[i16], decided: &Bits) -> [u64; 2] {
        const RUN: usize = 32;
        let mut squares = [0u64; RUN];
        let mut pulses = 0;
        for (first, run) in (0..).step_by(RUN).zip(cells.get(2..).unwrap_or_default().chunks(RUN)) {
            let window = decided.window(first);
            let [earlier, later] = [window, window >> 2].map(|bits| bits as u32 & u32::MAX >> (RUN - run.len()));
            let mut padded = [0; RUN];
            let run = run.first_chunk::<RUN>().unwrap_or_else(|| {
                padded[..run.len()].copy_from_slice(run);
                &padded
            });
            for n in 0..RUN {
                let ideal = (later >> n & 1) as i32 - (earlier >> n & 1) as i32;
                let miss = (i32::from(run[n]) - ideal * i32::from(Cells::ONE)).unsigned_abs();
                squares[n] += u64::from(miss * miss);
            }
            pulses += u64::from((earlier ^ later).count_ones());
        }
        [squares.iter().sum(), pulses]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::ideal_cells;
    use crate::testing::{noise, random_bits};

    #[test]
    fn every_instruction_set_gives_the_plain_misses() {
        for len in [0, 2, 3, 34, 301] {
            let (cells, decided) = (noise(1, len), random_bits(2, len));
            let miss = |(ideal, &cell): (f32, &i16)| (i64::from(cell) - ideal as i64 * 1024).pow(2) as u64;
            let squares = ideal_cells(&decided).zip(cells.iter().skip(2)).map(miss).sum();
            let pulses = ideal_cells(&decided).filter(|&ideal| ideal != 0.0).count() as u64;
            assert!(
                Isa::available()
                    .into_iter()
                    .all(|isa| misses_and_pulses(isa, &cells, &decided) == [squares, pulses])
            );
        }
    }
}
