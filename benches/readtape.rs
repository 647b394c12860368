//! Half-inch playback against readtape: the time of the whole commands, and the blocks that each gets right.
//!
//! `cargo bench --bench readtape -- READTAPE FORMAT [IMAGE]...`. It also checks that readtape reads our default
//! recording of each SIMH image.

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use common::{arguments, random_bytes, spread, tapeflow};

const BLOCKS: usize = 40;
const BLOCK: usize = 8192;
/// The tape that is timed has the blocks so many times, since the start and the end of a command would be a fifth of a short one.
const TIMED_REPEATS: usize = 5;
const ROUNDS: usize = 7;

const WORSE_GCR: &[&str] = &[
    "",
    "noise.snr_db=40",
    "noise.snr_db=30",
    "head.pw50=1.5",
    "head.pw50=1.7",
    "tape.jitter=0.06",
    "transport.flutter=0.06 transport.flutter_period=500",
    "dropouts.per_track=0.1 dropouts.mean_cells=50",
    "dropouts.per_track=1 dropouts.mean_cells=50",
    "gains.gains=1,1,0,1,1,1,1,1,1",
    "head.pw50=1.5 noise.snr_db=18",
    "head.pw50=1.5 noise.snr_db=13",
    "head.pw50=1.5 noise.snr_db=11",
    "head.pw50=1.5 noise.snr_db=10",
    "head.pw50=1.5 noise.snr_db=9",
];

const WORSE_PE: &[&str] = &[
    "",
    "noise.snr_db=45",
    "noise.snr_db=30",
    "head.pw50=1.7",
    "tape.jitter=0.1",
    "transport.flutter=0.05 transport.flutter_period=500",
    "dropouts.per_track=0.2 dropouts.mean_cells=100",
    "gains.gains=1,1,0,1,1,1,1,1,1",
    "noise.snr_db=18",
    "noise.snr_db=15",
    "noise.snr_db=13",
];

const WORSE_NRZI: &[&str] = &[
    "",
    "noise.snr_db=40",
    "noise.snr_db=30",
    "head.pw50=1",
    "tape.jitter=0.1",
    "transport.flutter=0.05 transport.flutter_period=500",
    "dropouts.per_track=0.2 dropouts.mean_cells=100",
    "dropouts.lost_tracks=20,100,200",
    "noise.snr_db=20",
    "noise.snr_db=17",
    "noise.snr_db=15",
];

/// A format, and how the two are run on it.
#[derive(Clone, Copy)]
struct Entry {
    format: &'static str,
    /// What suits readtape best, and what leaves out the start of the tape.
    options: &'static str,
    recording: &'static str,
    worsening: &'static [&'static str],
    /// The bits that a character has.
    mask: u8,
}

const ENTRIES: [Entry; 4] = {
    let gcr = Entry {
        format: "gcr6250",
        options: "-gcr -correct",
        recording: "frame.bursts=false",
        worsening: WORSE_GCR,
        mask: 0xFF,
    };
    let nrzi = Entry {
        format: "nrzi800",
        options: "-nrzi -bpi=800 -correct",
        recording: "",
        worsening: WORSE_NRZI,
        ..gcr
    };
    [
        gcr,
        Entry { format: "pe1600", options: "-pe -bpi=1600", worsening: WORSE_PE, ..gcr },
        nrzi,
        Entry { format: "nrzi7", options: "-nrzi -ntrks=7 -bpi=556 -correct", mask: 0x3F, ..nrzi },
    ]
};

struct Contest {
    entry: Entry,
    folder: tempfile::TempDir,
    readtape: PathBuf,
}

/// The seconds that a command takes, and what it prints.
fn timed(command: &mut Command) -> Result<(f64, String)> {
    let began = Instant::now();
    let output = command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    Ok((began.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stdout).into()))
}

impl Contest {
    fn record(&self, input: &Path, settings: &str) -> Result<()> {
        let mut record = tapeflow();
        record
            .args(["record", "-q", "--force", "-f", self.entry.format, "-o", "tape.tbin"])
            .arg(input)
            .current_dir(&self.folder);
        ensure!(
            record
                .args(settings.split_whitespace().map(|setting| format!("--set={setting}")))
                .status()?
                .success(),
            "the recording failed"
        );
        Ok(())
    }

    /// The seconds that one of the two takes, what it prints, and its image.
    fn play(&self, is_ours: bool) -> Result<(f64, String, Vec<u8>)> {
        let (mut command, image) = (
            if is_ours { tapeflow() } else { Command::new(&self.readtape) },
            self.folder.path().join("tape.tap"),
        );
        let options = if is_ours {
            format!("play tape.tbin -f {} -o tape.tap", self.entry.format)
        } else {
            format!("-m -ips=50 {} -tap tape", self.entry.options)
        };
        let _ = fs::remove_file(&image);
        let (seconds, printed) = timed(command.args(options.split(' ')).current_dir(&self.folder))?;
        Ok((seconds, printed, fs::read(image).unwrap_or_default()))
    }
}

/// The blocks of an image that are right and not flagged, those that are wrong and not flagged, and the flagged ones.
fn score(mut image: &[u8], data: &[u8]) -> [usize; 3] {
    let mut counts = [0; 3];
    while let Some(word) =
        image.first_chunk().map(|&word| u32::from_le_bytes(word)).filter(|&word| word != u32::MAX)
    {
        let length = (word & 0x7FFF_FFFF) as usize;
        if length > 0 {
            let is_right = data.chunks(BLOCK).any(|block| block == &image[4..4 + length]);
            counts[if word >> 31 == 1 { 2 } else { usize::from(!is_right) }] += 1;
        }
        image = &image[if length == 0 { 4 } else { 8 + length + length % 2 }..];
    }
    counts
}

fn main() -> Result<()> {
    let mut arguments = arguments();
    let readtape =
        fs::canonicalize(arguments.next().context("give the path of a readtape binary after `--`")?)?;
    let format = arguments.next().unwrap_or_default();
    let entry = ENTRIES
        .into_iter()
        .find(|entry| entry.format == format)
        .context("give a format of half-inch tape")?;
    let contest = Contest { entry, folder: tempfile::tempdir()?, readtape };
    let data: Vec<u8> = random_bytes(BLOCKS * BLOCK).iter().map(|byte| byte & entry.mask).collect();
    for image in arguments.map(fs::canonicalize) {
        let image = image?;
        contest.record(&image, "")?;
        ensure!(contest.play(false)?.2 == fs::read(&image)?, "readtape reads other bytes than were recorded");
        println!("readtape reads our recording of {} to the same bytes\n", image.display());
    }
    let input = contest.folder.path().join("data");
    fs::write(&input, data.repeat(TIMED_REPEATS))?;
    contest.record(&input, entry.recording)?;
    fs::write(&input, &data)?;
    let mut times = [Vec::new(), Vec::new()];
    for (_, is_ours) in (0..ROUNDS).flat_map(|round| [(round, false), (round, true)]) {
        let (seconds, printed, image) = contest.play(is_ours)?;
        ensure!(
            score(&image, &data) == [TIMED_REPEATS * BLOCKS, 0, 0],
            "a playback of the clean tape is wrong"
        );
        ensure!(
            is_ours || printed.contains(" 0 good blocks had to try more"),
            "readtape needed more than one try"
        );
        times[usize::from(is_ours)].push(seconds);
    }
    let [theirs, ours] = times.map(|times| spread(&times));
    for (name, [least, median, most]) in [("readtape", theirs), ("tapeflow", ours)] {
        println!("{name}  {median:.3} s  ({least:.3} to {most:.3})");
    }
    println!(
        "{:.1} times as fast\n\nOf {BLOCKS} blocks: right, wrong and not flagged, flagged",
        theirs[1] / ours[1]
    );
    println!("{:54}{:>14}{:>14}", "", "readtape", "tapeflow");
    for settings in entry.worsening {
        contest.record(&input, &format!("{} {settings}", entry.recording))?;
        let [theirs, ours] = [false, true]
            .map(|is_ours| contest.play(is_ours).map(|(.., image)| format!("{:2?}", score(&image, &data))));
        println!("{:54}{:>14}{:>14}", if settings.is_empty() { "clean" } else { settings }, theirs?, ours?);
    }
    Ok(())
}
