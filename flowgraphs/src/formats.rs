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
    /// What is still needed to be sure of reading a real tape, if it is provisional.
    pub missing: Option<&'static str>,
    /// The file of tapeflow's own values for that, which a user can replace.
    pub tables: Option<&'static str>,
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
            missing: None,
            tables: None,
            record_toml: include_str!(concat!("../graphs/", $name, "/record.toml")),
            play_toml: include_str!(concat!("../graphs/", $name, "/play.toml")),
        }
    };
}

const fn vlds(channels: usize, format: Format) -> Format {
    let missing = "the 5/6 code table, the 8 to 5 conversion and how the channels share the data, from Metrum's specification 16829019";
    Format {
        channels,
        missing: Some(missing),
        tables: Some(tapeflow_blocks::formats::vlds::TABLES),
        ..format
    }
}

const fn lacking(missing: &'static str, format: Format) -> Format {
    Format { missing: Some(missing), ..format }
}

#[rustfmt::skip]
const FORMATS: &[Format] = &[
    format_named!("id1", "ID-1, 19 mm helical scan (STANAG 7024 Annex A)",
        "the standard's vectors and independent synthetic captures; no real tape", false),
    format_named!("mil2179", "MIL-STD-2179A, 19 mm helical scan",
        "the standard's vectors and an independent synthetic capture; no real tape", false),
    lacking("the layout of the ATF areas, for the tracking error only",
        format_named!("stanag8mm", "8 mm digital (STANAG 7024 Annex B); its ATF areas are provisional",
        "the standard's vectors and an independent synthetic capture; no real tape", false)),
    format_named!("dcrsi", "DCRsi, transverse scan (STANAG 7024 Annex D)",
        "the standard's tables and an independent synthetic capture; no real tape", false),
    Format { channels: 2, ..lacking("the order of its two channels",
        format_named!("dcrsi240", "DCRsi type 3, on two channels; their order is provisional",
        "`dcrsi` for each channel, and otherwise only itself", false)) },
    Format { channels: 9, ..format_named!("gcr6250", "nine-track GCR at 6250 bytes an inch (ISO 5652), to and from SIMH .tap",
        "rows off a real tape, independent synthetic captures and readtape; no real signal, and no outside vector for its CRCs", false) },
    vlds(2, format_named!("vlds32", "VLDS at 32 Mbit/s, B format, on two channels (IRIG 106, 6.6); provisional",
        "the standard's tables and track lengths; no real tape", false)),
    vlds(2, format_named!("vlds64", "VLDS at 64 Mbit/s, B format; provisional",
        "the standard's tables and track lengths; no real tape", false)),
    vlds(1, format_named!("vlds32e", "the E format of vlds32, on one channel; provisional",
        "the standard's tables and track lengths; no real tape", false)),
    vlds(1, format_named!("vlds64e", "the E format of vlds64; provisional",
        "the standard's tables and track lengths; no real tape", false)),
    Format { channels: 8, tables: Some(tapeflow_blocks::formats::sdlt::TABLES), ..lacking(
        "the scrambler, the postamble, both CRCs, the ECC and the 32/33 code for three or more zero nibbles, from the standard's figures and annexes C to E",
        format_named!("sdlt1", "Super DLT 1 (ISO/IEC 22051), to and from SIMH .tap; provisional",
        "a block spelled out from the standard's figures; no real tape", false)) },
    format_named!("svhs", "S-VHS, NTSC and PAL, with FM sound (STANAG 7024 Annex C)",
        "vhs-decode, and real decoded fields; no real signal", false),
    format_named!("hi8", "Hi8, NTSC and PAL, with FM sound and tracking pilots (STANAG 7024 Annex B)",
        "vhs-decode, and real decoded fields; no real signal", false),
    format_named!("vhs", "plain VHS",
        "vhs-decode, and 13 lines of a real signal", false),
    format_named!("video8", "plain 8 mm video",
        "only itself", false),
    format_named!("irig-b", "IRIG-B time code, to and from CSV",
        "a real recording off analogue tape", true),
    format_named!("dcrsi-longitudinal", "DCRsi's longitudinal data track, to and from CSV",
        "the standard's tables, and otherwise only itself", true),
    lacking("the order of the bits in a servo word",
        format_named!("control-track", "servo words and DCRsi's square wave, to and from CSV; the bit order is provisional",
        "only itself", true)),
    Format { channels: 2, ..format_named!("vlds-longitudinal", "the servo and filemark tracks of VLDS, to and from CSV",
        "only itself", true) },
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

    /// Whether it holds a picture.
    pub(crate) fn is_video(&self) -> bool {
        self.play().blocks.values().any(|block| block.kind == "video_sink")
    }

    /// Whether one block reads all its channels, as frames.
    pub(crate) fn reads_frames(&self) -> bool {
        self.play().blocks.values().any(|block| block.params.contains_key("channels"))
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
