//! The receiver is blind: it plays any capture in its range exactly, told nothing but the format.

use rand::RngExt;
use rand::seq::SliceRandom;

use crate::support::{Bench, Rng, TRACK, TRACK_CELLS, random_bytes, rng, set, sweep};

/// The faults that grow from harmless to the edge of the range.
const FAULTS: usize = 13;

/// A deck, drawn from the whole range, with four of its faults at their worst.
pub fn random_deck(rng: &mut Rng) -> String {
    let mut severities: Vec<f64> =
        (0..FAULTS).map(|n| if n < 4 { 1.0 } else { rng.random::<f64>().powi(2) }).collect();
    severities.shuffle(rng);
    let mut between = |best: f64, worst: f64| best + (worst - best) * severities.pop().unwrap();
    let mut either = || if rng.random() { 1.0 } else { -1.0 };

    let samples_per_bit = if either() > 0.0 { between(3.0, 2.1) } else { between(3.0, 16.0) };
    let pw50 = if either() > 0.0 { between(1.6, 2.1) } else { between(1.6, 1.2) };
    let (imbalance, sag) = (between(0.0, 4.0), between(0.0, 1.0 / 3.0));
    let snr = between(22.0, 15.0) + imbalance - 20.0 * (1.0 - sag).log10();
    let offset = either() * between(0.0, 0.4);
    // At this level, with the noise, about one sample in twenty clips.
    let clipping = (1.0 - offset.abs()) / 1.7 / (1.0 + samples_per_bit * 10f64.powf(-snr / 10.0)).sqrt();
    let level = if either() > 0.0 { between(0.2, clipping) } else { between(0.2, 0.05) };
    let resonance = between(0.0, 1.0);
    let settings = [
        ("transport.samples_per_bit", samples_per_bit),
        ("transport.speed_error", either() * 0.02),
        ("transport.flutter", between(0.0, 0.006)),
        ("transport.flutter_period", between(400_000.0, 40_000.0)),
        ("transport.gap", if either() > 0.0 { 0.0 } else { 5000.0 }),
        ("head.pw50", pw50),
        ("head.resonance", 0.9 - 0.35 * resonance),
        ("head.q", 0.7 + 0.7 * resonance),
        ("head.low_cut", if either() > 0.0 { 1.0 / 300.0 } else { 0.0005 }),
        ("head.asymmetry", either() * between(0.0, 0.12)),
        ("tape.shift", between(0.0, 0.12)),
        ("tape.jitter", between(0.0, 0.05)),
        ("fade.imbalance_db", imbalance),
        ("fade.sag", sag),
        ("noise.snr_db", snr),
        ("adc.level", level),
        ("adc.offset", offset),
        ("adc.invert", either().max(0.0)),
    ];
    settings.iter().map(|(name, value)| format!(" --set {name}={value:.5}").replace(".00000", "")).collect()
}

/// A lost preamble, a lost postamble, and the longest dropout that the codes are built for, each on some track.
fn random_losses(rng: &mut Rng, run_up: usize) -> String {
    let (preamble, postamble) = (rng.random_range(0..4), rng.random_range(0..4));
    let dropout = (rng.random_range(0..4), rng.random_range(0..TRACK_CELLS - 27_000));
    let end = TRACK_CELLS + 9 * run_up;
    let losses = format!(
        "[{preamble},-50,{}],[{postamble},{},200],[{},{},27000]",
        9 * run_up + 356,
        end - 72,
        dropout.0,
        dropout.1
    );
    set(&format!("frame.extended_run_up={run_up} dropouts.at=[{losses}]"))
}

#[test]
fn a_sweep_over_the_range_is_exact() {
    sweep(24, |seed| {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        let data = if seed % 3 == 2 { vec![rng.random(); 4 * TRACK] } else { random_bytes(seed, 4 * TRACK) };
        let run_up = 2 * rng.random_range(0..=45);
        let options = format!("--seed {seed} {} {}", random_deck(&mut rng), random_losses(&mut rng, run_up));
        bench.record("id1", &data, "tape.s8", &options);
        bench.play("id1", "tape.s8").is_exactly(&data, &options);
    });
}

#[test]
fn a_capture_may_start_and_end_in_mid_track() {
    sweep(4, |seed| {
        let (bench, mut rng, data) = (Bench::new(), rng(!seed), random_bytes(seed, 4 * TRACK));
        let deck = random_deck(&mut rng);
        let tape = bench.record("id1", &data, "tape.s8", &deck);
        let [start, end] =
            [0.03..0.22, 0.78..0.97].map(|share| (rng.random_range(share) * tape.len() as f64) as usize);
        bench.write("cut.s8", &tape[start..end]);
        let played = bench.play("id1", "cut.s8");
        played.is_honest_about(&data, &deck);
        assert_eq!(played.damaged(), [(0, TRACK, "partial"), (3 * TRACK, TRACK, "partial")], "{deck}");
    });
}

#[test]
fn abutting_tracks_give_their_addresses_and_auxiliary_bytes() {
    let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
    let options = set(
        "transport.gap=0 frame.track_set=4194303 frame.auxiliary=0123456789abCDEF00112233 dropouts.per_track=0",
    );
    bench.record("id1", &data, "tape.s8", &format!("--tape worn {options}"));
    let played = bench.play("id1", "tape.s8");
    played.is_exactly(&data, "");
    assert_eq!(
        played.column("tracks", "track_set"),
        [4_194_303, 4_194_303, 4_194_303, 4_194_303, 0, 0, 0, 0]
    );
    assert_eq!(played.column("tracks", "auxiliary"), ["0123456789ab", "cdef00112233"].repeat(4));
    assert_eq!(played.column("segments", "address"), [(1 << 24) - 4]);
}

#[test]
fn a_recording_is_found_after_a_long_blank_and_after_a_change_of_speed() {
    let (bench, data) = (Bench::new(), random_bytes(2, 8 * TRACK));
    let blank = bench.record("id1", &[0; 20 * TRACK], "blank.s8", &set("noise.snr_db=-15 adc.level=0.002"));
    let slow = bench.record("id1", &data[..4 * TRACK], "slow.s8", &set("transport.samples_per_bit=4.4"));
    let fast = bench.record("id1", &data[4 * TRACK..], "fast.s8", &set("frame.track_set=129"));
    bench.write("tape.s8", [blank, slow, fast].concat());
    bench.play("id1", "tape.s8").is_exactly(&data, "");
}

#[test]
fn the_result_depends_on_neither_threads_nor_instruction_set_nor_how_the_input_arrives() {
    let (bench, data) = (Bench::new(), random_bytes(3, 8 * TRACK));
    let options = format!("--tape worn {}", set("noise.snr_db=15.5 dropouts.per_track=6"));
    let tape = bench.record("id1", &data, "tape.s8", &format!("{options} --threads 1"));
    assert!(tape == bench.record("id1", &data, "again.s8", &format!("{options} --threads 5")));

    let first = bench.play("id1", "tape.s8 --threads 1");
    first.is_honest_about(&data, "");
    assert!(first.report["summary"]["corrected_bytes"].as_u64() > Some(1000));
    let is_the_same = |ran: crate::support::Ran| {
        let report: serde_json::Value = serde_json::from_slice(&bench.read("other.json")).unwrap();
        ran.stdout == first.data
            && ["tracks", "damaged", "sha256"].iter().all(|&key| report[key] == first.report[key])
    };
    let line = |capture: &str| format!("play {capture} -f id1 -o - --report other.json --force --threads 7");
    assert!(is_the_same(bench.pipe(&line("- --sample-type s8"), &tape)));
    for isa in tapeflow_blocks::dsp::Isa::available() {
        let output = bench.command(&line("tape.s8")).env("TAPEFLOW_ISA", isa.name()).output().unwrap();
        assert!(is_the_same(crate::support::Ran::new(isa.name(), output)), "{}", isa.name());
    }
}

#[test]
fn the_threshold_detector_plays_a_good_tape_and_viterbi_a_worse_one() {
    let (bench, data) = (Bench::new(), random_bytes(4, 4 * TRACK));
    bench.record("id1", &data, "good.s8", "");
    bench.play("id1", "good.s8 --detector threshold").is_exactly(&data, "");
    bench.record("id1", &data, "poor.s8", &set("noise.snr_db=13 head.pw50=2"));
    bench.play("id1", "poor.s8 --effort fast --detector pr4").is_exactly(&data, "");
    let by_threshold = bench.play("id1", "poor.s8 --effort fast --detector threshold");
    by_threshold.is_honest_about(&data, "");
    assert_eq!(by_threshold.ran.status, 3);
}

#[test]
fn a_report_points_to_max_effort_until_that_has_been_tried() {
    let bench = Bench::new();
    bench.record("id1", &random_bytes(1, 4 * TRACK), "tape.s8", &set("dropouts.at=1,50000,100000"));
    let points_to_it = |command: &str, name: &str| {
        bench.run(&format!("{command} -o {name}.bin --report {name}.json")).exits(3);
        String::from_utf8_lossy(&bench.read(&format!("{name}.json"))).contains("max_effort_may_get_more")
    };
    assert!(points_to_it("play tape.s8 -f id1", "normal"));
    assert!(points_to_it("play tape.s8 -f id1 --effort fast", "fast"));
    assert!(!points_to_it("play tape.s8 -f id1 --effort max", "max"));
    assert!(points_to_it("merge normal.json fast.json", "both"));
    assert!(!points_to_it("merge normal.json max.json", "tried"));
    bench.run("play tape.s8 -f id1 --start 1.8M -o clean.bin --report clean.json").exits(0);
    assert!(points_to_it("merge normal.json clean.json", "untried"));
}
