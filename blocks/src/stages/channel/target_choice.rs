//! The target that a user asks an equalizer for.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

use crate::packet::Target;

const GENERALIZED: &str = "gpr";

/// Those of `gpr` without a number. Its trellis has 16 states, and more gain little at the densities of tape.
const USUAL_TAPS: usize = 5;

/// A fixed target, or a generalized partial response (GPR) that is fitted to each packet under the monic constraint.
///
/// ```
/// use tapeflow_blocks::channel::TargetChoice;
///
/// assert_eq!("gpr".parse::<TargetChoice>()?, TargetChoice::generalized(5)?);
/// assert_eq!("1,1,-1,-1".parse::<TargetChoice>()?.fixed(), Some("epr4".parse()?));
/// # anyhow::Ok(())
/// ```
#[doc(alias = "GPR")]
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TargetChoice {
    fixed: Option<Target>,
    taps: usize,
}

impl TargetChoice {
    /// The target of so many `taps`, the first of them 1, that leaves the least mean square error.
    pub fn generalized(taps: usize) -> Result<Self> {
        ensure!(
            (2..=Target::MOST_TAPS).contains(&taps),
            "a generalized target has 2 to {} taps",
            Target::MOST_TAPS
        );
        Ok(TargetChoice { fixed: None, taps })
    }

    /// The target, unless it is to be fitted.
    pub fn fixed(&self) -> Option<Target> {
        self.fixed
    }

    /// Whether it is fixed as 1 − D².
    pub fn is_pr4(&self) -> bool {
        self.fixed.is_some_and(|target| target.is_pr4())
    }

    pub(super) fn taps(&self) -> usize {
        self.taps
    }
}

impl From<Target> for TargetChoice {
    fn from(target: Target) -> Self {
        TargetChoice { fixed: Some(target), taps: target.taps().len() }
    }
}

/// PR4.
impl Default for TargetChoice {
    fn default() -> Self {
        Target::default().into()
    }
}

/// Reads `gpr`, `gpr` with a number of taps, or any [`Target`].
impl FromStr for TargetChoice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().strip_prefix(GENERALIZED) {
            Some("") => TargetChoice::generalized(USUAL_TAPS),
            Some(taps) => TargetChoice::generalized(
                taps.parse().ok().with_context(|| format!("`{text}` is not like gpr or gpr7"))?,
            ),
            None => Ok(text.parse::<Target>()?.into()),
        }
    }
}

impl fmt::Display for TargetChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.fixed {
            Some(target) => target.fmt(f),
            None => write!(f, "{GENERALIZED}{}", self.taps),
        }
    }
}
