//! Super DLT, between `.tap` and eight channels.

use rand::RngExt;

use crate::nine_track::{blocks, image, is_honest, records};
use crate::range::random_deck;
use crate::support::{Bench, Rng, rng, set, sweep};

const CAPTURE: &str = "tape.s8";

/// Two entities of records and tape marks.
fn content(seed: u64) -> Vec<Vec<u8>> {
    let mut content = blocks(seed, &[80, 80, 0, 32_768, 1, 4084, 60_001, 0, 0, 9000, 0]);
    content[3].fill(seed as u8);
    content
}

/// ID-1's range, with the flutter and the skew that 13.2.3 and 13.4 allow.
fn deck(rng: &mut Rng) -> String {
    let skews: Vec<String> = (0..8)
        .map(|_| [-100, 100, rng.random_range(-100..100)][rng.random_range(0..3)].to_string())
        .collect();
    let flutter = if rng.random() { 0.05 } else { rng.random_range(0.0..0.05) };
    random_deck(rng)
        + &set(&format!(
            "transport.gap=825 transport.flutter={flutter:.3} transport.skews={}",
            skews.join(",")
        ))
}

#[test]
fn a_sweep_over_the_range_is_exact_with_a_dropout_of_500_samples() {
    sweep(16, |seed| {
        let (bench, mut rng, tap) = (Bench::new(), rng(seed), image(&content(seed)));
        let options = format!("--seed {seed} {}", deck(&mut rng));
        let mut tape = bench.record("sdlt1", &tap, CAPTURE, &options);
        let start = rng.random_range(tape.len() / 4..tape.len() * 7 / 8);
        tape[start..].iter_mut().step_by(8).take(500).for_each(|sample| *sample = 0);
        bench.write(CAPTURE, tape);
        bench.play("sdlt1", CAPTURE).is_exactly(&tap, &options);
    });
}

#[test]
fn narrow_pulses_with_peak_shift_keep_the_clock() {
    let (bench, tap) = (Bench::new(), image(&content(1)));
    for deck in [
        "head.pw50=1.2 transport.samples_per_bit=2.7 transport.flutter=0.02",
        "head.pw50=1.5 transport.samples_per_bit=11 transport.flutter=0.05 transport.flutter_period=40000",
    ] {
        bench.record(
            "sdlt1",
            &tap,
            CAPTURE,
            &set(&format!("tape.shift=0.12 tape.jitter=0.05 noise.snr_db=25 {deck}")),
        );
        bench.play("sdlt1", CAPTURE).is_exactly(&tap, deck);
    }
}

#[test]
fn a_sweep_over_heavy_damage_leaves_no_unflagged_wrong_record() {
    sweep(12, |seed| {
        let (bench, mut rng, content) = (Bench::new(), rng(seed), content(seed));
        let harm = match seed % 4 {
            0 => format!("noise.snr_db={:.1} fade.imbalance_db=1 fade.sag=0.1", rng.random_range(10.0..15.0)),
            1 => format!("dropouts.per_track={} dropouts.mean_cells=60", rng.random_range(1..12)),
            2 => "dropouts.per_track=0.5 dropouts.mean_cells=9000".into(),
            _ => {
                format!("dropouts.per_track=3 dropouts.depth_db={} noise.snr_db=19", rng.random_range(3..12))
            }
        };
        let options = format!(
            "--seed {seed} {} {}",
            deck(&mut rng),
            set(&format!("transport.samples_per_bit=2.6 {harm}"))
        );
        bench.record("sdlt1", &image(&content), CAPTURE, &options);
        let played = bench.play("sdlt1", CAPTURE);
        if played.ran.status == 1 {
            played.ran.says("no recording found");
            return;
        }
        // One stand-in does for all that is lost at the end.
        let count = records(&played.data).len();
        assert!(
            count == content.len() || played.column("tracks", "verified").last().unwrap() == false,
            "{options}"
        );
        let padded: Vec<Vec<u8>> = content.into_iter().chain([vec![]]).take(count).collect();
        is_honest(&played, &padded, &options);
    });
}

#[test]
fn four_lost_blocks_of_an_entity_are_recovered_and_five_are_listed() {
    let (bench, content) = (Bench::new(), blocks(1, &[4080; 16]));
    for (lost, bad) in [("20,23,25,31", 0), ("20,23,25,26,30", 5)] {
        bench.record("sdlt1", &image(&content), CAPTURE, &set(&format!("dropouts.lost_tracks={lost}")));
        assert_eq!(is_honest(&bench.play("sdlt1", CAPTURE), &content, lost), bad);
    }
}

#[test]
fn a_tape_of_several_logical_tracks_plays_with_a_dead_head_and_rewritten_blocks() {
    let (bench, tap) = (Bench::new(), image(&blocks(2, &[200_000, 0, 500_000, 400_000, 0])));
    let options =
        set("frame.envelopes=1 frame.rewrite_every=37 pack.compression=16 gains.gains=1,1,0,1,1,1,1,1");
    bench.record("sdlt1", &tap, "tape.sigmf-data", &options);
    let played = bench.played(
        bench.run("play tape.sigmf-meta -o - --report report.json --html page.html").says("playing sdlt1"),
    );
    played.is_exactly(&tap, "");
    assert_eq!(played.column("recordings", "direction"), ["forward", "reverse", "forward"]);
    assert_eq!(played.column("recordings", "end_of_track_blocks"), [7, 7, 0]);
    assert_eq!(played.column("tracks", "compression")[0], 16);
    played.ran.says("compressed").says("provisional");
}

#[test]
fn a_capture_that_is_cut_or_lacks_samples_is_honest_on_any_number_of_threads() {
    let (bench, content) = (Bench::new(), blocks(3, &[30_000; 40]));
    let tape = bench.record("sdlt1", &image(&content), CAPTURE, "");
    let middle = tape.len() / 32 * 8;
    bench.write("spliced.s8", [&tape[..middle], &tape[middle + 8 * 300..]].concat());
    bench.play("sdlt1", "spliced.s8").is_exactly(&image(&content), "");

    bench.write("cut.s8", &tape[middle..tape.len() * 3 / 4]);
    let [played, again] = [1, 5].map(|threads| bench.play("sdlt1", &format!("cut.s8 --threads {threads}")));
    assert!(played.data == again.data && played.ran.status == 3, "{}", played.ran.stderr);
    let found = records(&played.data);
    assert!(
        found.iter().zip(&content).all(|((data, is_flagged), given)| *is_flagged || data == given)
            && found.last().unwrap().1
    );
}

/// Records that end at each place around the end of a data field, of zeros too, and small ones that share a field.
fn awkward_content() -> Vec<Vec<u8>> {
    let lengths = (4061..4090).step_by(3).flat_map(|length| [length, 0]);
    let mut content =
        blocks(5, &lengths.chain([1, 2, 3, 4, 5, 8, 9000, 7, 4070, 8168, 0]).collect::<Vec<_>>());
    content.iter_mut().filter(|record| record.len() > 8000).for_each(|record| record.fill(0));
    content
}

fn padded(content: &[Vec<u8>]) -> Vec<Vec<u8>> {
    content.iter().map(|record| [&record[..], &[0; 3][..record.len().wrapping_neg() % 4]].concat()).collect()
}

#[test]
fn the_data_fields_settle_what_the_byte_counts_take_in() {
    let (bench, content) = (Bench::new(), awkward_content());
    for (page, record, found) in [
        ("whole", "data", "in the Page Byte Count, and not"),
        ("data", "data", "in neither byte count"),
        ("padded", "data", "in neither byte count"),
        ("whole", "whole", "in both byte counts"),
        ("data", "whole", "in the Record Byte Count, and not"),
    ] {
        let options =
            set(&format!("pack.page_count={page} pack.record_count={record} transport.samples_per_bit=2.6"));
        bench.record("sdlt1", &image(&content), CAPTURE, &options);
        // A count with the pad bytes does not hold the host's length.
        let has_pad = record == "whole";
        let expected = if has_pad { padded(&content) } else { content.clone() };
        // A real tape's record CRC is not known, so the reading must not rest on it.
        let played = bench.play("sdlt1", &format!("{CAPTURE} --set unpack.crc={}", page != "padded"));
        played.is_exactly(&image(&expected), &options);
        assert_eq!(played.ran.stderr.contains("up to three zeros"), has_pad);
        assert!(
            played.column("conventions", "reading").iter().any(|reading| reading.to_string().contains(found))
        );
        let basis = if (page, record) == ("whole", "data") { "confirmed" } else { "found" };
        assert_eq!(played.basis_of("sdlt_byte_counts"), Some(basis), "{options}");
    }
}

#[test]
fn a_record_that_lacks_blocks_keeps_its_length_under_other_byte_counts() {
    let (bench, content) = (Bench::new(), blocks(6, &[80, 20_000, 20_000, 20_000, 80]));
    let counts = "pack.page_count=data pack.record_count=whole";
    bench.record(
        "sdlt1",
        &image(&content),
        CAPTURE,
        &set(&format!("{counts} dropouts.lost_tracks=18,20,21,23,25,26")),
    );
    let played = bench.play("sdlt1", CAPTURE);
    assert!(is_honest(&played, &content, counts) > 0);
    assert!(records(&played.data).iter().map(|(data, _)| data.len()).eq(content.iter().map(Vec::len)));
}

#[test]
fn full_zones_have_the_standard_s_lengths() {
    let bench = Bench::new();
    let cells = bench.record("sdlt1", b"x", "tape.bits", &set("frame.full_zones=true"));
    assert_eq!(cells.len(), (1200 + 160 + 24 + 120) * 35_193);
}

#[test]
fn a_user_s_tables_replace_ours() {
    let (bench, tap) = (Bench::new(), image(&content(4)));
    bench.write("own.toml", "group_order = 'lsb'\nscrambler.start = 5\necc.first_root = 1\n[code]\nxxxxx0x0 = 'N7 N6 01000 1000 N1 N5 N3 N4'");
    bench.record("sdlt1", &tap, CAPTURE, "--tables own.toml");
    bench.play("sdlt1", &format!("{CAPTURE} --tables own.toml")).is_exactly(&tap, "");
    bench.play("sdlt1", CAPTURE).ran.exits(1).says("--tables");
    bench.write("bad.toml", "code.xxxxx0x0 = 'N7 N6 01001 1000 N1 N5 N3 N4'");
    bench.play("sdlt1", &format!("{CAPTURE} --tables bad.toml")).ran.exits(2).says("no fixed bit tells");
}
