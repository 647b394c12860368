//! IRIG-B time code.

use rand::RngExt;

use crate::support::{Bench, Played, rng, set, sweep};

/// Rows of day, time and control bits that run over the end of a year.
fn frames(seed: u64) -> Vec<String> {
    let mut rng = rng(seed);
    let times = [
        "366,23:59:57",
        "366,23:59:58",
        "366,23:59:59",
        "366,23:59:60",
        "1,00:00:00",
        "1,00:00:01",
        "1,00:00:02",
    ];
    times.map(|time| format!("{time},{:027b}", rng.random_range(0..1 << 27))).to_vec()
}

/// The day, time and control bits of the rows that are verified.
pub fn verified_frames(played: &Played) -> Vec<String> {
    let text = played.ran.text();
    assert_eq!(text.lines().next(), Some("sample,time_s,day,time,control,verified"));
    text.lines()
        .filter_map(|line| line.strip_suffix(",true")?.splitn(3, ',').nth(2))
        .map(str::to_owned)
        .collect()
}

#[test]
fn it_plays_at_any_rate_speed_and_polarity_modulated_or_as_a_level() {
    sweep(32, |seed| {
        let (bench, frames) = (Bench::new(), frames(seed));
        let rate = [4000, 8000, 11_025, 16_000, 22_050, 44_100, 48_000, 192_000][seed as usize / 4 % 8];
        let speed = [-0.1, 0.1, 0.03][seed as usize % 3];
        let settings = format!(
            "modulate.modulated={} adc.invert={} modulate.speed_error={speed} adc.offset=0.2 noise.snr_db=17",
            seed % 2,
            seed / 2 % 2
        );
        bench.record(
            "irig-b",
            frames.join("\n").as_bytes(),
            "code.wav",
            &format!("--rate {rate} --seed {seed} {}", set(&settings)),
        );
        let played = bench.play("irig-b", "code.wav");
        assert_eq!((played.ran.status, verified_frames(&played)), (0, frames), "{rate} {settings}");
        for (n, time) in played.column("tracks", "time_s").iter().enumerate() {
            assert!(
                (time.as_f64().unwrap() - (0.01 + n as f64) / (1.0 + speed)).abs() < 6e-4,
                "{time} at {rate} {settings}"
            );
        }
    });
}

#[test]
fn noise_and_dropouts_never_give_a_wrong_frame_as_verified() {
    sweep(24, |seed| {
        let (bench, frames) = (Bench::new(), frames(seed));
        let harm = ["noise.snr_db=3", "noise.snr_db=7", "dropouts.per_track=1 dropouts.mean_cells=20"]
            [seed as usize % 3];
        let options =
            format!("--rate 8000 --seed {seed} {}", set(&format!("modulate.modulated={} {harm}", seed % 2)));
        bench.record("irig-b", frames.join("\n").as_bytes(), "code.wav", &options);
        let played = bench.play("irig-b", "code.wav");
        if played.ran.status != 1 {
            assert!(verified_frames(&played).iter().all(|frame| frames.contains(frame)), "{options}");
        }
    });
}

#[test]
fn a_lost_frame_is_listed() {
    let (bench, mut frames) = (Bench::new(), frames(1));
    bench.record("irig-b", frames.join("\n").as_bytes(), "code.wav", &set("dropouts.at=3,500,2000"));
    let played = bench.play("irig-b", "code.wav");
    frames.remove(3);
    assert_eq!((played.ran.status, verified_frames(&played), played.damaged()[0].2), (3, frames, "missing"));
}

#[test]
fn what_is_played_can_be_recorded_again_and_bad_rows_are_named() {
    let (bench, frames) = (Bench::new(), frames(2));
    let first = bench.record("irig-b", frames.join("\n").as_bytes(), "code.s16", "");
    bench.play("irig-b", "code.s16").ran.exits(2).says("--rate");
    let table = bench.play("irig-b", "code.s16 --rate 48k").ran.text();
    assert!(first == bench.record("irig-b", table.replace(',', ";").as_bytes(), "again.s16", ""));
    for (table, cause) in [
        ("1,00:00:00\n1,24:00:00", "line 2"),
        ("1,noon", "HH:MM:SS"),
        ("1,00:00:00,101", "27 zeros and ones"),
        ("day,time", "no rows"),
    ] {
        bench.write("bad.csv", table);
        bench.run("record bad.csv -f irig-b -o bad.wav").exits(1).says("bad.csv").says(cause);
    }
}
