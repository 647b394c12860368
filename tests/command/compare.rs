//! Detectors side by side, and detectors of the user's own.

use std::collections::HashMap;

use crate::support::{Bench, TRACK, random_bytes, repository, set};

/// The rows of a comparison's CSV, each by the names of the columns.
fn compare(bench: &Bench, options: &str) -> Vec<HashMap<String, String>> {
    let text = bench.run(&format!("compare --csv - --force {options}")).exits(0).text();
    let mut lines = text.lines().map(|line| line.split(',').map(str::to_owned));
    let names: Vec<String> = lines.next().unwrap().collect();
    lines.map(|fields| names.iter().cloned().zip(fields).collect()).collect()
}

fn column(rows: &[HashMap<String, String>], name: &str) -> Vec<f64> {
    rows.iter().map(|row| row[name].parse().unwrap()).collect()
}

#[test]
fn on_an_ideal_channel_threshold_follows_theory_and_pr4_gains_two_and_a_half_db() {
    // Where the rate crosses 1e-4, between two points a decibel apart.
    let crossing = |detector: &str, from: f64, name: &str| {
        let rows = compare(
            &Bench::new(),
            &format!(
                "--ideal --bytes 1000000 --detector {detector} --sweep noise.snr_db={from}:{}",
                from + 1.0
            ),
        );
        let rates = column(&rows, name);
        from + (rates[0] / 1e-4).ln() / (rates[0] / rates[1]).ln()
    };
    let [threshold, theory, pr4] = [
        crossing("threshold", 14.2, "ber"),
        crossing("threshold", 14.2, "theory_threshold"),
        crossing("pr4", 11.6, "ber"),
    ];
    println!("{threshold} {theory} {pr4}");
    assert!(
        (theory - 14.65).abs() < 0.05
            && (threshold - theory).abs() < 0.3
            && (threshold - pr4 - 2.5).abs() < 0.3
    );
}

#[test]
fn a_sweep_of_the_density_ranks_the_detectors_and_takes_a_graph() {
    let bench = Bench::new();
    bench.write("<mine>.toml", bench.run("graph id1").text().replace(r#"type = "pr4""#, r#"type = "epr4""#));
    let rows = compare(
        &bench,
        "--detector threshold,pr4,epr4,npml:states=16 --graph <mine>.toml --sweep head.pw50=1.5,2.2 --set noise.snr_db=11.5 --bytes 100000 --svg plot.svg",
    );
    assert_eq!(column(&rows, "head.pw50"), [[1.5; 5], [2.2; 5]].concat());
    let [rates, low, high, failed] =
        ["ber", "ber_low", "ber_high", "failed_rows"].map(|name| column(&rows, name));
    assert!(
        (0..10).all(|n| low[n] < rates[n] && rates[n] < high[n])
            && (5..8).all(|n| high[n + 1] < low[n] && failed[n + 1] < failed[n])
    );
    assert_eq!(rates[9], rates[7]);
    let plot = String::from_utf8(bench.read("plot.svg")).unwrap();
    assert!(plot.contains("pr4 in theory") && plot.contains("&lt;mine&gt;.toml") && !plot.contains("NaN"));
}

#[test]
fn on_a_capture_the_corrected_data_gives_the_same_counts_as_the_model() {
    for (format, snr_db, bytes) in [("id1", 11.5, 4 * TRACK), ("dcrsi", 13.5, 200 * crate::dcrsi::SCAN)] {
        let (bench, deck) = (Bench::new(), set(&format!("noise.snr_db={snr_db} head.pw50=2")));
        let labels = if format == "id1" {
            set("frame.track_set=777 frame.extended_run_up=8")
        } else {
            crate::dcrsi::short_zones() + " --set frame.address=900"
        };
        bench.record(format, &random_bytes(1, bytes), "tape.s8", &format!("{deck} {labels}"));
        let on_capture = column(&compare(&bench, "tape.s8 --detector threshold,pr4"), "ber");
        let on_model = column(
            &compare(
                &bench,
                &format!(
                    "-f {format} --bytes {bytes} --detector threshold,pr4 --sweep noise.snr_db={snr_db} {deck}"
                ),
            ),
            "ber",
        );
        assert!(
            on_capture.iter().zip(&on_model).all(|(a, b)| (0.6..1.5).contains(&(a / b))),
            "{on_capture:?} {on_model:?}"
        );
    }
}

#[test]
fn mistakes_are_named_and_leave_no_file() {
    let bench = Bench::new();
    bench.write("blank.s8", [0; 10_000]);
    for (options, status, words) in [
        ("--detector pr5", 2, "no detector `pr5`"),
        ("--detector npml:states", 2, "npml:states=64"),
        ("--sweep noise.snr=9:10", 2, "noise.snr`"),
        ("--sweep noise.snr_db=9:8", 2, "write it like"),
        ("--sweep noise.snr_db=0:1:1e-9", 2, "at most 1000"),
        ("--sweep head.pw50=99", 2, "head.pw50"),
        ("-f irig-b", 2, "no PR4 cells"),
        ("blank.s8", 1, "no recording found"),
        ("- -f id1", 2, "must be a file"),
    ] {
        bench.run(&format!("compare --csv table.csv {options}")).exits(status).says(words);
    }
    assert_eq!(bench.files(), ["blank.s8"]);
}

fn with_program(bench: &Bench, command: &str) {
    let detector = format!("type = \"program\"\ncommand = '{command}'\ntimeout = 2");
    bench.write("graph.toml", bench.run("graph id1").text().replace(r#"type = "pr4""#, &detector));
}

#[test]
#[cfg(unix)]
fn a_program_starts_only_with_leave_and_cannot_hang_the_run() {
    let bench = Bench::new();
    bench.record("id1", &[1], "tape.s8", "");
    with_program(&bench, "touch started");
    bench.run("run graph.toml tape.s8 -o out").exits(2).says("touch started").says("--allow-programs");
    bench
        .run("compare --graph graph.toml --detector pr4 --sweep noise.snr_db=20")
        .exits(2)
        .says("--allow-programs");
    bench.run("play tape.s8 -o out --set retry.attempts=detector.type=program").exits(2);
    assert!(!bench.path("started").exists());
    for (command, status, words) in [
        ("touch started", 1, "ended before it had answered"),
        ("sleep 100", 1, "no whole answer in 2 s"),
        ("yes", 1, "must be 0 or 1"),
        ("no-such-program", 2, "cannot start"),
    ] {
        with_program(&bench, command);
        bench.run("run graph.toml tape.s8 -o out --allow-programs").exits(status).says(words);
    }
    assert!(bench.path("started").exists() && !bench.path("out").exists());
}

#[test]
#[ignore = "needs Python with numpy"]
fn the_numpy_detector_does_as_well_as_pr4() {
    let (bench, data) = (Bench::new(), random_bytes(2, 4 * TRACK));
    std::fs::copy(repository().join("examples/numpy_detector.py"), bench.path("detector.py")).unwrap();
    with_program(&bench, "python3 detector.py");
    bench.record("id1", &data, "tape.s8", &set("noise.snr_db=13"));
    assert!(bench.run("run graph.toml tape.s8 -o - --allow-programs --effort fast").exits(0).stdout == data);
    let errors =
        column(&compare(&bench, "tape.s8 --detector pr4 --graph graph.toml --allow-programs"), "errors");
    assert!(errors[0] > 20.0 && (errors[0] - errors[1]).abs() <= 4.0, "{errors:?}");
}
