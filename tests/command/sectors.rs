//! MIL-STD-2179A and 8 mm digital, which have no randomizer and no addresses.

use rand::RngExt;

use crate::range::random_deck;
use crate::support::{Bench, TRACK, random_bytes, rng, set, sweep};

/// Each format, the bytes in its tracks, and the cells before its rows.
const FORMATS: [(&str, usize, usize); 2] = [("mil2179", TRACK, 306), ("stanag8mm", TRACK / 2, 6208)];

#[test]
fn a_sweep_over_the_range_is_exact() {
    sweep(16, |seed| {
        let (bench, mut rng, (format, track, lead)) = (Bench::new(), rng(seed), FORMATS[seed as usize % 2]);
        let data = random_bytes(seed, 4 * track);
        // One array corrects half the dropout that two do.
        let dropout = format!(
            "dropouts.at=[[1,-50,{lead}],[2,{},{}]]",
            lead + rng.random_range(0..150_000),
            13_400 * track / (TRACK / 2)
        );
        let options = format!("--seed {seed} {} {}", random_deck(&mut rng), set(&dropout));
        bench.record(format, &data, "tape.s8", &options);
        bench.play(format, "tape.s8").is_exactly(&data, &options);
    });
}

#[test]
fn a_sweep_over_constant_data_is_exact() {
    sweep(32, |seed| {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        // These bytes have the fewest pulses, the most, and the shortest periods. Later seeds go through all.
        let byte =
            [0, 255, 125, 56, 90, 124, 0x55, 0xAA].get(seed as usize / 4).copied().unwrap_or(seed as u8);
        let (format, track, _) = FORMATS[usize::from(seed % 4 > 0)];
        let data = vec![byte; track * 4 / (1 + usize::from(seed % 4 > 0))];
        let options = format!(
            "--seed {seed} {}",
            if seed % 2 == 0 { "--tape worn".into() } else { random_deck(&mut rng) }
        );
        bench.record(format, &data, "tape.s8", &options);
        bench.play(format, "tape.s8").is_exactly(&data, &format!("{byte} {options}"));
    });
}

#[test]
fn a_sweep_over_heavy_damage_leaves_no_unlisted_wrong_byte() {
    sweep(8, |seed| {
        let (bench, mut rng, (format, track, _)) = (Bench::new(), rng(seed), FORMATS[seed as usize % 2]);
        let data = if seed % 4 < 2 {
            random_bytes(seed, 8 * track)
        } else {
            (0..8 * track).map(|n| (n / 5000) as u8).collect()
        };
        let harm = format!(
            "dropouts.per_track={} dropouts.lost_tracks={} transport.samples_per_bit=2.6",
            rng.random_range(2..30),
            rng.random_range(1..7)
        );
        let options = format!("--seed {seed} {} {}", random_deck(&mut rng), set(&harm));
        bench.record(format, &data, "tape.s8", &options);
        bench.play(format, "tape.s8").is_honest_up_to_the_end_of(&data, data.len() / 4, &options);
    });
}

#[test]
fn missing_tracks_are_found_by_their_timing_and_auxiliary_bytes_are_reported() {
    for (format, track, _) in FORMATS {
        let (bench, data) = (Bench::new(), random_bytes(1, 8 * track));
        let auxiliary = if format == "mil2179" { "FLT 42" } else { "FLIGHT42" };
        bench.write("aux", auxiliary);
        bench.record(
            format,
            &data,
            "tape.s8",
            &format!("--tape worn --aux aux {}", set("dropouts.per_track=0 dropouts.lost_tracks=1,4,5")),
        );
        let played = bench.play(format, "tape.s8");
        played.is_honest_about(&data, format);
        assert_eq!(played.damaged(), [(track, track, "missing"), (4 * track, 2 * track, "missing")]);
        assert_eq!(played.column("tracks", "auxiliary_text"), [auxiliary; 5]);
    }
}

#[test]
fn an_8mm_track_has_its_length_and_the_lead_in_holds_no_data() {
    let (bench, data) = (Bench::new(), random_bytes(2, TRACK));
    assert_eq!(bench.record("stanag8mm", &data, "tape.bits", &set("frame.lead_in=128")).len(), 130 * 202_552);
    bench.record("stanag8mm", &data, "tape.s8", &set("frame.lead_in=12"));
    bench.play("stanag8mm", "tape.s8").is_exactly(&data, "");
}
