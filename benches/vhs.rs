//! VHS playback against tape-decode, on one capture, taking turns within one run.
//!
//! `cargo bench --bench vhs -- TAPE_DECODE`, which is the path of its binary.

#[allow(dead_code, reason = "it needs no random bytes")]
mod common;
#[path = "common/timed.rs"]
mod timed;

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use common::{arguments, spread, tapeflow};

const RUNS: usize = 7;
const FIELDS: u64 = 240;
const FIELD_BYTES: u64 = 2 * 910 * 263;

/// tape-decode may leave out so many fields at the ends.
const LEFT_OUT: u64 = 2;

fn main() -> Result<()> {
    let peer = fs::canonicalize(arguments().next().context("give the path of tape-decode")?)?;
    let folder = tempfile::tempdir()?;
    let run = |mut command: Command, line: &str| {
        timed::run(
            command.args(line.split(' ')).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()),
        )
    };
    run(tapeflow(), &format!("record bars -f vhs -o tape.u8 --set input.fields={FIELDS}"))?;
    fs::File::open(folder.path().join("tape.u8"))?.sync_all()?;
    let threads = std::thread::available_parallelism()?;
    let outputs = folder.path().join("out");
    let theirs = format!(
        "decode --luma-out out/a.tbc --chroma-out out/a_chroma.tbc --metadata-out out/a.tbc.json \
         --profile NTSC_VHS --frequency 40 --mt-threads {threads} --mt-distance-size 60 tape.u8"
    );
    let mut results = ["tape-decode", "tapeflow"].map(|name| (name, Vec::new(), None));
    for _ in 0..RUNS {
        let turns = [(Command::new(&peer), &theirs[..]), (tapeflow(), "play tape.u8 -f vhs -o out/a.tbc")];
        for ((name, rates, most), (command, line)) in results.iter_mut().zip(turns) {
            fs::create_dir(&outputs)?;
            let (seconds, peak) = run(command, line).context(*name)?;
            let fields = fs::metadata(outputs.join("a.tbc"))?.len() / FIELD_BYTES;
            ensure!(fields + LEFT_OUT >= FIELDS, "{name} gave only {fields} fields");
            fs::remove_dir_all(&outputs)?;
            rates.push(FIELDS as f64 / seconds);
            *most = peak.max(*most);
        }
    }
    println!("{:14}{:>10}{:>16}{:>15}{:>9}", "", "fields/s", "range", "× tape-decode", "peak MB");
    for (name, rates, peak) in &results {
        let [least, median, most] = spread(rates);
        let range = format!("{least:.1} to {most:.1}");
        let ratio = median / spread(&results[0].1)[1];
        let peak = peak.map_or(String::new(), |bytes| (bytes / 1_000_000).to_string());
        println!("{name:14}{median:10.1}{range:>16}{ratio:15.1}{peak:>9}");
    }
    Ok(())
}
