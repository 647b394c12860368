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
    for words in ["PW50 (cells)", "Tape model, id1", "SNR 11.5 dB", "npml, states 16", ">&lt;mine&gt;<"] {
        assert!(plot.contains(words), "{words}");
    }
    assert!(!plot.contains("theory") && !plot.contains("NaN"));
}

#[test]
fn two_parameters_are_swept_and_each_point_stops_at_its_errors() {
    let bench = Bench::new();
    let options =
        "--lorentzian --detector pr4,viterbi:target=gpr --errors 150 --bytes 1200000 --svg plot.svg";
    let rows = compare(&bench, &format!("{options} --sweep noise.snr_db=10,13,20 --sweep head.pw50=2,2.5"));
    assert_eq!(column(&rows, "noise.snr_db"), [10.0, 10.0, 13.0, 13.0, 20.0, 20.0].repeat(2));
    assert_eq!(column(&rows, "head.pw50"), [[2.0; 6], [2.5; 6]].concat());
    let [cells, errors, rates] = ["cells", "errors", "ber"].map(|name| column(&rows, name));
    assert!((0..12).all(|n| errors[n] >= 150.0 || cells[n] > 9.5e6), "{cells:?} {errors:?}");
    assert!(cells[0] < 2.4e6 && errors[5] == 0.0 && rates[1] < rates[0] / 2.0 && rates[0] < rates[6]);
    let plot = String::from_utf8(bench.read("plot.svg")).unwrap();
    assert!(
        ["PW50 2 cells", "PW50 2.5 cells", "Arrows", "viterbi, GPR"].iter().all(|words| plot.contains(words))
    );
    assert_eq!(bench.files(), ["plot.svg"]);
}

#[test]
fn each_batch_has_noise_of_its_own_whatever_the_threads() {
    let errors = |options: &str| {
        let options = format!("--ideal --detector pr4 --sweep noise.snr_db=11 --errors 99999 {options}");
        column(&compare(&Bench::new(), &options), "errors")[0]
    };
    let [one, three] = ["--bytes 288864", "--bytes 866592"].map(errors);
    assert!(three != 3.0 * one && (2.6..3.4).contains(&(three / one)), "{one} {three}");
    assert_eq!(errors("--bytes 866592 --threads 1"), three);
}

#[test]
fn theory_is_given_only_for_a_detector_that_has_one() {
    let bench = Bench::new();
    let options =
        "--ideal --detector pr4,npml,viterbi:target=1,1,-1,-1 --sweep noise.snr_db=10,11 --svg plot.svg";
    let rows = compare(&bench, options);
    assert!(rows[0]["theory"].parse::<f64>().unwrap() > 0.0 && rows[1]["theory"].is_empty());
    assert!(String::from_utf8(bench.read("plot.svg")).unwrap().contains(">theory<"));
}

#[test]
fn a_format_of_ones_own_is_compared_on_the_model_and_on_a_capture() {
    let bench = Bench::new();
    for name in ["qic.toml", "qic-record.toml"] {
        std::fs::copy(repository().join("examples").join(name), bench.path(name)).unwrap();
    }
    bench.write("data", random_bytes(1, 100_000));
    bench.run("run qic-record.toml data -o tape.s8 --set noise.snr_db=14").exits(0);
    let rate = |options: &str| {
        let rows = compare(&bench, &format!("--detector threshold,npml --graph qic.toml {options}"));
        assert_eq!(
            rows.iter().map(|row| &row["detector"]).collect::<Vec<_>>(),
            ["threshold", "npml", "qic.toml"]
        );
        column(&rows, "ber")[0]
    };
    let on_model = rate("--record-graph qic-record.toml --sweep noise.snr_db=14 --bytes 100000");
    for on_capture in [rate("tape.s8"), rate("tape.s8 --record-graph qic-record.toml")] {
        assert!((0.6..1.5).contains(&(on_capture / on_model)), "{on_capture} {on_model}");
    }
    let quickly = "--detector pr4 --sweep noise.snr_db=20 --bytes 50000";
    bench.run(&format!("compare {quickly} --record-graph qic-record.toml")).exits(1).says("needs both");
    bench
        .run(&format!("compare {quickly} --graph qic.toml"))
        .exits(3)
        .says("`qic.toml` could not be measured");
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
        ("--sweep head.pw50=2 --sweep head.pw50=3", 2, "swept twice"),
        ("--sweep head.pw50=2 --sweep head.q=1 --sweep head.gap=1", 2, "at most two"),
        ("--sweep noise.snr_db=-9 --detector pr4 --bytes 1000", 1, "could not be measured"),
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
        ("yes", 1, "go to standard error"),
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
