//! Finding which channel of a capture holds which track. Parity holds in any order, and the ECC in only one.

use super::checks::{TERMS, syndromes};
use super::groups::ReadGroup;
use super::{Group, TRACKS};
use crate::packet::Reliability;

/// For each track, the channel that holds it.
pub(super) type Order = [usize; TRACKS];

pub(super) const USUAL: Order = [0, 1, 2, 3, 4, 5, 6, 7, 8];

/// The groups that a search looks at, and the orders that it gives.
const WITNESSES: usize = 16;
const MOST_FOUND: usize = 24;

/// The group, if parity bears it out or gives the one track that it lacks.
fn by_parity(read: &ReadGroup) -> Option<Group> {
    let mut group = read.map(|(byte, _)| byte);
    let mut unread = (0..TRACKS).filter(|&track| read[track].1 == Reliability::NONE);
    let parity = syndromes(&group)[0];
    match (unread.next(), unread.next()) {
        (Some(track), None) => group[track] ^= parity,
        (None, _) if parity == 0 => {}
        _ => return None,
    }
    Some(group)
}

fn witnesses(read: &[ReadGroup]) -> Vec<Group> {
    let sureness =
        |read: &ReadGroup| read.iter().map(|&(_, sure)| sure).filter(|&sure| sure != Reliability::NONE).min();
    let mut all: Vec<_> =
        read.iter().rev().take(1024).filter_map(|read| Some((sureness(read)?, by_parity(read)?))).collect();
    all.sort_by_key(|&(sure, _)| std::cmp::Reverse(sure));
    let mut chosen: Vec<Group> = Vec::new();
    for (_, group) in all {
        if chosen.len() < WITNESSES && !chosen.contains(&group) {
            chosen.push(group);
        }
    }
    chosen
}

struct Search {
    /// For each track and channel, what the witnesses add to the ECC's syndrome, a byte each.
    terms: [[u128; TRACKS]; TRACKS],
    misread: usize,
    found: Vec<Order>,
}

impl Search {
    fn fits(&self, sum: u128) -> bool {
        sum.to_le_bytes().iter().filter(|&&byte| byte != 0).count() <= self.misread
    }

    fn place(&mut self, order: &mut Order, track: usize, sum: u128) {
        if track == TRACKS {
            return self.found.extend((self.found.len() < MOST_FOUND && self.fits(sum)).then_some(*order));
        }
        for other in track..TRACKS {
            // Channels that hold the same cannot be told apart, and need not be.
            if (track..other).all(|tried| self.terms[0][order[tried]] != self.terms[0][order[other]]) {
                order.swap(track, other);
                self.place(order, track + 1, sum ^ self.terms[track][order[track]]);
                order.swap(track, other);
            }
        }
    }
}

/// The orders that suit these groups, unless `order` does.
pub(super) fn others(read: &[ReadGroup], mut order: Order) -> Vec<Order> {
    let witnesses = witnesses(read);
    let term = |track: usize, channel: usize| {
        let bytes = witnesses.iter().map(|group| TERMS[track][usize::from(group[channel])]);
        bytes.fold(0, |all, byte| all << 8 | u128::from(byte))
    };
    let terms = std::array::from_fn(|track| std::array::from_fn(|channel| term(track, channel)));
    let mut search = Search { terms, misread: witnesses.len() / 8, found: Vec::new() };
    let sum = (0..TRACKS).fold(0, |sum, track| sum ^ terms[track][order[track]]);
    if witnesses.len() >= 2 && !search.fits(sum) {
        search.place(&mut order, 0, 0);
    }
    search.found
}
