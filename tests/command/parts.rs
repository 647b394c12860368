//! `play --part`, `merge` and `verify`.

use serde_json::Value;

use crate::dcrsi::{SCAN, short_zones};
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Played, TRACK, random_bytes, repository, set};

const CAPTURE: &str = "tape.sigmf-data";

fn merge(bench: &Bench, reports: &str) -> Played {
    bench.played(bench.run(&format!("merge {reports} -o - --report report.json --force")))
}

fn play_parts(bench: &Bench, format: &str, count: usize, options: &str) -> Vec<String> {
    let play = |index| {
        let ran = bench.run(&format!("play {CAPTURE} -f {format} --part {index}/{count} -o {index}.bin --report {index}.json --force {options}"));
        assert!(matches!(ran.status, 0 | 3), "{format} {index}/{count}: {}", ran.stderr);
        format!("{index}.json")
    };
    (1..=count).rev().map(play).collect()
}

/// Wipes out so many bytes of the capture at the first seam of three parts, and a few at the fifth of seven.
fn parts_give_what_one_run_does(format: &str, data: &[u8], recording: &str, playing: &str, lost: usize) {
    let bench = Bench::new();
    let mut tape = bench.record(format, data, CAPTURE, recording);
    for (seam, lost) in [(tape.len() / 3, lost), (tape.len() * 5 / 7, 3000)] {
        tape[seam - lost / 2..seam + lost / 2].fill(0);
    }
    bench.write(CAPTURE, tape);
    let whole = bench.play(format, &format!("{CAPTURE} {playing}"));
    assert!(whole.data.len() >= data.len() - 100, "{format}: {}", whole.ran.stderr);
    for count in [1, 3, 7] {
        let merged = merge(&bench, &play_parts(&bench, format, count, playing).join(" "));
        assert!(
            merged.data == whole.data && merged.ran.status == whole.ran.status,
            "{format} in {count}: {}",
            merged.ran.stderr
        );
        for key in ["sha256", "damaged", "worth_another_pass"] {
            assert_eq!(merged.report[key], whole.report[key], "{format} in {count}: {key}");
        }
        for field in ["offset", "address"] {
            assert_eq!(
                merged.column("segments", field),
                whole.column("segments", field),
                "{format} in {count}"
            );
        }
        // A block's edge is found against the noise of the gaps before it, of which a part has seen fewer.
        for (own, other) in merged.column("segments", "sample").iter().zip(whole.column("segments", "sample"))
        {
            assert!(own.as_u64().unwrap().abs_diff(other.as_u64().unwrap()) < 50, "{format} in {count}");
        }
        for field in ["offset", "address", "file", "verified"] {
            assert_eq!(
                merged.column("tracks", field),
                whole.column("tracks", field),
                "{format} in {count}: {field}"
            );
        }
        let [own, theirs] = [&merged, &whole].map(|run| run.column("tracks", "sample"));
        let is_far =
            |(own, theirs): &(&Value, &Value)| own.as_u64().unwrap().abs_diff(theirs.as_u64().unwrap()) > 500;
        assert_eq!(own.iter().zip(&theirs).find(is_far), None, "{format} in {count}");
        assert!(
            format == "sdlt1"
                || merged.column("recordings", "length") == whole.column("recordings", "length"),
            "{format} in {count}"
        );
    }
}

#[test]
fn the_parts_of_the_helical_formats_give_what_one_run_does() {
    parts_give_what_one_run_does("id1", &random_bytes(1, 28 * TRACK), "--tape worn", "", 2_300_000);
    parts_give_what_one_run_does("mil2179", &random_bytes(2, 16 * TRACK), "", "", 300_000);
    parts_give_what_one_run_does("stanag8mm", &random_bytes(3, 12 * TRACK), "", "", 900_000);
    parts_give_what_one_run_does("vlds32", &random_bytes(4, 16 * 65_536), "", "", 2_500_000);
    parts_give_what_one_run_does("vlds64e", &random_bytes(5, 10 * 65_536), "", "", 100_000);
}

#[test]
fn the_parts_of_dcrsi_give_what_one_run_does() {
    parts_give_what_one_run_does("dcrsi", &random_bytes(6, 300 * SCAN), &short_zones(), "", 600_000);
    let zones = short_zones() + &short_zones().replace("frame.", "frame_b.");
    parts_give_what_one_run_does("dcrsi240", &random_bytes(7, 400 * SCAN), &zones, "", 300_000);
}

#[test]
fn the_parts_of_a_tape_of_records_give_what_one_run_does() {
    let tap = image(&blocks(8, &[80, 3000, 0, 500, 9000, 1, 0].repeat(4)));
    parts_give_what_one_run_does("gcr6250", &tap, "", &set("output.lead=30000"), 30_000);
    let tap = image(&blocks(9, &[80, 70_000, 0, 5000, 1, 30_000].repeat(14)));
    parts_give_what_one_run_does(
        "sdlt1",
        &tap,
        &set("transport.samples_per_bit=2.2"),
        &set("output.lead=1e6"),
        1_000_000,
    );
}

#[test]
fn a_part_that_is_missing_foreign_or_changed_is_named() {
    let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
    bench.record("id1", &random_bytes(2, 8 * TRACK), CAPTURE, "");
    bench.run(&format!("play {CAPTURE} --part 2/3 -o other.bin --report other.json")).exits(0);
    let tape = bench.record("id1", &data, CAPTURE, "");
    bench.run(&format!("play {CAPTURE} --part 2/3 --detector epr4 -o odd.bin --report odd.json")).exits(0);
    play_parts(&bench, "id1", 3, "");
    merge(&bench, "3.json 1.json").ran.exits(1).says("part 2/3 is missing");
    merge(&bench, "other.json 3.json 1.json")
        .ran
        .exits(1)
        .says("other.json is foreign")
        .says("part 2/3 is missing");
    merge(&bench, "1.json odd.json 3.json").ran.exits(1).says("odd.json is foreign");
    bench.run("merge 1.json 2.json 3.json -o 2.bin --force").exits(2).says("never overwritten");
    bench.write("2.bin", vec![0; bench.read("2.bin").len()]);
    bench.run("merge 1.json 2.json 3.json -o all.bin").exits(1).says("2.bin is not what 2.json describes");
    assert!(!bench.files().iter().any(|name| name.starts_with("all")));

    bench.write(CAPTURE, [&vec![0; 2 * tape.len()][..], &tape, &vec![0; 2 * tape.len()]].concat());
    merge(&bench, &play_parts(&bench, "id1", 7, "").join(" ")).is_exactly(&data, "with parts on blank tape");
}

#[test]
fn runs_that_overlap_fill_each_other_s_damage() {
    let tap = image(&blocks(3, &[500; 8]));
    for (format, data, losses) in [
        ("id1", random_bytes(3, 8 * TRACK), ["2,3", "5"]),
        ("mil2179", random_bytes(4, 8 * TRACK), ["2", "4,5"]),
        ("gcr6250", tap, ["36,37,38,39", "63,64,65,66"]),
    ] {
        let bench = Bench::new();
        for (name, lost) in ["a", "b"].into_iter().zip(losses) {
            bench.record(format, &data, CAPTURE, &set(&format!("dropouts.lost_tracks={lost}")));
            bench.run(&format!("play {CAPTURE} -f {format} -o {name}.bin --report {name}.json")).exits(3);
        }
        merge(&bench, "b.json a.json").is_exactly(&data, format);
        merge(&bench, "a.json a.json").ran.exits(3);
        bench.record(format, &random_bytes(9, 40_000), CAPTURE, "");
        bench.run(&format!("play {CAPTURE} -f {format} -o c.bin --report c.json")).exits(0);
        merge(&bench, "a.json c.json").ran.exits(1).says("c.json is foreign");
    }
}

#[test]
fn verify_finds_the_output_beside_its_report_and_notices_a_change() {
    let bench = Bench::new();
    bench.record("id1", b"data", CAPTURE, "");
    bench
        .run(&format!(
            "play {CAPTURE} -o out.bin --report r.json --html r.html --note reel-12 --note <b>mould</b>"
        ))
        .exits(0);
    assert_eq!(
        serde_json::from_slice::<Value>(&bench.read("r.json")).unwrap()["operator_notes"][0],
        "reel-12"
    );
    assert!(String::from_utf8(bench.read("r.html")).unwrap().contains("&lt;b&gt;mould"));
    std::fs::create_dir(bench.path("shelf")).unwrap();
    ["out.bin", "r.json"]
        .into_iter()
        .for_each(|name| std::fs::rename(bench.path(name), bench.path("shelf").join(name)).unwrap());
    bench.run("verify shelf/r.json").exits(0).says("reel-12");
    let mut changed = bench.read("shelf/out.bin");
    changed[77] ^= 1;
    bench.write("changed.bin", &changed);
    bench.run("verify shelf/r.json changed.bin").exits(1).says("SHA-256 differs");
    bench.write("short.bin", &changed[1..]);
    bench.run("verify shelf/r.json short.bin").exits(1).says("has 144431 bytes");
    bench.run("verify tape.sigmf-meta").exits(1).says("no report");
}

#[test]
fn verify_checks_each_file_of_a_run_wherever_they_have_been_moved_together() {
    let bench = Bench::new();
    ["run", "run/sound", "flat"].into_iter().for_each(|name| std::fs::create_dir(bench.path(name)).unwrap());
    bench.run("record bars -f hi8 -o v.u8 --set input.fields=4").exits(0);
    bench
        .run("play v.u8 -f hi8 -o run/v.tbc --audio run/sound/v.wav --report run/r.json --html run/r.html")
        .exits(0);
    std::fs::rename(bench.path("run"), bench.path("shelf")).unwrap();
    let names = ["v.tbc", "v_chroma.tbc", "v.tbc.json", "v.tbc.db", "sound/v.wav"];
    assert_eq!(bench.run("verify shelf/r.json").exits(0).stderr.matches("as its report says").count(), 5);
    for name in names.map(|name| format!("shelf/{name}")) {
        let mut content = bench.read(&name);
        bench.write("renamed", &content);
        bench.run("verify shelf/r.json renamed").exits(0);
        content[99] ^= 1;
        bench.write(&name, content);
        bench.run("verify shelf/r.json").exits(1).says(&name).says("SHA-256 differs");
        std::fs::remove_file(bench.path(&name)).unwrap();
        bench.run("verify shelf/r.json").exits(1).says(&name["shelf/".len()..]);
        std::fs::rename(bench.path("renamed"), bench.path(&name)).unwrap();
    }
    for name in names.into_iter().chain(["r.json"]) {
        bench.write(&format!("flat/{}", name.replace("sound/", "")), bench.read(&format!("shelf/{name}")));
    }
    bench.run("verify flat/r.json").exits(0).says("flat/v.wav");

    bench.run("play v.u8 -f hi8 -o luminance.wav --report flat/l.json").exits(0);
    bench.run("verify flat/l.json").exits(0).says("../luminance.wav");
}

#[test]
#[ignore = "needs GNU parallel"]
fn the_manual_s_line_for_gnu_parallel_plays_a_capture() {
    let (bench, data) = (Bench::new(), random_bytes(5, 12 * TRACK));
    bench.record("id1", &data, "tape.s8", "");
    let manual = std::fs::read_to_string(repository().join("docs/archive.md")).unwrap();
    let lines: Vec<&str> = manual
        .lines()
        .skip_while(|line| !line.starts_with("parallel "))
        .take_while(|line| *line != "```")
        .collect();
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_tapeflow")).parent().unwrap();
    let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
    let status = std::process::Command::new("sh")
        .args(["-ec", &lines.join("\n")])
        .env("PATH", path)
        .env("HOME", bench.path(""))
        .current_dir(bench.path(""))
        .status();
    assert!(status.unwrap().success() && bench.read("whole.bin") == data);
}

#[test]
#[cfg(unix)]
fn the_slurm_script_merges_under_the_account_and_partition_of_its_parts() {
    use std::os::unix::fs::PermissionsExt;

    let bench = Bench::new();
    let data = random_bytes(6, 8 * TRACK);
    bench.record("id1", &data, "tape.s8", "");
    bench.write("sbatch", "#!/bin/sh\nprintf '%s\\n' \"$@\" > submitted\n");
    std::fs::set_permissions(bench.path("sbatch"), std::fs::Permissions::from_mode(0o755)).unwrap();
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_tapeflow")).parent().unwrap();
    let path = std::env::var("PATH").unwrap();
    let path = format!("{}:{}:{path}", bench.path("").display(), folder.display());
    let bash = || {
        let mut bash = std::process::Command::new("bash");
        bash.current_dir(bench.path("")).env("PATH", &path);
        bash
    };
    for index in ["1", "2"] {
        let status = bash()
            .arg(repository().join("examples/play-parts.sbatch"))
            .args(["tape.s8", "out", "-f", "id1", "-q"])
            .envs([
                ("SLURM_ARRAY_TASK_ID", index),
                ("SLURM_ARRAY_TASK_MAX", "2"),
                ("SLURM_ARRAY_JOB_ID", "7"),
            ])
            .envs([("SLURM_JOB_ACCOUNT", "tapes"), ("SLURM_JOB_PARTITION", "long")])
            .env_remove("SLURM_JOB_QOS")
            .status();
        assert!(status.unwrap().success());
    }
    let submitted = String::from_utf8(bench.read("submitted")).unwrap();
    let (options, merge) = submitted.split_once("--wrap=").unwrap();
    assert!(options.ends_with("afterany:7\n--account=tapes\n--partition=long\n"), "{options}");
    assert!(bash().args(["-c", merge]).output().unwrap().status.success());
    assert!(bench.read("out") == data);
}
