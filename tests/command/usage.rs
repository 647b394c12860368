//! The command's options, its report, and its care for files.

use sha2::{Digest, Sha256};

use crate::support::{Bench, Ran, TRACK, random_bytes};

fn bench_with_tape() -> (Bench, Vec<u8>) {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    bench.record("id1", &data, "tape.sigmf-data", "");
    (bench, data)
}

#[test]
fn the_demo_checks_itself() {
    assert!(Bench::new().run("demo").exits(0).text().contains("16 tracks, all verified"));
}

#[test]
fn the_report_is_provenance_and_its_graph_runs_again() {
    let (bench, data) = bench_with_tape();
    let report = bench.play("id1", "tape.sigmf-meta").report;
    let sha256: String = Sha256::digest(&data).iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(
        [&report["format"], &report["sha256"], &report["version"]],
        ["id1", &sha256, env!("CARGO_PKG_VERSION")]
    );
    assert_eq!(
        [&report["schema"], &report["bytes"], &report["tracks"][3]["offset"]],
        [1, 4 * TRACK, 3 * TRACK]
    );
    assert!(
        report["tracks"][1]["sample"]
            .as_f64()
            .is_some_and(|sample| (sample / (2.5 * 391_842.0) - 1.0).abs() < 1e-3)
    );
    bench.write("again.toml", report["graph"].as_str().unwrap());
    assert!(bench.run("run again.toml").exits(0).stdout == data);
}

#[test]
fn no_file_is_overwritten_without_force_and_an_input_never() {
    let (bench, data) = bench_with_tape();
    bench.write("kept", "precious");
    bench.write("play.toml", bench.run("graph id1").stdout);
    std::fs::hard_link(bench.path("tape.sigmf-data"), bench.path("link")).unwrap();
    let before = bench.files().iter().map(|name| bench.read(name)).collect::<Vec<_>>();

    for options in ["-o kept", "-o new --report kept", "-o new --tap channel=tape"] {
        bench.run(&format!("play tape.sigmf-meta {options}")).exits(2);
    }
    for options in [
        "-o tape.sigmf-data",
        "-o ./tape.sigmf-meta",
        "-o link",
        "-o new --report tape.sigmf-meta",
        "-o new --tap channel=tape",
    ] {
        bench
            .run(&format!("play tape.sigmf-meta --force {options}"))
            .exits(2)
            .says("an input is never overwritten");
    }
    bench.run("run play.toml tape.sigmf-meta -o play.toml --force").exits(2).says("never");
    let redirected = bench
        .command("play - -f id1 --sample-type s8 -o link --force")
        .stdin(std::fs::File::open(bench.path("link")).unwrap())
        .output();
    Ran::new("redirected", redirected.unwrap()).exits(2).says("never");
    bench.run("play tape.sigmf-meta -o new --report ./new --force").exits(2).says("two outputs");
    bench.run("play tape.sigmf-meta -o - --report -").exits(2).says("only one output");
    bench.run("play data -f id1 --sample-type s8 -o kept --force").exits(1);
    assert!(before == bench.files().iter().map(|name| bench.read(name)).collect::<Vec<_>>());

    bench.run("play tape.sigmf-meta -o kept --force").exits(0);
    assert!(bench.read("kept") == data);
}

#[test]
fn wrong_usage_exits_2_and_says_what_to_try() {
    let (bench, _) = bench_with_tape();
    let cases = [
        ("-f idd1", "did you mean `id1`?"),
        ("--detector treshold", "did you mean `threshold`?"),
        ("--set chanel.adapt=false", "did you mean `channel`?"),
        ("--set sync.flywhel=2", "did you mean `flywheel`?"),
        ("--set sync.errors=many", "a whole number from 0 to 7"),
        ("--set inner.checks=200", "cannot have 200 check bytes"),
        ("--set nonsense", "noise.snr_db=18"),
        ("--rate fast", "must be a number"),
        ("--sample-type s13", "u8, s8, u16, s16, f32"),
        ("--tap output=x", "has no output"),
        ("--threads 0", "--threads"),
    ];
    for (options, advice) in cases {
        bench.run(&format!("play tape.sigmf-meta -o out {options}")).exits(2).says(advice);
    }
    bench.run("play tape.sigmf-meta -o out --channel 1").exits(1).says("no channel 1");
    bench.run("record data -f id1 -o tape.flac").exits(1).says(".sigmf-data");
}

#[test]
fn any_stream_can_be_tapped() {
    let (bench, data) = bench_with_tape();
    let blocks = ["capture", "acquire", "channel", "detector", "sync", "eight_nine", "deframe", "order"];
    let taps: String = blocks.iter().map(|block| format!(" --tap {block}={block}")).collect();
    bench.play("id1", &format!("tape.sigmf-meta {taps}")).is_exactly(&data, "");
    let tapped = |block: &str| bench.read(&format!("{block}.sigmf-data"));
    assert!(tapped("order") == data && tapped("capture") == tapped("acquire"));
    assert!(String::from_utf8(bench.read("channel.sigmf-meta")).unwrap().contains("rf32_le"));

    let cells: Vec<f32> =
        tapped("channel").as_chunks().0.iter().map(|&float| f32::from_le_bytes(float)).collect();
    assert!(cells[10_000..380_000].iter().all(|cell| (cell - cell.round()).abs() < 0.35));
    bench.write("detected.bits", tapped("detector"));
    bench.play("id1", "detected.bits").is_exactly(&data, "");
    bench.play("id1", "capture.sigmf-meta").is_exactly(&data, "");
}

#[test]
fn a_strangers_config_and_a_missing_temporary_folder_do_no_harm() {
    let (bench, data) = bench_with_tape();
    bench.write("config.toml", "log_level = \"chatty\"\nbuffer_size = \"large\"\n");
    let line = "play tape.sigmf-meta -o - --quiet";
    let ran = Ran::new(line, bench.command(line).env("FUTURESDR_LOG", "trace").output().unwrap()).exits(0);
    assert!(ran.stdout == data && ran.stderr.is_empty());
    if cfg!(unix) {
        Ran::new(line, bench.command(line).env("TMPDIR", bench.path("absent")).output().unwrap())
            .exits(1)
            .says("TMPDIR");
    }
}

#[test]
fn a_closed_pipe_is_an_error_and_no_hang() {
    let (bench, _) = bench_with_tape();
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = bench.command("play tape.sigmf-meta -o -").stdout(writer).output();
    Ran::new("closed pipe", output.unwrap()).exits(1).says("standard output: cannot write");
}

#[cfg(target_os = "linux")]
#[test]
fn a_run_opens_no_socket_and_has_no_more_workers_than_asked_for() {
    use std::io::{Read, Write};
    use std::process::Stdio;

    let (bench, _) = bench_with_tape();
    let mut child = bench
        .command("play - -f id1 --sample-type s8 -o - -q --threads 3")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    // Writing this much shows that the graph is running, and it cannot end while its input is open.
    child.stdin.as_mut().unwrap().write_all(&bench.read("tape.sigmf-data")[..2_000_000]).unwrap();
    let entries = |folder: &str| {
        std::fs::read_dir(format!("/proc/{}/{folder}", child.id()))
            .unwrap()
            .map(|entry| entry.unwrap().path())
    };
    let opened = entries("fd").filter(|fd| !fd.ends_with("2")).filter_map(|fd| std::fs::read_link(fd).ok());
    assert_eq!(opened.filter(|target| target.to_string_lossy().starts_with("socket:")).count(), 0);
    let names = entries("task").map(|task| std::fs::read_to_string(task.join("comm")).unwrap());
    assert_eq!(names.filter(|name| name.starts_with("tapeflow-") || name.starts_with("smol")).count(), 3);
    drop(child.stdin.take());
    child.stdout.take().unwrap().read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(3));
}
