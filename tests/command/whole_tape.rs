//! Exit 0 means the whole tape: nothing is passed over, and nothing is misplaced.

use serde_json::{Value, json};

use crate::nine_track::{Capture, blocks, image, records};
use crate::operator::recordings::{Content, Kind, Recording, bytes_of, number};
use crate::operator::tape::Tape;
use crate::support::{Bench, Played, TRACK, random_bytes, set};

fn recording(format: &str, content: Content) -> &'static Recording {
    Kind::named(format).recording(content, false)
}

fn data_of(recordings: &[&Recording]) -> Vec<u8> {
    recordings.iter().flat_map(|recording| &recording.units).flat_map(|unit| unit.bytes.clone()).collect()
}

fn verified(played: &Played) -> Vec<&[u8]> {
    let entries = played.report["tracks"].as_array().unwrap().iter();
    entries.filter(|entry| entry["verified"] == true).map(|entry| bytes_of(played, entry)).collect()
}

fn has_note(played: &Played, words: &str) -> bool {
    played.report["notes"].as_array().unwrap().iter().any(|note| note.as_str().unwrap().contains(words))
}

#[test]
fn a_recording_at_another_rate_plays_between_two_others() {
    for format in ["id1", "mil2179", "stanag8mm", "dcrsi", "vlds32"] {
        let bench = Bench::new();
        let usual = recording(format, Content::Varied);
        let slower = usual.kind.recording(Content::Other, true);
        let mut tape = Tape::of(usual);
        for next in [slower, usual] {
            tape.pause(2_345_678);
            tape.append(next);
        }
        let played = tape.play(&bench, "");
        played.is_exactly(&data_of(&[usual, slower, usual]), format);
        assert!(
            played.column("segments", "offset").len() == 3 && has_note(&played, "several segments"),
            "{format}"
        );
        played.ran.says("several segments");
    }
}

#[test]
fn a_recording_in_another_format_is_named_with_the_stretch_that_plays_it() {
    let bench = Bench::new();
    for (own, other) in [("id1", "vlds32e"), ("stanag8mm", "mil2179"), ("vlds32e", "id1")] {
        let own = recording(own, Content::Varied);
        let other = recording(other, Content::Other);
        let mut tape = Tape::of(own);
        tape.pause(700_000);
        tape.append(other);
        let played = tape.play(&bench, "");
        assert!(played.data == data_of(&[own]));
        assert_eq!(played.column("unread", "format"), [other.kind.name], "{}", played.ran.stderr);
        let advice =
            played.ran.stderr.lines().find_map(|line| line.split_once("which plays with ")).unwrap().1;
        let again = bench.run(&format!("play tape.sigmf-data {advice} -o -"));
        assert!(again.exits(0).stdout == data_of(&[other]));
        played.ran.exits(3);
    }
}

#[test]
fn a_kindred_format_is_named_though_its_tracks_are_found() {
    let bench = Bench::new();
    for (own, other) in [("id1", "mil2179"), ("mil2179", "id1"), ("mil2179", "stanag8mm")] {
        let mut tape = Tape::of(recording(own, Content::Varied));
        tape.pause(700_000);
        tape.append(recording(other, Content::Other));
        let played = tape.play(&bench, "--effort fast");
        assert_eq!(played.column("unread", "format"), [other], "{}", played.ran.stderr);
    }
}

#[test]
fn tracks_with_no_addresses_that_come_again_in_step_start_a_segment() {
    let own = recording("mil2179", Content::Varied);
    let mut tape = Tape::of(own);
    tape.rewind(own.units[3].frames.end + 1000, 2 * tape.period());
    assert_eq!(tape.play(&Bench::new(), "").column("segments", "offset"), [0, 4 * TRACK]);
}

#[test]
fn parts_and_verify_tell_of_what_one_run_leaves_unread() {
    let bench = Bench::new();
    let mut tape = Tape::of(recording("id1", Content::Varied));
    tape.append(recording("vlds32e", Content::Other));
    tape.append(recording("id1", Content::Other));
    let whole = tape.play(&bench, "");
    for part in 1..=5 {
        bench.run(&format!("play tape.sigmf-data -f id1 --part {part}/5 -o {part}.bin --report {part}.json"));
    }
    bench.run("merge 1.json 2.json 3.json 4.json 5.json -o all.bin --report all.json").exits(3);
    let merged: Value = serde_json::from_slice(&bench.read("all.json")).unwrap();
    assert_eq!(whole.column("unread", "format"), ["vlds32e"]);
    assert_eq!(merged["unread"], whole.report["unread"]);
    bench.run("verify all.json").exits(3).says("gave no output");
}

#[test]
fn a_long_clog_is_listed_where_there_are_no_addresses() {
    let bench = Bench::new();
    let own = recording("mil2179", Content::Varied);
    let mut tape = Tape::of(own).within(0..own.units[3].frames.end + 1000);
    tape.pause(68 * tape.period());
    tape.edit(tape.frames(), own, own.units[3].frames.end + 1000);
    let played = tape.play(&bench, "--set order.counter=false");
    assert_eq!(played.damaged(), [(4 * TRACK, 68 * TRACK, "missing")]);
    played.ran.exits(3).says("several segments");
    // The counter shows that this was only a pause.
    tape.play(&bench, "").is_exactly(&data_of(&[own]), "");
}

#[test]
fn last_tracks_that_give_no_row_are_listed_unless_another_pass_has_them() {
    let bench = Bench::new();
    let own = recording("id1", Content::Varied);
    let mut garbled = own.samples.clone();
    let start = own.units[6].frames.start;
    garbled[start..].chunks_mut(300).for_each(<[u8]>::reverse);
    bench.write("garbled.s8", garbled);
    let played = bench.play("id1", "garbled.s8 --effort fast");
    assert_eq!(played.column("unread", "looks_like"), ["same_recording"]);
    assert!(number(&played.column("unread", "sample")[0]).abs_diff(start) < 20_000);
    played.ran.exits(3);
    bench.write("end.s8", &own.samples[own.units[3].frames.end..]);
    bench.play("id1", "garbled.s8 end.s8 --effort fast").is_exactly(&data_of(&[own]), "");
}

#[test]
fn a_long_leader_is_searched_through_and_is_no_loss() {
    let bench = Bench::new();
    let own = recording("stanag8mm", Content::Varied);
    let hiss: Vec<u8> = random_bytes(1, 1_000_003).iter().map(|byte| (byte % 41).wrapping_sub(20)).collect();
    bench.write("tape.s8", [&hiss.repeat(160), &own.samples[..]].concat());
    assert!(bench.run("play tape.s8 -o -").exits(0).says("playing stanag8mm").stdout == data_of(&[own]));
}

#[test]
fn short_gcr_blocks_play_from_eight_bits_and_none_passes_for_noise() {
    let bench = Bench::new();
    let short = image(&blocks(1, &[20; 60]));
    for samples in [6, 7] {
        bench.record("gcr6250", &short, "tape.s8", &set(&format!("transport.samples_per_bit={samples}")));
        bench.play("gcr6250", "tape.s8").is_exactly(&short, &format!("{samples} samples a bit"));
    }
    let mut capture = Capture::of(&bench, &blocks(2, &[80, 11, 80]), "");
    let whole = capture.play(&bench, "");
    let [start, length] = ["sample", "samples"].map(|field| number(&whole.column("tracks", field)[1]));
    capture.frames[start + length / 3..start + 2 * length / 3].fill([0; 9]);
    let played = capture.play(&bench, "");
    assert_eq!(played.column("tracks", "verified"), [true, false, true]);
}

#[test]
fn a_tape_mark_that_is_left_on_a_track_or_two_is_flagged_and_a_hissing_leader_is_not() {
    let bench = Bench::new();
    let all = blocks(5, &[80, 80, 0, 80]);
    let whole = Capture::of(&bench, &all, "noise.snr_db=25");
    let played = whole.play(&bench, "");
    let [start, length] = ["sample", "samples"].map(|field| number(&played.column("tracks", field)[2]));
    for left in 1..=2 {
        let mut capture = whole.clone();
        let kept = [0, 2];
        for frame in &mut capture.frames[start..start + length] {
            (0..9).filter(|track| !kept[..left].contains(track)).for_each(|track| frame[track] = 0);
        }
        assert_eq!(
            capture.play(&bench, "").column("tracks", "verified"),
            [true, true, false, true],
            "{left}"
        );
    }
    let mut capture = whole.clone();
    let hiss = random_bytes(6, 9 * 300_000);
    let louder = hiss.as_chunks::<9>().0.iter().map(|frame| frame.map(|byte| i16::from(byte as i8) * 36));
    capture.frames.splice(..0, louder);
    capture.play(&bench, "").is_exactly(&image(&all), "");
}

#[test]
fn what_is_left_of_a_block_is_flagged_though_it_runs_into_a_long_tone() {
    let own = recording("gcr6250", Content::Varied);
    let mut tape = Tape::of(own);
    let block = &own.units[2].frames;
    tape.edit(block.start + block.len() * 3 / 4, own, own.units[0].frames.start * 2 / 3);
    let bench = Bench::new();
    let played = tape.play(&bench, "--effort fast");
    assert_eq!(played.column("tracks", "verified")[..4], [true, true, false, true]);
}

#[test]
fn the_identification_burst_is_no_block_in_either_direction() {
    let bench = Bench::new();
    let data = image(&blocks(3, &[80, 500, 0, 80]));
    for options in ["--tape worn --seed 3", "--tape worn --seed 4", ""] {
        let mut capture = Capture::read(&bench.record("gcr6250", &data, "made.tbin", options));
        capture.play(&bench, "").is_exactly(&data, options);
        capture.frames.reverse();
        capture.play(&bench, "").is_exactly(&data, &format!("backward {options}"));
    }
}

/// Plays two stretches of a tape together, and then apart and merged.
fn both_ways(bench: &Bench, passes: [Tape; 2]) -> [Played; 2] {
    let format = passes[0].kind.name;
    for (pass, name) in passes.iter().zip(["a", "b"]) {
        pass.write(bench, name);
        bench.run(&format!("play {name}.sigmf-data -f {format} -o {name}.bin --report {name}.json --force"));
    }
    let together = bench.play(format, "a.sigmf-data b.sigmf-data");
    [together, bench.played(bench.run("merge a.json b.json -o - --report report.json --force"))]
}

#[test]
fn a_tape_that_repeats_itself_is_lined_up_by_its_labels_or_the_doubt_is_listed() {
    for format in ["id1", "mil2179", "stanag8mm", "gcr6250"] {
        let bench = Bench::new();
        let own = recording(format, Content::Twice);
        let tape = Tape::of(own);
        let seam = |eighths: usize| {
            let next = own.units.len() * eighths / 8;
            own.units[next - 1].frames.end.midpoint(own.units[next].frames.start)
        };
        let units: Vec<Vec<u8>> = own.units.iter().map(|unit| unit.bytes.clone()).collect();
        for played in both_ways(&bench, [tape.within(0..seam(5)), tape.within(seam(3)..tape.frames())]) {
            if format == "gcr6250" {
                assert!(records(&played.data).into_iter().map(|(bytes, _)| bytes).eq(units.clone()));
                assert!(has_note(&played, "more than one place") && played.damaged()[0].2 == "unplaced");
                played.ran.exits(3).says("more than one place");
            } else {
                played.is_exactly(&units.concat(), format);
            }
        }
    }
}

#[test]
fn a_block_that_one_pass_has_cut_in_two_or_lost_comes_from_the_other_among_equal_ones() {
    let bench = Bench::new();
    for first_equal in [0, 4, 8] {
        let mut all = blocks(4, &[3000; 16]);
        all[first_equal..first_equal + 8].fill(vec![0x40; 3000]);
        let whole = Capture::of(&bench, &all, "");
        let played = whole.play(&bench, "");
        let within = |block: usize, shares: [usize; 2]| {
            let [start, length] =
                ["sample", "samples"].map(|field| number(&played.column("tracks", field)[block]));
            start + length * shares[0] / 10..start + length * shares[1] / 10
        };
        let mut passes = [whole.clone(), whole.clone()];
        passes[0].frames[within(first_equal + 2, [2, 8])].fill([0; 9]);
        passes[0].frames[within(13, [5, 10])].fill([0; 9]);
        passes[1].frames[within(first_equal + 3, [0, 6])].fill([0; 9]);
        passes[1].frames[within((first_equal + 10) % 16, [0, 10])].fill([0; 9]);
        if first_equal == 4 {
            passes[0].frames[within(9, [0, 10])].fill([0; 9]);
            passes[1].frames[within(11, [0, 10])].fill([0; 9]);
        }
        for (pass, name) in passes.iter().zip(["a", "b"]) {
            bench.write(&format!("{name}.tbin"), pass.file());
            bench.run(&format!("play {name}.tbin -f gcr6250 -o {name}.tap --report {name}.json --force"));
        }
        for order in [["a", "b"], ["b", "a"]] {
            let context = format!("{order:?}, equal from {first_equal}");
            bench
                .play("gcr6250", &format!("{}.tbin {}.tbin", order[0], order[1]))
                .is_exactly(&image(&all), &context);
            let merged = bench
                .run(&format!("merge {}.json {}.json -o - --report report.json --force", order[0], order[1]));
            bench.played(merged).is_exactly(&image(&all), &context);
        }
    }
}

#[test]
fn a_pass_that_shares_nothing_fills_a_hole_only_with_a_warning() {
    let bench = Bench::new();
    let own = recording("id1", Content::Varied);
    let hole = own.units[2].frames.end + 1000..own.units[4].frames.end + 1000;
    let mut first = Tape::of(own);
    first.clog(hole.start, hole.len());
    let alone = first.play(&bench, "");
    assert_eq!(
        alone.report["worth_another_pass"],
        json!([{ "first": 515, "last": 516, "play_from": 513, "play_to": 518 }])
    );
    Tape::of(recording("id1", Content::Twice)).within(hole).write(&bench, "foreign");
    let played = bench.play("id1", "tape.sigmf-data foreign.sigmf-data");
    assert_eq!(played.damaged(), [(3 * TRACK, 2 * TRACK, "unplaced")]);
    assert!(has_note(&played, "nothing proves that it is of the same tape"));
}

#[test]
fn passes_over_two_recordings_with_the_same_addresses_do_not_mix_them() {
    let [first, second] = [Content::Varied, Content::Twice].map(|content| recording("id1", content));
    let mut tape = Tape::of(first);
    tape.pause(2_000_000);
    tape.append(second);
    let after = |unit: usize| tape.units()[unit].frames.end + 1000;
    for played in both_ways(&Bench::new(), [tape.within(0..after(10)), tape.within(after(2)..tape.frames())])
    {
        played.is_exactly(&data_of(&[first, second]), "");
        assert_eq!(played.column("segments", "offset"), [0, 8 * TRACK]);
    }
}

#[test]
fn no_vlds_block_from_two_places_is_verified() {
    let bench = Bench::new();
    let own = recording("vlds32", Content::Varied);
    let other = recording("vlds32", Content::Other);
    let block = |index: usize, percent: usize| {
        own.units[index].frames.start + own.units[index].frames.len() * percent / 100
    };
    let track = (Tape::of(own).period() / 2) as isize;
    let mut tapes = vec![Tape::of(own); 8];
    tapes[0].shift_channel(1, block(2, 20), track);
    tapes[1].shift_channel(0, block(3, 70), track);
    tapes[2].shift_channel(1, block(3, 50), track + 3000);
    tapes[3].shift_channel(0, block(3, 50), track);
    tapes[4].shift_channel(1, block(3, 20), -track);
    tapes[5].edit(block(3, 50), other, block(1, 50));
    tapes[6].rewind(block(3, 50), 2 * track as usize);
    tapes[7].shift_channel(1, block(3, 50) - 1000, track + track / 14);
    tapes[0].write(&bench, "tape");
    for part in 1..=2 {
        bench.run(&format!(
            "play tape.sigmf-data -f vlds32 --part {part}/2 -o {part}.bin --report {part}.json"
        ));
    }
    bench.run("merge 1.json 2.json -o all.bin").exits(1).says("Play the capture in one run");
    for tape in tapes {
        let played = tape.play(&bench, "");
        let was_recorded =
            |bytes: &&[u8]| own.units.iter().chain(&other.units).any(|unit| unit.bytes == *bytes);
        assert!(verified(&played).iter().all(was_recorded) && verified(&played).len() >= 2, "{}", tape.story);
        played.ran.exits(3);
    }
}

#[test]
fn a_vlds_channel_that_starts_a_track_early_is_not_trusted_unless_the_user_says_so() {
    let bench = Bench::new();
    let own = recording("vlds32", Content::Varied);
    let track = Tape::of(own).period() / 2;
    for (channel, tracks) in [(0, 1), (1, 1), (1, 2)] {
        let mut tape = Tape::new(own.kind);
        tape.pause(3 * track);
        tape.append(own);
        tape.shift_channel(channel, 1000, (tracks * track) as isize);
        let played = tape.play(&bench, "--effort fast");
        assert!(verified(&played).is_empty(), "{}", tape.story);
        played.ran.exits(3).says("deframe.in_step=true");
    }
    let mut clogged = own.samples.clone();
    clogged[..2 * track].iter_mut().step_by(2).for_each(|sample| *sample = 0);
    bench.write("clogged.s8", clogged);
    bench.play("vlds32", "clogged.s8 --set deframe.in_step=true").is_exactly(&data_of(&[own]), "");
}

#[test]
fn offsets_hold_over_samples_that_were_cut_out() {
    let bench = Bench::new();
    let own = recording("id1", Content::Varied);
    for percent in [1, 30, 60, 90] {
        let mut tape = Tape::of(own);
        tape.drop(
            own.units[2].frames.start + tape.period() * percent / 100,
            3 * tape.period() + percent * 1000,
        );
        let played = tape.play(&bench, "");
        played.is_honest_about(&data_of(&[own]), &tape.story);
        assert_eq!(played.column("segments", "offset"), [0]);
    }
}

#[test]
fn a_jump_in_the_global_index_is_a_gap_that_times_hold_across() {
    let bench = Bench::new();
    let own = recording("mil2179", Content::Varied);
    let mut tape = Tape::of(own);
    let at = own.units[2].frames.end + 1000;
    tape.drop_and_mark(at, 2 * tape.period());
    let played = tape.play(&bench, "");
    played.is_honest_about(&data_of(&[own]), "");
    assert_eq!(played.damaged(), [(3 * TRACK, 2 * TRACK, "missing")]);
    assert_eq!(
        [played.column("gaps", "sample"), played.column("gaps", "samples")],
        [[at], [2 * tape.period()]]
    );
    let later =
        tape.play(&bench, &format!("--start {} --set output.lead=1000", own.units[6].frames.start - 2000));
    later.is_exactly(&data_of(&[own])[6 * TRACK..], "");
}
