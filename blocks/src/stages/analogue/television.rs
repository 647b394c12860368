//! What a piece of signal can be marked with: its television system, and its sync pulses.

use std::ops::Range;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

/// The lines of a picture. SECAM has those of PAL, and PAL-M those of NTSC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum System {
    /// 525 lines.
    Ntsc,
    /// 625 lines.
    Pal,
}

/// How a tape carries colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING-KEBAB-CASE")]
#[non_exhaustive]
pub enum ColourSystem {
    /// In quadrature, on 525 lines.
    Ntsc,
    /// The same with V turned over from line to line, on 625.
    Pal,
    /// PAL on 525 lines.
    PalM,
    /// U and V by turns, on an FM carrier whose frequency is divided by four.
    Secam,
    /// The same carrier, mixed down as PAL's is.
    Mesecam,
}

impl ColourSystem {
    /// `ntsc`, `pal`, `pal-m`, `secam` or `mesecam`, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        serde_json::from_value(name.to_uppercase().into()).ok()
    }

    pub(crate) fn name(self) -> String {
        serde_json::to_value(self).ok().and_then(|name| name.as_str().map(str::to_owned)).unwrap_or_default()
    }

    /// The lines that it has.
    pub fn system(self) -> System {
        if matches!(self, ColourSystem::Ntsc | ColourSystem::PalM) { System::Ntsc } else { System::Pal }
    }

    pub(crate) fn usual(system: System) -> Self {
        if system == System::Ntsc { ColourSystem::Ntsc } else { ColourSystem::Pal }
    }

    /// Whether V is turned over from line to line.
    pub(crate) fn swings(self) -> bool {
        matches!(self, ColourSystem::Pal | ColourSystem::PalM)
    }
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
        let widths = [
            (PulseKind::Equalizing, 1.5..3.1),
            (PulseKind::Line, 3.1..8.0),
            (PulseKind::Broad, 15.0..f64::INFINITY),
        ];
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

/// What a sync separator has found, in order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Syncs {
    pub(crate) pulses: Vec<Pulse>,
    /// The times at which the signal stays at the tip for longer than a line's sync does.
    pub(crate) lows: Vec<Range<f64>>,
}

impl Syncs {
    pub(crate) fn extend(&mut self, later: &Syncs) {
        self.pulses.extend_from_slice(&later.pulses);
        self.lows.extend_from_slice(&later.lows);
    }

    pub(crate) fn forget_before(&mut self, time: f64) {
        self.pulses.drain(..self.pulses.partition_point(|pulse| pulse.time < time));
        self.lows.drain(..self.lows.partition_point(|low| low.end < time));
    }
}

/// Which of a graph's two demodulators has found the sync. A cassette may hold both VHS and S-VHS, or Video8 and Hi8.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum LumaBand {
    #[default]
    Usual,
    Fallback,
}
