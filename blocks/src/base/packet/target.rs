//! The partial response that cells are equalized to.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

const NAMED: [(&str, &[f32]); 3] =
    [("pr4", &[1.0, 0.0, -1.0]), ("epr4", &[1.0, 1.0, -1.0, -1.0]), ("e2pr4", &[1.0, 2.0, 0.0, -2.0, -1.0])];

/// The magnitudes of the taps add up to something in this range, so that 16-bit cells neither clip nor round away.
const REACH: std::ops::RangeInclusive<f32> = 0.25..=16.0;

/// A partial-response target. A cell is ideally Σ taps\[i\] (a\[k−i\] − ½), for a magnetization a of 0 or 1.
///
/// ```
/// use tapeflow_blocks::packet::Target;
///
/// let target: Target = "1, 1, -1, -1".parse()?;
/// assert_eq!((target.to_string().as_str(), target.power()), ("epr4", 1.0));
/// # anyhow::Ok(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Target(Vec<f32>);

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
        Ok(Target(taps))
    }

    /// Its response to one cell.
    pub fn taps(&self) -> &[f32] {
        &self.0
    }

    /// Whether it is 1 − D².
    pub fn is_pr4(&self) -> bool {
        self.0 == NAMED[0].1
    }

    /// The mean square of the cells of random data.
    pub fn power(&self) -> f32 {
        self.0.iter().map(|tap| tap * tap).sum::<f32>() / 4.0
    }
}

/// PR4.
impl Default for Target {
    fn default() -> Self {
        Target(NAMED[0].1.to_vec())
    }
}

/// Reads `pr4`, `epr4`, `e2pr4`, or taps with commas or spaces between them.
impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if let Some((_, taps)) = NAMED.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Ok(Target(taps.to_vec()));
        }
        let list = text.trim_matches(['[', ']', '(', ')']).replace('−', "-");
        let taps = list.split([',', ' ']).filter(|tap| !tap.is_empty()).map(|tap| tap.parse().ok());
        let taps = taps.collect::<Option<_>>();
        Target::new(taps.with_context(|| format!("`{text}` is not pr4, epr4, e2pr4 or taps like 1,1,-1,-1"))?)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match NAMED.iter().find(|(_, taps)| *taps == self.0) {
            Some((name, _)) => f.write_str(name),
            None => f.write_str(&self.0.iter().map(f32::to_string).collect::<Vec<_>>().join(",")),
        }
    }
}
