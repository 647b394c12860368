//! The clamp and the gain control: a field's levels, from its own sync tips and back porches.

use std::ops::Range;

use anyhow::Result;

use super::Sweep;
use super::field::Scale;
use super::time_base::along;
use crate::analogue::Signal;
use crate::dsp::{quantile, running_median};

/// By the logarithm of the sync's depth over the usual. Below the first range it is within what emphasis and noise do to the measure.
/// Between the two it is taken for a deck's deviation, and above the second for the source's fault.
const DECK_FROM: Range<f64> = 0.03..0.06;
const DECK_UNTIL: Range<f64> = 0.16..0.26;

/// The samples by which the measure of the back porch lies later than the burst's start and end.
const PORCH_DELAYS: [usize; 2] = [20, 8];

/// An edit within a field may step its levels. That counts if it holds for so many rows, and is this share of the sync's depth.
const STEP_REACH: usize = 12;
const LEAST_STEP: f32 = 0.1;

/// A deck may have its sync tips so many hertz off, and the logarithm of its deviation so much.
const USUAL_OFFSET: f64 = 100e3;
const USUAL_DEPTH_ERROR: f64 = 0.1;

/// In the unit of the luminance.
#[derive(Clone, Copy, Debug)]
pub(super) struct Levels {
    pub(super) tip: f64,
    pub(super) blanking: f64,
}

/// The mean of some samples in each row of the picture, if its sync was found.
fn means(sweep: &Sweep, luma: &Signal, stretches: &[f64], samples: Range<usize>) -> Result<Vec<Option<f32>>> {
    let values = luma.real()?;
    let in_row = |row: usize| {
        let (start, step) = along(sweep, luma, row);
        let [first, end] = [samples.start, samples.end].map(|sample| (start + step * sample as f64) as usize);
        let own = values.get(first..end.max(first + 1)).filter(|_| sweep.lines.found[row])?;
        Some(stretches[row] as f32 * own.iter().sum::<f32>() / own.len() as f32)
    };
    Ok(sweep.system.raster().picture_rows.clone().map(in_row).collect())
}

impl Levels {
    /// Those of a field, and the level that each row is clamped at. `stretches` has what each row's values are to be multiplied by.
    pub(super) fn measure(sweep: &Sweep, luma: &Signal, stretches: &[f64]) -> Result<(Self, Vec<f64>)> {
        let raster = sweep.system.raster();
        // Both lie late in their pulses, where the de-emphasis has settled.
        let tips = means(sweep, luma, stretches, raster.burst.start / 2..raster.burst.start * 3 / 4)?;
        let porch = raster.burst.start + PORCH_DELAYS[0]..raster.burst.end + PORCH_DELAYS[1];
        let porches = means(sweep, luma, stretches, porch)?;
        let [tip, blanking] = [&tips, &porches].map(|rows| quantile(rows.iter().flatten().copied(), 0.5));
        // The tips show a step, since Macrovision raises porches.
        let steps: Vec<f32> = tips.iter().map(|own| own.map_or(0.0, |own| own - tip)).collect();
        let steps = running_median(&steps, STEP_REACH);
        let clamp = |row: usize| {
            let step = steps[row.saturating_sub(raster.picture_rows.start).min(steps.len() - 1)];
            f64::from(blanking + if step.abs() > LEAST_STEP * (blanking - tip) { step } else { 0.0 })
        };
        Ok((Levels { tip: tip.into(), blanking: blanking.into() }, (0..raster.rows).map(clamp).collect()))
    }

    pub(super) fn depth(&self) -> f64 {
        self.blanking - self.tip
    }

    fn depth_error(&self, usual: &Levels) -> f64 {
        (self.depth() / usual.depth()).max(f64::MIN_POSITIVE).ln()
    }

    /// The depth that the picture is scaled by. If it goes `by_sync`, that changes smoothly, so that no field flickers.
    pub(super) fn scale(&self, usual: &Levels, by_sync: bool) -> (f64, Scale) {
        let error = self.depth_error(usual);
        let past = |ramp: Range<f64>| ((error.abs() - ramp.start) / (ramp.end - ramp.start)).clamp(0.0, 1.0);
        let share = if by_sync { past(DECK_FROM) - past(DECK_UNTIL) } else { 0.0 };
        let scale = match share {
            _ if error.abs() < DECK_FROM.start.midpoint(DECK_FROM.end) => Scale::Agreed,
            0.0 => Scale::ByFormat,
            _ => Scale::BySync,
        };
        (usual.depth() * (error * share).exp(), scale)
    }

    /// How far frequencies are from the usual, where 1 is what a deck may be off by.
    pub(super) fn misfit(&self, usual: &Levels) -> f32 {
        ((self.tip - usual.tip).abs() / USUAL_OFFSET + self.depth_error(usual).abs() / USUAL_DEPTH_ERROR)
            as f32
    }
}
