//! Tracks that a logic analyser took after a drive's comparators.

use std::borrow::Cow;

use super::LANES;

/// Two levels that are nearer than this are a digitizer that flickers by a step.
const LEAST_SWING: u16 = 2048;
const TOGGLED_LEVEL: i16 = 8192;

/// The edges that stand for transitions. With one kind alone, a transition is a pulse.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Edges {
    Both,
    Rising,
    Falling,
}

impl Edges {
    pub(super) fn include(self, before: i16, after: i16) -> bool {
        match self {
            Edges::Both => after != before,
            Edges::Rising => after > before,
            Edges::Falling => after < before,
        }
    }
}

/// Whether no track of these frames has more than two levels, far apart.
pub(super) fn is_logic(samples: &[i16], tracks: usize) -> bool {
    (0..tracks.min(samples.len())).all(|track| {
        let first = samples[track];
        let mut others = samples[track..].iter().step_by(tracks).filter(|&&sample| sample != first);
        others.next().is_none_or(|second| {
            second.abs_diff(first) >= LEAST_SWING && others.all(|sample| sample == second)
        })
    })
}

/// A flip-flop on each track, which turns pulses into the magnetization.
#[derive(Clone, Debug, Default)]
pub(super) struct Toggle {
    last: [Option<i16>; LANES],
    is_high: [bool; LANES],
}

impl Toggle {
    /// The next frames. Where both edges count, they are as they came.
    pub(super) fn levels<'a>(&mut self, samples: &'a [i16], tracks: usize, edges: Edges) -> Cow<'a, [i16]> {
        if edges == Edges::Both {
            return samples.into();
        }
        let level = |(&sample, track): (&i16, usize)| {
            let last = self.last[track].replace(sample);
            self.is_high[track] ^= last.is_some_and(|last| edges.include(last, sample));
            if self.is_high[track] { TOGGLED_LEVEL } else { -TOGGLED_LEVEL }
        };
        samples.iter().zip((0..tracks).cycle()).map(level).collect()
    }
}
