//! Running the scripts that playback is compared with.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

/// As a recording has by default.
const SAMPLES_PER_BIT: f64 = 2.5;

/// A peer's millions of cells a second, by its own clock. That leaves out its start-up, and counts the silence as cells.
pub fn peer(script: &Path, capture: &Path) -> Result<f64> {
    let output =
        Command::new(script).arg(capture).arg(SAMPLES_PER_BIT.to_string()).stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {}", script.display()))?;
    let seconds: f64 = String::from_utf8(output.stdout)?
        .trim()
        .parse()
        .with_context(|| format!("{} failed", script.display()))?;
    Ok(fs::metadata(capture)?.len() as f64 / SAMPLES_PER_BIT / seconds / 1e6)
}
