//! Reading a stretch again for the frames in it that failed.

use std::ops::Range;

use super::Judge;
use crate::frames::{is_better, is_same_place};
use crate::packet::{Check, Framing, Origin, Packet, Parsed, Word, Words};

/// With no frame to measure by, so many cells of varied data are worth another reading.
const CELLS_OF_A_FRAME: f64 = 512.0;

/// The share of the longest frame that a hole must have to hide one.
const ROOM_FOR_A_FRAME: f64 = 0.9;

fn frames(words: &[Word]) -> impl Iterator<Item = (&Word, &Parsed)> + Clone {
    words.iter().filter_map(|word| Some((word, word.parsed()?)))
}

fn passed(words: &[Word]) -> impl Iterator<Item = &Parsed> {
    words.iter().filter_map(Word::parsed).filter(|frame| frame.check == Check::Passed)
}

/// Whether a frame falls short of verified, or there is signal enough for one between two others.
fn wants_more(words: &[Word], origin: &Origin) -> bool {
    if !words.is_empty() && frames(words).all(|(_, frame)| frame.check == Check::Absent) {
        return false;
    }
    let Some(clock) = &origin.clock else { return false };
    let Some(longest) = passed(words).map(|frame| frame.extent.end - frame.extent.start).reduce(f64::max)
    else {
        let unread: f64 = origin.unread.iter().map(|span| span.end - span.start).sum();
        return !words.is_empty() || unread > CELLS_OF_A_FRAME * clock.place(0..0).samples_per_cell;
    };
    let hides_a_frame = |hole: Range<f64>| {
        let marks = clock.marks_within(clock.cell_at(hole.start as u64)..clock.cell_at(hole.end as u64));
        hole.end - hole.start > ROOM_FOR_A_FRAME * longest
            && 2 * marks.iter().filter(|mark| mark.has_signal).count() > marks.len()
    };
    // The stretch before answers for a frame that reaches into this one.
    let ends =
        [origin.span.start as f64 + longest].into_iter().chain(passed(words).map(|frame| frame.extent.end));
    let starts = passed(words).map(|frame| frame.extent.start).chain([origin.span.end as f64]);
    let is_within_another = |own: &Parsed| {
        passed(words)
            .any(|other| other.extent.start < own.extent.start && own.extent.start < other.extent.end)
    };
    let falls_short = |(word, frame): (&Word, &Parsed)| {
        let is_weak = frame.check == Check::Passed && !word.is_verified();
        (frame.check == Check::Failed || is_weak) && !is_within_another(frame)
    };
    frames(words).any(falls_short) || ends.zip(starts).any(|(from, to)| hides_a_frame(from..to))
}

/// Takes in the frames of a further reading that pass, and are better than any at their place.
fn take_better(words: &mut Vec<Word>, found: impl Iterator<Item = Word>, attempts: u32) {
    for mut new in found {
        let Some(Framing::Parsed(frame)) = new.framing.as_deref_mut() else { continue };
        if frame.check != Check::Passed {
            continue;
        }
        frame.attempts = attempts;
        let frame = frame.clone();
        let place = words
            .partition_point(|old| old.parsed().is_some_and(|old| old.extent.start < frame.extent.start));
        let is_same = |&index: &usize| {
            words.get(index).and_then(Word::parsed).is_some_and(|old| is_same_place(old, &frame))
        };
        let is_settled =
            |old: &Word| old.parsed().is_some_and(|old| old.check == Check::Passed) && old.is_verified();
        match [place.wrapping_sub(1), place].into_iter().find(is_same) {
            Some(same) if !is_settled(&words[same]) && is_better(&new, &words[same]) => words[same] = new,
            Some(_) => {}
            None => words.insert(place, new),
        }
    }
}

/// Reads a stretch again while any frame in it fails.
pub(super) struct Frames;

impl Judge<Words> for Frames {
    fn wants_more(&self, packet: &Packet<Words>) -> bool {
        wants_more(&packet.payload.words, &packet.origin)
    }

    fn verified_samples(&self, packet: &Packet<Words>) -> Vec<Range<f64>> {
        passed(&packet.payload.words).map(|frame| frame.extent.clone()).collect()
    }

    fn take_better(&self, packet: &mut Packet<Words>, found: Vec<Packet<Words>>, attempt: u32) -> bool {
        let words = found.into_iter().flat_map(|found| found.payload.words);
        take_better(&mut packet.payload.words, words, attempt);
        true
    }
}
