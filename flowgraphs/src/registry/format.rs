//! What a format declares of itself.

use serde::{Deserialize, Serialize};
use tapeflow_blocks::capture::Container;

use super::{BlockType, Limit, Role};
use crate::graph::{Graph, Mistake};

/// The kind of unit that an output is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Content {
    /// Tracks or scans, as a stream of bytes.
    Bytes,
    /// Blocks and tape marks, as a SIMH image.
    Records,
    /// A picture.
    Fields,
}

impl Content {
    pub(crate) const ALL: [Content; 3] = [Content::Bytes, Content::Records, Content::Fields];

    /// That of the sinks which write it.
    pub(crate) fn role(self) -> Role {
        match self {
            Content::Bytes => Role::BYTE_OUTPUT,
            Content::Records => Role::RECORD_OUTPUT,
            Content::Fields => Role::FIELD_OUTPUT,
        }
    }
}

/// A tape that shows what a format's codes can do.
#[derive(Clone, Copy, Debug)]
pub struct Demonstration {
    /// The format's name in a sentence.
    pub title: &'static str,
    /// The data, which fills whole tracks.
    pub bytes: usize,
    /// What is set in a worn tape's model.
    pub settings: &'static [[&'static str; 3]],
    /// The faults of that tape, in words.
    pub wear: &'static str,
}

/// Another reading of a format's standard, in which the usual graph finds no track at all.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    /// The point, and this reading of it in words.
    pub(crate) name: &'static str,
    pub(crate) words: &'static str,
    /// Each a block, a parameter and a value.
    pub(crate) settings: &'static [[&'static str; 3]],
}

/// A format that can be recorded and played: two graphs, and any block types of its own.
///
/// [`Registry::register_format`](crate::Registry::register_format) adds one. Its graphs then get detection, passes,
/// parts and the report from the roles of their blocks. `tests/command/outside_format.rs` has a whole one.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Format {
    /// What `-f` calls it.
    pub name: &'static str,
    /// What it is.
    pub summary: &'static str,
    /// What it has been checked against.
    pub evidence: &'static str,
    /// What is still needed to be sure of reading a real tape, if it is provisional.
    pub missing: Option<&'static str>,
    /// The points that no check can settle, so that each run rests on a parameter.
    pub guesses: &'static [&'static str],
    /// The file of tapeflow's own values for what is missing, which a user can replace.
    pub tables: Option<&'static str>,
    /// The graph file that records it.
    pub record_toml: &'static str,
    /// The graph file that plays it.
    pub play_toml: &'static str,
    /// It is a slow track along the tape's edge, which plays to CSV.
    pub is_longitudinal: bool,
    /// The channels of a capture that it takes.
    pub channels: usize,
    /// What `tapeflow demo` records, in the first format that has any.
    #[doc(hidden)]
    pub demonstration: Option<Demonstration>,
    pub(crate) blocks: fn() -> Vec<BlockType>,
    pub(crate) is_video: bool,
    /// The format that its graph falls back on, since one cassette may hold both.
    pub(crate) fallback: Option<&'static str>,
    /// What its standard requires of a tape. The error rates are measured without one too.
    pub(crate) limits: &'static [Limit],
    pub(crate) other_reading: Option<Reading>,
    /// The format that each of its channels is by itself, if each has a source of its own.
    pub(crate) each_channel: Option<&'static str>,
    /// The kinds of capture that hold nothing else, if they have about its channels.
    pub(crate) containers: &'static [Container],
    /// Its place among the built-in setups of the recorder.
    pub(crate) recorder_setup: Option<u64>,
}

impl Format {
    /// A format of one channel, with the text of its two graph files. It has been checked only against itself.
    pub const fn new(
        name: &'static str,
        summary: &'static str,
        record_toml: &'static str,
        play_toml: &'static str,
    ) -> Self {
        Format {
            name,
            summary,
            evidence: "only itself",
            missing: None,
            guesses: &[],
            tables: None,
            record_toml,
            play_toml,
            is_longitudinal: false,
            channels: 1,
            demonstration: None,
            blocks: Vec::new,
            is_video: false,
            fallback: None,
            limits: &[],
            other_reading: None,
            each_channel: None,
            containers: &[],
            recorder_setup: None,
        }
    }

    /// Says what it has been checked against.
    pub const fn checked_against(self, evidence: &'static str) -> Self {
        Format { evidence, ..self }
    }

    /// Its capture has so many channels, which one block reads as frames.
    pub const fn of_channels(self, channels: usize) -> Self {
        Format { channels, ..self }
    }

    /// Gives the block types that only it uses.
    pub const fn with_blocks(self, blocks: fn() -> Vec<BlockType>) -> Self {
        Format { blocks, ..self }
    }

    pub(crate) fn among(
        formats: impl Iterator<Item = &'static Format> + Clone,
        name: &str,
    ) -> Result<&'static Format, Mistake> {
        let bare = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
        let names = formats.clone().map(|format| format.name);
        let unknown = || Mistake::new(format!("there is no format `{name}`")).suggest(name, names);
        formats.into_iter().find(|format| bare(format.name) == bare(name)).ok_or_else(unknown)
    }

    /// Whether its channels are tracks across the tape, which are read together.
    pub fn has_parallel_tracks(&self) -> bool {
        self.channels > 2
    }

    /// Whether one block reads all its channels, as frames.
    pub(crate) fn reads_frames(&self) -> bool {
        self.channels > 1 && self.each_channel.is_none()
    }

    /// The graph from data to a capture. It panics on one that a registry would have refused.
    pub fn record(&self) -> Graph {
        Graph::built_in(self.record_toml)
    }

    /// The graph from a capture to data. It panics on one that a registry would have refused.
    pub fn play(&self) -> Graph {
        Graph::built_in(self.play_toml)
    }
}
