//! Past what the codes can correct: the loss is filled and listed, and no unlisted byte is wrong.

use rand::RngExt;

use crate::range::random_deck;
use crate::support::{Bench, Played, TRACK, TRACK_CELLS, random_bytes, rng, set, sweep};

/// The data that an output should hold, from its first track to its last. A wrong address would shift it.
pub fn from_first_track<'a>(played: &Played, data: &'a [u8], samples_per_track: usize) -> &'a [u8] {
    let first = &played.report["tracks"][0];
    let middle = first["sample"].as_u64().unwrap() + first["samples"].as_u64().unwrap() / 2;
    &data[middle as usize / samples_per_track * TRACK..]
}

#[test]
fn a_sweep_over_heavy_damage_leaves_no_unlisted_wrong_byte() {
    sweep(16, |seed| {
        let (bench, mut rng, data) = (Bench::new(), rng(seed), random_bytes(seed, 8 * TRACK));
        let harm = match seed % 4 {
            0 => format!("noise.snr_db={:.1} fade.imbalance_db=1 fade.sag=0.1", rng.random_range(10.0..15.0)),
            1 => format!("dropouts.per_track={} dropouts.mean_cells=60", rng.random_range(10..80)),
            2 => format!(
                "dropouts.per_track=3 dropouts.mean_cells=9000 dropouts.lost_tracks={}",
                rng.random_range(0..8)
            ),
            _ => {
                format!("dropouts.per_track=20 dropouts.depth_db={} noise.snr_db=19", rng.random_range(3..12))
            }
        };
        let options = format!(
            "--seed {seed} {} {}",
            random_deck(&mut rng),
            set(&format!("transport.samples_per_bit=2.6 {harm}"))
        );
        let tape = bench.record("id1", &data, "tape.s8", &options);
        let played = bench.play("id1", "tape.s8");
        if played.ran.status == 1 && seed % 4 == 0 {
            played.ran.says("no recording found");
        } else {
            played.is_honest_about(from_first_track(&played, &data, tape.len() / 8), &options);
            assert_eq!(played.column("segments", "offset"), [0], "{options}");
        }
    });
}

#[test]
fn samples_that_the_digitizer_dropped_never_join_two_tracks_unnoticed() {
    let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
    let tape = bench.record("id1", &data, "tape.s8", "");
    let (period, row) = (tape.len() / 8, 1494 * 5 / 2);
    sweep(12, |seed| {
        let mut rng = rng(seed);
        let start = period + rng.random_range(period / 10..period * 8 / 10);
        let lost = [0, period][seed as usize % 2]
            + [1, 300, 19 * row, 20 * row, 60 * row, period / 2][seed as usize / 2 % 6];
        bench.write("spliced.s8", [&tape[..start], &tape[start + lost..]].concat());
        let played = bench.play("id1", "spliced.s8");
        let context = format!("{lost} samples lost at {start}");
        played.is_honest_about(&data, &context);
        assert_eq!(played.data.len(), data.len(), "{context}");
        assert!(lost > 300 || played.ran.status == 0, "{context}");
    });
}

#[test]
fn a_lost_track_is_zeros_and_a_ruined_array_keeps_its_best_guess() {
    let (bench, data) = (Bench::new(), random_bytes(2, 8 * TRACK));
    bench.record("id1", &data, "tape.s8", &set("dropouts.lost_tracks=1,2 dropouts.at=5,90000,60000"));
    let played = bench.play("id1", "tape.s8");
    played.is_honest_about(&data, "");
    assert_eq!(played.damaged(), [(TRACK, 2 * TRACK, "missing"), (5 * TRACK, TRACK, "uncorrectable")]);
    assert!(played.data[TRACK..3 * TRACK].iter().all(|&byte| byte == 0));
    let right = (5 * TRACK..6 * TRACK).filter(|&n| played.data[n] == data[n]).count();
    assert!(right > TRACK * 8 / 10, "{right}");
    played.ran.says("108,324 bytes in 2 spans");
}

#[test]
fn a_jump_or_a_rewind_starts_a_segment_and_opens_no_hole() {
    let (bench, data) = (Bench::new(), random_bytes(3, 4 * TRACK));
    let [first, later] = [128, 90_000].map(|track_set| {
        bench.record("id1", &data, "part.s8", &set(&format!("frame.track_set={track_set}")))
    });
    bench.write("tape.s8", [&first[..], &later, &first].concat());
    let played = bench.play("id1", "tape.s8");
    played.is_exactly(&data.repeat(3), "");
    assert_eq!(played.column("segments", "address"), [512, 360_000, 512]);
    assert_eq!(played.column("segments", "offset"), [0, 4 * TRACK, 8 * TRACK]);
}

#[test]
fn a_wrong_sector_identification_moves_nothing() {
    let (bench, data) = (Bench::new(), random_bytes(4, 8 * TRACK));
    let good = bench.record("id1", &data, "good.bits", "");
    for track_set in [129, 4000] {
        let other = bench.record("id1", &data, "other.bits", &set(&format!("frame.track_set={track_set}")));
        let mut cells = good.clone();
        // Both copies on the third track, and the preamble's on the first and last.
        let (preamble, postamble) = (216..252, TRACK_CELLS - 36..TRACK_CELLS);
        for (track, label) in [(0, &preamble), (2, &preamble), (2, &postamble), (7, &preamble)] {
            let label = track * TRACK_CELLS + label.start..track * TRACK_CELLS + label.end;
            cells[label.clone()].copy_from_slice(&other[label]);
        }
        bench.write("tape.bits", cells);
        let played = bench.play("id1", "tape.bits");
        played.is_exactly(&data, "");
        assert_eq!(played.column("tracks", "address"), Vec::from_iter(512..520));
    }
}

#[test]
fn a_slip_costs_only_its_row() {
    let (bench, data) = (Bench::new(), random_bytes(5, 4 * TRACK));
    let mut cells = bench.record("id1", &data, "tape.bits", "");
    cells.remove(306 + 1494 * 100 + 700);
    cells.insert(306 + 1494 * 200 + 700, 1);
    bench.write("tape.bits", cells);
    let played = bench.play("id1", "tape.bits");
    played.is_exactly(&data, "");
    assert_eq!(played.column("tracks", "rows_lost"), [2, 0, 0, 0]);
}
