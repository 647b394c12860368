//! Detectors, which decide the magnetization from cells equalized to PR4.

mod pr4;
mod threshold;

use anyhow::Result;
pub use pr4::Pr4Viterbi;
pub use threshold::Threshold;

use crate::packet::{Bits, Cells, Packet};
use crate::runtime::Stage;

/// Decides the magnetization. Every detector is a [`Stage`] from cells to bits.
pub trait Detector: Send + Sync + 'static {
    /// One bit for each cell. A cell of +[`Cells::ONE`] means a 1 here and a 0 two cells before.
    fn detect(&self, cells: &[i16]) -> Bits;
}

impl<D: Detector> Stage for D {
    type In = Cells;
    type Out = Bits;

    fn process(&self, packet: Packet<Cells>) -> Result<Packet<Bits>> {
        Ok(packet.map(|cells| self.detect(&cells.0)))
    }
}

const HALF: i16 = Cells::ONE / 2;

/// The cell, as −1, 0 or 1, that magnetization gives at each place from the third on.
pub(crate) fn ideal_cells(bits: &Bits) -> impl Iterator<Item = f32> + '_ {
    bits.iter().skip(2).zip(bits.iter()).map(|(now, before)| f32::from(i8::from(now) - i8::from(before)))
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::testing::{random_bits, rng};

    fn errors(detector: &impl Detector, noise: f32) -> usize {
        let (sent, mut rng) = (random_bits(1, 200_000), rng(2));
        let noisy = |cell: f32| {
            ((cell + noise * rng.sample::<f32, _>(StandardNormal)) * f32::from(Cells::ONE)) as i16
        };
        let found = detector.detect(&ideal_cells(&sent).map(noisy).collect::<Vec<_>>());
        found.iter().zip(sent.iter().skip(2)).skip(64).take(199_000).filter(|(a, b)| a != b).count()
    }

    #[test]
    fn both_are_exact_without_noise_and_viterbi_is_far_better_with_it() {
        assert_eq!((errors(&Threshold, 0.0), errors(&Pr4Viterbi, 0.0)), (0, 0));
        let (threshold, viterbi) = (errors(&Threshold, 0.18), errors(&Pr4Viterbi, 0.18));
        assert!(viterbi > 0 && viterbi * 10 < threshold, "{viterbi} against {threshold}");
    }
}
