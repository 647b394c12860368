//! The control track, DCRsi's longitudinal track, and the annotation track.

use crate::support::{Bench, Played, random_bytes, repository, set, sweep};

/// The rows, without their places.
fn rows(played: &Played) -> Vec<String> {
    played.ran.text().lines().skip(1).map(|row| row.splitn(3, ',').nth(2).unwrap().to_owned()).collect()
}

/// A head's pulses or a level, of either polarity, at several rates and speeds.
fn deck(seed: u64) -> String {
    let (tape, rate) = (["worn", "write"][seed as usize % 2], [3.0, 7.8, 60.0][seed as usize % 3]);
    // At 20 dB, a level loses one word in some thousands.
    let snr_db = [20, 23][seed as usize % 2];
    let settings = format!(
        "adc.invert={} adc.level=0.3 noise.snr_db={snr_db} transport.samples_per_bit={rate} transport.flutter=0.03 transport.flutter_period=3000",
        seed / 2 % 2
    );
    format!("--seed {seed} --tape {tape} {}", set(&settings))
}

#[test]
fn servo_words_play_at_any_rate_as_pulses_or_a_level() {
    sweep(12, |seed| {
        let bench = Bench::new();
        let first = [0, 128, (1 << 23) - 700][seed as usize / 4 % 3];
        let words: Vec<String> =
            (first..first + 600).map(|number| format!("{number},{}", seed % 16)).collect();
        bench.record("control-track", words.join("\n").as_bytes(), "track.s16", &deck(seed));
        let played = bench.play("control-track", "track.s16");
        let expected: Vec<String> = words.iter().map(|word| format!("{word},true,true")).collect();
        assert!(played.ran.status == 0 && rows(&played) == expected, "{}\n{}", deck(seed), played.ran.stderr);
    });
}

fn servo_words(numbers: impl Iterator<Item = u32>) -> Vec<String> {
    numbers.map(|number| format!("{number},3")).collect()
}

fn all_verified(words: &[String]) -> Vec<String> {
    words.iter().map(|word| format!("{word},true,true")).collect()
}

#[test]
fn the_numbers_settle_the_bit_order() {
    let bench = Bench::new();
    // The first two read alike in both orders, and the pair after them is too short to prove one.
    let words = servo_words([(1 << 23) - 1, 0, 50, 51].into_iter().chain((100..128).rev()).chain(128..200));
    for (order, basis) in [("lsb", "confirmed"), ("msb", "found")] {
        let options = format!("--tape worn --set frame.bit_order={order}");
        bench.record("control-track", words.join("\n").as_bytes(), "track.wav", &options);
        let played = bench.play("control-track", "track.wav");
        assert_eq!(rows(&played), all_verified(&words));
        assert_eq!((played.ran.status, played.basis_of("servo_bit_order")), (0, Some(basis)));
    }
    // 50 in 23 bits and 3 in four, each from its other end.
    let forced = bench.play("control-track", "track.wav --set deframe.bit_order=lsb");
    assert_eq!((forced.ran.status, &rows(&forced)[2][..]), (3, "2490368,12,true,false"));
}

#[test]
fn a_tape_may_change_its_bit_order_and_two_words_prove_none() {
    let (bench, words) = (Bench::new(), servo_words(128..160));
    let record = |words: &[String], order: &str| {
        let options = format!("--set frame.bit_order={order}");
        bench.record("control-track", words.join("\n").as_bytes(), "track.s16", &options)
    };
    bench.write("both.s16", [record(&words, "msb"), record(&words, "lsb")].concat());
    let played = bench.play("control-track", "both.s16");
    // The splice takes the sync of one word.
    assert_eq!(rows(&played), [all_verified(&words), all_verified(&words[1..])].concat());

    record(&words[..2], "msb");
    bench.play("control-track", "track.s16").ran.exits(3).says("deframe.bit_order=msb");
    let given = bench.play("control-track", "track.s16 --set deframe.bit_order=msb");
    assert_eq!(rows(&given), all_verified(&words[..2]));
}

#[test]
fn the_square_wave_gives_a_row_a_cycle() {
    let bench = Bench::new();
    bench.record(
        "control-track",
        "square\n".repeat(300).as_bytes(),
        "track.wav",
        "--set transport.bit_rate=2048",
    );
    let played = bench.play("control-track", "track.wav");
    assert_eq!(rows(&played), ["square,,,true"; 300]);
    let times = played.column("tracks", "time_s");
    assert!(((times[256].as_f64().unwrap() - times[0].as_f64().unwrap()) - 0.5).abs() < 1e-3);
}

#[test]
fn a_word_out_of_sequence_and_a_dropout_are_listed() {
    let bench = Bench::new();
    bench.record(
        "control-track",
        b"1\n2\n3\n77\n5\n6\n7\n8\n9\n10",
        "track.wav",
        &set("dropouts.at=0,930,60"),
    );
    let played = bench.play("control-track", "track.wav");
    assert_eq!((played.ran.status, &rows(&played)[3]), (3, &"77,0,true,false".to_owned()));
    assert_eq!(played.column("damaged", "state"), ["unverified", "missing"]);
}

#[test]
fn search_blocks_play_and_can_be_recorded_again() {
    sweep(6, |seed| {
        let bench = Bench::new();
        let data = |n: u64| random_bytes(n, 5).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let table: String = (0..100)
            .map(|n| format!("{},{},0x{}\n", 20_000 + 384 * n, 45_296_789 + 125 * n, data(n)))
            .collect();
        let first = bench.record("dcrsi-longitudinal", table.as_bytes(), "track.s16", &deck(seed));
        let played = bench.play("dcrsi-longitudinal", "track.s16");
        let found = rows(&played);
        assert_eq!((played.ran.status, found.len()), (0, 100), "{}", deck(seed));
        assert_eq!(found[0], format!("1,0,20000,user,45296789,,2,system,0x{},true,true", data(0)));
        assert_eq!(found[26], format!("3,4,29984,user,45300039,,2,user log,0x{},true,true", data(26)));
        assert!(first == bench.record("dcrsi-longitudinal", &played.data, "again.s16", &deck(seed)));
    });
    let bench = Bench::new();
    bench.record(
        "dcrsi-longitudinal",
        b"address,zone,zone_address,recorder\n7,countdown,107,5",
        "zone.wav",
        "",
    );
    assert_eq!(
        rows(&bench.play("dcrsi-longitudinal", "zone.wav")),
        ["1,0,7,countdown,,107,5,system,0x0000000000,true,true"]
    );
}

fn bench_with_example(name: &str) -> Bench {
    let bench = Bench::new();
    bench.write("example.toml", std::fs::read(repository().join("examples").join(name)).unwrap());
    bench
}

#[test]
fn the_annotation_example_reads_manchester_of_either_polarity() {
    let (bench, data) =
        (bench_with_example("annotation-data.toml"), [&[0xEB, 0x90], &random_bytes(1, 3000)[..]].concat());
    bench.write("data", [&[0x55, 0x33], &data[..]].concat());
    let graph = bench
        .run("graph control-track --record")
        .text()
        .replace("parse -> frame", "frame")
        .replace("control_track_frame", "manchester_encode");
    bench.write("record.toml", graph.replace("[blocks.parse]\ntype = \"control_track_parse\"", ""));
    for invert in [0, 1] {
        bench
            .run(&format!("run record.toml data -o track.wav --force --tape worn --set adc.invert={invert}"))
            .exits(0);
        assert!(bench.run("run example.toml track.wav -o -").exits(0).stdout == data);
    }
}

#[test]
fn the_annotation_example_writes_voice_to_wav() {
    let bench = bench_with_example("annotation-voice.toml");
    let tone =
        |frequency: f64, n: i32| 40.0 * (std::f64::consts::TAU * frequency * f64::from(n) / 160e3).sin();
    bench.write(
        "track.s8",
        (0..160_000).map(|n| (tone(400.0, n) + tone(15_300.0, n)).round() as i8 as u8).collect::<Vec<_>>(),
    );
    bench.run("run example.toml track.s8 --rate 160k -o voice.wav").exits(0);
    let wav = bench.read("voice.wav");
    assert_eq!(wav[60..64], 16_000u32.to_le_bytes());
    let peak = wav[80..].as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).max().unwrap();
    assert!(wav.len() > 31_000 && (peak - 40 * 256).abs() < 300, "{peak}");
}
