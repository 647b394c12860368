//! The filters that find a track's clock and take its cells.

use std::f64::consts::TAU;
use std::sync::{Arc, Mutex, PoisonError};

use crate::dsp::low_pass;
use crate::dsp::polyphase::{Bank, Shape};

/// Cells whose lengths differ by less than this share have one bank. The latest banks are kept for the next burst.
const LENGTH_STEP: f64 = 0.004;
const KEPT: usize = 24;

/// An impulse response. Frequencies are shares of the cell rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Filter {
    /// A cosine with a phase in radians, under a Gaussian.
    Band {
        centre: f64,
        width: f64,
        phase: f64,
    },
    LowPass {
        cutoff: f64,
    },
}

impl Filter {
    /// Its value at a time, if it ends at ±`reach`. Both are in cells.
    fn at(self, time: f64, reach: f64) -> f64 {
        match self {
            Filter::Band { centre, width, phase } => {
                let taper = (1.0 - (time / reach).powi(8)).max(0.0);
                (-0.5 * (TAU * width * time).powi(2)).exp() * taper * (TAU * centre * time + phase).cos()
            }
            Filter::LowPass { cutoff } => low_pass(time, cutoff, reach),
        }
    }

    /// It has one group of taps.
    fn design(self, samples_per_cell: f64) -> Bank {
        let reach = (4.0 * samples_per_cell).min(15.5);
        let shape = Shape::new(reach, if matches!(self, Filter::Band { .. }) { 32 } else { 64 });
        let tap = |time: f64| self.at(time / samples_per_cell, reach / samples_per_cell) as f32;
        Bank::new(shape, &shape.times().map(tap).collect::<Vec<_>>())
    }

    pub(super) fn bank(self, samples_per_cell: f64) -> Arc<Bank> {
        static LATEST: Mutex<Vec<(Filter, f64, Arc<Bank>)>> = Mutex::new(Vec::new());
        let length = ((samples_per_cell.ln() / LENGTH_STEP).round() * LENGTH_STEP).exp();
        let mut latest = LATEST.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((.., bank)) = latest.iter().find(|kept| kept.0 == self && kept.1 == length) {
            return bank.clone();
        }
        latest.truncate(KEPT - 1);
        latest.insert(0, (self, length, self.design(length).into()));
        latest[0].2.clone()
    }
}
