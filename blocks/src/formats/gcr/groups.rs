//! Correcting the groups of a block.
//!
//! Parity and ECC make a code of distance three across the tracks, so any two tracks can be made to fit the other
//! seven. Of those 36 ways, the one that goes least against the detector is taken. That corrects any one track, and any
//! two that the detector marks as unreliable or that have been wrong before. The other ways say how likely it is to be wrong.

use std::sync::LazyLock;

use super::checks::{TERMS, factor_of, multiply, syndromes};
use super::{GROUPS_TO_RESYNC, Group, TRACKS};
use crate::code::four_five;
use crate::packet::Reliability;

/// A group as read: each track's byte, and the reliability of its weakest bit.
pub(super) type ReadGroup = [(u8, Reliability); TRACKS];

/// The logarithms of the errors that a detector is likely to make in a byte, and of all that there are.
const LIKELY_ERRORS: f32 = 2.5;
const ALL_ERRORS: f32 = 5.5;

/// Each pair of tracks, and a table that divides by the sum of their factors.
static PAIRS: LazyLock<Vec<(usize, usize, [u8; 256])>> = LazyLock::new(|| {
    let pair = |a: usize, b: usize| {
        let mut quotients = [0; 256];
        (0..=255)
            .for_each(|value| quotients[usize::from(multiply(value, factor_of(a) ^ factor_of(b)))] = value);
        (a, b, quotients)
    };
    (0..TRACKS).flat_map(|a| (0..a).map(move |b| pair(a, b))).collect()
});

/// For each track, the most that its bytes are trusted, as the logarithm of the odds.
type Trust = [f32; TRACKS];

/// The likeliest group, and the odds that it is wrong.
fn correct(read: &ReadGroup, trust: &Trust) -> (Group, f32) {
    let mut group = read.map(|(byte, _)| byte);
    let odds: [Option<f32>; TRACKS] = std::array::from_fn(|track| {
        (read[track].1 != Reliability::NONE).then(|| read[track].1.log_odds().min(trust[track]))
    });
    let [parity, ecc] = syndromes(&group);
    if [parity, ecc] == [0, 0] && odds.iter().all(|&odds| odds > Some(8.0)) {
        return (group, 0.0);
    }
    let cost = |track: usize, error: u8| match odds[track].filter(|_| error != 0) {
        Some(odds) => {
            let flips =
                (four_five::encode(group[track]) ^ four_five::encode(group[track] ^ error)).count_ones();
            odds + LIKELY_ERRORS + (2.0 * flips.saturating_sub(2) as f32).min(ALL_ERRORS)
        }
        None => 0.0,
    };
    let mut ways = Vec::with_capacity(PAIRS.len());
    let mut singles = 0;
    for &(a, b, ref quotients) in PAIRS.iter().take(if [parity, ecc] == [0, 0] { 1 } else { usize::MAX }) {
        let first = quotients[usize::from(ecc ^ TERMS[b][usize::from(parity)])];
        let errors = [(a, first), (b, first ^ parity)];
        // A single error fits in every pair that has its track.
        singles += usize::from(errors.iter().any(|&(_, error)| error == 0));
        if singles <= 1 || errors.iter().all(|&(_, error)| error != 0) {
            ways.push((cost(a, errors[0].1) + cost(b, errors[1].1), errors));
        }
    }
    let (least, errors) = ways.iter().copied().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    errors.into_iter().for_each(|(track, error)| group[track] ^= error);
    let rivals = ways.iter().map(|(cost, _)| (least - cost).exp()).sum::<f32>() - 1.0;
    // Or a third track is wrong, and the two weakest make up for it.
    let mut costs = odds.map(|odds| odds.map_or((0.0, -ALL_ERRORS), |odds| (odds + ALL_ERRORS, odds)));
    costs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let excess = least - costs[0].0 - costs[1].0;
    let third: f32 = costs[2..].iter().map(|(_, odds)| (excess - odds).min(20.0).exp()).sum();
    (group, rivals.max(0.0) + third)
}

/// The groups of a block after correction.
pub(super) struct Corrected {
    pub(super) groups: Vec<Group>,
    /// The sum of the chances that a group is wrong, and the groups that are more likely wrong than right.
    pub(super) risk: f32,
    pub(super) lost: u32,
    /// The bytes that were changed.
    pub(super) bytes: u32,
    /// For each track, the groups in which it was read wrong, and those in which it was not read.
    pub(super) wrong: [u32; TRACKS],
    pub(super) unread: [u32; TRACKS],
    /// The most tracks with either between a MARK 1 and a MARK 2 (13.1).
    pub(super) bad_tracks: u32,
}

fn correct_all(read: &[ReadGroup], trust: &Trust) -> Corrected {
    let groups = Vec::with_capacity(read.len());
    let mut all = Corrected {
        groups,
        risk: 0.0,
        lost: 0,
        bytes: 0,
        wrong: [0; TRACKS],
        unread: [0; TRACKS],
        bad_tracks: 0,
    };
    let mut is_bad = [false; TRACKS];
    for (index, read) in read.iter().enumerate() {
        if index % GROUPS_TO_RESYNC == 0 {
            is_bad = [false; TRACKS];
        }
        let (group, odds) = correct(read, trust);
        let mut rows = 0;
        for (track, &(byte, sure)) in read.iter().enumerate() {
            all.unread[track] += u32::from(sure == Reliability::NONE);
            all.wrong[track] += u32::from(sure != Reliability::NONE && byte != group[track] && odds < 1.0);
            is_bad[track] |= sure == Reliability::NONE || byte != group[track];
            rows |= byte ^ group[track];
        }
        all.bad_tracks = all.bad_tracks.max(is_bad.iter().map(|&is_bad| u32::from(is_bad)).sum());
        all.groups.push(group);
        all.risk += odds / (1.0 + odds);
        all.lost += u32::from(odds >= 1.0);
        all.bytes += (rows >> 1).count_ones();
    }
    all
}

/// Corrects them, and does so again with less trust in the tracks that were wrong where they seemed sure.
pub(super) fn corrected(read: &[ReadGroup]) -> Corrected {
    let first = correct_all(read, &[f32::INFINITY; TRACKS]);
    let trust: Trust = std::array::from_fn(|track| {
        let is_sure = |read: &ReadGroup| read[track].1.log_odds() > 10.0;
        let sure = read.iter().zip(&first.groups).filter(|(read, _)| first.wrong[track] > 0 && is_sure(read));
        let (count, wrong) = sure.fold((0, 0), |(count, wrong), (read, group)| {
            (count + 1, wrong + u32::from(read[track].0 != group[track]))
        });
        if wrong < 2 || 20 * wrong < count {
            f32::INFINITY
        } else {
            ((count - wrong + 1) as f32 / wrong as f32).ln().max(-LIKELY_ERRORS - 1.0)
        }
    });
    if trust.iter().all(|trust| trust.is_infinite()) { first } else { correct_all(read, &trust) }
}
