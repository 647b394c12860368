//! Real recordings and independent captures, through the example graphs.

use crate::own_formats::bench;
use crate::own_sparse::NINE_TRACKS;
use crate::support::{Bench, Played, repository, set};

fn shared(name: &str) -> Vec<u8> {
    std::fs::read(repository().join("../shared/captures").join(name)).unwrap()
}

fn expected(capture: &str) -> Vec<u8> {
    shared(&format!("{}.expected", capture.split('.').next().unwrap()))
}

/// Copies a capture to the bench, and gives its name there.
fn fetch(bench: &Bench, capture: &str) -> String {
    let name = capture.rsplit('/').next().unwrap();
    bench.write(name, shared(capture));
    name.into()
}

/// Checks that the output has these bytes, all verified, and that only the capture's ends are cut short.
#[track_caller]
fn has_verified(played: &Played, expected: &[u8]) {
    let start =
        played.data.windows(expected.len()).position(|bytes| bytes == expected).expect(&played.ran.stderr);
    let is_outside = |&(offset, length, _): &(usize, usize, &str)| {
        offset + length <= start || offset >= start + expected.len()
    };
    assert!(
        played.damaged().iter().all(|span| is_outside(span) && span.2 == "partial"),
        "{}",
        played.ran.stderr
    );
}

/// The samples inverted, and at `ratio` times the rate, as 16-bit ones.
fn resampled(samples: &[f64], ratio: f64) -> Vec<u8> {
    let at = |n: usize| {
        let time = n as f64 / ratio;
        let weight = |k: usize| {
            let x = std::f64::consts::PI * (k as f64 - time) + 1e-9;
            x.sin() / x * (x / 12.0).cos().powi(2)
        };
        let near = (time as usize).saturating_sub(5)..(time as usize + 7).min(samples.len());
        (-150.0 * near.map(|k| samples[k] * weight(k)).sum::<f64>()) as i16
    };
    (0..(samples.len() as f64 * ratio) as usize).flat_map(|n| at(n).to_le_bytes()).collect()
}

#[test]
#[ignore = "needs ../shared"]
fn the_cassette_the_hard_disks_and_the_qic_track_play_exactly() {
    let bench = bench();
    for (graph, capture) in [
        ("hx20", "real/hx20.wav"),
        ("disk-mfm", "real/disk-mfm.sr"),
        ("disk-rll", "real/disk-rll.sr"),
        ("qic", "field/qic.s8"),
    ] {
        bench.play_by(graph, &fetch(&bench, capture)).is_exactly(&expected(capture), graph);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_floppy_and_the_laserdiscs_are_verified_but_for_their_ends() {
    let bench = bench();
    for (graph, capture, options) in [
        ("floppy-mfm", "real/floppy-mfm.sr", ""),
        ("efm-audio", "real/efm-good.ldf", ""),
        ("efm-audio", "real/efm-poor.u8", "--rate 28.636363e6"),
    ] {
        has_verified(
            &bench.play_by(graph, &format!("{} {options}", fetch(&bench, capture))),
            &expected(capture),
        );
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_pcm_capture_plays_and_its_report_says_that_nothing_checks_it() {
    let (bench, capture) = (bench(), "field/pcm-rnrz.s8");
    let played = bench.play_by("irig-pcm", &fetch(&bench, capture));
    assert!(played.data.starts_with(&expected(capture)));
    assert_eq!(played.damaged()[0], (0, 51_200, "unverified"));
    played.ran.exits(3).says("no check covers this data");
}

#[test]
#[ignore = "needs ../shared"]
fn they_play_inverted_and_at_other_sample_rates() {
    let bench = bench();
    for (graph, capture, header, zero, ratios) in [
        ("hx20", "real/hx20.wav", 44, 128, [0.73, 4.35]),
        ("efm-audio", "real/efm-poor.u8", 0, 128, [1.0, 1.9]),
        ("qic", "field/qic.s8", 0, 0, [0.7, 3.3]),
    ] {
        let samples: Vec<f64> =
            shared(capture)[header..].iter().map(|&byte| f64::from((byte ^ zero) as i8)).collect();
        for ratio in ratios {
            bench.write("t.s16", resampled(&samples, ratio));
            has_verified(
                &bench.play_by(graph, &format!("t.s16 --rate {}", 28.636363e6 * ratio)),
                &expected(capture),
            );
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_real_block_of_nine_tracks_reads_on_one_clock() {
    let (bench, capture) = (bench(), "real/nrzi-block.logic16");
    bench.write("nine.toml", NINE_TRACKS);
    let ran = bench.run(&format!(
        "run nine.toml {} -o - {}",
        fetch(&bench, capture),
        set("acquire.transitions=pulses")
    ));
    assert!(ran.exits(0).stdout[5..].starts_with(&expected(capture)));
}

#[test]
#[ignore = "needs ../shared"]
fn the_two_tracks_of_the_wang_cassette_read_on_one_clock() {
    let (bench, capture) = (bench(), "real/wang2200.wav");
    let graph = "version = 1\nconnections = ['a -> b -> c -> d -> e -> f -> g']\n[blocks]\n\
                 a = { type = 'capture_source', channels = 2 }\nb = { type = 'acquire', transitions = 'any', tracks = 2 }\n\
                 c.type = 'read_channel'\nd.type = 'pr4'\ne.type = 'nrzi_decode'\nf.type = 'unpack'\ng.type = 'byte_sink'";
    bench.write("wang.toml", graph);
    let cells = bench.run(&format!("run wang.toml {} -o -", fetch(&bench, capture))).exits(0).stdout;
    let block: Vec<u8> = expected(capture)
        .iter()
        .flat_map(|byte| (0..8).rev().flat_map(move |bit| [!byte >> bit & 1, byte >> bit & 1]))
        .collect();
    assert_eq!(cells.windows(block.len()).step_by(2).filter(|found| *found == block).count(), 2);
}

#[test]
#[ignore = "needs ../shared"]
fn a_table_may_be_a_file_with_a_heading() {
    let (bench, capture) = (bench(), "real/efm-good.ldf");
    bench.write("words.tsv", shared("../standards/code-8-14.tsv"));
    let graph = String::from_utf8(bench.read("efm-audio.toml")).unwrap();
    bench.write("filed.toml", format!("{}file = 'words.tsv'", graph.split("table =").next().unwrap()));
    has_verified(&bench.play_by("filed", &fetch(&bench, capture)), &expected(capture));
}
