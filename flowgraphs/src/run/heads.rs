//! Growing a graph of one channel into one that has a channel for each head.

use crate::graph::Block;
use crate::{Format, Job, Mistake, Registry, Role};

pub(super) const MOST_HEADS: usize = 16;

impl Format {
    /// The format that each of its channels is by itself, if it is made of one.
    #[doc(hidden)]
    pub fn of_each_channel(&self, registry: &Registry) -> Option<&'static Format> {
        registry.format(self.each_channel?).ok()
    }

    /// Whether its heads can each have a channel of the capture.
    pub fn takes_heads(&self, registry: &Registry) -> bool {
        let graph = self.play();
        self.channels == 1
            && [Role::ACQUIRE, Role::HEADS].iter().all(|&role| graph.in_role(registry, role).len() == 1)
    }
}

impl Job<'_> {
    /// Plays or records so many channels, which each have some of the heads.
    pub fn heads(self, channels: usize) -> Result<Self, Mistake> {
        if !(1..=MOST_HEADS).contains(&channels) {
            return Err(Mistake::new(format!("the heads can be on 1 to {MOST_HEADS} channels")));
        }
        let cannot = || {
            Mistake::new("this format cannot have its heads on channels of their own")
                .help("take the signal after the head switch")
        };
        let format = self.graph.format.as_deref().and_then(|name| self.registry.format(name).ok());
        let only = |role: Role| <[String; 1]>::try_from(self.in_role(role)).ok().map(|[name]| name);
        let count = channels.to_string();
        match (only(Role::ACQUIRE).zip(only(Role::HEADS)), only(Role::INTERFERENCE).zip(only(Role::ADC))) {
            _ if channels == 1 => Ok(self),
            (Some((acquire, _)), _) => self.playing_heads(&acquire, &count),
            (_, Some((interference, adc)))
                if format.is_none_or(|format| format.takes_heads(self.registry)) =>
            {
                self.recording_heads(&interference, &count)?
                    .set(&adc, "type", "parallel_adc")?
                    .set(&adc, "tracks", &count)
            }
            _ => Err(cannot()),
        }
    }

    fn playing_heads(mut self, acquire: &str, count: &str) -> Result<Self, Mistake> {
        for name in self.in_role(Role::OF_ONE_CHANNEL) {
            self.graph.remove_beyond(&name, true);
            self.graph.blocks.shift_remove(&name);
            self.graph.connections.retain(|link| link.to.block != name);
        }
        let job = self.set(acquire, "type", "acquire_channels")?.set(acquire, "heads", count)?;
        job.set_in_role(Role::CAPTURE, "channels", count)
    }

    fn recording_heads(mut self, interference: &str, count: &str) -> Result<Self, Mistake> {
        let tracks =
            self.graph.feeder(interference).ok_or(Mistake::new("the graph has no tracks to deal out"))?;
        let mut heads = Block::new("head_channels");
        heads.set("channels", count);
        self.graph.insert_after(&tracks, "heads", heads);
        self.set_in_role(Role::CAPTURE_SINK, "channels", count)
    }
}
