//! The length of a cell and the shape of a transition, on tracks that have no preamble.
//!
//! The shortest common interval is one cell, and it counts only if the others are multiples of it.

use std::f32::consts::TAU;

use super::activity::CHUNK;
use super::logic::{self, Edges};
use super::split_frames;
use crate::dsp::{Isa, quantile};
use crate::packet::Shape;

/// The samples that are averaged for each value. Together these cover 4 to 200 samples a cell.
const STEPS: [usize; 6] = [1, 2, 4, 8, 16, 32];
/// The values a cell that suit a known rate, and the fewest that are believed.
const VALUES_PER_CELL: f64 = 5.0;
const FEWEST_VALUES: f32 = 3.0;
/// The values of each track that are looked at.
const VALUES: usize = 1024;
/// The hysteresis, as a share of a track's peak. A lone dipulse has half the height of those in a row.
const THRESHOLD: f32 = 0.33;
/// Flutter blurs the intervals of more cells.
const LONGEST: f32 = 4.5;
const FEWEST_INTERVALS: usize = 12;
/// The least [`Grid::fit`] that is believed, and that at which one kind of edge is taken for pulses.
const LEAST_FIT: f32 = 0.45;
const FIT_OF_PULSES: f32 = 0.7;
/// Fits that differ by less are as good as each other.
const ALIKE_FIT: f32 = 0.05;

/// A cell that some intervals are multiples of.
#[derive(Clone, Copy)]
struct Grid {
    cell: f32,
    /// The mean cosine of the intervals' phases: one if they are exact, and zero if they are random.
    fit: f32,
    /// The share of them that are longer than a cell.
    long: f32,
}

impl Grid {
    fn of(intervals: &[f32]) -> Option<Grid> {
        let all = || intervals.iter().copied();
        let short = quantile(all(), 0.15);
        let mut cell = quantile(all().filter(|&interval| interval < 1.5 * short), 0.5);
        // Crowded pulses push each other apart, which the longer intervals make up for.
        for _ in 0..2 {
            let near = || all().filter(move |interval| (0.5..LONGEST).contains(&(interval / cell)));
            cell = near().sum::<f32>() / near().map(|interval| (interval / cell).round()).sum::<f32>();
        }
        let cells: Vec<f32> =
            all().map(|interval| interval / cell).filter(|&cells| cells < LONGEST).collect();
        let mean =
            |of: &dyn Fn(f32) -> f32| cells.iter().map(|&cells| of(cells)).sum::<f32>() / cells.len() as f32;
        let fit = mean(&|cells| if cells < 0.5 { -1.0 } else { (TAU * cells).cos() });
        let long = mean(&|cells| f32::from(cells > 1.5));
        (cells.len() >= FEWEST_INTERVALS && cell >= FEWEST_VALUES && fit > LEAST_FIT).then_some(Grid {
            cell,
            fit,
            long,
        })
    }
}

/// A track, smoothed and centred, and the values at which a Schmitt trigger turns over, first upward.
///
/// Pulses, their derivatives and the magnetization alike turn it once for each transition.
struct Triggered {
    values: Vec<f32>,
    turns: Vec<usize>,
    threshold: f32,
}

impl Triggered {
    fn of(track: &[i16]) -> Self {
        let smooth = |&[a, b, c]: &[i16; 3]| f32::from(a) + 2.0 * f32::from(b) + f32::from(c);
        let mut values: Vec<f32> = track.array_windows().map(smooth).collect();
        let low = values.iter().copied().fold(f32::MAX, f32::min);
        let high = values.iter().copied().fold(f32::MIN, f32::max);
        values.iter_mut().for_each(|value| *value -= low.midpoint(high));
        let threshold = THRESHOLD * (high - low) / 2.0;
        let mut turns = Vec::new();
        for (n, &value) in values.iter().enumerate().skip(1) {
            turns.extend((value * sign_of(turns.len()) > threshold).then_some(n));
        }
        Triggered { values, turns, threshold }
    }

    /// Those of the tracks that are loud, in the means of `step` samples.
    fn all_in(samples: &[i16], is_loud: &[bool], step: usize) -> Vec<Self> {
        let mut tracks = vec![Vec::new(); is_loud.len()];
        split_frames(Isa::current(), samples, step, &mut tracks);
        tracks
            .iter()
            .zip(is_loud)
            .filter(|(_, is_loud)| **is_loud)
            .map(|(track, _)| Triggered::of(track))
            .collect()
    }

    fn crossing(&self, turn: usize) -> f32 {
        let [before, after] = [1, 0].map(|back| self.values[self.turns[turn] - back] * sign_of(turn));
        self.turns[turn] as f32 + ((self.threshold - before) / (after - before)).clamp(0.0, 1.0)
    }

    /// The middle of what lies beyond the threshold. Wide pulses are timed better by that.
    fn centroid(&self, turn: usize) -> f32 {
        let excess =
            self.values[self.turns[turn]..].iter().map(|value| value * sign_of(turn) - self.threshold);
        let add =
            |[moment, mass]: [f32; 2], (n, excess): (usize, f32)| [moment + n as f32 * excess, mass + excess];
        let [moment, mass] = excess.take_while(|&excess| excess > 0.0).enumerate().fold([0.0; 2], add);
        self.turns[turn] as f32 + moment / mass
    }

    /// The shape of each transition that lies far from the others, where that is plain.
    fn shapes(&self, cell: f32) -> impl Iterator<Item = Shape> {
        let cells = move |count: f32| (count * cell).round() as usize;
        self.turns.array_windows().enumerate().filter_map(move |(earlier, &[before, own, after])| {
            let near = self.values.get(own.checked_sub(cells(1.2))?..=own + cells(2.0))?;
            let near = || near.iter().map(|value| value * sign_of(earlier + 1));
            let peak = near().fold(0.0, f32::max);
            let undershoot = -near().take(cells(1.2)).fold(0.0, f32::min) / peak;
            let held = near().next_back()? / peak;
            match (undershoot, held) {
                _ if (own - before).min(after - own) < cells(2.6) => None,
                (0.6.., 0.6..) => Some(Shape::Step),
                (0.6.., ..0.35) => Some(Shape::Dipulse),
                (..0.35, ..0.35) => Some(Shape::Pulse),
                _ => None,
            }
        })
    }
}

fn sign_of(turn: usize) -> f32 {
    if turn.is_multiple_of(2) { 1.0 } else { -1.0 }
}

fn step_for(samples_per_cell: f64) -> usize {
    (samples_per_cell / VALUES_PER_CELL).round().max(1.0) as usize
}

/// The samples of so many tracks that are looked at, at one end of a burst.
fn excerpt_len(samples: &[i16], tracks: usize, step: usize) -> usize {
    samples.len().min((VALUES * step + CHUNK) * tracks)
}

/// The shapes of the lone transitions at both ends of these frames.
pub(super) fn shapes(samples: &[i16], is_loud: &[bool], samples_per_cell: f64) -> Vec<Shape> {
    if logic::is_logic(samples, is_loud.len()) {
        return vec![Shape::Step];
    }
    let step = step_for(samples_per_cell);
    let (start, rest) = samples.split_at(excerpt_len(samples, is_loud.len(), step));
    let end = &samples[samples.len() - start.len()..];
    let ends = [start, end].into_iter().take(if rest.is_empty() { 1 } else { 2 });
    let tracks: Vec<Triggered> = ends.flat_map(|end| Triggered::all_in(end, is_loud, step)).collect();
    tracks.iter().flat_map(|track| track.shapes((samples_per_cell / step as f64) as f32)).collect()
}

fn of_analogue(samples: &[i16], is_loud: &[bool], near: Option<f64>) -> Option<f64> {
    let grids = |step: usize| {
        let tracks = Triggered::all_in(&samples[..excerpt_len(samples, is_loud.len(), step)], is_loud, step);
        [Triggered::crossing, Triggered::centroid].map(|time| {
            // The first turn may be only the trigger finding its state.
            let turns = tracks.iter().flat_map(|track| (2..track.turns.len()).map(move |turn| (track, turn)));
            let intervals: Vec<f32> =
                turns.map(|(track, turn)| time(track, turn) - time(track, turn - 1)).collect();
            Grid::of(&intervals).map(|grid| (grid.fit, f64::from(grid.cell) * step as f64))
        })
    };
    let steps = near.map_or(STEPS.to_vec(), |near| vec![step_for(near)]);
    let found: Vec<(f32, f64)> = steps.into_iter().flat_map(grids).flatten().collect();
    let best = found.iter().map(|(fit, _)| *fit).fold(0.0, f32::max);
    // A step that is too long turns a tone into a slower one, which fits as well.
    found.into_iter().find(|(fit, _)| *fit > best - ALIKE_FIT).map(|(_, cell)| cell)
}

fn of_logic(samples: &[i16], tracks: usize, known: Option<Edges>) -> Option<(f64, Edges)> {
    let grid = |edges: Edges| {
        let mut intervals = Vec::new();
        for track in 0..tracks {
            let levels = || samples[track..].iter().step_by(tracks).take(VALUES * STEPS[4]);
            let changes = levels().zip(levels().skip(1)).enumerate();
            let times: Vec<usize> = changes
                .filter(|(_, (before, after))| edges.include(**before, **after))
                .map(|(n, _)| n)
                .collect();
            intervals.extend(times.array_windows().map(|[earlier, later]| (later - earlier) as f32));
        }
        Some((Grid::of(&intervals)?, edges))
    };
    let best = |a: &(Grid, Edges), b: &(Grid, Edges)| a.0.fit.total_cmp(&b.0.fit);
    let anew = || {
        let single = [Edges::Rising, Edges::Falling].into_iter().filter_map(grid).max_by(best);
        // Pulses half a cell wide would pass for levels at twice the rate. A tone passes for either.
        let pulses = single.filter(|(grid, _)| grid.fit > FIT_OF_PULSES && grid.long > 0.1);
        pulses.or_else(|| single.into_iter().chain(grid(Edges::Both)).max_by(best))
    };
    known.map_or_else(anew, grid).map(|(grid, edges)| (f64::from(grid.cell), edges))
}

/// The samples a cell at the start of these frames, and the edges that count if they are logic levels. Only the
/// tracks that are loud are timed, and only rates `near` one are tried, if given.
pub(super) fn samples_per_cell(
    samples: &[i16],
    is_loud: &[bool],
    near: Option<(f64, Edges)>,
) -> Option<(f64, Edges)> {
    if !samples.is_empty() && logic::is_logic(samples, is_loud.len()) {
        return of_logic(samples, is_loud.len(), near.map(|(_, edges)| edges));
    }
    of_analogue(samples, is_loud, near.map(|(cell, _)| cell)).map(|cell| (cell, Edges::Both))
}
