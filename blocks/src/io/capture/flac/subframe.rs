//! One channel of a FLAC frame, and its linear prediction (RFC 9639, 9.2).
//!
//! Each sample needs the one before, so one subframe gains little from vectors. Sixteen are predicted side by side.

use super::bits::{Bits, Fault, Result, check};
use crate::dsp::{Isa, LANES, vectorized};

const HIGHEST_ORDER: usize = 32;

/// By their order, with the coefficient of the latest sample first.
const FIXED_PREDICTORS: [&[i64]; 5] = [&[], &[1], &[2, -1], &[3, -3, 1], &[4, -6, 4, -1]];

#[derive(Clone, Default)]
pub(super) struct Subframe {
    /// The residuals, each in its sample's place. [`predict`] makes them the samples' low 32 bits.
    pub(super) values: Vec<i32>,
    /// The first samples whole, as far as they are known. The difference of two channels may have 33 bits.
    whole: Vec<i64>,
    coefficients: Vec<i64>,
    shift: u32,
    /// The bits of a sample that are stored, and the zeros below them.
    size: u32,
    wasted: u32,
}

fn read_plain(bits: &mut Bits, size: u32, count: usize, numbers: &mut Vec<i64>) -> Result<()> {
    for _ in 0..count {
        numbers.push(bits.signed(size)?);
    }
    Ok(())
}

impl Subframe {
    /// Reads one of `length` samples in place of this.
    pub(super) fn read(&mut self, bits: &mut Bits, sample_bits: u32, length: usize) -> Result<()> {
        let kind = bits.unsigned(7)? as usize;
        let wasted = if bits.unsigned(1)? == 1 { bits.unary()? + 1 } else { 0 };
        check(wasted < sample_bits.into())?;
        self.wasted = wasted as u32;
        self.size = sample_bits - self.wasted;
        self.shift = 0;
        self.values.resize(length, 0);
        self.whole.clear();
        self.coefficients.clear();
        match kind {
            0 => self.whole.resize(length, bits.signed(self.size)?),
            1 => read_plain(bits, self.size, length, &mut self.whole)?,
            8..=12 => {
                read_plain(bits, self.size, kind - 8, &mut self.whole)?;
                self.coefficients.extend(FIXED_PREDICTORS[kind - 8]);
                self.read_residuals(bits)?;
            }
            32..=63 => {
                read_plain(bits, self.size, kind - 31, &mut self.whole)?;
                let precision = bits.unsigned(4)? as u32 + 1;
                self.shift = u32::try_from(bits.signed(5)?).or(Err(Fault::Damaged))?;
                check(precision < 16)?;
                read_plain(bits, precision, kind - 31, &mut self.coefficients)?;
                self.read_residuals(bits)?;
            }
            _ => return Err(Fault::Damaged),
        }
        self.values.iter_mut().zip(&self.whole).for_each(|(value, &whole)| *value = whole as i32);
        Ok(())
    }

    fn read_residuals(&mut self, bits: &mut Bits) -> Result<()> {
        let order = self.whole.len();
        let method = bits.unsigned(2)? as u32;
        let parameter_bits = 4 + method;
        let escape = (1 << parameter_bits) - 1;
        let partitions = 1 << bits.unsigned(4)?;
        let length = self.values.len() / partitions;
        check(method < 2 && self.values.len().is_multiple_of(partitions) && length >= order)?;
        for (index, partition) in self.values.chunks_mut(length).enumerate() {
            let residuals = &mut partition[if index == 0 { order } else { 0 }..];
            let parameter = bits.unsigned(parameter_bits)? as u32;
            if parameter != escape {
                bits.rice(Isa::current(), parameter, residuals)?;
                continue;
            }
            let size = bits.unsigned(5)? as u32;
            for residual in residuals {
                *residual = bits.signed(size)? as i32;
            }
        }
        Ok(())
    }

    /// Predicts the samples before `end` in 64 bits, which only those of a damaged frame can overflow.
    fn predict_whole(&mut self, end: usize) {
        for n in self.whole.len()..end {
            let terms = self.coefficients.iter().zip(self.whole.iter().rev());
            let sum = terms.map(|(a, b)| a.wrapping_mul(*b)).fold(0, i64::wrapping_add);
            let sample = (sum >> self.shift).wrapping_add(self.values[n].into());
            self.whole.push(sample);
            self.values[n] = sample as i32;
        }
    }

    /// Whether samples remain to be predicted, and 32 bits hold every sum.
    fn suits_lanes(&self) -> bool {
        let gain: i64 = self.coefficients.iter().map(|coefficient| coefficient.abs()).sum();
        self.whole.len() < self.values.len() && self.size + self.wasted <= 32 && gain << self.size < 1 << 32
    }

    /// Half of a predicted sample, rounded down.
    pub(super) fn half(&self, n: usize) -> i32 {
        self.whole.get(n).map_or(self.values[n] >> 1, |whole| (whole << self.wasted >> 1) as i32)
    }
}

/// Turns the residuals of all these into samples.
pub(super) fn predict(isa: Isa, subframes: &mut [Subframe]) {
    let mut quick = Vec::new();
    for subframe in subframes.iter_mut() {
        let length = subframe.values.len();
        if subframe.suits_lanes() && length > HIGHEST_ORDER {
            subframe.predict_whole(HIGHEST_ORDER);
            quick.push(subframe);
        } else {
            subframe.predict_whole(length);
        }
    }
    quick.chunks_mut(LANES).for_each(|group| predict_in_lanes(isa, group));
    for subframe in subframes.iter_mut().filter(|subframe| subframe.wasted > 0) {
        let wasted = subframe.wasted;
        subframe.values.iter_mut().for_each(|value| *value = value.unbounded_shl(wasted));
    }
}

type Row = [i32; LANES];

/// Sixteen samples of sixteen subframes.
#[repr(align(64))]
struct Tile([Row; LANES]);

/// Interleaving the two halves four times over is a transposition.
#[inline(always)]
fn transpose<'a>(mut tile: &'a mut Tile, mut spare: &'a mut Tile) {
    // A loop of a known length would be unrolled before it is made of shuffles.
    let half = std::hint::black_box(LANES * LANES / 2);
    for _ in 0..LANES.ilog2() {
        let (first, second) = tile.0.as_flattened().split_at(half);
        for (pair, (&a, &b)) in
            spare.0.as_flattened_mut().as_chunks_mut().0.iter_mut().zip(first.iter().zip(second))
        {
            *pair = [a, b];
        }
        std::mem::swap(&mut tile, &mut spare);
    }
}

/// Predicts from the sample `HIGHEST_ORDER` on, up to `end`, a tile at a time.
#[inline(always)]
fn predict_tiles(group: &mut [&mut Subframe], order: usize, end: usize) {
    let mut coefficients = vec![[0; LANES]; order];
    let mut shifts = [0; LANES];
    // The latest samples, and after them those of the tile.
    let mut rows = [[0; LANES]; HIGHEST_ORDER + LANES];
    for (lane, subframe) in group.iter().enumerate() {
        shifts[lane] = subframe.shift;
        coefficients
            .iter_mut()
            .rev()
            .zip(&subframe.coefficients)
            .for_each(|(row, &own)| row[lane] = own as i32);
        rows.iter_mut()
            .zip(&subframe.values[HIGHEST_ORDER - order..])
            .for_each(|(row, &own)| row[lane] = own);
    }
    let mut tile = Tile([[0; LANES]; LANES]);
    let mut spare = Tile([[0; LANES]; LANES]);
    for start in (HIGHEST_ORDER..end).step_by(LANES) {
        for (row, subframe) in tile.0.iter_mut().zip(&*group) {
            row.copy_from_slice(&subframe.values[start..start + LANES]);
        }
        transpose(&mut tile, &mut spare);
        for (n, values) in tile.0.iter_mut().enumerate() {
            let mut sums = [0i32; LANES];
            for (coefficients, samples) in coefficients.iter().zip(&rows[n..]) {
                // This keeps the compiler from vectorizing across the taps instead.
                std::hint::black_box(());
                for lane in 0..LANES {
                    sums[lane] = sums[lane].wrapping_add(coefficients[lane].wrapping_mul(samples[lane]));
                }
            }
            for lane in 0..LANES {
                values[lane] = sums[lane].wrapping_shr(shifts[lane]).wrapping_add(values[lane]);
            }
            rows[order + n] = *values;
        }
        transpose(&mut tile, &mut spare);
        for (row, subframe) in tile.0.iter().zip(&mut *group) {
            subframe.values[start..start + LANES].copy_from_slice(row);
        }
        rows.copy_within(LANES..LANES + order, 0);
    }
}

vectorized! {
    /// For up to sixteen subframes whose first `HIGHEST_ORDER` samples are known.
    fn predict_in_lanes(group: &mut [&mut Subframe]) {
        let lengths: Vec<usize> = group.iter().map(|subframe| subframe.values.len()).collect();
        let end = lengths.iter().max().map_or(0, |longest| longest.next_multiple_of(LANES));
        group.iter_mut().for_each(|subframe| subframe.values.resize(end, 0));
        let order = group.iter().map(|subframe| subframe.coefficients.len()).max().unwrap_or(0);
        predict_tiles(group, order, end);
        group.iter_mut().zip(lengths).for_each(|(subframe, length)| subframe.values.truncate(length));
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::testing::rng;

    #[test]
    fn every_instruction_set_predicts_the_samples_that_the_residuals_were_taken_from() {
        let mut rng = rng(2);
        for highest in [0, 8, 12, 32] {
            let mut draw = || {
                let size = [8, 16, 17, 24][rng.random_range(0..4)];
                let peak = 1i64 << (size - 1);
                let samples: Vec<i64> =
                    (0..rng.random_range(32..300)).map(|_| rng.random_range(-peak..peak)).collect();
                let order = rng.random_range(0..=highest);
                let coefficients: Vec<i64> = (0..order).map(|_| rng.random_range(-2048..2048)).collect();
                let shift = rng.random_range(11..15);
                let residual = |n: usize| {
                    let terms = coefficients.iter().zip(samples[..n].iter().rev()).map(|(a, b)| a * b);
                    (samples[n] - if n < order { 0 } else { terms.sum::<i64>() >> shift }) as i32
                };
                let values = (0..samples.len()).map(residual).collect();
                let whole = samples[..order].to_vec();
                (Subframe { values, whole, coefficients, shift, size, wasted: 1 }, samples)
            };
            let (read, samples): (Vec<_>, Vec<_>) = (0..40).map(|_| draw()).unzip();
            for isa in Isa::available() {
                let mut subframes = read.clone();
                predict(isa, &mut subframes);
                for (subframe, samples) in subframes.iter().zip(&samples) {
                    assert!(
                        subframe.values.iter().copied().eq(samples.iter().map(|&sample| 2 * sample as i32))
                    );
                }
            }
        }
    }
}
