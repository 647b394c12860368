//! Counting a detector's errors against the magnetization that was recorded.

use std::collections::HashMap;
use std::f64::consts::SQRT_2;
use std::hash::{BuildHasherDefault, Hasher};
use std::ops::{AddAssign, Range};

use crate::packet::Bits;

/// The cells that are lined up as one, and how many of them may differ. Unrelated cells differ in half.
const CHUNK: usize = 256;
const MOST_DIFFERING: u32 = 64;

/// Chunks that recur are left out, unless there are fewer others than this.
const FEWEST_DISTINCT: usize = 64;

/// The cells by which a chunk may have moved and still be found by its neighbours.
const SLIP: usize = 128;

/// The deviations either side of a mean that hold 95 %.
const Z: f64 = 1.96;

/// What was recorded. Errors are counted in a\[k\] ⊕ a\[k−2\], which is what theory counts and has no polarity.
#[derive(Clone, Debug)]
pub struct Truth {
    bits: Bits,
    /// For each chunk, whether it is to be left out.
    left_out: Vec<bool>,
}

/// A count of errors.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// The cells that were compared. Those in idle data, dropouts and slips of the clock are not.
    pub cells: u64,
    /// The wrong ones among them.
    pub errors: u64,
    /// The sum over the chunks of their errors squared, which shows how the errors cluster.
    squares: u64,
}

impl AddAssign for Score {
    fn add_assign(&mut self, more: Score) {
        self.cells += more.cells;
        self.errors += more.errors;
        self.squares += more.squares;
    }
}

impl Score {
    fn of_chunk(errors: u32) -> Self {
        Score { cells: CHUNK as u64, errors: errors.into(), squares: (errors * errors).into() }
    }

    /// Compares a detector's magnetization with one that it cannot be out of step with, however many its errors.
    /// The two ends are left out, where a detector knows too little.
    #[doc(hidden)]
    pub fn in_step(recorded: Bits, detected: Bits) -> Self {
        let found = detected.postcoded();
        let truth = Truth { bits: recorded.postcoded(), left_out: Vec::new() };
        let mut score = Score::default();
        if found.len() == truth.bits.len() {
            for chunk in 1..(found.len() / CHUNK).saturating_sub(1) {
                score += Score::of_chunk(truth.differing(chunk, &found, chunk * CHUNK));
            }
        }
        score
    }

    /// The share of errors, if anything was compared.
    pub fn rate(&self) -> Option<f64> {
        (self.cells > 0).then(|| self.errors as f64 / self.cells as f64)
    }

    /// The 95 % confidence interval of the rate: Wilson's, widened since errors come in bursts.
    pub fn interval(&self) -> Option<[f64; 2]> {
        let rate = self.rate()?;
        let burst = if self.errors == 0 {
            2.0
        } else {
            self.squares as f64 / self.errors as f64 - rate * CHUNK as f64
        };
        let trials = self.cells as f64 / burst.max(1.0);
        let reach = Z * (rate * (1.0 - rate) / trials + Z * Z / (4.0 * trials * trials)).sqrt();
        let middle = rate + Z * Z / (2.0 * trials);
        Some([-reach, reach].map(|side| ((middle + side) / (1.0 + Z * Z / trials)).max(0.0)))
    }

    /// The rates of the threshold and the Viterbi detector in theory, on PR4 in white noise.
    pub fn in_theory(snr_db: f64) -> [f64; 2] {
        let deviation = (0.5 * 10f64.powf(-snr_db / 10.0)).sqrt();
        let tail = |distance: f64| 0.5 * libm::erfc(distance / deviation / SQRT_2);
        [1.5 * tail(0.5), 4.0 * tail(SQRT_2 / 2.0)]
    }
}

/// Runs of cells are as good as random, so one multiplication spreads them.
#[derive(Default)]
struct Spread(u64);

impl Hasher for Spread {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, cells: u32) {
        self.0 = (self.0 ^ u64::from(cells)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    }

    fn finish(&self) -> u64 {
        self.0 ^ self.0 >> 32
    }
}

/// Where each run of 32 cells starts, of those that start every 16, or `None` if it recurs.
fn unique_places(bits: &Bits) -> HashMap<u32, Option<usize>, BuildHasherDefault<Spread>> {
    let mut places = HashMap::with_capacity_and_hasher(bits.len() / 16, BuildHasherDefault::default());
    for at in (0..bits.len()).step_by(16) {
        places.entry(bits.window(at) as u32).and_modify(|place| *place = None).or_insert(Some(at));
    }
    places
}

impl Truth {
    /// The truth of this magnetization.
    pub fn new(magnetization: Bits) -> Self {
        // One stretch of idle data is so like another that it cannot be lined up for sure.
        let bits = magnetization.postcoded();
        let places = unique_places(&bits);
        let recurs = |chunk: usize| {
            let runs = (chunk * CHUNK..).step_by(16).take(CHUNK / 16);
            runs.filter(|&at| places[&(bits.window(at) as u32)].is_none()).count() > CHUNK / 64
        };
        let idle: Vec<bool> = (0..bits.len() / CHUNK).map(recurs).collect();
        // The chunk next to it holds a preamble's end, which a format may write in another way than its data.
        let borders_on_idle =
            |chunk: usize| idle[chunk.saturating_sub(1)..].iter().take(3).any(|&is_idle| is_idle);
        let mut left_out: Vec<bool> = (0..idle.len()).map(borders_on_idle).collect();
        if left_out.iter().filter(|&&recurs| !recurs).count() < FEWEST_DISTINCT {
            left_out.fill(false);
        }
        Truth { bits, left_out }
    }

    /// The truth of the cells that checks have proved in any of several readings of one capture, if there are such.
    #[doc(hidden)]
    pub fn of_readings(readings: Vec<(Bits, Vec<Range<usize>>)>) -> Option<Self> {
        let len = readings.iter().max_by_key(|(_, proved)| proved.len())?.0.len();
        let mut words = Vec::new();
        let mut is_proved = vec![false; len / CHUNK];
        // Only readings by one clock have their cells at the same places.
        for (bits, proved) in readings.into_iter().filter(|(bits, _)| bits.len() == len) {
            let bits = bits.postcoded();
            if words.is_empty() {
                words = bits.words().to_vec();
            }
            for chunk in
                proved.iter().flat_map(|cells| cells.start.div_ceil(CHUNK)..cells.end.min(len) / CHUNK)
            {
                let own = chunk * CHUNK / 64..(chunk + 1) * CHUNK / 64;
                words[own.clone()].copy_from_slice(&bits.words()[own]);
                is_proved[chunk] = true;
            }
        }
        let left_out: Vec<bool> = is_proved.iter().map(|is_proved| !is_proved).collect();
        is_proved.contains(&true).then(|| Truth { bits: Bits::from_words(words, len), left_out })
    }

    fn differing(&self, chunk: usize, found: &Bits, at: usize) -> u32 {
        let differences = |n: usize| self.bits.window(chunk * CHUNK + n) ^ found.window(at + n);
        (0..CHUNK).step_by(64).map(|n| differences(n).count_ones()).sum()
    }

    /// Each chunk that lies in step with both its neighbours, and where it lies in `found`.
    fn align(&self, found: &Bits) -> Vec<(usize, usize)> {
        let index = unique_places(found);
        let mut places: Vec<Option<usize>> = Vec::with_capacity(self.left_out.len());
        for chunk in 0..self.left_out.len() {
            let differing = |at: usize| {
                if at + CHUNK <= found.len() { self.differing(chunk, found, at) } else { u32::MAX }
            };
            let fits = |at: &usize| differing(*at) <= MOST_DIFFERING;
            let next =
                places.iter().rev().take(4).zip(1..).find_map(|(place, back)| Some((*place)? + back * CHUNK));
            let nearby = || {
                let next = next?;
                let near = next.saturating_sub(SLIP)..next + SLIP;
                near.min_by_key(|&at| (differing(at), next.abs_diff(at))).filter(fits)
            };
            let key = |n: usize| self.bits.window(chunk * CHUNK + n) as u32;
            let looked_up =
                || (0..CHUNK - 32).filter_map(|n| (*index.get(&key(n))?)?.checked_sub(n)).filter(fits);
            let place = next.filter(fits).or_else(nearby).or_else(|| looked_up().next());
            places.push(place);
        }
        let in_step = |(first, places): (usize, &[Option<usize>])| {
            let [before, here, after] = [places[0]?, places[1]?, places[2]?];
            (before + CHUNK == here && here + CHUNK == after && !self.left_out[first + 1])
                .then_some((first + 1, here))
        };
        places.windows(3).enumerate().filter_map(in_step).collect()
    }

    /// Leaves out all that these cells flatly contradict, for a truth that was encoded again from corrected data and
    /// may have other labels than the tape. `detected` is a good detector's reading of them.
    pub fn check_against(&mut self, cells: &[f32], detected: Bits) {
        let aligned = self.align(&detected.postcoded());
        let misses = |&(chunk, at): &(usize, usize)| {
            let bits = &self.bits;
            let own = cells.iter().skip(at).take(CHUNK).zip(chunk * CHUNK..);
            own.map(move |(cell, index)| (cell.abs() - f32::from(bits.get(index))).abs())
        };
        let mut powers: Vec<f32> =
            aligned.iter().map(|place| misses(place).map(|miss| miss * miss).sum()).collect();
        powers.sort_by(f32::total_cmp);
        // Noise all but never reaches this far, so leaving such cells out hardly changes the count.
        let limit =
            powers.get(powers.len() / 2).map_or(0.0, |power| 4.5 * (power / CHUNK as f32).sqrt()).max(0.7);
        let mut left_out = vec![true; self.left_out.len()];
        aligned.iter().for_each(|place| left_out[place.0] = misses(place).any(|miss| miss > limit));
        self.left_out = left_out;
    }

    /// Compares a detector's magnetization, which may have gaps and slips, with the truth.
    pub fn score(&self, detected: Bits) -> Score {
        let found = detected.postcoded();
        let mut score = Score::default();
        for (chunk, at) in self.align(&found) {
            score += Score::of_chunk(self.differing(chunk, &found, at));
        }
        score
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn errors_are_counted_across_a_gap_a_slip_and_the_other_polarity() {
        let sent = random_bits(1, 100_000);
        let mut read: Vec<bool> = sent.iter().map(|bit| !bit).collect();
        [10_100, 30_100, 80_100].into_iter().for_each(|cell| read[cell] ^= true);
        read.remove(70_000);
        read.splice(50_000..50_000, random_bits(2, 777).iter());
        let score = Truth::new(sent).score(read.into_iter().collect());
        assert!(score.errors == 6 && (97_000..100_000).contains(&score.cells), "{score:?}");
        let [low, high] = score.interval().unwrap();
        assert!((1.5e-5..2.5e-5).contains(&low) && (1.5e-4..2e-4).contains(&high), "{low} {high}");
    }
}
