//! The outputs of the formats that hold a picture.

use std::path::Path;

use tapeflow_blocks::capture::Container;
use tapeflow_blocks::video::VideoFile;

use crate::graph::Block;
use crate::job::path_text;
use crate::{Graph, Job, Mistake};

/// Four times NTSC's subcarrier, as in a `.tbc`.
const LUMINANCE_RATE: f64 = 4.0 * 315e6 / 88.0;

impl Graph {
    fn first_of_type(&self, kind: &str) -> Option<String> {
        self.blocks.iter().find(|(_, block)| block.kind == kind).map(|(name, _)| name.clone())
    }

    /// A PNG needs only the first frame, and a capture file gets the luminance as it is before its syncs are sought.
    pub(crate) fn suit_video_to(&mut self, path: &Path) {
        let Some(sink) =
            self.first_of_type("video_sink").filter(|sink| !self.blocks[sink].params.contains_key("path"))
        else {
            return;
        };
        if let (Some(VideoFile::Png), Some(cutter)) = (VideoFile::of(path), self.first_of_type("cut_fields"))
        {
            let mut take = Block::new("take");
            take.set("count", 3);
            self.insert_after(&cutter, "frame", take);
        } else if let (Some(_), Some(last), Some(time_base)) =
            (Container::of(path), self.feeder_of_type("sync_separator"), self.first_of_type("time_base"))
        {
            let mut take = Block::new("take_signal");
            take.set("to_rate", LUMINANCE_RATE);
            take.set("signal", "luma");
            for (own, theirs) in [("signal", "luma"), ("zero", "sync"), ("one", "white")] {
                take.params.extend(
                    self.blocks[&time_base].params.get(theirs).map(|setting| (own.into(), setting.clone())),
                );
            }
            let mut scale = Block::new("scale");
            scale.set("offset", -0.5);
            self.remove_beyond(&last, true);
            [
                ("luminance", take),
                ("level", scale),
                ("samples", Block::new("to_samples")),
                (&sink, Block::new("capture_sink")),
            ]
            .into_iter()
            .fold(last, |last, (name, block)| {
                let name = self.add(name, block);
                self.connect(&last, &name);
                name
            });
        }
    }
}

impl Job<'_> {
    /// The sound that goes with the picture: a file to record it from, or in playback, to write it to.
    pub fn audio(mut self, path: &Path) -> Result<Self, Mistake> {
        if self.graph.first_of_type("field_source").is_some() {
            return self.set_first("audio_file", path_text(path)?);
        }
        let sound = self
            .graph
            .first_of_type("field_sound")
            .ok_or(Mistake::new("this run has no picture for sound to go with"))?;
        let mut sink = Block::new("capture_sink");
        sink.set("path", path_text(path)?);
        sink.set("channels", if self.graph.blocks[&sound].params.contains_key("only") { 1 } else { 2 });
        sink.set("description", "the sound of a video tape");
        if !matches!(Container::of(path), Some(Container::Raw(_))) {
            sink.set("sample_type", "s16");
        }
        if self.graph.blocks.get("audio").is_some_and(|block| block.kind == "discard") {
            self.graph.blocks["audio"] = sink;
            return Ok(self);
        }
        let sink = self.graph.add("audio", sink);
        self.graph.connect(&sound, &sink);
        Ok(self)
    }
}
