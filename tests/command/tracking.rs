//! The tracking error follows the model's head.

use crate::support::{Bench, TRACK, random_bytes, repository, set, sweep};

#[test]
fn dcrsi_follows_the_head_within_a_twentieth_of_a_track_over_1000_scans() {
    sweep(4, |seed| {
        let bench = Bench::new();
        let (offset, low_cut) =
            ([-0.3, 0.3, 0.1, -0.15, 0.0][seed as usize % 5], [0.0033, 0.0, 0.001][seed as usize % 3]);
        // Every second tape is all zones, whose idle data has no energy at the pilot's frequency.
        let (scans, zone) = if seed % 2 == 0 { (860, 70) } else { (2, 499) };
        let settings = format!(
            "tracking.offset={offset} head.low_cut={low_cut} adc.invert={} noise.snr_db=22 frame.pre_record={zone} frame.post_record={zone} transport.samples_per_bit=2.2",
            seed / 2 % 2
        );
        bench.record(
            "dcrsi",
            &random_bytes(seed, scans * crate::dcrsi::SCAN),
            "tape.s8",
            &format!("--seed {seed} {}", set(&settings)),
        );
        let error = bench.play("dcrsi", "tape.s8").report["pilot"]["tracking_error"].as_f64();
        println!("{error:?} for {settings}");
        assert!(error.is_some_and(|error| (error - offset).abs() < 0.05));
    });
}

#[test]
fn a_tape_with_no_pilot_gives_no_reading() {
    let bench = Bench::new();
    bench.record(
        "dcrsi",
        &[1],
        "tape.s8",
        &format!("{} --set pilot.amplitude=0", crate::dcrsi::short_zones()),
    );
    assert!(bench.play("dcrsi", "tape.s8").report["pilot"].is_null());
}

#[test]
fn the_atf_of_8mm_follows_the_head() {
    for offset in [-0.25, 0.0, 0.15] {
        let (bench, data) = (Bench::new(), random_bytes(1, 8 * TRACK));
        bench.record("stanag8mm", &data, "tape.s8", &set(&format!("tracking.offset={offset}")));
        let played = bench.play("stanag8mm", "tape.s8 --rate 40M");
        played.is_exactly(&data, "");
        let pilot = &played.report["pilot"];
        assert!(
            (pilot["tracking_error"].as_f64().unwrap() - offset).abs() < 0.05 && pilot["provisional"] == true,
            "{pilot}"
        );
        assert!((pilot["frequency_hz"].as_f64().unwrap() * 72.0 / 10.105e6 - 1.0).abs() < 1e-3);
    }
}

#[test]
fn the_servo_example_steers_the_head_back() {
    let bench = Bench::new();
    bench.write("servo.toml", std::fs::read(repository().join("examples/tracking-servo.toml")).unwrap());
    bench.run("run servo.toml servo.toml --set pilot.table=table.csv").exits(0);
    let table = String::from_utf8(bench.read("table.csv")).unwrap();
    let errors: Vec<f64> =
        table.lines().skip(1).map(|row| row.rsplit(',').next().unwrap().parse().unwrap()).collect();
    let mean = |errors: &[f64]| errors.iter().sum::<f64>() / errors.len() as f64;
    let (before, after) = (mean(&errors[10..60]), mean(&errors[errors.len() - 200..]));
    assert!(before > 0.17 && after.abs() < 0.05, "from {before} to {after}");
}
