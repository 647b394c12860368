//! The points on which the standards can be read in more than one way.

use crate::dcrsi::{SCAN, short_zones};
use crate::support::{Bench, TRACK, random_bytes, set};

#[test]
fn the_rows_show_how_they_are_numbered() {
    let bench = Bench::new();
    let data = random_bytes(1, 4 * TRACK);
    for (format, counts) in [
        ("mil2179", &["from_0", "from_1", "per_array", "per_array_from_1"][..]),
        ("stanag8mm", &["from_0", "from_1", "by_twos"]),
    ] {
        for (count, is_checked) in counts.iter().flat_map(|count| [(count, false), (count, true)]) {
            let settings = format!("frame.row_numbers={count} frame.numbers_checked={is_checked}");
            bench.record(format, &data, "tape.bits", &set(&settings));
            let played = bench.play(format, "tape.bits");
            played.is_exactly(&data, &settings);
            let basis = if *count == "from_0" && !is_checked { "confirmed" } else { "found" };
            assert_eq!(played.basis_of("row_numbers"), Some(basis), "{format} {settings}");
            assert_eq!(played.report["summary"]["rows_lost"], 0, "{format} {settings}");
        }
    }
}

#[test]
fn the_labels_show_the_numbering_where_every_track_lacks_its_last_row() {
    let bench = Bench::new();
    let data = random_bytes(9, 4 * TRACK);
    let mut cells = bench.record("mil2179", &data, "tape.bits", "--set frame.row_numbers=from_1");
    let whole = bench.play("mil2179", "tape.bits");
    for (start, length) in whole.column("tracks", "sample").iter().zip(whole.column("tracks", "samples")) {
        let end = (start.as_u64().unwrap() + length.as_u64().unwrap()) as usize;
        cells.copy_within(end - 5000..end - 4500, end - 1000);
    }
    bench.write("tape.bits", cells);
    let played = bench.play("mil2179", "tape.bits");
    played.is_exactly(&data, "");
    assert_eq!(played.column("tracks", "rows_lost"), [1; 4]);
    assert_eq!(played.basis_of("row_numbers"), Some("found"));
}

#[test]
fn further_attempts_keep_to_the_numbering_that_was_found() {
    let bench = Bench::new();
    let data = random_bytes(2, TRACK);
    bench.record(
        "stanag8mm",
        &data,
        "tape.s8",
        &set("frame.row_numbers=from_1 noise.snr_db=10.5 head.pw50=2"),
    );
    let played = bench.play("stanag8mm", "tape.s8");
    played.is_exactly(&data, "");
    assert!(played.column("tracks", "attempts").iter().all(|attempts| attempts != 0));
}

#[test]
fn the_inner_code_shows_whether_8_mm_has_a_randomizer() {
    let bench = Bench::new();
    let data = random_bytes(3, TRACK);
    for (is_enabled, basis) in [(false, "confirmed"), (true, "found")] {
        bench.record("stanag8mm", &data, "tape.s8", &set(&format!("randomizer.enabled={is_enabled}")));
        let played = bench.play("stanag8mm", "tape.s8");
        played.is_exactly(&data, basis);
        assert_eq!(played.basis_of("randomizer"), Some(basis));
    }
}

#[test]
fn what_no_check_can_tell_is_a_parameter_and_is_called_a_guess() {
    let bench = Bench::new();
    let data = random_bytes(4, TRACK);
    let other = set("user.fill=rows user.bit_order=reversed");
    bench.record("stanag8mm", &data, "tape.bits", &other);
    bench.play("stanag8mm", &format!("tape.bits {other}")).is_exactly(&data, "");
    let played = bench.play("stanag8mm", "tape.bits");
    // The first column now holds the first byte of each row of 153.
    assert!(
        played.data[..118].iter().map(|byte| byte.reverse_bits()).eq(data
            .iter()
            .step_by(153)
            .take(118)
            .copied())
    );
    assert_eq!(["array_fill", "bit_order"].map(|name| played.basis_of(name)), [Some("guessed"); 2]);
    played.ran.says("a guess: the data fills each array by columns");
    assert!(bench.run("formats").text().contains("a guess: the order in which the data fills an array"));
}

#[test]
fn the_postamble_repeats_the_identification() {
    let bench = Bench::new();
    bench.record("mil2179", &random_bytes(5, TRACK), "tape.bits", "");
    bench.run("play tape.bits -f mil2179 -o - --tap eight_nine=bytes").exits(0);
    let bytes = bench.read("bytes.sigmf-data");
    // The first track of set 128 is number 512.
    let is_label = |four: &[u8]| four == [0xFF, 0, 2, 0];
    assert_eq!(bytes.windows(4).position(is_label), Some(0));
    assert!(bytes.windows(4).rposition(is_label) > Some(256 * 162));
}

#[test]
fn dcrsi_shows_its_check_order_its_countdown_and_its_time_code() {
    let bench = Bench::new();
    let data = random_bytes(6, 90 * SCAN);
    let others = "code.reversed_checks=true frame.counts_to_zero=true frame.time_code=eighths";
    for (settings, basis) in [("", "confirmed"), (others, "found")] {
        let zones = set("frame.pre_record=110 frame.post_record=70 frame.time_ms=45296110");
        bench.record("dcrsi", &data, "tape.bits", &format!("{zones} {}", set(settings)));
        let played = bench.play("dcrsi", "tape.bits");
        played.is_exactly(&data, settings);
        assert_eq!(played.column("recordings", "time_ms"), [45_296_110]);
        assert_eq!(played.column("tracks", "time_code_ms").last().unwrap(), 45_296_138);
        assert_eq!(
            ["check_order", "countdown", "time_code"].map(|name| played.basis_of(name)),
            [Some(basis); 3]
        );
    }
}

#[test]
fn a_countdown_to_zero_does_not_cost_the_next_recording_a_scan() {
    let bench = Bench::new();
    let data = random_bytes(10, 8 * SCAN);
    let (first, second) = data.split_at(4 * SCAN);
    let first =
        bench.record("dcrsi", first, "1.s8", &format!("{} --set frame.counts_to_zero=true", short_zones()));
    let second =
        bench.record("dcrsi", second, "2.s8", &format!("{} --set frame.address=5000", short_zones()));
    bench.write("tape.s8", [first, second].concat());
    assert!(bench.play("dcrsi", "tape.s8").data == data);
}

#[test]
fn reversed_checks_correct_and_a_time_code_that_never_carries_is_a_guess() {
    let bench = Bench::new();
    let data = random_bytes(7, 6 * SCAN);
    let settings =
        "code.reversed_checks=true frame.counts_to_zero=true frame.time_code=eighths frame.time_ms=1010";
    // The first lost scan is the last of the countdown.
    let options = format!("{} {} {}", short_zones(), set(settings), set("dropouts.lost_tracks=67,68"));
    bench.record("dcrsi", &data, "tape.s8", &options);
    let played = bench.play("dcrsi", "tape.s8");
    played.is_exactly(&data, "");
    assert_eq!(played.basis_of("time_code"), Some("guessed"));
    assert_eq!(
        bench.play("dcrsi", "tape.s8 --set zones.time_code=eighths").column("recordings", "time_ms"),
        [1010]
    );
}

#[test]
fn vlds_plays_with_its_syncs_in_the_other_bit_order() {
    let bench = Bench::new();
    let data = random_bytes(8, 65_536);
    bench.record("vlds32", &data, "tape.sigmf-data", &set("frame.sync_order=lsb"));
    let played = bench.play("vlds32", "tape.sigmf-data");
    played.is_exactly(&data, "");
    assert_eq!(played.basis_of("sync_bit_order"), Some("found"));
}
