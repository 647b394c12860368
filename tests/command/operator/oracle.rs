//! Each recorded unit is in the output at its place, or is listed. Nothing else is verified.

use std::collections::BTreeSet;
use std::ops::Range;

use serde_json::Value;

use super::recordings::{Order, bytes_of, number};
use super::tape::{Placed, Tape};
use crate::support::Played;

/// With this share of its signal left, a unit must not vanish without a word.
const TRACE: f64 = 0.6;

/// A verified unit of the output.
struct Given<'a> {
    bytes: &'a [u8],
    offsets: Range<usize>,
    sample: usize,
    /// Its place among the units that the report lists, and its segment.
    number: usize,
    segment: usize,
}

fn list<'a>(played: &'a Played, name: &str) -> &'a [Value] {
    played.report[name].as_array().unwrap()
}

fn given(played: &Played) -> Vec<Given<'_>> {
    let verified = list(played, "tracks").iter().enumerate().filter(|(_, entry)| entry["verified"] == true);
    let unit = |(index, entry): (usize, &Value)| {
        let offset = number(&entry["offset"]);
        Given {
            bytes: bytes_of(played, entry),
            offsets: offset..offset + number(&entry["length"]),
            sample: number(&entry["sample"]),
            number: index,
            segment: list(played, "segments").partition_point(|segment| number(&segment["offset"]) <= offset),
        }
    };
    verified.map(unit).collect()
}

/// Whether a loss is listed between two units, or between one and an end.
fn lists_a_loss(played: &Played, before: Option<&Given>, after: Option<&Given>) -> bool {
    let offsets =
        before.map_or(0, |unit| unit.offsets.end)..after.map_or(usize::MAX, |unit| unit.offsets.start);
    let samples = before.map_or(0, |unit| unit.sample)..after.map_or(usize::MAX, |unit| unit.sample);
    let is_between = |unread: &Value| {
        let start = number(&unread["sample"]);
        start <= samples.end && start + number(&unread["samples"]) >= samples.start
    };
    played.damaged().iter().any(|(offset, ..)| offsets.contains(offset))
        || list(played, "unread").iter().any(is_between)
}

/// Checks that the exit status and the notes tell what the lists do. A run that fails passes nothing off as right.
fn has_output(played: &Played, context: &str) -> bool {
    if played.ran.status == 1 {
        return false;
    }
    assert!(matches!(played.ran.status, 0 | 3), "{context}");
    let has_losses = !played.damaged().is_empty() || !list(played, "unread").is_empty();
    assert_eq!(played.ran.status, if has_losses { 3 } else { 0 }, "{context}");
    assert_eq!(
        list(played, "segments").len() > 1,
        played.ran.stderr.contains("several segments"),
        "{context}"
    );
    true
}

/// Whether nothing in a capture can show that two units in a row are not neighbours on the tape.
fn is_seamless(tape: &Tape, pair: &[Given]) -> bool {
    let periods = pair[1].sample.abs_diff(pair[0].sample) as f64 / tape.period() as f64;
    match tape.kind.order {
        Order::Gaps => true,
        Order::Timing => (0.75..1.3).contains(&periods),
        Order::Addresses | Order::Numbers => false,
    }
}

/// Within a segment, units lie as far apart as they were recorded.
fn check_offsets(tape: &Tape, played: &Played, given: &[Given], context: &str) {
    let places_of = |unit: &Given| -> BTreeSet<(usize, usize)> {
        let all = tape
            .sources
            .iter()
            .enumerate()
            .flat_map(|(source, own)| (0..own.units.len()).map(move |index| (source, index)));
        all.filter(|&(source, index)| tape.sources[source].units[index].bytes == unit.bytes).collect()
    };
    let mut places = given.first().map(places_of).unwrap_or_default();
    for pair in given.windows(2) {
        let steps = match tape.kind.has_records() {
            true => pair[1].number - pair[0].number,
            false => (pair[1].offsets.start - pair[0].offsets.start) / tape.kind.unit_bytes,
        };
        let next = places_of(&pair[1]);
        let due: BTreeSet<_> = places.iter().map(|&(source, index)| (source, index + steps)).collect();
        let is_told = pair[0].segment != pair[1].segment;
        let is_seamless = steps == 1 && is_seamless(tape, pair);
        let is_other_recording = next.iter().any(|(source, _)| places.iter().any(|(own, _)| own != source));
        // Records do not keep their numbers over a loss, and timing may take a pause for lost tracks.
        let may_shift = tape.kind.has_records() || is_other_recording;
        let is_listed = may_shift && lists_a_loss(played, Some(&pair[0]), Some(&pair[1]));
        // An edit may leave tracks at just the addresses that are due.
        let follows_on =
            next.iter().any(|(source, index)| due.iter().any(|due| due.0 != *source && due.1 == *index));
        let may_start_afresh = is_told || is_seamless || is_listed || follows_on;
        let kept = if may_start_afresh { next.clone() } else { &due & &next };
        assert!(!kept.is_empty(), "{places:?} and {next:?} are {steps} apart in the output: {context}");
        places = kept;
    }
}

pub fn check_play(tape: &Tape, played: &Played) {
    let context = format!("{}\n{}", tape.story, played.ran.stderr);
    let units = tape.units();
    let is_own = |unit: &&Placed| tape.sources[unit.source].kind.name == tape.kind.name;
    if !has_output(played, &context) {
        let whole = units.iter().filter(is_own).filter(|unit| unit.share == 1.0).count();
        let is_little = whole < tape.sources[0].units.len() / 2 || tape.has_shifted_channel();
        return assert!(is_little && context.contains("no recording found"), "{context}");
    }
    let given = given(played);
    // The codes can give a unit that the capture has none of, so any of a recording will do, if its place suits.
    let identify = |unit: &Given| {
        let period = tape.period() as isize;
        let candidates = units.iter().filter(is_own).flat_map(|near| {
            let equal =
                tape.sources[near.source].units.iter().enumerate().filter(|(_, own)| own.bytes == unit.bytes);
            equal.map(move |(index, _)| {
                let steps = index as isize - near.index as isize;
                let miss = (near.frames.start as isize + steps * period).abs_diff(unit.sample as isize);
                (miss + steps.unsigned_abs() * period as usize / 8, near.source, index)
            })
        });
        let found = candidates.min().map(|(_, source, index)| (source, index));
        found.unwrap_or_else(|| {
            panic!("the unit at offset {} was never recorded: {context}", unit.offsets.start)
        })
    };
    let places: Vec<(usize, usize)> = given.iter().map(identify).collect();

    check_offsets(tape, played, &given, &context);

    let is_given = |unit: &Placed| {
        let is_it = |(own, place): (&Given, &(usize, usize))| {
            let is_near = own.sample.abs_diff(unit.frames.start) < tape.period();
            // A record that comes again under its own number is as good as rewritten.
            let is_rewritten = tape.kind.order == Order::Numbers && own.number == unit.index;
            *place == (unit.source, unit.index) || (own.bytes == unit.bytes && (is_near || is_rewritten))
        };
        given.iter().zip(&places).any(is_it)
    };
    for unit in units.iter().filter(|unit| unit.share > TRACE && !is_given(unit)) {
        // A channel that has slipped, or a code that spans many units, upsets the order of their samples.
        let by_sample = given.partition_point(|own| own.sample <= unit.frames.start);
        let by_place =
            places.iter().rposition(|&place| place < (unit.source, unit.index)).map_or(0, |last| last + 1);
        let is_listed = [by_sample, by_place]
            .iter()
            .any(|&next| lists_a_loss(played, given[..next].last(), given.get(next)));
        assert!(is_listed, "unit {} of recording {} has vanished: {context}", unit.index, unit.source);
    }
}

pub fn check_passes(tape: &Tape, passes: &[Tape], played: &Played) {
    let stories: Vec<&str> = passes.iter().map(|pass| pass.story.as_str()).collect();
    let context = format!("{}\n{}", stories.join("\n"), played.ran.stderr);
    if !has_output(played, &context) {
        let reasons = ["no recording found", "is foreign", "cannot open", "different recordings"];
        return assert!(reasons.iter().any(|reason| context.contains(reason)), "{context}");
    }
    let units = tape.units();
    let given = given(played);
    // Records keep their count up to a loss, and tracks keep their offsets throughout a segment.
    let goes_on = |a: &Given, b: &Given| {
        a.segment == b.segment && (!tape.kind.has_records() || a.number + 1 == b.number)
    };
    for run in given.chunk_by(goes_on) {
        let steps = |unit: &Given| match tape.kind.has_records() {
            true => unit.number - run[0].number,
            false => (unit.offsets.start - run[0].offsets.start) / tape.kind.unit_bytes,
        };
        // Timing may take a pause for lost tracks, so each recording of such a format is checked by itself.
        let fits_from = |first: usize, run: &[Given]| {
            let fits = |unit: &&Given| {
                units.get(first + steps(unit) - steps(&run[0])).is_some_and(|own| own.bytes == unit.bytes)
            };
            run.iter().take_while(fits).count()
        };
        let mut rest = run;
        while !rest.is_empty() {
            let fits = (0..units.len()).rev().map(|first| (fits_from(first, rest), first));
            let (count, first) = fits.max_by_key(|&(count, _)| count).unwrap();
            let follows_a_loss = count > 0
                && rest.get(count).is_some_and(|next| {
                    let is_last_recording = units[first + steps(&rest[count - 1]) - steps(&rest[0])].source
                        + 1
                        == tape.sources.len();
                    !is_last_recording && lists_a_loss(played, Some(&rest[count - 1]), Some(next))
                });
            assert!(
                count == rest.len() || follows_a_loss,
                "only {count} units from offset {} are the tape's, from {first} on: {context}",
                rest[0].offsets.start
            );
            rest = &rest[count..];
        }
    }
    if played.ran.status == 0 {
        let whole = passes.iter().flat_map(Tape::units).filter(|unit| unit.share == 1.0);
        let wanted: BTreeSet<(usize, usize)> = whole.map(|unit| (unit.source, unit.index)).collect();
        for unit in units.iter().filter(|unit| wanted.contains(&(unit.source, unit.index))) {
            let is_copy =
                |other: &&Placed| other.bytes == unit.bytes && wanted.contains(&(other.source, other.index));
            // A recording that comes again at its own addresses is as good as a rewind.
            let is_counted = |other: &&Placed| {
                tape.kind.order == Order::Timing
                    || tape.kind.order == Order::Gaps
                    || other.source == unit.source
            };
            let copies = units.iter().filter(is_copy).filter(is_counted).count();
            let found = given.iter().filter(|own| own.bytes == unit.bytes).count();
            assert!(
                found >= copies,
                "unit {} of recording {} has vanished: {context}",
                unit.index,
                unit.source
            );
        }
    }
}
