//! A track's response to its magnetization, learned from decisions, and the detector that suits it.

use super::trellis::Trellis;
use crate::dsp::{Isa, dot, solve_symmetric, vectorized};

/// The cells that the response reaches either side.
const REACH: usize = 4;
const TAPS: usize = 2 * REACH + 1;
/// The cells before and after its own that a filter looks at.
const BEFORE: usize = 5;
const FILTER: usize = 13;
/// The cells of a pattern in the trellis. One fewer halves its work, and loses little.
pub(super) const PATTERN: usize = 5;
/// A design never counts on less white noise than this share of the signal, since no response is exact.
const LEAST_NOISE: f32 = 0.003;

/// What one cell of magnetization gives, from `REACH` cells before it on, and the noise that comes with it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Response {
    taps: [f32; TAPS],
    /// Its autocorrelation.
    noise: [f32; 3],
}

pub(super) type Filter = [f32; FILTER];

vectorized! {
    /// Output n is the sum of `taps[i] * values[n + i - before]`, with zeros beyond the ends.
    pub(super) fn filtered(values: &[f32], taps: &[f32], before: usize) -> Vec<f32> {
        const RUN: usize = 64;
        let mut out = Vec::with_capacity(values.len() + RUN);
        let mut edge = [0.0; 2 * RUN];
        for first in (0..values.len()).step_by(RUN) {
            let inside = first.checked_sub(before).and_then(|from| values[from..].first_chunk::<{ 2 * RUN }>());
            let window = inside.unwrap_or_else(|| {
                let at = |n: usize| (first + n).checked_sub(before).and_then(|index| values.get(index));
                edge = std::array::from_fn(|n| at(n).copied().unwrap_or(0.0));
                &edge
            });
            let mut sums = [0.0; RUN];
            for (tap, window) in taps.iter().zip(window.windows(RUN)) {
                for n in 0..RUN {
                    sums[n] += tap * window[n];
                }
            }
            out.extend_from_slice(&sums);
        }
        out.truncate(values.len());
        out
    }
}

/// The normal equations of the fit: a row for each tap, latest cell last, and then the right side.
fn normal_equations(cells: &[f32], signs: &[f32], gains: &[f32], piece: usize) -> [[f32; TAPS]; TAPS + 1] {
    let isa = Isa::current();
    let end = cells.len().min(gains.len() * piece).min(signs.len().saturating_sub(REACH));
    let mut sums = [[0.0; TAPS]; TAPS + 1];
    if end <= REACH {
        return sums;
    }
    let mut weights = vec![0.0; gains.len() * piece];
    weights.chunks_mut(piece).zip(gains).for_each(|(weights, &gain)| weights.fill(gain));
    let weighted = |values: &[f32]| -> Vec<f32> {
        values.iter().zip(&weights[REACH..end]).map(|(value, weight)| value * weight).collect()
    };
    let inputs: [Vec<f32>; TAPS] = std::array::from_fn(|tap| weighted(&signs[tap..]));
    for row in 0..TAPS {
        for column in 0..=row {
            sums[row][column] = dot(isa, &inputs[row], &inputs[column]);
            sums[column][row] = sums[row][column];
        }
        sums[TAPS][row] = dot(isa, &inputs[row], &cells[REACH..]);
    }
    sums
}

impl Response {
    /// Where the search starts: pulses, wide and narrow; the same differentiated; and two shapes between.
    pub(super) fn guesses() -> [Response; 6] {
        let shapes = [
            [0.01, 0.03, 0.12, 0.40, 0.42, -0.42, -0.40, -0.12, -0.03],
            [0.0, -0.03, -0.15, -0.18, 0.75, -0.18, -0.15, -0.03, 0.0],
            [0.0, 0.02, 0.05, 0.20, 0.70, -0.70, -0.20, -0.05, -0.02],
            [0.0, 0.0, 0.0, 0.10, 1.0, 0.10, 0.0, 0.0, 0.0],
            [0.0, 0.0, -0.02, 0.16, 0.80, -0.45, -0.38, -0.09, -0.02],
            [0.0, -0.02, -0.09, -0.38, -0.45, 0.80, 0.16, -0.02, 0.0],
        ];
        shapes.map(|taps| Response { taps, noise: [0.02, 0.0, 0.0] }.normalized())
    }

    /// The power that it gives for random magnetization.
    pub(super) fn power(&self) -> f32 {
        self.taps.iter().map(|tap| tap * tap).sum::<f32>().max(1e-20)
    }

    fn normalized(self) -> Self {
        let power = self.power();
        Response {
            taps: self.taps.map(|tap| tap / power.sqrt()),
            noise: self.noise.map(|noise| noise / power),
        }
    }

    /// The cells that these signs of magnetization give.
    pub(super) fn of(&self, signs: &[f32]) -> Vec<f32> {
        let mut reversed = self.taps;
        reversed.reverse();
        filtered(Isa::current(), signs, &reversed, REACH)
    }

    /// The response that best explains `cells`, whose pieces have these gains. It counts itself as `weight` cells.
    pub(super) fn fitted(
        &self,
        cells: &[f32],
        signs: &[f32],
        gains: &[f32],
        piece: usize,
        weight: f32,
    ) -> Self {
        let sums = normal_equations(cells, signs, gains, piece);
        let entry =
            |n: usize| f64::from(sums[n / TAPS][n % TAPS] + if n / TAPS == n % TAPS { weight } else { 0.0 });
        let right = (0..TAPS).map(|n| f64::from(sums[TAPS][n] + weight * self.taps[TAPS - 1 - n])).collect();
        let Some(taps) = solve_symmetric((0..TAPS * TAPS).map(entry).collect(), right) else { return *self };
        Response { taps: std::array::from_fn(|n| taps[TAPS - 1 - n] as f32), ..*self }
    }

    /// The same response, with the noise that these errors show.
    pub(super) fn with_noise(self, errors: &[f32]) -> Self {
        let at = |lag: usize| dot(Isa::current(), errors, errors.get(lag..).unwrap_or_default());
        // The taper keeps the spectrum positive.
        let noise =
            std::array::from_fn(|lag| at(lag) * (1.0 - lag as f32 / 3.0) / errors.len().max(1) as f32);
        Response { noise, ..self }.normalized()
    }

    fn tap(&self, lag: isize) -> f64 {
        let tap = REACH.checked_add_signed(lag).and_then(|n| self.taps.get(n));
        tap.map_or(0.0, |&tap| tap.into())
    }

    /// The filter that comes nearest to a cell of random magnetization, if so many before it are known.
    fn equalizer(&self, known: usize) -> Filter {
        let size = FILTER + known;
        let place = |n: usize| n as isize - BEFORE as isize;
        let signal = |lag: isize| (-4..=4).map(|n| self.tap(n) * self.tap(n + lag)).sum::<f64>();
        let cells: [f64; FILTER] = std::array::from_fn(|lag| {
            let white = if lag == 0 { LEAST_NOISE } else { 0.0 };
            signal(lag as isize) + f64::from(self.noise.get(lag).unwrap_or(&0.0) + white)
        });
        let entry = |n: usize| match (n / size, n % size) {
            (row, column) if row < FILTER && column < FILTER => cells[row.abs_diff(column)],
            (row, column) if column < FILTER => self.tap(place(column) + (row - FILTER + 1) as isize),
            (row, column) => f64::from(u8::from(row == column)),
        };
        let right = (0..size).map(|n| if n < FILTER { self.tap(place(n)) } else { 0.0 }).collect();
        let solution =
            solve_symmetric((0..size * size).map(entry).collect(), right).unwrap_or(vec![0.0; size]);
        std::array::from_fn(|n| solution[n] as f32)
    }

    /// The detector for a code in which the magnetization stays the same for `longest_run` cells at most.
    pub(super) fn design(&self, longest_run: usize, pattern_cells: usize) -> Design {
        let through = |filter: &Filter, lag: usize| {
            let term =
                |(n, &tap): (usize, &f32)| tap * self.tap(n as isize - BEFORE as isize + lag as isize) as f32;
            filter.iter().enumerate().map(term).sum::<f32>()
        };
        let flat = self.equalizer(0);
        let whitening = self.equalizer(pattern_cells - 1);
        let target: [f32; PATTERN] =
            std::array::from_fn(|lag| if lag < pattern_cells { through(&whitening, lag) } else { 0.0 });
        let expected = |pattern: usize| {
            let signs: [f32; PATTERN] =
                std::array::from_fn(|lag| if pattern >> lag & 1 == 1 { 1.0 } else { -1.0 });
            let is_allowed =
                signs[..pattern_cells].chunk_by(|a, b| a == b).all(|run| run.len() <= longest_run);
            if is_allowed { signs.iter().zip(target).map(|(sign, tap)| sign * tap).sum() } else { 30.0 }
        };
        let flat_gain = through(&flat, 0).max(0.05);
        let trellis = Trellis((0..1 << pattern_cells).map(expected).collect());
        Design { flat: flat.map(|tap| tap / flat_gain.sqrt()), whitening, target, trellis }
    }
}

/// The filters and the trellis for one response.
#[derive(Clone, Debug)]
pub(super) struct Design {
    /// Gives the magnetization itself, whose power is the same for any data.
    flat: Filter,
    /// Gives the target in white noise.
    whitening: Filter,
    target: [f32; PATTERN],
    pub(super) trellis: Trellis,
}

impl Design {
    pub(super) fn flattened(&self, cells: &[f32]) -> Vec<f32> {
        filtered(Isa::current(), cells, &self.flat, BEFORE)
    }

    pub(super) fn whitened(&self, cells: &[f32]) -> Vec<f32> {
        filtered(Isa::current(), cells, &self.whitening, BEFORE)
    }

    /// What the whitened cells should be for these signs.
    pub(super) fn expected(&self, signs: &[f32]) -> Vec<f32> {
        let mut reversed = self.target;
        reversed.reverse();
        filtered(Isa::current(), signs, &reversed, PATTERN - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn every_instruction_set_filters_as_the_plain_sum_does_and_fits_the_true_response() {
        let signs: Vec<f32> = random_bits(1, 1001).iter().map(|bit| if bit { 1.0 } else { -1.0 }).collect();
        let [start, truth, ..] = Response::guesses();
        let plain = |n: usize| {
            (-4..=4)
                .filter_map(|lag| Some(truth.tap(lag) as f32 * signs.get(n.checked_add_signed(-lag)?)?))
                .sum::<f32>()
        };
        let cells = truth.of(&signs);
        assert!((0..signs.len()).all(|n| (cells[n] - plain(n)).abs() < 1e-5));
        let on = |isa| filtered(isa, &cells, &start.taps, 3);
        assert!(Isa::available().into_iter().all(|isa| on(isa) == on(Isa::current())));
        let fitted = start.fitted(&cells, &signs, &[1.0; 62], 16, 0.1);
        assert!(fitted.taps.iter().zip(truth.taps).all(|(a, b)| (a - b).abs() < 1e-3));
    }
}
