//! Captures and files that other people's software made.

use std::process::Command;

use crate::irig_b::verified_frames;
use crate::support::{Bench, TRACK, random_bytes, repository};

/// A bench in which `shared` is the folder of test inputs.
fn bench() -> Bench {
    let bench = Bench::new();
    #[cfg(unix)]
    std::os::unix::fs::symlink(repository().join("../shared"), bench.path("shared")).unwrap();
    bench
}

#[test]
#[ignore = "needs ../shared"]
fn the_id1_captures_play_exactly() {
    let bench = bench();
    for (name, track_set) in [("id1-clean", 128), ("id1-worn", 70_001)] {
        let played = bench.play("id1", &format!("shared/captures/synthetic/{name}.sigmf-meta"));
        played.is_exactly(&bench.read(&format!("shared/captures/synthetic/{name}.expected")), name);
        assert_eq!(played.column("tracks", "track_set"), [track_set; 4]);
    }
    for name in ["id1-noisy", "id1-faint"] {
        let played = bench.play("id1", &format!("shared/captures/synthetic/{name}.sigmf-data"));
        played.is_honest_about(&bench.read(&format!("shared/captures/synthetic/{name}.expected")), name);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn recording_gives_the_same_cells_as_an_independent_encoder() {
    let bench = bench();
    let [data, cells] =
        ["expected", "bits"].map(|kind| bench.read(&format!("shared/captures/synthetic/id1-clean.{kind}")));
    assert!(bench.record("id1", &data, "tape.bits", "") == cells);
}

#[test]
#[ignore = "needs ../shared"]
fn a_real_recording_of_irig_b_gives_its_time() {
    let played = bench().play("irig-b", "shared/captures/real/irig-b.wav");
    let times: Vec<String> = verified_frames(&played).iter().map(|frame| frame[..12].to_owned()).collect();
    assert_eq!((played.ran.status, times), (0, vec!["197,14:50:42".to_owned(), "197,14:50:43".to_owned()]));
    let starts = played.column("tracks", "time_s");
    assert!(
        starts
            .iter()
            .zip([0.026, 1.026])
            .all(|(start, expected)| (start.as_f64().unwrap() - expected).abs() < 5e-4)
    );
}

#[test]
#[ignore = "needs ../shared"]
fn other_signals_are_not_taken_for_a_recording() {
    let bench = bench();
    for name in [
        "real/laserdisc-ntsc-bars.u8",
        "real/vhs-ntsc-13-lines.s16",
        "real/sigmf_logo.sigmf-meta",
        "synthetic/dcrsi-worn.sigmf-meta",
    ] {
        for format in ["id1", "irig-b"] {
            bench
                .play(format, &format!("shared/captures/{name} --rate 48k"))
                .ran
                .exits(1)
                .says("no recording found");
        }
    }
}

#[test]
#[ignore = "needs flac"]
fn what_the_flac_encoder_writes_plays_even_when_cut_short_or_damaged() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    for (raw, bits, name, options) in [
        ("t.s8", 8, "t.flac", "--lax --blocksize=65535"),
        ("t.s16", 16, "t.ldf", "--ogg"),
        ("t.s16", 16, "u.flac", ""),
    ] {
        bench.record("id1", &data, raw, "");
        let format = format!(
            "-s --force-raw-format --endian=little --sign=signed --channels=1 --bps={bits} --sample-rate=28636 {options}"
        );
        let mut flac = Command::new("flac");
        assert!(
            flac.args(format.split_whitespace())
                .arg(bench.path(raw))
                .arg("-o")
                .arg(bench.path(name))
                .status()
                .unwrap()
                .success()
        );
        let played = bench.play("id1", name);
        played.is_exactly(&data, name);
        assert_eq!(played.report["sample_rate_hz"].as_f64().map(f64::round), Some(28_636_364.0));

        let mut file = bench.read(name);
        assert!(bench.pipe("play - -f id1 -o -", &file).exits(0).stdout == data);
        bench.write(&format!("cut-{name}"), &file[..file.len() * 5 / 8]);
        let cut = bench.play("id1", &format!("cut-{name}"));
        cut.is_honest_about(&data, name);
        assert_eq!(cut.damaged(), [(2 * TRACK, TRACK, "partial")]);
        cut.ran.says("cut short");

        let middle = file.len() * 3 / 8;
        file[middle..middle + 100].fill(0x55);
        bench.write(&format!("damaged-{name}"), file);
        let damaged = bench.play("id1", &format!("damaged-{name}"));
        damaged.is_exactly(&data, name);
        damaged.ran.says("damaged FLAC frames");
    }
}
