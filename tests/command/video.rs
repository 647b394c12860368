//! The analogue video formats, on our own tape model.

use std::f64::consts::TAU;

use rand::RngExt;
use serde_json::Value;

use crate::support::{Bench, Played, rng, set, sweep};
use crate::video_measures::{SYSTEMS, channel, samples, tone, wav};

mod tapes;

const FORMATS: [&str; 4] = ["svhs", "hi8", "vhs", "video8"];

fn record(bench: &Bench, format: &str, options: &str) -> Vec<u8> {
    bench.run(&format!("record bars -f {format} -o tape.u8 --force {options}")).exits(0);
    bench.read("tape.u8")
}

/// Its data is the luminance.
pub fn play(bench: &Bench, options: &str) -> Played {
    let played = bench.played(
        bench.run(&format!("play tape.u8 -o out.tbc --audio out.wav --report report.json --force {options}")),
    );
    assert!(matches!(played.ran.status, 0 | 3), "{options}\n{}", played.ran.stderr);
    Played { data: bench.read("out.tbc"), ..played }
}

fn json(bench: &Bench) -> Value {
    serde_json::from_slice(&bench.read("out.tbc.json")).unwrap()
}

#[test]
fn a_sweep_of_decks_keeps_the_hue_and_the_tone() {
    sweep(12, |seed| {
        let (bench, mut rng, format, system) =
            (Bench::new(), rng(seed), FORMATS[seed as usize % 4], &SYSTEMS[seed as usize / 4 % 2]);
        let rate = if seed < 8 { 40.0 } else { rng.random_range(28.0..60.0) };
        let deck = format!(
            "input.system={} input.fields=6 transport.speed_error={:.4} transport.flutter={:.4} transport.skew={:.2}e-6 transport.loss={:.1} adc.level={:.2} adc.invert={}",
            system.name,
            rng.random_range(-0.01..0.01),
            [0.003, 0.0005][seed as usize / 8 % 2],
            rng.random_range(-6.0..6.0),
            rng.random_range(0.6..1.3),
            rng.random_range(0.2..0.3),
            rng.random::<bool>()
        );
        record(&bench, format, &format!("--seed {seed} --rate {rate:.2}M {}", set(&deck)));
        let played = play(&bench, &format!("--rate {rate:.2}M"));
        let (context, chroma) = (format!("{format} {rate} {deck}"), samples(&bench.read("out_chroma.tbc")));
        assert!(
            played.ran.status == 0 && played.report["format"] == format && system.fields(&chroma).len() == 6,
            "{context}\n{}",
            played.ran.stderr
        );
        let errors: Vec<_> =
            system.fields(&chroma).into_iter().map(|field| system.errors_of_bars(field)).collect();
        let tones = [0, 1].map(|index| tone(&channel(&bench.read("out.wav"), index)[100..], 400.0));
        println!("{context}: {:.1?} {tones:.2?}", errors.iter().map(|error| error.0).fold(0.0, f64::max));
        assert!(
            errors.iter().all(|&(hue, saturation)| hue < 5.0 && saturation < 0.15),
            "{context} {errors:?}"
        );
        assert!(
            tones
                .iter()
                .all(|&(amplitude, db)| (amplitude - [0.333, 0.6][seed as usize % 2]).abs() < 0.01
                    && db > 50.0),
            "{context} {tones:?}"
        );
    });
}

#[test]
fn a_tbc_is_recorded_again_with_its_picture_its_colour_and_two_channels() {
    for (format, system) in [("svhs", &SYSTEMS[1]), ("hi8", &SYSTEMS[0])] {
        let bench = Bench::new();
        record(&bench, format, &set(&format!("input.system={} input.fields=4", system.name)));
        let first = samples(&play(&bench, "").data);
        bench.write(
            "in.wav",
            wav(0.2, |time| [0.4 * (TAU * 1000.0 * time).sin(), 0.1 * (TAU * 5000.0 * time).sin()]),
        );
        bench.run(&format!("record out.tbc -f {format} -o tape.u8 --audio in.wav --force")).exits(0);
        let second = samples(&play(&bench, "").data);
        let (psnr, shift) = system.psnr(system.fields(&first)[1], system.fields(&second)[1]);
        assert!(psnr > 38.0 && shift == 0, "{format} {psnr} {shift}");
        assert!(system.errors_of_bars(system.fields(&samples(&bench.read("out_chroma.tbc")))[1]).0 < 5.0);
        let [left, right] = [0, 1].map(|index| {
            [1000.0, 5000.0].map(|hertz| tone(&channel(&bench.read("out.wav"), index)[100..], hertz).0)
        });
        let misses = [left[0] - 0.4, left[1], right[0], right[1] - 0.1];
        assert!(misses.iter().all(|miss| miss.abs() < 0.006), "{format} {misses:?}");
    }
}

#[test]
fn time_holds_and_sound_stays_in_step_across_blank_tape_and_breaks() {
    let (bench, system) = (Bench::new(), &SYSTEMS[0]);
    // The sound starts with the third field.
    bench.write(
        "in.wav",
        wav(0.2, |time| {
            [if time > 2.0 / system.fields_a_second { 0.3 * (TAU * 400.0 * time).cos() } else { 0.0 }; 2]
        }),
    );
    let recording = record(&bench, "svhs", "--audio in.wav --set input.fields=6");
    let field = 40e6 / system.fields_a_second;
    sweep(4, |seed| {
        let mut rng = rng(seed);
        let mut blank = |fields: f64| {
            (0..(fields * field) as usize).map(|_| rng.random_range(124..132)).collect::<Vec<u8>>()
        };
        let (cut, gap) = (
            recording.len() - [0, 300_000, 900_000, 0][seed as usize % 4],
            [0.0, 0.4, 2.7, 14.2][seed as usize % 4],
        );
        bench.write(
            "tape.u8",
            [&blank(1.3)[..], &recording[..cut], &blank(gap), &recording, &blank(2.0)].concat(),
        );
        let played = play(&bench, "-f svhs");
        let (fields, sound) =
            (json(&bench)["fields"].as_array().unwrap().clone(), channel(&bench.read("out.wav"), 0));
        let later = fields.len() - 6;
        assert!((later as f64 - (cut as f64 / field + gap)).abs() <= 1.0, "{later}");
        assert!(
            fields
                .iter()
                .enumerate()
                .all(|(n, field)| field["isFirstField"] == (n % 2 == 0)
                    && (n < later || field["pad"].is_null()))
        );
        let pads = fields.iter().filter(|field| field["pad"] == true).count();
        assert!(
            pads + 6 >= later
                && played
                    .damaged()
                    .iter()
                    .filter(|span| span.2 == "missing")
                    .map(|span| span.1)
                    .sum::<usize>()
                    == pads * 478_660
        );
        let per_field = 48_000.0 / system.fields_a_second;
        let from = ((later as f64 + 0.1) * per_field) as usize;
        let onset = from + sound[from..].iter().position(|value| value.abs() > 0.15).unwrap();
        assert!(
            (onset as f64 / per_field - (later + 2) as f64).abs() < 0.02
                && (sound.len() as f64 / per_field - fields.len() as f64).abs() < 0.01
        );
    });
}

#[test]
fn dropouts_are_in_the_json_and_a_lost_sync_or_field_moves_nothing() {
    let (bench, system) = (Bench::new(), &SYSTEMS[1]);
    record(&bench, "hi8", &set("input.system=pal input.fields=8"));
    let clean = samples(&play(&bench, "").data);
    // In the first field, over the third's vertical sync, and all of the sixth. A line is 1,280 cells.
    record(
        &bench,
        "hi8",
        &set(
            "input.system=pal input.fields=8 transport.flutter=0 dropouts.at=[[1,136820,300],[3,5000,12000]] dropouts.lost_tracks=6",
        ),
    );
    let played = play(&bench, "--threads 1");
    let fields = json(&bench)["fields"].clone();
    let dropouts = &fields[0]["dropOuts"];
    assert!(
        dropouts["fieldLine"] == Value::from([101])
            && dropouts["startx"][0].as_u64().unwrap().abs_diff(450) < 25
            && dropouts["endx"][0].as_u64().unwrap().abs_diff(760) < 30,
        "{dropouts}"
    );
    assert_eq!(
        played.column("tracks", "placeholder"),
        [false, false, false, false, false, true, false, false]
    );
    let (read, mut listed) = (samples(&played.data), vec![false; played.data.len()]);
    played.damaged().iter().for_each(|&(offset, length, _)| listed[offset..offset + length].fill(true));
    let is_in_picture = |n: &usize| (23..300).contains(&(n / system.width % system.rows));
    assert_eq!(
        (0..read.len())
            .filter(is_in_picture)
            .find(|&n| !listed[2 * n] && (read[n] - clean[n]).abs() > 6000.0),
        None
    );
    let sound = bench.read("out.wav");
    assert!(play(&bench, "--threads 5").data == played.data && bench.read("out.wav") == sound);
}

#[test]
fn the_pilots_give_the_tracking_error_on_each_of_the_four_tracks() {
    for (offset, system) in [(0.2, "ntsc"), (-0.1, "pal")] {
        let bench = Bench::new();
        record(
            &bench,
            "hi8",
            &format!(
                "--tape worn {}",
                set(&format!(
                    "input.system={system} input.fields=10 pilots.offset={offset} dropouts.per_track=0"
                ))
            ),
        );
        let played = play(&bench, &set("pilot.table=pilots.csv"));
        assert!((played.report["pilot"]["tracking_error"].as_f64().unwrap() - offset).abs() < 0.02);
        let table = String::from_utf8(bench.read("pilots.csv")).unwrap();
        let rows: Vec<Vec<f64>> = table
            .lines()
            .skip(1)
            .map(|row| row.split(',').map(|field| field.parse().unwrap_or(0.0)).collect())
            .collect();
        let strays =
            rows.windows(2).filter(|pair| pair[0][1] == pair[1][1] && (pair[0][4] - pair[1][4]).abs() > 0.04);
        assert_eq!(strays.count(), 0, "a head switch is taken for a tracking error: {table}");
        for hertz in if system == "ntsc" {
            [102_544.0, 118_951.0, 165_210.0, 148_689.0]
        } else {
            [101_024.0, 117_188.0, 162_760.0, 146_484.0]
        } {
            let errors: Vec<f64> =
                rows.iter().filter(|row| (row[1] - hertz).abs() < 1.0).map(|row| row[4]).collect();
            assert!(
                errors.len() > 5 && errors.iter().all(|error| error * offset > 0.0),
                "{hertz} {errors:?}"
            );
        }
    }
}

#[test]
fn a_pipe_gets_y4m_with_the_colours_of_the_bars_and_a_frame_is_a_png() {
    for (system, header, width) in [("ntsc", "W760 H484 F30000:1001", 760), ("pal", "W922 H576 F25:1", 922)] {
        let bench = Bench::new();
        let tape = record(&bench, "hi8", &set(&format!("input.system={system} input.fields=4")));
        let video = bench.pipe("play - -o -", &tape).exits(0).stdout;
        assert!(video.starts_with(format!("YUV4MPEG2 {header} It").as_bytes()));
        let frames = &video[video.iter().position(|&byte| byte == b'\n').unwrap() + 1..];
        let planes = frames[frames.len() / 2..].strip_prefix(b"FRAME\n").unwrap();
        // BT.601's values for 75 % yellow, cyan and red.
        for (bar, expected) in [(1, [162, 44, 142]), (2, [131, 156, 44]), (5, [65, 100, 212])] {
            let found = [0, 1, 2]
                .map(|plane| planes[plane * planes.len() / 3 + 201 * width + width * (2 * bar + 1) / 16]);
            assert!(
                found.iter().zip(expected).all(|(found, expected)| found.abs_diff(expected) <= 7),
                "{system} {found:?}"
            );
        }
        bench.run("play tape.u8 -o frame.png --set frame.skip=1 --html page.html").exits(0);
        assert!(bench.read("frame.png").starts_with(b"\x89PNG"));
    }
}

#[test]
fn a_signal_without_sync_plays_as_luminance_and_a_wrong_format_is_named() {
    let bench = Bench::new();
    let sensor = (0..1_000_000)
        .map(f64::from)
        .map(|n| (128.0 + 60.0 * (TAU * 6.2 / 40.0 * n + 400.0 * (TAU * n / 40_000.0).sin()).sin()) as u8);
    bench.write("sensor.u8", sensor.collect::<Vec<_>>());
    bench.run("play sensor.u8 -f svhs -o out.tbc").exits(1).says("-o luminance.wav");
    bench.run("play sensor.u8 -f svhs -o luminance.s16").exits(0);
    let peak = bench.read("luminance.s16").as_chunks().0[5000..300_000]
        .iter()
        .map(|&pair| i16::from_le_bytes(pair))
        .max()
        .unwrap();
    assert!(peak.abs_diff(8192) < 500, "{peak}");

    record(&bench, "hi8", &set("input.fields=4"));
    bench.run("play tape.u8 -f svhs -o out.tbc").exits(1).says("Use -f hi8");
    bench.run("play tape.u8 -f hi8 -o out.mp4").exits(1).says(".tbc, .y4m or .png");
    assert!(!bench.path("out.tbc").exists());
}

#[test]
fn irig_b_on_a_sound_channel_goes_through_its_own_blocks() {
    let bench = Bench::new();
    bench.record("irig-b", b"123,10:20:30\n123,10:20:31\n123,10:20:32\n", "time.wav", "");
    let graph = bench.run("graph hi8").exits(0).text().replace("sound -> audio", "sound -> time -> audio");
    bench.write("own.toml", graph + "[blocks.time]\ntype = 'irig_b_demodulate'\n");
    record(&bench, "hi8", "--audio time.wav --rate 28M --set input.fields=135");
    bench
        .run(&format!(
            "run own.toml tape.u8 --rate 28M {}",
            set("output.type=discard sound.only=0 audio.type=irig_b_sink audio.path=time.csv")
        ))
        .exits(0);
    assert!(String::from_utf8(bench.read("time.csv")).unwrap().contains("10:20:31"));
}
