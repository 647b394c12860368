//! Stages that run one after another within a block, with no graph around them.

use std::any::Any;

use anyhow::{Result, anyhow};

use super::{Serial, Stage};
use crate::packet::{Packet, Payload};

pub(crate) type Items = Box<dyn Any + Send>;

/// A series of stages, each of which starts afresh on each run.
#[derive(Default)]
pub struct Chain(Vec<Box<dyn Fn(Items) -> Result<Items> + Send + Sync>>);

pub(crate) fn typed<T: 'static>(items: Items) -> Result<Vec<T>> {
    items.downcast().map(|items| *items).map_err(|_| anyhow!("the stages of a chain do not fit together"))
}

impl Chain {
    /// Adds a stage at the end.
    pub fn push_stage<S: Stage>(&mut self, stage: S) {
        self.0.push(Box::new(move |items| {
            let processed = typed::<Packet<S::In>>(items)?.into_iter().map(|packet| stage.process(packet));
            Ok(Box::new(processed.collect::<Result<Vec<_>>>()?))
        }));
    }

    /// Adds a stage with state. Each run gets a copy of it as it is now.
    pub fn push_serial<S: Serial + Clone + Sync>(&mut self, stage: S) {
        self.push_made(move || Ok(stage.clone()));
    }

    /// Adds a stage with state, which `make` makes afresh for each run.
    #[doc(hidden)]
    pub fn push_made<S: Serial>(&mut self, make: impl Fn() -> Result<S> + Send + Sync + 'static) {
        self.0.push(Box::new(move |items| {
            let mut stage = make()?;
            let mut out = Vec::new();
            stage.feed(&typed::<S::In>(items)?, &mut out)?;
            stage.finish(&mut out)?;
            while stage.drain(&mut out)? {}
            Ok(Box::new(out))
        }));
    }

    pub(crate) fn push_boxed(&mut self, stage: impl Fn(Items) -> Result<Items> + Send + Sync + 'static) {
        self.0.push(Box::new(stage));
    }

    /// All that comes of one packet.
    pub fn run<In: Payload, Out: Payload>(&self, packet: Packet<In>) -> Result<Vec<Packet<Out>>> {
        self.run_all(vec![packet])
    }

    pub(crate) fn run_all<In: Payload, Out: Payload>(
        &self,
        packets: Vec<Packet<In>>,
    ) -> Result<Vec<Packet<Out>>> {
        typed(self.run_boxed(Box::new(packets))?)
    }

    pub(super) fn run_boxed(&self, items: Items) -> Result<Items> {
        self.0.iter().try_fold(items, |items, stage| stage(items))
    }
}
