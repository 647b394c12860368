//! A second-order PLL that is steered by each transition.

use std::f64::consts::TAU;

use super::transitions::Transition;
use crate::packet::RunLimits;

/// After so many cells with no transition, the phase is taken afresh from the next.
const LONGEST_COAST: f64 = 64.0;

/// How far the cell may shrink and grow from its nominal length, as a motor starts and stops.
const CELL_RANGE: [f64; 2] = [0.6, 1.8];

/// The lock detector averages the timing error over about so many transitions. Random ones give a quarter of a cell.
const LOCK_MEMORY: f64 = 16.0;
const ERROR_WITHOUT_LOCK: f64 = 0.21;

/// Without lock, each transition brings the cell this share of the way back to its nominal length.
const RETURN_TO_NOMINAL: f64 = 0.125;

/// A transition, placed on the clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tick {
    /// The cell that it starts, counted from the first transition.
    pub(super) cell: usize,
    /// Where the clock has that cell start, and its length there.
    pub(super) boundary: f64,
    pub(super) samples_per_cell: f64,
    /// How late it is, in cells.
    pub(super) error: f64,
    /// The cells since the one before on its track, unless a gap lies between.
    pub(super) run: Option<usize>,
    pub(super) track: usize,
}

impl Tick {
    /// One for a transition that is just on time, and zero on average for one at random. A forbidden run gives −1.
    pub(super) fn fit(&self, runs: RunLimits) -> f64 {
        if self.run.is_some_and(|run| !runs.allow(run)) { -1.0 } else { cosine(self.error) }
    }
}

/// That of up to half a turn, within 2 · 10⁻⁵. The search for a rate takes millions, and `cos` is slow.
fn cosine(turns: f64) -> f64 {
    let half = TAU / 2.0 * turns;
    let square = half * half;
    let sine = half
        * [72.0, 42.0, 20.0, 6.0].iter().fold(1.0, |series, divisor| 1.0 - square * (1.0 / divisor) * series);
    1.0 - 2.0 * sine * sine
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Pll {
    pub(super) samples_per_cell: f64,
    /// The share of each timing error that the phase takes out.
    pub(super) gain: f64,
    pub(super) runs: RunLimits,
}

impl Pll {
    /// Places the transitions of so many tracks, which are in the order of time, on one clock.
    pub(super) fn follow(self, transitions: &[Transition], tracks: usize) -> Vec<Tick> {
        let Some(first) = transitions.first() else { return Vec::new() };
        let [shortest, longest] = CELL_RANGE.map(|share| share * self.samples_per_cell);
        // This damps the loop a little less than critically.
        let frequency_gain = self.gain * self.gain / 10.0;
        let mut boundary = first.time;
        let mut length = self.samples_per_cell;
        let mut cell = 0;
        let mut usual_error = 0.0;
        let mut last_cells: Vec<Option<usize>> = vec![None; tracks];
        let mut ticks = Vec::with_capacity(transitions.len());
        for &Transition { time, track, .. } in transitions {
            let distance = (time - boundary) / length;
            let cells = (distance + 0.5).max(0.0) as usize;
            let mut error = (distance - cells as f64).max(-0.5);
            cell += cells;
            if distance > LONGEST_COAST {
                error = 0.0;
                boundary = time;
                last_cells.fill(None);
            } else {
                boundary += (cells as f64 + self.gain * error) * length;
            }
            let run = last_cells[track].replace(cell).map(|last| cell - last);
            let is_allowed = run.is_none_or(|run| self.runs.allow(run));
            usual_error += (if is_allowed { error.abs() } else { 0.5 } - usual_error) / LOCK_MEMORY;
            if usual_error > ERROR_WITHOUT_LOCK {
                length += RETURN_TO_NOMINAL * (self.samples_per_cell - length);
            } else if is_allowed {
                length =
                    (length * (1.0 + frequency_gain * error / cells.max(1) as f64)).clamp(shortest, longest);
            }
            ticks.push(Tick { cell, boundary, samples_per_cell: length, error, run, track });
        }
        ticks
    }

    /// The same, after taking out of each track the part of a cell by which it is skewed against the others.
    pub(super) fn follow_deskewed(self, transitions: &[Transition], tracks: usize) -> Vec<Tick> {
        const ROUNDS: usize = 3;
        let mut ticks = self.follow(transitions, tracks);
        if tracks == 1 {
            return ticks;
        }
        let mut transitions = transitions.to_vec();
        for _ in 0..ROUNDS {
            let mut phasors = vec![[0.0; 2]; tracks];
            for tick in &ticks {
                phasors[tick.track][0] += (TAU * tick.error).cos();
                phasors[tick.track][1] += (TAU * tick.error).sin();
            }
            for transition in &mut transitions {
                let [cos, sin] = phasors[transition.track];
                transition.time -= f64::atan2(sin, cos) / TAU * self.samples_per_cell;
            }
            transitions.sort_by(|a, b| a.time.total_cmp(&b.time));
            ticks = self.follow(&transitions, tracks);
        }
        ticks
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{runs_of, with_runs};

    #[test]
    fn it_follows_deep_flutter_and_takes_a_new_phase_after_a_gap() {
        let runs = RunLimits::new(2, Some(4)).unwrap();
        let sent = runs_of(&with_runs(1, runs, 6000));
        let mut cell = 0.0f64;
        let mut transitions = Vec::new();
        for (n, &run) in sent.iter().enumerate() {
            cell += run as f64 + if n == 1000 { 300.4 } else { 0.0 };
            let time = 10.0 * (cell + 0.1 * 2000.0 / TAU * (TAU * cell / 2000.0).sin());
            transitions.push(Transition { time, rises: true, track: 0 });
        }
        let ticks = Pll { samples_per_cell: 10.5, gain: 0.8, runs }.follow(&transitions, 1);
        let wrong: Vec<usize> = (1..sent.len()).filter(|&n| ticks[n].run != Some(sent[n])).collect();
        assert_eq!(wrong, [1000]);
    }

    #[test]
    fn the_quick_cosine_is_the_true_one() {
        let mut turns = (-50..=50).map(|step| f64::from(step) / 100.0);
        assert!(turns.all(|turns| (cosine(turns) - (TAU * turns).cos()).abs() < 2e-5));
    }
}
