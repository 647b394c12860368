//! Correcting a block by its parity, its LRC and its CRC, and weighing how sure the result is.
//!
//! Each character is first given its parity by changing its weakest bit (Wagner's rule). Every other choice that is
//! nearly as likely is a rival. Sets of rivals are then tried against the checks, the likeliest first, as in
//! Chase decoding. The risk is the weight of all that pass, or were not tried and may pass, against that of the best.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::crc::{CRC, folded};
use super::dropouts::{self, Dropout};
use super::{Character, Code, MOST_TRACKS, NAT, Row, Soft, has_parity, nats, ones_of};
use crate::records::{Check, Parity};

/// Rivals that are less likely by more nats are only weighed, and by the second figure not even that.
const TRIED: Soft = 16 * NAT;
const WEIGHED: Soft = 34 * NAT;
/// A character with a rival this near is likely wrong.
const LOST: Soft = 2 * NAT;
/// A bit that is surer is changed only if that verifies the block.
const SURE: Soft = 12 * NAT;
/// The most rivals, and the most sets of them, that are tried.
const MOST_RIVALS: usize = 256;
const MOST_SETS: usize = 4096;
/// Once a set has passed, those that are less likely by so many nats do not matter.
const SEARCH_DEPTH: f32 = 16.0;
/// The weight of errors that the soft output does not foresee. It keeps the checks from choosing an unlikely set.
const UNFORESEEN: f64 = 2e-7;

/// A set with more risk is no better a guess than none. With more than the second, weak characters count as lost.
const RISK_OF_GUESS: f64 = 0.5;
const RISK_OF_LOSS: f64 = 0.01;

/// A pulse that is so sure holds the clock. It keeps time for so many rows without one. A CRC shows any slip of
/// under 17 rows, and so allows more.
const TIMING: Soft = 6 * NAT;
const COASTING: usize = 3;
const COASTING_WITH_CRC: usize = 100;
/// The rows of a dropout that is plainly of one track.
const LONG_DROPOUT: usize = 24;
const RISK_OF_SLIP: f64 = 0.005;

/// What a block is checked by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Checks {
    pub(super) code: Code,
    pub(super) parity: Parity,
    pub(super) has_crc: bool,
}

impl Checks {
    /// The chance that a wrong block passes. Of the CRC's nine bits, one repeats the parity. The LRC is blind to
    /// the usual errors, which come in pairs on a track.
    pub(super) fn chance(self) -> f64 {
        if self.has_crc { 1.0 / 256.0 } else { 1.0 }
    }

    /// What these ones in a row add to the syndrome: the CRC's in the high half, and the LRC's in the low.
    fn term(self, ones: Character, row: usize, data: usize) -> u32 {
        let crc =
            data.checked_sub(row).filter(|_| self.has_crc).map_or(0, |distance| CRC.term(ones, distance));
        u32::from(crc) << 16 | if self.code == Code::Pe { 0 } else { u32::from(ones) }
    }

    fn syndrome(self, characters: &[Character], data: usize) -> u32 {
        let lrc = if self.code == Code::Pe { 0 } else { characters.iter().fold(0, |sum, own| sum ^ own) };
        let crc = if self.has_crc { CRC.syndrome(&folded(&characters[..=data])) } else { 0 };
        u32::from(crc) << 16 | u32::from(lrc)
    }
}

/// Another choice for one character, or another track for a dropout.
struct Rival {
    /// Those with the same rows exclude each other.
    rows: Range<usize>,
    /// What it changes in its one row, or in each of its rows that failed.
    change: Character,
    cost: f32,
    syndrome: u32,
}

/// A block after correction.
#[derive(Clone, Debug, Default)]
pub(super) struct Corrected {
    /// With the check characters.
    pub(super) characters: Vec<Character>,
    pub(super) failed: Vec<Check>,
    /// The chance that it is wrong, and how likely the rivals were that it took.
    pub(super) risk: f64,
    pub(super) weight: f64,
    /// The characters that are likely wrong, those that were changed, and the bits of each track.
    pub(super) lost: u32,
    pub(super) changed: u32,
    pub(super) wrong: [u32; MOST_TRACKS],
    pub(super) unread: [u32; MOST_TRACKS],
}

/// The weakest bit of a row, and how sure it and the next are.
fn weakest(row: &[Soft]) -> (usize, Soft, Soft) {
    let mut least = [Soft::MAX; 2];
    for (track, soft) in row.iter().enumerate() {
        let key = soft.abs() << 4 | (MOST_TRACKS - track) as Soft;
        least = [least[0].min(key), least[1].min(least[0].max(key))];
    }
    (MOST_TRACKS - (least[0] & 15) as usize, least[0] >> 4, least[1] >> 4)
}

/// Whether any two of its bits are too sure to be weighed as errors.
pub(super) fn has_no_rival(row: &Row) -> bool {
    row.iter().fold(true, |all, soft| all & (soft.abs() >= WEIGHED / 2))
}

struct Search {
    checks: Checks,
    data: usize,
    fails: Vec<bool>,
    rivals: Vec<Rival>,
    /// The logarithm of the weight of all the sets of rivals, the empty one too.
    log_weight: f64,
    lost: u32,
}

impl Search {
    /// Takes in the pairs of bits that could be changed in a row, in which the bit `changed` has been.
    fn add_pairs(&mut self, index: usize, row: &[Soft], changed: Option<usize>) {
        let cost = |track: usize| if changed == Some(track) { -row[track].abs() } else { row[track].abs() };
        let mut weight = 0.0;
        for (a, b) in (0..row.len()).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let both = cost(a) + cost(b);
            if both < WEIGHED {
                weight += f64::from((-nats(both)).exp());
            }
            if both < TRIED && self.checks.code != Code::Pe {
                let change = 1 << a | 1 << b;
                let syndrome = self.checks.term(change, index, self.data);
                self.rivals.push(Rival { rows: index..index + 1, change, cost: nats(both), syndrome });
            }
        }
        self.log_weight += weight.ln_1p();
        if self.rivals.len() > 4 * MOST_RIVALS {
            self.keep_likeliest();
        }
    }

    fn keep_likeliest(&mut self) {
        self.rivals.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        self.rivals.truncate(MOST_RIVALS);
    }

    fn rows_of(&self, rows: &Range<usize>) -> impl Iterator<Item = usize> + use<'_> {
        let is_alone = rows.len() == 1;
        rows.clone().filter(move |&row| is_alone || self.fails[row])
    }

    fn add_dropout(&mut self, dropout: &Dropout) {
        let mut weight = 0.0;
        for (track, &cost) in dropout.rivals.iter().enumerate().filter(|&(track, _)| track != dropout.track) {
            let cost = cost.max(0.0);
            weight += f64::from((-cost).exp());
            if cost < nats(TRIED) {
                let change = 1 << track | 1 << dropout.track;
                let terms = self.rows_of(&dropout.rows).map(|row| self.checks.term(change, row, self.data));
                let syndrome = terms.fold(0, |sum, term| sum ^ term);
                self.rivals.push(Rival { rows: dropout.rows.clone(), change, cost, syndrome });
            }
        }
        self.log_weight += weight.ln_1p();
    }

    /// The likeliest set of rivals that cancels a syndrome, its weight, and that of all else that may.
    fn cancel(&self, syndrome: u32) -> Option<(Vec<usize>, f64, f64)> {
        let mut best = (syndrome == 0).then(|| (Vec::new(), 0.0));
        let mut others = 0.0;
        let mut untried = self.log_weight.exp_m1();
        // Each set leads to itself with the next rival added, and with that in place of its last.
        let mut sets = BinaryHeap::new();
        let entry = |set: Vec<usize>| {
            let cost: f32 = set.iter().map(|&rival| self.rivals[rival].cost).sum();
            Reverse((cost.to_bits(), set))
        };
        sets.extend((!self.rivals.is_empty()).then(|| entry(vec![0])));
        for _ in 0..MOST_SETS {
            let Some(Reverse((cost, set))) = sets.pop() else { break };
            let cost = f32::from_bits(cost);
            if cost > best.as_ref().map_or(0.0, |(_, cost)| *cost) + SEARCH_DEPTH {
                break;
            }
            let (&last, earlier) = set.split_last()?;
            let is_possible = earlier.iter().all(|&other| self.rivals[other].rows != self.rivals[last].rows);
            if last + 1 < self.rivals.len() {
                sets.push(entry([earlier, &[last + 1]].concat()));
                sets.extend(is_possible.then(|| entry([&set[..], &[last + 1]].concat())));
            }
            let weight = if is_possible { f64::from(-cost).exp() } else { continue };
            untried -= weight;
            if set.iter().fold(syndrome, |sum, &rival| sum ^ self.rivals[rival].syndrome) == 0 {
                others += if best.is_some() { weight } else { 0.0 };
                best.get_or_insert((set, cost));
            }
        }
        let unforeseen = if self.checks.code == Code::Pe { 0.0 } else { UNFORESEEN };
        let unseen = (untried.max(0.0) + unforeseen) * self.checks.chance();
        best.map(|(set, cost)| (set, f64::from(-cost).exp(), others + unseen))
    }
}

/// Erases what a track reads as zero while it is out, and any click on it.
fn erase(rows: &mut [Row], fails: &[bool], dropout: &Dropout) {
    for index in dropout.rows.clone() {
        let soft = &mut rows[index][dropout.track];
        *soft = if *soft > 0 && !fails[index] { *soft } else { 0 };
    }
}

/// Where no track of NRZI has a sure pulse, all may have dropped out, or the clock may have slipped by whole rows.
/// Without a CRC, only a long dropout of one track explains such a row.
fn may_have_lost_rows(rows: &[Row], dropouts: &[Dropout], checks: Checks) -> bool {
    let is_blank = |row: &Row| row[..checks.code.tracks()].iter().all(|&soft| soft < TIMING);
    let is_explained = |row: usize| {
        checks.parity == Parity::Odd
            && dropouts.iter().any(|own| own.rows.len() >= LONG_DROPOUT && own.rows.contains(&row))
    };
    let coasts_beyond = |longest: usize| rows.split(|row| !is_blank(row)).any(|blank| blank.len() > longest);
    match checks.code {
        Code::Pe => false,
        _ if checks.has_crc => coasts_beyond(COASTING_WITH_CRC),
        _ => coasts_beyond(COASTING) || (0..rows.len()).any(|row| is_blank(&rows[row]) && !is_explained(row)),
    }
}

/// Corrects the rows of a block, whose tracks are in order.
pub(super) fn correct(as_read: &[Row], checks: Checks) -> Corrected {
    let tracks = checks.code.tracks();
    let data = as_read.len() - checks.code.check_characters();
    let parity_of = checks.code.parities(checks.parity, data);
    let read: Vec<Character> = as_read.iter().map(|row| ones_of(&row[..tracks])).collect();
    let fails: Vec<bool> =
        read.iter().enumerate().map(|(row, &ones)| !has_parity(ones, parity_of(row))).collect();
    let may_drop_out = checks.code != Code::Pe && fails.contains(&true);
    let dropouts = if may_drop_out { dropouts::find(as_read, &fails, tracks) } else { Vec::new() };
    let mut found = Corrected { characters: read.clone(), ..Corrected::default() };
    let mut rows = as_read.to_vec();
    dropouts.iter().for_each(|dropout| erase(&mut rows, &fails, dropout));
    let mut search = Search { checks, data, fails, rivals: Vec::new(), log_weight: 0.0, lost: 0 };
    let mut forced = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        if !search.fails[index] && has_no_rival(row) {
            continue;
        }
        let row = &row[..tracks];
        let (track, least, next) = weakest(row);
        let changed = search.fails[index].then_some(track);
        let nearest = if changed.is_some() { next - least } else { next + least };
        found.characters[index] ^= changed.map_or(0, |track| 1 << track);
        found.unread[track] += u32::from(least == 0);
        // Parity cannot place an error among bits that are all sure.
        let is_forced = changed.is_some() && least > SURE;
        let is_click = changed.is_some_and(|track| as_read[index][track] > SURE);
        forced.extend(is_forced.then_some(index));
        search.lost += u32::from(nearest < LOST || is_forced || is_click);
        if nearest < WEIGHED {
            search.add_pairs(index, row, changed);
        }
    }
    dropouts.iter().for_each(|dropout| search.add_dropout(dropout));
    search.keep_likeliest();
    let syndrome = checks.syndrome(&found.characters, data);
    found.risk = 1.0;
    if let Some((set, weight, others)) = search.cancel(syndrome).filter(|_| forced.is_empty()) {
        found.risk = if others.is_finite() { others / (weight + others) } else { 1.0 };
        if set.is_empty() || found.risk < RISK_OF_GUESS {
            found.weight = weight;
            for rival in set.iter().map(|&rival| &search.rivals[rival]) {
                search.rows_of(&rival.rows).for_each(|row| found.characters[row] ^= rival.change);
            }
        }
    }
    if may_have_lost_rows(&as_read[..data], &dropouts, checks) {
        found.risk = found.risk.max(RISK_OF_SLIP * checks.chance());
    }
    let syndrome = checks.syndrome(&found.characters, data);
    forced.iter().for_each(|&row| found.characters[row] = read[row]);
    let is_unsure = found.risk > RISK_OF_LOSS;
    let failures = [
        (Check::Parity, is_unsure && search.lost > 0),
        (Check::Crc, syndrome >> 16 != 0),
        (Check::Lrc, syndrome & 0xFFFF != 0),
    ];
    found.failed =
        failures.into_iter().filter(|(_, has_failed)| *has_failed).map(|(check, _)| check).collect();
    found.lost = if is_unsure { search.lost.min(data as u32) } else { 0 };
    for change in read.iter().zip(&found.characters).map(|(a, b)| a ^ b).filter(|&change| change != 0) {
        found.changed += 1;
        (0..tracks).for_each(|track| found.wrong[track] += u32::from(change >> track & 1));
    }
    found
}
