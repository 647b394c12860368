//! The sound of video tapes: noise reduction, Hi-Fi from a capture of its own, and 8 mm's PCM.

use std::f64::consts::TAU;
use std::ops::Range;
use std::process::Command;

use rand::RngExt;
use serde_json::Value;

use crate::support::{Bench, random_bytes, repository, rng, set};
use crate::video_measures::{channel, tone, wav};

/// What makes the model's capture that of the Hi-Fi heads, or that of the video heads.
const ONLY_SOUND: &str = "add1.gain=0 add1.other_gain=0.5 add2.other_gain=0.5";
const ONLY_PICTURE: &str = "add1.other_gain=0 add2.other_gain=0";

const PCM_FIELD: usize = 1050;

fn decibels(ratio: f64) -> f64 {
    20.0 * ratio.log10()
}

fn sine(hertz: f64, time: f64) -> f64 {
    (TAU * hertz * time).sin()
}

/// The amplitude of a tone in a channel of `out.wav`, and its decibels over all else.
fn tone_in(bench: &Bench, index: usize, hertz: f64) -> (f64, f64) {
    tone(&channel(&bench.read("out.wav"), index)[100..], hertz)
}

fn report(bench: &Bench, name: &str) -> Value {
    serde_json::from_slice(&bench.read(name)).unwrap()
}

#[test]
fn the_tape_has_half_of_each_change_of_level_and_playback_gives_all_of_it() {
    for format in ["vhs", "video8"] {
        let bench = Bench::new();
        let [quiet, loud] = [0.007, 0.7].map(|amplitude| {
            bench.write("in.wav", wav(0.1, |time| [amplitude * sine(400.0, time); 2]));
            bench
                .run(&format!(
                    "record bars -f {format} -o tape.u8 --audio in.wav --set input.fields=4 --force"
                ))
                .exits(0);
            let [played, on_tape] = [true, false].map(|expands| {
                let line = format!("play tape.u8 -f {format} -o out.y4m --audio out.wav --force");
                bench.run(&format!("{line} --set sound.compander={expands}")).exits(0);
                tone_in(&bench, 0, 400.0).0
            });
            assert!(decibels(played / amplitude).abs() < 0.2, "{format}: {played} for {amplitude}");
            on_tape
        });
        assert!((decibels(loud / quiet) - 20.0).abs() < 0.2, "{format}: {quiet} and {loud}");
    }
}

#[test]
fn the_sound_that_the_release_recorded_plays_with_its_own_graph_or_its_settings() {
    for (format, time_constant) in [("vhs", "56e-6"), ("hi8", "75e-6")] {
        let bench = Bench::new();
        for direction in ["record", "play"] {
            let path = repository().join(format!("tests/stored/release/graphs/{format}.{direction}.toml"));
            bench.write(&format!("{direction}.toml"), std::fs::read(path).unwrap());
        }
        bench.write("in.wav", wav(0.1, |time| [0.05 * sine(4000.0, time); 2]));
        bench.run("run record.toml bars -o tape.u8 --audio in.wav --set input.fields=3").exits(0);
        let settings =
            set(&format!("sound.compander=false sound.gain_db=9 sound.time_constant={time_constant}"));
        for line in ["run play.toml tape.u8".into(), format!("play tape.u8 -f {format} {settings}")] {
            bench.run(&format!("{line} -o out.y4m --audio out.wav --force")).exits(0);
            assert!(decibels(tone_in(&bench, 0, 4000.0).0 / 0.05).abs() < 0.3, "{line}");
        }
    }
}

#[test]
fn a_weaker_head_loses_no_sound() {
    let bench = Bench::new();
    let mut tape = hifi([1.3e6, 1.7e6], 0.12, &[]);
    for sample in tape.chunks_mut(166_833).step_by(2).flatten() {
        *sample = (128.0 + 0.42 * (f64::from(*sample) - 128.0)).round() as u8;
    }
    bench.write("hifi.u8", tape);
    bench.run("play hifi.u8 -f vhs --rate 10M --audio out.wav").exits(0);
    assert!(tone_in(&bench, 0, 400.0).1 > 35.0);
}

#[test]
fn carriers_of_another_format_are_no_sound_to_trust() {
    let bench = Bench::new();
    bench.write("hifi.u8", hifi([1.47e6, 1.7e6], 0.05, &[]));
    bench.run("play hifi.u8 -f vhs --rate 10M --audio out.wav").exits(3).says("neither NTSC nor PAL");
}

#[test]
fn hifi_that_goes_on_over_blank_picture_is_listed() {
    let bench = Bench::new();
    bench
        .run(&format!(
            "record bars -f vhs -o video.u8 --rate 20M {}",
            set(&format!("input.fields=2 {ONLY_PICTURE}"))
        ))
        .exits(0);
    bench.write("video.u8", [bench.read("video.u8"), vec![128; 2_000_000]].concat());
    bench.write("hifi.u8", hifi([1.3e6, 1.7e6], 0.15, &[]));
    let line = "play video.u8 -f vhs --rate 20M --hifi hifi.u8 --hifi-rate 10M -o out.y4m --audio out.wav";
    bench.run(line).exits(3).says("no output from samples");
}

#[test]
fn head_switches_are_hidden_in_treble_too() {
    for format in ["svhs", "hi8"] {
        let bench = Bench::new();
        bench.write("in.wav", wav(0.2, |time| [0.1 * sine(5000.0, time); 2]));
        let deck = set("input.fields=6 transport.skew=1.9e-6");
        bench.run(&format!("record bars -f {format} -o tape.u8 --audio in.wav {deck}")).exits(0);
        bench.run(&format!("play tape.u8 -f {format} -o out.y4m --audio out.wav")).exits(0);
        let (amplitude, db) = tone_in(&bench, 0, 5000.0);
        assert!((amplitude - 0.1).abs() < 0.002 && db > 45.0, "{format}: {amplitude}, {db} dB");
    }
}

/// Two carriers at 10 MS/s, with 400 Hz and 1 kHz at the reference deviation. In the `lost` seconds there is only noise.
fn hifi(carriers: [f64; 2], seconds: f64, lost: &[Range<f64>]) -> Vec<u8> {
    let mut rng = rng(1);
    let sample = |n: u32| {
        let time = f64::from(n) / 10e6;
        let fm = |carrier: f64, hertz: f64| (TAU * carrier * time + 50e3 / hertz * sine(hertz, time)).sin();
        let level = if lost.iter().any(|span| span.contains(&time)) { 0.0 } else { 40.0 };
        (128.0 + level * (fm(carriers[0], 400.0) + fm(carriers[1], 1000.0)) + rng.random_range(-2.0..2.0))
            as u8
    };
    (0..(seconds * 10e6) as u32).map(sample).collect()
}

#[test]
fn hifi_plays_alone_with_the_carriers_of_either_system_even_if_they_are_off() {
    let bench = Bench::new();
    for (system, carriers) in [("NTSC", [1.31e6, 1.69e6]), ("PAL", [1.39e6, 1.79e6])] {
        bench.write("hifi.u8", hifi(carriers, 0.123, &[]));
        bench.run("play hifi.u8 -f vhs --rate 10M --audio out.wav --force").exits(0).says(system);
        assert!(channel(&bench.read("out.wav"), 0).len().abs_diff(5904) < 80);
        let tones = [tone_in(&bench, 0, 400.0), tone_in(&bench, 1, 1000.0)];
        assert!(
            tones.iter().all(|&(amplitude, db)| (amplitude - 0.25).abs() < 0.01 && db > 40.0),
            "{tones:?}"
        );
    }
}

#[test]
fn hifi_alone_follows_a_change_of_system_and_lists_where_it_has_no_carrier() {
    let bench = Bench::new();
    let lost = [0.03..0.04, 0.1003..0.1006];
    bench.write("hifi.u8", [hifi([1.3e6, 1.7e6], 0.2, &lost), hifi([1.4e6, 1.8e6], 0.4, &[])].concat());
    let ran =
        bench.run("play hifi.u8 -f vhs --rate 10M --audio out.wav --report report.json").exits(3).says("PAL");
    let played = bench.played(ran);
    let seconds = |bytes: usize| bytes as f64 / 4.0 / 48e3;
    let listed: Vec<Range<f64>> = played
        .damaged()
        .iter()
        .map(|&(offset, length, _)| seconds(offset)..seconds(offset + length))
        .collect();
    let sound = channel(&bench.read("out.wav"), 0);
    for span in lost {
        let covers =
            |own: &Range<f64>| own.start <= span.start && span.end <= own.end && own.end - span.end < 3e-3;
        assert!(listed.iter().any(covers), "{span:?} is not among {listed:?}");
    }
    assert!(sound[1500..1900].iter().all(|value| value.abs() < 1e-3));
    assert!(tone(&sound[2400..4400], 400.0).1 > 35.0 && tone(&sound[20_000..], 400.0).1 > 35.0);
    bench.run("verify report.json").says("out.wav is as its report says");
}

#[test]
fn a_sudden_loud_noise_is_no_loss_of_carrier() {
    let bench = Bench::new();
    let noise = random_bytes(4, 10_000);
    let strike = |time: f64| {
        f64::from(noise[(time * 44_100.0) as usize] as i8) / 400.0 * (-150.0 * (time % 0.043)).exp()
    };
    bench.write("in.wav", wav(0.2, |time| [strike(time), 0.0]));
    let deck = set(&format!("input.fields=11 {ONLY_SOUND}"));
    bench.run(&format!("record bars -f hi8 -o sound.u8 --rate 10M --audio in.wav {deck}")).exits(0);
    bench.run("play sound.u8 -f hi8 --rate 10M --audio out.wav").exits(0);
}

#[test]
fn what_cannot_play_without_a_picture_is_refused_with_a_reason() {
    let bench = Bench::new();
    bench.write("hifi.u8", hifi([1.3e6, 1.7e6], 0.02, &[]));
    let play = |options: &str| bench.run(&format!("play hifi.u8 {options}"));
    play("-f vhs --audio out.wav").exits(1).says("no carrier").says("--rate");
    play("-f vhs").exits(2).says("--output");
    play("--audio out.wav").exits(2).says("give -f");
    play("-f id1 --audio out.wav").exits(2).says("give -o");
    play("-f vhs --audio out.wav --rate 10M --resume").exits(2).says("--resume needs");
    play("-f vhs --audio out.wav --rate 10M --keep-damaged kept.s8").exits(2).says("no tracks");
    play("-f id1 -o out.bin --audio out.wav --hifi hifi.u8").exits(2).says("no picture");
    play("-f vhs -o out.tbc --audio out.wav --hifi none.u8").exits(1).says("none.u8");
    assert_eq!(bench.files(), ["hifi.u8"]);
}

/// Records one pass of a tape as `video.u8` and `hifi.u8`, and as `both.u8`.
fn record_two_captures(bench: &Bench, system: &str, hifi_rate: &str) {
    bench
        .write("in.wav", wav(0.3, |time| [0.3 * sine(400.0 + 500.0 * time, time), 0.1 * sine(1000.0, time)]));
    for (name, rate, heads) in
        [("both", "28M", ""), ("video", "28M", ONLY_PICTURE), ("hifi", hifi_rate, ONLY_SOUND)]
    {
        let deck = set(&format!("input.system={system} input.fields=10 transport.speed_error=0.004 {heads}"));
        bench.run(&format!("record bars -f vhs -o {name}.u8 --rate {rate} --audio in.wav {deck}")).exits(0);
    }
}

#[test]
fn hifi_beside_the_picture_is_in_step_with_it_at_any_rate() {
    for (system, rate) in [("ntsc", 10e6), ("pal", 17.9e6)] {
        let bench = Bench::new();
        record_two_captures(&bench, system, &rate.to_string());
        let late = &bench.read("hifi.u8")[(2e-3 * rate) as usize..];
        bench.write("late.u8", late);
        for (second, options) in
            [("hifi.u8", ""), ("hifi.u8", "--start 1234567"), ("late.u8 --set hifi.delay=2e-3", "")]
        {
            let sounds =
                ["both.u8".into(), format!("video.u8 --hifi-rate {rate} --hifi {second}")].map(|captures| {
                    bench
                        .run(&format!(
                            "play {captures} {options} -f vhs --rate 28M -o out.y4m --audio out.wav --force"
                        ))
                        .exits(0);
                    channel(&bench.read("out.wav"), 0)
                });
            // One sample out of step would be 0.016. The recording's abrupt end rings in the last few.
            let worst = sounds[0]
                .iter()
                .zip(&sounds[1])
                .rev()
                .skip(30)
                .map(|(a, b)| (a - b).abs())
                .fold(0.0, f64::max);
            assert!(
                sounds[0].len() == sounds[1].len() && worst < 0.008,
                "{system} {second} {options}: {worst}"
            );
        }
    }
}

#[test]
fn what_the_second_capture_lacks_or_has_over_is_a_loss_and_parts_give_the_same() {
    let bench = Bench::new();
    record_two_captures(&bench, "ntsc", "10M");
    let mut second = bench.read("hifi.u8");
    second[700_000..1_000_000].fill(128);
    second.resize(second.len() + 11_000_000, 128);
    bench.write("hifi.u8", &second);
    let play = |name: &str, options: &str| {
        let captures = "video.u8 -f vhs --rate 28M --hifi hifi.u8 --hifi-rate 10M --set output.lead=1.5e6";
        bench.run(&format!(
            "play {captures} -o {name}.y4m --audio {name}.wav --report {name}.json --force {options}"
        ))
    };
    play("whole", "").exits(3).says("lacks a carrier for 0.03").says(": 0.06").says("goes on after");
    (1..=3).for_each(|part| drop(play(&part.to_string(), &format!("--part {part}/3"))));
    bench.run("merge 1.json 2.json 3.json -o merged.y4m --report merged.json").exits(3);
    assert!(bench.read("merged.wav") == bench.read("whole.wav"));
    assert_eq!(report(&bench, "merged.json")["notes"], report(&bench, "whole.json")["notes"]);

    bench.write("hifi.u8", &second[1..]);
    play("3", "--part 3/3");
    bench.run("merge 1.json 2.json 3.json -o merged.y4m --force").exits(1).says("another capture");
}

#[test]
fn pcm_is_corrected_by_its_parities_and_the_rest_is_listed() {
    let bench = Bench::new();
    let data = random_bytes(1, 6 * PCM_FIELD);
    // A block is 214 cells.
    bench.record("video8-pcm", &data, "tape.s8", &set("dropouts.at=[[1,5000,2000],[3,20000,300]]"));
    let played = bench.play("video8-pcm", "tape.s8");
    played.is_exactly(&data, "ten blocks lost");
    assert!(played.report["summary"]["corrected_bytes"].as_u64() > Some(100));
    bench.record("video8-pcm", &data, "tape.s8", &set("dropouts.at=1,5000,9000 dropouts.lost_tracks=3,4"));
    let played = bench.play("video8-pcm", "tape.s8");
    played.is_honest_about(&data, "42 blocks and two fields lost");
    assert!(played.damaged().contains(&(3 * PCM_FIELD, 2 * PCM_FIELD, "missing")));
    for seed in 0..3 {
        bench.record("video8-pcm", &data, "tape.s8", &format!("--tape worn --seed {seed}"));
        bench.play("video8-pcm", "tape.s8").is_honest_about(&data, "a worn tape");
    }
}

#[test]
fn the_sync_of_pcm_is_found_whatever_it_is() {
    let bench = Bench::new();
    let data = random_bytes(2, 2 * PCM_FIELD);
    for (cells, words) in [("111110", "the bits 110"), ("100010", "breaks the rules")] {
        bench.record("video8-pcm", &data, "tape.s8", &format!("--set frame.sync={cells}"));
        let played = bench.play("video8-pcm", "tape.s8");
        played.is_exactly(&data, cells);
        played.ran.says(words).says("provisional");
    }
}

#[test]
fn pcm_that_is_all_zeros_is_listed_or_read_by_its_transitions() {
    let bench = Bench::new();
    let data = [random_bytes(3, 2 * PCM_FIELD), vec![0; 4 * PCM_FIELD]].concat();
    bench.record("video8-pcm", &data, "tape.s8", "");
    let played = bench.play("video8-pcm", "tape.s8");
    let is_listed = played.ran.status == 3 && played.data.starts_with(&data[..2 * PCM_FIELD]);
    assert!(played.data == data || is_listed, "{}", played.ran.stderr);
    bench.play("video8-pcm", "tape.s8 --set acquire.transitions=any").is_exactly(&data, "sparse");
}

#[test]
fn sound_comes_back_from_pcm_and_lost_samples_are_concealed() {
    let bench = Bench::new();
    // `tone` takes the rate for 48 kHz.
    let scale = 9e6 / 286.0 / 48e3;
    bench.write(
        "in.wav",
        wav(0.1, |time| [0.5 * sine(400.0 * scale, time), 0.01 * sine(1000.0 * scale, time)]),
    );
    for (faults, status) in [("", 0), ("dropouts.at=2,5000,9000", 3)] {
        bench.run(&format!("record in.wav -f video8-pcm -o tape.s8 --force {}", set(faults))).exits(0);
        bench
            .run("play tape.s8 -f video8-pcm -o out.bin --audio out.wav --force")
            .exits(status)
            .says("a guess");
        for (index, hertz, expected) in [(0, 400.0, 0.5), (1, 1000.0, 0.01)] {
            let (amplitude, db) = tone_in(&bench, index, hertz);
            assert!(
                decibels(amplitude / expected).abs() < 0.3 && db > 30.0,
                "{faults}: {amplitude}, {db} dB"
            );
        }
    }
}

#[test]
#[ignore = "needs ../shared"]
fn independent_hifi_gives_its_two_tones() {
    let bench = Bench::new();
    bench.write(
        "hifi.u8",
        std::fs::read(repository().join("../shared/captures/field/vhs-hifi-alone.u8")).unwrap(),
    );
    bench.run("play hifi.u8 -f vhs --rate 20M --audio out.wav").exits(0);
    let tones = [tone_in(&bench, 0, 400.0), tone_in(&bench, 1, 1000.0)];
    assert!(tones.iter().all(|&(amplitude, db)| amplitude > 0.2 && db > 35.0), "{tones:?}");
}

#[test]
#[ignore = "needs hifi-decode on the PATH"]
fn hifi_decode_gives_the_same_levels() {
    const STEP: f64 = 0.3;
    let tones =
        [400.0, 2000.0, 10_000.0].map(|hertz| [-40.0, -30.0, -20.0, -10.0, 0.0].map(|db| (hertz, db)));
    let tones = tones.as_flattened();
    for (format, system, flag) in [("vhs", "pal", "--pal"), ("hi8", "ntsc", "--8mm")] {
        let bench = Bench::new();
        let frame = |time: f64| {
            let (hertz, db) = tones[((time / STEP) as usize).min(tones.len() - 1)];
            [10f64.powf(db / 20.0) * sine(hertz, time); 2]
        };
        bench.write("in.wav", wav(5.6, frame));
        let fields = if system == "pal" { 230 } else { 276 };
        let deck = set(&format!("input.system={system} input.fields={fields} {ONLY_SOUND}"));
        bench.run(&format!("record bars -f {format} -o hifi.u8 --rate 10M --audio in.wav {deck}")).exits(0);
        bench.run(&format!("play hifi.u8 -f {format} --rate 10M --audio ours.wav")).exits(0);
        // Its spectral gate would take a steady tone for noise.
        let line = format!("-f 10 -t 1 {flag} --NR_spectral_amount 0 hifi.u8 theirs.wav");
        let ran =
            Command::new("hifi-decode").args(line.split(' ')).current_dir(bench.path("")).output().unwrap();
        assert!(ran.status.success(), "{}", String::from_utf8_lossy(&ran.stderr));
        for index in 0..2 {
            let sounds = ["ours.wav", "theirs.wav"].map(|name| channel(&bench.read(name), index));
            let differences = tones.iter().zip(1..).map(|(&(hertz, _), step)| {
                let end = ((f64::from(step) * STEP - 0.02) * 48e3) as usize;
                let [ours, theirs] = sounds.each_ref().map(|sound| tone(&sound[end - 480..end], hertz).0);
                decibels(ours / theirs)
            });
            let differences: Vec<f64> = differences.collect();
            println!("{format}, channel {index}: {differences:.2?}");
            // The last tone would need twice the deviation that 8 mm has, so it is no tone on the tape.
            let recordable = tones.len() - usize::from(format == "hi8");
            assert!(differences[..recordable].iter().all(|db| db.abs() < 1.0));
        }
    }
}

#[test]
fn a_gap_in_the_carriers_does_not_move_their_measured_frequencies() {
    let bench = Bench::new();
    bench.run("record bars -f vhs -o tape.u8 --set input.fields=4").exits(0);
    let mut tape = bench.read("tape.u8");
    // Three milliseconds of the second field.
    tape[1_000_000..1_120_000].fill(128);
    bench.write("tape.u8", tape);
    bench.run("play tape.u8 -f vhs -o out.y4m --report report.json").exits(3);
    let report = report(&bench, "report.json");
    let fields = report["tracks"].as_array().unwrap();
    assert_eq!(fields.len(), 4);
    for field in fields {
        for (carrier, nominal) in [1.3e6, 1.7e6].into_iter().enumerate() {
            let hertz = field["carriers_hz"]["sound"][carrier].as_f64().unwrap();
            // A field holds no whole number of the tone's cycles, which moves the mean by up to 3 kHz.
            assert!((hertz - nominal).abs() < 5e3, "{field}");
        }
    }
}
