//! The video formats, which are graphs of general blocks alone.

use crate::Format;

pub(super) const SVHS: Format = Format {
    limits: super::limits::SVHS,
    evidence: "vhs-decode, and real decoded fields; no real signal",
    is_video: true,
    fallback: Some("vhs"),
    ..built_in!("svhs", "S-VHS, NTSC and PAL, with FM sound (STANAG 7024 Annex C)")
};

pub(super) const HI8: Format = Format {
    limits: super::limits::HI8,
    evidence: "vhs-decode, and real decoded fields; no real signal",
    is_video: true,
    fallback: Some("video8"),
    ..built_in!("hi8", "Hi8, NTSC and PAL, with FM sound and tracking pilots (STANAG 7024 Annex B)")
};

pub(super) const VHS: Format = Format {
    evidence: "vhs-decode, and 13 lines of a real signal",
    is_video: true,
    fallback: Some("svhs"),
    ..built_in!("vhs", "plain VHS")
};

pub(super) const VIDEO8: Format =
    Format { is_video: true, fallback: Some("hi8"), ..built_in!("video8", "plain 8 mm video") };
