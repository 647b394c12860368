//! Ctrl-C. The first asks the run to finish with what it has, and the second ends it at once.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

static TERMINATED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

static ASKED: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| {
    let asked = Arc::new(AtomicBool::new(false));
    let _ = flag::register(SIGTERM, TERMINATED.clone());
    for signal in [SIGINT, SIGTERM] {
        // Without the handlers, a signal ends the run as it would anyway.
        let _ = flag::register_conditional_shutdown(signal, 128 + signal, asked.clone())
            .and(flag::register(signal, asked.clone()));
    }
    asked
});

/// Whether the user has asked to stop. Until this is first called, Ctrl-C ends the process.
pub fn is_asked() -> bool {
    // A host has its own handlers.
    !crate::host::is_present() && ASKED.load(Ordering::Relaxed)
}

/// Whether it was a scheduler or `kill` that asked, not the user at the keyboard.
pub fn is_terminated() -> bool {
    TERMINATED.load(Ordering::Relaxed)
}

/// Makes a write past the file-size limit an error, which has a message, in place of a signal that ends the process.
pub fn survive_size_limit() {
    #[cfg(unix)]
    let _ = flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
}
