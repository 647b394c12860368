//! Video in parts, and resumed: each file is that of one whole run.

use rand::RngExt;
use serde_json::Value;

use crate::support::{Bench, rng, set};

const RATE: f64 = 30e6;

/// The fields that a part starts early by, which is less than usual so that short tapes have parts that skip something.
const LEAD: f64 = 5.0;

/// A tape, and the command that plays it.
struct Tape {
    bench: Bench,
    play: String,
}

impl Tape {
    /// Blank tape, and three recordings with a short break and a long one. The first loses two fields, and a vertical sync.
    fn new(format: &str, system: &str) -> Self {
        let bench = Bench::new();
        let field = RATE / if system == "pal" { 50.0 } else { 59.94 };
        let deck = set(&format!("input.system={system} input.fields=12"));
        bench.run(&format!("record bars -f {format} -o tape.u8 --rate {RATE} {deck}")).exits(0);
        let recording = bench.read("tape.u8");
        let mut rng = rng(1);
        let noise: Vec<u8> = (0..100_003).map(|_| rng.random_range(124..132)).collect();
        let samples = |fields: f64| (fields * field) as usize;
        let blank = |fields: f64| noise.iter().copied().cycle().take(samples(fields)).collect::<Vec<u8>>();
        let mut first = recording.clone();
        for (start, fields) in [(4.1, 1.7), (8.95, 0.2)] {
            first[samples(start)..][..samples(fields)].copy_from_slice(&blank(fields));
        }
        let later = &recording[..samples(5.4)];
        bench.write("tape.u8", [&blank(1.3), &first, &blank(0.7), later, &blank(11.3), later].concat());
        let settings = set(&format!("output.lead={} output.checkpoint=0", samples(LEAD)));
        Tape { bench, play: format!("play tape.u8 -f {format} --rate {RATE} {settings}") }
    }

    /// The command whose files are all called `name`.
    fn line(&self, name: &str, kind: &str) -> String {
        format!("{} -o {name}.{kind} --audio {name}.wav --report {name}.json", self.play)
    }

    fn report(&self, name: &str) -> Value {
        serde_json::from_slice(&self.bench.read(&format!("{name}.json"))).unwrap()
    }

    /// Gives the names of the reports.
    fn play_parts(&self, kind: &str, count: usize) -> String {
        let play = |index| {
            let line = self.line(&format!("part{index}"), kind);
            let ran = self.bench.run(&format!("{line} --part {index}/{count} --force"));
            assert!(matches!(ran.status, 0 | 3), "{line}\n{}", ran.stderr);
            format!("part{index}.json ")
        };
        (1..=count).rev().map(play).collect()
    }

    #[track_caller]
    fn is_as_whole(&self, name: &str, kind: &str) {
        let endings: &[&str] = if kind == "tbc" {
            &[".tbc", "_chroma.tbc", ".tbc.json", ".tbc.db", ".wav"]
        } else {
            &[".y4m", ".wav"]
        };
        for ending in endings {
            let [own, whole] = [name, "whole"].map(|name| self.bench.read(&format!("{name}{ending}")));
            assert!(own == whole, "{}: {ending}", self.play);
        }
        let [own, whole] = [name, "whole"].map(|name| self.report(name));
        for key in ["sha256", "damaged", "worth_another_pass", "segments", "tracks", "notes"] {
            assert_eq!(own[key], whole[key], "{}: {key}", self.play);
        }
        assert_eq!(
            self.bench.run(&format!("verify {name}.json")).stderr.matches("as its report").count(),
            endings.len()
        );
    }

    /// Runs until a write fails, since a file has grown to so many bytes.
    #[cfg(unix)]
    fn fail_at(&self, line: &str, bytes: u64) {
        let limited = format!("ulimit -f {}; exec {} {line}", bytes / 1024, env!("CARGO_BIN_EXE_tapeflow"));
        let mut shell = std::process::Command::new("bash");
        let output = shell.args(["-c", &limited]).current_dir(self.bench.path("")).output().unwrap();
        crate::support::Ran::new(&limited, output).exits(1).says("cannot write").says("--resume");
    }
}

#[test]
fn the_parts_of_a_tape_with_dropouts_breaks_and_blanks_give_what_one_run_does() {
    for (format, system, kind, count) in [
        ("hi8", "ntsc", "tbc", 6),
        ("vhs", "pal", "tbc", 4),
        ("svhs", "pal", "y4m", 2),
        ("video8", "ntsc", "y4m", 3),
    ] {
        let tape = Tape::new(format, system);
        tape.bench.run(&tape.line("whole", kind)).exits(3).says("4 segments");
        let reports = tape.play_parts(kind, count);
        tape.bench.run(&format!("merge {reports} -o merged.{kind} --report merged.json")).exits(3);
        tape.is_as_whole("merged", kind);
    }
}

#[test]
fn parts_follow_a_change_of_scan_of_format_and_of_system_as_one_run_does() {
    let bench = Bench::new();
    let recordings = [
        ("vhs", "input.fields=3"),
        ("vhs", "input.fields=7 input.progressive=true"),
        ("svhs", "input.fields=6"),
        ("vhs", "input.fields=13 input.system=mesecam"),
    ];
    let samples = recordings.map(|(format, deck)| {
        bench
            .run(&format!("record bars -f {format} -o tape.u8 --force --rate {RATE} {}", set(deck)))
            .exits(0);
        bench.read("tape.u8")
    });
    bench.write("tape.u8", samples.concat());
    let tape = Tape { bench, play: format!("play tape.u8 -f vhs --rate {RATE} --set output.lead=2.5e6") };
    let whole = tape.bench.run(&tape.line("whole", "tbc")).says("whole.2.tbc");
    let reports = tape.play_parts("tbc", 5);
    tape.bench.run(&format!("merge {reports} -o merged.tbc --report merged.json")).exits(whole.status);
    for ending in
        [".tbc", "_chroma.tbc", ".tbc.json", ".2.tbc", ".2_chroma.tbc", ".2.tbc.json", ".2.tbc.db", ".wav"]
    {
        let [own, whole] = ["merged", "whole"].map(|name| tape.bench.read(&format!("{name}{ending}")));
        assert!(own == whole, "{ending}");
    }
    let [own, whole] = ["merged", "whole"].map(|name| tape.report(name));
    for key in ["damaged", "segments", "unread", "tracks", "recordings"] {
        assert_eq!(own[key].to_string().replace("merged", "whole"), whole[key].to_string(), "{key}");
    }
    #[cfg(unix)]
    {
        // The second output is the longest file, so this fails after the change.
        let line = tape.line("resumed", "tbc") + " --resume --set output.checkpoint=0";
        tape.fail_at(&line, tape.bench.read("whole.2.tbc").len() as u64 - 2048);
        tape.bench.run(&line);
        for ending in [".tbc", ".tbc.json", ".2.tbc", ".2.tbc.json", ".wav"] {
            let [own, whole] = ["resumed", "whole"].map(|name| tape.bench.read(&format!("{name}{ending}")));
            assert!(own == whole, "{ending}");
        }
    }
}

#[test]
#[cfg(unix)]
fn a_run_that_fails_again_and_again_resumes_to_the_same_files() {
    for (format, system, kind) in [("svhs", "ntsc", "tbc"), ("hi8", "pal", "y4m")] {
        let tape = Tape::new(format, system);
        tape.bench.run(&tape.line("whole", kind)).exits(3);
        let bytes = tape.report("whole")["bytes"].as_u64().unwrap();
        let line = tape.line("resumed", kind) + " --resume";
        [35, 60, 99].into_iter().for_each(|percent| tape.fail_at(&line, bytes * percent / 100));

        let sound = tape.bench.read("resumed.wav.partial");
        tape.bench.write("resumed.wav.partial", vec![0; sound.len()]);
        tape.bench.run(&line).exits(1).says("resumed.wav.partial").says("has been changed");
        // As after a kill among the last renames.
        std::fs::remove_file(tape.bench.path("resumed.wav.partial")).unwrap();
        tape.bench.write("resumed.wav", sound);
        tape.bench.run(&line).exits(3);
        tape.is_as_whole("resumed", kind);
        assert!(
            tape.bench
                .files()
                .iter()
                .all(|name| !name.ends_with(".partial") && !name.ends_with(".checkpoint"))
        );
    }
}

#[test]
#[cfg(unix)]
fn a_stretch_is_shared_out_and_a_part_is_resumed() {
    let mut tape = Tape::new("vhs", "ntsc");
    tape.play += " --start 1234567 --length 0.3s";
    tape.bench.run(&tape.line("whole", "tbc")).exits(3);
    let reports = tape.play_parts("tbc", 2);
    let line = tape.line("part2", "tbc") + " --part 2/2 --resume --force";
    tape.fail_at(&line, tape.bench.read("part2.tbc.fields").len() as u64 * 9 / 10);
    tape.bench.run(&line);
    tape.bench.run(&format!("merge {reports} -o merged.tbc --report merged.json")).exits(3);
    tape.is_as_whole("merged", "tbc");
}

#[test]
fn a_clean_tape_merges_with_no_loss_and_what_makes_no_sense_is_refused() {
    let bench = Bench::new();
    bench.run("record bars -f vhs -o tape.u8 --set input.fields=4").exits(0);
    let play = |options: &str| bench.run(&format!("play tape.u8 -f vhs {options}"));
    for option in ["--resume", "--part 1/2 --report out.json"] {
        for output in ["frame.png", "luminance.wav", "-", "out.tbc --audio -"] {
            play(&format!("-o {output} {option}")).exits(2).says("a .tbc or a .y4m file");
        }
    }
    play("-o out.tbc --start @2").exits(2).says("samples or seconds");
    play("-o whole.y4m --report whole.json").exits(0);
    bench.run("merge whole.json whole.json -o out.y4m").exits(1).says("only from the parts");

    play("-o 1.tbc --report 1.json --part 1/2").exits(0);
    play("-o 2.tbc --report 2.json --part 2/2").exits(0);
    assert!(bench.run("merge 1.json 2.json -o -").exits(0).stdout == bench.read("whole.y4m"));
    bench.run("merge 1.json 2.json -o out.png").exits(2).says(".tbc or .y4m");
    bench.run("merge 2.json -o out.tbc").exits(1).says("part 1/2 is missing");
    bench.write("2.tbc.fields", vec![0; bench.read("2.tbc.fields").len()]);
    bench.run("merge 1.json 2.json -o out.tbc").exits(1).says("2.tbc.fields is not what 2.json describes");
    assert!(!bench.files().iter().any(|name| name.starts_with("out")));
}
