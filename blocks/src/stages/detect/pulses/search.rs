//! Max-log BCJR over transitions of alternating sign, with a track in each vector lane.

use crate::dsp::{Lanes, vectorized};

/// What a transition gives in its own cell and in the two after it.
pub(super) type Target = [f32; 3];

/// A branch is the magnetization of four cells, the latest in the least significant bit.
const BRANCHES: usize = 16;
const STATES: usize = BRANCHES / 2;
/// The cells that are decided at once, and those after them in which the backward paths merge.
const WINDOW: usize = 512;
const OVERLAP: usize = 32;

/// The transition so many cells before a branch's latest: 1, −1 or 0.
const fn transition(branch: usize, lag: usize) -> i32 {
    (branch >> lag & 1) as i32 - (branch >> (lag + 1) & 1) as i32
}

/// The likeliest transition in each cell, and the squared distance by which having none, or one, is worse.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Decisions {
    pub(super) transitions: Vec<Lanes>,
    pub(super) margins: Vec<Lanes>,
}

/// Runs a body for each branch, with the branch's number as a constant.
macro_rules! each_branch {
    ($branch:ident, $body:block) => {
        each_branch!($branch, $body, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    ($branch:ident, $body:block, $($number:literal)*) => {{ $({ let $branch: usize = $number; $body })* }};
}

vectorized! {
    /// `gains` has the gain of each `piece` cells.
    pub(super) fn search(signal: &[Lanes], gains: &[Lanes], piece: usize, target: Target) -> Decisions {
        const NEVER: Lanes = Lanes::all(f32::MAX);
        let expected: [f32; BRANCHES] =
            std::array::from_fn(|branch| (0..3).map(|lag| transition(branch, lag) as f32 * target[lag]).sum());
        let mut transitions = vec![Lanes::default(); signal.len()];
        let mut margins = vec![Lanes::default(); signal.len()];
        let mut forward = vec![[Lanes::default(); STATES]; WINDOW.min(signal.len())];
        let mut before = [Lanes::default(); STATES];
        for first in (0..signal.len()).step_by(WINDOW) {
            let end = signal.len().min(first + WINDOW);
            let base = before[0];
            before.iter_mut().for_each(|metric| *metric = *metric - base);
            for cell in first..end {
                let value = signal[cell];
                let gain = gains[cell / piece];
                forward[cell - first] = before;
                let mut after = [NEVER; STATES];
                each_branch!(branch, {
                    let metric = before[branch >> 1] + (value - gain * expected[branch]).squared();
                    after[branch % STATES] = after[branch % STATES].min(metric);
                });
                before = after;
            }
            let mut later = [Lanes::default(); STATES];
            for cell in (first..signal.len().min(end + OVERLAP)).rev() {
                let value = signal[cell];
                let gain = gains[cell / piece];
                let so_far = &forward[(cell - first).min(forward.len() - 1)];
                let mut earlier = [NEVER; STATES];
                let mut best = [NEVER; 3];
                each_branch!(branch, {
                    let rest = later[branch % STATES] + (value - gain * expected[branch]).squared();
                    earlier[branch >> 1] = earlier[branch >> 1].min(rest);
                    let kind = (transition(branch, 0) + 1) as usize;
                    best[kind] = best[kind].min(so_far[branch >> 1] + rest);
                });
                later = earlier;
                if cell < end {
                    let [falling, none, rising] = best;
                    let margin = none - falling.min(rising);
                    let sign = rising.zip(falling, |rising, falling| if rising < falling { 1.0 } else { -1.0 });
                    transitions[cell] = margin.zip(sign, |margin, sign| if margin > 0.0 { sign } else { 0.0 });
                    margins[cell] = margin.map(f32::abs);
                }
            }
        }
        Decisions { transitions, margins }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::Isa;
    use crate::testing::noise;

    #[test]
    fn every_instruction_set_gives_the_margins_that_trying_each_magnetization_does() {
        const CELLS: usize = 9;
        let target = [1.0, -0.4, 0.1];
        let values: Vec<f32> = noise(3, CELLS).iter().map(|&value| f32::from(value) / 25_000.0).collect();
        let step =
            |levels: usize, cell: usize| (levels >> (cell + 1) & 1) as f32 - (levels >> cell & 1) as f32;
        let distance = |levels: usize| {
            let miss = |cell: usize| {
                values[cell] - (0..3).map(|lag| target[lag] * step(levels, cell + 2 - lag)).sum::<f32>()
            };
            (0..CELLS).map(|cell| miss(cell).powi(2)).sum::<f32>()
        };
        let signal: Vec<Lanes> = values.iter().map(|&value| Lanes::all(value)).collect();
        let found: Vec<_> = Isa::available()
            .into_iter()
            .map(|isa| search(isa, &signal, &[Lanes::all(1.0)], CELLS, target))
            .collect();
        assert!(found.iter().all(|other| *other == found[0]));
        for cell in 0..CELLS {
            let [without, with] = [false, true].map(|has_one| {
                let fitting =
                    (0..1 << (CELLS + 3)).filter(|&levels| (step(levels, cell + 2) != 0.0) == has_one);
                fitting.map(distance).fold(f32::MAX, f32::min)
            });
            assert!((found[0].margins[cell].0[0] - (with - without).abs()).abs() < 1e-4);
            assert_eq!(found[0].transitions[cell].0[0] != 0.0, with < without);
        }
    }
}
