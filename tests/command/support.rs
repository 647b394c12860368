//! Running the command in a scratch folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde_json::Value;
use tempfile::TempDir;

pub const TRACK: usize = 36_108;
pub const TRACK_CELLS: usize = 382_842;

pub type Rng = Xoshiro256PlusPlus;

pub fn rng(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut rng = rng(seed);
    (0..len).map(|_| rng.random()).collect()
}

/// Runs `case` for each seed of a sweep, and reports all that fail. `TAPEFLOW_SWEEP=FROM..TO` picks other seeds.
pub fn sweep(cases: u64, case: impl Fn(u64) + std::panic::RefUnwindSafe) {
    let chosen = std::env::var("TAPEFLOW_SWEEP").ok().map(|range| {
        let (from, to) = range.split_once("..").expect("TAPEFLOW_SWEEP is like 0..500");
        from.parse().unwrap()..to.parse().unwrap()
    });
    let failed: Vec<u64> =
        chosen.unwrap_or(0..cases).filter(|&seed| std::panic::catch_unwind(|| case(seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

/// Polls until something holds. The limit is only there to turn a hang into a failure.
#[track_caller]
pub fn wait_until(mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(120), "it never came to hold");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A scratch folder that commands run in.
pub struct Bench(TempDir);

/// With `TAPEFLOW_KEEP` set, a test that fails leaves its folder to be looked at.
impl Drop for Bench {
    fn drop(&mut self) {
        if std::thread::panicking() && std::env::var_os("TAPEFLOW_KEEP").is_some() {
            self.0.disable_cleanup(true);
            eprintln!("its files are in {}", self.0.path().display());
        }
    }
}

/// How a command ended.
pub struct Ran {
    line: String,
    pub status: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    pub fn new(line: &str, output: Output) -> Self {
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(!stderr.contains("panicked"), "{line}\n{stderr}");
        Ran { line: line.into(), status: output.status.code().unwrap_or(-1), stdout: output.stdout, stderr }
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, status, "{}\n{}", self.line, self.stderr);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "{}\nexpected `{words}` in:\n{}", self.line, self.stderr);
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.stdout.clone()).unwrap()
    }
}

/// What a playback gave.
pub struct Played {
    pub ran: Ran,
    pub data: Vec<u8>,
    pub report: Value,
}

impl Played {
    /// The damaged spans, as offset, length and state.
    pub fn damaged(&self) -> Vec<(usize, usize, &str)> {
        let number = |value: &Value| value.as_u64().unwrap() as usize;
        let spans = self.report["damaged"].as_array().unwrap().iter();
        spans
            .map(|span| (number(&span["offset"]), number(&span["length"]), span["state"].as_str().unwrap()))
            .collect()
    }

    /// One field of each entry of a list in the report.
    pub fn column(&self, list: &str, field: &str) -> Vec<Value> {
        self.report[list].as_array().unwrap().iter().map(|entry| entry[field].clone()).collect()
    }

    /// What the report's reading of an open point rests on.
    pub fn basis_of(&self, name: &str) -> Option<&str> {
        let points = self.report["conventions"].as_array().unwrap();
        points.iter().find(|point| point["name"] == name)?["basis"].as_str()
    }

    pub fn snr_db(&self) -> f64 {
        self.report["summary"]["snr_db"].as_f64().unwrap()
    }

    #[track_caller]
    pub fn is_exactly(&self, expected: &[u8], context: &str) {
        assert!(self.ran.status == 0 && self.data == expected, "{context}\n{}", self.ran.stderr);
    }

    /// Checks the promise: the output is as long as the data, each byte outside the damaged spans is right, and the
    /// exit status tells of any.
    #[track_caller]
    pub fn is_honest_about(&self, expected: &[u8], context: &str) {
        assert_eq!(self.data.len(), expected.len(), "the output's length: {context}\n{}", self.ran.stderr);
        self.has_no_unlisted_error(expected, context);
    }

    /// The same where the end of the recording is cut off or wiped out, so that the output may differ in length by
    /// `slack` bytes.
    #[track_caller]
    pub fn is_honest_up_to_the_end_of(&self, expected: &[u8], slack: usize, context: &str) {
        let (found, wanted) = (self.data.len(), expected.len());
        assert!(found.abs_diff(wanted) <= slack, "{found} bytes of {wanted}: {context}\n{}", self.ran.stderr);
        self.has_no_unlisted_error(expected, context);
    }

    #[track_caller]
    fn has_no_unlisted_error(&self, expected: &[u8], context: &str) {
        let mut listed = vec![false; self.data.len()];
        self.damaged().iter().for_each(|&(offset, length, _)| listed[offset..offset + length].fill(true));
        let wrong = (0..self.data.len()).find(|&n| !listed[n] && expected.get(n) != Some(&self.data[n]));
        assert_eq!(wrong, None, "an unlisted byte is wrong: {context}\n{}", self.ran.stderr);
        assert_eq!(self.ran.status, if self.damaged().is_empty() { 0 } else { 3 }, "{context}");
    }
}

impl Bench {
    pub fn new() -> Self {
        Bench(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn files(&self) -> Vec<String> {
        let mut names: Vec<_> = fs::read_dir(self.0.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    /// The command with these arguments, which are split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tapeflow"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
    }

    pub fn run(&self, line: &str) -> Ran {
        Ran::new(line, self.command(line).output().unwrap())
    }

    /// Runs it with `input` coming through a pipe.
    pub fn pipe(&self, line: &str, input: &[u8]) -> Ran {
        let (reader, mut writer) = std::io::pipe().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || std::io::Write::write_all(&mut writer, input));
            Ran::new(line, self.command(line).stdin(reader).output().unwrap())
        })
    }

    /// Records `data` to the file `capture`, and gives that file's content.
    pub fn record(&self, format: &str, data: &[u8], capture: &str, options: &str) -> Vec<u8> {
        self.write("data", data);
        self.run(&format!("record data -f {format} -o {capture} --force {options}")).exits(0);
        self.read(capture)
    }

    /// Plays a capture. If that fails, there is no data and no report.
    pub fn play(&self, format: &str, capture_and_options: &str) -> Played {
        self.played(
            self.run(&format!("play {capture_and_options} -f {format} -o - --report report.json --force")),
        )
    }

    /// What a run gave that wrote its data to standard output and its report to `report.json`.
    pub fn played(&self, ran: Ran) -> Played {
        let report = if matches!(ran.status, 0 | 3) {
            serde_json::from_slice(&self.read("report.json")).unwrap()
        } else {
            Value::Null
        };
        Played { data: ran.stdout.clone(), ran, report }
    }
}

/// `--set` for each setting in a list that is split at spaces.
pub fn set(settings: &str) -> String {
    settings.split_whitespace().map(|setting| format!(" --set {setting}")).collect()
}
