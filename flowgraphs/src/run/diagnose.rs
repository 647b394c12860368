//! Reading a capture again to see what it holds, for a probe or for a run that has failed.

use std::path::PathBuf;

use anyhow::Result;
use tapeflow_blocks::analysis::Excerpt;
use tapeflow_blocks::capture::{CaptureOptions, CaptureSource, Replay, is_stored};
use tapeflow_blocks::output::{Files, Ledger};

use crate::Role;
use crate::library::capture_options;
use crate::registry::{Params, Plan};
use crate::report::{Diagnosis, Signatures};

/// A capture that can be read from its start as often as is needed.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) path: PathBuf,
    pub(super) options: CaptureOptions,
    /// It keeps the start of a pipe.
    pub(super) replay: Replay,
}

impl Stored {
    /// The first channel of a graph's first capture, unless that is a pipe whose start nothing has kept.
    pub(super) fn of_plan(plan: &Plan, replay: Option<&Replay>) -> Option<Self> {
        let source = plan.steps.iter().find(|step| step.has_role(Role::CAPTURE))?;
        let path = source.path()?.to_owned();
        let mut options = capture_options(Params(&source.params)).ok()?;
        options.follow = None;
        let replay = replay.cloned().or(is_stored(&path).then(Replay::default))?;
        Some(Stored { path, options, replay })
    }

    pub(super) fn open(&self, ledger: &Ledger) -> Result<CaptureSource> {
        CaptureSource::open(
            &self.path,
            &self.options,
            &Files::for_trial().replaying(self.replay.clone()),
            ledger,
        )
    }

    pub(super) fn diagnosis(&self, formats: &Signatures, name: String) -> Result<Diagnosis> {
        let ledger = Ledger::default();
        let excerpt = Excerpt::of_capture(|| self.open(&ledger))?;
        Ok(Diagnosis::new(formats, name, excerpt, ledger.notes()))
    }
}
