//! The partial response that cells are equalized to.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Error, Result, ensure};

use super::{Bits, Cells, Origin, Packet};

const NAMED: [(&str, &[f32]); 3] =
    [("pr4", &[1.0, 0.0, -1.0]), ("epr4", &[1.0, 1.0, -1.0, -1.0]), ("e2pr4", &[1.0, 2.0, 0.0, -2.0, -1.0])];

/// The magnitudes of the taps add up to something in this range, so that 16-bit cells neither clip nor round away.
const REACH: std::ops::RangeInclusive<f32> = 0.25..=32.0;

/// A partial-response target. A cell is ideally Σ taps\[i\] (a\[k−i\] − ½), for a magnetization a of 0 or 1.
///
/// ```
/// use tapeflow_blocks::packet::Target;
///
/// let target: Target = "1, 1, -1, -1".parse()?;
/// assert_eq!((target.to_string().as_str(), target.power()), ("epr4", 1.0));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    padded: [f32; Target::MOST_TAPS],
    len: usize,
}

impl Target {
    /// They make a trellis of 256 states.
    pub const MOST_TAPS: usize = 9;

    /// The first tap weighs the latest cell.
    pub fn new(taps: Vec<f32>) -> Result<Self> {
        ensure!((1..=Self::MOST_TAPS).contains(&taps.len()), "a target has 1 to {} taps", Self::MOST_TAPS);
        ensure!(
            REACH.contains(&taps.iter().map(|tap| tap.abs()).sum()),
            "the magnitudes of a target's taps must add up to between {} and {}",
            REACH.start(),
            REACH.end()
        );
        ensure!(taps[0] != 0.0, "a target's first tap cannot be zero");
        Ok(Target::unchecked(&taps))
    }

    fn unchecked(taps: &[f32]) -> Self {
        Target { padded: std::array::from_fn(|n| taps.get(n).copied().unwrap_or(0.0)), len: taps.len() }
    }

    /// Its response to one cell.
    pub fn taps(&self) -> &[f32] {
        &self.padded[..self.len]
    }

    /// Whether it is 1 − D².
    pub fn is_pr4(&self) -> bool {
        self.taps() == NAMED[0].1
    }

    /// Whether it is (1 + D)(1 − D²).
    #[doc(hidden)]
    pub fn is_epr4(&self) -> bool {
        self.taps() == NAMED[1].1
    }

    /// The mean square of the cells of random data.
    pub fn power(&self) -> f32 {
        self.taps().iter().map(|tap| tap * tap).sum::<f32>() / 4.0
    }

    /// The ideal cell for each of these bits. The magnetization before them is 0.
    pub(crate) fn cells_of(&self, magnetization: &Bits) -> Vec<f32> {
        let ideal = |pattern: usize| {
            self.taps().iter().enumerate().map(|(lag, tap)| tap * ((pattern >> lag & 1) as f32 - 0.5)).sum()
        };
        let table: Vec<f32> = (0..1 << self.len).map(ideal).collect();
        let mut pattern = 0;
        let cell = |bit: bool| {
            pattern = (2 * pattern + usize::from(bit)) & (table.len() - 1);
            table[pattern]
        };
        magnetization.iter().map(cell).collect()
    }
}

impl Origin {
    /// Says what the packet's new cells are equalized to, and forgets what was detected in any earlier ones.
    pub(crate) fn set_target(&mut self, target: Target) {
        self.target = (!target.is_pr4()).then(|| target.into());
        self.detection = None;
    }

    /// Keeps what was decided on these cells, for the stages that measure the signal. They take any reliabilities as
    /// evidence, and measure on PR4 cells.
    pub(crate) fn set_detection(&mut self, cells: Cells, decided: Bits) {
        self.detection = match self.target {
            None => Some((cells, decided).into()),
            // A target that does not suit the head makes reliabilities too bold to count.
            Some(_) => {
                self.detection.take().map(|first| (Arc::unwrap_or_clone(first).0, decided.hard()).into())
            }
        };
    }
}

impl Packet<Cells> {
    /// What its cells are equalized to.
    pub fn target(&self) -> Target {
        self.origin.target.as_deref().copied().unwrap_or_default()
    }

    /// Its cells, or with another target those that the read channel steered by. There are none without a read channel.
    pub(crate) fn pr4_cells(&self) -> &[i16] {
        match (&self.origin.target, self.origin.detection.as_deref()) {
            (None, _) => &self.payload.0,
            (Some(_), Some((Cells(cells), _))) => cells,
            (Some(_), None) => &[],
        }
    }
}

/// PR4.
impl Default for Target {
    fn default() -> Self {
        Target::unchecked(NAMED[0].1)
    }
}

/// Reads `pr4`, `epr4`, `e2pr4`, or taps with commas or spaces between them.
impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if let Some((_, taps)) = NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Ok(Target::unchecked(taps));
        }
        let list = text.trim_matches(['[', ']', '(', ')']).replace('−', "-");
        let taps = list.split([',', ' ']).filter(|tap| !tap.is_empty()).map(|tap| tap.parse().ok());
        let taps = taps.collect::<Option<_>>();
        Target::new(taps.with_context(|| format!("`{text}` is not pr4, epr4, e2pr4 or taps like 1,1,-1,-1"))?)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.iter().find(|(_, taps)| *taps == self.taps()) {
            Some((name, _)) => f.write_str(name),
            None => f.write_str(&self.taps().iter().map(f32::to_string).collect::<Vec<_>>().join(",")),
        }
    }
}
