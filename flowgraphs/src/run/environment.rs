//! Keeping FutureSDR from the process around it: its port, its configuration file and its log.

use std::path::Path;
use std::sync::Once;
use std::{env, panic};

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::config;
use futuresdr::tracing::subscriber::{self, NoSubscriber};

/// For a connection between two stock blocks. A buffer smaller than a block needs is a deadlock.
const BUFFER_BYTES: u64 = 512 << 10;

/// More than the messages that the largest graph can send while it starts.
const QUEUE_MESSAGES: u64 = 2048;

pub(super) fn prepare() -> Result<()> {
    let scratch = tempfile::tempdir().with_context(|| {
        format!(
            "the stream buffers need a temporary folder, and {} cannot be written. Set TMPDIR",
            env::temp_dir().display()
        )
    })?;

    static FIRST: Once = Once::new();
    FIRST.call_once(|| {
        // Without a subscriber, FutureSDR installs one that writes to standard output. A program's own one stays.
        let _ = subscriber::set_global_default(NoSubscriber::new());
        // FutureSDR reads ./config.toml when first used, whoever's it is, so it is first used elsewhere.
        if let Some(here) = env::current_dir().ok().filter(|_| Path::new("config.toml").exists())
            && env::set_current_dir(scratch.path()).is_ok()
        {
            let _ = panic::catch_unwind(config::config);
            let _ = env::set_current_dir(here);
        }
    });

    let configure = || {
        config::set("ctrlport_enable", false);
        config::set("buffer_size", BUFFER_BYTES);
        config::set("queue_size", QUEUE_MESSAGES);
        config::set("slab_reserved", 0u64);
    };
    panic::catch_unwind(configure).map_err(|_| {
        anyhow!(
            "FutureSDR cannot read its settings. Check futuresdr/config.toml and the FUTURESDR_ variables"
        )
    })
}
