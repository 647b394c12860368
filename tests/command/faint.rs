//! Tapes that plain decoding cannot read.

use rand::RngExt;

use crate::damage::from_first_track;
use crate::dcrsi::{SCAN, short_zones};
use crate::support::{Bench, Played, TRACK, random_bytes, rng, set, sweep};

const EFFORTS: [&str; 3] = ["fast", "normal", "max"];

/// A dense recording at this SNR.
fn dense(seed: u64, snr_db: f64) -> String {
    format!(
        "--seed {seed} {}",
        set(&format!(
            "head.pw50=2 tape.jitter=0.03 transport.flutter=0.002 adc.level=0.2 noise.snr_db={snr_db:.2}"
        ))
    )
}

#[test]
fn a_sweep_at_8_5_db_is_exact() {
    sweep(3, |seed| {
        let (bench, data) = (Bench::new(), random_bytes(seed, 4 * TRACK));
        bench.record("id1", &data, "tape.s8", &format!("{} --set adc.invert={}", dense(seed, 8.5), seed % 2));
        bench.play("id1", "tape.s8 --effort max").is_exactly(&data, "");
    });
}

#[test]
fn a_sweep_at_7_5_db_is_exact_at_max() {
    sweep(1, |seed| {
        let (bench, data) = (Bench::new(), random_bytes(seed, 4 * TRACK));
        bench.record("id1", &data, "tape.s8", &format!("{} --set adc.invert={}", dense(seed, 7.5), seed % 2));
        bench.play("id1", "tape.s8 --effort max").is_exactly(&data, "");
        assert_eq!(bench.play("id1", "tape.s8").column("tracks", "verified"), [false; 4]);
    });
}

#[test]
fn a_sweep_at_the_edge_of_turbo_equalization_leaves_no_unlisted_wrong_byte() {
    sweep(1, |seed| {
        let (bench, mut rng, data) = (Bench::new(), rng(seed), random_bytes(seed, 4 * TRACK));
        // Whole rows lost, bytes lost, fades that leave bytes wrong but not erased, and noise alone.
        let (harm, snr_db) = [
            ("dropouts.per_track=2 dropouts.mean_cells=3000", 7.5..8.3),
            ("dropouts.per_track=30 dropouts.mean_cells=100", 7.4..8.2),
            ("dropouts.per_track=10 dropouts.mean_cells=600 dropouts.depth_db=4", 7.4..8.2),
            ("", 7.1..7.6),
        ][seed as usize % 4]
            .clone();
        let options = format!("{} {}", dense(seed, rng.random_range(snr_db)), set(harm));
        let tape = bench.record("id1", &data, "tape.s8", &options);
        let played = bench.play("id1", "tape.s8 --effort max");
        println!("{options} {}", played.report["summary"]);
        played.is_honest_about(from_first_track(&played, &data, tape.len() / 4), &options);
    });
}

/// What was recorded where each segment lies. So many tracks may be lost between them that none knows its place.
fn segment_by_segment(played: &Played, data: &[u8], samples_per_track: usize) -> Vec<u8> {
    let numbers = |field: &str| -> Vec<usize> {
        played.column("segments", field).iter().map(|number| number.as_u64().unwrap() as usize).collect()
    };
    let ends = numbers("offset").into_iter().skip(1).chain([played.data.len()]);
    let mut expected = Vec::new();
    for (sample, end) in numbers("sample").into_iter().zip(ends) {
        let track = (sample + samples_per_track / 2) / samples_per_track;
        expected
            .extend(data.iter().chain(std::iter::repeat(&0)).skip(track * TRACK).take(end - expected.len()));
    }
    expected
}

#[test]
fn a_sweep_from_5_to_12_db_leaves_no_unlisted_wrong_byte() {
    sweep(12, |seed| {
        let (bench, mut rng, data) = (Bench::new(), rng(seed), random_bytes(seed, 8 * TRACK));
        // Unequal heads and dropouts put verified tracks beside lost ones.
        let harm = ["", "fade.imbalance_db=1.5", "dropouts.per_track=4 dropouts.mean_cells=3000"]
            [seed as usize / 3 % 3];
        let options = format!("{} {}", dense(seed, rng.random_range(5.0..12.0)), set(harm));
        let tape = bench.record("id1", &data, "tape.s8", &options);
        let played = bench.play("id1", &format!("tape.s8 --effort {}", EFFORTS[seed as usize % 3]));
        println!("{} {}", EFFORTS[seed as usize % 3], played.report["summary"]);
        if played.ran.status == 1 {
            played.ran.says("no recording found");
        } else if played.report["summary"]["damaged_bytes"] == played.data.len() {
            // The receiver has barely locked, and may not find the last track.
            played.ran.exits(3);
        } else if played.report["summary"]["segments"] != 1 {
            played.is_honest_about(&segment_by_segment(&played, &data, tape.len() / 8), &options);
        } else {
            played.is_honest_about(from_first_track(&played, &data, tape.len() / 8), &options);
        }
    });
}

#[test]
fn only_what_fails_is_tried_again_and_fast_tries_nothing() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", &format!("{} --set fade.imbalance_db=4.5", dense(1, 14.0)));
    let played = bench.play("id1", "tape.s8");
    played.is_exactly(&data, "");
    assert_eq!(played.column("tracks", "attempts"), [0, 2, 0, 2]);
    assert_eq!(bench.play("id1", "tape.s8 --threads 1").report["tracks"], played.report["tracks"]);

    for option in ["--effort fast", "--set retry.budget=0"] {
        let played = bench.play("id1", &format!("tape.s8 {option}"));
        played.is_honest_about(&data, option);
        assert_eq!(played.column("tracks", "verified"), [true, false, true, false]);
        assert_eq!(played.column("worth_another_pass", "first"), [513, 515]);
        played.ran.says("worth another pass: 513, 515");
    }
    bench.run("play tape.s8 -o found --effort MAX").exits(0).says("playing id1");
    bench.run("play tape.s8 -o out --set retry.attempts=detektor.type=soft").exits(2).says("`detektor`");
}

#[test]
fn a_tape_too_faint_to_play_is_still_told_from_its_forerunner() {
    for format in ["id1", "mil2179"] {
        let bench = Bench::new();
        bench.record(format, &random_bytes(1, 8 * TRACK), "tape.s8", &dense(1, 7.8));
        assert!(bench.run("probe tape.s8").exits(0).text().contains(format));
    }
}

#[test]
fn training_on_the_verified_rows_mends_an_equalizer_that_suits_another_head() {
    let (bench, data) = (Bench::new(), random_bytes(2, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", &set("head.pw50=1.2 head.pw50_spread=0.9 noise.snr_db=15.2"));
    let lost_with = |attempt: &str| {
        let played = bench.play(
            "id1",
            &format!(
                "tape.s8 --detector threshold {}",
                set(&format!("channel.adapt=false retry.attempts={attempt}"))
            ),
        );
        played.is_honest_about(&data, attempt);
        played.damaged().len()
    };
    assert!(lost_with("channel.retrain=true") < lost_with("channel.retrain=false"));
}

#[test]
fn each_detector_plays_a_worn_tape() {
    let (bench, data) = (Bench::new(), random_bytes(3, 4 * TRACK));
    bench.record("id1", &data, "tape.s8", "--tape worn");
    bench.record("stanag8mm", &[0; TRACK], "constant.s8", "--tape worn");
    for detector in ["dfe", "epr4", "npml", "soft", "pr4_or_npml"] {
        let options = format!("--effort fast --detector {detector}");
        bench.play("id1", &format!("tape.s8 {options}")).is_exactly(&data, detector);
        bench.play("stanag8mm", &format!("constant.s8 {options}")).is_exactly(&[0; TRACK], detector);
    }
    bench.run("play tape.s8 -o out --detector npml --set detector.states=24").exits(2).says("power of two");
}

#[test]
fn the_other_formats_gain_too() {
    let cases = [
        ("mil2179", 4 * TRACK, 9.5, String::new()),
        ("stanag8mm", TRACK, 9.5, String::new()),
        ("dcrsi", 20 * SCAN, 13.0, short_zones()),
    ];
    for (format, bytes, snr_db, options) in cases {
        let (bench, data) = (Bench::new(), random_bytes(4, bytes));
        bench.record(format, &data, "tape.s8", &format!("{} {options}", dense(4, snr_db)));
        bench.play(format, "tape.s8").is_exactly(&data, format);
        assert_ne!(bench.play(format, "tape.s8 --effort fast").ran.status, 0, "{format}");
    }
}
