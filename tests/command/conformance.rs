//! Each figure of conformance, on model tapes on both sides of its limit.

use serde_json::Value;

use crate::support::{Bench, Played, TRACK, random_bytes, set};

fn check<'a>(played: &'a Played, name: &str) -> &'a Value {
    let all = played.report["conformance"].as_array().expect(&played.ran.stderr);
    all.iter().find(|check| check["name"] == name).expect(name)
}

/// Checks a figure's verdict, and that its value lies within a share of what the model was set to.
#[track_caller]
fn shows(played: &Played, name: &str, verdict: &str, wanted: f64, share: f64) {
    let check = check(played, name);
    let is_near = check["value"].as_f64().is_some_and(|value| (value - wanted).abs() <= share * wanted.abs());
    assert!(check["verdict"] == verdict && is_near, "{wanted} is wanted of {check}\n{}", played.ran.stderr);
}

fn played(format: &str, bytes: usize, settings: &str) -> Played {
    let bench = Bench::new();
    bench.record(format, &random_bytes(1, bytes), "tape.sigmf-data", &set(settings));
    bench.play(format, "tape.sigmf-data")
}

#[test]
fn error_rates_are_given_for_any_data_and_judged_where_a_standard_has_a_limit() {
    let clean = played("mil2179", 2 * TRACK, "");
    shows(&clean, "raw bit error rate", "met", 0.0, 0.0);
    shows(&clean, "corrected bit error rate", "too_short", 0.0, 0.0);
    let damaged = played("mil2179", 4 * TRACK, "dropouts.lost_tracks=1");
    shows(&damaged, "raw bit error rate", "not_met", 0.125, 0.0);
    shows(&damaged, "corrected bit error rate", "not_met", 0.125, 0.0);
    // 2,000 cells are 222 bytes, of the four tracks that any recording has at least.
    let corrected = played("mil2179", 2 * TRACK, "dropouts.at=[[0,50000,2000]]");
    shows(&corrected, "raw bit error rate", "not_met", 222.0 / 8.0 / TRACK as f64, 0.2);
    shows(&corrected, "corrected bit error rate", "too_short", 0.0, 0.0);
    for (lost, verdict, rate) in [("1,3", "too_short", 0.0), ("1,3,5", "not_met", 1.0 / 16.0)] {
        let played = played("stanag8mm", 4 * TRACK, &format!("dropouts.lost_tracks={lost}"));
        shows(&played, "corrected bit error rate", verdict, rate, 0.0);
    }
    assert_eq!(check(&played("vlds32e", 100, ""), "raw bit error rate")["verdict"], "no_limit");
}

#[test]
fn the_dropouts_of_id1_are_counted_by_region() {
    let clean = played("id1", 4 * TRACK, "");
    shows(&clean, "dropouts", "too_short", 0.0, 0.0);
    // Three times the 30.5 m take 540 tracks, and bits play fast.
    let bench = Bench::new();
    bench.record("id1", &random_bytes(1, 540 * TRACK), "tape.bits", "");
    shows(&bench.play("id1", "tape.bits"), "dropouts", "met", 0.0, 0.0);
    assert_eq!(check(&clean, "signal amplitude")["verdict"], "not_measured");
    // Four tracks are 0.68 m, and the first two dropouts lie in one region.
    let damaged = played("id1", 4 * TRACK, "dropouts.at=[[1,20000,300],[1,60000,300],[1,200000,300]]");
    shows(&damaged, "dropouts", "not_met", 2.0 * 30.5 / 0.68, 0.01);
    let places = damaged.report["tracks"][1]["dropouts_at"].as_array().unwrap();
    assert!(places.len() == 3 && places[2].as_u64().unwrap().abs_diff(200_000) < 300, "{places:?}");
}

#[test]
fn gcr_has_its_spacing_skew_lengths_and_bad_tracks_measured() {
    let gcr = |settings: &str| {
        played("gcr6250", 6000, &format!("frame.bursts=false records.block_size=2000 {settings}"))
    };
    let good = gcr(
        "transport.flutter=0.03 transport.flutter_period=2000 transport.skews=0,4,0,0,0,0,0,0,0 gains.gains=1,0,1,1,1,1,1,1,1",
    );
    shows(&good, "short-term spacing", "met", 3.0, 0.3);
    shows(&good, "block length", "met", 2000.0, 0.0);
    shows(&good, "gap length", "met", 7.6, 0.05);
    shows(&good, "bad tracks", "met", 1.0, 0.0);
    shows(&good, "tape mark length", "met", 325.0, 0.2);
    assert_eq!(check(&good, "long-term spacing")["verdict"], "not_measured");
    shows(&gcr("transport.skews=0,4,0,0,0,0,0,0,0"), "skew", "met", 4.0 * 2.809, 0.05);
    let bad = gcr(
        "transport.flutter=0.08 transport.flutter_period=3000 transport.gap=2000 transport.skews=0,7,0,0,0,0,0,0,0 records.block_size=17",
    );
    shows(&bad, "skew", "not_met", 7.0 * 2.809, 0.05);
    shows(&bad, "gap length", "not_met", 5.6, 0.15);
    assert_eq!(check(&bad, "block length")["verdict"], "not_met");
    shows(
        &gcr("transport.flutter=0.08 transport.flutter_period=3000"),
        "short-term spacing",
        "not_met",
        8.0,
        0.2,
    );
    shows(&played("gcr6250", 9000, "records.block_size=9000"), "block length", "not_met", 9000.0, 0.0);
    shows(&gcr("dropouts.at=[[0,300,40],[1,600,40],[2,900,40]]"), "bad tracks", "not_met", 3.0, 0.0);
    // A resynchronization lies between the second and the third.
    shows(&gcr("dropouts.at=[[0,300,40],[1,600,40],[2,2000,40]]"), "bad tracks", "met", 2.0, 0.0);
}

#[test]
fn the_peak_shift_of_gcr_is_measured_with_or_without_a_differentiator() {
    for differentiates in [false, true] {
        for (shift, verdict) in [(0.0, "met"), (-0.3, "not_met")] {
            let played = played(
                "gcr6250",
                6000,
                &format!("frame.bursts=false tape.shift={shift} head.differentiate={differentiates}"),
            );
            let check = check(&played, "peak shift");
            assert_eq!(check["verdict"], verdict, "{shift} {differentiates}: {check}");
        }
    }
}

#[test]
fn a_tape_mark_that_is_cut_short_is_named() {
    let bench = Bench::new();
    let mut capture =
        bench.record("gcr6250", &random_bytes(1, 500), "tape.sigmf-data", &set("frame.bursts=false"));
    let mark = bench.play("gcr6250", "tape.sigmf-data").report["tracks"][1].clone();
    let [start, len] = ["sample", "samples"].map(|name| mark[name].as_u64().unwrap() as usize);
    let width =
        if String::from_utf8_lossy(&bench.read("tape.sigmf-meta")).contains("i16") { 2 * 9 } else { 9 };
    capture[width * (start + len / 2)..width * (start + len + 100)].fill(0);
    bench.write("tape.sigmf-data", capture);
    shows(&bench.play("gcr6250", "tape.sigmf-data"), "tape mark length", "not_met", 150.0, 0.3);
}

#[test]
fn super_dlt_has_its_cell_length_and_skew_measured() {
    for (flutter, skew, verdict) in [(0.02, 150.0, "met"), (0.06, 260.0, "not_met")] {
        let settings = format!(
            "transport.flutter={flutter} transport.flutter_period=30000 transport.skews=0,{skew},0,0,0,0,0,0"
        );
        let played = played("sdlt1", 60_000, &settings);
        shows(&played, "short-term cell length", verdict, 100.0 * flutter, 0.25);
        shows(&played, "channel skew", verdict, skew, 0.1);
    }
}

#[test]
fn dcrsi_has_its_pilot_measured() {
    let zones = "frame.pre_record=70 frame.post_record=70";
    for (amplitude, offset, verdict) in [(0.07, 0.04, "met"), (0.1, 0.15, "not_met")] {
        let played = played(
            "dcrsi",
            200 * 4356,
            &format!("{zones} pilot.amplitude={amplitude} tracking.offset={offset}"),
        );
        shows(&played, "pilot amplitude", verdict, 100.0 * amplitude, 0.15);
        assert_eq!(check(&played, "pilot phase")["verdict"], verdict);
        // The capture starts and ends within them.
        assert_eq!(check(&played, "pre-record zone")["verdict"], "not_measured");
    }
}

#[test]
fn dcrsi_has_its_zones_counted() {
    let bench = Bench::new();
    let record = |settings: &str| bench.record("dcrsi", &random_bytes(1, 4356), "tape.s8", &set(settings));
    let short = record("frame.pre_record=80 frame.post_record=90");
    let later = record("frame.pre_record=100 frame.post_record=70 frame.address=191");
    bench.write("two.s8", [short, later].concat());
    let both = bench.play("dcrsi", "two.s8");
    shows(&both, "pre-record zone", "not_met", 100.0, 0.02);
    shows(&both, "post-record zone", "not_met", 90.0, 0.025);
}

#[test]
#[ignore = "it takes 600 MB"]
fn dcrsi_with_whole_zones_meets_their_limits() {
    let played = played("dcrsi", 4356, "frame.recorder=4 transport.samples_per_bit=2.1");
    shows(&played, "pre-record zone", "met", 3996.0, 0.001);
    shows(&played, "post-record zone", "met", 2955.0, 0.001);
}

#[test]
fn video_has_its_carriers_and_deviation_measured() {
    let names = ["sync tip", "peak white", "deviation"];
    for (format, tip, deviation, sound, verdict) in [
        ("svhs", 5.4, 1.6, [1.3, 1.7], "met"),
        ("svhs", 5.55, 1.75, [1.32, 1.72], "not_met"),
        ("hi8", 5.7, 2.0, [1.5, 1.7], "met"),
        ("hi8", 5.85, 2.45, [1.47, 1.73], "not_met"),
    ] {
        let bench = Bench::new();
        let settings = format!(
            "input.fields=4 luma.carrier={tip}e6 luma.deviation={deviation}e6 sound1.carrier={}e6 sound2.carrier={}e6 transport.speed_error=0.005",
            sound[0], sound[1]
        );
        bench.run(&format!("record bars -f {format} -o tape.u8 {}", set(&settings))).exits(0);
        let played = crate::video::play(&bench, &format!("-f {format}"));
        for (name, wanted) in names.into_iter().zip([tip, tip + deviation, deviation]) {
            shows(&played, name, verdict, wanted, 0.04);
        }
        let all = played.report["conformance"].as_array().unwrap();
        for (check, wanted) in all[3..].iter().zip(sound) {
            shows(&played, check["name"].as_str().unwrap(), verdict, wanted, 0.002);
        }
    }
}
