//! Tapes as operators make them: several recordings at other rates and in other formats, repeated content, edits,
//! rewinds, clogs, and buffers that are dropped or repeated. Each is played, whole or in parts, or captured twice and merged.

mod oracle;
pub mod recordings;
pub mod tape;

use rand::RngExt;
use recordings::{Content, FORMATS, Kind, Recording};
use tape::Tape;

use crate::support::{Bench, Rng, rng, sweep};

fn any_recording(rng: &mut Rng, kind: &'static Kind) -> &'static Recording {
    let content = [Content::Varied, Content::Other, Content::Twice, Content::Fill][rng.random_range(0..4)];
    kind.recording(content, rng.random_ratio(1, 3))
}

/// One to three recordings with pauses between, of which a later one may be in another format.
fn recordings(rng: &mut Rng, kind: &'static Kind, may_be_foreign: bool) -> Tape {
    let mut tape = Tape::new(kind);
    let count = [1, 1, 2, 3][rng.random_range(0..if kind.is_long() { 3 } else { 4 })];
    for number in 0..count {
        tape.pause(rng.random_range(20_000..3_000_000) / kind.channels);
        if may_be_foreign && number > 0 && rng.random_ratio(1, 3) {
            tape.append(kind.stranger().recording(Content::Other, false));
        } else {
            tape.append(any_recording(rng, kind));
        }
    }
    tape
}

fn harm(rng: &mut Rng, tape: &mut Tape) {
    let at = rng.random_range(0..tape.frames());
    let period = tape.period();
    // Buffers have round sizes, and a loss of whole tracks is the hardest to see.
    let frames = match rng.random_range(0..3) {
        0 => 1 << rng.random_range(10..22),
        1 => rng.random_range(1..5) * period / tape.kind.tracks_in_a_unit,
        _ => rng.random_range(1..4 * period),
    };
    match rng.random_range(0..6) {
        0 => tape.clog(at, frames),
        1 => tape.drop(at, frames),
        2 => tape.rewind(at, frames),
        3 => tape.drop_and_mark(at, frames),
        4 if tape.kind.channels > 1 => {
            // No timing shows a loss of just whole tracks within constant data, so it is a little more.
            let frames = frames + tape.period() / 200;
            let sign = if rng.random() { 1 } else { -1 };
            tape.shift_channel(rng.random_range(0..tape.kind.channels), at, sign * frames as isize);
        }
        _ => {
            let other = any_recording(rng, tape.kind);
            tape.edit(at, other, rng.random_range(0..other.frames()));
        }
    }
}

fn play(rng: &mut Rng, kind: &'static Kind) {
    let bench = Bench::new();
    let mut tape = recordings(rng, kind, true);
    for _ in 0..rng.random_range(0..3) {
        harm(rng, &mut tape);
    }
    if rng.random_ratio(3, 4) {
        return oracle::check_play(&tape, &tape.play(&bench, "--effort fast"));
    }
    tape.story += ", in two parts";
    tape.write(&bench, "tape");
    for part in 1..=2 {
        let outputs = format!("-o {part}.bin --report {part}.json");
        bench.run(&format!("play tape.sigmf-data -f {} --effort fast --part {part}/2 {outputs}", kind.name));
    }
    let merged = bench.played(bench.run("merge 1.json 2.json -o - --report report.json"));
    if !["in one run", "at their seam"].iter().any(|refusal| merged.ran.stderr.contains(refusal)) {
        oracle::check_play(&tape, &merged);
    }
}

/// Two passes that overlap, in any order, each with clogs of its own.
fn passes(rng: &mut Rng, kind: &'static Kind, are_played_apart: bool) {
    let bench = Bench::new();
    let tape = recordings(rng, kind, false);
    let units = tape.units();
    let shared = &units[rng.random_range(0..units.len())].frames;
    let reach = if kind.is_long() { tape.frames() } else { tape.frames() / 2 };
    let early = 0..tape.frames().min(shared.end + rng.random_range(0..reach));
    let late = shared.start.saturating_sub(rng.random_range(0..reach))..tape.frames();
    let mut passes = [early, late].map(|frames| tape.within(frames));
    passes.rotate_left(rng.random_range(0..2));
    for (pass, name) in passes.iter_mut().zip(["a", "b"]) {
        for _ in 0..rng.random_range(0..3) {
            pass.clog(rng.random_range(0..pass.frames()), rng.random_range(1..3 * tape.period()));
        }
        pass.write(&bench, name);
    }
    let played = if are_played_apart {
        for name in ["a", "b"] {
            bench.run(&format!(
                "play {name}.sigmf-data -f {} --effort fast -o {name}.bin --report {name}.json",
                kind.name
            ));
        }
        bench.played(bench.run("merge a.json b.json -o - --report report.json"))
    } else {
        bench.play(kind.name, "a.sigmf-data b.sigmf-data --effort fast")
    };
    oracle::check_passes(&tape, &passes, &played);
}

#[test]
fn a_sweep_over_operators_tapes_gives_each_unit_at_its_place_or_lists_it() {
    sweep(FORMATS.len() as u64, |seed| {
        let mut rng = rng(seed);
        let kind = &FORMATS[seed as usize % FORMATS.len()];
        match seed % 4 {
            0 | 1 => play(&mut rng, kind),
            way => passes(&mut rng, kind, way == 3),
        }
    });
}
