//! Nine-track GCR over the receiver's range, and with damage.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::nine_track::{Capture, blocks, deck, image, is_honest, records};
use crate::support::{Bench, Rng, random_bytes, rng, sweep};

/// The bytes from one resync burst to the next.
const RESYNC: usize = 158 * 7;

/// Lengths of every residue, on both sides of a resync, with tape marks among them.
fn lengths(seed: u64) -> [usize; 8] {
    let n = seed as usize;
    [18 + n % 7, 0, RESYNC - 7 + n % 21, 80, 2 * RESYNC - 3 + n % 14, 0, 25 + n * 37 % 700, 0]
}

/// As a user might capture it: with the probes in any order, or backward.
fn as_captured(mut capture: Capture, rng: &mut Rng) -> Capture {
    let mut order: [usize; 9] = std::array::from_fn(|track| track);
    if rng.random() {
        order.shuffle(rng);
    }
    capture.frames.iter_mut().for_each(|frame| *frame = order.map(|track| frame[track]));
    if rng.random_ratio(1, 3) {
        capture.frames.reverse();
    }
    capture
}

#[test]
fn any_deck_in_the_range_plays_exactly() {
    sweep(21, |seed| {
        let (bench, mut rng, tape) = (Bench::new(), rng(seed), blocks(seed, &lengths(seed)));
        let settings = format!("{} noise.snr_db={}", deck(&mut rng), [18, 18, 18, 26, 60][seed as usize % 5]);
        let played = as_captured(Capture::of(&bench, &tape, &settings), &mut rng).play(&bench, "");
        played.is_exactly(&image(&tape), &format!("seed {seed}: {settings}"));
    });
}

#[test]
fn constant_and_repeating_data_play_exactly() {
    sweep(10, |seed| {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        let patterns = [
            vec![0],
            vec![0xFF],
            vec![0x40],
            vec![0, 0xFF],
            random_bytes(seed, 1),
            random_bytes(seed, 7),
            random_bytes(seed, 4),
        ];
        let tape = patterns
            .map(|pattern| pattern.iter().copied().cycle().take(rng.random_range(18..2500)).collect());
        let settings = format!("{} noise.snr_db=20", deck(&mut rng));
        Capture::of(&bench, &tape, &settings)
            .play(&bench, "")
            .is_exactly(&image(&tape), &format!("seed {seed}: {settings}"));
    });
}

fn dropouts(places: &[(usize, usize, usize, usize)]) -> String {
    let place = |(record, track, first, cells): &(usize, usize, usize, usize)| {
        format!("[{},{first},{cells}]", 9 * record + track)
    };
    format!("dropouts.at=[{}]", places.iter().map(place).collect::<Vec<_>>().join(","))
}

#[test]
fn a_dead_track_and_dropouts_on_each_other_in_turn_are_corrected() {
    sweep(9, |seed| {
        let (bench, mut rng, tape) = (Bench::new(), rng(seed), blocks(seed, &[2300, 0, 900, 80, 0]));
        let dead = seed as usize % 9;
        let mut others: Vec<usize> = (0..9).filter(|&track| track != dead).collect();
        others.shuffle(&mut rng);
        // All eight drop out between two resync bursts, so each must have rejoined before the next goes.
        let mut places: Vec<_> = others
            .iter()
            .zip(0..)
            .map(|(&track, n)| (0, track, 120 + 190 * n, rng.random_range(20..130)))
            .collect();
        places.extend([
            (1, others[0], 0, 200),
            (2, others[1], 0, 400),
            (2, others[2], 1000, 600),
            (3, others[3], 0, 400),
        ]);
        let gains = (0..9).map(|track| if track == dead { "0" } else { "1" }).collect::<Vec<_>>().join(",");
        let settings =
            format!("{} noise.snr_db=21 gains.gains={gains} {}", deck(&mut rng), dropouts(&places));
        let played = as_captured(Capture::of(&bench, &tape, &settings), &mut rng).play(&bench, "");
        played.is_exactly(&image(&tape), &format!("seed {seed}: {settings}"));
    });
}

#[test]
fn with_three_or_more_tracks_ruined_each_wrong_block_is_flagged() {
    sweep(12, |seed| {
        let (bench, mut rng, tape) =
            (Bench::new(), rng(seed), blocks(seed, &[400, 1500, 0, 60, 700, 2400, 0, 300]));
        let mut places = Vec::new();
        for record in [1, 3, 4, 5] {
            let mut tracks: Vec<usize> = (0..9).collect();
            tracks.shuffle(&mut rng);
            let (count, cells) = ([3, 3, 4, 9][rng.random_range(0..4)], rng.random_range(50..600));
            let first = if count == 9 && record == 3 {
                1000
            } else {
                rng.random_range(60..85 + tape[record].len() * 10 / 7)
            };
            places.extend(tracks[..count].iter().map(|&track| (record, track, first, cells)));
        }
        let settings = format!("{} noise.snr_db=20 {}", deck(&mut rng), dropouts(&places));
        let played = as_captured(Capture::of(&bench, &tape, &settings), &mut rng).play(&bench, "");
        let context = format!("seed {seed}: {settings}");
        assert!((1..=4).contains(&is_honest(&played, &tape, &context)), "{context}");
    });
}

#[test]
fn far_under_the_range_no_block_is_wrong_unflagged() {
    sweep(8, |seed| {
        let (bench, mut rng, tape) =
            (Bench::new(), rng(seed), blocks(seed, &[30, 200, 18, 700, 80, 80, 1200, 50, 300, 120]));
        let settings = format!("{} noise.snr_db={}", deck(&mut rng), rng.random_range(7.0..13.0));
        let played = Capture::of(&bench, &tape, &settings).play(&bench, "");
        if played.ran.status != 1 {
            is_honest(&played, &tape, &format!("seed {seed}: {settings}"));
        }
    });
}

#[test]
fn a_block_that_has_lost_its_preamble_or_its_postamble_is_read() {
    let (bench, tape) = (Bench::new(), blocks(1, &[700, 700, 2300, 2300, 700]));
    let ends = [(0, 0, 78), (1, 1112, 200), (2, 0, 78), (3, 3432, 200)];
    let places: Vec<_> = ends
        .iter()
        .flat_map(|&(record, first, cells)| (0..9).map(move |track| (record, track, first, cells)))
        .collect();
    Capture::of(&bench, &tape, &format!("noise.snr_db=25 {}", dropouts(&places)))
        .play(&bench, "")
        .is_exactly(&image(&tape), "");
}

#[test]
fn the_report_names_the_check_that_failed_and_the_data_is_kept() {
    let (bench, tape) = (Bench::new(), blocks(2, &[100, 700, 700, 700]));
    let mut places: Vec<_> = (0..3).map(|track| (1, track, 500, 60)).collect();
    places.extend((0..9).map(|track| (2, track, 600, 5000)));
    let played = Capture::of(&bench, &tape, &dropouts(&places)).play(&bench, "");
    assert_eq!(is_honest(&played, &tape, ""), 2);
    let failed = played.column("tracks", "failed");
    assert_eq!(failed[1], serde_json::json!(["auxiliary_crc", "crc", "ecc"]));
    assert_eq!(failed[2][0], "framing");
    let found = records(&played.data);
    assert!(
        found[1].0[..280] == tape[1][..280]
            && found[1].0[350..] == tape[1][350..]
            && found[2].0[..340] == tape[2][..340]
    );
    // A flagged block stays flagged through another recording, with good ECC.
    bench.record("gcr6250", &played.data, "again.tbin", "");
    let again = bench.play("gcr6250", "again.tbin");
    assert!(
        again.data == played.data
            && again.column("tracks", "failed")[1] == serde_json::json!(["auxiliary_crc", "crc"])
    );
}

#[test]
fn a_capture_that_starts_and_ends_within_blocks_lists_them_as_partial() {
    let (bench, tape) = (Bench::new(), blocks(3, &[4000, 500, 4000]));
    let mut capture = Capture::of(&bench, &tape, "noise.snr_db=22");
    capture.frames = capture.frames[45_000..capture.frames.len() - 45_000].to_vec();
    let played = capture.play(&bench, "");
    assert_eq!(is_honest(&played, &tape, ""), 2);
    assert!(played.damaged().iter().all(|&(.., state)| state == "partial"));
}

#[test]
fn a_block_of_one_mebibyte_is_read() {
    let (bench, tape) = (Bench::new(), blocks(4, &[1 << 20, 0]));
    bench.record(
        "gcr6250",
        &image(&tape),
        "tape.tbin",
        "--set transport.samples_per_bit=5 --set noise.snr_db=20",
    );
    bench.play("gcr6250", "tape.tbin").is_exactly(&image(&tape), "");
}

#[test]
fn passes_merge_block_by_block_and_track_by_track() {
    let (bench, tape) = (Bench::new(), blocks(5, &[80, 0, 900, 900, 900, 0, 300, 900, 0, 0]));
    let ruin =
        |record: usize, tracks: std::ops::Range<usize>| tracks.map(move |track| (record, track, 300, 200));
    // Record 4 is bad in both passes. The second starts later, and is backward.
    let first = Capture::of(
        &bench,
        &tape[..8],
        &dropouts(&ruin(2, 0..9).chain(ruin(4, 0..3)).chain(ruin(7, 2..6)).collect::<Vec<_>>()),
    );
    let mut second =
        Capture::of(&bench, &tape[2..], &dropouts(&ruin(1, 0..4).chain(ruin(2, 4..8)).collect::<Vec<_>>()));
    second.frames.reverse();
    bench.write("second.tbin", second.file());
    assert_eq!(is_honest(&first.play(&bench, ""), &tape[..8], ""), 3);
    let played = first.play(&bench, "second.tbin");
    played.is_exactly(&image(&tape), "");
    assert_eq!(played.column("tracks", "captures")[2], serde_json::json!([1, 0]));
    bench.play("gcr6250", "second.tbin tape.tbin").is_exactly(&image(&tape), "");

    // A pass over another tape has no place among these, and none of its blocks stands in for a bad one.
    bench.write("other.tbin", Capture::of(&bench, &blocks(6, &[80, 0, 900]), "").file());
    let played = first.play(&bench, "other.tbin");
    assert_eq!(played.ran.exits(3).says("no sure place").status, 3);
    let flags: Vec<bool> = records(&played.data).iter().map(|(_, is_flagged)| *is_flagged).collect();
    assert_eq!(flags, [false, false, true, false, true, false, false, true, true, false, true]);
}

#[test]
fn a_long_leader_of_noise_or_of_silence_loses_no_block() {
    let (bench, tape, mut rng) = (Bench::new(), blocks(7, &[80, 0, 500]), rng(1));
    let capture = Capture::of(&bench, &tape, "noise.snr_db=20");
    let gap = &capture.frames[..10_000];
    for is_silent in [false, true] {
        let leader =
            (0..2_500_000).map(|_| if is_silent { [0; 9] } else { gap[rng.random_range(0..gap.len())] });
        let mut long = capture.clone();
        long.frames = leader.chain(capture.frames.iter().copied()).collect();
        long.play(&bench, "").is_exactly(&image(&tape), "");
    }
}
