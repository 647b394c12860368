//! The registration of each built-in format: what it declares of itself, and the block types that only it uses.
//!
//! May use: `graph`, `registry`, `library`.

/// The format of this name and summary, whose graphs are compiled in from `graphs/NAME`.
macro_rules! built_in {
    ($name:literal, $summary:literal) => {
        Format::new(
            $name,
            $summary,
            include_str!(concat!("../../graphs/", $name, "/record.toml")),
            include_str!(concat!("../../graphs/", $name, "/play.toml")),
        )
    };
}

mod control_track;
mod dcrsi;
mod gcr;
mod half_inch;
mod id1;
mod irig_b;
mod limits;
mod mil2179;
mod multiplexes;
mod sdlt;
mod stanag8mm;
mod video;
mod video8_pcm;
mod vlds;

pub use multiplexes::Multiplex;

use crate::{Format, Mistake, Registry, library};

/// In the order that a probe tries them.
static FORMATS: &[Format] = &[
    id1::FORMAT,
    mil2179::FORMAT,
    stanag8mm::FORMAT,
    dcrsi::FORMAT,
    dcrsi::TYPE_3,
    gcr::FORMAT,
    vlds::B_32,
    vlds::B_64,
    vlds::E_32,
    vlds::E_64,
    sdlt::FORMAT,
    half_inch::PE,
    half_inch::NRZI,
    half_inch::SEVEN_TRACK,
    video::SVHS,
    video::HI8,
    video::VHS,
    video::VIDEO8,
    video8_pcm::FORMAT,
    irig_b::FORMAT,
    dcrsi::LONGITUDINAL,
    control_track::FORMAT,
    vlds::LONGITUDINAL,
];

impl Format {
    /// Every built-in format.
    pub fn all() -> &'static [Format] {
        FORMATS
    }

    /// The built-in format of this name, in any letter case and with or without its hyphens.
    pub fn named(name: &str) -> Result<&'static Format, Mistake> {
        Format::among(FORMATS.iter(), name)
    }
}

impl Registry {
    /// The blocks and the formats that come with tapeflow.
    pub fn standard() -> Self {
        let mut registry = Registry::empty();
        let own_blocks = FORMATS.iter().flat_map(|format| (format.blocks)()).chain(multiplexes::blocks());
        library::all().chain(own_blocks).for_each(|block| registry.register(block.into_standard()));
        FORMATS.iter().for_each(|format| registry.list_format(format));
        registry
    }
}
