//! Each demultiplexer against ID-1 playback, taking turns within one run.
//!
//! `cargo bench --bench demux`

mod common;
#[path = "common/timed.rs"]
mod timed;

use std::fs::{self, File};
use std::io;
use std::path::Path;

use anyhow::{Result, ensure};
use common::{random_bytes, spread, tapeflow};

const RUNS: usize = 9;
const ID1_BYTES: usize = 256 * 36_108;
const SECONDS: f64 = 25.0;
/// The number, type, bits and rate of each channel. The rates suit all three formats.
const CHANNELS: [(u8, &str, usize, f64); 5] = [
    (1, "serial", 1, 5e6),
    (2, "serial", 1, 1.3e6),
    (3, "parallel", 8, 250e3),
    (4, "analogue", 12, 200e3),
    (5, "analogue", 8, 50e3),
];
const FORMATS: [(&str, &str); 3] = [("submux", ""), ("armor", "frame_rate = 500"), ("adario", "")];

fn run(folder: &Path, line: &str) -> Result<(f64, Option<u64>)> {
    timed::run(
        tapeflow().args(line.split(' ')).arg("-q").current_dir(folder).stderr(std::process::Stdio::null()),
    )
}

fn main() -> Result<()> {
    ensure!(common::arguments().next().is_none(), "it takes no arguments");
    let temporary = tempfile::tempdir()?;
    let folder = temporary.path();
    fs::write(folder.join("id1"), random_bytes(ID1_BYTES))?;
    run(folder, "record id1 -f id1 -o id1.s8")?;
    // Each is its name, its command and the bytes that it gets through.
    let mut contenders =
        vec![("id1 playback".to_owned(), "play id1.s8 -f id1 -o out/data".to_owned(), ID1_BYTES as u64)];
    for (format, more) in FORMATS {
        for (name, seconds) in [(format.to_owned(), SECONDS), (format!("{format}-long"), 10.0 * SECONDS)] {
            let mut list = format!("version = 1\n{more}\n");
            for (number, kind, bits, rate) in CHANNELS {
                let mut second =
                    random_bytes((rate * if bits == 1 { 0.125 } else { bits.div_ceil(8) as f64 }) as usize);
                second.iter_mut().step_by(2).filter(|_| bits == 12).for_each(|high| *high &= 15);
                let mut file = File::create(folder.join(number.to_string()))?;
                (0..seconds as usize).try_for_each(|_| io::Write::write_all(&mut file, &second))?;
                list += &format!(
                    "[[channel]]\nnumber = {number}\ntype = \"{kind}\"\nbits = {bits}\nrate = {rate}\nfile = \"{number}\"\n"
                );
            }
            fs::write(folder.join(format!("{format}.toml")), list)?;
            run(folder, &format!("mux {format}.toml -f {format} -o {name}"))?;
            let line = format!("demux {name} -f {format} --channels {format}.toml -o out");
            contenders.push((name.clone(), line, fs::metadata(folder.join(name))?.len()));
        }
    }
    fs::read_dir(folder)?.try_for_each(|entry| File::open(entry?.path())?.sync_all())?;
    let mut results = vec![(Vec::new(), None); contenders.len()];
    for _ in 0..RUNS {
        for ((_, line, bytes), (rates, peak)) in contenders.iter().zip(&mut results) {
            let _ = fs::remove_dir_all(folder.join("out"));
            fs::create_dir(folder.join("out"))?;
            let (seconds, memory) = run(folder, line)?;
            rates.push(*bytes as f64 / seconds / 1e6);
            *peak = memory.max(*peak);
        }
    }
    println!("{:14}{:>8}{:>8}{:>16}{:>12}{:>9}", "", "MB", "MB/s", "range", "× playback", "peak MB");
    for ((name, _, bytes), (rates, peak)) in contenders.iter().zip(&results) {
        let ([least, median, most], peak) =
            (spread(rates), peak.map_or(String::new(), |bytes| (bytes / 1_000_000).to_string()));
        let (range, ratio) = (format!("{least:.0} to {most:.0}"), median / spread(&results[0].0)[1]);
        println!("{name:14}{:8}{median:8.0}{range:>16}{ratio:12.1}{peak:>9}", bytes / 1_000_000);
    }
    Ok(())
}
