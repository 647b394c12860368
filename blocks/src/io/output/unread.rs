//! Stretches of a capture that carry a signal and gave no output.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// What an unread stretch looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Likeness {
    /// It has the level and the spectrum of the tracks beside it.
    SameRecording,
    /// It has another level or spectrum.
    OtherRecording,
    /// Its envelope is constant, as that of a tone or of FM video is.
    Carrier,
    /// The capture has a gap here, before its first track or after its last.
    LostSamples,
}

impl std::fmt::Display for Likeness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Likeness::SameRecording => "more of the same recording",
            Likeness::OtherRecording => "another recording, or a faint one",
            Likeness::Carrier => "a tone or an FM carrier",
            Likeness::LostSamples => "lost samples, which may have held tracks",
        })
    }
}

/// A stretch that carries a signal and gave no output.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unread {
    /// Which of several captures it lies in, counted from 0.
    pub capture: usize,
    /// Which of the channels that are read it lies on, if there are several and it lies on only one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<usize>,
    /// That channel has given no output at all, so this is no part of what lies on another.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_apart: bool,
    /// The capture's channels before those that are read, which a message counts too.
    #[serde(skip)]
    #[doc(hidden)]
    pub channels_before: usize,
    /// Where it starts.
    pub sample: u64,
    /// Its length.
    pub samples: u64,
    /// What it looks like.
    pub looks_like: Likeness,
    /// The format that plays it, if one was found.
    pub format: Option<String>,
}

impl Unread {
    /// Its samples.
    pub fn range(&self) -> Range<u64> {
        self.sample..self.sample.saturating_add(self.samples)
    }

    /// Lengthens it to cover a later one too.
    pub(super) fn take_in(&mut self, later: &Unread) {
        self.samples = self.range().end.max(later.range().end).saturating_sub(self.sample);
        self.channel = self.channel.filter(|_| self.channel == later.channel);
    }
}

impl std::fmt::Display for Unread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Range { start, end } = self.range();
        write!(f, "samples {start} to {end}")?;
        let channel = self.channel.map(|channel| self.channels_before + channel);
        if let Some(channel) = channel {
            write!(f, " on channel {channel}")?;
        }
        if self.capture > 0 {
            write!(f, " of capture {}", self.capture + 1)?;
        }
        match &self.format {
            Some(format) => {
                write!(
                    f,
                    ": {format}, which plays with -f {format} --start {start} --length {}",
                    self.samples
                )?;
                channel.map_or(Ok(()), |channel| write!(f, " --channel {channel}"))
            }
            None => write!(f, ": it looks like {}", self.looks_like),
        }
    }
}
