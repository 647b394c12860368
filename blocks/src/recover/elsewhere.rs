//! The stretches of each pass that other passes have given the units for. A signal that is left unread there is no loss.

use std::ops::Range;

use super::Placement;

/// The holes of a pass that are remembered.
const MOST_HOLES: usize = 1 << 16;

/// So many units before one of the pass's own, or after it.
struct Hole {
    beside: Range<u64>,
    units: u64,
    is_before: bool,
    period: Option<f64>,
}

#[derive(Default)]
struct Pass {
    /// Its last unit in this segment, and the count of units up to that one's end.
    last: Option<(Range<u64>, u64)>,
    /// The samples from one unit to the next.
    period: Option<f64>,
    holes: Vec<Hole>,
}

impl Pass {
    fn add_hole(&mut self, beside: Range<u64>, units: u64, is_before: bool) {
        if units > 0 && self.holes.len() < MOST_HOLES {
            self.holes.push(Hole { beside, units, is_before, period: self.period });
        }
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
            if let Some((beside, reached)) = pass.last.take() {
                pass.add_hole(beside, self.units - reached, false);
            }
        }
        self.units = 0;
    }

    /// Takes the readings of the next unit, which has so many missing before it.
    pub(super) fn add(&mut self, missing_before: u64, readings: impl Iterator<Item = Placement>) {
        self.units += missing_before;
        for Placement { capture, samples, .. } in readings.filter(|place| place.is_counted) {
            let count = self.passes.len().max(capture + 1);
            self.passes.resize_with(count, Pass::default);
            let pass = &mut self.passes[capture];
            let last = pass.last.replace((samples.clone(), self.units + 1));
            if let Some((before, _)) = last.as_ref().filter(|(_, reached)| *reached == self.units) {
                pass.period = Some(samples.start.abs_diff(before.start) as f64);
            }
            pass.add_hole(samples, self.units.saturating_sub(last.map_or(0, |(_, reached)| reached)), true);
        }
        self.units += 1;
    }

    pub(super) fn covers(&self, capture: usize, samples: &Range<u64>) -> bool {
        let Some(pass) = self.passes.get(capture) else { return false };
        pass.holes.iter().any(|Hole { beside, units, is_before, period }| {
            let period = period.or(pass.period).unwrap_or((beside.end - beside.start) as f64);
            let reach = ((*units as f64 + 0.5) * period) as u64;
            let start = if *is_before { beside.start.saturating_sub(reach) } else { beside.start };
            let end = if *is_before { beside.end } else { beside.end.saturating_add(reach) };
            start <= samples.start && samples.end <= end
        })
    }
}
