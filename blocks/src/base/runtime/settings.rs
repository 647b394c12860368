//! The settings of FutureSDR that the blocks need.

use std::{env, panic};

use anyhow::{Context, Result, anyhow};
use futuresdr::runtime::config;

/// For a connection between two stock blocks. A buffer smaller than a block needs is a deadlock.
const BUFFER_BYTES: u64 = 512 << 10;

/// More than the messages that the largest graph can send while it starts.
const QUEUE_MESSAGES: u64 = 2048;

/// Sets FutureSDR up for these blocks. Call it before making any block or runtime.
///
/// It enlarges the buffers, turns off the web server on port 1337 and the log on standard output, and checks that
/// there is a temporary folder. FutureSDR has one set of settings, so they hold for the whole process.
///
/// It installs no `tracing` subscriber and stays in the working directory. That leaves two habits of FutureSDR 0.0.40:
///
/// - Every `Runtime` installs a global subscriber unless there is one, so install your own first. FutureSDR's is
///   silent after this call, unless `FUTURESDR_LOG` is set. It then writes to standard output.
/// - It reads `./config.toml` when first used. A value there that it cannot parse, under a key of its own such as
///   `log_level`, is an error here.
pub fn configure_futuresdr() -> Result<()> {
    tempfile::tempfile().with_context(|| {
        format!(
            "the stream buffers need a temporary folder, and {} cannot be written. Set TMPDIR",
            env::temp_dir().display()
        )
    })?;
    let configure = || {
        config::set("ctrlport_enable", false);
        config::set("log_level", "off");
        config::set("buffer_size", BUFFER_BYTES);
        config::set("queue_size", QUEUE_MESSAGES);
        config::set("slab_reserved", 0u64);
    };
    panic::catch_unwind(configure).map_err(|_| {
        anyhow!(
            "FutureSDR cannot read its settings. Check ./config.toml, futuresdr/config.toml and the FUTURESDR_ variables"
        )
    })
}
