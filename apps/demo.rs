//! `tapeflow demo`.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::DecimalBytes;
use tapeflow_flowgraphs::{Job, Registry};

use crate::terminal::{counted, print};
use crate::{Status, execute};

/// Records built-in data, wears the tape, plays it back and checks it
#[derive(Args)]
pub struct Demo {}

fn flight_log(bytes: usize) -> Vec<u8> {
    let line = |tenth: u32| {
        let time = f64::from(tenth) / 10.0;
        format!(
            "t={time:7.1} s  altitude={:6.0} m  roll={:+6.2} deg\n",
            1200.0 + 4.0 * time,
            20.0 * (time / 7.0).sin()
        )
    };
    (0..).flat_map(|tenth| line(tenth).into_bytes()).take(bytes).collect()
}

impl Demo {
    pub fn run(self, registry: &Registry) -> Result<Status> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder. Set TMPDIR")?;
        let [data, capture, copy] = ["data.bin", "tape.s8", "copy.bin"].map(|name| folder.path().join(name));
        let shown = registry.formats().find_map(|format| Some((format, format.demonstration?)));
        let (format, tape) = shown.context("no format has a demonstration")?;
        let log = flight_log(tape.bytes);
        fs::write(&data, &log).context("cannot write to the temporary folder")?;

        print(&format!(
            "Recording {} of a made-up flight log on {}.\nThe tape is worn: {}.\n\n",
            counted(log.len() as u64, "byte"),
            tape.title,
            tape.wear
        ))?;
        let worn = Job::new(registry, format.record()).tape("worn")?;
        let record =
            tape.settings.iter().try_fold(worn, |job, [block, param, value]| job.set(block, param, value))?;
        execute::run(record.input(&data)?.output(&capture)?, false)?;

        print(&format!(
            "Playing {} of head signal, with nothing known but the format.\n",
            DecimalBytes(fs::metadata(&capture)?.len())
        ))?;
        let began = Instant::now();
        let outcome = execute::run(Job::new(registry, format.play()).input(&capture)?.output(&copy)?, false)?;
        let seconds = began.elapsed().as_secs_f64();
        let played = fs::read(&copy)?;
        print(&format!("{}, in {seconds:.2} s\n\n", execute::summary(&outcome.ledger.totals())))?;
        ensure!(outcome.is_verified() && played == log, "the data did not come back as it was recorded");

        let excerpt: String =
            String::from_utf8_lossy(&played).lines().take(3).map(|line| format!("    {line}\n")).collect();
        print(&format!(
            "Every byte matches the recording. It starts:\n\n{excerpt}\nTry it on a file of your own:\n\n"
        ))?;
        print(&format!(
            "    tapeflow record FILE -f {0} -o tape.s8 --tape worn\n    tapeflow play tape.s8 -f {0} -o copy.bin --report report.json\n",
            format.name
        ))
    }
}
