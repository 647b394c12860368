//! The exports of Saleae's analysers.

use std::fs;

use crate::half_inch::NRZI;
use crate::nine_track::{Capture, blocks, image};
use crate::support::Bench;

const RATE: u64 = 781_250;

fn volts(sample: i16) -> f32 {
    f32::from(sample) / 8192.0
}

fn header(kind: u32) -> Vec<u8> {
    [&b"<SALEAE>"[..], &[0; 4], &kind.to_le_bytes()].concat()
}

#[test]
fn the_binary_export_plays_as_a_folder_or_by_its_names() {
    let (bench, tape) = (Bench::new(), blocks(1, &[80, 0, 300]));
    let frames = Capture::read(&NRZI.record(&bench, &tape, "")).frames;
    fs::create_dir(bench.path("export")).unwrap();
    // The numbers are those of the analyser's inputs, and 10 comes after 9.
    let names: Vec<String> = (2..11).map(|input| format!("export/analog_{input}.bin")).collect();
    for (track, name) in names.iter().enumerate() {
        let fields = [0, 16 * RATE, 16, frames.len() as u64].map(u64::to_le_bytes).concat();
        let samples = frames.iter().flat_map(|frame| volts(frame[track]).to_le_bytes());
        bench.write(name, [header(1), fields, samples.collect()].concat());
    }
    for capture in ["export".into(), names.join(" ")] {
        let played = bench.played(bench.run(&format!("play {capture} -o - --report report.json --force")));
        played.is_exactly(&image(&tape), &capture);
        assert_eq!(played.basis_of("track_order"), Some("confirmed"));
    }
    bench.run(&format!("play export -o {} --force", names[3])).exits(2);
    bench.write(&names[3], &bench.read(&names[3])[..40_000]);
    assert!(bench.run("play export -o -").says("ends before its header says").stdout == image(&tape));
}

#[test]
fn a_digital_export_plays_at_a_given_rate() {
    let (bench, tape) = (Bench::new(), blocks(2, &[80, 0, 300]));
    let frames = Capture::read(&bench.record(NRZI.name, &image(&tape), "tape.tbin", "--tape write")).frames;
    fs::create_dir(bench.path("export")).unwrap();
    for track in 0..9 {
        let edges = (1..frames.len()).filter(|&n| (frames[n - 1][track] > 0) != (frames[n][track] > 0));
        let times: Vec<[u8; 8]> = edges.map(|n| (n as f64 / RATE as f64).to_le_bytes()).collect();
        let span = [0.0, frames.len() as f64 / RATE as f64].map(f64::to_le_bytes).concat();
        let parts =
            [header(0), vec![0; 4], span, (times.len() as u64).to_le_bytes().to_vec(), times.concat()];
        bench.write(&format!("export/digital_{track}.bin"), parts.concat());
    }
    bench.run("play export -o -").exits(1).says("--rate");
    assert!(bench.run("play export --rate 1M -o -").exits(0).stdout == image(&tape));
}

#[test]
fn the_time_column_of_a_csv_may_be_anywhere() {
    let (bench, tape) = (Bench::new(), blocks(3, &[80, 0]));
    let frames = Capture::read(&NRZI.record(&bench, &tape, "")).frames;
    for place in [4, 9] {
        let line = |time: String, mut fields: Vec<String>| {
            fields.insert(place, time);
            fields.join(",") + "\n"
        };
        let heading = line("Time [s]".into(), (0..9).map(|channel| format!("Channel {channel}")).collect());
        let row = |(n, frame): (usize, &[i16; 9])| {
            line(
                format!("{:.8}", n as f64 / RATE as f64),
                frame.iter().map(|&sample| format!("{:.3}", volts(sample))).collect(),
            )
        };
        bench.write("tape.csv", heading + &frames.iter().enumerate().map(row).collect::<String>());
        assert!(bench.run("play tape.csv -o -").exits(0).stdout == image(&tape), "{place}");
        let text = String::from_utf8(bench.read("tape.csv")).unwrap();
        let lines: Vec<&str> = text.lines().collect();
        bench.write("cut.csv", [&lines[..4500], &lines[9000..]].concat().join("\n"));
        bench.run("play cut.csv -o -").exits(1).says("the time jumps at line 4501");
    }
}
