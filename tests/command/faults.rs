//! Kills and failed writes lose nothing, and a run resumes to the same bytes.

use std::process::{Command, Stdio};

use rand::RngExt;

use crate::dcrsi::{SCAN, short_zones};
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Ran, TRACK, random_bytes, rng, set};

const CAPTURE: &str = "tape.sigmf-data";

/// Sends a signal once so much is written. Tells whether that came before the end.
fn stop_at(bench: &Bench, line: &str, bytes: u64, signal: i32) -> bool {
    let mut child = bench.command(line).stderr(Stdio::null()).spawn().unwrap();
    let is_far_enough = || {
        bench.path("out.partial").metadata().is_ok_and(|file| file.len() >= bytes)
            && bench.path("out.checkpoint").exists()
    };
    while child.try_wait().unwrap().is_none() && !is_far_enough() {
        std::thread::sleep(std::time::Duration::from_micros(300));
    }
    if child.try_wait().unwrap().is_none() {
        // SAFETY: the child is ours and has not been waited for, so its id is still its own.
        unsafe { libc::kill(child.id() as i32, signal) };
    }
    child.wait().unwrap();
    !bench.path("out").exists()
}

#[test]
fn a_run_that_is_killed_again_and_again_resumes_to_the_same_bytes() {
    let tap = image(&blocks(1, &[80, 3000, 0, 500, 9000].repeat(12)));
    let cases = [
        (
            "id1",
            random_bytes(1, 40 * TRACK),
            "--tape worn --set noise.snr_db=14.5 --set dropouts.lost_tracks=9,20,21".into(),
            "",
        ),
        (
            "dcrsi",
            random_bytes(2, 500 * SCAN),
            format!("{} --set dropouts.lost_tracks=200,201,202,203,204", short_zones()),
            "",
        ),
        ("gcr6250", tap, "--tape worn".into(), "--set output.lead=30000"),
    ];
    for (seed, (format, data, recording, playing)) in (0..).zip(cases) {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        let tape = bench.record(format, &data, CAPTURE, &recording);
        let whole = bench.play(format, &format!("{CAPTURE} {playing}"));
        let line = format!(
            "play {CAPTURE} -f {format} -o out --report out.json --resume --threads 1 {playing} {}",
            set("output.checkpoint=0")
        );
        let moments = (0..4).map(|n| (rng.random_range(0.05..0.2) + 0.2 * f64::from(n)) * data.len() as f64);
        let kills = moments.take_while(|&bytes| stop_at(&bench, &line, bytes as u64, libc::SIGKILL)).count();
        assert!(kills > 0, "{format}");
        if !bench.path("out").exists() {
            bench.run(&line).exits(whole.ran.status);
        }
        let report: serde_json::Value = serde_json::from_slice(&bench.read("out.json")).unwrap();
        assert!(bench.read("out") == whole.data && bench.read(CAPTURE) == tape, "{format}");
        ["sha256", "damaged", "segments", "worth_another_pass"]
            .into_iter()
            .for_each(|key| assert_eq!(report[key], whole.report[key], "{format} {key}"));
        assert_eq!(
            report["tracks"]
                .as_array()
                .unwrap()
                .iter()
                .map(|track| track["address"].clone())
                .collect::<Vec<_>>(),
            whole.column("tracks", "address")
        );
        assert!(
            bench.files().iter().all(|name| !name.ends_with(".partial") && !name.ends_with(".checkpoint"))
        );
    }
}

#[test]
fn a_failed_write_leaves_nothing_that_looks_complete_and_only_the_same_run_resumes() {
    let (bench, data) = (Bench::new(), random_bytes(3, 64 * TRACK));
    let tape = bench.record("id1", &data, "tape.s8", "");
    let line = format!("play tape.s8 -f id1 -o out --report out.json {}", set("output.checkpoint=0"));
    let limited = format!("ulimit -f 2048; exec {} {line}", env!("CARGO_BIN_EXE_tapeflow"));
    let output = Command::new("bash").args(["-c", &limited]).current_dir(bench.path("")).output().unwrap();
    Ran::new(&limited, output).exits(1).says("out: cannot write").says("--resume");
    assert_eq!(bench.files(), ["data", "out.checkpoint", "out.partial", "tape.s8"]);

    let (partial, checkpoint) = (bench.read("out.partial"), bench.read("out.checkpoint"));
    bench.run(&line).exits(2).says("--resume");
    bench.run(&format!("{line} --resume --detector epr4")).exits(1).says("other settings");
    bench.record("id1", &data, "tape.s8", "--seed 2");
    bench.run(&format!("{line} --resume")).exits(1).says("another capture");
    bench.write("tape.s8", tape);
    assert!(bench.read("out.partial") == partial);
    bench.write("out.partial", [&[!partial[0]], &partial[1..]].concat());
    bench.run(&format!("{line} --resume")).exits(1).says("has been changed");
    bench.write("out.partial", partial);
    bench.write("out.json", "another's");
    bench.run(&format!("{line} --resume")).exits(2).says("out.json: the file exists");
    std::fs::remove_file(bench.path("out.json")).unwrap();
    bench.write("out.checkpoint", &checkpoint[..checkpoint.len() - 30]);
    bench.run(&format!("{line} --resume")).exits(0);
    assert!(bench.read("out") == data);
}

#[test]
fn a_kill_after_the_reports_have_their_names_and_before_the_data_has_is_resumed() {
    let (bench, data) = (Bench::new(), random_bytes(5, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", "");
    let line = "play tape.s8 -f id1 -o out --report out.json --html out.html --resume";
    bench.run(line).exits(0);
    bench.run(line).exits(2).says("the file exists");
    for unnamed in [&["out"][..], &["out", "out.json"]] {
        for name in unnamed {
            std::fs::rename(bench.path(name), bench.path(&format!("{name}.partial"))).unwrap();
        }
        bench.run(line).exits(0);
        assert_eq!(bench.files(), ["data", "out", "out.html", "out.json", "tape.s8"]);
        assert!(bench.read("out") == data);
    }
    std::fs::rename(bench.path("out"), bench.path("out.partial")).unwrap();
    bench.run(&format!("{line} --detector epr4")).exits(2).says("out.json: the file exists");
}

#[test]
fn a_scheduler_s_signal_and_a_closed_pipe_leave_no_finished_file() {
    let (bench, data) = (Bench::new(), random_bytes(4, 24 * TRACK));
    bench.record("id1", &data, "tape.s8", &set("noise.snr_db=11"));
    let line = format!("play tape.s8 -f id1 -o out --resume --threads 1 {}", set("output.checkpoint=0"));
    assert!(stop_at(&bench, &line, 1, libc::SIGTERM));
    bench.run(&line).exits(0);
    assert!(bench.read("out") == data);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let line = "play tape.s8 -f id1 -o - --report report.json";
    Ran::new(line, bench.command(line).stdout(writer).output().unwrap()).exits(1).says("cannot write");
    assert_eq!(bench.files(), ["data", "out", "tape.s8"]);
}

#[test]
fn a_second_run_cannot_take_the_output_of_one_that_is_under_way() {
    let bench = Bench::new();
    let data = random_bytes(8, 4 * TRACK);
    let tape = bench.record("id1", &data, "tape.s8", "");
    bench.record("id1", &random_bytes(9, 4 * TRACK), "other.s8", "");
    for is_removed in [false, true] {
        let line = "play - --sample-type s8 -f id1 -o out --force";
        let mut first = bench.command(line).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut input = first.stdin.take().unwrap();
        std::io::Write::write_all(&mut input, &tape).unwrap();
        crate::support::wait_until(|| bench.path("out.partial").metadata().is_ok_and(|file| file.len() > 0));
        for option in ["--resume", "--force"] {
            bench
                .run(&format!("play other.s8 -f id1 -o out {option}"))
                .exits(2)
                .says("another run is writing");
        }
        if is_removed {
            std::fs::remove_file(bench.path("out.partial")).unwrap();
            bench.write("out.partial", "another's");
        }
        drop(input);
        let first = Ran::new(line, first.wait_with_output().unwrap());
        if is_removed {
            first.exits(1).says("removed or replaced");
            assert_eq!(bench.read("out.partial"), b"another's");
        } else {
            first.exits(0);
        }
        assert!(bench.read("out") == data);
    }
}
