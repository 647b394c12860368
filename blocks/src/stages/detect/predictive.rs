//! The detectors that make use of the noise being coloured, as it is once a head's signal is equalized to PR4.

use anyhow::{Result, ensure};

use super::noise::{NoiseModel, patterns};
use super::{Detector, HALF, RunLimited, levels};
use crate::dsp::{Isa, vectorized};
use crate::packet::{Bits, Cells, Reliability, RunLimits, SoftSignal};

/// The Viterbi detector for EPR4, (1 + D)(1 − D²), which suits dense recordings better than PR4.
#[derive(Clone, Copy, Debug)]
pub struct Epr4;

impl Detector for Epr4 {
    fn detect(&self, cells: &[i16]) -> Bits {
        RunLimited::epr4(RunLimits::NONE).detect(cells)
    }
}

/// A decision-feedback equalizer (DFE) with noise prediction. It decides each cell at once, after taking away what the
/// cells already decided and their noise put into it.
#[doc(alias = "DFE")]
#[derive(Clone, Copy, Debug)]
pub struct DecisionFeedback;

impl Detector for DecisionFeedback {
    fn detect(&self, cells: &[i16]) -> Bits {
        let model = NoiseModel::learn(cells, 3, RunLimits::NONE);
        let expected = &model.trellis.0;
        let mut pattern = 0;
        let decide = |value: f32| {
            pattern = (2 * pattern) & (expected.len() - 1);
            pattern += usize::from(2.0 * value > expected[pattern] + expected[pattern + 1]);
            pattern & 1 == 1
        };
        model.whiten(&levels(cells)).into_iter().map(decide).collect()
    }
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
    taps: usize,
    runs: RunLimits,
}

impl Npml {
    /// Each doubling of the `states`, from 8 to 256, gives the predictor one more tap.
    pub fn new(states: usize) -> Result<Self> {
        ensure!(
            states.is_power_of_two() && (8..=256).contains(&states),
            "the states are a power of two from 8 to 256"
        );
        Ok(Npml { taps: states.ilog2() as usize - 2, runs: RunLimits::NONE })
    }

    /// Decides only on magnetization that keeps these limits. The longest run counts if the states reach that far.
    pub fn within(self, runs: RunLimits) -> Self {
        Npml { runs, ..self }
    }
}

impl Detector for Npml {
    fn detect(&self, cells: &[i16]) -> Bits {
        let model = NoiseModel::learn(cells, self.taps, self.runs);
        model.trellis.likeliest(Isa::current(), &model.whiten(&levels(cells)))
    }
}

/// [`Npml`] with soft output: an LLR for each bit, by the max-log BCJR algorithm.
#[doc(alias("BCJR", "LLR", "soft output"))]
#[derive(Clone, Copy, Debug)]
pub struct SoftNpml(pub Npml);

/// The cells over which the noise is measured. Where it is twice the usual, as in a dropout, the bits count for less.
const NEARBY: usize = 32;

impl Detector for SoftNpml {
    fn detect(&self, cells: &[i16]) -> Bits {
        let model = NoiseModel::learn(cells, self.0.taps, self.0.runs);
        let white = model.whiten(&levels(cells));
        let expected = &model.trellis.0;
        let llrs = model.trellis.llrs(Isa::current(), &white);
        let bits: Bits = llrs.iter().map(|&llr| llr > 0.0).collect();
        let ideal = patterns(&bits, expected.len()).map(|pattern| expected[pattern]);
        let misses: Vec<f32> = ideal.zip(&white).map(|(ideal, value)| value - ideal).collect();
        let rate = |(llrs, misses): (&'_ [f32], &[f32])| {
            let nearby = misses.iter().map(|miss| miss * miss).sum::<f32>() / NEARBY as f32;
            let twice_variance = nearby.max(2.0 * model.variance);
            llrs.iter().map(|llr| Reliability::from_log_odds(llr.abs() / twice_variance)).collect::<Vec<_>>()
        };
        let mut bits =
            bits.with_reliabilities(llrs.chunks(NEARBY).zip(misses.chunks(NEARBY)).flat_map(rate).collect());
        bits.signal =
            Some(SoftSignal { white, llrs, expected: model.trellis.0, nats: 0.5 / model.variance }.into());
        bits
    }
}

/// [`Pr4Viterbi`](super::Pr4Viterbi) on a packet so clean that it makes no errors, and [`Npml`] on any other.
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
}
