//! DCRsi.

use rand::RngExt;
use serde_json::json;

use crate::range::random_deck;
use crate::support::{Bench, random_bytes, rng, set, sweep};

pub const SCAN: usize = 4356;

/// The shortest zones with which all the user's codewords are whole.
const ZONE: usize = 68;

pub fn short_zones() -> String {
    set(&format!("frame.pre_record={ZONE} frame.post_record={ZONE}"))
}

#[test]
fn a_sweep_over_the_range_is_exact() {
    sweep(12, |seed| {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        let data = if seed % 3 == 2 { vec![rng.random(); 8 * SCAN] } else { random_bytes(seed, 8 * SCAN) };
        let deck = random_deck(&mut rng);
        let own = format!(
            "transport.gap=0 precoder.plain={} run_down.cells={} frame.recorder={}",
            seed % 2 * 424,
            rng.random_range(0..24),
            1 + seed % 5
        );
        let options = format!("--seed {seed} {deck} {} {}", short_zones(), set(&own));
        bench.record("dcrsi", &data, "tape.s8", &options);
        bench.play("dcrsi", "tape.s8").is_exactly(&data, &options);
    });
}

#[test]
fn two_scans_lost_in_a_row_are_mended_with_the_head_off_track() {
    for (offset, first_lost) in [(0.2, ZONE + 3), (-0.2, ZONE - 1), (0.0, ZONE + 7)] {
        let (bench, data) = (Bench::new(), random_bytes(1, 8 * SCAN));
        let harm = set(&format!(
            "tracking.offset={offset} dropouts.lost_tracks={first_lost},{} noise.snr_db=22 frame.address=500",
            first_lost + 1
        ));
        bench.record("dcrsi", &data, "tape.s8", &format!("{harm} {}", short_zones()));
        let played = bench.play("dcrsi", "tape.s8");
        played.is_exactly(&data, &harm);
        assert_eq!(played.column("tracks", "address"), Vec::from_iter(500..508));
    }
}

#[test]
fn a_sweep_over_heavy_damage_leaves_no_unlisted_wrong_byte() {
    sweep(9, |seed| {
        let (bench, mut rng, data) = (Bench::new(), rng(seed), random_bytes(seed, 40 * SCAN));
        let first = ZONE + rng.random_range(0..40);
        let harm = match seed % 3 {
            0 => format!("noise.snr_db={:.1}", rng.random_range(12.0..16.0)),
            1 => format!(
                "dropouts.per_track={:.1} dropouts.depth_db={}",
                rng.random_range(0.3..3.0),
                rng.random_range(4..30)
            ),
            _ => format!(
                "dropouts.lost_tracks={}",
                (first..first + rng.random_range(3..9))
                    .map(|scan| scan.to_string())
                    .collect::<Vec<_>>()
                    .join(",")
            ),
        };
        let options = format!("--seed {seed} --tape worn {} {}", set(&harm), short_zones());
        bench.record("dcrsi", &data, "tape.s8", &options);
        let played = bench.play("dcrsi", "tape.s8");
        played.is_honest_about(&data, &options);
        assert!(played.data.len() >= data.len(), "{options}");
    });
}

#[test]
fn scans_lost_across_either_end_of_the_user_zone_pass_off_no_other_zone_as_data() {
    let (bench, data) = (Bench::new(), random_bytes(1, 8 * SCAN));
    for (first, count) in [(ZONE - 3, 4), (ZONE - 1, 4), (ZONE + 7, 3), (ZONE + 7, 4), (ZONE + 6, 5)] {
        let lost: Vec<String> = (first..first + count).map(|scan| scan.to_string()).collect();
        bench.record(
            "dcrsi",
            &data,
            "tape.s8",
            &format!("{} --set dropouts.lost_tracks={}", short_zones(), lost.join(",")),
        );
        bench.play("dcrsi", "tape.s8").is_honest_up_to_the_end_of(&data, 4 * SCAN, &lost.join(","));
    }
}

#[test]
fn each_recording_is_listed_and_one_that_is_cut_off_ends_unverified() {
    let (bench, data) = (Bench::new(), random_bytes(2, 170 * SCAN));
    let (first, second) = data.split_at(80 * SCAN);
    let whole = bench.record("dcrsi", first, "a.s8", &short_zones());
    let cut_off = bench.record(
        "dcrsi",
        second,
        "b.s8",
        &format!("{} {}", short_zones(), set("frame.address=10080 frame.time_ms=9000 frame.post_record=0")),
    );
    let last =
        bench.record("dcrsi", first, "c.s8", &format!("{} {}", short_zones(), set("frame.address=30000")));
    bench.write("tape.s8", [whole, vec![0; 3_000_000], cut_off, last].concat());

    let played = bench.play("dcrsi", "tape.s8");
    assert!(played.data == [&data, first].concat());
    assert_eq!(played.column("recordings", "address"), [0, 10_080, 30_000]);
    assert_eq!(played.column("recordings", "offset"), [0, 80 * SCAN, 170 * SCAN]);
    assert_eq!(played.column("recordings", "post_record"), [true, false, true]);
    assert_eq!(played.report["recordings"][1]["time_ms"], json!(9000));
    let damaged = played.damaged();
    assert!(
        damaged.iter().all(|&(offset, length, state)| offset >= 103 * SCAN
            && offset + length <= 170 * SCAN
            && state == "unverified"),
        "{damaged:?}"
    );
    assert!(played.ran.status == 3 && damaged.iter().map(|span| span.1).sum::<usize>() > 60 * SCAN);
}

#[test]
fn samples_that_the_digitizer_dropped_leave_no_unlisted_wrong_byte() {
    let (bench, data) = (Bench::new(), random_bytes(3, 40 * SCAN));
    let tape = bench.record("dcrsi", &data, "tape.s8", &short_zones());
    let scan = tape.len() / (40 + 2 * ZONE);
    for lost in [1, 1000, scan / 2, scan, 2 * scan + 77, 7 * scan] {
        let start = (ZONE + 10) * scan + scan / 3;
        bench.write("spliced.s8", [&tape[..start], &tape[start + lost..]].concat());
        let played = bench.play("dcrsi", "spliced.s8");
        played.is_honest_about(&data, &format!("{lost} samples"));
        assert_eq!(played.data.len(), data.len(), "{lost} samples");
    }
}

#[test]
fn the_two_channels_of_type_3_play_as_one_recording() {
    let (bench, data) = (Bench::new(), random_bytes(4, 12 * SCAN));
    let second = format!(
        "frame_b.pre_record={ZONE} frame_b.post_record={ZONE} dropouts_b.lost_tracks=70 noise_b.seed=2"
    );
    bench.record("dcrsi240", &data, "tape.sigmf", &(short_zones() + &set(&second)));
    let played = bench.play("dcrsi", "tape.sigmf");
    played.is_exactly(&data, "");
    assert_eq!(played.column("recordings", "length"), [12 * SCAN]);
    assert!(bench.run("play tape.sigmf -o -").exits(0).says("provisional").stdout == data);
    let odd_scans: Vec<&[u8]> = data.chunks(SCAN).skip(1).step_by(2).collect();
    bench.play("dcrsi", "tape.sigmf --channel 1").is_exactly(&odd_scans.concat(), "");
}

#[test]
fn the_zones_have_their_full_lengths_unless_told_otherwise() {
    let bench = Bench::new();
    bench.write("data", [1]);
    for (recorder, scans) in [(1, 2801 + 1 + 2955), (5, 3996 + 1 + 2955)] {
        let graph = "version = 1\nconnections = ['a -> b -> c -> d -> e']\n[blocks]\na.type = 'byte_source'\n\
                     b = { type = 'pack_words', bytes = 4356, words = 1 }\nc.type = 'dcrsi_frame'\nd.type = 'unpack'\ne.type = 'byte_sink'";
        bench.write("graph.toml", graph);
        assert_eq!(
            bench.run(&format!("run graph.toml data -o - --set c.recorder={recorder}")).exits(0).stdout.len(),
            scans * 4590
        );
    }
}

#[test]
fn the_two_channels_share_their_zones_or_are_refused() {
    let bench = Bench::new();
    let data = random_bytes(30, 4 * SCAN);
    bench.record("dcrsi240", &data, "tape.sigmf-data", &short_zones());
    bench.play("dcrsi240", "tape.sigmf-data").is_exactly(&data, "");
    let zones = set("frame.pre_record=70 frame_b.pre_record=900");
    bench.run(&format!("record data -f dcrsi240 -o other.sigmf-data {zones}")).exits(2).says("may differ by");
}
