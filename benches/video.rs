//! Video playback against vhs-decode, on one capture, taking turns within one run.
//!
//! `cargo bench --bench video`. It needs `vhs-decode` on the PATH.

#[allow(dead_code, reason = "it needs no random bytes")]
mod common;
#[path = "common/timed.rs"]
mod timed;

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use common::{spread, tapeflow};

const RUNS: usize = 3;
const FIELDS: f64 = 240.0;

/// vhs-decode is also timed on so few frames, to take its start-up out.
const FEW_FRAMES: f64 = 2.0;
const MANY_FRAMES: f64 = 42.0;

fn main() -> Result<()> {
    ensure!(common::arguments().next().is_none(), "it takes no arguments");
    let folder = tempfile::tempdir()?;
    let run = |mut command: Command, line: &str| {
        timed::run(
            command.args(line.split(' ')).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()),
        )
    };
    let threads = std::thread::available_parallelism()?;
    println!("{:26}{:>10}{:>16}{:>14}{:>9}", "", "fields/s", "range", "× vhs-decode", "peak MB");
    for format in ["svhs", "hi8"] {
        run(tapeflow(), &format!("record bars -f {format} -o tape.u8 --force --set input.fields={FIELDS}"))?;
        let theirs = |frames: f64| {
            run(
                Command::new("vhs-decode"),
                &format!(
                    "--tf {format} -f 40 --no_resample -t {threads} -l {frames} --overwrite tape.u8 theirs"
                ),
            )
        };
        let ours = |output: &str| {
            run(tapeflow(), &format!("play tape.u8 -f {format} -o {output} --audio out.wav --force"))
                .map(|(seconds, peak)| (FIELDS / seconds, peak))
        };
        theirs(FEW_FRAMES)?;
        let mut results =
            ["vhs-decode", "tapeflow, .tbc", "tapeflow, .y4m"].map(|name| (name, Vec::new(), None));
        for _ in 0..RUNS {
            let ((start_up, _), (seconds, peak)) = (theirs(FEW_FRAMES)?, theirs(MANY_FRAMES)?);
            let turn = [
                (2.0 * (MANY_FRAMES - FEW_FRAMES) / (seconds - start_up), peak),
                ours("out.tbc")?,
                ours("out.y4m")?,
            ];
            for ((_, rates, most), (rate, peak)) in results.iter_mut().zip(turn) {
                rates.push(rate);
                *most = peak.max(*most);
            }
        }
        for (name, rates, peak) in &results {
            let ([least, median, most], peak) =
                (spread(rates), peak.map_or(String::new(), |bytes| (bytes / 1_000_000).to_string()));
            let (range, ratio) = (format!("{least:.1} to {most:.1}"), median / spread(&results[0].1)[1]);
            println!("{format:6}{name:20}{median:10.1}{range:>16}{ratio:14.1}{peak:>9}");
        }
    }
    Ok(())
}
