//! Finding vertical syncs, whatever their shape.
//!
//! A vertical sync is a run of lows. The line syncs after it are correlated with a comb, which gives the grid of the
//! lines and leaves out false pulses. The run's start on that grid tells a first field from a second.

use std::ops::Range;

use super::{Pulse, PulseKind, Syncs, System};
use crate::dsp::quantile;

/// The seconds of a line in either system, and the share by which a deck may miss that.
pub(super) const LINE: f64 = 63.8e-6;
const SPEED_RANGE: f64 = 0.06;

/// The seconds after its start that must have come before a vertical sync is judged.
pub(super) const SECONDS_NEEDED: f64 = 36.0 * LINE;

/// How far a pulse may be from its place, in seconds.
const SLACK: f64 = 2.5e-6;

/// In lines: the longest break in a run of lows, the least time that it is low for, and the most that it takes.
const LONGEST_BREAK: f64 = 1.6;
const SHORTEST_RUN: f64 = 0.75;
const LONGEST_RUN: f64 = 12.0;

/// The line syncs that a grid needs.
const FEWEST_LINES: usize = 5;

/// The pulse of the vertical interval so many half lines after a first broad pulse.
pub(super) fn pulse_at(system: System, half: i64) -> Option<PulseKind> {
    let count = system.raster().vertical_pulses as i64;
    let group = usize::try_from((half + count).div_euclid(count)).ok()?;
    [PulseKind::Equalizing, PulseKind::Broad, PulseKind::Equalizing].get(group).copied()
}

fn between(pulses: &[Pulse], times: Range<f64>) -> &[Pulse] {
    let later = &pulses[pulses.partition_point(|pulse| pulse.time < times.start)..];
    &later[..later.iter().take_while(|pulse| pulse.time <= times.end).count()]
}

/// The pulse that is nearest to a time, if it is within `slack`.
pub(super) fn nearest(pulses: &[Pulse], time: f64, slack: f64) -> Option<&Pulse> {
    let near = between(pulses, time - slack..time + slack).iter();
    near.min_by(|a, b| (a.time - time).abs().total_cmp(&(b.time - time).abs()))
}

/// The line sync that follows a line sync by about `line` seconds.
pub(super) fn next_line<'a>(pulses: &'a [Pulse], pulse: &Pulse, line: f64) -> Option<&'a Pulse> {
    let next = nearest(pulses, pulse.time + line, SPEED_RANGE * line);
    next.filter(|next| pulse.kind == PulseKind::Line && next.kind == PulseKind::Line)
}

/// The first line sync among these pulses that is in step with the most others, and the length of a line.
fn grid(pulses: &[Pulse]) -> Option<(&Pulse, f64)> {
    let length = |pulse: &Pulse| Some((next_line(pulses, pulse, LINE)?.time - pulse.time) as f32);
    let line = f64::from(quantile(pulses.iter().filter_map(length), 0.5));
    let lines = || pulses.iter().filter(|pulse| pulse.kind == PulseKind::Line);
    let is_in_step = |a: &Pulse, b: &Pulse| {
        // `%` is many times slower.
        let distance = (a.time - b.time).abs() + SLACK;
        line > 0.0 && distance - line * f64::from((distance / line) as i32) < 2.0 * SLACK
    };
    let in_step = |pulse: &Pulse| lines().filter(|other| is_in_step(pulse, other)).count();
    let (best, count) = lines().map(|pulse| (pulse, in_step(pulse))).max_by_key(|&(_, count)| count)?;
    (count >= FEWEST_LINES).then_some((lines().find(|pulse| is_in_step(pulse, best))?, line))
}

/// A vertical sync, in no system as yet.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vertical {
    /// Its start, on the grid of the half lines, and the length of a line.
    pub(super) time: f64,
    pub(super) line: f64,
    /// Whether that is the start of a line, and the half lines that it lasts.
    is_on_line: bool,
    halves: usize,
    /// The pulse before it and that after it are there, so no dropout has taken anything from that end.
    pub(super) has_start: bool,
    has_end: bool,
    has_equalizing: bool,
    pub(super) tip: f32,
}

/// Where a field starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Top {
    pub(super) start: f64,
    pub(super) line: f64,
    pub(super) is_first: bool,
    /// Its vertical sync has its start, and lasts so many half lines.
    pub(super) is_sure: bool,
    pub(super) halves: usize,
    /// When what is left of that starts.
    pub(super) sync_time: f64,
}

impl Vertical {
    fn of(run: &[Range<f64>], pulses: &[Pulse]) -> Option<Vertical> {
        let Range { start, end } = run.first()?.start..run.last()?.end;
        let low: f64 = run.iter().map(|low| low.end - low.start).sum();
        if low < SHORTEST_RUN * LINE || end - start > LONGEST_RUN * LINE {
            return None;
        }
        let (anchor, line) = grid(between(pulses, end..start + SECONDS_NEEDED))?;
        let half = line / 2.0;
        let before_anchor = ((anchor.time - start) / half).round();
        let time = anchor.time - before_anchor * half;
        let halves = ((end - time) / half).round() as i32;
        let kind_at = |slot: i32| Some(nearest(pulses, time + f64::from(slot) * half, SLACK)?.kind);
        let is_equalizing = |&slot: &i32| kind_at(slot) == Some(PulseKind::Equalizing);
        let has_equalizing = (-4..0).chain(halves..halves + 4).filter(is_equalizing).count() >= 2;
        Some(Vertical {
            time,
            line,
            is_on_line: before_anchor % 2.0 == 0.0,
            halves: halves as usize,
            has_start: kind_at(-1).is_some() || (!has_equalizing && kind_at(-2).is_some()),
            has_end: is_equalizing(&halves),
            has_equalizing,
            tip: anchor.tip,
        })
    }

    /// Those that start between two times.
    pub(super) fn all(syncs: &Syncs, times: Range<f64>) -> impl Iterator<Item = Vertical> {
        let runs = syncs.lows.chunk_by(|a, b| b.start - a.end < LONGEST_BREAK * LINE);
        runs.filter(move |run| times.contains(&run[0].start))
            .filter_map(|run| Vertical::of(run, &syncs.pulses))
    }

    /// The system whose standard it keeps, if it is whole.
    pub(super) fn standard(&self) -> Option<System> {
        let is_whole = self.has_equalizing && self.has_start && self.has_end;
        System::ALL.into_iter().find(|system| is_whole && system.raster().vertical_pulses == self.halves)
    }

    pub(super) fn top(&self, system: System) -> Top {
        let raster = system.raster();
        let lost = if self.has_end && !self.has_start {
            raster.vertical_pulses.saturating_sub(self.halves)
        } else {
            0
        };
        let is_first = self.is_on_line == lost.is_multiple_of(2);
        let rows = raster.rows_before_vertical + lost as f64 / 2.0 - if is_first { 0.0 } else { 0.5 };
        Top {
            start: self.time - rows * self.line,
            line: self.line,
            is_first,
            is_sure: self.has_start,
            halves: self.halves,
            sync_time: self.time,
        }
    }
}
