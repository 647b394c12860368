//! The stretches of each pass that other passes have given the units for. A signal that is left unread there is no loss.

use std::ops::Range;

use super::Placement;

/// The stretches of a pass that are remembered.
const MOST_STRETCHES: usize = 1 << 16;

/// Units of the pass's own, and so many that it lacks before them and after them.
struct Stretch {
    own: Range<u64>,
    lacking: [u64; 2],
    period: Option<f64>,
}

#[derive(Default)]
struct Pass {
    /// Its last unit in this segment, and the count of units up to that one's end.
    last: Option<(Range<u64>, u64)>,
    /// The samples from one unit to the next.
    period: Option<f64>,
    stretches: Vec<Stretch>,
}

impl Pass {
    fn add(&mut self, own: Range<u64>, lacking: [u64; 2]) {
        if self.stretches.len() < MOST_STRETCHES {
            self.stretches.push(Stretch { own, lacking, period: self.period });
        }
    }

    /// Their samples, with half a unit to spare.
    fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.stretches.iter().map(|Stretch { own, lacking, period }| {
            let period = period.or(self.period).unwrap_or(own.end.saturating_sub(own.start) as f64);
            let [before, after] = lacking.map(|units| ((units as f64 + 0.5) * period) as u64);
            own.start.saturating_sub(before)..own.end.saturating_add(after)
        })
    }
}

#[derive(Default)]
pub(super) struct Elsewhere {
    passes: Vec<Pass>,
    /// Those of this segment so far.
    units: u64,
}

impl Elsewhere {
    pub(super) fn end_segment(&mut self) {
        for pass in &mut self.passes {
            if let Some((own, reached)) = pass.last.take().filter(|(_, reached)| *reached < self.units) {
                pass.add(own, [0, self.units - reached]);
            }
        }
        self.units = 0;
    }

    /// Takes the readings of the next unit, which has so many missing before it, each with whether it is verified.
    pub(super) fn add(&mut self, missing_before: u64, readings: &[(Placement, bool)]) {
        self.units += missing_before;
        for (Placement { capture, samples, .. }, is_verified) in
            readings.iter().filter(|(place, _)| place.is_counted)
        {
            let count = self.passes.len().max(capture + 1);
            self.passes.resize_with(count, Pass::default);
            let pass = &mut self.passes[*capture];
            let last = pass.last.replace((samples.clone(), self.units + 1));
            let lacking = self.units.saturating_sub(last.as_ref().map_or(0, |(_, reached)| *reached));
            let neighbour = last.map(|(before, _)| before).filter(|_| lacking == 0);
            if let Some(before) = &neighbour {
                pass.period = Some(samples.start.abs_diff(before.start) as f64);
            }
            if lacking == 0 && (*is_verified || readings.len() == 1) {
                continue;
            }
            match pass.stretches.last_mut() {
                Some(stretch) if neighbour.is_some_and(|before| before.end == stretch.own.end) => {
                    stretch.own.end = stretch.own.end.max(samples.end)
                }
                _ => pass.add(samples.clone(), [lacking, 0]),
            }
        }
        self.units += 1;
    }

    pub(super) fn covers(&self, capture: usize, samples: &Range<u64>) -> bool {
        let ranges = self.passes.get(capture).into_iter().flat_map(Pass::ranges);
        let mut ranges: Vec<Range<u64>> =
            ranges.filter(|range| range.start <= samples.end && range.end >= samples.start).collect();
        ranges.sort_by_key(|range| range.start);
        let reached = ranges.iter().try_fold(samples.start, |reached, range| {
            (range.start <= reached).then(|| reached.max(range.end))
        });
        !ranges.is_empty() && reached >= Some(samples.end)
    }
}
