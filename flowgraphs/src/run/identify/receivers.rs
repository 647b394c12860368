//! Remembering the receivers that could not be calibrated. Formats share them, and to fail is what takes long.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use toml::Value;

use super::Obstacle;
use crate::{Job, Role};

/// The type and the settings of each block of a trial, up to those that calibrate. These include the samples tried.
#[derive(Clone, PartialEq)]
pub(super) struct Receiver(Vec<(String, Vec<(String, Value)>)>);

impl Receiver {
    /// That of a job, if it searches for a given sync. What a blind one does also depends on the blocks after it.
    pub(super) fn of(job: &Job) -> Option<Self> {
        let last = [Role::ACQUIRE, Role::ACQUIRE_CHANNELS].map(|role| job.in_role(role)).concat();
        let has_sync = |name: &String| job.graph.blocks[name].params.contains_key("pattern");
        let settings = |name: String| {
            let block = &job.graph.blocks[&name];
            let values = block.params.iter().map(|(param, setting)| (param.clone(), setting.value.clone()));
            (block.kind.clone(), values.collect())
        };
        let blocks = last.iter().flat_map(|name| job.graph.reach(name, false));
        (!last.is_empty() && last.iter().all(has_sync)).then(|| Receiver(blocks.map(settings).collect()))
    }
}

#[derive(Clone)]
pub(super) struct Failure {
    pub(super) receiver: Receiver,
    pub(super) obstacle: Obstacle,
    /// The capture ended within the samples that were tried.
    pub(super) has_ended: bool,
}

/// Those on one capture. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Failures(Arc<Mutex<Vec<Failure>>>);

impl Failures {
    fn all(&self) -> MutexGuard<'_, Vec<Failure>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn of(&self, receiver: &Receiver) -> Option<Failure> {
        self.all().iter().find(|failure| failure.receiver == *receiver).cloned()
    }

    pub(super) fn add(&self, failure: Failure) {
        self.all().push(failure);
    }
}
