//! The Viterbi detector for any target.

use anyhow::Result;

use super::Detector;
use super::scaled::Scaled;
use crate::packet::{Bits, RunLimits, Target};

/// Finds the magnetization whose ideal cells are nearest, for whatever target a packet has.
///
/// ```
/// # use tapeflow_blocks::{detect::Viterbi, medium::IdealChannel, packet::{Bits, Packet}, runtime::Stage};
/// let written: Bits = (0..4000).map(|n: u64| n.pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 1).collect();
/// let cells = IdealChannel::new(20.0, 1).with_target("e2pr4".parse()?).process(Packet::new(written.clone()))?;
/// let read = Viterbi::default().process(cells)?.payload;
/// assert!((8..3990).all(|n| read.get(n) == written.get(n)));
/// # anyhow::Ok(())
/// ```
#[doc(alias("PRML", "MLSD"))]
#[derive(Clone, Copy, Debug, Default)]
pub struct Viterbi {
    runs: RunLimits,
}

impl Viterbi {
    /// Decides only on magnetization that keeps these limits. The longest run counts if the states reach that far.
    pub fn within(self, runs: RunLimits) -> Self {
        Viterbi { runs }
    }
}

impl Detector for Viterbi {
    fn detect(&self, cells: &[i16]) -> Bits {
        Scaled::pr4(cells).likeliest(self.runs)
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        Ok(Scaled::new(target, cells).likeliest(self.runs))
    }
}
