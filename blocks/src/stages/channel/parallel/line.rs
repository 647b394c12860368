//! Following the phase of the line at the cell rate, through flutter far too fast for a PLL.
//!
//! The line comes as one complex value every two cells, turned so that the nominal rate stands still. Its frequency
//! is the best path through its short spectra, so nothing has to pull in and a dropout harms only itself.

use std::f32::consts::TAU;
use std::sync::LazyLock;

use realfft::num_complex::Complex32;

use crate::dsp::{Isa, angle, round_within, smoothed, vectorized};

/// The cells from one value to the next, and the values from one knot of the phase to the next.
pub(super) const CELLS_PER_VALUE: usize = 2;
pub(super) const VALUES_PER_KNOT: usize = 4;
pub(super) const CELLS_PER_KNOT: usize = CELLS_PER_VALUE * VALUES_PER_KNOT;

/// The speeds that are told apart, and the step between them as a share of the nominal one.
const SPEEDS: usize = 32;
const SPEED_STEP: f32 = 0.01;
const WINDOW: usize = 16;

fn speed_of(index: usize) -> f32 {
    (index as f32 - (SPEEDS / 2) as f32) * SPEED_STEP
}

/// For each value of a window and each speed, the real and the imaginary part of its weight.
type Kernel = [[[f32; SPEEDS]; 2]; WINDOW];

static KERNEL: LazyLock<Kernel> = LazyLock::new(|| {
    let weight = |n: usize, speed: f32| {
        let taper = 1.0 - (TAU * (n as f32 + 0.5) / WINDOW as f32).cos();
        // Constant data has lines a tenth apart, and the true one is the nearest to the nominal speed.
        let favour = (-(speed / 0.2).powi(2)).exp();
        Complex32::from_polar(taper * favour / WINDOW as f32, -TAU * speed * (n * CELLS_PER_VALUE) as f32)
    };
    std::array::from_fn(|n| {
        let weights: [Complex32; SPEEDS] = std::array::from_fn(|index| weight(n, speed_of(index)));
        [weights.map(|weight| weight.re), weights.map(|weight| weight.im)]
    })
});

const TURN_STEPS: usize = 1024;
static TURNS: LazyLock<[Complex32; TURN_STEPS]> = LazyLock::new(|| {
    std::array::from_fn(|step| Complex32::cis(-TAU * (step as f32 + 0.5) / TURN_STEPS as f32))
});

vectorized! {
    /// For each knot and speed, from how many speeds away the best path came, plus 2. Also the best last speed.
    fn paths(line: &[Complex32], kernel: &Kernel, regularization: f32) -> (Vec<[u8; SPEEDS]>, usize) {
        let mut scores = [f32::MIN; SPEEDS + 4];
        let mut choices = Vec::new();
        scores[2..SPEEDS + 2].fill(0.0);
        for centre in (0..line.len()).step_by(VALUES_PER_KNOT) {
            let mut re = [0.0f32; SPEEDS];
            let mut im = [0.0f32; SPEEDS];
            let first = centre.saturating_sub(WINDOW / 2);
            for (value, [cos, sin]) in line[first..].iter().zip(&kernel[WINDOW / 2 + first - centre..]) {
                for speed in 0..SPEEDS {
                    re[speed] += value.re * cos[speed] - value.im * sin[speed];
                    im[speed] += value.re * sin[speed] + value.im * cos[speed];
                }
            }
            let mut best = [f32::MIN; SPEEDS];
            let mut from = [0u32; SPEEDS];
            for (step, cost) in [4.0, 1.0, 0.0, 1.0, 4.0].into_iter().enumerate() {
                for speed in 0..SPEEDS {
                    let score = scores[speed + step] - regularization * cost;
                    from[speed] = if score > best[speed] { step as u32 } else { from[speed] };
                    best[speed] = if score > best[speed] { score } else { best[speed] };
                }
            }
            for speed in 0..SPEEDS {
                scores[speed + 2] = best[speed] - best[SPEEDS / 2] + (re[speed] * re[speed] + im[speed] * im[speed]).sqrt();
            }
            choices.push(from.map(|step| step as u8));
        }
        (choices, (0..SPEEDS).max_by(|&a, &b| scores[a + 2].total_cmp(&scores[b + 2])).unwrap_or(0))
    }
}

/// At each knot, by how many cells the tape is ahead of the nominal speed.
#[derive(Clone, Debug)]
pub(super) struct Phase(pub(super) Vec<f64>);

/// The angles of these values in turns, each within half a turn of the one before.
pub(super) fn unwrapped(values: impl Iterator<Item = Complex32>) -> impl Iterator<Item = f32> {
    values.scan(0.0, |last: &mut f32, value| {
        let turns = angle(value.re, value.im) / TAU;
        *last = turns + f32::from(round_within(*last - turns, f32::from(i16::MAX)));
        Some(*last)
    })
}

impl Phase {
    /// The rough phase of a line whose strength is about one. The speed changes less for a greater `steadiness`.
    pub(super) fn of(line: &[Complex32], steadiness: f32) -> Self {
        let (choices, mut index) = paths(Isa::current(), line, &KERNEL, 0.02 * steadiness * steadiness);
        let mut speeds = vec![0.0; choices.len()];
        for (speed, choices) in speeds.iter_mut().zip(&choices).rev() {
            *speed = speed_of(index);
            index = (index + usize::from(choices[index])).saturating_sub(2).min(SPEEDS - 1);
        }
        let advance = |phase: &mut f64, speed: f32| {
            *phase += f64::from(speed) * CELLS_PER_KNOT as f64;
            Some(*phase - f64::from(speed) * CELLS_PER_KNOT as f64 / 2.0)
        };
        Phase(smoothed(&speeds, Self::reach(steadiness)).into_iter().scan(0.0, advance).collect())
    }

    fn reach(steadiness: f32) -> usize {
        (3.0 * steadiness).round() as usize
    }

    /// For each value of a line, what turns it back by this phase.
    pub(super) fn undoing(&self, values: usize) -> Vec<Complex32> {
        let turns = &*TURNS;
        // In 2⁻³² of a turn, where whole turns drop out.
        let fixed = |phase: f64| (phase * 4_294_967_296.0) as i64;
        let mut all = Vec::with_capacity(values + VALUES_PER_KNOT);
        for (knot, &from) in self.0.iter().enumerate() {
            let step = fixed(self.0.get(knot + 1).unwrap_or(&from) - from) / VALUES_PER_KNOT as i64;
            let first = fixed(from);
            let turn =
                |n: usize| turns[((first + step * n as i64) as u32 >> (32 - TURN_STEPS.ilog2())) as usize];
            all.extend_from_slice(&std::array::from_fn::<_, VALUES_PER_KNOT, _>(turn));
        }
        all.truncate(values);
        all
    }

    /// Moves it by what is left of the line's phase.
    pub(super) fn refine(&mut self, line: &[Complex32], steadiness: f32) {
        let turned: Vec<Complex32> =
            line.iter().zip(self.undoing(line.len())).map(|(value, back)| value * back).collect();
        let at_knots: Vec<Complex32> =
            smoothed(&turned, VALUES_PER_KNOT).into_iter().step_by(VALUES_PER_KNOT).collect();
        let left = unwrapped(smoothed(&at_knots, Self::reach(steadiness)).into_iter());
        self.0.iter_mut().zip(left).for_each(|(phase, left)| *phase += f64::from(left));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_follows_the_fastest_flutter() {
        let truth = |cell: usize| 0.06 * 380.0 / TAU * (TAU * cell as f32 / 380.0).sin() + 0.03 * cell as f32;
        let line: Vec<_> = (0..2000).map(|n| Complex32::cis(TAU * truth(CELLS_PER_VALUE * n))).collect();
        let found: Vec<_> =
            Isa::available().into_iter().map(|isa| paths(isa, &line, &KERNEL, 0.02)).collect();
        assert!(found.iter().all(|other| *other == found[0]));
        let mut phase = Phase::of(&line, 1.0);
        (0..2).for_each(|_| phase.refine(&line, 1.0));
        let error = |knot: usize| phase.0[knot] - f64::from(truth(CELLS_PER_KNOT * knot));
        assert!((8..490).all(|knot| (error(knot) - error(8).round()).abs() < 0.02));
    }
}
