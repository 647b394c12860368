//! Ending from another thread whatever is being run, be it one job or the many of a probe or a comparison.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use anyhow::{Result, anyhow, ensure};
use tapeflow_blocks::runtime::Watch;

const INTERRUPTED: &str = "the run was interrupted";

/// Fails all the jobs of one registry. Clones share it.
#[derive(Clone, Default)]
pub struct Interrupter(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    is_asked: bool,
    runs: Vec<Weak<Watch>>,
}

impl Interrupter {
    /// Ends those that are running, and keeps any more from starting.
    pub fn interrupt(&self) {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.is_asked = true;
        state
            .runs
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|run| run.fail(String::new(), anyhow!(INTERRUPTED)));
    }

    pub(crate) fn enlist(&self, run: &Arc<Watch>) -> Result<()> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        ensure!(!state.is_asked, INTERRUPTED);
        state.runs.retain(|run| run.strong_count() > 0);
        state.runs.push(Arc::downgrade(run));
        Ok(())
    }
}
