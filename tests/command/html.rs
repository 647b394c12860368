//! The report as a page.

use std::process::Command;

use crate::dcrsi::{SCAN, short_zones};
use crate::support::{Bench, TRACK, random_bytes, set};

const MARKUP: &str = "<img/src=x>&'.s8";

fn page(bench: &Bench, format: &str, capture: &str) -> String {
    bench.play(format, &format!("{capture} --html page.html"));
    String::from_utf8(bench.read("page.html")).unwrap()
}

/// Plays a damaged tape whose name and auxiliary text are markup.
fn page_with_markup(bench: &Bench) -> String {
    bench.write("aux", "<b>x&y");
    std::fs::create_dir(bench.path("<img")).unwrap();
    bench.record(
        "id1",
        &random_bytes(1, 8 * TRACK),
        MARKUP,
        &format!("--aux aux {}", set("dropouts.lost_tracks=2 dropouts.at=5,9000,70000")),
    );
    page(bench, "id1", MARKUP)
}

#[test]
#[cfg(unix)]
fn the_verdict_comes_first_and_text_stays_text() {
    let page = page_with_markup(&Bench::new());
    let parts = [
        "<h1>Another pass is worth trying",
        "Try <code>--effort max</code> first. Give a new capture",
        "another pass: 514, 517.",
        "<h2>Errors",
        "<h2>Signal over noise",
        "head 3",
        "<h2>Spectrum",
        "<h2>Equalizer",
        "<h2>Eye",
        "uncorrectable",
        "&lt;b&gt;x&amp;y",
    ];
    let places = parts.map(|part| page.find(part).expect(part));
    assert!(places[..4].is_sorted() && page.len() < 150_000);
    assert!(["<img", "<b>", "<script", "href", "url(", "NaN", "inf"].iter().all(|text| !page.contains(text)));
}

#[test]
fn each_kind_of_run_gets_its_verdict_and_its_pictures() {
    let (bench, data) = (Bench::new(), random_bytes(2, 4 * TRACK));
    let tape = bench.record("id1", &data, "good.s8", "");
    bench.write("cut.s8", &tape[tape.len() / 8..]);
    bench.record("id1", &data, "faint.s8", &set("noise.snr_db=10"));
    bench.record("id1", &data, "tape.bits", "");
    bench.record("dcrsi", &data[..SCAN], "scans.s8", &short_zones());
    for (format, capture, words) in [
        ("id1", "good.s8", "No need to run the tape again</h1>"),
        ("id1", "faint.s8", "but it is marginal"),
        ("id1", "cut.s8", "ends are cut short"),
        ("id1", "tape.bits", "<h2>Errors"),
        ("dcrsi", "scans.s8", "<h2>Tracking error"),
    ] {
        let page = page(&bench, format, capture);
        assert!(page.contains(words) && !page.contains("NaN"), "{capture}");
    }
}

#[test]
#[cfg(unix)]
#[ignore = "needs Chromium"]
fn chromium_shows_the_markup_as_text_and_has_no_complaint() {
    let bench = Bench::new();
    page_with_markup(&bench);
    let offline = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking --disable-component-update --enable-logging=stderr --dump-dom";
    let mut chromium = Command::new("chromium");
    chromium
        .args(offline.split(' '))
        .arg("--host-resolver-rules=MAP * ~NOTFOUND")
        .arg(format!("--user-data-dir={}", bench.path("profile").display()));
    let output = chromium.arg(bench.path("page.html")).output().unwrap();
    let [tree, log] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(
        tree.contains("<td>&lt;img/src=x&gt;&amp;'.s8</td>") && tree.contains("<td>&lt;b&gt;x&amp;y</td>"),
        "{tree}"
    );
    assert!(
        !tree.contains("<img") && !log.contains("CONSOLE") && tree.matches("role=\"img\"").count() == 7,
        "{log}"
    );
}
