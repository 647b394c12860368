//! A minute of ID-1 from a paced device at 40 MS/s: overflows, memory, and the delay from sample to output.
//!
//! `cargo bench --features soapy --bench live`

#[path = "../tests/soapy/plugin.rs"]
mod plugin;

use std::fs;
use std::io::Read;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::Value;

const RATE: f64 = 40e6;
const SECONDS: f64 = 60.0;

/// The tracks on the loop of tape that the device replays, and the bytes in each.
const TRACKS: usize = 64;
const TRACK: usize = 36_108;

/// The seconds of samples that the device can hold.
const DEVICE_BUFFER: f64 = 0.1;

fn resident_megabytes(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes: u64 = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?
        .trim_end_matches("kB")
        .trim()
        .parse()
        .ok()?;
    Some(kibibytes * 1024 / 1_000_000)
}

fn main() -> Result<()> {
    let (folder, mut rng) = (tempfile::tempdir()?, Xoshiro256PlusPlus::seed_from_u64(1));
    let tapeflow = |line: &str| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tapeflow"));
        plugin::with_replay_device(&mut command).args(line.split(' ')).current_dir(folder.path());
        command
    };
    let data: Vec<u8> = (0..TRACKS * TRACK).map(|_| rng.random()).collect();
    fs::write(folder.path().join("data"), &data)?;
    ensure!(tapeflow("record data -f id1 -o tape.s16").status()?.success(), "the recording failed");

    let device = format!("driver=replay,file=tape.s16,repeat=1,paced={DEVICE_BUFFER},log=log");
    let line = format!(
        "play --device {device} --rate {RATE} --duration {SECONDS} -f id1 -o - --report report.json -q"
    );
    let mut child = tapeflow(&line).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let (mut output, mut track) = (child.stdout.take().context("there is no pipe")?, vec![0; TRACK]);
    let (mut arrivals, mut memory, mut right) = (Vec::new(), Vec::new(), 0);
    while output.read_exact(&mut track).is_ok() {
        right += usize::from(data[arrivals.len() % TRACKS * TRACK..].starts_with(&track));
        arrivals.push(SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
        memory.extend(resident_megabytes(child.id()));
    }
    child.wait()?;

    let report: Value = serde_json::from_slice(&fs::read(folder.path().join("report.json"))?)?;
    let log = fs::read_to_string(folder.path().join("log"))?;
    let began: f64 = log
        .lines()
        .find_map(|line| line.strip_prefix("began "))
        .context("the device never began")?
        .parse()?;
    let delay =
        |(track, arrival): (&Value, &f64)| Some(1e3 * (arrival - began - track["sample"].as_f64()? / RATE));
    let mut delays: Vec<f64> =
        report["tracks"].as_array().into_iter().flatten().zip(&arrivals).filter_map(delay).collect();
    delays.sort_by(f64::total_cmp);
    ensure!(!delays.is_empty(), "nothing was played");

    println!("tracks: {} in {SECONDS} s, {right} of them right", arrivals.len());
    println!("gaps in the capture: {}", report["gaps"].as_array().map_or(0, Vec::len));
    let [median, most_of_them, worst] =
        [0.5, 0.99, 1.0].map(|share| delays[((delays.len() - 1) as f64 * share) as usize]);
    println!(
        "from a track's first sample to its output: median {median:.0} ms, 99 % {most_of_them:.0} ms, worst {worst:.0} ms"
    );
    let peaks: Vec<u64> = memory
        .chunks(memory.len().div_ceil(6).max(1))
        .filter_map(|part| part.iter().max().copied())
        .collect();
    println!("the most resident memory in each sixth of the run, in MB: {peaks:?}");
    Ok(())
}
