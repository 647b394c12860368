//! Cells of any target, at the one level that the detectors' constants are made for.

use std::borrow::Cow;

use super::trellis::{LEAST_MEMORY, Trellis};
use super::{Detector, RunLimited, levels};
use crate::dsp::{Isa, round_within};
use crate::packet::{Bits, Cells, RunLimits, Target};

/// A detector learns on so many pieces of a packet, of so many cells.
const PIECES: usize = 24;
const PIECE: usize = 2048;

/// Cells and their target, scaled to the power of PR4.
pub(super) struct Scaled<'a> {
    pub(super) cells: Cow<'a, [i16]>,
    /// With zeros at its end, if it is shorter than any trellis.
    pub(super) target: Vec<f32>,
}

impl<'a> Scaled<'a> {
    pub(super) fn pr4(cells: &'a [i16]) -> Self {
        Scaled { cells: cells.into(), target: Target::default().taps().to_vec() }
    }

    pub(super) fn new(target: &Target, cells: &'a [i16]) -> Self {
        if target.is_pr4() {
            return Scaled::pr4(cells);
        }
        let gain = (Target::default().power() / target.power()).sqrt();
        let mut taps: Vec<f32> = target.taps().iter().map(|tap| gain * tap).collect();
        taps.resize(taps.len().max(LEAST_MEMORY + 1), 0.0);
        let scaled = |&cell: &i16| round_within(gain * f32::from(cell), f32::from(i16::MAX));
        Scaled { cells: cells.iter().map(scaled).collect(), target: taps }
    }

    /// The earlier bits that a cell depends on.
    pub(super) fn memory(&self) -> usize {
        self.target.len() - 1
    }

    /// Pieces from all over the cells that are all signal, if there are enough to learn the noise from.
    pub(super) fn lesson(&self) -> Option<Scaled<'static>> {
        let usable: Vec<&[i16]> =
            self.cells.chunks(PIECE).filter(|piece| Cells::are_all_signal(piece)).collect();
        let chosen = usable.iter().step_by(usable.len().div_ceil(PIECES).max(1));
        let cells = chosen.copied().collect::<Vec<_>>().concat();
        (cells.len() >= PIECE).then(|| Scaled { cells: cells.into(), target: self.target.clone() })
    }

    /// The likeliest magnetization in white noise.
    pub(super) fn likeliest(&self, runs: RunLimits) -> Bits {
        if self.target == Target::default().taps() {
            return RunLimited::pr4(runs).detect(&self.cells);
        }
        Trellis::linear(&self.target).within(runs).likeliest(Isa::current(), &levels(&self.cells))
    }
}
