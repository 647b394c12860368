//! FM sound from a capture of its own: alone, or beside that of the picture.

use std::path::Path;

use super::job::path_text;
use crate::graph::Block;
use crate::{Job, Mistake, Role};

/// The name of the signal that the second capture becomes. The field cutter drops those that start with `rf`.
const SECOND_SIGNAL: &str = "rf_sound";

/// The blocks of a video's graph that its FM sound comes through.
struct SoundPath {
    /// The one that cuts the capture into pieces.
    cut: String,
    /// Those that demodulate the carriers, in order, and the names of their results.
    carriers: Vec<String>,
    signals: String,
    /// The one that makes sound of them.
    sound: String,
}

fn text<'a>(block: &'a Block, param: &str) -> Option<&'a str> {
    block.params.get(param)?.value.as_str()
}

impl Job<'_> {
    fn sound_path(&self) -> Option<SoundPath> {
        let time_base = self.first_in_role(Role::TIME_BASE)?;
        let signals = text(&self.graph.blocks[&time_base], "sound")?.to_owned();
        let before = std::iter::successors(Some(time_base), |name| self.graph.feeder(name));
        let mut chain: Vec<String> = before.take(self.graph.blocks.len()).collect();
        chain.reverse();
        let writes_carrier = |name: &&String| {
            let block = &self.graph.blocks[*name];
            let written = text(block, "to").or(text(block, "signal"));
            signals.split([' ', ',']).any(|signal| Some(signal) == written)
        };
        let carriers = chain.iter().filter(writes_carrier).cloned().collect();
        Some(SoundPath {
            cut: chain.get(1)?.clone(),
            carriers,
            signals,
            sound: self.first_in_role(Role::SOUND)?,
        })
    }

    /// Plays only the FM sound, from a capture that need have no picture. [`Job::audio`] gives it a file.
    pub fn sound_alone(mut self) -> Result<Self, Mistake> {
        let mistake =
            || Mistake::new("only the FM sound of a video format plays without an output").help("give -o");
        let path = self.sound_path().ok_or_else(mistake)?;
        let take = |name: &String| (name.clone(), self.graph.blocks[name].clone());
        let carriers: Vec<(String, Block)> = path.carriers.iter().map(take).collect();
        let mut sound = Block { kind: "carrier_sound".into(), ..self.graph.blocks[&path.sound].clone() };
        sound.set("signals", path.signals);
        let mut system = Block::new("sound_system");
        system.params = sound.params.clone();
        system.params.retain(|name, _| name.starts_with("carrier"));
        self.graph.remove_beyond(&path.cut, true);
        let carriers = carriers.iter().map(|(name, block)| (name.as_str(), block.clone()));
        let last = [(path.sound.as_str(), sound), ("audio", Block::new("discard"))];
        self.graph.append(&path.cut, [("system", system)].into_iter().chain(carriers).chain(last));
        Ok(self)
    }

    /// Takes the FM sound from a second capture, which was made together with the picture's. Its block is `hifi`.
    pub fn sound_beside(mut self, capture: &Path) -> Result<Self, Mistake> {
        let path = self.sound_path().ok_or(Mistake::new("this format has no picture with FM sound"))?;
        let mut second = Block::new("sound_capture");
        second.set("beside", path_text(capture)?);
        second.set("to", SECOND_SIGNAL);
        self.graph.insert_after(&path.cut, "hifi", second);
        for name in &path.carriers {
            let block = &mut self.graph.blocks[name];
            if text(block, "signal").is_none_or(|signal| signal == "rf") {
                block.set("signal", SECOND_SIGNAL);
            }
        }
        self.graph.blocks[&path.sound].set("needs_carriers", true);
        Ok(self)
    }
}
