//! The clamp and the gain control: a field's levels, from its own sync tips and back porches.

use std::ops::Range;

use anyhow::Result;

use super::Sweep;
use super::time_base::along;
use crate::analogue::Signal;
use crate::dsp::quantile;

/// By the logarithm of the sync's depth over the usual: up to the first it is within what emphasis and noise do to
/// the measure, from the second to the third it is a deck's deviation, and from the fourth it is the source's fault.
const DEPTHS: [f64; 4] = [0.03, 0.06, 0.16, 0.26];

/// A deck may have its sync tips so many hertz off, and the logarithm of its deviation so much.
const USUAL_OFFSET: f64 = 100e3;
const USUAL_DEPTH_ERROR: f64 = 0.1;

/// In the unit of the luminance.
#[derive(Clone, Copy, Debug)]
pub(super) struct Levels {
    pub(super) tip: f64,
    pub(super) blanking: f64,
}

impl Levels {
    /// Those of the rows whose sync was found. `stretches` has what each row's values are to be multiplied by.
    pub(super) fn measure(sweep: &Sweep, luma: &Signal, stretches: &[f64]) -> Result<Self> {
        let raster = sweep.system.raster();
        let values = luma.real()?;
        let level = |samples: Range<usize>| {
            let in_row = |row: usize| {
                let (start, step) = along(sweep, luma, row);
                let [first, end] =
                    [samples.start, samples.end].map(|sample| (start + step * sample as f64) as usize);
                let own = values.get(first..end.max(first + 1)).filter(|_| sweep.lines.found[row])?;
                Some(stretches[row] as f32 * own.iter().sum::<f32>() / own.len() as f32)
            };
            f64::from(quantile(raster.picture_rows.clone().filter_map(in_row), 0.5))
        };
        // Both lie late in their pulses, where the de-emphasis has settled.
        let tip = level(raster.burst.start / 2..raster.burst.start * 3 / 4);
        Ok(Levels { tip, blanking: level(raster.burst.start + 20..raster.burst.end + 8) })
    }

    pub(super) fn depth(&self) -> f64 {
        self.blanking - self.tip
    }

    fn depth_error(&self, usual: &Levels) -> f64 {
        (self.depth() / usual.depth()).max(f64::MIN_POSITIVE).ln()
    }

    /// The depth that the picture is scaled by. It changes smoothly, so that no field flickers.
    pub(super) fn depth_for_scale(&self, usual: &Levels) -> f64 {
        let error = self.depth_error(usual);
        let past = |from: f64, to: f64| ((error.abs() - from) / (to - from)).clamp(0.0, 1.0);
        usual.depth() * (error * (past(DEPTHS[0], DEPTHS[1]) - past(DEPTHS[2], DEPTHS[3]))).exp()
    }

    pub(super) fn has_odd_sync(&self, usual: &Levels) -> bool {
        self.depth_error(usual).abs() > DEPTHS[2].midpoint(DEPTHS[3])
    }

    /// How far frequencies are from the usual, where 1 is what a deck may be off by.
    pub(super) fn misfit(&self, usual: &Levels) -> f32 {
        ((self.tip - usual.tip).abs() / USUAL_OFFSET + self.depth_error(usual).abs() / USUAL_DEPTH_ERROR)
            as f32
    }
}
