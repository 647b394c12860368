//! Nine-track GCR against what others have made.

use std::fs;

use crate::nine_track::{Capture, FORMAT};
use crate::support::{Bench, repository, set};

fn shared(name: &str) -> std::path::PathBuf {
    repository().join("../shared/captures").join(name)
}

#[test]
#[ignore = "needs ../shared"]
fn the_shared_nine_track_captures_play_with_no_option() {
    for name in ["gcr-clean", "gcr-worn"] {
        let bench = Bench::new();
        fs::copy(shared(&format!("synthetic/{name}.tbin")), bench.path("tape.tbin")).unwrap();
        bench.run("play tape.tbin -o tape.tap").exits(0);
        assert!(bench.read("tape.tap") == fs::read(shared("synthetic/gcr.expected.tap")).unwrap(), "{name}");
    }
}

/// The share, the mean and the deviation of the spacings of one, two and three cells, from spacings and their weights.
fn classes(spacings: &[(f64, f64)]) -> [[f64; 3]; 3] {
    let total: f64 = spacings.iter().map(|(_, weight)| weight).sum();
    [0.5..1.4, 1.4..2.1, 2.1..3.0].map(|class| {
        let moment = |power| {
            spacings
                .iter()
                .filter(|(time, _)| class.contains(time))
                .map(|(time, weight)| weight * time.powi(power))
                .sum::<f64>()
        };
        let mean = moment(1) / moment(0);
        [moment(0) / total, mean, (moment(2) / moment(0) - mean * mean).sqrt()]
    })
}

#[test]
#[ignore = "needs ../shared"]
fn the_model_has_the_peak_shift_of_a_real_tape_and_plays_exactly() {
    let table = fs::read_to_string(shared("real/gcr-transition-spacing.csv")).unwrap();
    let rows: Vec<Vec<f64>> = table
        .lines()
        .take(10)
        .map(|line| {
            line.split(',')
                .skip(4)
                .map(|field| field.trim_matches([' ', '%', 'u', 'S']).parse().unwrap())
                .collect()
        })
        .collect();
    // A bin of 0.1 µs is named by its lower edge.
    let real: Vec<(f64, f64)> = rows[1..]
        .iter()
        .flat_map(|shares| rows[0].iter().map(|edge| edge + 0.05).zip(shares.clone()))
        .collect();

    // That tape held these blocks, and was read at 125 inches a second, by the zero crossings of its derivative.
    let (bench, image) = (Bench::new(), fs::read(shared("real/gcr-counting.tap")).unwrap());
    let deck = "frame.bursts=false transport.bit_rate=1130250 head.differentiate=true head.pw50=1.7 tape.jitter=0.05";
    let capture =
        Capture::read(&bench.record(FORMAT, &image, "tape.tbin", &format!("--rate 25M {}", set(deck))));
    let mut ours = Vec::new();
    for track in 0..9 {
        let crossing = |(pair, n): (&[[i16; 9]], i32)| {
            let [a, b] = [0, 1].map(|end| f64::from(pair[end][track]));
            ((a < 0.0) != (b < 0.0)).then(|| (f64::from(n) + a / (a - b)) / 25.0)
        };
        let times: Vec<f64> =
            capture.frames[32_000..345_000].windows(2).zip(0..).filter_map(crossing).collect();
        ours.extend(times.windows(2).map(|pair| (pair[1] - pair[0], 1.0)));
    }
    let [real, ours] = [&real, &ours].map(|spacings| classes(spacings));
    assert!(
        real.as_flattened().iter().zip(ours.as_flattened()).all(|(a, b)| (a - b).abs() < 0.03),
        "{real:.3?} {ours:.3?}"
    );
    bench.play(FORMAT, "tape.tbin").is_exactly(&image, "");
}
