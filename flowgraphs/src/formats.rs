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
    /// It is a slow track along the tape's edge, which plays to CSV.
    pub is_longitudinal: bool,
    /// The channels of a capture that it takes.
    pub channels: usize,
}

macro_rules! format_named {
    ($name:literal, $summary:literal, $evidence:literal, $is_longitudinal:literal) => {
        Format {
            name: $name,
            summary: $summary,
            evidence: $evidence,
            is_longitudinal: $is_longitudinal,
            channels: 1,
            record_toml: include_str!(concat!("../graphs/", $name, "/record.toml")),
            play_toml: include_str!(concat!("../graphs/", $name, "/play.toml")),
        }
    };
}

#[rustfmt::skip]
const FORMATS: &[Format] = &[
    format_named!("id1", "ID-1, 19 mm helical scan (STANAG 7024 Annex A)",
        "the standard's vectors and independent synthetic captures; no real tape", false),
    format_named!("mil2179", "MIL-STD-2179A, 19 mm helical scan",
        "the standard's vectors and an independent synthetic capture; no real tape", false),
    format_named!("stanag8mm", "8 mm digital (STANAG 7024 Annex B); its ATF areas are provisional",
        "the standard's vectors and an independent synthetic capture; no real tape", false),
    format_named!("dcrsi", "DCRsi, transverse scan (STANAG 7024 Annex D)",
        "the standard's tables and an independent synthetic capture; no real tape", false),
    Format { channels: 2, ..format_named!("dcrsi240", "DCRsi type 3, on two channels; their order is provisional",
        "`dcrsi` for each channel, and otherwise only itself", false) },
    Format { channels: 9, ..format_named!("gcr6250", "nine-track GCR at 6250 bytes an inch (ISO 5652), to and from SIMH .tap",
        "rows off a real tape, independent synthetic captures and readtape; no real signal, and no outside vector for its CRCs", false) },
    format_named!("irig-b", "IRIG-B time code, to and from CSV",
        "a real recording off analogue tape", true),
    format_named!("dcrsi-longitudinal", "DCRsi's longitudinal data track, to and from CSV",
        "the standard's tables, and otherwise only itself", true),
    format_named!("control-track", "servo words and DCRsi's square wave, to and from CSV; the bit order is provisional",
        "only itself", true),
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

    /// Whether its channels are tracks across the tape, which are read together.
    pub fn has_parallel_tracks(&self) -> bool {
        self.channels > 2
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
