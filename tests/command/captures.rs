//! Each container, through the command. The readers' own tests have the odd cases.

use sha2::{Digest, Sha512};

use crate::support::{Bench, TRACK, random_bytes};

#[test]
fn each_container_that_is_written_plays_back() {
    let (bench, data) = (Bench::new(), random_bytes(1, 4 * TRACK));
    let with_rate = ["a.sigmf-data", "b.SIGMF-META", "c.sigmf", "d.wav"];
    for name in ["t.u8", "t.r8", "t.S8", "t.u16", "t.s16", "t.raw", "t.f32", "t.rf", "t.bits"]
        .iter()
        .chain(&with_rate)
    {
        bench.record("id1", &data, name, "--rate 48M");
        let played = bench.play("id1", name);
        played.is_exactly(&data, name);
        assert_eq!(
            played.report["sample_rate_hz"].as_f64(),
            with_rate.contains(name).then_some(48e6),
            "{name}"
        );
    }
    assert_eq!(
        bench.play("id1", "t.u8 --rate 90e6").report["tracks"][0]["time_s"]
            .as_f64()
            .map(|time| (time * 1e6).round()),
        Some(100.0)
    );
}

#[test]
fn pipes_work_at_both_ends() {
    let (bench, data) = (Bench::new(), random_bytes(2, 4 * TRACK));
    let samples = bench.pipe("record - -f id1 -o -", &data).exits(0).stdout;
    assert!(bench.pipe("play - -f id1 -o -", &samples).exits(0).stdout == data);
    let wav = bench.record("id1", &data, "tape.wav", "");
    assert!(bench.pipe("play - -f id1 -o -", &wav).exits(0).stdout == data);
}

#[test]
fn floats_play_in_any_unit() {
    let (bench, data) = (Bench::new(), random_bytes(3, 4 * TRACK));
    let floats = bench.record("id1", &data, "tape.f32", "");
    for unit in [1e-6, 30_000.0] {
        let scaled =
            floats.as_chunks().0.iter().flat_map(|&float| (f32::from_le_bytes(float) * unit).to_le_bytes());
        bench.write("scaled.f32", scaled.collect::<Vec<_>>());
        bench.play("id1", "scaled.f32").is_exactly(&data, "");
    }
}

#[test]
fn short_data_is_padded_to_a_track_set() {
    let bench = Bench::new();
    assert_eq!(bench.record("id1", b"short", "tape.bits", "").len(), 4 * 382_842);
    bench.play("id1", "tape.bits").is_exactly(&[&b"short"[..], &[0; 4 * TRACK - 5]].concat(), "");
}

#[test]
fn the_write_signal_is_the_magnetization() {
    let (bench, data) = (Bench::new(), random_bytes(4, 4 * TRACK));
    let cells = bench.record("id1", &data, "tape.bits", "");
    let signal = bench.record("id1", &data, "write.s8", "--tape write --rate 64M --set transport.gap=0");
    assert_eq!(signal.len(), 4 * cells.len());
    assert!(
        signal
            .chunks(4)
            .zip(&cells)
            .all(|(samples, &cell)| samples == [if cell == 1 { 96 } else { -96i8 as u8 }; 4])
    );
}

#[test]
fn input_with_no_recording_fails_with_its_name_and_the_cause() {
    let bench = Bench::new();
    let tone: Vec<u8> = (0..1_000_000).map(|n| (100.0 * (f64::from(n) * 0.3).sin()) as i8 as u8).collect();
    let noise = random_bytes(5, 1_000_000);
    let foreign: Vec<u8> = noise.windows(3).map(|near| near.iter().map(|byte| byte / 8).sum()).collect();
    let cases: [(&str, &[u8], &str); 12] = [
        ("empty.s8", &[], "empty"),
        ("tiny.s16", &[1, 2, 3], "no recording found"),
        ("silent.u8", &[128; 1_000_000], "silent"),
        ("noise.s8", &noise, "only noise"),
        ("tone.s8", &tone, "sync pattern does not recur"),
        ("foreign.s8", &foreign, "sync pattern does not recur"),
        ("noise.bits", &noise, "no recording found"),
        ("broken.wav", b"RIFF\0\0\0\0WAVEfmt ", "cut short"),
        ("broken.flac", &noise, "FLAC"),
        ("broken.sigmf-meta", b"{\"global\": {}}", "core:datatype"),
        ("broken.sigmf", &noise, "archive"),
        ("unnamed.bin", &noise, "--sample-type"),
    ];
    for (name, content, cause) in cases {
        bench.write(name, content);
        bench.run(&format!("play {name} -f id1 -o out --report report")).exits(1).says(name).says(cause);
    }
    bench.run("play absent.s8 -f id1 -o out").exits(1).says("absent.s8");
    bench.run("record empty.s8 -f id1 -o out.s8").exits(1).says("empty.s8: the input is empty");
    assert_eq!(bench.files().len(), cases.len() + 1, "a failure leaves only its report behind");
}

#[test]
fn a_wav_that_ends_before_its_header_says_is_a_warning_and_a_note() {
    let bench = Bench::new();
    let mut wav = bench.record("id1", &random_bytes(6, 4 * TRACK), "tape.wav", "");
    wav.truncate(wav.len() - 2000);
    bench.write("tape.wav", &wav);
    let played = bench.play("id1", "tape.wav");
    assert!(played.report["notes"][0].as_str().unwrap().contains("the WAV file is cut short"));
    bench.pipe("play - -f id1 -o -", &wav).says("the WAV file is cut short");
    wav[76..80].fill(0xFF);
    assert!(!bench.pipe("play - -f id1 -o -", &wav).stderr.contains("cut short"));
}

#[test]
fn verify_checks_a_sigmf_capture_against_its_own_digest() {
    let bench = Bench::new();
    let mut samples = bench.record("id1", &random_bytes(7, 4 * TRACK), "tape.sigmf-data", "");
    bench.run("verify tape.sigmf-meta").exits(1).says("core:sha512");
    let mut metadata: serde_json::Value = serde_json::from_slice(&bench.read("tape.sigmf-meta")).unwrap();
    let digest: String = Sha512::digest(&samples).iter().map(|byte| format!("{byte:02X}")).collect();
    metadata["global"]["core:sha512"] = digest.into();
    bench.write("tape.sigmf-meta", metadata.to_string());
    bench.run("play tape.sigmf-meta -f id1 -o out --report out.json").exits(0);
    for given in ["tape.sigmf-meta", "tape.sigmf-data", "out.json"] {
        bench.run(&format!("verify {given}")).exits(0).says("is as its metadata says");
    }
    samples[1000] ^= 1;
    bench.write("tape.sigmf-data", samples);
    for given in ["tape.sigmf-meta", "out.json"] {
        bench.run(&format!("verify {given}")).exits(1).says("SHA-512 differs");
    }
    std::fs::remove_file(bench.path("tape.sigmf-data")).unwrap();
    bench.run("verify out.json").exits(0);
}
