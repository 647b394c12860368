//! What a bench adds to a head's signal, and any rate that a digitizer takes it at.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::dcrsi::{SCAN, short_zones};
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Played, Rng, TRACK, random_bytes, rng, set, sweep};

const CAPTURE: &str = "tape.sigmf-data";

/// The sample rate, which the tones are given by.
const RATE: f64 = 40e6;

/// Each with the bytes of a short recording.
const FORMATS: [(&str, usize); 5] = [
    ("id1", 4 * TRACK),
    ("mil2179", 4 * TRACK),
    ("stanag8mm", TRACK),
    ("dcrsi", 6 * SCAN),
    ("vlds32", 65_536),
];

/// Records and plays, which must be exact.
fn play(format: &str, data: &[u8], settings: &str) -> Played {
    let bench = Bench::new();
    let zones = if format == "dcrsi" { short_zones() } else { String::new() };
    bench.record(format, data, CAPTURE, &format!("--rate {RATE} {zones} {}", set(settings)));
    let played = bench.play(format, CAPTURE);
    played.is_exactly(data, &format!("{format} {settings}"));
    played
}

/// A rate from the whole range, and three of the bench's faults.
fn random_bench(rng: &mut Rng, most_samples: f64) -> String {
    let samples_per_bit = 1.25 * (most_samples / 1.25).powf(rng.random::<f64>().powi(2));
    let hertz = RATE / samples_per_bit * rng.random_range(0.02..0.6);
    let mut faults = [
        format!("interference.tones={hertz:.0},{:.1}", rng.random_range(-24.0..-4.0)),
        format!("interference.hum_db={:.1}", rng.random_range(-20.0..-3.0)),
        format!(
            "interference.noise_db={:.1} interference.noise_corner={:.3}",
            rng.random_range(-26.0..-17.0),
            rng.random_range(0.002..0.1)
        ),
        format!(
            "head.echo={:.2} head.echo_cells={:.1}",
            rng.random_range(-0.3..0.3),
            rng.random_range(3.0..20.0)
        ),
        format!("head.group_delay={:.2}", rng.random_range(-1.0..1.0)),
        format!("head.pw50_spread={:.2}", rng.random_range(0.0..0.4)),
        format!("amplifier.saturation={:.1}", rng.random_range(3.0..6.0)),
        format!("amplifier.switch_step={:.1}", rng.random_range(0.0..2.0)),
        "head.tap=equalizer".to_owned(),
    ];
    faults.shuffle(rng);
    // Noise over the whole band of a fast digitizer must not clip.
    format!("transport.samples_per_bit={samples_per_bit:.3} adc.level=0.15 {}", faults[..3].join(" "))
}

#[test]
fn a_sweep_over_benches_and_sample_rates_is_exact() {
    sweep(10, |seed| {
        let (format, bytes) = FORMATS[seed as usize % FORMATS.len()];
        // High rates make large captures, so only the long sweep has them.
        let settings = random_bench(&mut rng(seed), if seed < 10 { 5.0 } else { 128.0 });
        play(format, &random_bytes(seed, bytes), &settings);
    });
}

#[test]
fn the_ends_of_the_range_of_rates_play() {
    play("dcrsi", &random_bytes(1, 6 * SCAN), "transport.samples_per_bit=1.1");
    play("id1", &random_bytes(1, 4 * TRACK), "transport.samples_per_bit=1.1");
    play("stanag8mm", &random_bytes(1, TRACK), "transport.samples_per_bit=128");
}

#[test]
fn a_carrier_or_an_echo_is_named_and_costs_under_2_db() {
    for (format, bytes) in [FORMATS[0], FORMATS[3], FORMATS[4]] {
        let data = random_bytes(2, bytes);
        let clean = play(format, &data, "");
        assert!(
            !clean.ran.stderr.contains("tone") && !clean.ran.stderr.contains("echo"),
            "{}",
            clean.ran.stderr
        );
        for (settings, words) in [
            ("interference.tones=4.321e6,-14", "a steady tone at 4.321 MHz, at "),
            ("interference.tones=4.321e6,-4", "a steady tone at 4.321 MHz, at "),
            ("head.echo=0.3", "19 cells"),
        ] {
            let played = play(format, &data, settings);
            assert!(clean.snr_db() - played.snr_db() < 2.0, "{format} {settings}: {}", played.snr_db());
            let said = played.ran.says(words).stderr;
            if let Some((_, given)) = settings.split_once(',') {
                let level = said.split_once(words).unwrap().1.split_once(' ').unwrap().0;
                assert!(level.parse::<i32>().unwrap().abs_diff(given.parse().unwrap()) <= 1, "{said}");
            }
        }
    }
}

#[test]
fn a_carrier_that_begins_later_is_found_and_the_lines_of_constant_data_are_not() {
    let bench = Bench::new();
    let data = random_bytes(3, 12 * TRACK);
    let clean = bench.record("id1", &data, "clean.s8", "");
    for decibels in [-14, -4] {
        let jammed =
            bench.record("id1", &data, "jammed.s8", &set(&format!("interference.tones=5e6,{decibels}")));
        bench.write("tape.s8", [&clean[..clean.len() / 3], &jammed[clean.len() / 3..]].concat());
        let played = bench.play("id1", "tape.s8");
        played.is_exactly(&data, "");
        let snrs = played.column("tracks", "snr_db");
        assert!(snrs[0].as_f64().unwrap() - snrs[11].as_f64().unwrap() < 2.0, "{snrs:?}");
        played.ran.says("a steady tone");
    }
    assert!(!play("mil2179", &vec![0x5A; 4 * TRACK], "").ran.stderr.contains("tone"));
}

#[test]
fn a_track_reads_as_it_would_alone_though_the_head_has_changed() {
    let data = random_bytes(4, 12 * TRACK);
    let drifting = play("id1", &data, "head.pw50=2.1 head.pw50_drift=-0.05");
    for (track, pw50) in [(3, 1.95), (10, 1.6)] {
        let alone = play("id1", &data[..4 * TRACK], &format!("head.pw50={pw50}")).snr_db();
        let along = drifting.column("tracks", "snr_db")[track].as_f64().unwrap();
        assert!((alone - along).abs() < 0.5, "{alone} alone and {along} along the tape, at {pw50}");
    }
}

#[test]
fn each_format_plays_behind_an_equalizer_and_from_wide_pulses() {
    for (format, bytes) in [FORMATS[0], FORMATS[3], FORMATS[4]] {
        for settings in ["head.tap=equalizer", "head.pw50=2.9"] {
            play(format, &random_bytes(5, bytes), settings);
        }
    }
    let off_track = "tracking.offset=0.2 noise.snr_db=24 dropouts.lost_tracks=72,73";
    play("dcrsi", &random_bytes(5, 6 * SCAN), off_track);
}

#[test]
fn super_dlt_plays_through_the_same_faults() {
    let records = image(&blocks(6, &[20_000; 3]));
    for settings in ["head.tap=equalizer", "head.pw50=2.9", "head.echo=0.3"] {
        play("sdlt1", &records, settings);
    }
    play("sdlt1", &records, "interference.tones=2.1e6,-4").ran.says("a steady tone at 2.100 MHz");
}
