//! What `probe` finds in a signal of no known format.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};
use tapeflow_blocks::ecc::ReedSolomon;
use tapeflow_flowgraphs::blocks::analysis::{Analysis, Excerpt, spelled as spelled_bits};

use crate::made_up::{Code, MadeUp, bits_of, differenced, spelled};
use crate::own_formats::bench;
use crate::support::{Bench, Ran, TRACK, random_bytes, repository, rng, set, sweep};

impl Bench {
    /// Probes a capture, which leaves `found.toml`, and gives the report.
    pub fn analyse(&self, capture_and_options: &str) -> (Ran, Value) {
        let ran =
            self.run(&format!("probe {capture_and_options} --report found.json --graph found.toml --force"));
        let report = serde_json::from_slice(&self.read("found.json")).expect(&ran.stderr);
        (ran, report)
    }
}

fn is_near(found: &Value, wanted: f64) -> bool {
    found.as_f64().is_some_and(|found| (found / wanted - 1.0).abs() < 0.02)
}

fn sync_transitions(sync: &Value) -> String {
    let cells: Vec<bool> = sync["pattern"].as_str().unwrap_or("").chars().map(|cell| cell == '1').collect();
    spelled(&if sync["domain"] == "levels" { differenced(&cells) } else { cells })
}

#[test]
fn a_sweep_over_made_up_formats_finds_rate_frame_and_sync_and_is_never_sure_of_a_wrong_one() {
    let [cases, misses, unread] = [0; 3].map(AtomicU64::new);
    sweep(6, |seed| {
        let (bench, mut rng) = (Bench::new(), rng(seed));
        let format = MadeUp::drawn(&mut rng);
        let bodies = format.record(&bench, &mut rng, 150_000);
        let (ran, report) = bench.analyse("tape.s8");
        let context = format!("seed {seed}: {format:X?}, {} cells\n{}", format.frame_cells(), ran.text());
        let frame = &report["frames"][0];
        let [found, wanted] = [sync_transitions(&frame["sync"]), spelled(&format.sync_transitions())];
        // A code's own rules may fix a few cells beside the sync, and so may the bits that pad a frame.
        let has_sync = found.contains(&wanted) && found.len() <= wanted.len() + 24;
        let crc = &frame["layout"]["crc"];
        let findings = [
            (is_near(&report["samples_per_cell"], format.samples_per_cell), &report["clock"]),
            (report["frame_cells"] == format.frame_cells(), &report["period"]),
            (has_sync, &frame["sync"]),
            (crc["poly"] == format.poly && crc["width"] == format.crc_width, crc),
        ];
        assert!(
            findings.iter().all(|(is_right, finding)| *is_right || finding["certainty"] != "sure"),
            "{context}"
        );
        cases.fetch_add(1, Ordering::Relaxed);
        if findings[..3].iter().any(|(is_right, _)| !is_right) {
            eprintln!("missed {context}");
            misses.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let gives_the_data = || {
            let data = bench.play_by("found", "tape.s8").data;
            // A counter may have become the frames' number.
            let has = |body: &&Vec<u8>| data.windows(body.len() - 1).any(|bytes| *bytes == body[1..]);
            bodies.iter().take(24).filter(has).count() >= 21
        };
        if !(findings[3].0 && gives_the_data()) {
            eprintln!("not read: {context}");
            unread.fetch_add(1, Ordering::Relaxed);
        }
    });
    let [cases, misses, unread] = [cases, misses, unread].map(AtomicU64::into_inner);
    eprintln!("{misses} of {cases} missed, and {unread} more lack the CRC or a graph that reads them");
    assert!(20 * misses <= cases && 10 * (misses + unread) <= cases);
}

#[test]
fn noise_of_any_colour_and_a_tone_give_no_finding() {
    let bench = Bench::new();
    let white: Vec<f64> = random_bytes(1, 1 << 21)
        .chunks(4)
        .map(|bytes| bytes.iter().map(|&byte| f64::from(byte as i8)).sum::<f64>() / 8.0)
        .collect();
    let smoothed =
        |len: usize| white.windows(len).map(|near| near.iter().sum::<f64>() / (len as f64).sqrt()).collect();
    let tone =
        white.iter().zip(0..).map(|(noise, n)| noise / 8.0 + 50.0 * (0.37 * f64::from(n)).sin()).collect();
    for (name, signal) in
        [("white", white.clone()), ("rough", smoothed(3)), ("smooth", smoothed(20)), ("tone", tone)]
    {
        bench.write("noise.s8", signal.iter().map(|&value: &f64| value as i8 as u8).collect::<Vec<_>>());
        let (ran, report) = bench.analyse("noise.s8");
        ran.exits(1).says("no graph is written");
        for finding in ["samples_per_cell", "frame_cells", "bursts", "line_samples", "code", "nearest"] {
            assert_eq!(report[finding], Value::Null, "{name}: {finding}");
        }
        assert_eq!(report["interference"].as_array().unwrap().len(), usize::from(name == "tone"), "{name}");
    }
}

#[test]
fn told_of_no_format_it_finds_the_rate_period_sync_words_and_inner_code_of_id1() {
    let capture = Bench::new().record(
        "id1",
        &random_bytes(1, 4 * TRACK),
        "tape.s8",
        &set("transport.samples_per_bit=3.1"),
    );
    let samples: Vec<i16> = capture.iter().map(|&byte| 256 * i16::from(byte as i8)).collect();
    let analysis = Analysis::of(Excerpt::of_samples(&samples, None));
    let cells = analysis.cells.unwrap();
    assert!((cells.clock.samples_per_cell / 3.1 - 1.0).abs() < 0.002);
    assert_eq!((cells.period.unwrap().cells, cells.word_length.unwrap().cells), (1494, 9));
    let sync: Vec<bool> = "111100110000000001101000111111110010".chars().map(|cell| cell == '1').collect();
    let found = spelled_bits(&cells.framings[0].sync.pattern);
    assert!(found.contains(&spelled(&differenced(&sync))) && found.len() <= 38, "{found}");
    let code = cells.framings[0].layout.as_ref().unwrap().reed_solomon.as_ref().unwrap();
    assert_eq!(
        (code.field, code.length, code.checks, code.first_root, code.is_masked),
        (0x11D, 162, 8, 0, true)
    );
    let period = analysis.bursts.unwrap().period_samples.unwrap();
    assert!((period / (3.1 * 388_842.0) - 1.0).abs() < 0.01, "{period}");
}

#[test]
fn it_finds_a_reed_solomon_code_a_counter_and_a_clock_under_a_tone() {
    let bench = Bench::new();
    let format = MadeUp { code: Code::NrzL, ..MadeUp::drawn(&mut rng(1)) };
    let code = ReedSolomon::new(0x187, 112, 60, 6).unwrap();
    let frame = |count: u8| {
        let mut word = [&[0xC3, count][..], &random_bytes(count.into(), 52), &[0; 6]].concat();
        code.encode(&mut word);
        bits_of(&[&[0x1A, 0xCF, 0xFC, 0x1D], &word[..]].concat())
    };
    let deck = "transport.samples_per_bit=4 adc.invert=true adc.level=0.15";
    format.record_cells(&bench, (0..=255).flat_map(frame).collect(), deck);
    let jammed =
        |(n, &byte): (usize, &u8)| (f64::from(byte as i8) + 25.0 * (0.4321 * n as f64).sin()) as i8 as u8;
    bench.write("jammed.s8", bench.read("tape.s8").iter().enumerate().map(jammed).collect::<Vec<_>>());
    let (ran, report) = bench.analyse("jammed.s8");
    let layout = &report["frames"][0]["layout"];
    let wanted = json!({
        "field": 0x187, "first_root": 112, "checks": 6, "length": 60, "interleave": 1, "is_masked": false, "certainty": "sure",
    });
    assert_eq!(layout["reed_solomon"], wanted, "{}", ran.text());
    assert!(
        ran.text().contains("byte 0 is always C3") && ran.text().contains("bits 8 to 15 count up"),
        "{}",
        ran.text()
    );
    assert!(is_near(&report["interference"][0]["frequency"], 0.4321 / std::f64::consts::TAU));
    assert!(
        bench.play_by("found", "jammed.s8").data.chunks(64).filter(|frame| frame[4] == 0xC3).count() > 250
    );
}

#[test]
fn the_graph_lists_the_frames_that_a_counter_skips_and_vouches_for_no_more_than_its_crc() {
    let bench = Bench::new();
    let format = MadeUp {
        code: Code::Mfm,
        data_bytes: 64,
        crc_width: 32,
        poly: 0x04C1_1DB7,
        ..MadeUp::drawn(&mut rng(1))
    };
    let other = MadeUp { sync: vec![0xFA, 0xF3, 0x20], poly: 0x1EDC_6F41, ..format.clone() };
    let body = |count: u8| [&[0, count][..], &random_bytes(count.into(), 62)].concat();
    let skipping = (0..90).filter(|&count| count != 40).flat_map(|count| format.frame(&body(count)));
    format.record_cells(&bench, skipping.collect(), "");
    bench.analyse("tape.s8");
    let played = bench.play_by("found", "tape.s8");
    assert!(played.damaged().iter().any(|span| span.2 == "missing" && span.1 == 62), "{}", played.ran.stderr);
    let by_turns =
        (0..90).flat_map(|count| if count % 2 == 0 { &format } else { &other }.frame(&body(count)));
    format.record_cells(&bench, by_turns.collect(), "");
    assert!(bench.analyse("tape.s8").0.text().contains("further bits vary"));
    bench.play_by("found", "tape.s8").ran.exits(3).says("no check covers");
}

#[test]
fn a_reed_solomon_code_is_not_taken_for_a_crc_nor_its_interleave_missed() {
    let bench = Bench::new();
    let format = MadeUp { code: Code::Mfm, ..MadeUp::drawn(&mut rng(1)) };
    let code = ReedSolomon::new(0x11D, 0, 40, 16).unwrap();
    let frame = |count: u64| {
        let mut words = [0, 1].map(|half| random_bytes(2 * count + half, 40));
        words.iter_mut().for_each(|word| code.encode(word));
        let bytes: Vec<u8> = (0..80).map(|n| words[n % 2][n / 2]).collect();
        format.code.cells(&bits_of(&[&[0xFA, 0xF3, 0x21], &bytes[..]].concat()))
    };
    format.record_cells(&bench, (0..60).flat_map(frame).collect(), "");
    let (ran, report) = bench.analyse("tape.s8");
    let layout = &report["frames"][0]["layout"];
    let found = ["length", "checks", "interleave"].map(|name| layout["reed_solomon"][name].as_u64());
    assert!(layout["crc"].is_null() && found == [40, 16, 2].map(Some), "{}", ran.text());
}

fn shared(capture: &str) -> String {
    repository().join("../shared/captures").join(capture).display().to_string()
}

fn expected(capture: &str) -> Vec<u8> {
    std::fs::read(shared(&format!("{}.expected", capture.split('.').next().unwrap()))).unwrap()
}

#[test]
#[ignore = "needs ../shared"]
fn it_finds_the_clocks_frames_and_checks_of_the_real_recordings() {
    let bench = bench();
    let analyse = |capture: &str, options: &str, samples_per_cell: f64| {
        let (ran, report) = bench.analyse(&format!("{} {options}", shared(capture)));
        assert!(is_near(&report["samples_per_cell"], samples_per_cell), "{capture}\n{}", ran.text());
        report
    };
    analyse("real/hx20.wav", "", 22_050.0 / 2000.0);
    for (capture, options, rate) in
        [("real/efm-good.ldf", "", 40e6), ("real/efm-poor.u8", "--rate 28.636363M", 28.636363e6)]
    {
        let report = analyse(capture, options, rate / 4.3218e6);
        assert!(report["frame_cells"] == 588 && report["words"]["cells"] == 17, "{capture}");
        assert_eq!(report["frames"][0]["sync"]["pattern"], "100000000001000000000010");
        assert!(bench.play_by("found", &format!("{} {options}", shared(capture))).data.len() > 600 * 73);
    }
    let report = analyse("field/pcm-rnrz.s8", "", 4.3);
    assert!(report["frame_cells"] == 4096 && report["scrambler"]["taps"] == json!([14, 15]));
    assert!(
        bench.play_by("found", &shared("field/pcm-rnrz.s8")).data.starts_with(&expected("field/pcm-rnrz.s8"))
    );
    for (capture, samples_per_cell, poly, sector) in [
        ("real/floppy-mfm.sr", 30.0, 0x1021u64, 256),
        ("real/disk-mfm.sr", 20.0, 0x140A_0445, 512),
        ("real/disk-rll.sr", 200.0 / 15.0, 0x14_0A04_4500_0101, 512),
        ("field/qic.s8", 6.1, 0x1021, 512),
    ] {
        assert_eq!(
            analyse(capture, "", samples_per_cell)["frames"][0]["layout"]["crc"]["poly"],
            poly,
            "{capture}"
        );
        let data = bench.play_by("found", &shared(capture)).data;
        assert!(
            expected(capture).chunks(sector).all(|own| data.windows(sector).any(|bytes| bytes == own)),
            "{capture}"
        );
    }
}
