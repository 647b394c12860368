//! Locking a field's colour to its bursts, in phase and in gain.

use std::ops::Range;

use rustfft::num_complex::Complex32;

use super::patterns::{ROWS_WITHOUT_BURST, burst, burst_zone};
use super::system::COLOUR_STEP;
use super::{ColourSystem, System};
use crate::dsp::{running_median, smoothed};

/// How well each burst must foretell the next. With less there is no colour, or it is SECAM's.
const LEAST_COHERENCE: f32 = 0.55;

/// The heads switch within so many rows of a field's end.
const SWITCH_ROWS: usize = 12;

/// The colour's gain follows the median of the bursts within so many rows. Where it would have to rise by more
/// than the second over the field's least, there is no burst, and the colour killer leaves the rows grey.
const GAIN_REACH: usize = 5;
const MOST_GAIN: f32 = 10.0;

/// The colour values that hold a burst.
pub(super) fn burst_values(system: System) -> Range<usize> {
    let burst = &system.raster().burst;
    burst.start / COLOUR_STEP + 2..burst.end / COLOUR_STEP + 1
}

/// Rows in which each burst should be turned by one angle from the one before.
pub(super) struct Lock<'a> {
    system: System,
    colour: ColourSystem,
    pub(super) values: &'a mut [Complex32],
    /// The sign of V on the even rows.
    sign: f32,
}

pub(super) fn turned(degrees: f64) -> Complex32 {
    Complex32::cis((degrees % 360.0).to_radians() as f32)
}

/// The size of the bursts along the rows of one head, without their noise. Rows that have none take that of the next.
fn levels(bursts: &[Complex32], rows: Range<usize>) -> Vec<f32> {
    let first = rows.start.max(ROWS_WITHOUT_BURST).min(rows.end);
    let sizes: Vec<f32> = bursts[first..rows.end].iter().map(|burst| burst.norm_sqr().sqrt()).collect();
    let sums = smoothed(&running_median(&sizes, GAIN_REACH), GAIN_REACH);
    let weights = smoothed(&vec![1.0; sizes.len()], GAIN_REACH);
    rows.map(|row| row.saturating_sub(first))
        .map(|index| sums.get(index).map_or(0.0, |sum| sum / weights[index]))
        .collect()
}

impl<'a> Lock<'a> {
    fn sign_of(&self, row: usize) -> f32 {
        if self.colour.swings() && row % 2 == 1 { -self.sign } else { self.sign }
    }

    fn rows(&mut self) -> impl Iterator<Item = &mut [Complex32]> {
        self.values.chunks_mut(self.system.raster().colour_width())
    }

    /// Each burst over what it should be.
    pub(super) fn bursts(&self) -> Vec<Complex32> {
        let ideal = burst(self.colour);
        let middle = burst_values(self.system);
        let of = |(row, values): (usize, &[Complex32])| {
            // Its ends count half, since the narrow band rounds them.
            let pairs = values[middle.clone()].windows(2).map(|pair| pair[0] + pair[1]);
            pairs.sum::<Complex32>()
                / (2 * middle.len() - 2) as f32
                / Complex32::new(ideal.re, self.sign_of(row) * ideal.im)
        };
        self.values.chunks(self.system.raster().colour_width()).enumerate().map(of).collect()
    }

    /// Finds which of two `turns` a line the field has, and where the other head takes over, and takes them out.
    /// Gives the rows of each head.
    pub(super) fn new(
        colour: ColourSystem,
        values: &'a mut [Complex32],
        turns: [f64; 2],
    ) -> Option<(Self, [Range<usize>; 2])> {
        let system = colour.system();
        let mut lock = Lock { system, colour, values, sign: 1.0 };
        let rows = system.raster().rows;
        let mut guesses = Vec::new();
        for sign in [1.0, -1.0].into_iter().take(if colour.swings() { 2 } else { 1 }) {
            lock.sign = sign;
            let bursts = lock.bursts();
            let fits: [Vec<f32>; 2] = turns.map(|turn| {
                bursts.windows(2).map(|pair| (pair[1] * (pair[0] * turned(turn)).conj()).re).collect()
            });
            let power: f32 = bursts.iter().map(Complex32::norm_sqr).sum();
            for head in 0..2 {
                for switch in rows - SWITCH_ROWS..=rows {
                    let fits = fits[head][..switch - 1].iter().chain(fits[1 - head].iter().skip(switch));
                    guesses.push((fits.sum::<f32>() / power, sign, head, switch));
                }
            }
        }
        guesses.retain(|guess| guess.0 > LEAST_COHERENCE);
        let (_, sign, head, switch) = guesses.into_iter().max_by(|a, b| a.0.total_cmp(&b.0))?;
        lock.sign = sign;
        for (row, values) in lock.rows().enumerate() {
            let back = turned(-turns[head ^ usize::from(row >= switch)] * row as f64);
            values.iter_mut().for_each(|value| *value *= back);
        }
        Some((lock, [0..switch, switch..rows]))
    }

    /// Averages each row with those of like phase. What comes from the next track, or from the luminance, cancels.
    pub(super) fn comb(&mut self, rows: Range<usize>) {
        let width = self.system.raster().colour_width();
        let values = &mut self.values[rows.start * width..rows.end * width];
        let apart = width * if self.colour.swings() { 2 } else { 1 };
        let read = values.to_vec();
        let neighbours = read.iter().zip(read.iter().skip(2 * apart));
        for (value, (above, below)) in values.iter_mut().skip(apart).zip(neighbours) {
            *value = (*value * 2.0 + above + below) * 0.25;
        }
    }

    /// Turns and scales the rows so that their bursts are right, going by `reach` rows around each.
    pub(super) fn finish(mut self, heads: &[Range<usize>], reach: usize, burst_gain: f32) {
        let bursts = self.bursts();
        let raster = self.system.raster();
        let zone = burst_zone(self.system);
        let levels: Vec<f32> = heads.iter().flat_map(|rows| levels(&bursts, rows.clone())).collect();
        let least = levels.iter().copied().fold(0.0, f32::max) / MOST_GAIN;
        let phases: Vec<Complex32> =
            heads.iter().flat_map(|rows| smoothed(&bursts[rows.clone()], reach)).collect();
        let signs: Vec<f32> = (0..raster.rows).map(|row| self.sign_of(row)).collect();
        for (((values, phase), sign), level) in self.rows().zip(phases).zip(signs).zip(levels) {
            let correction =
                Complex32::from_polar(if level > least { burst_gain / level } else { 0.0 }, -phase.arg());
            values.iter_mut().for_each(|value| *value *= correction);
            values.iter_mut().for_each(|value| value.im *= sign);
            values[..zone].iter_mut().for_each(|value| *value /= burst_gain);
        }
    }
}
