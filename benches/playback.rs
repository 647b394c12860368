//! Whole playbacks against the GNU Radio baseline, taking turns within one run.
//!
//! `cargo bench --bench playback [-- PEERS]`, where `PEERS` is the folder with `gnuradio_pr4.py`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tapeflow_blocks::dsp::Isa;

const ROUNDS: usize = 3;
const PLAYS_PER_ROUND: usize = 3;
const SAMPLES_PER_BIT: f64 = 2.5;

/// A recording of 8-bit samples, and the data on it.
struct Tape {
    format: &'static str,
    capture: PathBuf,
    data: Vec<u8>,
    /// The cells in its tracks, without the silence between them.
    cells: f64,
}

fn tapeflow() -> Command {
    Command::new(env!("CARGO_BIN_EXE_tapeflow"))
}

impl Tape {
    fn record(
        folder: &Path,
        format: &'static str,
        bytes: usize,
        cells: usize,
        settings: &[&str],
    ) -> Result<Tape> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let data: Vec<u8> = (0..bytes).map(|_| rng.random()).collect();
        let (input, capture) = (folder.join("data"), folder.join(format!("{format}.s8")));
        fs::write(&input, &data)?;
        let mut record = tapeflow();
        record.args(["record", "-q", "-f", format, "-o"]).args([&capture, &input]);
        record.arg(format!("--set=transport.samples_per_bit={SAMPLES_PER_BIT}")).args(settings);
        ensure!(record.status()?.success(), "the recording failed");
        Ok(Tape { format, capture, data, cells: cells as f64 })
    }

    /// Plays it, checks the data, and gives the cells a second and the peak memory.
    fn play(&self, isa: Isa) -> Result<(f64, Option<u64>)> {
        let output = self.capture.with_extension("out");
        let _ = fs::remove_file(&output);
        let began = Instant::now();
        let mut play = tapeflow();
        play.args(["play", "-q", "-f", self.format, "-o"])
            .args([&output, &self.capture])
            .env("TAPEFLOW_ISA", isa.name());
        let peak = wait_for(play.spawn()?)?;
        let seconds = began.elapsed().as_secs_f64();
        ensure!(fs::read(&output)? == self.data, "the playback is wrong");
        Ok((self.cells / seconds, peak))
    }
}

/// Waits for success, and gives the peak resident set in bytes.
#[cfg(target_os = "linux")]
fn wait_for(child: Child) -> Result<Option<u64>> {
    let (mut status, mut usage) = (0, std::mem::MaybeUninit::<libc::rusage>::zeroed());
    // SAFETY: the child is ours and not yet waited for, both pointers are valid, and zeros are a valid `rusage`.
    let (waited, usage) =
        unsafe { (libc::wait4(child.id() as i32, &mut status, 0, usage.as_mut_ptr()), usage.assume_init()) };
    ensure!(waited > 0 && status == 0, "the playback failed");
    Ok(Some(usage.ru_maxrss as u64 * 1024))
}

#[cfg(not(target_os = "linux"))]
fn wait_for(mut child: Child) -> Result<Option<u64>> {
    ensure!(child.wait()?.success(), "the playback failed");
    Ok(None)
}

/// The baseline's cells a second, by its own clock. That leaves out its start-up, and counts the silence as cells.
fn baseline(script: &Path, tape: &Tape) -> Result<f64> {
    let output = Command::new(script)
        .arg(&tape.capture)
        .arg(SAMPLES_PER_BIT.to_string())
        .stderr(Stdio::inherit())
        .output();
    let output = output.with_context(|| format!("cannot run {}", script.display()))?;
    let seconds: f64 = String::from_utf8(output.stdout)?
        .trim()
        .parse()
        .context("the baseline failed. It needs GNU Radio")?;
    Ok(fs::metadata(&tape.capture)?.len() as f64 / SAMPLES_PER_BIT / seconds)
}

/// The least, the median and the most, in millions.
fn spread(rates: &mut [f64]) -> [f64; 3] {
    rates.sort_by(f64::total_cmp);
    [0, rates.len() / 2, rates.len() - 1].map(|index| rates[index] / 1e6)
}

fn main() -> Result<()> {
    let peers = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let script = Path::new(peers.as_deref().unwrap_or("../shared/peers")).join("gnuradio_pr4.py");
    let folder = tempfile::tempdir()?;
    let tapes = [
        Tape::record(folder.path(), "id1", 256 * 36_108, 256 * 382_842, &[])?,
        Tape::record(
            folder.path(),
            "dcrsi",
            2400 * 4356,
            2540 * 38_584,
            &["--set=frame.pre_record=70", "--set=frame.post_record=70"],
        )?,
    ];

    let mut baselines = Vec::new();
    let contenders =
        tapes.iter().flat_map(|tape| Isa::available().into_iter().rev().map(move |isa| (tape, isa)));
    let mut contenders: Vec<_> = contenders.map(|(tape, isa)| (tape, isa, Vec::new(), None)).collect();
    for _ in 0..ROUNDS {
        baselines.push(baseline(&script, &tapes[0])?);
        for (tape, isa, rates, most_memory) in &mut contenders {
            for _ in 0..PLAYS_PER_ROUND {
                let (rate, memory) = tape.play(*isa)?;
                rates.push(rate);
                *most_memory = memory.max(*most_memory);
            }
        }
    }

    let [least, baseline, most] = spread(&mut baselines);
    println!("{:18}{:>8}{:>16}{:>12}{:>10}", "", "Mbit/s", "range", "× baseline", "peak MB");
    println!("{:18}{baseline:8.1}{:>16}", "GNU Radio", format!("{least:.1} to {most:.1}"));
    for (tape, isa, mut rates, memory) in contenders {
        let [least, median, most] = spread(&mut rates);
        let (name, range) = (format!("{} {}", tape.format, isa.name()), format!("{least:.0} to {most:.0}"));
        let memory = memory.map_or("?".into(), |bytes| (bytes / 1_000_000).to_string());
        println!("{name:18}{median:8.0}{range:>16}{:12.1}{memory:>10}", median / baseline);
    }
    Ok(())
}
