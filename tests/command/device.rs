//! Digitizers and DACs, through the real SoapySDR library and a device of our own.

use std::f64::consts::PI;

use crate::plugin::with_replay_device;
use crate::support::{Bench, Played, Ran, TRACK, random_bytes, set};

fn run(bench: &Bench, line: &str) -> Ran {
    Ran::new(line, with_replay_device(&mut bench.command(line)).output().unwrap())
}

fn play(bench: &Bench, args: &str, options: &str) -> Played {
    bench.played(run(
        bench,
        &format!("play --device driver=replay,{args} -o - --report report.json --force {options}"),
    ))
}

fn samples(bytes: &[u8]) -> Vec<i16> {
    bytes.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect()
}

/// What a receiver tuned to a quarter of the rate makes of real samples: complex ones at half the rate.
fn as_complex(tape: &[u8]) -> Vec<u8> {
    let samples: Vec<f64> = tape.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair).into()).collect();
    let quadrature = |n: usize| {
        let tap = |k: isize| 2.0 / (PI * k as f64) * (PI * k as f64 / 256.0).cos().powi(2);
        (-127..=127)
            .step_by(2)
            .map(|k| tap(k) * samples.get(n.wrapping_add_signed(-k)).unwrap_or(&0.0))
            .sum::<f64>()
    };
    let pair = |n: usize| {
        [samples[n], quadrature(n)]
            .map(|part| (if n.is_multiple_of(4) { part } else { -part } as i16).to_le_bytes())
    };
    (0..samples.len()).step_by(2).flat_map(pair).flatten().collect()
}

#[test]
fn a_capture_plays_exactly_as_real_and_as_complex_samples() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    let tape = bench.record("id1", &data, "tape.s16", &set("adc.level=0.15"));
    bench.write("complex", as_complex(&tape));
    let duration = format!("--duration {}", (tape.len() / 2 - 100) as f64 / 40e6);
    let settings = "--rate 40M --gain -3.5 --antenna b --channel 1";
    let played = play(&bench, "file=tape.s16,log=log,timeouts=5", &format!("{duration} {settings}"));
    played.is_exactly(&data, "");
    assert!(bench.read("log").starts_with(b"antenna B\ngain -3.5\nchannel 1\n"));
    assert_eq!(
        (&played.report["sample_rate_hz"], &played.report["gaps"]),
        (&40e6.into(), &serde_json::json!([]))
    );
    play(&bench, "file=tape.s16,float=1", &duration).is_exactly(&data, "");
    for float in 0..2 {
        let played = play(
            &bench,
            &format!("file=complex,complex=1,float={float}"),
            &format!("{duration} -f id1 --rate 20M --frequency 10M"),
        );
        played.is_exactly(&data, "");
        assert_eq!(played.report["sample_rate_hz"], 40e6);
    }
    assert!(run(&bench, "devices").exits(0).text().contains("driver=replay  A file, replayed"));
}

#[test]
fn overflows_are_listed_with_a_clock_and_without_and_the_saved_capture_knows_them() {
    for (format, clock) in [("id1", 1), ("id1", 0), ("mil2179", 1)] {
        let (bench, data) = (Bench::new(), random_bytes(2, 16 * TRACK));
        let period = bench.record(format, &data, "tape.s16", "").len() / 2 / 16;
        // One that the codes correct, one of exactly a track, and a long one.
        let overflows = format!(
            "{}:900/{}:{period}/{}:{}",
            period * 5 / 2,
            period * 11 / 2,
            period * 19 / 2,
            period * 3 + 7777
        );
        let args = format!("file=tape.s16,overflows={overflows},timeouts=7,clock={clock}");
        let played = play(&bench, &args, &format!("-f {format} --save-raw raw --set capture.timeout=0.3"));
        assert_eq!(played.column("gaps", "length_known"), [clock == 1; 3]);
        assert_eq!(played.report["gaps"][1]["cause"], "the device overflowed");
        played.is_honest_about(&data, &args);
        let lost: Vec<usize> = played
            .damaged()
            .iter()
            .flat_map(|&(offset, length, _)| offset / TRACK..(offset + length).div_ceil(TRACK))
            .collect();
        assert_eq!((played.data.len(), lost), (data.len(), vec![5, 6, 9, 10, 11, 12]), "{args}");
        let again = bench.play(format, "raw.sigmf-meta");
        assert!(again.data == played.data && again.report["gaps"] == played.report["gaps"]);
    }
}

#[test]
fn time_stamps_insert_samples_only_once_they_have_proved_true() {
    let bench = Bench::new();
    let data = random_bytes(9, 4 * TRACK);
    let tape = bench.record("id1", &data, "tape.s16", "");
    let options = format!("-f id1 --save-raw raw --duration {}", (tape.len() / 2) as f64 / 40e6);
    for buffer in [32_768, 131_072, 100_000] {
        let played = play(&bench, &format!("file=tape.s16,bytes={buffer}"), &options);
        played.is_exactly(&data, "");
        assert!(played.column("gaps", "sample").is_empty() && bench.read("raw.sigmf-data") == tape);
        played.ran.says("not believed");
    }
    let played = play(&bench, "file=tape.s16,silent=1,overflows=1500000:900", &options);
    played.is_exactly(&data, "");
    assert_eq!(played.column("gaps", "samples"), [900]);
}

#[test]
fn the_driver_s_full_scale_is_taken_and_its_gain_is_read_back() {
    let bench = Bench::new();
    let data = random_bytes(10, 4 * TRACK);
    let tape = samples(&bench.record("id1", &data, "tape.s16", ""));
    let options = format!("-f id1 --gain 7 --save-raw raw --duration {}", tape.len() as f64 / 40e6);
    let played = play(&bench, "file=tape.s16,scale=2048,steps=3", &options);
    played.is_exactly(&data, "");
    played.ran.says("a gain of 6 dB, not the 7");
    let saved = samples(&bench.read("raw.sigmf-data"));
    assert!(saved.len() == tape.len() && saved.iter().zip(tape).all(|(saved, own)| saved.abs_diff(own) < 16));
}

#[test]
fn without_addresses_or_a_clock_an_overflow_starts_a_segment() {
    let (bench, data) = (Bench::new(), random_bytes(3, 12 * TRACK));
    let period = bench.record("mil2179", &data, "tape.s16", "").len() / 2 / 12;
    let played = play(
        &bench,
        &format!("file=tape.s16,clock=0,overflows={}:{}", 4 * period, 3 * period),
        "-f mil2179 --set capture.timeout=0.3",
    );
    played.is_honest_about(&[&data[..5 * TRACK], &data[7 * TRACK..]].concat(), "");
    assert_eq!(
        (played.damaged(), played.column("segments", "offset").len()),
        (vec![(4 * TRACK, TRACK, "missing")], 2)
    );
    // With a clock, so does one that is too long to count tracks across.
    let args = format!("file=tape.s16,repeat=1,overflows={}:{}", 4 * period, 75 * period);
    let duration = (84 * period) as f64 / 40e6;
    let played = play(&bench, &args, &format!("-f mil2179 --set order.counter=false --duration {duration}"));
    assert_eq!(played.damaged(), [(4 * TRACK, 75 * TRACK, "missing")]);
    assert_eq!(played.column("segments", "offset"), [0, 79 * TRACK]);
}

#[test]
fn a_device_that_goes_away_ends_the_run_with_what_it_gave() {
    let (bench, data) = (Bench::new(), random_bytes(4, 8 * TRACK));
    let samples = bench.record("id1", &data, "tape.s16", "").len() / 2;
    let played = play(&bench, &format!("file=tape.s16,unplug={}", samples * 9 / 16), "-f id1");
    played.is_honest_about(&data[..5 * TRACK], "");
    assert_eq!(
        (played.damaged(), &played.report["summary"]["cut_short"]),
        (vec![(4 * TRACK, TRACK, "partial")], &true.into())
    );
    played.ran.says("still plugged in");
    let played = play(&bench, "file=tape.s16", "-f id1 --set capture.timeout=0.2");
    assert!(played.ran.exits(3).says("gave no samples").stdout == data);
    for (args, options, words) in [
        ("file=none", "", "no such file"),
        ("file=tape.s16", "--channel 2", "no channel 2"),
        ("file=tape.s16", "--rate 200M", "The nearest is 100000000"),
        ("file=tape.s16", "--gain 41", "only -10 to 40 dB"),
        ("file=tape.s16", "--antenna C", "only A, B"),
        ("file=tape.s16", "--samples complex", "no such samples"),
        ("file=tape.s16,complex=1", "--frequency 1G", "--frequency"),
        ("driver=other", "", "tapeflow devices"),
    ] {
        play(&bench, args, options).ran.exits(1).says(words);
    }
}

#[test]
#[cfg(unix)]
fn ctrl_c_ends_an_endless_device_with_all_that_it_gave() {
    let (bench, data) = (Bench::new(), random_bytes(7, 4 * TRACK));
    bench.record("id1", &data, "tape.s16", "");
    let mut command = bench.command(
        "play --device driver=replay,file=tape.s16,repeat=1,paced=600 --rate 8M -f id1 -o out --save-raw raw",
    );
    let child = with_replay_device(&mut command).stderr(std::process::Stdio::piped()).spawn().unwrap();
    crate::support::wait_until(|| bench.path("out.partial").metadata().is_ok_and(|file| file.len() > 0));
    crate::live::press_ctrl_c(&child);
    assert!(matches!(Ran::new("", child.wait_with_output().unwrap()).status, 0 | 3));
    assert!(
        bench.read("out").starts_with(&data[..TRACK])
            && bench.play("id1", "raw.sigmf-meta").data == bench.read("out")
    );
}

#[test]
fn what_a_dac_is_sent_plays_back_and_running_dry_is_a_failure() {
    let (bench, data) = (Bench::new(), random_bytes(5, 4 * TRACK));
    let write_signal = bench.record("id1", &data, "write.s16", "--tape write --rate 50M");
    for kind in ["", ",complex=1,float=1", ",eager=2000000"] {
        run(
            &bench,
            &format!("record data -f id1 --rate 50M --gain 2 --device driver=replay,file=sent.s16{kind}"),
        )
        .exits(0);
        assert!(bench.read("sent.s16").starts_with(&write_signal));
        bench.play("id1", "sent.s16").is_exactly(&data, kind);
    }
    run(&bench, "record data -f id1 --rate 50M --device driver=replay,file=sent.s16,scale=2048").exits(0);
    let sent = samples(&bench.read("sent.s16"));
    assert!(samples(&write_signal).iter().zip(sent).all(|(wanted, sent)| wanted.abs_diff(sent) < 16));
    run(&bench, "record data -f id1 --device driver=replay,file=sent.s16,underflow=99999")
        .exits(1)
        .says("ran dry");
    run(&bench, "record data -f id1 --rate 120M --device driver=replay,file=sent.s16")
        .exits(1)
        .says("The nearest is");
}

#[test]
fn a_recorder_records_from_a_device_shows_its_overflow_and_plays_to_another() {
    let (bench, data) = (Bench::new(), random_bytes(6, 4 * TRACK));
    let samples = bench.record("id1", &data, "tape.s16", "").len() / 2;
    let line = format!(
        "serve media --stdio --device driver=replay,file=tape.s16,overflows=1500000:900,unplug={samples} --sink-device driver=replay,file=sent.s16"
    );
    let mut deck = crate::recorder::Deck::start(with_replay_device(&mut bench.command(&line)));
    deck.run(".RECORD");
    assert_eq!(deck.ask(".HEALTH 1"), "Overflow\nSource Failed\n");
    deck.run(".PLAY");
    bench.play("id1", "sent.s16").is_exactly(&data, "");
}

#[test]
fn a_device_gives_as_many_channels_as_the_format_has() {
    let (bench, data) = (Bench::new(), random_bytes(8, 4 * 65_536));
    let tape = bench.record("vlds32", &data, "tape.sigmf-data", "--sample-type s16");
    bench.write("tape.s16", &tape);
    let frames = tape.len() / 4;
    let options = format!("-f vlds32 --gain 3 --set capture.length={frames}");
    play(&bench, "file=tape.s16,log=log", &options).is_exactly(&data, "");
    assert!(bench.read("log").starts_with(b"gain 3\ngain 3\n"));
    play(&bench, "file=tape.s16", "-f gcr6250").ran.exits(1).says("no channel 8");
    run(&bench, "record data -f vlds32 --device driver=replay,file=sent")
        .exits(2)
        .says("only one can go to a DAC");
}
