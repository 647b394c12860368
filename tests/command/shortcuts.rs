//! The quicker ways through a graph give what the blocks themselves give.

use crate::support::{Bench, random_bytes, set};

const TRACK: usize = 36_108;

#[test]
fn the_write_signal_is_the_same_when_a_tap_keeps_the_model_at_work() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4356 * 3));
    let zones = set("frame.pre_record=2 frame.post_record=2");
    for (format, file, options, slack) in [
        ("id1", "s8", "", 1),
        ("stanag8mm", "u8", &set("transport.samples_per_bit=3.37 adc.level=0.5 adc.invert=true")[..], 1),
        ("dcrsi", "s8", &zones, 1),
        ("id1", "s8", &set("transport.flutter=0.01"), 0),
        ("id1", "s8", &set("dropouts.lost_tracks=1"), 0),
        ("id1", "s8", &set("transport.samples_per_bit=1"), 0),
    ] {
        let record = |more: &str| {
            bench.record(format, &data, &format!("t.{file}"), &format!("--tape write {options} {more}"))
        };
        let (quick, plain) = (record(""), record("--tap adc=tap"));
        assert_eq!(quick.len(), plain.len(), "{format} {options}");
        let differs = |(a, b): (&u8, &u8)| (a.wrapping_sub(*b) as i8).unsigned_abs() > slack;
        assert_eq!(quick.iter().zip(&plain).position(differs), None, "{format} {options}");
    }
}

#[test]
fn a_capture_plays_the_same_when_a_tap_keeps_it_a_stream() {
    let (bench, data) = (Bench::new(), random_bytes(2, 4 * TRACK));
    for capture in ["t.s8", "t.u8", "t.s16", "t.wav"] {
        bench.record("id1", &data, capture, "");
        for options in ["", "--set capture.length=2500000"] {
            let quick = bench.play("id1", &format!("{capture} {options}"));
            let plain = bench.play("id1", &format!("{capture} {options} --tap capture=tap"));
            assert_eq!(quick.data.len(), if options.is_empty() { 4 * TRACK } else { 3 * TRACK });
            assert!(
                quick.data == plain.data && quick.report["tracks"] == plain.report["tracks"],
                "{capture} {options}"
            );
        }
    }
}

#[test]
fn dcrsi_plays_the_same_with_a_word_a_sub_block_and_the_tracker_on_the_cells() {
    let (bench, data) = (Bench::new(), random_bytes(3, 200 * 4356));
    let model = "frame.pre_record=70 frame.post_record=70 tracking.offset=0.2 transport.flutter=0.004 dropouts.at=[90,9000,900]";
    bench.record("dcrsi", &data, "t.s8", &set(model));
    let graph = bench.run("graph dcrsi").exits(0).text();
    let plain = graph
        .replace("join = 9", "")
        .replace("sync -> tracker", "channel -> tracker")
        .replace("dcrsi_scan_tracker", "dcrsi_tracker");
    bench.write("plain.toml", plain);
    let quick = bench.play("dcrsi", "t.s8");
    quick.is_exactly(&data, "");
    assert!(bench.run("run plain.toml t.s8 -o - --report plain.json").exits(0).stdout == data);
    let report: serde_json::Value = serde_json::from_slice(&bench.read("plain.json")).unwrap();
    assert!(
        report["graph"]
            .as_str()
            .is_some_and(|graph| graph.contains("\"dcrsi_tracker\"") && graph.contains("join = 1"))
    );
    assert!(report["pilot"]["tracking_error"].as_f64() > Some(0.05));
    assert_eq!(report["pilot"], quick.report["pilot"]);
}

#[test]
fn the_costs_name_each_block_that_works() {
    let bench = Bench::new();
    bench.record("id1", &random_bytes(4, TRACK), "t.s8", "");
    let output = bench.command("play t.s8 -f id1 -o - -q").env("TAPEFLOW_COSTS", "1").output().unwrap();
    let table = String::from_utf8(output.stderr).unwrap();
    for (block, column) in [("acquire", 1), ("channel", 2), ("inner", 2), ("output", 1)] {
        let row = table.lines().find(|line| line.starts_with(block)).unwrap();
        assert!(row.split_whitespace().nth(column).unwrap().parse::<f64>().unwrap() > 0.0, "{table}");
    }
}
