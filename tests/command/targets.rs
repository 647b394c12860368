//! Other targets than PR4, the detectors that follow them, and soft output from a program.

use std::fs;

use crate::support::{Bench, TRACK, random_bytes, repository, set};

/// The bit errors of each contender of a comparison.
fn errors(bench: &Bench, options: &str) -> Vec<f64> {
    let text = bench.run(&format!("compare --csv - {options}")).exits(0).text();
    let mut rows = text.lines().map(|line| line.split(','));
    let column = rows.next().unwrap().position(|name| name == "errors").unwrap();
    rows.map(|mut fields| fields.nth(column).unwrap().parse().unwrap()).collect()
}

fn copy_example(bench: &Bench, name: &str) {
    fs::copy(repository().join("examples").join(name), bench.path(name)).unwrap();
}

#[test]
fn a_worn_tape_plays_with_each_target_and_each_detector_that_takes_it() {
    let bench = Bench::new();
    let data = random_bytes(1, 4 * TRACK);
    bench.record("id1", &data, "tape.s8", "--tape worn");
    for (target, detector) in [
        ("pr4", "viterbi"),
        ("epr4", "epr4"),
        ("e2pr4", "npml"),
        ("-5,-4,3,4,2", "soft"),
        ("gpr", "dfe"),
        ("gpr3", "pdnp"),
        ("gpr9", "viterbi"),
    ] {
        let options = format!("tape.s8 --effort fast --detector {detector} --set channel.target={target}");
        bench.play("id1", &options).is_exactly(&data, &options);
    }
}

#[test]
fn precoded_scans_and_blind_frames_play_with_a_fitted_target() {
    let bench = Bench::new();
    let data = random_bytes(2, 8 * 4356);
    bench.record("dcrsi", &data, "scans.s8", &crate::dcrsi::short_zones());
    bench.play("dcrsi", "scans.s8 --set channel.target=gpr").is_exactly(&data, "dcrsi");

    let data = random_bytes(3, 48 * 512);
    bench.write("data", &data);
    ["qic.toml", "qic-record.toml"].into_iter().for_each(|name| copy_example(&bench, name));
    bench.run("run qic-record.toml data -o frames.s8 --set transport.gap=3000").exits(0);
    for target in ["epr4", "gpr"] {
        let line = format!(
            "run qic.toml frames.s8 -o - --effort fast --detector viterbi --set channel.target={target}"
        );
        assert!(bench.run(&line).exits(0).stdout == data, "{target}");
    }
}

#[test]
fn further_attempts_follow_the_target_and_one_that_suits_no_tape_passes_off_nothing() {
    let bench = Bench::new();
    let data = random_bytes(4, 4 * TRACK);
    bench.record("id1", &data, "tape.s8", &set("noise.snr_db=9.5 head.pw50=2"));
    let options = "tape.s8 --detector viterbi --set channel.target=gpr";
    assert_eq!(bench.play("id1", &format!("{options} --effort fast")).ran.status, 3);
    bench.play("id1", options).is_exactly(&data, options);

    let played = bench.play("id1", "tape.s8 --effort fast --detector viterbi --set channel.target=1,1");
    assert!(played.ran.status == 1 || !played.damaged().is_empty(), "{}", played.ran.stderr);
}

#[test]
fn at_a_high_density_a_longer_target_gains() {
    let bench = Bench::new();
    let [pr4, epr4, gpr] = ["pr4", "epr4", "gpr"].map(|target| {
        let tape = "--bytes 144432 --sweep noise.snr_db=11.5 --set head.pw50=2.2";
        errors(&bench, &format!("{tape} --detector viterbi --set channel.target={target}"))[0]
    });
    assert!(pr4 > 1.5 * epr4 && epr4 > gpr && gpr > 20.0, "{pr4} {epr4} {gpr}");
}

#[test]
fn pdnp_halves_the_errors_of_jitter_and_loses_nothing_in_white_noise() {
    let bench = Bench::new();
    let jitter = errors(&bench, "--sweep tape.jitter=0.14 --detector npml,pdnp");
    assert!(jitter[1] > 100.0 && 2.0 * jitter[1] <= jitter[0], "{jitter:?}");
    let white = errors(&bench, "--sweep noise.snr_db=10 --detector npml,pdnp");
    assert!(white[1] > 100.0 && white[1] <= 1.03 * white[0], "{white:?}");
}

#[test]
fn a_target_that_cannot_be_is_wrong_usage() {
    let bench = Bench::new();
    bench.record("id1", &[1], "tape.s8", "");
    for (options, words) in [
        ("--set channel.target=epr4", "--detector viterbi"),
        (
            "--set channel.target=gpr --detector threshold",
            "`threshold` cannot take cells with the target gpr5",
        ),
        ("--set channel.target=e2pr4 --detector epr4", "--detector viterbi"),
        ("--set retry.attempts=channel.target=gpr", "--detector viterbi"),
        ("--set channel.target=pr5", "`pr5` is not"),
        ("--set channel.target=gpr10", "2 to 9 taps"),
        ("--set channel.target=1,NaN", "must add up to"),
        ("--set channel.target=1e30,1", "must add up to"),
        ("--set channel.target=0,1", "first tap"),
    ] {
        bench.run(&format!("play tape.s8 -f id1 -o out {options}")).exits(2).says(words);
    }
    copy_example(&bench, "floppy-mfm.toml");
    bench.run("run floppy-mfm.toml tape.s8 -o out --set channel.target=epr4").exits(2).says("sparse");
}

const LORENTZIAN: &str = r#"
version = 1
connections = ["input -> packets -> tape -> transport -> head -> noise -> channel -> detector -> end"]

[blocks]
input = { type = "byte_source" }
packets = { type = "pack_bits", span = 8192, overlap = 0 }
tape = { type = "magnetize" }
transport = { type = "transport", samples_per_bit = 2, flutter = 0, gap = 256 }
head = { type = "read_head", gap = 0, resonance = 100, low_cut = 0 }
noise = { type = "noise" }
channel = { type = "perfect_clock", target = "gpr" }
detector = { type = "viterbi" }
end = { type = "discard" }
"#;

#[test]
fn a_perfect_clock_gives_one_bit_for_each_written_one_and_refuses_flutter() {
    let bench = Bench::new();
    let bits: Vec<u8> = random_bytes(5, 30_000).iter().map(|byte| byte & 1).collect();
    bench.write("bits", &bits);
    bench.write("graph.toml", LORENTZIAN);
    bench.run("run graph.toml bits --tap detector=read").exits(0);
    assert!(bench.read("read.sigmf-data") == bits);
    bench.run("run graph.toml bits --set transport.flutter=0.001").exits(1).says("steady speed");
}

#[test]
#[cfg(unix)]
fn a_soft_program_answers_with_llrs_and_never_with_nan() {
    let bench = Bench::new();
    let bits: Vec<u8> = random_bytes(6, 2000).iter().map(|byte| byte & 1).collect();
    bench.write("bits", &bits);
    // With a target of one tap, each cell is its own LLR. The first packet is the only one.
    let graph = "version = 1\nconnections = ['input -> packets -> channel -> detector -> end']\n[blocks]\n\
        input = { type = 'byte_source' }\npackets = { type = 'pack_bits' }\nend = { type = 'discard' }\n\
        channel = { type = 'ideal_channel', target = '1', snr_db = 30 }\n\
        detector = { type = 'program', soft = true, command = 'sh detector.sh' }\n";
    bench.write("graph.toml", graph);
    bench.write("detector.sh", "dd bs=1 count=4 of=count 2>log; dd bs=1 count=8000 2>log");
    bench.run("run graph.toml bits --allow-programs --tap detector=read").exits(0);
    assert!(bench.read("read.sigmf-data") == bits);

    bench.write("answer", f32::NAN.to_le_bytes().repeat(bits.len()));
    bench.write("detector.sh", "cat answer");
    bench.run("run graph.toml bits --allow-programs").exits(1).says("NaN");
    bench.write("answer", 1f32.to_le_bytes().repeat(bits.len() + 1));
    bench.run("run graph.toml bits --allow-programs").exits(1).says("more than one value");
}
