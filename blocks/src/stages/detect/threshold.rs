//! The detector of the simplest hardware.

use super::{Detector, HALF};
use crate::packet::Bits;

/// Takes each cell alone for the nearest of the three levels.
#[doc(alias = "slicer")]
#[derive(Clone, Copy, Debug)]
pub struct Threshold;

impl Detector for Threshold {
    fn detect(&self, cells: &[i16]) -> Bits {
        let mut levels = [0, 0];
        let mut decide = |word: u64, (n, &cell): (usize, &i16)| {
            levels[n % 2] = levels[n % 2] & u64::from(cell >= -HALF) | u64::from(cell > HALF);
            word | levels[n % 2] << n
        };
        let words = cells.chunks(64).map(|run| run.iter().enumerate().fold(0, &mut decide)).collect();
        Bits::from_words(words, cells.len())
    }
}
