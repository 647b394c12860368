//! Growing a graph of one channel into one that has a channel for each head.

use tapeflow_blocks::output::{Basis, Convention, Ledger, MOST_HEADS};

use crate::graph::Block;
use crate::{Format, Job, Mistake, Registry, Role};

/// Tracks that lose more rows are damaged.
const ROWS_FOR_ONE_LOST: u64 = 12;

/// What several channels with tracks of one format are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Channels {
    /// The heads of one scanner.
    Heads,
    /// Each a recording of its own.
    Recordings,
}

/// What several channels are taken for if they are neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Alternative {
    /// Each is a pass over one tape, unless they all show that they are heads.
    Passes,
    /// This one has the only recording.
    OnlyOn(usize),
}

fn basis_of(ledger: &Ledger, name: &str) -> Option<Basis> {
    Some(ledger.conventions().iter().find(|point| point.name == name)?.basis)
}

impl Channels {
    /// What a trial of them all has shown, unless that is that one channel has every track.
    pub(super) fn shown_in(trial: &Ledger) -> Option<Self> {
        if trial.totals().heads > 1 || basis_of(trial, Convention::MISSING_HEADS).is_some() {
            return Some(Channels::Heads);
        }
        basis_of(trial, Convention::OTHER_RECORDINGS).map(|_| Channels::Recordings)
    }
}

/// Whether a trial has proved that none of so many files is a pass of its own.
pub(super) fn are_all_heads(trial: &Ledger, count: usize) -> bool {
    let totals = trial.totals();
    // Two captures that `--keep-damaged` has kept may seem to take turns.
    let is_mostly_read = totals.rows_read > ROWS_FOR_ONE_LOST * totals.rows_lost;
    totals.heads == count && basis_of(trial, Convention::HEADS) == Some(Basis::Found) && is_mostly_read
}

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
