//! Detectors, which decide the magnetization from cells equalized to PR4 or to another target.
//!
//! May use: `base`.

mod limited;
mod noise;
mod parallel;
mod pdnp;
mod pr4;
mod predictive;
mod program;
mod pulses;
mod response;
mod scaled;
mod score;
mod steady;
mod theory;
mod threshold;
mod track_cells;
mod trellis;
mod viterbi;

use anyhow::{Result, ensure};
pub use limited::RunLimited;
pub use parallel::TrackDetector;
pub use pdnp::Pdnp;
pub use pr4::Pr4Viterbi;
pub use predictive::{DecisionFeedback, Epr4, Npml, Pr4OrNpml, SoftNpml};
pub use program::Program;
pub use pulses::PulseDetector;
pub use score::{Score, Truth};
pub use theory::Theory;
pub use threshold::Threshold;
pub use track_cells::{TrackEqualizer, TracksOfBits};
pub use viterbi::Viterbi;

use crate::packet::{Bits, Cells, Packet, Target};
use crate::runtime::Stage;

/// Decides the magnetization. Every detector is a [`Stage`] from cells to bits.
///
/// ```
/// # use tapeflow_blocks::{detect::Detector, packet::{Bits, Cells, Packet}, runtime::Stage};
/// struct Sign;
///
/// impl Detector for Sign {
///     fn detect(&self, cells: &[i16]) -> Bits {
///         cells.iter().map(|&cell| cell > 0).collect()
///     }
/// }
///
/// let bits = Sign.process(Packet::new(Cells(vec![Cells::ONE, -Cells::ONE])))?;
/// assert_eq!(bits.payload, "10".parse()?);
/// # Ok::<(), tapeflow_blocks::Error>(())
/// ```
pub trait Detector: Send + Sync + 'static {
    /// One bit for each cell. A cell of +[`Cells::ONE`] means a 1 here and a 0 two cells before.
    ///
    /// A soft detector adds [`Bits::with_reliabilities`].
    fn detect(&self, cells: &[i16]) -> Bits;

    /// The same for cells that are equalized to `target`. Unless a detector provides this, any but PR4 is an error.
    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        ensure_pr4(target)?;
        Ok(self.detect(cells))
    }
}

fn ensure_pr4(target: &Target) -> Result<()> {
    ensure!(
        target.is_pr4(),
        "this detector takes cells that are equalized to pr4, and these have the target {target}. `viterbi` takes any"
    );
    Ok(())
}

impl<D: Detector> Stage for D {
    type In = Cells;
    type Out = Bits;

    fn process(&self, packet: Packet<Cells>) -> Result<Packet<Bits>> {
        let bits = self.detect_for(&packet.target(), &packet.payload.0)?;
        let Packet { payload: cells, mut origin } = packet;
        origin.set_detection(cells, bits.decisions());
        Ok(Packet { payload: bits, origin })
    }
}

const HALF: i16 = Cells::ONE / 2;

/// The cells as numbers whose ideal values are −1, 0 and 1.
fn levels(cells: &[i16]) -> Vec<f32> {
    cells.iter().map(|&cell| f32::from(cell) / f32::from(Cells::ONE)).collect()
}

/// The cell, as −1, 0 or 1, that magnetization gives at each place from the third on.
pub(crate) fn ideal_cells(bits: &Bits) -> impl Iterator<Item = f32> + '_ {
    let level = |cell: usize| (bits.words()[cell / 64] >> (cell % 64) & 1) as i8;
    (2..bits.len()).map(move |cell| f32::from(level(cell) - level(cell - 2)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::medium::IdealChannel;
    use crate::packet::Reliability;
    use crate::testing::random_bits;

    fn detectors() -> [Box<dyn Detector>; 10] {
        let npml = Npml::new(32).unwrap();
        [
            Box::new(Threshold),
            Box::new(DecisionFeedback),
            Box::new(Pr4Viterbi),
            Box::new(Epr4),
            Box::new(npml),
            Box::new(SoftNpml(npml)),
            Box::new(Pr4OrNpml::new(npml, 15.0)),
            Box::new(Viterbi::default()),
            Box::new(Pdnp::new(64).unwrap()),
            Box::new(Pdnp::new(64).unwrap().soft(true)),
        ]
    }

    /// The magnetization, and its cells with noise that is stronger at high frequencies, as an equalizer leaves it.
    fn dense_recording(snr_db: f64) -> (Bits, Vec<i16>) {
        let sent = random_bits(1, 200_000);
        let blank = Bits::from_words(Vec::new(), 200_002);
        let clean = IdealChannel::new(200.0, 1).read(&sent, 0);
        let noise = IdealChannel::new(snr_db, 1).read(&blank, 0);
        let cells = clean
            .iter()
            .zip(noise.windows(3))
            .map(|(cell, noise)| cell + noise[2] - noise[1] / 2 - noise[0] / 3);
        (sent.clone(), cells.collect())
    }

    fn wrong_cells(sent: &Bits, found: &Bits) -> Vec<usize> {
        let [sent, found] = [sent, found].map(|bits| Bits::postcoded(bits.clone()));
        (64..sent.len() - 64).filter(|&n| sent.get(n) != found.get(n)).collect()
    }

    #[test]
    fn all_are_exact_without_noise_and_take_any_input() {
        let (sent, cells) = dense_recording(200.0);
        for detector in detectors() {
            assert_eq!(wrong_cells(&sent, &detector.detect(&cells)), [0; 0]);
            for odd in [vec![], vec![0; 3], vec![i16::MIN; 20_000], crate::testing::noise(1, 20_000)] {
                assert_eq!(detector.detect(&odd).len(), odd.len());
            }
        }
    }

    #[test]
    fn in_coloured_noise_each_kind_gains_on_the_simpler() {
        let (sent, cells) = dense_recording(12.5);
        let counts = detectors().map(|detector| wrong_cells(&sent, &detector.detect(&cells)).len());
        let [threshold, feedback, pr4, _, npml, soft, either, viterbi, pdnp, soft_pdnp] = counts;
        assert!(
            feedback < threshold && 2 * pr4 < threshold && 2 * npml < pr4 && either == npml,
            "{counts:?}"
        );
        assert!(soft.abs_diff(npml) <= 4 && soft_pdnp.abs_diff(pdnp) <= 4, "{counts:?}");
        assert!(viterbi == pr4 && pdnp <= npml + npml / 8, "{counts:?}");
    }

    #[test]
    fn each_follows_any_target_or_refuses_it() {
        let sent = random_bits(1, 10_000);
        for text in ["epr4", "e2pr4", "0.25", "32", "-1,1", "1,0.4,-0.6,-0.5,-0.2,-0.1,0.1,0,0.05"] {
            let target: Target = text.parse().unwrap();
            let cells = IdealChannel::new(200.0, 1).with_target(target).read(&sent, 0);
            for (n, detector) in detectors().iter().enumerate() {
                let is_for_pr4 = [0, 2].contains(&n) || (n == 3 && !target.is_epr4());
                let Ok(found) = detector.detect_for(&target, &cells) else {
                    assert!(is_for_pr4, "{text} {n}");
                    continue;
                };
                assert!(
                    !is_for_pr4 && (64..9900).all(|cell| found.get(cell) == sent.get(cell)),
                    "{text} {n}"
                );
                for odd in [vec![], vec![0; 3], vec![i16::MIN; 3000], crate::testing::noise(1, 3000)] {
                    assert_eq!(detector.detect_for(&target, &odd).unwrap().len(), odd.len());
                }
            }
        }
    }

    #[test]
    fn the_soft_detector_doubts_the_bits_that_it_gets_wrong() {
        let (sent, cells) = dense_recording(10.0);
        let found = SoftNpml(Npml::new(32).unwrap()).detect(&cells);
        let reliabilities = Bits::postcoded(found.clone()).reliabilities().unwrap().to_vec();
        let is_doubted = |&n: &usize| reliabilities[n] < Reliability::from_log_odds(4.0);
        let wrong = wrong_cells(&sent, &found);
        assert!(wrong.len() > 100 && wrong.iter().filter(|n| is_doubted(n)).count() > wrong.len() * 8 / 10);
        assert!((0..cells.len()).filter(is_doubted).count() < cells.len() / 10);
    }
}
