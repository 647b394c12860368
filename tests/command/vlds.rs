//! VLDS, in its four formats.

use rand::RngExt;

use crate::range::random_deck;
use crate::support::{Bench, Played, random_bytes, rng, set, sweep};

/// Each with its channels, and the user bytes of a principal block.
const FORMATS: [(&str, usize, usize); 4] =
    [("vlds32", 2, 65_536), ("vlds64", 2, 131_072), ("vlds32e", 1, 32_768), ("vlds64e", 1, 65_536)];

const CAPTURE: &str = "tape.sigmf-data";

/// The data from the first principal block that was found.
fn from_first<'a>(played: &Played, data: &'a [u8], block: usize) -> &'a [u8] {
    let first = played.column("tracks", "address")[0].as_u64().map_or(0, |number| number as usize - 1);
    &data[(first * block).min(data.len())..]
}

#[test]
fn a_sweep_over_the_range_is_exact_with_a_dropout_of_500_samples() {
    sweep(16, |seed| {
        let (bench, mut rng, (format, channels, block)) =
            (Bench::new(), rng(seed), FORMATS[seed as usize % 4]);
        let data = if seed % 3 == 2 { vec![rng.random(); 2 * block] } else { random_bytes(seed, 2 * block) };
        let options = format!("--seed {seed} {}", random_deck(&mut rng));
        let mut tape = bench.record(format, &data, CAPTURE, &options);
        let start = rng.random_range(tape.len() / 2..tape.len() - 1000);
        tape[start..].iter_mut().step_by(channels).take(500).for_each(|sample| *sample = 0);
        bench.write(CAPTURE, tape);
        bench.play(format, CAPTURE).is_exactly(&data, &format!("{format} {options}"));
    });
}

#[test]
fn a_sweep_over_heavy_damage_leaves_no_unlisted_wrong_byte() {
    sweep(8, |seed| {
        let (bench, mut rng, (format, channels, block)) =
            (Bench::new(), rng(seed), FORMATS[(seed + seed / 4 + 2) as usize % 4]);
        let data = random_bytes(seed, 4 * block);
        let harm = match seed % 4 {
            0 => format!("noise.snr_db={:.1} fade.imbalance_db=1 fade.sag=0.1", rng.random_range(10.0..15.0)),
            1 => format!("dropouts.per_track={} dropouts.mean_cells=60", rng.random_range(10..80)),
            2 => format!(
                "dropouts.per_track=2 dropouts.mean_cells=9000 dropouts.lost_tracks={}",
                rng.random_range(0..12 * channels)
            ),
            _ => {
                format!("dropouts.per_track=20 dropouts.depth_db={} noise.snr_db=19", rng.random_range(3..12))
            }
        };
        let options = format!(
            "--seed {seed} {} {}",
            random_deck(&mut rng),
            set(&format!("transport.samples_per_bit=2.6 {harm}"))
        );
        bench.record(format, &data, CAPTURE, &options);
        let played = bench.play(format, CAPTURE);
        if played.ran.status == 1 && seed % 4 == 0 {
            played.ran.says("no recording found");
        } else {
            played.is_honest_about(from_first(&played, &data, block), &format!("{format} {options}"));
        }
    });
}

#[test]
fn a_capture_that_is_cut_or_lacks_samples_is_honest() {
    let (bench, data) = (Bench::new(), random_bytes(1, 6 * 65_536));
    let tape = bench.record("vlds32", &data, CAPTURE, "");
    let frames = tape.len() / 2 / 8;
    let splice = |start: usize, lost: usize| {
        bench.write(CAPTURE, [&tape[..2 * start], &tape[2 * (start + lost)..]].concat());
        let played = bench.play("vlds32", CAPTURE);
        played.is_honest_about(&data, &format!("{lost} lost at {start}"));
        assert_eq!(played.data.len(), data.len(), "{lost} lost at {start}");
    };
    sweep(12, |seed| {
        let lost = [1, 300, frames / 7, frames / 2, frames, frames + 50][seed as usize % 6];
        splice(3 * frames + rng(seed).random_range(0..frames), lost);
    });
    // A second track goes on as the next first one, before that one's label.
    [67, 72, 76].into_iter().for_each(|percent| splice(3 * frames + frames * percent / 100, frames / 2));
    bench.write(CAPTURE, &tape[2 * (2 * frames + 5000 * 5)..2 * (7 * frames + frames / 3)]);
    let played = bench.play("vlds32", CAPTURE);
    played.is_honest_about(&data, "");
    assert!(
        played.data.len() == data.len() && played.damaged().iter().all(|span| span.2 == "partial"),
        "{:?}",
        played.damaged()
    );
}

#[test]
fn the_label_the_numbers_and_the_inserted_bytes_come_back_with_the_channels_swapped() {
    let (bench, data, other) = (Bench::new(), random_bytes(2, 3 * 61_440), random_bytes(3, 3 * 4096));
    bench.write("other", &other);
    let mut tape = bench.record(
        "vlds32",
        &data,
        CAPTURE,
        &format!("--aux other {}", set("frame.label=4660 frame.st_160=true frame.appends_to=900")),
    );
    tape.chunks_mut(2).for_each(<[u8]>::reverse);
    bench.write(CAPTURE, tape);
    let played = bench.play("vlds32", &format!("{CAPTURE} --aux back"));
    played.is_exactly(&data, "");
    assert!(bench.read("back") == other);
    assert_eq!(played.column("tracks", "address"), [901, 902, 903]);
    let recording = &played.report["recordings"][0];
    assert!(
        recording["volume_label"] == 4660
            && recording["cartridge"] == "ST-160"
            && recording["inserted"] == true,
        "{recording}"
    );
    played.ran.says("provisional");
}

#[test]
fn each_format_is_found_by_itself() {
    for (format, _, block) in FORMATS {
        let (bench, data) = (Bench::new(), random_bytes(4, block));
        bench.record(format, &data, CAPTURE, "");
        assert!(
            bench.run(&format!("play {CAPTURE} -o -")).exits(0).says(&format!("playing {format}\n")).stdout
                == data
        );
    }
}

/// The settings that play syncs whose words start with their least significant bit.
fn lsb_syncs() -> String {
    let pattern = "010101010101001100111100100001";
    set(&format!("acquire.pattern={pattern} sync.pattern={pattern} five_six.sync_order=lsb"))
}

#[test]
fn a_sweep_with_the_other_sync_bit_order_is_exact() {
    sweep(2, |seed| {
        let (bench, (format, _, block)) = (Bench::new(), FORMATS[(seed as usize + 2) % 4]);
        let data = random_bytes(seed, block);
        let options = format!("--seed {seed} {} --set frame.sync_order=lsb", random_deck(&mut rng(seed)));
        bench.record(format, &data, CAPTURE, &options);
        bench
            .play(format, &format!("{CAPTURE} {}", lsb_syncs()))
            .is_exactly(&data, &format!("{format} {options}"));
    });
}

#[test]
fn the_sync_bit_order_turns_the_syncs_alone_and_the_wrong_one_verifies_nothing() {
    let (bench, data) = (Bench::new(), random_bytes(6, 32_768));
    let cells = bench.record("vlds32e", &data, "tape.bits", &set("frame.sync_order=lsb"));
    let text: String = cells.iter().take(12_000).map(|cell| cell.to_string()).collect();
    let sync = |last: &str| format!("010101010101001100111100100001{last}");
    let zones = ["100111", "101011", "101101", "101110"].map(|last| "01".repeat(366) + &sync(last)).concat();
    let rest = text.strip_prefix(&("000111".repeat(1036) + &zones + &"000111".repeat(4))).unwrap();
    assert_eq!([&rest[1230..1266], &rest[2496..2532]], [sync("110101"), sync("011101")]);

    bench.record("vlds32e", &data, CAPTURE, "");
    let options = format!("{CAPTURE} --set capture.length=600000 {}", lsb_syncs());
    bench.play("vlds32e", &options).ran.exits(1).says("no recording found");
}

#[test]
fn a_user_s_tables_replace_ours() {
    let (bench, data) = (Bench::new(), random_bytes(5, 32_768));
    let tables = bench.run("formats --tables vlds32").exits(0).text();
    bench.write("own.toml", tables.replace("byte_order = \"msb\"", "byte_order = \"lsb\""));
    bench.record("vlds32e", &data, CAPTURE, "--tables own.toml");
    bench.play("vlds32e", &format!("{CAPTURE} --tables own.toml")).is_exactly(&data, "");
    let with_ours = bench.play("vlds32e", CAPTURE);
    assert_eq!(with_ours.report["summary"]["damaged_bytes"], 32_768, "{}", with_ours.ran.stderr);
    bench.write("bad.toml", tables.replace("000111\", \"000111", "001011\", \"000111"));
    bench.play("vlds32e", &format!("{CAPTURE} --tables bad.toml")).ran.exits(2).says("stands for two groups");
}

#[test]
fn filemarks_come_back_from_the_longitudinal_tracks() {
    let marks: Vec<u64> = (0..200).map(|block| u64::from(block % 7 == 3)).collect();
    let table: String = marks.iter().map(|mark| format!("{mark}\n")).collect();
    for options in ["", "--tape worn --set adc.invert=true", "--rate 400k --set transport.samples_per_bit=11"]
    {
        let bench = Bench::new();
        bench.record("vlds-longitudinal", table.as_bytes(), "tape.wav", options);
        let played = bench.play("vlds-longitudinal", "tape.wav");
        assert!(
            played.ran.status == 0 && played.column("tracks", "filemark") == marks,
            "{options} {}",
            played.ran.stderr
        );
    }
}
