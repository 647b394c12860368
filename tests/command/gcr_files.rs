//! What goes into and comes out of nine-track playback: captures, images, listings and files.

use std::fmt::Write;
use std::fs;

use rand::RngExt;
use tapeflow_blocks::dsp::Isa;

use crate::nine_track::{Capture, FORMAT, blocks, image, records};
use crate::support::{Bench, random_bytes, rng};

fn play_unnamed(bench: &Bench, capture: &str) -> Vec<u8> {
    bench.run(&format!("play {capture} -o -")).exits(0).stdout
}

#[test]
fn each_container_plays_from_a_file_and_from_a_pipe_without_its_format_named() {
    let (bench, tape) = (Bench::new(), image(&blocks(1, &[80, 0, 333, 0, 0])));
    for name in ["t.tbin", "t.wav", "t.sigmf-data", "t.sigmf"] {
        let capture = bench.record(
            FORMAT,
            &tape,
            name,
            "--tape worn --set frame.bursts=false --set dropouts.per_track=0",
        );
        assert!(play_unnamed(&bench, name) == tape, "{name}");
        assert!(bench.run(&format!("probe {name}")).exits(0).text().contains("gcr6250"));
        if !name.contains("sigmf") {
            assert!(bench.pipe("play - -o -", &capture).exits(0).stdout == tape, "{name}");
            assert!(
                bench.pipe("play - -o - --save-raw saved --force", &capture).exits(0).stdout == tape,
                "{name}"
            );
            assert!(play_unnamed(&bench, "saved.sigmf-meta") == tape, "{name}");
        }
    }
    let raw = bench.record(FORMAT, &tape, "t.s16", "--set frame.bursts=false");
    assert!(bench.pipe("play - -f gcr6250 --sample-type s16 -o -", &raw).exits(0).stdout == tape);
    // A duration counts frames: the first block and mark lie within 15 ms.
    let start = bench
        .pipe("play - -f gcr6250 --sample-type s16 --rate 5M --duration 14ms -o -", &raw)
        .exits(0)
        .stdout;
    assert_eq!(records(&start), records(&tape)[..2]);
}

#[test]
fn the_bursts_are_recorded_and_listed_in_either_direction_and_threads_change_nothing() {
    let (bench, tape) = (Bench::new(), image(&blocks(2, &[80, 0, 0])));
    let mut capture = Capture::read(&bench.record(FORMAT, &tape, "t.tbin", "--set noise.snr_db=20"));
    for threads in ["--threads 1", "--threads 3"] {
        let played = capture.play(&bench, threads);
        played.is_exactly(&tape, threads);
        let kinds: Vec<_> =
            played.column("bursts", "kind").into_iter().filter(|kind| kind != "noise").collect();
        assert_eq!(kinds, ["id_burst", "ara_burst"], "{threads}");
        capture.frames.reverse();
    }
}

#[test]
fn a_noiseless_signal_and_the_write_current_play() {
    let (bench, tape) = (Bench::new(), image(&blocks(3, &[500, 0, 80])));
    for options in ["--tape write", "--set noise.snr_db=inf", "--set noise.snr_db=inf --sample-type s8"] {
        bench.record(FORMAT, &tape, "t.sigmf-data", &format!("--set frame.bursts=false {options}"));
        bench.play(FORMAT, "t.sigmf-data").is_exactly(&tape, options);
    }
}

#[test]
fn saleae_csv_plays_as_it_is_exported_and_as_a_spreadsheet_saves_it() {
    let (bench, tape) = (Bench::new(), blocks(4, &[100, 0]));
    let mut csv = format!("Sample Rate, 5000000\nTime [s]{}\n", ", Channel-Analog".repeat(9));
    for (frame, n) in Capture::of(&bench, &tape, "noise.snr_db=25").frames.iter().zip(-100..) {
        let volts: String =
            frame.iter().map(|&sample| format!(", {:.4}", f64::from(sample) / 8192.0)).collect();
        let _ = writeln!(csv, "{:.9}{volts}", f64::from(n) * 2e-7);
    }
    let european =
        format!("\u{FEFF}{};;;;;;;;;\r\n", csv.replace(", ", ";").replace('.', ",").replace('\n', "\r\n"));
    for text in [&csv, &european, &csv[..csv.len() - 20].to_owned()] {
        bench.write("TAPE.CSV", text);
        let played = bench.played(bench.run("play TAPE.CSV -o - --report report.json --force"));
        played.is_exactly(&image(&tape), "");
        assert_eq!(played.report["sample_rate_hz"], 5e6);
    }
    bench.write("bad.csv", csv.replacen("0.001000000,", "0.001000000, x,", 1));
    bench.run("play bad.csv -o out").exits(1).says("line 5103 is not a time and 9 voltages");
    bench.write("bad.csv", csv.replacen("-0.000020000, ", "-0.000020000, x", 1));
    bench.run("play bad.csv -o out").exits(1).says("line 3 is not a time and 9 voltages");
}

#[test]
fn a_plain_file_is_cut_into_blocks_and_a_broken_image_is_refused() {
    let (bench, data) = (Bench::new(), random_bytes(1, 1000));
    bench.record(FORMAT, &data, "t.tbin", "--block-size 400 --set frame.bursts=false");
    let expected: Vec<_> = data.chunks(400).map(<[u8]>::to_vec).chain([vec![], vec![]]).collect();
    bench.play(FORMAT, "t.tbin").is_exactly(&image(&expected), "");
    bench.write("broken.tap", &image(&expected)[..700]);
    bench.run("record broken.tap -f gcr6250 -o b.tbin").exits(1).says("cut short in the record at byte 408");
    bench.run("record data -f gcr6250 -o b.tbin --block-size 2000000").exits(2).says("block_size");
    assert!(!bench.files().iter().any(|name| name.starts_with("b.tbin")));
}

#[test]
fn broken_and_empty_captures_get_a_cause() {
    let bench = Bench::new();
    let mut capture = Capture::of(&bench, &blocks(5, &[100]), "");
    let file = capture.file();
    let changed = |at: usize, byte: u8| [&file[..at], &[byte], &file[at + 1..]].concat();
    let cases = [
        (file[..100].to_vec(), "header is cut short"),
        (changed(92, 2), "version 2"),
        (changed(208, 6), "the capture has 6"),
        (changed(211, 0x40), "channels"),
        (changed(245, 12), "plain 16-bit"),
        (file[..256].to_vec(), "no recording found"),
    ];
    for (bytes, cause) in cases {
        bench.write("bad.tbin", bytes);
        bench.run("play bad.tbin -o out").exits(1).says(cause);
    }
    let mut rng = rng(1);
    capture.frames.as_flattened_mut().iter_mut().for_each(|sample| *sample = rng.random_range(-3000..3000));
    capture.play(&bench, "").ran.exits(1).says("no recording found");
}

/// Three blocks of pulses, each a transition at a multiple of `step` samples.
fn older_code(
    bench: &Bench,
    step: f64,
    is_differentiated: bool,
    cells_of: impl Fn(&[bool]) -> Vec<bool>,
) -> Capture {
    let (mut capture, mut rng) = (Capture::of(bench, &blocks(1, &[20]), ""), rng(2));
    let mut signal = vec![[0.0; 9]; 90_000];
    for (block, track) in (0..3).flat_map(|block| (0..9).map(move |track| (block, track))) {
        let cells = cells_of(&(0..300).map(|_| rng.random()).collect::<Vec<_>>());
        let times = cells
            .iter()
            .zip(0..)
            .filter(|(is_transition, _)| **is_transition)
            .map(|(_, n)| f64::from(10_000 + 28_000 * block) + step * f64::from(n));
        for (time, sign) in times.zip([1.0, -1.0].into_iter().cycle()) {
            for (n, frame) in signal.iter_mut().enumerate().skip(time as usize - 100).take(200) {
                let t = (n as f64 - time) / (0.3 * step);
                frame[track] +=
                    sign / (1.0 + t * t) * if is_differentiated { -2.0 * t / (1.0 + t * t) } else { 1.0 };
            }
        }
    }
    capture.frames = signal
        .iter()
        .map(|frame| frame.map(|value| (12_000.0 * value) as i16 + rng.random_range(-300..300)))
        .collect();
    capture
}

#[test]
fn phase_encoding_and_nrzi_are_named() {
    let bench = Bench::new();
    let phase_encoded = |data: &[bool]| {
        let bits = [&[false; 40][..], &[true], data, &[true], &[false; 40]].concat();
        bits.windows(2).flat_map(|pair| [pair[0] == pair[1], true]).collect()
    };
    for is_differentiated in [false, true] {
        older_code(&bench, 10.0, is_differentiated, phase_encoded)
            .play(&bench, "")
            .ran
            .exits(1)
            .says("phase encoded (PE");
        older_code(&bench, 20.0, is_differentiated, <[bool]>::to_vec)
            .play(&bench, "")
            .ran
            .exits(1)
            .says("not GCR but NRZI");
    }
}

fn label(text: &str, is_ebcdic: bool) -> Vec<u8> {
    let ebcdic = |byte: u8| match byte {
        b'0'..=b'9' => byte - b'0' + 0xF0,
        b'A'..=b'I' => byte - b'A' + 0xC1,
        b'J'..=b'R' => byte - b'J' + 0xD1,
        b'S'..=b'Z' => byte - b'S' + 0xE2,
        b'.' => 0x4B,
        b'/' => 0x61,
        b'\\' => 0xE0,
        _ => 0x40,
    };
    format!("{text:80}").bytes().map(|byte| if is_ebcdic { ebcdic(byte) } else { byte }).collect()
}

#[test]
fn labels_are_listed_and_files_stay_in_their_folder() {
    for is_ebcdic in [false, true] {
        let (bench, data) = (Bench::new(), blocks(6, &[800, 160, 50]));
        let first = |kind: &str, name: &str, count: u32| {
            label(&format!("{kind}1{name:17}TAPE0100010001       84060 00000 {count:06}SYSTEM"), is_ebcdic)
        };
        let file = |name: &str, blocks: &[Vec<u8>], count| {
            let header = [first("HDR", name, 0), label("HDR2F0080000080", is_ebcdic), vec![]];
            [&header[..], blocks, &[vec![], first("EOF", name, count), vec![]]].concat()
        };
        // Data may look like a label, and the last file has lost a block.
        let like_a_label = [label("EOF1", is_ebcdic)];
        let files = [
            file("PAYROLL.DATA", &data[..2], 2),
            file("../../UP\\X", &like_a_label, 1),
            file("/ETC/X", &data[2..], 2),
        ];
        bench.write(
            "t.tap",
            image(&[vec![label("VOL1TAPE01", is_ebcdic)], files.concat(), vec![vec![]]].concat()),
        );
        let listed =
            bench.run("list t.tap").exits(3).says("file 3: its trailer label counts 2 blocks, not 1").text();
        let kind = if is_ebcdic { "(IBM) " } else { "(ANSI)" };
        for line in [
            &format!("VOL1 {kind}  volume TAPE01\n"),
            "file PAYROLL.DATA, set TAPE01, section 1, number 1, created 1984-02-29, system SYSTEM\n",
            "format F, block length 800, record length 80\n",
            "file 1  PAYROLL.DATA\n    2 blocks of 160 to 800 bytes, 960 in all\ntape mark\n",
        ] {
            assert!(listed.contains(line), "{line}\n{listed}");
        }
        bench.run("extract t.tap -o out/files").exits(3);
        let expected = [
            ("0001-PAYROLL.DATA", data[..2].concat()),
            ("0002-.._.._UP_X", like_a_label.concat()),
            ("0003-_ETC_X.damaged", data[2].clone()),
        ];
        expected
            .iter()
            .for_each(|(name, content)| assert_eq!(&bench.read(&format!("out/files/{name}")), content));
        assert_eq!(
            [
                bench.files().len(),
                fs::read_dir(bench.path("out")).unwrap().count(),
                fs::read_dir(bench.path("out/files")).unwrap().count()
            ],
            [2, 1, 3]
        );
        bench.run("extract t.tap -o out/files").exits(2).says("exists");
    }
}

#[test]
fn an_unlabelled_or_broken_image_is_listed_as_far_as_it_goes() {
    let (bench, data) = (Bench::new(), blocks(7, &[30, 0, 41, 41, 0, 0]));
    let whole = image(&data);
    assert!(
        bench.pipe("list - --blocks", &whole).exits(0).text().contains("file 2\n    record 2: 41 bytes\n")
    );
    bench.pipe("extract - -o out", &whole[..110]).exits(3).says("cut short");
    assert!(bench.read("out/0001") == data[0] && bench.read("out/0002.damaged") == data[2]);
    bench.pipe("list -", b"TBINHDR\0 and so on").exits(1).says("`tapeflow play` makes one");
}

#[test]
fn the_page_shows_each_track() {
    let bench = Bench::new();
    Capture::of(&bench, &blocks(8, &[500, 0, 500]), "gains.gains=1,1,0,1,1,1,1,1,1")
        .play(&bench, "--html page.html")
        .ran
        .exits(0);
    let page = String::from_utf8(bench.read("page.html")).unwrap();
    assert!((1..=9).all(|track| page.contains(&format!(">track {track}<"))));
    assert!(page.contains("<td>5</td><td>2</td><td>0.0</td><td>–</td><td>–</td><td>0</td><td>146</td>"));
}

#[test]
fn every_instruction_set_gives_the_same_image_of_a_marginal_tape() {
    let bench = Bench::new();
    bench.write("t.tbin", Capture::of(&bench, &blocks(9, &[900, 0, 900, 900]), "noise.snr_db=9").file());
    let on = |isa: &Isa| {
        bench.command("play t.tbin -o -").env("TAPEFLOW_ISA", isa.name()).output().unwrap().stdout
    };
    let images: Vec<_> = Isa::available().iter().map(on).collect();
    assert!(records(&images[0]).len() == 4 && images.iter().all(|image| *image == images[0]));
}

#[test]
fn a_density_burst_before_long_blocks_is_not_taken_for_a_seven_track_tape() {
    let bench = Bench::new();
    bench.write("data", random_bytes(3, 20_000));
    for format in ["gcr6250", "pe1600"] {
        bench.run(&format!("record data -f {format} -o tape.sigmf-data --force")).exits(0);
        bench.run("play tape.sigmf-data -o out.tap --force").exits(0).says(&format!("playing {format}"));
    }
}
