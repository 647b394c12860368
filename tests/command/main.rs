//! End-to-end tests, through the command.
//!
//! Those marked `#[ignore]` need the captures in `../shared`, or tools beyond Rust. `.ci/run` runs them too.

mod analysis;
mod bench;
mod captures;
mod compare;
mod conformance;
mod conventions;
mod damage;
mod dcrsi;
mod design;
mod detection;
#[cfg(feature = "soapy")]
mod device;
mod digitizers;
mod failures;
mod faint;
#[cfg(unix)]
mod faults;
mod features;
mod gcr_files;
mod gcr_independent;
mod gcr_range;
mod graphs;
mod half_inch;
mod half_inch_independent;
mod heads;
mod html;
mod images;
mod independent;
mod irig_b;
mod live;
mod longitudinal;
mod made_up;
mod manual;
mod multiplexes;
#[cfg(unix)]
mod mutation;
mod nine_track;
mod operator;
mod outside_format;
mod own_formats;
mod own_real;
mod own_sparse;
mod parts;
mod passes;
#[cfg(feature = "soapy")]
#[path = "../soapy/plugin.rs"]
mod plugin;
mod range;
mod recorder;
mod released;
mod saleae;
mod sdlt;
mod sectors;
mod shortcuts;
mod stored;
mod stretches;
mod support;
mod taps;
mod targets;
mod tracking;
mod usage;
mod video;
mod video_independent;
mod video_measures;
mod video_parts;
mod video_sound;
mod vlds;
mod whole_tape;
