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
    for (name, effort) in [("id1-noisy", "normal"), ("id1-faint", "normal"), ("id1-faint", "max")] {
        let played =
            bench.play("id1", &format!("shared/captures/synthetic/{name}.sigmf-data --effort {effort}"));
        played.is_exactly(&bench.read(&format!("shared/captures/synthetic/{name}.expected")), name);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_field_captures_of_several_heads_and_other_readings_play_exactly() {
    let bench = bench();
    for (name, options) in [
        ("mil2179-two-heads", ".wav"),
        ("stanag8mm-two-heads", ".wav"),
        ("dcrsi-two-channels", ".wav"),
        ("dcrsi-after-equalizer", ".s8"),
        ("mil2179-rows-per-array", ".bits -f mil2179"),
        ("stanag8mm-rows-from-1", ".bits -f stanag8mm"),
        ("dcrsi-count-to-0", ".bits -f dcrsi"),
    ] {
        let path = format!("shared/captures/field/{name}");
        let played =
            bench.played(bench.run(&format!("play {path}{options} -o - --report report.json --force")));
        played.is_exactly(&bench.read(&format!("{path}.expected")), name);
        if name == "dcrsi-count-to-0" {
            assert_eq!(played.column("recordings", "time_ms"), [45_296_100]);
        }
    }
    for format in ["mil2179", "stanag8mm"] {
        bench.play(format, &format!("shared/captures/field/{format}-two-heads.wav --channel 0")).ran.exits(3);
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
fn the_other_formats_play_exactly_with_their_name_and_without() {
    let bench = bench();
    for (format, name, extension) in [
        ("mil2179", "mil2179", "flac"),
        ("stanag8mm", "stanag8mm", "lds"),
        ("dcrsi", "dcrsi-worn", "sigmf-meta"),
    ] {
        let [capture, expected] =
            [extension, "expected"].map(|extension| format!("shared/captures/synthetic/{name}.{extension}"));
        bench.play(format, &capture).is_exactly(&bench.read(&expected), name);
        assert!(
            bench.run(&format!("play {capture} -o -")).exits(0).says(format).stdout == bench.read(&expected)
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn dcrsi_has_the_labels_the_pilot_and_the_cells_of_an_independent_encoder() {
    let bench = bench();
    let report = bench.play("dcrsi", "shared/captures/synthetic/dcrsi-worn.sigmf-meta --aux aux").report;
    assert_eq!([&report["tracks"][0]["address"], &report["tracks"][0]["time_code_ms"]], [20_000, 45_296_789]);
    assert_eq!(report["tracks"][11]["auxiliary_text"], "AUX 00011");
    assert_eq!(
        bench.read("aux"),
        (0..12).map(|scan| format!("AUX {scan:05}")).collect::<String>().as_bytes()
    );
    assert!((report["pilot"]["tracking_error"].as_f64().unwrap() - 0.1).abs() < 0.07, "{}", report["pilot"]);
    assert!((report["pilot"]["frequency_hz"].as_f64().unwrap() / 232_960.0 - 1.0).abs() < 2e-3);

    let [data, cells] =
        ["expected", "bits"].map(|kind| bench.read(&format!("shared/captures/synthetic/dcrsi-worn.{kind}")));
    let session = crate::support::set(
        "frame.address=20000 frame.time_ms=45296789 frame.pre_record=69 frame.post_record=69",
    );
    assert!(bench.record("dcrsi", &data, "tape.bits", &format!("--aux aux {session}")) == cells);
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
    for name in ["laserdisc-ntsc-bars.u8", "vhs-ntsc-13-lines.s16", "sigmf_logo.sigmf-meta"] {
        bench
            .run(&format!("play shared/captures/real/{name} --rate 48k -o out"))
            .exits(1)
            .says("no recording found");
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
        cut.is_honest_about(&data[..3 * TRACK], name);
        assert_eq!(cut.damaged(), [(2 * TRACK, TRACK, "partial")]);
        cut.ran.says("cut short");

        let starts_frame = |pair: &[u8]| pair == [0xFF, 0xF8];
        let pages: Vec<usize> = (0..file.len() - 4).filter(|&at| file[at..].starts_with(b"OggS")).collect();
        // Each byte of a page's header, its count of lacing values and the first of those.
        let places = (0..28).filter(|_| name.ends_with("ldf")).map(|byte| pages[pages.len() * 3 / 8] + byte);
        for place in places.chain(pages.get(1).filter(|_| name.ends_with("ldf")).map(|page| page + 26)) {
            file[place] ^= 4;
            bench.write("page.ldf", &file);
            file[place] ^= 4;
            let played = bench.play("id1", "page.ldf");
            played.is_exactly(&data, &format!("byte {place}"));
            played.ran.says("an Ogg page is damaged");
        }
        if name.ends_with("ldf") {
            let lost = pages[pages.len() * 3 / 8]..pages[pages.len() * 3 / 8 + 1];
            bench.write("page.ldf", [&file[..lost.start], &file[lost.end..]].concat());
            assert_eq!(bench.play("id1", "page.ldf").column("gaps", "length_known"), [true]);
        } else {
            let last_frame = file.windows(2).rposition(starts_frame).unwrap();
            bench.write("short.flac", &file[..last_frame]);
            bench.play("id1", "short.flac").ran.says("samples that its header gives");
        }

        let middle = file.len() * 3 / 8;
        file[middle..middle + 100].fill(0x55);
        bench.write(&format!("damaged-{name}"), file);
        let damaged = bench.play("id1", &format!("damaged-{name}"));
        damaged.is_exactly(&data, name);
        assert_eq!(damaged.column("gaps", "length_known"), [true]);
        damaged.ran.says("damaged FLAC frames");
        let samples = |threads: usize| {
            bench
                .run(&format!(
                    "play damaged-{name} -f id1 -o out --tap capture=- --force --threads {threads}"
                ))
                .exits(0)
                .stdout
        };
        assert!(samples(1) == samples(4), "{name}");
    }
}
