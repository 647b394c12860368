//! Files that a release has stored, which every later one must open. They are in `tests/stored`, and are never rewritten.

use std::fs;

use serde_json::Value;

use crate::support::{Bench, TRACK, repository};

fn copy(bench: &Bench, names: &[&str]) {
    names.iter().for_each(|name| {
        bench.write(
            name.rsplit('/').next().unwrap(),
            fs::read(repository().join("tests/stored").join(name)).unwrap(),
        )
    });
}

/// What the stored report and the stored checkpoint were made of.
fn content() -> Vec<u8> {
    (0..16 * TRACK).map(|n| (n % 251) as u8).collect()
}

/// Sets up the run that left the stored checkpoint, on `tape.s8`.
pub fn unfinished_run(bench: &Bench) {
    copy(bench, &["id1.toml", "data.checkpoint"]);
    bench.record("id1", &content(), "tape.s8", "");
    // The model's noise may change from release to release, and with it the capture's digest.
    let digest = bench.play("id1", "tape.s8").report["identity"]["capture"].clone();
    let checkpoint = String::from_utf8(bench.read("data.checkpoint")).unwrap();
    let heading: Value = serde_json::from_str(checkpoint.lines().next().unwrap()).unwrap();
    bench.write(
        "data.checkpoint",
        checkpoint.replace(heading["capture"].as_str().unwrap(), digest.as_str().unwrap()),
    );
    fs::rename(bench.path("data"), bench.path("data.partial")).unwrap();
}

#[test]
fn a_graph_and_a_checkpoint_of_version_1_finish_their_run() {
    let bench = Bench::new();
    unfinished_run(&bench);
    bench
        .run("run id1.toml tape.s8 -o data --resume --report r.json")
        .exits(0)
        .says("16 tracks")
        .says("kept from before");
    assert!(bench.read("data") == content());
}

#[test]
fn a_report_of_schema_1_verifies_and_merges_and_its_graph_runs() {
    let bench = Bench::new();
    copy(&bench, &["report.json"]);
    bench.record("id1", &content(), "tape.s8", "");
    bench.write("data.bin", content());
    bench.run("verify report.json").exits(0);
    assert!(bench.run("merge report.json -o -").exits(0).stdout == content());
    bench.write(
        "as-run.toml",
        serde_json::from_slice::<Value>(&bench.read("report.json")).unwrap()["graph"].as_str().unwrap(),
    );
    bench.run("run as-run.toml --force").exits(0).says("16 tracks");
}

#[test]
fn recorder_media_of_version_1_list_their_files() {
    let bench = Bench::new();
    copy(&bench, &["media/tapeflow-media.json"]);
    let listed = bench.pipe("serve . --stdio", b".FILES\r\n").exits(0).text();
    assert!(listed.contains("1 first") && listed.contains("2 second"), "{listed}");
}
