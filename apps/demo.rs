//! `tapeflow demo`.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::DecimalBytes;
use tapeflow_blocks::formats::id1::TRACK_BYTES;
use tapeflow_flowgraphs::{Format, Job, Registry};

use crate::terminal::{counted, print};
use crate::{Status, execute};

const TRACKS: usize = 16;

/// The 3,000 symbols that ID-1's codes are built to mend, in the third track.
const DROPOUT: &str = "2, 100000, 27000";

/// Records built-in data, wears the tape, plays it back and checks it
#[derive(Args)]
pub struct Demo {}

fn flight_log() -> Vec<u8> {
    let line = |tenth: u32| {
        let time = f64::from(tenth) / 10.0;
        format!(
            "t={time:7.1} s  altitude={:6.0} m  roll={:+6.2} deg\n",
            1200.0 + 4.0 * time,
            20.0 * (time / 7.0).sin()
        )
    };
    (0..).flat_map(|tenth| line(tenth).into_bytes()).take(TRACKS * TRACK_BYTES).collect()
}

impl Demo {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder. Set TMPDIR")?;
        let [data, capture, copy] = ["data.bin", "tape.s8", "copy.bin"].map(|name| folder.path().join(name));
        let id1 = Format::named("id1")?;
        let log = flight_log();
        fs::write(&data, &log).context("cannot write to the temporary folder")?;

        print(&format!(
            "Recording {} of a made-up flight log on ID-1.\n",
            counted(log.len() as u64, "byte")
        ))?;
        print("The tape is worn: noise, flutter, unequal heads, and a dropout 3,000 symbols long.\n\n")?;
        let record = Job::new(registry, id1.record()).tape("worn")?.set("dropouts", "at", DROPOUT)?.set(
            "dropouts",
            "per_track",
            "0",
        )?;
        execute::run(record.input(&data)?.output(&capture)?, false)?;

        print(&format!(
            "Playing {} of head signal, with nothing known but the format.\n",
            DecimalBytes(fs::metadata(&capture)?.len())
        ))?;
        let began = Instant::now();
        let outcome = execute::run(Job::new(registry, id1.play()).input(&capture)?.output(&copy)?, false)?;
        let seconds = began.elapsed().as_secs_f64();
        let played = fs::read(&copy)?;
        print(&format!("{}, in {seconds:.2} s\n\n", execute::summary(&outcome.ledger.totals())))?;
        ensure!(outcome.is_verified() && played == log, "the data did not come back as it was recorded");

        let excerpt: String =
            String::from_utf8_lossy(&played).lines().take(3).map(|line| format!("    {line}\n")).collect();
        print(&format!(
            "Every byte matches the recording. It starts:\n\n{excerpt}\nTry it on a file of your own:\n\n"
        ))?;
        print(
            "    tapeflow record FILE -f id1 -o tape.s8 --tape worn\n    tapeflow play tape.s8 -f id1 -o copy.bin --report report.json\n",
        )
    }
}
