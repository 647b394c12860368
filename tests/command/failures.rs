//! What a run that finds no recording leaves behind, and what the page of one that does says of the heads.

use serde_json::Value;

use crate::support::{Bench, Ran, TRACK, random_bytes, set};

const OUTPUTS: &str = "-o out.bin --report failed.json --html failed.html --force";

/// Runs a command that fails, and checks that the likeliest cause has these words in the report and on the page.
#[track_caller]
fn fails_with(bench: &Bench, command: &str, cause: &str) -> (Ran, Value) {
    let ran =
        bench.run(&format!("{command} {OUTPUTS}")).exits(1).says("no recording found").says("failed.html");
    let report: Value = serde_json::from_slice(&bench.read("failed.json")).unwrap();
    assert!(report["causes"][0].as_str().unwrap().contains(cause), "{}\n{}", report["causes"], ran.stderr);
    assert!(
        report["kind"] == "failure"
            && ["sha256", "damaged", "bytes"].iter().all(|name| report.get(name).is_none())
    );
    let page = String::from_utf8(bench.read("failed.html")).unwrap();
    assert!(page.contains("The run failed") && page.contains("<h2>Spectrogram") && !page.contains("NaN"));
    assert!(bench.files().iter().all(|name| !name.starts_with("out.") && !name.ends_with(".partial")));
    (ran, report)
}

fn id1(bench: &Bench, capture: &str, settings: &str) -> Vec<u8> {
    bench.record("id1", &random_bytes(1, 100), capture, &set(settings))
}

#[test]
fn a_wrong_format_and_a_wrong_sample_type_are_named_and_the_taps_are_kept() {
    let bench = Bench::new();
    let capture = id1(&bench, "tape.s8", "");
    fails_with(&bench, "play tape.s8 -f dcrsi --tap capture=seen", "this is id1");
    assert!(!bench.read("seen.sigmf-data").is_empty() && !bench.read("seen.sigmf-meta").is_empty());
    bench.run("verify failed.json").exits(1).says("not the report of a finished run");
    bench.write("tape.u8", &capture[..1 << 20]);
    fails_with(&bench, "play tape.u8 -f id1", "--sample-type s8");
}

#[test]
fn too_slow_a_sampler_and_heavy_clipping_are_named() {
    let bench = Bench::new();
    let capture = id1(&bench, "tape.s8", "transport.samples_per_bit=2.7");
    bench.write("slow.s8", capture.iter().step_by(3).take(600_000).copied().collect::<Vec<_>>());
    fails_with(&bench, "play slow.s8", "too slowly");
    let clipped =
        capture.iter().take(600_000).map(|&byte| (i32::from(byte as i8) * 20 + 700).clamp(-128, 127) as u8);
    bench.write("clipped.s8", clipped.collect::<Vec<_>>());
    fails_with(&bench, "play clipped.s8 -f id1", "clips");
}

#[test]
fn a_variant_is_told_from_its_format() {
    let bench = Bench::new();
    bench.record("id1", &random_bytes(1, 2 * TRACK), "tape.bits", "");
    let cells = bench.read("tape.bits");
    let sync: Vec<u8> = "111100110000000001101000111111110010".bytes().map(|cell| cell - b'0').collect();
    let is_sync = |own: &[u8]| own == sync || own.iter().zip(&sync).all(|(a, b)| a != b);
    let first = cells.windows(sync.len()).position(is_sync).unwrap();
    let second = first + 1 + cells[first + 1..].windows(sync.len()).position(is_sync).unwrap();
    let rows = cells[second..].chunks(1494).take(250).flat_map(|row| [row, &row[900..936]].concat());
    bench.write("tape.toml", crate::made_up::TAPE);
    bench.record_by("tape", &rows.collect::<Vec<_>>(), "");
    let ran = bench.run("probe tape.s8").exits(1).says("like id1, but its frames have 1530 cells, not 1494");
    assert!(ran.text().contains("none found") && !ran.text().contains("clean the heads"), "{}", ran.text());
    let (_, report) = fails_with(&bench, "play tape.s8 --tap detector=bits", "like id1");
    assert!(
        report["frame_cells"] == 1530 && report["stages"][0]["block"] == "channel",
        "{}",
        report["stages"]
    );
    assert!(bench.files().contains(&"bits.sigmf-meta".into()));
}

#[test]
fn video_at_an_unexpected_rate_is_told_to_give_it() {
    let bench = Bench::new();
    bench.run("record bars -f vhs -o tape.u8 --rate 28.636M --set input.fields=4").exits(0);
    let ran = bench.run("play tape.u8 -o out.y4m").exits(1).says("Give --rate 28.636M");
    assert!(!ran.stderr.contains("samples a bit"), "{}", ran.stderr);
}

#[test]
fn a_pipe_is_explained_too_and_no_input_is_replaced() {
    let bench = Bench::new();
    let noise = random_bytes(1, 100_000);
    bench.pipe(&format!("play - -f id1 {OUTPUTS}"), &noise).exits(1);
    assert!(String::from_utf8(bench.read("failed.html")).unwrap().contains("<h2>Waveform"));
    bench.write("noise.s8", &noise);
    bench.run("probe noise.s8 --html noise.s8 --force").exits(2).says("this is an input");
    bench.run("probe noise.s8 --report failed.json").exits(2).says("the file exists");
    assert_eq!(bench.read("noise.s8"), noise);
}

#[test]
fn a_failure_does_not_replace_the_report_of_a_finished_run() {
    let bench = Bench::new();
    id1(&bench, "tape.s8", "");
    bench.write("noise.s8", random_bytes(1, 100_000));
    let outputs = "-f id1 -o out.bin --report out.json --html out.html --force";
    bench.run(&format!("play tape.s8 {outputs}")).exits(0);
    bench.run(&format!("play noise.s8 {outputs}")).exits(1).says("out.failed.json, out.failed.html");
    bench.run("verify out.json").exits(0);
}

#[test]
fn the_next_try_replaces_the_report_and_the_page_of_a_failure() {
    let bench = Bench::new();
    id1(&bench, "tape.s8", "");
    let outputs = "-o out.bin --report out.json --html out.html";
    bench.run(&format!("play tape.s8 -f dcrsi {outputs}")).exits(1);
    bench.run(&format!("play tape.s8 -f mil2179 {outputs}")).exits(1).says("out.json, out.html");
    bench.run(&format!("play tape.s8 -f id1 {outputs}")).exits(0);
    bench.run("play tape.s8 -f id1 -o other.bin --html out.html").exits(2).says("the file exists");
}

#[test]
fn the_page_names_a_weak_head_a_clogged_one_and_a_sagging_envelope() {
    let bench = Bench::new();
    let page = |settings: &str| {
        bench.record("id1", &random_bytes(1, 12 * TRACK), "tape.s8", &set(settings));
        bench.run("play tape.s8 -f id1 -o out.bin --html page.html --force");
        String::from_utf8(bench.read("page.html")).unwrap()
    };
    let sound = page("");
    assert!(sound.contains("<h2>Envelopes") && !sound.contains("Head ") && !sound.contains("sags"));
    let unsound = page("fade.imbalance_db=8 dropouts.lost_tracks=3,7,11 fade.sag=0.5");
    for words in ["Head 1 is weak: 8 dB", "Head 3 seems clogged", "sags toward both ends"] {
        assert!(unsound.contains(words), "{words}: {}", &unsound[..unsound.find("<section").unwrap()]);
    }
}
