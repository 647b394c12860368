//! Captures as users have them: in pieces, oddly named, of the wrong type, or wanted only in part.

use crate::dcrsi::{SCAN, short_zones};
use crate::nine_track::{blocks, image};
use crate::support::{Bench, Ran, TRACK, random_bytes, set};

#[test]
fn a_stretch_is_given_in_samples_seconds_or_addresses() {
    let (bench, data) = (Bench::new(), random_bytes(1, 40 * TRACK));
    let period = bench.record("id1", &data, "tape.wav", "").len() / 2 / 40;
    let seconds = |tracks: f64| tracks * period as f64 / 40e6;
    let (start, length) = (29 * period + period / 2, 3 * period);
    for stretch in [
        format!("{start} --length {length}"),
        format!("{}s --length {}ms", seconds(29.5), 1e3 * seconds(3.0)),
        "@542 --length @3".into(),
        format!("@542 --length {}", length - 1000),
    ] {
        let played = bench.play("id1", &format!("tape.wav --start {stretch}"));
        played.is_exactly(&data[30 * TRACK..33 * TRACK], &stretch);
        assert_eq!(played.report["segments"][0]["sample"].as_u64().unwrap() as usize / period, 30);
    }
    bench.play("id1", "tape.wav --start @900").ran.exits(1).says("no track starts within");
    bench.play("id1", "tape.wav --start 9G").ran.exits(1).says("before the start");
    bench.play("id1", "tape.wav --start soon").ran.exits(2).says("like @512");

    let piped = bench.played(bench.pipe(
        &format!("play - -f id1 --start {start} --length {length} -o - --report report.json --force"),
        &bench.read("tape.wav"),
    ));
    piped.is_honest_about(&data[29 * TRACK..33 * TRACK], "");
    assert_eq!(piped.data.len(), 4 * TRACK);
}

#[test]
fn a_stretch_is_given_by_time_code_or_by_record_numbers() {
    let (bench, data) = (Bench::new(), random_bytes(2, 200 * SCAN));
    bench.record("dcrsi", &data, "tape.s8", &format!("{} --set frame.time_ms=3600000", short_zones()));
    let times = bench.play("dcrsi", "tape.s8").column("tracks", "time_code_ms");
    let [first, end] =
        [3_600_020, 3_600_045].map(|time| times.iter().position(|own| own.as_u64() >= Some(time)).unwrap());
    bench
        .play("dcrsi", "tape.s8 --start 01:00:00.020 --length 0:00.025")
        .is_exactly(&data[first * SCAN..end * SCAN], "");

    let records = blocks(3, &[80, 300, 0, 500, 7]);
    bench.record("gcr6250", &image(&records), "tape.tbin", "");
    bench.play("gcr6250", "tape.tbin --start @1 --length @3").is_exactly(&image(&records[1..4]), "");
}

#[test]
fn a_capture_that_was_split_plays_as_one() {
    let (bench, data) = (Bench::new(), random_bytes(4, 8 * TRACK));
    let tape = bench.record("id1", &data, "tape.s16", "");
    let header = bench.record("id1", &data, "tape.wav", "")[..80].to_vec();
    for (n, piece) in (1..).zip(tape.chunks(tape.len() / 11 / 2 * 2 + 1)) {
        bench.write(&format!("odd.s16.{n}"), piece);
    }
    for (n, piece) in tape.chunks(6_000_000).enumerate() {
        bench.write(&format!("reel7-{n:02}.wav"), [&header, piece].concat());
    }
    for pieces in ["odd.s16.1", "reel7-00.wav", "reel7-02.wav reel7-00.wav reel7-01.wav"] {
        bench.play("id1", &format!("--concat {pieces}")).is_exactly(&data, pieces);
        bench
            .play("id1", &format!("--concat {pieces} --start 5.5M --set output.lead=1e6"))
            .is_exactly(&data[6 * TRACK..], pieces);
    }
    bench.run("play --concat odd.s16.1 -f id1 -o odd.s16.9 --force").exits(2).says("never overwritten");
    std::fs::remove_file(bench.path("odd.s16.5")).unwrap();
    bench.play("id1", "--concat odd.s16.1").ran.exits(1).says("odd.s16.6 does not follow odd.s16.4");
}

#[test]
fn a_wrong_sample_type_is_noticed_and_the_right_one_is_suggested() {
    let bench = Bench::new();
    for right in ["u8", "s8", "u16", "s16", "f32"] {
        let tape = bench.record("id1", &random_bytes(5, 4 * TRACK), &format!("tape.{right}"), "--tape worn");
        bench.write("start.bin", &tape[..200_000]);
        for used in ["u8", "s8", "u16", "s16", "f32"] {
            let said =
                bench.run(&format!("play start.bin -f id1 --sample-type {used} -o - --effort fast")).stderr;
            assert!(
                if used == right {
                    !said.contains("look like")
                } else {
                    said.contains(&format!("Try --sample-type {right}"))
                },
                "{right} as {used}: {said}"
            );
        }
    }
    bench.run("play start.bin --sample-type s8 -o -").exits(1).says("Try --sample-type f32");
}

#[test]
fn odd_names_either_half_of_a_pair_and_a_last_sample_cut_short_all_play() {
    let (bench, data) = (Bench::new(), random_bytes(6, 4 * TRACK));
    let tape = bench.record("id1", &data, "tape.sigmf-data", &set("capture.sample_type=s16"));
    let metadata = String::from_utf8(bench.read("tape.sigmf-meta")).unwrap().replace('\n', "\r\n");
    bench.write(
        "Bände 1.SIGMF-META",
        "\u{FEFF}"
            .encode_utf16()
            .chain(metadata.encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    ["Bände 1.sigmf-data", "Bände 2.S16"]
        .into_iter()
        .for_each(|name| bench.write(name, &tape[..tape.len() - 1]));
    for name in ["Bände 1.SIGMF-META", "Bände 1.sigmf-data", "Bände 2.S16"] {
        assert!(
            Ran::new(name, bench.command("play -f id1 -o -").arg(name).output().unwrap()).exits(0).stdout
                == data
        );
    }
}

#[test]
fn there_are_completions_and_a_man_page() {
    let bench = Bench::new();
    ["bash", "zsh", "fish", "powershell"].into_iter().for_each(|shell| {
        assert!(bench.run(&format!("completions {shell}")).exits(0).text().contains("resume"))
    });
    let page = bench.run("man").exits(0).text();
    assert!(page.contains(".TH tapeflow 1") && page.contains(".SH MERGE") && page.contains("\\-\\-concat"));
}
