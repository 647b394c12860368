//! The built-in formats. Each is two graph files, compiled in.

use crate::{Graph, Mistake};

/// A format that can be recorded and played.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Format {
    /// What `-f` calls it.
    pub name: &'static str,
    /// What it is.
    pub summary: &'static str,
    /// What it has been checked against.
    pub evidence: &'static str,
    /// The graph file that records it.
    pub record_toml: &'static str,
    /// The graph file that plays it.
    pub play_toml: &'static str,
}

macro_rules! format_named {
    ($name:literal, $summary:literal, $evidence:literal) => {
        Format {
            name: $name,
            summary: $summary,
            evidence: $evidence,
            record_toml: include_str!(concat!("../graphs/", $name, "/record.toml")),
            play_toml: include_str!(concat!("../graphs/", $name, "/play.toml")),
        }
    };
}

const FORMATS: &[Format] = &[
    format_named!(
        "id1",
        "ID-1, 19 mm helical scan (STANAG 7024 Annex A)",
        "the standard's vectors and independent synthetic captures; no real tape"
    ),
    format_named!("irig-b", "IRIG-B time code, to and from CSV", "a real recording off analogue tape"),
];

impl Format {
    /// Every format.
    pub fn all() -> &'static [Format] {
        FORMATS
    }

    /// The format of this name, in any letter case and with or without its hyphens.
    pub fn named(name: &str) -> Result<&'static Format, Mistake> {
        let bare = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
        let unknown = || {
            Mistake::new(format!("there is no format `{name}`"))
                .suggest(name, FORMATS.iter().map(|format| format.name))
        };
        FORMATS.iter().find(|format| bare(format.name) == bare(name)).ok_or_else(unknown)
    }

    /// The graph from data to a capture.
    pub fn record(&self) -> Graph {
        Graph::built_in(self.record_toml)
    }

    /// The graph from a capture to data.
    pub fn play(&self) -> Graph {
        Graph::built_in(self.play_toml)
    }
}
