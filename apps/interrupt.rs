//! Ctrl-C. The first asks the run to finish with what it has, and the second ends it at once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

static ASKED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let asked = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // Without the handlers, a signal ends the run as it would anyway.
        let _ = flag::register_conditional_shutdown(signal, 128 + signal, asked.clone())
            .and(flag::register(signal, asked.clone()));
    }
    asked
});

/// Whether the user has asked to stop. Until this is first called, Ctrl-C ends the process.
pub fn is_asked() -> bool {
    ASKED.load(Ordering::Relaxed)
}
