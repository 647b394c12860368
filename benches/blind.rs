//! The blind receiver, in `examples/irig-pcm.toml`, against the GNU Radio baseline on the same capture.
//!
//! `cargo bench --bench blind [-- PEERS]`, where `PEERS` is the folder with `gnuradio_pr4.py`.

mod common;
#[path = "common/peer.rs"]
mod peer;
#[allow(dead_code, reason = "its runs have losses")]
#[path = "common/timed.rs"]
mod timed;

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use common::{arguments, random_bytes, spread, tapeflow};
use tapeflow_blocks::dsp::Isa;

const ROUNDS: usize = 5;
const RUNS_PER_ROUND: usize = 3;

const SYNC: [u8; 4] = [0xFE, 0x6B, 0x28, 0x40];
const FRAME_BYTES: usize = 512;
/// The data repeats after so many frames, which keeps this process small, and the scrambler hides that.
const FRAMES_OF_DATA: usize = 2400;
/// PCM has no check, so even a perfect playback has the status of losses.
const UNVERIFIED: i32 = 3;

struct Contender {
    name: String,
    capture: &'static str,
    copies: usize,
    options: &'static [&'static str],
    isa: Isa,
    rates: Vec<f64>,
    peak: Option<u64>,
}

fn example(name: &str, folder: &Path) -> Command {
    let mut command = tapeflow();
    command
        .args(["run", &format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR")), "-q"])
        .current_dir(folder);
    command
}

fn record(folder: &Path, data: &[u8], copies: usize, capture: &str) -> Result<()> {
    let mut file = File::create(folder.join("data"))?;
    (0..copies).try_for_each(|_| file.write_all(data))?;
    ensure!(
        example("irig-pcm-record", folder).args(["data", "-o", capture]).status()?.success(),
        "the recording failed"
    );
    Ok(File::open(folder.join(capture))?.sync_all()?)
}

impl Contender {
    fn run(&mut self, folder: &Path, data: &[u8]) -> Result<()> {
        let mut command = example("irig-pcm", folder);
        command
            .args([self.capture, "-o", "out"])
            .args(self.options)
            .env("TAPEFLOW_ISA", self.isa.name())
            .stderr(Stdio::null());
        let (seconds, peak) = timed::run_to_status(&mut command, UNVERIFIED)?;
        self.peak = self.peak.max(peak);
        self.rates.push((8 * FRAME_BYTES * FRAMES_OF_DATA * self.copies) as f64 / seconds / 1e6);

        let (mut played, mut frame) = (BufReader::new(File::open(folder.join("out"))?), [0; FRAME_BYTES]);
        let mut frames =
            std::iter::repeat_n(data, self.copies).flat_map(|data| data.chunks(FRAME_BYTES - SYNC.len()));
        let is_right = frames
            .all(|data| played.read_exact(&mut frame).is_ok() && frame.split_at(SYNC.len()) == (&SYNC, data));
        ensure!(
            is_right && io::copy(&mut played, &mut io::sink())? == 0,
            "{}: the playback is wrong",
            self.name
        );
        Ok(fs::remove_file(folder.join("out"))?)
    }
}

fn main() -> Result<()> {
    let baseline = Path::new(&arguments().next().unwrap_or("../shared/peers".into())).join("gnuradio_pr4.py");
    let (folder, data) = (tempfile::tempdir()?, random_bytes(FRAMES_OF_DATA * (FRAME_BYTES - SYNC.len())));
    record(folder.path(), &data, 10, "short.s8")?;
    record(folder.path(), &data, 100, "long.s8")?;

    let isas = Isa::available();
    let contender = |name: &str, isa: Isa| Contender {
        name: format!("irig-pcm {name}"),
        capture: "short.s8",
        copies: 10,
        options: &[],
        isa,
        rates: Vec::new(),
        peak: None,
    };
    let mut contenders: Vec<Contender> = isas.iter().rev().map(|&isa| contender(isa.name(), isa)).collect();
    let fastest = contenders[0].isa;
    contenders.push(Contender { options: &["--threads", "1"], ..contender("one thread", fastest) });
    contenders.push(Contender { capture: "long.s8", copies: 100, ..contender("ten times as long", fastest) });

    let mut baselines = Vec::new();
    for _ in 0..ROUNDS {
        baselines.push(peer::peer(&baseline, &folder.path().join("short.s8"))?);
        for _ in 0..RUNS_PER_ROUND {
            contenders.iter_mut().try_for_each(|contender| contender.run(folder.path(), &data))?;
        }
    }
    println!("{:28}{:>8}{:>16}{:>12}{:>9}", "", "Mbit/s", "range", "× baseline", "peak MB");
    let rows = contenders.iter().map(|contender| (&contender.name[..], &contender.rates, contender.peak));
    for (name, rates, peak) in [("GNU Radio", &baselines, None)].into_iter().chain(rows) {
        let [least, median, most] = spread(rates);
        let (range, ratio) = (format!("{least:.1} to {most:.1}"), median / spread(&baselines)[1]);
        let peak = peak.map_or(String::new(), |bytes| format!("{:9}", bytes / 1_000_000));
        println!("{name:28}{median:8.1}{range:>16}{ratio:12.1}{peak}");
    }
    Ok(())
}
