//! The way back for a slow servo, since streams cannot form a loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A number that one block turns and another follows. It starts at zero, and clones share it.
///
/// When a turn takes effect depends on how far ahead the other block is, so a run with one does not repeat exactly.
#[derive(Clone, Debug, Default)]
pub struct Knob(Arc<AtomicU64>);

impl Knob {
    /// Its setting.
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Ordering::Relaxed))
    }

    /// Whether anything else holds it, and so may turn it.
    pub(crate) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Changes its setting.
    pub fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Ordering::Relaxed);
    }
}
