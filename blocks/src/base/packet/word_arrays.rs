//! Words to flat arrays, and back.

use anyhow::{Result, ensure};

use super::arrays::runs_of;
use super::{Answer, Arrays, Bits, Confidence, Given, Landmark, Place, Reliability, Word, Words};

pub(super) fn arrays(all: &Words) -> Arrays {
    let words = &all.words;
    let confidences = || words.iter().flat_map(|word| &word.confidence);
    let nats = |word: &Word| {
        let known: Vec<f32> = word.reliability.iter().map(|sure| sure.log_odds()).collect();
        known.into_iter().chain(std::iter::repeat(f32::NAN)).take(word.bytes.len())
    };
    let is_soft = words.iter().any(|word| !word.reliability.is_empty());
    let mut arrays = Arrays {
        missing_before: all.missing_before as usize,
        reliabilities: is_soft.then(|| words.iter().flat_map(nats).collect()),
        erasures: runs_of(confidences().map(|&sure| sure == Confidence::ERASED)),
        verified: runs_of(confidences().map(|&sure| sure >= Confidence::VERIFIED)),
        ..Arrays::of(words.iter().flat_map(|word| &word.bytes).copied().collect())
    };
    let mut index = 0;
    for word in words {
        arrays.frames.push(index..index + word.bytes.len());
        arrays.landmarks.extend(word.place.map(|place| Landmark { index, sample: place.sample }));
        index += word.bytes.len();
    }
    arrays
}

/// A byte stays as sure as it was only while it stays the same.
fn refilled(before: &Word, bytes: &[u8]) -> Word {
    let is_same_length = before.bytes.len() == bytes.len();
    let sureness = |(place, byte): (usize, &u8)| match before.confidence.get(place).filter(|_| is_same_length)
    {
        Some(&sure) if before.bytes[place] == *byte => sure,
        Some(&sure) => sure.min(Confidence::UNCHECKED),
        None => Confidence::UNCHECKED,
    };
    Word {
        bytes: bytes.to_vec(),
        confidence: bytes.iter().enumerate().map(sureness).collect(),
        reliability: if is_same_length { before.reliability.clone() } else { Vec::new() },
        as_read: before.as_read.clone().filter(|_| before.bytes == bytes),
        ..before.clone()
    }
}

pub(super) fn of_answer(mut answer: Answer, given: &Given) -> Result<Words> {
    let len = answer.values.len();
    let before = given.payload::<Words>();
    // The track would be listed as verified and empty, and all that follows would move.
    ensure!(
        len > 0 || given.arrays.values.len() == 0 || before.is_none() || given.origin.track.is_none(),
        "it gave no bytes for a track. To give one up, return its bytes as erasures"
    );
    let inherited = before.filter(|_| given.is_matched_by(&answer)).map(|_| given.arrays.frames.clone());
    let whole = || (len > 0).then_some(0..len).into_iter().collect();
    let frames = answer.frames.take().or(inherited).unwrap_or_else(whole);
    let words_before = before.map(|all| &all.words).filter(|all| all.len() == frames.len());
    let frames_before =
        given.payload::<Bits>().map(|bits| &bits.frames).filter(|all| all.len() == frames.len());
    // Those are this packet's own already. Any other word needs a place, to tell whose it is.
    let is_placed = words_before.is_some() || frames_before.is_some();
    ensure!(
        is_placed || len == 0 || answer.positions.is_some() || !given.arrays.overlaps(),
        "packets overlap, so it must give a frame for each that came in, or give the positions of its values"
    );
    let positions = if is_placed { Vec::new() } else { given.positions_of(&answer)? };
    let reliabilities = answer.reliabilities.as_ref().and(answer.soft_output(len, Reliability::USUAL));
    let mut claims = vec![None; len];
    answer.verified.iter().for_each(|range| claims[range.clone()].fill(Some(Confidence::VERIFIED)));
    answer.erasures.iter().for_each(|range| claims[range.clone()].fill(Some(Confidence::ERASED)));
    let bytes = answer.values.take::<u8>()?;

    let mut words = Words { words: Vec::new(), missing_before: before.map_or(0, |all| all.missing_before) };
    for (index, frame) in frames.into_iter().enumerate() {
        let mut word = Word::new(bytes[frame.clone()].to_vec(), Confidence::UNCHECKED);
        if let Some(all) = words_before {
            word = refilled(&all[index], &word.bytes);
        } else if let Some(all) = frames_before {
            word = word.of_frame(&all[index], all[index].bits.len() / frame.len().max(1), None);
        } else if let Some(&position) = positions.get(frame.start) {
            if given.arrays.overlaps() && !given.arrays.own.contains(&(position as usize)) {
                continue;
            }
            let [here, next] = [position, position + 1.0].map(|at| given.arrays.sample_at(at));
            word.place = here.zip(next).map(|(sample, next)| Place {
                sample,
                samples_per_cell: next - sample,
                noise: None,
            });
        }
        for (sure, claim) in word.confidence.iter_mut().zip(&claims[frame.clone()]) {
            *sure = claim.unwrap_or(*sure);
        }
        if let Some(all) = &reliabilities {
            word.reliability = all[frame].to_vec();
        }
        words.words.push(word);
    }
    Ok(words)
}
