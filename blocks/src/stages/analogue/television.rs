//! What a piece of signal can be marked with: its television system, and its sync pulses.

use anyhow::{Result, bail};

/// The lines and the colour of a picture. SECAM has the lines of PAL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum System {
    /// 525 lines.
    Ntsc,
    /// 625 lines.
    Pal,
}

/// A number that may differ between NTSC and PAL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BySystem([f64; 2]);

impl BySystem {
    /// From one number for both, or NTSC's and PAL's.
    pub fn new(values: &[f64]) -> Result<Self> {
        match *values {
            [both] => Ok(both.into()),
            [ntsc, pal] => Ok(BySystem([ntsc, pal])),
            _ => bail!("it takes one number, or one for NTSC and one for PAL"),
        }
    }

    /// NTSC's, while the system is not known.
    pub fn of(self, system: Option<System>) -> f64 {
        self.0[usize::from(system == Some(System::Pal))]
    }
}

impl From<f64> for BySystem {
    fn from(both: f64) -> Self {
        BySystem([both; 2])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PulseKind {
    Equalizing,
    Line,
    Broad,
}

impl PulseKind {
    pub(crate) fn seconds(self) -> f64 {
        [2.33e-6, 4.7e-6, 27.2e-6][self as usize]
    }

    pub(crate) fn of(seconds: f64) -> Option<PulseKind> {
        let widths =
            [(PulseKind::Equalizing, 1.5..3.4), (PulseKind::Line, 3.4..6.4), (PulseKind::Broad, 24.0..30.5)];
        widths.into_iter().find(|(_, range)| range.contains(&(seconds * 1e6))).map(|(kind, _)| kind)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pulse {
    /// That of its leading edge, in seconds.
    pub(crate) time: f64,
    pub(crate) kind: PulseKind,
    /// The level of the sync tips around it.
    pub(crate) tip: f32,
}
