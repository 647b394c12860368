//! Whole commands against the GNU Radio baseline and the fused loop, taking turns within one run.
//!
//! `cargo bench --bench playback [-- PEERS]`, where `PEERS` is the folder with `gnuradio_pr4.py`.

mod common;
#[path = "common/costs.rs"]
mod costs;
#[path = "common/libfec.rs"]
mod libfec;
#[path = "common/peer.rs"]
mod peer;
#[path = "common/timed.rs"]
mod timed;

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use common::{arguments, random_bytes, spread, tapeflow};
use costs::Costs;
use peer::peer;
use tapeflow_blocks::dsp::Isa;

const ROUNDS: usize = 7;
const RUNS_PER_ROUND: usize = 5;
/// The turns between runs of a command that takes seconds.
const SELDOM: usize = 3 * RUNS_PER_ROUND;
/// The bytes of each recording, and the cells in its tracks without the silence between them.
const ID1: (usize, usize) = (256 * 36_108, 256 * 382_842);
const DCRSI: (usize, usize) = (2400 * 4356, 2540 * 38_584);

const FROM_FLAC: &str = "id1 from FLAC";
/// That of the drive, in MB/s.
const SUPER_DLT_RATE: f64 = 11.0;

const RECORD_DCRSI: &str =
    "dcrsi -f dcrsi --set frame.pre_record=70 --set frame.post_record=70 --set transport.samples_per_bit=2.5";

/// A command, and how it has done.
struct Contender {
    name: String,
    line: String,
    isa: Isa,
    cells: usize,
    /// The file that its output must be so many copies of.
    expected: Option<(&'static str, usize)>,
    rates: Vec<f64>,
    peak: Option<u64>,
    costs: Costs,
    /// It runs in one turn of so many.
    every: usize,
    status: i32,
}

impl Contender {
    fn new(name: &str, line: &str, cells: usize, expected: Option<(&'static str, usize)>) -> Self {
        let isa = Isa::available().pop().expect("there is always a portable one");
        Contender {
            name: name.into(),
            line: line.into(),
            isa,
            cells,
            expected,
            rates: Vec::new(),
            peak: None,
            costs: Costs::default(),
            every: 1,
            status: 0,
        }
    }

    fn every(self, turns: usize) -> Self {
        Contender { every: turns, ..self }
    }

    fn run(&mut self, folder: &Path) -> Result<()> {
        let output = if self.expected.is_some() { "out" } else { "out.s8" };
        let mut command = tapeflow();
        command.args(self.line.split(' ')).args(["-q", "-o", output]).env("TAPEFLOW_ISA", self.isa.name());
        command.env("TAPEFLOW_COSTS", "1").stderr(File::create(folder.join("costs"))?);
        command.current_dir(folder);
        // A virtual machine hands free memory back to its host, and the first large file after that pays to get it again.
        if self.expected.is_none() && self.every == 1 {
            timed::run(&mut command).context(self.name.clone())?;
            fs::remove_file(folder.join(output))?;
            command.stderr(File::create(folder.join("costs"))?);
        }
        let (seconds, peak) = timed::run_to_status(&mut command, self.status).context(self.name.clone())?;
        self.peak = self.peak.max(peak);
        self.rates.push(self.cells as f64 / seconds / 1e6);
        self.costs.add(&fs::read_to_string(folder.join("costs"))?, self.cells);
        self.check(&folder.join(output), folder)?;
        // Otherwise it would be written to the disk during a later run.
        fs::remove_file(folder.join(output))?;
        // The system clears up after a large file, which would slow the next contender.
        std::thread::sleep(Duration::from_millis(if self.expected.is_none() { 300 } else { 0 }));
        Ok(())
    }

    fn check(&self, output: &Path, folder: &Path) -> Result<()> {
        let Some((name, copies)) = self.expected else { return Ok(()) };
        // A child's peak starts at its parent's, so little is held here.
        let (expected, mut played) = (fs::read(folder.join(name))?, File::open(output)?);
        let mut copy = vec![0; expected.len()];
        let is_right = (0..copies).all(|_| played.read_exact(&mut copy).is_ok() && copy == expected);
        ensure!(is_right && played.read(&mut copy)? == 0, "{}: the playback is wrong", self.name);
        Ok(())
    }
}

/// Packs 8-bit samples as the Domesday Duplicator packs its ten bits.
fn write_lds(from: &Path, to: &Path) -> io::Result<()> {
    let (mut samples, mut lds, mut four) =
        (io::BufReader::new(File::open(from)?), BufWriter::new(File::create(to)?), [0; 4]);
    while samples.read_exact(&mut four).is_ok() {
        let packed = four.iter().fold(0u64, |packed, &sample| packed << 10 | u64::from(sample ^ 0x80) << 2);
        lds.write_all(&packed.to_be_bytes()[3..])?;
    }
    lds.flush()
}

fn record(folder: &Path) -> Result<()> {
    fs::write(folder.join("id1"), random_bytes(ID1.0))?;
    fs::write(folder.join("quarter"), random_bytes(ID1.0 / 4))?;
    fs::write(folder.join("dcrsi"), random_bytes(DCRSI.0))?;
    for line in [
        "id1 -f id1 -o id1.s8",
        "id1 -f id1 -o worn.s8 --set noise.snr_db=18 --set dropouts.per_track=1",
        &format!("{RECORD_DCRSI} -o dcrsi.s8"),
        "quarter -f id1 -o dense.s8 --set transport.samples_per_bit=10",
        "id1 -f id1 -o faint.s8 --set noise.snr_db=9.5 --set head.pw50=2",
        "id1 -f id1 -o failing.s8 --set noise.snr_db=7.5 --set head.pw50=2",
        "id1 -f sdlt1 -o sdlt.sigmf-data",
    ] {
        let mut record = tapeflow();
        record.args(["record", "-q"]).args(line.split(' '));
        ensure!(record.current_dir(folder).status()?.success(), "the recording failed");
    }
    write_lds(&folder.join("id1.s8"), &folder.join("id1.lds"))?;
    let flac = "-s --force-raw-format --endian=little --sign=signed --channels=1 --bps=8 --sample-rate=40000 id1.s8 -o id1.flac";
    ensure!(
        Command::new("flac")
            .args(flac.split(' '))
            .current_dir(folder)
            .status()
            .context("cannot run flac")?
            .success()
    );
    let mut long = File::create(folder.join("long.s8"))?;
    (0..10).try_for_each(|_| io::copy(&mut File::open(folder.join("id1.s8"))?, &mut long).map(drop))?;
    // Otherwise the disk would be written to during the first round.
    fs::read_dir(folder)?.try_for_each(|entry| Ok(File::open(entry?.path())?.sync_all()?))
}

fn contenders() -> Vec<Contender> {
    let mut all = Vec::new();
    for (format, cells) in [("id1", ID1.1), ("dcrsi", DCRSI.1)] {
        let line = format!("play {format}.s8 -f {format}");
        let on = |isa: Isa| Contender {
            isa,
            every: if isa.name() == "portable" { RUNS_PER_ROUND } else { 1 },
            ..Contender::new(&format!("{format} {}", isa.name()), &line, cells, Some((format, 1)))
        };
        all.extend(Isa::available().into_iter().rev().map(on));
    }
    all.extend([
        Contender::new("id1 worn", "play worn.s8 -f id1", ID1.1, Some(("id1", 1))),
        Contender::new("id1 one thread", "play id1.s8 -f id1 --threads 1", ID1.1, Some(("id1", 1))),
        Contender::new("id1 two threads", "play id1.s8 -f id1 --threads 2", ID1.1, Some(("id1", 1))),
        Contender::new("id1 ten times as long", "play long.s8 -f id1", 10 * ID1.1, Some(("id1", 10)))
            .every(RUNS_PER_ROUND),
        Contender::new("dcrsi one thread", "play dcrsi.s8 -f dcrsi --threads 1", DCRSI.1, Some(("dcrsi", 1))),
        Contender::new("id1 to write signal", "record id1 -f id1 --tape write", ID1.1, None),
        Contender::new(
            "dcrsi to write signal",
            &format!("record {RECORD_DCRSI} --tape write"),
            DCRSI.1,
            None,
        ),
        Contender::new("id1 through the model", "record id1 -f id1", ID1.1, None).every(SELDOM),
        Contender::new("id1 npml", "play id1.s8 -f id1 --detector npml", ID1.1, Some(("id1", 1)))
            .every(SELDOM),
        Contender::new(FROM_FLAC, "play id1.flac -f id1", ID1.1, Some(("id1", 1))).every(RUNS_PER_ROUND),
        Contender::new("id1 at 9.5 dB", "play faint.s8 -f id1", ID1.1, Some(("id1", 1)))
            .every(RUNS_PER_ROUND),
        Contender {
            status: 3,
            ..Contender::new("id1, all tracks fail", "play failing.s8 -f id1", ID1.1, None)
        }
        .every(SELDOM),
        Contender::new("id1 from .lds", "play id1.lds -f id1", ID1.1, Some(("id1", 1))).every(RUNS_PER_ROUND),
        Contender::new("id1 10 samples a bit", "play dense.s8 -f id1", ID1.1 / 4, Some(("quarter", 1)))
            .every(RUNS_PER_ROUND),
    ]);
    all
}

/// Runs a command in the folder, and gives its seconds.
fn seconds_of(mut command: Command, line: &str, folder: &Path) -> Result<f64> {
    Ok(timed::run(command.args(line.split(' ')).current_dir(folder).stderr(Stdio::null()))
        .context(line.to_owned())?
        .0)
}

/// Megabytes of data a second.
fn super_dlt(folder: &Path) -> Result<f64> {
    let seconds = seconds_of(tapeflow(), "play sdlt.sigmf-data -f sdlt1 -o out.tap", folder)?;
    ensure!(fs::metadata(folder.join("out.tap"))?.len() > ID1.0 as u64, "Super DLT: the playback is short");
    fs::remove_file(folder.join("out.tap"))?;
    Ok(ID1.0 as f64 / seconds / 1e6)
}

fn main() -> Result<()> {
    let peers = arguments().next().unwrap_or("../shared/peers".into());
    let (peers, folder, mut contenders) = (Path::new(&peers), tempfile::tempdir()?, contenders());
    let (capture, mut baselines, mut fused) = (folder.path().join("id1.s8"), Vec::new(), Vec::new());
    let (mut flac, mut sdlt) = (Vec::new(), Vec::new());
    record(folder.path())?;
    for round in 0..ROUNDS {
        baselines.push(peer(&peers.join("gnuradio_pr4.py"), &capture)?);
        if contenders[0].isa.name() == "avx512" {
            fused.push(peer(&peers.join("fused_pr4.py"), &capture)?);
        }
        flac.push(ID1.1 as f64 / seconds_of(Command::new("flac"), "-st id1.flac", folder.path())? / 1e6);
        sdlt.push(super_dlt(folder.path())?);
        for run in 0..RUNS_PER_ROUND {
            contenders
                .iter_mut()
                .filter(|contender| (round * RUNS_PER_ROUND + run).is_multiple_of(contender.every))
                .try_for_each(|contender| contender.run(folder.path()))?;
        }
    }
    println!("{:22}{:>8}{:>16}{:>12}{:>10}{:>9}", "", "Mbit/s", "range", "× baseline", "of fused", "peak MB");
    let row = |name: &str, rates: &[f64], peak: Option<u64>| {
        let [least, median, most] = spread(rates);
        let share =
            fused.first().map_or(String::new(), |_| format!("{:.0} %", 100.0 * median / spread(&fused)[1]));
        let (range, peak) = (
            if most < 1000.0 {
                format!("{least:.1} to {most:.1}")
            } else {
                format!("{least:.0} to {most:.0}")
            },
            peak.map_or(String::new(), |bytes| (bytes / 1_000_000).to_string()),
        );
        println!(
            "{}",
            format!(
                "{name:22}{median:8.1}{range:>16}{:12.1}{share:>10}{peak:>9}",
                median / spread(&baselines)[1]
            )
            .trim_end()
        );
    };
    row("GNU Radio", &baselines, None);
    fused.first().iter().for_each(|_| row("fused loop, one core", &fused, None));
    row("flac -t", &flac, None);
    contenders.iter().for_each(|contender| row(&contender.name, &contender.rates, contender.peak));
    for contender in contenders.iter().filter(|contender| contender.name == FROM_FLAC) {
        println!(
            "\n{FROM_FLAC} is {:.1} times as fast as flac -t",
            spread(&contender.rates)[1] / spread(&flac)[1]
        );
    }
    let [least, median, most] = spread(&sdlt);
    println!(
        "Super DLT plays {median:.1} MB/s ({least:.1} to {most:.1}), which is {:.2} times its drive's rate",
        median / SUPER_DLT_RATE
    );
    for contender in contenders.iter().filter(|contender| contender.name.ends_with("one thread")) {
        contender.costs.print(&contender.name);
    }
    println!();
    libfec::compare()
}
