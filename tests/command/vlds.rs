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

/// The user bytes of a principal block of `vlds32e`.
const E_BLOCK: usize = 32_768;

/// Writes a capture of an E tape of eight blocks: its head, the servo track, a time code, and the filemark track with so many
/// pulses for each of these blocks. The pulses follow the times and lengths of 6.6.7.3, not the tape model.
fn capture_with_filemarks(bench: &Bench, options: &str, marks: &[(usize, usize)]) -> Vec<u8> {
    const REVOLUTION_MS: f64 = 60e3 / 3662.1;
    const MM_PER_MS: f64 = 0.094_55;
    let data = random_bytes(7, 8 * E_BLOCK);
    let head =
        bench.record("vlds32e", &data, "head.s8", &format!("--set transport.samples_per_bit=2.4 {options}"));
    let per_ms = head.len() as f64 / 10.0 / REVOLUTION_MS;
    let mut frames: Vec<[u8; 4]> = head.iter().map(|&head| [head, 0, 0, 0]).collect();
    let noise = random_bytes(8, 1009);
    for (n, frame) in frames.iter_mut().enumerate() {
        // IRIG-B as a level: 2 ms in each 10.
        frame[2] = if n as f64 / per_ms % 10.0 < 2.0 { 60 } else { 0 };
        frame[3] = noise[n / 500 % 1009] % 5;
    }
    // The head gives a peak at each end of a pulse.
    let mut pulse = |channel: usize, block: usize, after_ms: f64, mm: f64| {
        let start = (block as f64 + 1.5) * REVOLUTION_MS + after_ms;
        for (ms, level) in [(start, 60i8), (start + mm / MM_PER_MS, -60)] {
            let peak = &mut frames[(ms * per_ms) as usize..][..(0.03 * per_ms) as usize];
            peak.iter_mut().for_each(|frame| frame[channel] = level as u8);
        }
    };
    (0..=8).for_each(|block| pulse(1, block, 0.0, 0.0185));
    for (&(block, count), first_ms) in marks.iter().zip([4.0, 5.5].into_iter().cycle()) {
        (0..count).for_each(|n| pulse(3, block, first_ms + n as f64 * 0.029 / MM_PER_MS, 0.005));
    }
    bench.write("all.sigmf-data", frames.as_flattened());
    bench.write("all.sigmf-meta", r#"{"global": {"core:datatype": "ri8", "core:num_channels": 4}}"#);
    data
}

/// Each file's first and last block, and whether it is verified. Its offset and length must agree with them.
fn files(played: &Played) -> Vec<(u64, u64, bool)> {
    let start = played.column("tracks", "address")[0].as_u64().unwrap();
    let file = |(file, number): (&serde_json::Value, u64)| {
        let [first, last] = ["first_block", "last_block"].map(|name| file[name].as_u64().unwrap());
        assert_eq!(file["file"], number);
        assert_eq!(file["offset"], (first - start) * E_BLOCK as u64);
        assert_eq!(file["length"], (last + 1 - first) * E_BLOCK as u64);
        (first, last, file["verified"] == true)
    };
    played.report["files"].as_array().unwrap().iter().zip(1..).map(file).collect()
}

#[test]
fn a_capture_with_the_filemark_track_lists_the_files() {
    let bench = Bench::new();
    let data = capture_with_filemarks(&bench, "", &[(2, 3), (3, 2), (6, 3)]);
    let played = bench.play("vlds32e", "all.sigmf-meta");
    played.is_exactly(&data, "");
    assert_eq!(files(&played), [(1, 2, true), (3, 3, true), (4, 6, true), (7, 8, true)]);
    assert_eq!(played.column("files", "follows_filemark"), [false, true, true, true]);
    assert_eq!(played.column("files", "precedes_filemark"), [true, true, true, false]);
    played.ran.says("channel 3 has filemarks").says("marked_block=first");

    let played = bench.play("vlds32e", "all.sigmf-meta --start @3 --set zones.marked_block=first");
    assert_eq!(files(&played), [(3, 5, true), (6, 8, true)]);
    for (channel, error) in [(0, "is a head's"), (4, "no channel 4")] {
        bench
            .play("vlds32e", &format!("all.sigmf-meta --set zones.filemark_channel={channel}"))
            .ran
            .exits(2)
            .says(error);
    }
}

#[test]
fn files_are_the_same_from_parts_and_are_flagged_where_unsure() {
    let bench = Bench::new();
    capture_with_filemarks(&bench, "--set dropouts.lost_tracks=16,17", &[(1, 3), (3, 1), (5, 3)]);
    let whole = bench.play("vlds32e", "all.sigmf-meta");
    assert_eq!(files(&whole), [(1, 1, true), (2, 3, false), (4, 5, false), (6, 8, false)]);
    assert_eq!(whole.column("files", "missing_blocks"), [0, 0, 0, 1]);
    for part in [1, 2] {
        bench.run(&format!(
            "play all.sigmf-meta -f vlds32e --part {part}/2 -o {part}.bin --report {part}.json"
        ));
    }
    let merged = bench.played(bench.run("merge 1.json 2.json -o - --report report.json --force"));
    assert_eq!(merged.report["files"], whole.report["files"], "{}", merged.ran.stderr);
    whole.ran.says("a filemark is unsure");

    // Any one pulse is a filemark on the channel that is known to be that track's.
    let named = bench.play("vlds32e", "all.sigmf-meta --set zones.filemark_channel=3");
    assert_eq!(files(&named), [(1, 1, true), (2, 3, true), (4, 5, true), (6, 8, false)]);
}

#[test]
fn other_channels_without_filemarks_give_no_files() {
    let bench = Bench::new();
    let data = capture_with_filemarks(&bench, "", &[]);
    let played = bench.play("vlds32e", "all.sigmf-meta");
    played.is_exactly(&data, "");
    assert!(files(&played).is_empty() && !played.ran.stderr.contains("filemark"));
    assert_eq!(
        files(&bench.play("vlds32e", "all.sigmf-meta --set zones.filemark_channel=3")),
        [(1, 8, true)]
    );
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
