//! Several captures of one tape.

use crate::dcrsi::{SCAN, short_zones};
use crate::support::{Bench, TRACK, random_bytes, set};

/// The tracks from `first` to `last` of a capture that has `count`.
fn tracks(tape: &[u8], count: usize, first: usize, last: usize) -> &[u8] {
    &tape[tape.len() * first / count..tape.len() * (last + 1) / count]
}

#[test]
fn two_passes_give_a_track_that_neither_holds_whole() {
    for (format, track) in [("id1", TRACK), ("mil2179", TRACK), ("stanag8mm", TRACK / 2)] {
        let (bench, data) = (Bench::new(), random_bytes(1, 8 * track));
        bench.record(format, &data, "a.s8", &set("dropouts.at=2,20000,70000 dropouts.lost_tracks=5"));
        bench.record(
            format,
            &data,
            "b.s16",
            &format!(
                "--seed 2 {}",
                set("dropouts.at=2,110000,70000 transport.samples_per_bit=3.3 adc.invert=1")
            ),
        );
        assert_eq!(["a.s8", "b.s16"].map(|pass| bench.play(format, pass).ran.status), [3, 3]);
        for passes in ["a.s8 b.s16", "b.s16 a.s8 a.s8"] {
            let played = bench.play(format, passes);
            played.is_exactly(&data, &format!("{format} {passes}"));
            assert_eq!(played.report["captures"].as_array().unwrap().len(), passes.split(' ').count());
        }
        assert_eq!(bench.play(format, "a.s8 b.s16").column("tracks", "captures")[5], serde_json::json!([1]));
    }
}

#[test]
fn passes_may_start_and_end_anywhere_and_what_none_holds_is_listed() {
    for format in ["id1", "mil2179"] {
        let (bench, data) = (Bench::new(), random_bytes(2, 24 * TRACK));
        let tape = bench.record(format, &data, "tape.s8", &set("dropouts.lost_tracks=13"));
        for (name, first, last) in [("late.s8", 15, 23), ("early.s8", 0, 11), ("middle.s8", 10, 16)] {
            bench.write(name, tracks(&tape, 24, first, last));
        }
        let played = bench.play(format, "late.s8 early.s8 middle.s8");
        played.is_honest_about(&data, format);
        assert_eq!((played.data.len(), played.damaged()), (data.len(), vec![(13 * TRACK, TRACK, "missing")]));
    }
}

#[test]
fn a_hopeless_pass_takes_nothing_from_a_track_at_the_codes_limit_and_a_blank_one_is_named() {
    let (bench, data) = (Bench::new(), random_bytes(9, 4 * TRACK));
    bench.record("id1", &data, "good.s8", &set("dropouts.at=2,20000,27000"));
    bench.record("id1", &data, "faint.s8", &set("noise.snr_db=7.5 head.pw50=2 adc.level=0.2"));
    bench.play("id1", "good.s8 faint.s8 --effort fast").is_exactly(&data, "");
    bench.write("blank.s8", [0; 1000]);
    bench.play("id1", "good.s8 blank.s8").ran.exits(1).says("blank.s8: no recording found");
}

#[test]
fn each_pass_may_come_through_a_stream_of_its_own() {
    let (bench, data) = (Bench::new(), random_bytes(10, 4 * TRACK));
    let [first, second] = [20_000, 200_000]
        .map(|at| bench.record("id1", &data, "tape.u8", &set(&format!("dropouts.at=2,{at},70000"))));
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("play - tcp://{} -o -", listener.local_addr().unwrap());
    std::thread::spawn(move || std::io::Write::write_all(&mut listener.accept().unwrap().0, &second));
    assert!(bench.pipe(&line, &first).exits(0).stdout == data);
    bench.pipe("play - - -f id1 -o -", &first).exits(2).says("only a file can be read twice");
}

#[test]
fn heads_that_were_captured_apart_are_joined() {
    let (bench, data) = (Bench::new(), random_bytes(3, 8 * TRACK));
    bench.record("id1", &data, "even.s8", &set("dropouts.lost_tracks=1,3,5,7"));
    bench.record("id1", &data, "odd.s8", &set("dropouts.lost_tracks=0,2,4,6 transport.samples_per_bit=4"));
    bench.play("id1", "odd.s8 even.s8").is_exactly(&data, "");
}

#[test]
fn passes_too_faint_alone_are_combined_byte_by_byte() {
    let (bench, data) = (Bench::new(), random_bytes(4, 4 * TRACK));
    for seed in [1, 2] {
        bench.record(
            "id1",
            &data,
            &format!("{seed}.s8"),
            &format!("--seed {seed} {}", set("head.pw50=2 noise.snr_db=7.6 adc.level=0.2")),
        );
    }
    assert_eq!(bench.play("id1", "1.s8").report["summary"]["verified_tracks"], 0);
    bench.play("id1", "1.s8 2.s8").is_exactly(&data, "");
}

#[test]
fn captures_of_different_tapes_are_never_mixed() {
    for format in ["id1", "mil2179"] {
        let (bench, [ours, theirs]) = (Bench::new(), [5, 6].map(|seed| random_bytes(seed, 4 * TRACK)));
        bench.record(format, &ours, "ours.s8", &set("dropouts.at=2,20000,70000"));
        bench.record(format, &theirs, "theirs.s8", "");
        let played = bench.play(format, "ours.s8 theirs.s8");
        played.is_honest_about(&[ours, theirs].concat(), format);
        assert_eq!(played.column("segments", "offset"), [0, 4 * TRACK]);
        played.ran.exits(3).says("apart");
    }
}

#[test]
fn another_tape_that_starts_at_an_earlier_address_is_not_run_into_this_one() {
    let (bench, [ours, theirs]) = (Bench::new(), [5, 6].map(|seed| random_bytes(seed, 4 * TRACK)));
    bench.record("id1", &ours, "ours.s8", &set("dropouts.lost_tracks=0"));
    bench.record("id1", &theirs, "theirs.s8", "");
    let played = bench.play("id1", "ours.s8 theirs.s8");
    assert!(played.data == [&theirs[..TRACK], &ours[TRACK..], &theirs[TRACK..]].concat());
    assert_eq!(played.column("segments", "offset"), [0, TRACK, 4 * TRACK]);
}

#[test]
fn halves_of_two_tracks_with_one_address_are_not_verified() {
    let (bench, [ours, theirs]) = (Bench::new(), [5, 6].map(|seed| random_bytes(seed, 4 * TRACK)));
    bench.record(
        "id1",
        &ours,
        "ours.s8",
        &set("dropouts.lost_tracks=2,3 dropouts.at=[[0,190000,192000],[1,190000,192000]]"),
    );
    bench.record(
        "id1",
        &theirs,
        "theirs.s8",
        &set("dropouts.lost_tracks=2,3 dropouts.at=[[0,400,207000],[1,400,207000]]"),
    );
    assert_eq!(bench.play("id1", "ours.s8 theirs.s8").damaged(), [(0, 2 * TRACK, "uncorrectable")]);
}

#[test]
fn the_damaged_tracks_are_kept_small_and_correct_a_later_pass() {
    for format in ["id1", "mil2179"] {
        let (bench, data) = (Bench::new(), random_bytes(7, 24 * TRACK));
        let harm = |first: usize| {
            set(&format!(
                "dropouts.at=[{}]",
                [3, 4, 9, 20].map(|track| format!("[{track},{first},70000]")).join(",")
            ))
        };
        let tape = bench.record(format, &data, "first.s8", &harm(20_000));
        bench.record(format, &data, "later.s8", &harm(200_000));
        bench.play(format, "first.s8 --keep-damaged kept.sigmf-meta").ran.exits(3);
        assert!((tape.len() / 6..tape.len() / 3).contains(&(bench.read("kept.sigmf-data").len() / 2)));
        assert_eq!(bench.play(format, "kept.sigmf-meta").column("tracks", "verified"), [false; 4]);
        bench.play(format, "later.s8 kept.sigmf-meta").is_exactly(&data, format);
        bench.play(format, "kept.sigmf-meta later.s8").is_exactly(&data, format);
        bench.play(format, "first.s8 later.s8 --keep-damaged both.s8").ran.exits(2).says("only one capture");
    }
}

#[test]
fn dcrsi_scans_are_merged_before_its_code() {
    let (bench, data) = (Bench::new(), random_bytes(8, 40 * SCAN));
    bench.record(
        "dcrsi",
        &data,
        "a.s8",
        &format!(
            "{} {}",
            short_zones(),
            set("dropouts.lost_tracks=75,76,77,78,79,80 dropouts.at=90,2000,9000")
        ),
    );
    bench.record(
        "dcrsi",
        &data,
        "b.s8",
        &format!(
            "{} {}",
            short_zones(),
            set("dropouts.lost_tracks=91,92,93,94,95,96 dropouts.at=90,20000,9000")
        ),
    );
    bench.play("dcrsi", "a.s8 --keep-damaged kept.s8").ran.exits(3);
    bench.play("dcrsi", "a.s8 b.s8").is_exactly(&data, "");
    bench.play("dcrsi", "b.s8 kept.s8").is_exactly(&data, "");
    bench.run("play a.s8 b.s8 -f irig-b -o out").exits(2).says("no tracks to merge");
}
