//! Counting what each stage gives, so that a run which fails can say how far it got.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use tapeflow_blocks::output::Ledger;
use tapeflow_blocks::packet::{Packet, Payload, Tally};
use tapeflow_blocks::runtime::Stage;

type Count = Arc<Mutex<Option<Tally>>>;

/// The count of each stage, in the order of the signal.
#[derive(Default)]
pub(crate) struct Tallies(Vec<(String, Count)>);

impl Tallies {
    /// The stage of this name, counted until the run has any output.
    pub(crate) fn counting<S>(&mut self, name: &str, stage: S, ledger: &Ledger) -> Tallied<S> {
        let count = Count::default();
        self.0.push((name.into(), count.clone()));
        Tallied { stage, count, ledger: ledger.clone(), has_output: AtomicBool::new(false) }
    }

    /// Each stage that gave something other than the one before, and what that was.
    pub(crate) fn counts(&self) -> Vec<(String, String)> {
        let read = |(name, count): &(String, Count)| {
            Some((name.clone(), (*count.lock().unwrap_or_else(PoisonError::into_inner))?))
        };
        let mut counts: Vec<(String, Tally)> = self.0.iter().filter_map(read).collect();
        // Words that no check has seen yet say nothing, unless they are the last.
        let last = counts.last().map(|(name, _)| name.clone());
        let says_nothing = |tally: &Tally| matches!(tally, Tally::Words { passed: 0, .. });
        counts.dedup_by(|next, before| next.1 == before.1 && !says_nothing(&next.1));
        counts.retain(|(name, tally)| !says_nothing(tally) || Some(name) == last.as_ref());
        counts.into_iter().map(|(name, tally)| (name, tally.to_string())).collect()
    }
}

pub(crate) struct Tallied<S> {
    stage: S,
    count: Count,
    ledger: Ledger,
    /// Asking the ledger again would wait for the sink, which holds it while it takes a digest.
    has_output: AtomicBool,
}

impl<S: Stage> Stage for Tallied<S> {
    type In = S::In;
    type Out = S::Out;

    fn is_quick(&self, packet: &Packet<S::In>) -> bool {
        self.stage.is_quick(packet)
    }

    fn process(&self, packet: Packet<S::In>) -> Result<Packet<S::Out>> {
        let packet = self.stage.process(packet)?;
        if self.has_output.load(Ordering::Relaxed) {
            return Ok(packet);
        }
        if self.ledger.totals().verified_tracks > 0 {
            self.has_output.store(true, Ordering::Relaxed);
        } else if let Some(more) = packet.payload.tally(&packet.origin) {
            let mut count = self.count.lock().unwrap_or_else(PoisonError::into_inner);
            *count = Some(count.map_or(more, |count| count.plus(more)));
        }
        Ok(packet)
    }
}
