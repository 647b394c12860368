//! Finding the format, and `probe`.

use crate::support::{Bench, TRACK, random_bytes, set};

#[test]
fn each_format_is_found_from_a_file_or_a_pipe_and_named_when_another_is_given() {
    let (bench, zones) = (Bench::new(), crate::dcrsi::short_zones());
    let tapes: [(&str, &[u8], &str, &str); 9] = [
        ("id1", &random_bytes(1, 4 * TRACK), "", "mil2179"),
        ("mil2179", &random_bytes(2, 4 * TRACK), "", "id1"),
        ("mil2179", &[0; 4 * TRACK], "", "stanag8mm"),
        ("stanag8mm", &random_bytes(3, TRACK), "", "mil2179"),
        ("stanag8mm", &[0; TRACK], "--rate 150M", "dcrsi"),
        ("dcrsi", &random_bytes(4, 4356), &zones, "id1"),
        ("irig-b", b"1,00:00:01\n1,00:00:02", "", "control-track"),
        ("control-track", b"1\n2\n3", "", "id1"),
        ("dcrsi-longitudinal", b"0\n384", "", "control-track"),
    ];
    for (format, data, options, wrong) in tapes {
        let wav = bench.record(format, data, "tape.wav", &format!("{options} --sample-type u8"));
        let named = bench.play(format, "tape.wav").ran.exits(0).stdout;
        assert!(
            bench.run("play tape.wav -o -").exits(0).says(&format!("playing {format}\n")).stdout == named
        );
        assert!(bench.pipe("play - -o -", &wav).exits(0).stdout == named);
        bench.run(&format!("play tape.wav -f {wrong} -o out")).exits(1).says(&format!("Use -f {format}\n"));
        assert!(!bench.files().iter().any(|name| name.starts_with("out")));
    }
}

#[test]
fn formats_that_share_their_rows_are_told_apart_where_a_track_is_longer_than_the_first_trial() {
    let (bench, data) = (Bench::new(), random_bytes(1, TRACK));
    for (format, samples_per_bit) in [("id1", 14), ("mil2179", 14), ("stanag8mm", 26)] {
        bench.record(format, &data, "tape.s8", &set(&format!("transport.samples_per_bit={samples_per_bit}")));
        let played = bench.run("play tape.s8 -o -").exits(0).says(&format!("playing {format}\n"));
        assert!(played.stdout.starts_with(&data));
    }
}

#[test]
fn without_a_recording_it_says_what_it_tried() {
    let bench = Bench::new();
    bench.write(
        "tone.s8",
        (0..500_000).map(|n| (100.0 * (f64::from(n) * 0.3).sin()) as i8 as u8).collect::<Vec<_>>(),
    );
    bench
        .run("play tone.s8 -o out")
        .exits(1)
        .says("tone.s8: no recording found")
        .says("id1, mil2179, stanag8mm, dcrsi");
    assert!(bench.run("probe tone.s8").exits(1).text().contains("none found"));
}

#[test]
fn probe_gives_the_figures_and_advice() {
    let (bench, data) = (Bench::new(), random_bytes(5, 4 * TRACK));
    let probed = |settings: &str| {
        bench.record("id1", &data, "tape.sigmf", &set(settings));
        bench.run("probe tape.sigmf").text().split_whitespace().collect::<Vec<_>>().join(" ")
    };
    let good = probed("");
    for fact in [
        "format id1",
        "bit rate 16.0",
        "samples a bit 2.50",
        "level 25.",
        "clipping 0.00",
        "first address 512",
        "dB",
    ] {
        assert!(good.contains(fact) && !good.contains("advice"), "{fact} in {good}");
    }
    assert!(probed("adc.level=0.03").contains("raise the gain"));
    assert!(probed("adc.level=0.6").contains("lower the gain"));
    assert!(!probed("transport.samples_per_bit=1.9").contains("sampled too slowly"));
    assert!(probed("transport.samples_per_bit=1.2").contains("sampled too slowly"));
}

#[test]
fn a_capture_of_several_channels_says_which_holds_what() {
    let (bench, data) = (Bench::new(), random_bytes(6, TRACK));
    let head = bench.record("stanag8mm", &data, "head.s8", "");
    let words: String = (128..400).map(|number| format!("{number}\n")).collect();
    let control =
        bench.record("control-track", words.as_bytes(), "control.s8", &set("transport.samples_per_bit=64"));
    bench.write(
        "all.sigmf-data",
        head.iter().zip(&control).flat_map(|(&head, &control)| [control, 0, head]).collect::<Vec<_>>(),
    );
    bench.write("all.sigmf-meta", r#"{"global": {"core:datatype": "ri8", "core:num_channels": 3}}"#);

    let probed = bench.run("probe all.sigmf-meta").exits(0).text();
    let formats: Vec<&str> =
        probed.lines().filter_map(|line| line.strip_prefix("format")).map(str::trim).collect();
    assert_eq!(formats, ["control-track", "none found", "stanag8mm"]);
    assert!(
        bench
            .run("play all.sigmf-meta -o -")
            .exits(0)
            .says("channel 0 holds control-track")
            .says("channel 2 holds stanag8mm")
            .stdout
            == data
    );
}

#[test]
fn a_receiver_that_fails_on_the_start_of_a_pipe_is_tried_again_on_more() {
    let bench = Bench::new();
    let data = random_bytes(7, 4 * TRACK);
    let tone = (0..4_500_000).map(|n| (60.0 * (f64::from(n) * 0.3).sin()) as i8 as u8);
    let tape: Vec<u8> = tone.chain(bench.record("mil2179", &data, "tape.s8", "")).collect();
    assert!(bench.pipe("play - --sample-type s8 -o -", &tape).says("playing mil2179").stdout == data);
}

#[test]
fn a_late_recording_is_found_beside_two_dead_channels() {
    let bench = Bench::new();
    let data = random_bytes(8, TRACK);
    let late = [vec![0; 4_500_000], bench.record("stanag8mm", &data, "head.s8", "")].concat();
    let words: String = (128..400).map(|number| format!("{number}\n")).collect();
    let control =
        bench.record("control-track", words.as_bytes(), "control.s8", &set("transport.samples_per_bit=64"));
    bench.write("all.sigmf-meta", r#"{"global": {"core:datatype": "ri8", "core:num_channels": 4}}"#);
    for last in [control, Vec::new()] {
        let frames =
            late.iter().enumerate().map(|(n, &sample)| [0, 0, sample, last.get(n).copied().unwrap_or(0)]);
        bench.write("all.sigmf-data", frames.flatten().collect::<Vec<_>>());
        assert!(
            bench.run("play all.sigmf-meta -o -").exits(0).says("channel 2 holds stanag8mm").stdout == data
        );
    }
}
