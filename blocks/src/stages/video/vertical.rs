//! Finding vertical syncs among the pulses.

use super::{Pulse, PulseKind, System};
use crate::dsp::quantile;

/// The lines after its first broad pulse that must have come before a vertical sync is judged.
pub(super) const LINES_NEEDED: f64 = 30.0;

/// How far a pulse may be from its place, in seconds.
const SLACK: f64 = 3e-6;

/// The pulse of the vertical interval so many half lines after a first broad pulse.
pub(super) fn pulse_at(system: System, half: i64) -> Option<PulseKind> {
    let raster = system.raster();
    let count = raster.vertical_pulses as i64;
    let group = (half + count).rem_euclid(raster.lines as i64) / count;
    [PulseKind::Equalizing, PulseKind::Broad, PulseKind::Equalizing].get(group as usize).copied()
}

/// The pulse that is nearest to a time, if it is within `slack`.
pub(super) fn nearest(pulses: &[Pulse], time: f64, slack: f64) -> Option<&Pulse> {
    let first = pulses.partition_point(|pulse| pulse.time < time - slack);
    let near = pulses[first..].iter().take_while(|pulse| pulse.time <= time + slack);
    near.min_by(|a, b| (a.time - time).abs().total_cmp(&(b.time - time).abs()))
}

/// Where a field starts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vertical {
    /// The time of its first row, and the length of a line.
    pub(super) start: f64,
    pub(super) line: f64,
    pub(super) is_first: bool,
    /// The places around it that lack the pulse that they should have, or have one that they should not.
    pub(super) faults: usize,
    pub(super) tip: f32,
}

impl Vertical {
    /// The one that a broad pulse is among the first of.
    fn around(pulses: &[Pulse], index: usize, system: System) -> Option<Vertical> {
        let raster = system.raster();
        let broad = pulses[index];
        let later = &pulses[index
            ..pulses.partition_point(|pulse| pulse.time < broad.time + LINES_NEEDED / raster.line_rate)];
        let lines: Vec<f64> =
            later.iter().filter(|pulse| pulse.kind == PulseKind::Line).map(|pulse| pulse.time).collect();
        let is_usual = |&length: &f32| (f64::from(length) * raster.line_rate - 1.0).abs() < 0.06;
        let lengths: Vec<f32> =
            lines.windows(2).map(|pair| (pair[1] - pair[0]) as f32).filter(is_usual).collect();
        let line = (lengths.len() >= 5).then(|| f64::from(quantile(lengths, 0.5)))?;
        let guess = |(earlier, is_first): (usize, bool)| {
            let first_broad = broad.time - earlier as f64 * line / 2.0;
            let is_fault = |&half: &i64| {
                let expected =
                    pulse_at(system, half).or(((half % 2 == 0) == is_first).then_some(PulseKind::Line));
                nearest(pulses, first_broad + half as f64 * line / 2.0, SLACK).map(|pulse| pulse.kind)
                    != expected
            };
            let start = first_broad - (raster.rows_before_vertical - if is_first { 0.0 } else { 0.5 }) * line;
            Vertical { start, line, is_first, faults: (-7..28).filter(is_fault).count(), tip: broad.tip }
        };
        (0..raster.vertical_pulses)
            .flat_map(|earlier| [(earlier, true), (earlier, false)])
            .map(guess)
            .min_by_key(|found| found.faults)
    }

    /// The first whose broad pulses start between two times.
    pub(super) fn find(
        pulses: &[Pulse],
        times: std::ops::Range<f64>,
        system: System,
        most_faults: usize,
    ) -> Option<Vertical> {
        let first = pulses.partition_point(|pulse| pulse.time < times.start);
        let broad = (first..pulses.len())
            .take_while(|&index| pulses[index].time < times.end)
            .filter(|&index| pulses[index].kind == PulseKind::Broad);
        let mut found = broad.filter_map(|index| Vertical::around(pulses, index, system));
        found.find(|found| found.faults <= most_faults)
    }
}
