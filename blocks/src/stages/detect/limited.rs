//! Viterbi detection that uses a code's run-length limits.

use anyhow::Result;

use super::trellis::Trellis;
use super::{Detector, Pr4Viterbi, Viterbi, ensure_pr4, levels};
use crate::dsp::Isa;
use crate::packet::{Bits, RunLimits, Target};

/// The Viterbi detector for PR4 or EPR4, on a trellis without the branches that the code cannot give.
#[derive(Clone, Copy, Debug)]
pub struct RunLimited {
    is_extended: bool,
    runs: RunLimits,
}

impl RunLimited {
    /// For PR4, 1 − D².
    pub fn pr4(runs: RunLimits) -> Self {
        RunLimited { is_extended: false, runs }
    }

    /// For EPR4, (1 + D)(1 − D²).
    pub fn epr4(runs: RunLimits) -> Self {
        RunLimited { is_extended: true, runs }
    }
}

impl Detector for RunLimited {
    fn detect(&self, cells: &[i16]) -> Bits {
        if !self.is_extended && self.runs.shortest == 1 {
            return Pr4Viterbi.detect(cells);
        }
        let mut signal = levels(cells);
        let mut target = &[1.0, 0.0, -1.0][..];
        if self.is_extended {
            (1..signal.len()).rev().for_each(|k| signal[k] += signal[k - 1]);
            target = &[1.0, 1.0, -1.0, -1.0];
        }
        Trellis::linear(target).within(self.runs).likeliest(Isa::current(), &signal)
    }

    fn detect_for(&self, target: &Target, cells: &[i16]) -> Result<Bits> {
        if self.is_extended && target.is_epr4() {
            return Viterbi::default().within(self.runs).detect_for(target, cells);
        }
        ensure_pr4(target)?;
        Ok(self.detect(cells))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::detect::{Npml, SoftNpml};
    use crate::medium::IdealChannel;
    use crate::testing::{runs_of, with_runs};

    #[test]
    fn the_limits_take_out_errors_and_leave_no_run_that_is_too_short() {
        let runs = RunLimits::new(3, Some(11)).unwrap();
        let sent = with_runs(1, runs, 100_000);
        let cells = IdealChannel::new(9.0, 1).read(&sent, 0);
        let errors = |found: &Bits| (64..99_000).filter(|&n| found.get(n) != sent.get(n)).count();
        let npml = Npml::new(8).unwrap();
        let pairs: [[&dyn Detector; 2]; 4] = [
            [&Pr4Viterbi, &RunLimited::pr4(runs)],
            [&RunLimited::epr4(RunLimits::NONE), &RunLimited::epr4(runs)],
            [&npml, &npml.within(runs)],
            [&SoftNpml(npml), &SoftNpml(npml.within(runs))],
        ];
        for pair in pairs {
            let [free, limited] = pair.map(|detector| detector.detect(&cells));
            assert!(errors(&limited) < errors(&free), "{} {}", errors(&limited), errors(&free));
            assert!(runs_of(&limited)[2..].iter().all(|&run| run >= 3));
        }
    }
}
