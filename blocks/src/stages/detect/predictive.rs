//! The detectors that make use of the noise being coloured, as it is once a head's signal is equalized to PR4.

use anyhow::{Result, ensure};

use super::noise::{NoiseModel, patterns};
use super::scaled::Scaled;
use super::trellis::MOST_MEMORY;
use super::{Detector, HALF, RunLimited, levels};
use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, Branches, Cells, Reliability, RunLimits, SoftSignal, Target};

/// The Viterbi detector for EPR4, (1 + D)(1 − D²), which suits dense recordings better than PR4.
#[derive(Clone, Copy, Debug)]
pub struct Epr4;

impl Detector for Epr4 {
    fn detect(&self, cells: &[i16]) -> Bits {
        RunLimited::epr4(RunLimits::NONE).detect(cells)
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        RunLimited::epr4(RunLimits::NONE).detect_for(target, cells)
    }
}

/// A decision-feedback equalizer (DFE) with noise prediction. It decides each cell at once, after taking away what the
/// cells already decided and their noise put into it.
#[doc(alias = "DFE")]
#[derive(Clone, Copy, Debug)]
pub struct DecisionFeedback;

impl DecisionFeedback {
    const PREDICTOR_TAPS: usize = 3;

    fn decide(&self, cells: &Scaled) -> Bits {
        let memory = (cells.memory() + Self::PREDICTOR_TAPS).min(MOST_MEMORY);
        let model = NoiseModel::learn(cells, memory, RunLimits::NONE);
        let expected = &model.trellis.0;
        let is_rising = cells.target[0] > 0.0;
        let mut pattern = 0;
        let decide = |value: f32| {
            pattern = (2 * pattern) & (expected.len() - 1);
            pattern += usize::from((2.0 * value > expected[pattern] + expected[pattern + 1]) == is_rising);
            pattern & 1 == 1
        };
        model.whiten(&levels(&cells.cells)).into_iter().map(decide).collect()
    }
}

impl Detector for DecisionFeedback {
    fn detect(&self, cells: &[i16]) -> Bits {
        self.decide(&Scaled::pr4(cells))
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        Ok(self.decide(&Scaled::new(target, cells)))
    }
}

/// The cells that each of so many states holds.
pub(super) fn memory_of(states: usize) -> Result<usize> {
    ensure!(
        states.is_power_of_two() && (8..=1 << MOST_MEMORY).contains(&states),
        "the states are a power of two from 8 to 256"
    );
    Ok(states.ilog2() as usize)
}

/// Noise-predictive maximum likelihood: a whitening filter, and a Viterbi search of the longer response that it gives.
/// It learns its predictor afresh from each packet.
///
/// ```
/// # use tapeflow_blocks::{detect::{Detector, Npml}, medium::IdealChannel, packet::{Bits, Packet}, runtime::Stage};
/// let written: Bits = (0..4000).map(|n: u64| n.pow(2).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63 == 1).collect();
/// let cells = IdealChannel::new(18.0, 1).process(Packet::new(written.clone()))?.payload;
/// let read = Npml::new(16)?.detect(&cells.0);
/// assert!((8..3990).all(|n| read.get(n) == written.get(n)));
/// # anyhow::Ok(())
/// ```
#[doc(alias = "Viterbi")]
#[derive(Clone, Copy, Debug)]
pub struct Npml {
    memory: usize,
    runs: RunLimits,
}

impl Npml {
    /// Each doubling of the `states`, from 8 to 256, gives the predictor one more tap. A target that needs more
    /// states gets them.
    pub fn new(states: usize) -> Result<Self> {
        Ok(Npml { memory: memory_of(states)?, runs: RunLimits::NONE })
    }

    /// Decides only on magnetization that keeps these limits. The longest run counts if the states reach that far.
    pub fn within(self, runs: RunLimits) -> Self {
        Npml { runs, ..self }
    }

    fn decide(&self, cells: &Scaled) -> Bits {
        let model = NoiseModel::learn(cells, self.memory, self.runs);
        model.trellis.likeliest(Isa::current(), &model.whiten(&levels(&cells.cells)))
    }
}

impl Detector for Npml {
    fn detect(&self, cells: &[i16]) -> Bits {
        self.decide(&Scaled::pr4(cells))
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        Ok(self.decide(&Scaled::new(target, cells)))
    }
}

/// [`Npml`] with soft output: an LLR for each bit, by the max-log BCJR algorithm.
#[doc(alias("BCJR", "LLR", "soft output"))]
#[derive(Clone, Copy, Debug)]
pub struct SoftNpml(pub Npml);

/// The cells over which the noise is measured. Where it is twice the usual, as in a dropout, the bits count for less.
const NEARBY: usize = 32;

vectorized! {
    /// The reliabilities for LLRs and for the `misfits` of the cells from the decisions. Both are in
    /// costs, of which `nat` makes one nat.
    pub(super) fn reliabilities(llrs: &[f32], misfits: &[f32], nat: f32) -> Vec<Reliability> {
        let mut found = vec![Reliability::NONE; llrs.len()];
        for (found, (llrs, misfits)) in found.chunks_mut(NEARBY).zip(llrs.chunks(NEARBY).zip(misfits.chunks(NEARBY))) {
            let scale = 1.0 / (misfits.iter().sum::<f32>() / NEARBY as f32).max(nat);
            found.iter_mut().zip(llrs).for_each(|(found, llr)| *found = Reliability::from_log_odds(llr.abs() * scale));
        }
        found
    }
}

vectorized! {
    /// A one for each LLR above zero.
    pub(super) fn signs(llrs: &[f32]) -> Bits {
        let word = |llrs: &[f32]| llrs.iter().enumerate().fold(0, |word, (n, &llr)| word | u64::from(llr > 0.0) << n);
        let (whole, rest) = llrs.as_chunks::<64>();
        let mut words = vec![word(rest); whole.len() + 1];
        for (own, llrs) in words.iter_mut().zip(whole) {
            *own = word(llrs);
        }
        Bits::from_words(words, llrs.len())
    }
}

impl SoftNpml {
    fn decide(&self, cells: &Scaled) -> Bits {
        let model = NoiseModel::learn(cells, self.0.memory, self.0.runs);
        let white = model.whiten(&levels(&cells.cells));
        let expected = &model.trellis.0;
        let llrs = model.trellis.llrs(Isa::current(), &white);
        let bits = signs(Isa::current(), &llrs);
        let ideal = patterns(&bits, expected.len()).map(|pattern| expected[pattern]);
        let misfits: Vec<f32> = ideal.zip(&white).map(|(ideal, value)| (value - ideal).powi(2)).collect();
        let mut bits =
            bits.with_reliabilities(reliabilities(Isa::current(), &llrs, &misfits, 2.0 * model.variance));
        let branches = Branches::Levels(model.trellis.0);
        bits.signal = Some(SoftSignal { values: white, llrs, branches, nats: 0.5 / model.variance }.into());
        bits
    }
}

impl Detector for SoftNpml {
    fn detect(&self, cells: &[i16]) -> Bits {
        self.decide(&Scaled::pr4(cells))
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        Ok(self.decide(&Scaled::new(target, cells)))
    }
}

/// [`Pr4Viterbi`](super::Pr4Viterbi) on a packet so clean that it makes no errors, and [`Npml`] on any other.
///
/// Its measure of the noise is PR4's, so with another target every packet counts as noisy, unless none could.
#[derive(Clone, Copy, Debug)]
pub struct Pr4OrNpml {
    npml: Npml,
    most_noise: f32,
}

impl Pr4OrNpml {
    /// `npml` takes over where the signal over the noise in the cells is below `snr_db`.
    pub fn new(npml: Npml, snr_db: f32) -> Self {
        Pr4OrNpml { npml, most_noise: 0.5 * 10f32.powf(-snr_db / 10.0) * f32::from(Cells::ONE).powi(2) }
    }
}

vectorized! {
    fn squared_misses(cells: &[i16]) -> i32 {
        let mut sum = 0i32;
        for cell in cells {
            let miss = (cell.saturating_abs() - if cell.saturating_abs() > HALF { Cells::ONE } else { 0 }).min(2000);
            sum = sum.wrapping_add(i32::from(miss) * i32::from(miss));
        }
        sum
    }
}

impl Detector for Pr4OrNpml {
    fn detect(&self, cells: &[i16]) -> Bits {
        let is_noisy =
            |run: &&[i16]| squared_misses(Isa::current(), &run[..512]) as f32 > 512.0 * self.most_noise;
        // One noisy place may be a dropout, which no detector reads.
        match cells.chunks_exact(8192).filter(is_noisy).nth(1) {
            Some(_) => self.npml.detect(cells),
            None => RunLimited::pr4(self.npml.runs).detect(cells),
        }
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        if target.is_pr4() {
            return Ok(self.detect(cells));
        }
        let cells = Scaled::new(target, cells);
        Ok(if self.most_noise.is_finite() {
            self.npml.decide(&cells)
        } else {
            cells.likeliest(self.npml.runs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_plain_signs_and_reliabilities() {
        let llrs = crate::testing::float_noise(1, 200);
        let plain = |llr: &f32| Reliability::from_log_odds(16.0 * llr.abs());
        for isa in Isa::available() {
            assert_eq!(signs(isa, &llrs), llrs.iter().map(|&llr| llr > 0.0).collect());
            assert!(reliabilities(isa, &llrs, &[0.01; 200], 0.0625).into_iter().eq(llrs.iter().map(plain)));
        }
    }
}
