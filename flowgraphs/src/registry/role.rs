//! The parts that blocks play. A job asks for a role, never for a name.

use super::{Plan, Registry, Step, released};
use crate::graph::Graph;

/// A part that a block plays in a graph. Options such as `--detector` act on each block that has their role.
///
/// ```
/// use tapeflow_flowgraphs::{Registry, Role};
///
/// assert!(Registry::standard().in_role(Role::DETECTOR).any(|block| block.name() == "npml"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role(&'static str);

impl Role {
    /// It equalizes and recovers the clock. The eye is drawn from its cells, and an attempt calls it `channel`.
    pub const READ_CHANNEL: Role = Role("channel");
    /// It decides the magnetization. `--detector` replaces it, and an attempt calls it `detector`.
    pub const DETECTOR: Role = Role("detector");
    /// It marks the frames. An attempt calls it `sync`.
    pub const SYNC_SEARCH: Role = Role("sync");
    /// It gives tracks or records in the order of the tape. Several passes are joined after it.
    pub const ORDER: Role = Role("order");
    /// In a recording, it gives the magnetization. A `.bits` file gets that of the last such block before the head.
    pub const MAGNETIZATION: Role = Role("magnetization");
    /// It is the tape model's head. `--tape write` replaces it.
    pub const HEAD: Role = Role("head");

    /// It reads a capture, which may be cut into parts or be live.
    pub(crate) const CAPTURE: Role = Role("capture");
    /// It gives a digitizer's samples, from a capture or a device.
    pub(crate) const SAMPLES: Role = Role("samples");
    /// It calibrates the receiver on one channel.
    pub(crate) const ACQUIRE: Role = Role("acquire");
    /// It does that on each of several.
    pub(crate) const ACQUIRE_CHANNELS: Role = Role("acquire_channels");
    /// It can put together the tracks of several heads, each from a channel of its own.
    pub(crate) const HEADS: Role = Role("heads");
    /// It follows the tracks of one channel in time, so it is left out where each head has its own.
    pub(crate) const OF_ONE_CHANNEL: Role = Role("of_one_channel");
    /// In the tape model, it is the first to act on a channel, not on a track.
    pub(crate) const INTERFERENCE: Role = Role("interference");
    /// It digitizes one channel.
    pub(crate) const ADC: Role = Role("adc");
    /// It reads the data that is to be recorded.
    pub(crate) const DATA_SOURCE: Role = Role("data");
    /// It writes a capture, which a DAC can take instead.
    pub(crate) const CAPTURE_SINK: Role = Role("capture_sink");
    /// It finds the clocks of tracks that lie side by side.
    pub(crate) const TRACK_CLOCKS: Role = Role("clocks");
    /// It decides their transitions.
    pub(crate) const TRACK_DETECTOR: Role = Role("sequence");
    /// It only chooses among other detectors, so a comparison leaves it out.
    pub(crate) const SWITCH: Role = Role("switch");
    /// These are the detectors that are made for PR4, and the one that on PR4 is the same as another.
    pub(crate) const FOR_PR4: Role = Role("for_pr4");
    pub(crate) const FOR_OTHER_TARGETS: Role = Role("for_other_targets");
    /// It reads failing units again.
    pub(crate) const RETRY: Role = Role("retry");
    /// It adds a further pass to those before.
    pub(crate) const NEXT_PASS: Role = Role("next_pass");
    /// It gives each unit of the passes once.
    pub(crate) const MERGER: Role = Role("merger");
    /// It gives the samples of the units that are not verified.
    pub(crate) const KEEPER: Role = Role("keeper");
    /// It measures something in the samples that a track carries. Those of several heads have none once they are in order.
    pub(crate) const SAMPLE_READER: Role = Role("sample_reader");
    /// These write the units of a run, and account for them.
    pub(crate) const BYTE_OUTPUT: Role = Role("bytes");
    pub(crate) const RECORD_OUTPUT: Role = Role("records");
    pub(crate) const FIELD_OUTPUT: Role = Role("fields");
    /// It can keep a window of its units, and checkpoints.
    pub(crate) const RESUMABLE: Role = Role("resumable");
    /// Its file is never the data that the report describes.
    pub(crate) const BY_PRODUCT: Role = Role("by_product");
    /// It only watches, so the output does not depend on it.
    pub(crate) const MONITOR: Role = Role("monitor");
    /// These are the monitors of the cells and of the samples.
    pub(crate) const INSPECTOR: Role = Role("inspector");
    pub(crate) const LEVEL_METER: Role = Role("level_meter");
    /// It takes plain bytes as verified, for want of their report.
    pub(crate) const TRUSTING: Role = Role("trusting");
    /// It stands where an output is not wanted.
    pub(crate) const DISCARD: Role = Role("discard");
    /// These are the places in a video graph that its outputs are taken from.
    pub(crate) const SYNC_SEPARATOR: Role = Role("separator");
    pub(crate) const FIELD_CUTTER: Role = Role("cutter");
    pub(crate) const TIME_BASE: Role = Role("time_base");
    pub(crate) const SOUND: Role = Role("sound");
    pub(crate) const FIELD_SOURCE: Role = Role("field_source");

    /// The roles that an attempt may call a block by.
    pub(super) const OF_ATTEMPTS: [Role; 5] =
        [Role::READ_CHANNEL, Role::DETECTOR, Role::SYNC_SEARCH, Role::TRACK_CLOCKS, Role::TRACK_DETECTOR];

    /// One that only the module which names it asks for.
    pub(crate) const fn local(name: &'static str) -> Role {
        Role(name)
    }

    pub(crate) fn name(self) -> &'static str {
        self.0
    }
}

impl Graph {
    /// The names of the blocks that have a role, in the order of the file.
    pub(crate) fn in_role(&self, registry: &Registry, role: Role) -> Vec<String> {
        let has_it = |name: &str, kind: &str| {
            registry.get(kind).is_ok_and(|kind| kind.has_role(role)) || released::implies(name, role)
        };
        self.blocks
            .iter()
            .filter(|(name, block)| has_it(name, &block.kind))
            .map(|(name, _)| name.clone())
            .collect()
    }
}

impl<'a> Plan<'a> {
    pub(crate) fn in_role(&self, role: Role) -> impl Iterator<Item = &Step<'a>> {
        self.steps.iter().filter(move |step| step.has_role(role))
    }

    pub(crate) fn has_role(&self, role: Role) -> bool {
        self.in_role(role).next().is_some()
    }
}

impl Step<'_> {
    pub(crate) fn has_role(&self, role: Role) -> bool {
        self.kind.has_role(role)
    }
}
