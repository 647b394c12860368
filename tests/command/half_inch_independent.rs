//! PE, NRZI and tape images against what others have made.

use std::fs;

use crate::half_inch::{Kind, NRZI, PE, SEVEN};
use crate::nine_track::{image, records};
use crate::support::{Bench, repository, set};

fn shared(name: &str) -> Vec<u8> {
    fs::read(repository().join("../shared/captures").join(name)).unwrap()
}

#[test]
#[ignore = "needs ../shared"]
fn the_real_nrzi_block_is_verified_by_its_crc_and_lrc() {
    let bench = Bench::new();
    bench.write("block.logic16", shared("real/nrzi-block.logic16"));
    let played = bench.played(bench.run("play block.logic16 -o - --report report.json"));
    played.is_exactly(&image(&[shared("real/nrzi-block.expected")]), "");
    assert_eq!(played.basis_of("track_order"), Some("confirmed"));
}

#[test]
#[ignore = "needs ../shared"]
fn the_worn_captures_play_with_no_option() {
    for name in ["pe", "nrzi", "seven"] {
        let bench = Bench::new();
        bench.write("tape.tbin", shared(&format!("field/{name}-worn.tbin")));
        bench.run("play tape.tbin -o tape.tap").exits(0);
        assert!(bench.read("tape.tap") == shared(&format!("field/{name}-worn.expected.tap")), "{name}");
    }
}

/// The mean and the deviation of those times that are about so many cells, from times and their weights.
fn class(times: &[(f64, f64)], cells: f64) -> [f64; 2] {
    let near = || times.iter().filter(|(time, _)| (time - cells).abs() < 0.5);
    let moment = |power| near().map(|(time, weight)| weight * time.powi(power)).sum::<f64>();
    let mean = moment(1) / moment(0);
    [mean, (moment(2) / moment(0) - mean * mean).sqrt()]
}

/// The class of each track in readtape's table of a tape, averaged.
fn measured(name: &str, cell_us: f64, cells: f64) -> [f64; 2] {
    let table = String::from_utf8(shared(&format!("real/tapes/{name}.peakstats.csv"))).unwrap();
    let numbers = |line: &str| -> Vec<f64> {
        line.split(',')
            .skip(1)
            .take(49)
            .map(|field| field.trim_matches([' ', '%', 'u', 'S']).parse().unwrap())
            .collect()
    };
    let edges = numbers(table.lines().next().unwrap());
    let middles = || edges.iter().map(|edge| (edge + (edges[1] - edges[0]) / 2.0) / cell_us);
    let tracks = table.lines().filter(|line| line.starts_with("trk"));
    let classes: Vec<[f64; 2]> =
        tracks.map(|line| class(&middles().zip(numbers(line)).collect::<Vec<_>>(), cells)).collect();
    [0, 1].map(|figure| classes.iter().map(|class| class[figure]).sum::<f64>() / classes.len() as f64)
}

/// The cells from each peak of a capture to the next on its track.
fn spacings(file: &[u8], kind: Kind, samples_per_cell: f64) -> Vec<(f64, f64)> {
    let samples: Vec<f64> =
        file[256..].as_chunks().0.iter().map(|&pair| f64::from(i16::from_le_bytes(pair))).collect();
    let mut all = Vec::new();
    for track in 0..kind.tracks {
        let sizes: Vec<f64> =
            samples[track..].iter().step_by(kind.tracks).map(|sample| sample.abs()).collect();
        let peak = |(&[a, b, c], n): (&[f64; 3], i32)| {
            (b > 3000.0 && b > a && b >= c)
                .then(|| (f64::from(n) + (a - c) / (2.0 * (a + c) - 4.0 * b)) / samples_per_cell)
        };
        let peaks: Vec<f64> = sizes.array_windows().zip(0..).filter_map(peak).collect();
        all.extend(peaks.array_windows().map(|[earlier, later]| (later - earlier, 1.0)));
    }
    all
}

#[test]
#[ignore = "needs ../shared"]
fn the_model_has_the_spacings_of_real_tapes_and_plays_their_images_exactly() {
    let cases = [
        (PE, "1600bpi_ukn_6s", "1600bpi_ukn_6s", 6.25, "head.pw50=1.3 tape.jitter=0.07 tape.shift=-0.07"),
        (
            PE,
            "LJS009_part1_39blks",
            "LJS009_part1_39blks",
            6.25,
            "head.pw50=1.3 tape.jitter=0.04 tape.shift=-0.07",
        ),
        (NRZI, "Microdata_20blks", "1600bpi_ukn_6s", 25.0, "tape.jitter=0.048"),
        (SEVEN, "tss_4secs", "tss_4secs", 36.0, "tape.jitter=0.035"),
    ];
    for (kind, table, tape, cell_us, deck) in cases {
        let (bench, tape) = (Bench::new(), shared(&format!("real/tapes/{tape}.tap")));
        let file = bench.record(kind.name, &tape, "tape.tbin", &set(&format!("{deck} noise.snr_db=inf")));
        let ours = spacings(&file, kind, cell_us / 1.28);
        // For NRZI, the table has each peak's time from the clock. A spacing has the errors of two peaks.
        let classes = if kind == PE { &[(1.0, 1.0), (2.0, 1.0)][..] } else { &[(1.0, 0.5f64.sqrt())] };
        for &(cells, share) in classes {
            let [real, ours] = [measured(table, cell_us, cells), class(&ours, cells)];
            let is_alike = (real[0] - ours[0]).abs() < 0.04 && (real[1] - share * ours[1]).abs() < 0.03;
            assert!(is_alike, "{table}, {cells} cells: {real:.3?} {ours:.3?}");
        }
        assert!(records(&bench.play(kind.name, "tape.tbin").data) == records(&tape), "{table}");
    }
}

#[test]
#[ignore = "needs ../shared"]
fn extended_images_are_listed_and_two_volumes_give_one_file() {
    let bench = Bench::new();
    for name in ["described", "private", "volume-1-of-2", "volume-2-of-2"] {
        bench.write(&format!("{name}.tap"), shared(&format!("field/{name}.tap")));
    }
    for name in ["described", "private"] {
        bench.run(&format!("list {name}.tap")).exits(0).says("2 blocks and 2 tape marks");
    }
    bench.run("extract volume-2-of-2.tap volume-1-of-2.tap -o whole").exits(0);
    bench.run("extract volume-1-of-2.tap -o part").exits(3);
    let [whole, part] = ["whole", "part"].map(|folder| {
        let files: Vec<_> =
            fs::read_dir(bench.path(folder)).unwrap().map(|entry| entry.unwrap().path()).collect();
        assert_eq!(files.len(), 1);
        (
            files[0].extension().is_some_and(|extension| extension == "part1"),
            fs::read(&files[0]).unwrap().len(),
        )
    });
    assert_eq!([whole, part], [(false, 320), (true, 160)]);
}
