//! Video as real tapes have it: odd sync, odd levels, and several recordings.

use std::ops::Range;

use rand::RngExt;
use serde_json::Value;

use super::FORMATS;
use crate::support::{Bench, Played, rng, set, sweep};
use crate::video_measures::{SYSTEMS, System, samples};

const RATE: f64 = 30e6;

/// The lines that the model records before the first field.
const LEAD_LINES: f64 = 60.0;

/// Colour bars, as one deck has recorded them.
#[derive(Debug)]
struct Recording {
    format: &'static str,
    colour: &'static str,
    is_progressive: bool,
    fields: usize,
    deck: String,
}

impl Recording {
    fn new(format: &'static str, colour: &'static str, fields: usize, deck: &str) -> Self {
        Recording {
            format,
            colour,
            is_progressive: deck.contains("progressive=true"),
            fields,
            deck: deck.into(),
        }
    }

    fn system(&self) -> &'static System {
        &SYSTEMS[usize::from(!["ntsc", "pal-m"].contains(&self.colour))]
    }

    fn samples(&self, bench: &Bench) -> Vec<u8> {
        let deck = set(&format!("input.system={} input.fields={} {}", self.colour, self.fields, self.deck));
        bench
            .run(&format!("record bars -f {} -o tape.u8 --force --rate {RATE} {deck}", self.format))
            .exits(0);
        bench.read("tape.u8")
    }

    /// The samples of some lines of a field.
    fn lines(&self, field: usize, lines: Range<f64>) -> Range<usize> {
        let system = self.system();
        let half_a_frame = system.rows as f64 - 0.5;
        let first =
            LEAD_LINES + field as f64 * if self.is_progressive { half_a_frame.floor() } else { half_a_frame };
        let sample = |line: f64| ((first + line) * RATE / system.fields_a_second / half_a_frame) as usize;
        sample(lines.start)..sample(lines.end)
    }
}

fn play(bench: &Bench, format: &str, tape: &[u8]) -> Played {
    bench.write("tape.u8", tape);
    super::play(bench, &format!("-f {format} --rate {RATE}"))
}

fn hiss(samples: &mut [u8]) {
    let mut rng = rng(1);
    samples.iter_mut().for_each(|sample| *sample = rng.random_range(120..136));
}

/// The luminance and the chrominance of a field in the report.
fn field(bench: &Bench, entry: &Value, system: &System) -> [Vec<f64>; 2] {
    let stem = entry["output"].as_str().unwrap_or("out.tbc").strip_suffix(".tbc").unwrap();
    [".tbc", "_chroma.tbc"].map(|ending| {
        let file = bench.read(&format!("{stem}{ending}"));
        samples(&file[entry["offset"].as_u64().unwrap() as usize..][..2 * system.width * system.rows])
    })
}

/// Holds a field to the bars of a recording.
#[track_caller]
fn has_bars(bench: &Bench, entry: &Value, recording: &Recording) {
    let system = recording.system();
    let context = format!("{recording:?}\n{entry}");
    assert!(
        entry["placeholder"] == false
            && entry["progressive"] == recording.is_progressive
            && entry["colour_system"] == recording.colour.to_uppercase(),
        "{context}"
    );
    let [luma, chroma] = field(bench, entry, system);
    let bars = system.bars(&luma);
    assert!(bars.black.abs() < 2.0 && (bars.white - 75.0).abs() < 5.0, "{context}\n{bars:?}");
    assert!(bars.top == system.first_row && bars.wobble <= 2, "{context}\n{bars:?}");
    let (hue, saturation) = system.errors_of_bars(&chroma);
    // SECAM limits its deviation, so a bar has not quite settled by its middle.
    let slack = if recording.colour.ends_with("secam") { 2.0 } else { 1.0 };
    assert!(hue < 5.0 * slack && saturation < 0.15 * slack, "{context}\n{hue} {saturation}");
}

fn random_recording(rng: &mut impl RngExt, format: &'static str) -> Recording {
    let is_vhs = format.ends_with("vhs");
    let colour =
        ["ntsc", "pal", "pal-m", "secam", "mesecam"][rng.random_range(0..if is_vhs { 5 } else { 3 })];
    let (carrier, deviation) = match format {
        "vhs" => (if ["ntsc", "pal-m"].contains(&colour) { 3.4 } else { 3.8 }, 1.0),
        "svhs" => (5.4, 1.6),
        "video8" => (4.2, 1.2),
        _ => (5.7, 2.0),
    };
    let levels = match rng.random_range(0..3) {
        0 => "input.sync_depth=0.6".into(),
        1 => format!("luma.deviation={}", deviation * rng.random_range(0.9e6..1.1e6)),
        _ => String::new(),
    };
    let deck = format!(
        "{levels} luma.carrier={} luma.track_offset={} input.progressive={} input.plain_sync={} input.macrovision={} fade.dip_db={} transport.skew={}e-6",
        carrier * 1e6 + rng.random_range(-200e3..200e3),
        [0, 7850][rng.random_range(0..2)],
        rng.random_bool(0.3),
        rng.random_bool(0.3),
        rng.random_bool(0.3),
        [0, 12][rng.random_range(0..2)],
        rng.random_range(-4..=4)
    );
    Recording::new(format, colour, rng.random_range(3..=4), &deck)
}

/// The other format of the same cassette.
fn other(format: &str) -> &'static str {
    FORMATS[(FORMATS.iter().position(|own| *own == format).unwrap() + 2) % 4]
}

#[test]
fn a_sweep_of_real_tapes_gives_every_field_with_steady_bars_or_lists_it() {
    sweep(8, |seed| {
        let bench = Bench::new();
        let mut rng = rng(seed);
        let format = FORMATS[seed as usize % 4];
        let mut tape = Vec::new();
        // Each field's recording, the sample in its middle, and whether noise has taken it.
        let mut recorded = Vec::new();
        let mut recorded_samples = 0;
        let recordings = [format, if rng.random() { format } else { other(format) }];
        let recordings = recordings.map(|format| random_recording(&mut rng, format));
        for recording in &recordings {
            let mut samples = recording.samples(&bench);
            let wiped = rng.random_bool(0.3).then(|| [0, recording.fields - 1][rng.random_range(0..2)]);
            wiped.iter().for_each(|&field| hiss(&mut samples[recording.lines(field, 40.0..220.0)]));
            let middle = |field: usize| (tape.len() + recording.lines(field, 130.0..131.0).start) as u64;
            recorded
                .extend((0..recording.fields).map(|field| (recording, middle(field), wiped == Some(field))));
            recorded_samples += samples.len();
            tape.extend(samples);
            let end = tape.len();
            tape.resize(end + [0, 400_000, 1_500_000][rng.random_range(0..3)], 0);
            hiss(&mut tape[end..]);
        }
        let played = play(&bench, format, &tape);
        let entry_at = |list: &str, sample: u64| {
            played.report[list].as_array().unwrap().iter().find(|entry| {
                let start = entry["sample"].as_u64().unwrap();
                (start..start + entry["samples"].as_u64().unwrap()).contains(&sample)
            })
        };
        for &(recording, middle, is_wiped) in &recorded {
            let entry = entry_at("tracks", middle);
            let context = format!("{recordings:?} at {middle}\n{}", played.ran.stderr);
            if is_wiped {
                let is_listed =
                    entry.map_or(entry_at("unread", middle).is_some(), |entry| entry["verified"] == false);
                assert!(is_listed && played.ran.status == 3, "{context}");
            } else {
                assert_eq!(entry.expect(&context)["verified"], true, "{context}");
                has_bars(&bench, entry.unwrap(), recording);
            }
        }
        let is_unbroken = tape.len() == recorded_samples && recorded.iter().all(|(.., is_wiped)| !is_wiped);
        assert!(!is_unbroken || played.column("unread", "sample").is_empty(), "{recordings:?}");
        let read = played.column("tracks", "verified").iter().filter(|&verified| verified == true).count();
        assert_eq!(read, recorded.iter().filter(|(.., is_wiped)| !is_wiped).count(), "{recordings:?}");
    });
}

#[test]
fn the_flywheel_carries_eight_fields_without_their_vertical_sync() {
    for recording in
        [Recording::new("vhs", "ntsc", 11, ""), Recording::new("hi8", "pal", 11, "input.progressive=true")]
    {
        let bench = Bench::new();
        let mut tape = recording.samples(&bench);
        (2..10).for_each(|field| hiss(&mut tape[recording.lines(field, -3.0..12.0)]));
        let played = play(&bench, recording.format, &tape);
        let fields = played.report["tracks"].as_array().unwrap();
        assert!(fields.len() == 11 && played.report["segments"].as_array().unwrap().len() == 1);
        fields.iter().for_each(|entry| has_bars(&bench, entry, &recording));
    }
}

#[test]
fn another_system_goes_on_in_a_further_file_and_a_stream_lists_it() {
    let bench = Bench::new();
    let tapes = ["ntsc", "pal"].map(|colour| Recording::new("vhs", colour, 4, "").samples(&bench));
    bench.write("tape.u8", [&tapes[0][..], &tapes[1], &tapes[0]].concat());
    bench.write("out.2.y4m", b"not ours");
    let line = format!("play tape.u8 -f vhs --rate {RATE}");
    let played = bench.played(bench.run(&format!("{line} -o out.y4m --report report.json")).exits(0));
    assert_eq!(played.column("recordings", "output"), ["out.3.y4m", "out.4.y4m"]);
    assert_eq!(played.column("recordings", "system"), ["PAL", "NTSC"]);
    assert!(
        bench.read("out.2.y4m") == b"not ours" && bench.read("out.3.y4m").starts_with(b"YUV4MPEG2 W922 H576")
    );
    assert_eq!(bench.read("out.4.y4m").len(), bench.read("out.y4m").len());
    bench.run("verify report.json").exits(0).says("out.3.y4m");

    bench
        .run(&format!("{line} -o -"))
        .exits(3)
        .says("which one stream cannot")
        .says("no output from samples");
    bench.write("tape.u8", tapes.concat());
    bench
        .run(&format!("{line} -o only.y4m --set system.system=ntsc"))
        .exits(3)
        .says("no output from samples");
    bench
        .run(&format!("{line} -o only.y4m --force --set system.system=pal"))
        .exits(3)
        .says("no output from samples");
}

#[test]
fn a_progressive_recording_has_a_frame_for_each_field() {
    let bench = Bench::new();
    Recording::new("vhs", "pal", 5, "input.progressive=true input.plain_sync=true").samples(&bench);
    bench
        .run(&format!("play tape.u8 -f vhs --rate {RATE} -o out.y4m"))
        .exits(0)
        .says("5 fields, all verified");
    let video = bench.read("out.y4m");
    assert!(video.starts_with(b"YUV4MPEG2 W922 H576 F50:1 Ip ") && video.len() / (3 * 922 * 576) == 5);
    let last = &video[video.len() - 3 * 922 * 576..];
    assert!(last[200 * 922..][..922] == last[201 * 922..][..922] && last[200 * 922 + 50] > 170);
}

#[test]
fn a_colour_carrier_that_is_left_out_gets_a_warning_and_no_colour_gets_none() {
    let bench = Bench::new();
    let warning = "colour carrier that could not be decoded";
    for (deck, warns) in [("colour.cycles=43.3", true), ("add_chroma.other_gain=0", false)] {
        let tape = Recording::new("vhs", "ntsc", 2, deck).samples(&bench);
        let played = play(&bench, "vhs", &tape);
        assert_eq!(played.column("tracks", "colour"), [false; 2]);
        assert_eq!(played.ran.stderr.contains(warning), warns, "{}", played.ran.stderr);
    }
}

#[test]
fn a_carrier_that_is_off_is_still_told_from_the_format_beside_it() {
    let bench = Bench::new();
    for (format, colour, deck) in [
        ("svhs", "ntsc", "luma.carrier=5.6e6 add_chroma.other_gain=0"),
        ("video8", "pal", "luma.carrier=4e6"),
    ] {
        Recording::new(format, colour, 2, deck).samples(&bench);
        bench
            .run(&format!("play tape.u8 --rate {RATE} -o out.tbc --force"))
            .exits(0)
            .says(&format!("playing {format}"));
    }
}

#[test]
fn the_database_has_the_fields_and_the_dropouts_of_the_json() {
    let bench = Bench::new();
    let recording = Recording::new("svhs", "pal", 4, "");
    let mut tape = recording.samples(&bench);
    for (field, lines) in [(0, 100.3..100.5), (0, 200.8..202.2), (2, -1.0..312.0)] {
        hiss(&mut tape[recording.lines(field, lines)]);
    }
    play(&bench, "svhs", &tape);
    let json = super::json(&bench);
    let database = rusqlite::Connection::open(bench.path("out.tbc.db")).unwrap();
    let ask = |sql: &str| -> Value {
        serde_json::from_str(&database.query_one(sql, [], |row| row.get::<_, String>(0)).unwrap()).unwrap()
    };
    assert_eq!(
        ask(
            "SELECT json_array(system, field_width, number_of_sequential_fields, blanking_16b_ire, capture_notes) FROM capture"
        ),
        serde_json::json!(["PAL", 1135, 4, 16384, "SVHS"])
    );
    assert_eq!(
        ask(
            "SELECT json_group_array(json_array(field_id, is_first_field, pad, field_phase_id)) FROM field_record"
        ),
        serde_json::json!([[0, 1, 0, 1], [1, 0, 0, 2], [2, 1, 1, 3], [3, 0, 0, 4]])
    );
    for (column, key) in [("field_line", "fieldLine"), ("startx", "startx"), ("endx", "endx")] {
        let listed = &json["fields"][0]["dropOuts"][key];
        assert!(listed.as_array().unwrap().len() >= 4);
        assert_eq!(
            ask(&format!("SELECT json_group_array({column}) FROM drop_outs WHERE field_id = 0")),
            *listed
        );
    }
}

#[test]
fn no_field_is_lost_or_turned_where_two_systems_touch() {
    let bench = Bench::new();
    let [ntsc, pal] = ["ntsc", "pal"].map(|colour| Recording::new("vhs", colour, 3, "luma.carrier=3.6e6"));
    let [first, second] = [&ntsc, &pal].map(|recording| recording.samples(&bench));
    let first_fields = &first[..ntsc.lines(3, 0.0..1.0).end];
    let played = play(&bench, "vhs", &[first_fields, &second[pal.lines(0, -3.0..0.0).start..]].concat());
    assert_eq!(played.column("tracks", "system"), ["NTSC", "NTSC", "NTSC", "PAL", "PAL", "PAL"]);

    // The flywheel must not carry the first system into the second.
    let played = play(&bench, "vhs", &[first_fields, &second[pal.lines(0, 6.0..7.0).start..]].concat());
    assert_eq!(played.column("tracks", "system"), ["NTSC", "NTSC", "NTSC", "PAL", "PAL"]);

    // The second system gives no field.
    let played = play(&bench, "vhs", &[&first[..], &second[..pal.lines(0, 0.0..120.0).end], &first].concat());
    let fields = played.report["tracks"].as_array().unwrap();
    let heads: Vec<&Value> =
        fields.iter().filter(|entry| entry["placeholder"] == false).map(|entry| &entry["head"]).collect();
    assert_eq!(heads, [0, 1, 0, 0, 1, 0]);
}

#[test]
fn a_dropout_at_the_start_of_a_vertical_sync_makes_no_field_progressive() {
    let bench = Bench::new();
    let recording = Recording::new("vhs", "ntsc", 4, "");
    let clean = recording.samples(&bench);
    for lines in [3.04..3.5, 2.4..4.2] {
        let mut tape = clean.clone();
        hiss(&mut tape[recording.lines(1, lines)]);
        let played = play(&bench, "vhs", &tape);
        assert_eq!(played.column("tracks", "head"), [0, 1, 0, 1]);
        played.report["tracks"]
            .as_array()
            .unwrap()
            .iter()
            .for_each(|entry| has_bars(&bench, entry, &recording));
    }
}

#[test]
fn a_sync_that_is_a_little_short_moves_white_as_a_guess_that_can_be_turned_off() {
    let bench = Bench::new();
    Recording::new("vhs", "ntsc", 2, "input.sync_depth=0.87").samples(&bench);
    for (setting, white) in [("true", 86.0), ("false", 75.0)] {
        let played = super::play(&bench, &format!("-f vhs --rate {RATE} --set time_base.by_sync={setting}"));
        assert!((SYSTEMS[0].bars(&samples(&played.data)).white - white).abs() < 3.0);
        played.ran.says("a guess: where the sync is");
    }
}

#[test]
fn each_graph_falls_back_on_the_very_blocks_of_the_other_format() {
    let blocks = |format: &str| {
        let text = tapeflow_flowgraphs::Format::named(format).unwrap().play_toml;
        let block = |text: &str| {
            let (name, rest) = text.split_once(']')?;
            let lines = rest.lines().skip(1).take_while(|line| !line.is_empty());
            let lines =
                lines.filter(|line| !line.starts_with("fallback")).map(|line| line.replace("other_", ""));
            Some((name.to_owned(), lines.collect::<Vec<_>>()))
        };
        text.split("\n[blocks.").skip(1).filter_map(block).collect::<std::collections::BTreeMap<_, _>>()
    };
    for format in FORMATS {
        let [own, others] = [format, other(format)].map(blocks);
        let fallbacks: Vec<_> =
            own.iter().filter_map(|(name, lines)| Some((name.strip_prefix("other_")?, lines))).collect();
        assert!(
            fallbacks.len() == 7 && fallbacks.iter().all(|(name, lines)| others[*name] == **lines),
            "{format}"
        );
    }
}

#[test]
fn a_splice_right_after_a_vertical_sync_moves_no_field() {
    let bench = Bench::new();
    let recording = Recording::new("vhs", "ntsc", 3, "");
    let tape = recording.samples(&bench);
    let played = play(
        &bench,
        "vhs",
        &[&tape[..recording.lines(2, 0.0..8.0).end], &tape[recording.lines(0, 0.0..1.0).start..]].concat(),
    );
    let fields = played.report["tracks"].as_array().unwrap();
    assert_eq!(fields.len(), 5);
    fields.iter().for_each(|entry| has_bars(&bench, entry, &recording));
}

#[test]
fn an_edit_within_a_field_keeps_its_black_and_leaves_rows_without_bursts_grey() {
    let bench = Bench::new();
    let system = &SYSTEMS[0];
    let recordings = ["add_chroma.other_gain=0 luma.carrier=3.55e6", ""]
        .map(|deck| Recording::new("vhs", "ntsc", 2, deck));
    let [first, second] = recordings.each_ref().map(|recording| recording.samples(&bench));
    let edit = recordings[0].lines(1, 0.0..170.5).end;
    let played = play(&bench, "vhs", &[&first[..edit], &second[edit..]].concat());
    let [luma, chroma] = field(&bench, &played.report["tracks"][1], system);
    let bars = system.bars(&luma);
    assert!(bars.black.abs() < 2.0, "{bars:?}");
    let [above, below] = [40..160, 180..240].map(|rows| system.amplitude(&chroma, rows, 4.5 / 8.0));
    assert!(above < 0.01 * below, "{above} {below}");
}
