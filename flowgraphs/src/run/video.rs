//! The outputs of the formats that hold a picture.

use std::path::Path;

use tapeflow_blocks::capture::Container;
use tapeflow_blocks::video::VideoFile;

use super::job::{capture_sink, path_text};
use crate::graph::Block;
use crate::registry::{Plan, Step};
use crate::{Job, Mistake, Role};

/// Four times NTSC's subcarrier, as in a `.tbc`.
const LUMINANCE_RATE: f64 = 4.0 * 315e6 / 88.0;

impl Plan<'_> {
    /// Whether a step gets each field that is cut, with no block in between that keeps a state.
    fn gets_each_field(&self, step: &Step) -> bool {
        let feeder = |step: &Step| step.feeds.first().map(|&(from, _)| &self.steps[from]);
        let mut before = std::iter::successors(feeder(step), |step| feeder(step));
        before.find(|step| step.kind.boxing.is_none()).is_some_and(|step| step.has_role(Role::FIELD_CUTTER))
    }

    /// Whether a step writes moving pictures or their sound, so that it can do so in parts, and be resumed.
    pub(super) fn writes_video(&self, step: &Step) -> bool {
        if step.has_role(Role::FIELD_OUTPUT) {
            return step.path().and_then(VideoFile::of) != Some(VideoFile::Png) && self.gets_each_field(step);
        }
        let is_sound = |&(from, _): &(usize, usize)| {
            self.steps[from].has_role(Role::SOUND) && self.gets_each_field(&self.steps[from])
        };
        step.has_role(Role::CAPTURE_SINK) && step.feeds.iter().all(is_sound)
    }
}

impl Job<'_> {
    /// A PNG needs only the first frame, and a capture file gets the luminance as it is before its syncs are sought.
    pub(crate) fn suit_video_to(&mut self, path: &Path) {
        let lacks_file = |sink: &String| !self.graph.blocks[sink].params.contains_key("path");
        let Some(sink) = self.first_in_role(Role::FIELD_OUTPUT).filter(lacks_file) else { return };
        if VideoFile::of(path) == Some(VideoFile::Png)
            && let Some(cutter) = self.first_in_role(Role::FIELD_CUTTER)
        {
            let mut take = Block::new("take");
            take.set("count", 3);
            self.graph.insert_after(&cutter, "frame", take);
        } else if Container::of(path).is_some()
            && let Some(last) = self.feeder_in_role(Role::SYNC_SEPARATOR)
            && let Some(time_base) = self.first_in_role(Role::TIME_BASE)
        {
            let mut take = Block::new("take_signal");
            take.set("to_rate", LUMINANCE_RATE);
            take.set("signal", "luma");
            for (own, theirs) in [("signal", "luma"), ("zero", "sync"), ("one", "white")] {
                if let Some(setting) = self.graph.blocks[&time_base].params.get(theirs) {
                    take.params.insert(own.into(), setting.clone());
                }
            }
            let mut scale = Block::new("scale");
            scale.set("offset", -0.5);
            self.graph.remove_beyond(&last, true);
            let blocks = [
                ("luminance", take),
                ("level", scale),
                ("samples", Block::new("to_samples")),
                (&sink, Block::new("capture_sink")),
            ];
            self.graph.append(&last, blocks);
        }
    }

    /// The sound that goes with the picture: a file to record it from, or in playback, to write it to.
    pub fn audio(mut self, path: &Path) -> Result<Self, Mistake> {
        if self.first_in_role(Role::FIELD_SOURCE).is_some() {
            return self.set_first("audio_file", path_text(path)?);
        }
        let sound = self
            .first_in_role(Role::SOUND)
            .ok_or(Mistake::new("this run has no picture for sound to go with"))?;
        let mut sink = capture_sink(path, "the sound of a video tape")?;
        sink.set("channels", if self.graph.blocks[&sound].params.contains_key("only") { 1 } else { 2 });
        let discards = self.in_role(Role::DISCARD);
        match discards.iter().find(|name| self.graph.feeder(name).as_ref() == Some(&sound)) {
            Some(unwanted) => self.graph.blocks[unwanted] = sink,
            None => self.graph.append(&sound, [("audio", sink)]),
        }
        Ok(self)
    }
}
