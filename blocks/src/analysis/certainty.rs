//! How far a finding can be trusted.

use std::fmt;

use serde::Serialize;

/// How far a finding can be trusted. Later is surer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Certainty {
    /// The signal allows other readings as well.
    Guess,
    /// Chance does not explain it, but it rests on little of the signal.
    Likely,
    /// It holds all through the signal that was read.
    Sure,
}

impl Certainty {
    pub(super) fn sure_if(is_sure: bool) -> Self {
        if is_sure { Certainty::Sure } else { Certainty::Likely }
    }
}

impl fmt::Display for Certainty {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Certainty::Guess => "a guess",
            Certainty::Likely => "likely",
            Certainty::Sure => "sure",
        })
    }
}
