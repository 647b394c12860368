//! Scanners whose heads each have a channel of the capture.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::dcrsi::{SCAN, short_zones};
use crate::digitizers::wav;
use crate::support::{Bench, Rng, TRACK, random_bytes, rng, set, sweep};

const CAPTURE: &str = "heads.sigmf-data";

/// Each with the bytes of a track.
const FORMATS: [(&str, usize); 4] =
    [("id1", TRACK), ("mil2179", TRACK), ("stanag8mm", TRACK / 2), ("dcrsi", SCAN)];

fn record(bench: &Bench, format: &str, data: &[u8], options: &str) -> Vec<u8> {
    let zones = if format == "dcrsi" { short_zones() } else { String::new() };
    bench.record(format, data, CAPTURE, &format!("{zones} {options}"))
}

fn channel_of(frames: &[u8], channel: usize, channels: usize) -> Vec<u8> {
    frames[channel..].iter().step_by(channels).copied().collect()
}

fn side_by_side(one: &[u8], other: &[u8]) -> Vec<u8> {
    one.iter().zip(other).flat_map(|(&one, &other)| [one, other]).collect()
}

/// So many heads on the channels in any order, alone or in gangs, with any overlap that leaves each its own time.
fn random_layout(rng: &mut Rng, heads: usize) -> String {
    let mut wiring: Vec<String> = (0..heads).map(|channel| channel.to_string()).collect();
    wiring.shuffle(rng);
    let gangs: Vec<usize> = [1, 1, 2, 4].into_iter().filter(|&gang| heads.is_multiple_of(gang)).collect();
    let together = gangs[rng.random_range(0..gangs.len())];
    let most = 1.0 - together as f64 / heads as f64;
    let overlap = if rng.random_ratio(1, 4) { 0.0 } else { most * rng.random_range(0.0..0.98) };
    let settings =
        format!("heads.wiring={} heads.together={together} heads.overlap={overlap:.3}", wiring.join(","));
    format!("--heads {heads} {}", set(&settings))
}

#[test]
fn a_sweep_over_head_layouts_is_exact() {
    sweep(8, |seed| {
        let bench = Bench::new();
        let mut rng = rng(seed);
        let (format, track) = FORMATS[seed as usize % FORMATS.len()];
        // Many channels make large captures, so only the long sweep has them.
        let heads = rng.random_range(2..=if seed < 8 { 4 } else { 16 });
        let data = random_bytes(seed, (2 * heads + 1_usize).next_multiple_of(4) * track);
        let deck =
            format!("transport.samples_per_bit={:.2} head.pw50_spread=0.2", rng.random_range(1.3..2.6));
        let options = format!("{} {} --seed {seed}", random_layout(&mut rng, heads), set(&deck));
        record(&bench, format, &data, &options);
        let played = bench.play(format, CAPTURE);
        played.is_exactly(&data, &format!("{format} {options}"));
        assert_eq!((played.basis_of("heads"), played.column("segments", "offset").len()), (Some("found"), 1));
    });
}

#[test]
fn heads_play_from_a_file_each_from_raw_frames_from_a_pipe_and_live() {
    for (format, track) in [FORMATS[2], FORMATS[3]] {
        let bench = Bench::new();
        let data = random_bytes(1, 8 * track);
        let frames = record(&bench, format, &data, "--heads 2");
        // The first digitizer started a little earlier.
        bench.write("a.s8", [vec![0; 50_000], channel_of(&frames, 1, 2)].concat());
        bench.write("b.s8", channel_of(&frames, 0, 2));
        bench.play(format, "a.s8 b.s8").is_exactly(&data, format);
        bench.write("frames.s8", &frames);
        bench.play(format, "frames.s8 --heads 2").is_exactly(&data, format);
        let live = bench.pipe("play - --sample-type s8 --heads 2 --save-raw saved -o -", &frames);
        assert!(live.exits(0).says(format).stdout == data);
        bench.play(format, "saved.sigmf-meta --threads 1").is_exactly(&data, format);
    }
    let bench = Bench::new();
    let data = random_bytes(2, 4 * TRACK);
    let wav = bench.record("mil2179", &data, "heads.wav", "--heads 2");
    assert!(bench.run("probe heads.wav").exits(0).text().contains("the heads of one scanner"));
    for options in ["-f mil2179", "-f mil2179 --save-raw saved", "--save-raw found"] {
        assert!(bench.pipe(&format!("play - {options} -o -"), &wav).exits(0).stdout == data, "{options}");
    }
    bench.play("mil2179", "saved.sigmf-meta").is_exactly(&data, "");
}

#[test]
fn a_live_stream_is_saved_whole_though_only_one_of_its_channels_is_played() {
    let bench = Bench::new();
    let data = random_bytes(9, 4 * TRACK);
    let one = bench.record("id1", &data, "one.s8", "");
    let frames: Vec<i16> = one.iter().flat_map(|&sample| [0, i16::from_le_bytes([0, sample])]).collect();
    let wav = wav(2, 40_000_000, &frames);
    let live = bench.pipe("play - --save-raw saved -o -", &wav);
    assert!(live.exits(0).says("channel 1 holds id1").stdout == data);
    assert_eq!(bench.read("saved.sigmf-data").len(), 2 * frames.len());
}

#[test]
fn a_head_that_is_not_captured_or_is_clogged_is_listed() {
    for (format, track) in &FORMATS[..3] {
        let bench = Bench::new();
        let data = random_bytes(3, 8 * track);
        record(&bench, format, &data, "--heads 2");
        let played = bench.play(format, &format!("{CAPTURE} --channel 0"));
        played.is_honest_about(&data[..7 * track], format);
        assert_eq!(played.damaged(), [1, 3, 5].map(|lost| (lost * track, *track, "missing")), "{format}");
        assert_eq!(played.basis_of("missing_heads"), (*format != "id1").then_some("found"));
        record(&bench, format, &data, &format!("--heads 4 {}", set("dropouts.lost_tracks=1,5,6")));
        let played = bench.play(format, CAPTURE);
        played.is_honest_about(&data, format);
        assert_eq!(played.damaged(), [(*track, *track, "missing"), (5 * track, 2 * track, "missing")]);
    }
}

#[test]
fn without_numbers_even_turns_give_the_order_and_others_are_a_guess() {
    let bench = Bench::new();
    let data = random_bytes(4, 6 * TRACK);
    let options = format!("{CAPTURE} --set order.counter=false");
    record(&bench, "stanag8mm", &data, &format!("--heads 3 {}", set("heads.wiring=2,0,1")));
    let played = bench.play("stanag8mm", &options);
    played.is_exactly(&data, "");
    played.ran.says("by their times");
    record(&bench, "stanag8mm", &data, &format!("--heads 2 {}", set("heads.together=2 heads.overlap=0")));
    let played = bench.play("stanag8mm", &options);
    assert_eq!(played.damaged(), [(0, data.len(), "unplaced")]);
    played.ran.exits(3).says("their order is a guess");
}

#[test]
fn heads_are_found_after_a_long_leader_and_though_one_is_clogged_at_first() {
    let bench = Bench::new();
    let track = TRACK / 2;
    let data = random_bytes(10, 8 * track);
    let frames = record(&bench, "stanag8mm", &data, "--heads 2");
    bench.write("heads.sigmf-data", [vec![0; 2 * 36_000_000], frames].concat());
    bench.play("stanag8mm", CAPTURE).is_exactly(&data, "");

    let data = random_bytes(11, 60 * track);
    let lost: Vec<String> = (1..52).step_by(2).map(|track| track.to_string()).collect();
    record(&bench, "stanag8mm", &data, &format!("--heads 2 --set dropouts.lost_tracks={}", lost.join(",")));
    bench.write("heads.sigmf-data", [vec![0; 2 * 24_000_000], bench.read(CAPTURE)].concat());
    let played = bench.play("stanag8mm", CAPTURE);
    played.is_honest_about(&data, "");
    assert_eq!((played.data.len(), played.damaged().len()), (data.len(), lost.len()));
}

#[test]
fn a_head_that_clogs_for_good_is_missed_though_the_tracks_bear_no_numbers() {
    let bench = Bench::new();
    let track = TRACK / 2;
    let data = random_bytes(12, 150 * track);
    let lost: Vec<String> = (1..7).chain(13..149).step_by(2).map(|track| track.to_string()).collect();
    let settings = format!("dropouts.lost_tracks={} transport.samples_per_bit=1.5", lost.join(","));
    record(&bench, "stanag8mm", &data, &format!("--heads 2 {}", set(&settings)));
    let played = bench.play("stanag8mm", &format!("{CAPTURE} --set order.counter=false"));
    played.is_honest_about(&data, "");
    assert_eq!((played.data.len(), played.damaged().len()), (data.len(), lost.len()));
}

#[test]
fn channels_that_do_not_take_turns_are_not_mixed() {
    for format in ["id1", "mil2179"] {
        let bench = Bench::new();
        let data = random_bytes(5, 4 * TRACK);
        let one = bench.record(format, &data, "one.s8", "");
        let mut other =
            bench.record(format, &random_bytes(6, 4 * TRACK), "other.s8", "--set frame.track_set=900");
        other.rotate_right(400_000);
        bench.write("two.s8", side_by_side(&one, &other));
        let frames: Vec<i16> =
            bench.read("two.s8").iter().map(|&byte| i16::from_le_bytes([0, byte])).collect();
        bench.write("two.wav", wav(2, 40_000_000, &frames));
        let played = bench.play(format, "two.wav");
        assert!(played.data == data, "{format}");
        assert_eq!(played.column("unread", "channel"), [1]);
        played.ran.exits(3).says("--channel 1");
        bench.write("twice.s8", side_by_side(&one, &one));
        bench.play(format, "twice.s8 --heads 2").is_exactly(&data, format);
    }
}

#[test]
fn a_recording_on_another_channel_is_unread_whether_or_not_it_can_be_played() {
    let bench = Bench::new();
    let data = random_bytes(16, 4 * TRACK);
    let own = bench.record("id1", &data, "own.s8", "");
    for (format, options, advice) in [
        ("id1", "--set noise.snr_db=2", "on channel 1: it looks like"),
        ("stanag8mm", "", "on channel 1: stanag8mm, which plays with"),
    ] {
        let other = bench.record(format, &data, &format!("{format}.s8"), options);
        bench.write("two.sigmf-data", side_by_side(&own, &other[..own.len()]));
        bench.write("two.sigmf-meta", r#"{"global": {"core:datatype": "ri8", "core:num_channels": 2}}"#);
        let played = bench.play("id1", "two.sigmf-meta");
        assert!(played.data == data, "{format}");
        played.ran.exits(3).says(advice);
        bench.play("id1", "two.sigmf-meta --channel 0").is_exactly(&data, format);
    }
}

#[test]
fn a_faint_side_channel_is_passed_over_only_if_it_is_a_copy() {
    let bench = Bench::new();
    let data = random_bytes(19, 8 * TRACK);
    let own = bench.record("id1", &data, "own.s8", "");
    bench.write("two.sigmf-meta", r#"{"global": {"core:datatype": "ri8", "core:num_channels": 2}}"#);
    let beside = |data: &[u8], level: f64| {
        let other =
            bench.record("id1", data, "other.s8", &set(&format!("adc.level={level} noise.snr_db=16")));
        bench.write("two.sigmf-data", side_by_side(&own, &other));
        bench.play("id1", "two.sigmf-meta")
    };
    beside(&data, 0.1).is_exactly(&data, "");
    let played = beside(&random_bytes(20, 8 * TRACK), 0.02);
    assert!(played.data == data);
    played.ran.exits(3).says("on channel 1: id1");
}

#[test]
fn each_side_channel_is_judged_by_itself() {
    let bench = Bench::new();
    let data = random_bytes(18, 4 * TRACK);
    let own = bench.record("id1", &data, "own.s8", "");
    let tone =
        |step: f64| (0..own.len()).map(|n| (60.0 * (n as f64 * step).sin()) as i8 as u8).collect::<Vec<_>>();
    let other = bench.record("stanag8mm", &data, "other.s8", "");
    bench.run("record bars -f vhs -o video.s8 --set input.fields=7").exits(0);
    let play = |channels: [&[u8]; 3], options: &str| {
        let frames = (0..own.len()).flat_map(|n| channels.map(|channel| channel[n]));
        bench.write("all.sigmf-data", frames.collect::<Vec<_>>());
        let global = r#""core:datatype": "ri8", "core:num_channels": 3, "core:sample_rate": 40e6"#;
        bench.write("all.sigmf-meta", format!(r#"{{"global": {{{global}}}}}"#));
        bench.play("id1", &format!("all.sigmf-meta {options}"))
    };
    play([&own, &tone(0.3), &tone(0.1)], "").is_exactly(&data, "");
    play([&own, &tone(0.3), &other], "").ran.exits(3).says("on channel 2: stanag8mm");
    play([&own, &other, &tone(0.3)], "").ran.exits(3).says("on channel 1: stanag8mm");
    play([&own, &bench.read("video.s8"), &tone(0.3)], "").ran.exits(3).says("on channel 1: vhs");
    play([&tone(0.3), &other, &own], "--channel 1 --heads 2").ran.exits(3).says("--channel 1");
}

#[test]
fn one_channel_of_dcrsi240_does_not_pass_for_the_whole() {
    let bench = Bench::new();
    let options = format!("{} --set noise.snr_db=2", short_zones());
    bench.record("dcrsi240", &random_bytes(17, 8 * SCAN), CAPTURE, &options);
    bench.run(&format!("play {CAPTURE} -o -")).exits(3).says("channel 1 holds dcrsi").says("on channel 0");
}

#[test]
fn what_a_channel_picks_up_of_another_is_passed_over() {
    for (format, track) in [FORMATS[0], FORMATS[2]] {
        let bench = Bench::new();
        let data = random_bytes(14, 8 * track);
        let frames = record(&bench, format, &data, "--heads 2 --set noise.snr_db=45");
        let hiss = random_bytes(15, frames.len());
        let leaky = |index: usize| {
            let [own, other, hiss] =
                [frames[index], frames[index ^ 1], hiss[index]].map(|byte| i16::from(byte as i8));
            200 * own + 12 * other + hiss
        };
        bench.write("leaky.wav", wav(2, 40_000_000, &Vec::from_iter((0..frames.len()).map(leaky))));
        let played = bench.play(format, "leaky.wav");
        played.is_exactly(&data, format);
        played.ran.says("pick up one another's tracks");
    }
}

#[test]
fn a_long_run_of_scans_on_twin_channels_plays_once() {
    let bench = Bench::new();
    let data = random_bytes(13, 60 * SCAN);
    let one = record(&bench, "dcrsi", &data, "");
    bench.write("twice.s8", side_by_side(&one, &one));
    bench.play("dcrsi", "twice.s8 --heads 2").is_exactly(&data, "");
}

#[test]
fn parts_of_several_heads_join_as_one_run() {
    let bench = Bench::new();
    let data = random_bytes(7, 12 * TRACK);
    record(
        &bench,
        "stanag8mm",
        &data,
        &format!("--heads 4 {}", set("heads.together=2 heads.wiring=3,1,0,2")),
    );
    for part in 1..=3 {
        bench
            .run(&format!("play {CAPTURE} -f stanag8mm --part {part}/3 -o {part}.bin --report {part}.json"))
            .exits(0);
    }
    bench.played(bench.run("merge 1.json 2.json 3.json -o - --report report.json")).is_exactly(&data, "");
}

#[test]
fn the_signal_says_which_layout_two_dcrsi_channels_have() {
    let bench = Bench::new();
    let data = random_bytes(8, 8 * SCAN);
    for (recorded, options) in [("dcrsi240", ""), ("dcrsi", "--heads 2 --set heads.overlap=0.5")] {
        bench.record(recorded, &data, CAPTURE, &format!("{} {options}", short_zones()));
        for given in ["dcrsi", "dcrsi240"] {
            let played = bench.play(given, CAPTURE);
            played.is_exactly(&data, &format!("{recorded} as {given}"));
            assert_eq!(played.report["format"], recorded);
        }
    }
}

#[test]
fn a_format_that_is_read_after_the_head_switch_refuses_heads() {
    let bench = Bench::new();
    bench.write("data", [1; 100]);
    bench.run("record data -f vlds32e --heads 2 -o heads.wav").exits(2).says("after the head switch");
    bench.run("record data -f id1 --heads 2 --set heads.overlap=0.8 -o heads.wav").exits(2).says("at once");
}
