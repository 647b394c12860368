//! A stream of more than 2³² samples, piped in as it is made, against a short one.
//!
//! `cargo bench --bench long`

#[allow(dead_code, reason = "it runs each once")]
mod common;
#[path = "common/timed.rs"]
mod timed;

use std::fs;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use common::{random_bytes, tapeflow};

const TRACK_BYTES: usize = 36_108;

fn main() -> Result<()> {
    ensure!(common::arguments().next().is_none(), "it takes no arguments");
    let folder = tempfile::tempdir()?;
    println!("{:>8}{:>16}{:>9}", "tracks", "samples", "peak MB");
    for tracks in [480, 4800] {
        // In pieces, since a child's peak counts what this process holds when it starts it.
        let (piece, mut data) =
            (random_bytes(48 * TRACK_BYTES), fs::File::create(folder.path().join("data"))?);
        (0..tracks / 48).try_for_each(|_| std::io::Write::write_all(&mut data, &piece))?;
        let mut recorder = tapeflow()
            .args("record data -f id1 -o - -q".split(' '))
            .current_dir(&folder)
            .stdout(Stdio::piped())
            .spawn()?;
        let line = "play - -f id1 -o copy --report report.json --force -q";
        let (_, peak) = timed::run(
            tapeflow()
                .args(line.split(' '))
                .current_dir(&folder)
                .stdin(recorder.stdout.take().context("no pipe")?),
        )?;
        ensure!(recorder.wait()?.success(), "recording failed");
        ensure!(
            tapeflow()
                .args(["verify", "report.json", "data"])
                .current_dir(&folder)
                .stderr(Stdio::null())
                .status()?
                .success(),
            "it played wrongly"
        );
        let report: serde_json::Value =
            serde_json::from_slice(&fs::read(folder.path().join("report.json"))?)?;
        let samples = report["tracks"][tracks - 1]["sample"].as_u64().context("a track is missing")?;
        println!(
            "{tracks:8}{samples:16}{:>9}",
            peak.map_or(String::new(), |bytes| (bytes / 1_000_000).to_string())
        );
    }
    Ok(())
}
