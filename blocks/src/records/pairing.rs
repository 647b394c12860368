//! Which records of two passes are the same. Blocks have no addresses, so their contents and their order must tell.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::{Kind, Record};

/// The pieces of a block that stand for it, and the bytes in each.
const PIECES: usize = 24;
const PIECE: usize = 14;

/// What is kept of a record to know it again.
#[derive(Clone, Debug)]
pub(super) struct Likeness {
    kind: Kind,
    /// Of all its bytes, if they are verified.
    digest: Option<u64>,
    pieces: Vec<u32>,
    /// Its length, if its end was found.
    bytes: Option<usize>,
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Likeness {
    pub(super) fn of(record: &Record) -> Self {
        // The pieces lie ever further apart, so that their places do not depend on the length.
        let starts =
            (0..PIECES).map(|n| n * n.div_ceil(2) * PIECE).take_while(|&start| start < record.data.len());
        let piece =
            |start: usize| digest((start, &record.data[start..record.data.len().min(start + PIECE)])) as u32;
        let was_read = record.damage.is_none() || record.reading.groups > 0;
        Likeness {
            kind: record.kind,
            digest: record.damage.is_none().then(|| digest(&record.data)),
            pieces: starts.filter(|_| was_read).map(piece).collect(),
            bytes: (was_read && !record.reading.failed.contains(&super::Check::Framing))
                .then_some(record.data.len()),
        }
    }

    pub(super) fn is_verified(&self) -> bool {
        self.digest.is_some()
    }

    /// Whether nothing speaks against their being one record.
    fn may_be(&self, other: &Likeness) -> bool {
        let lengths_agree = self.bytes.zip(other.bytes).is_none_or(|(a, b)| a.abs_diff(b) <= 28 + a / 16);
        match self.digest.zip(other.digest) {
            Some((own, theirs)) => own == theirs && self.kind == other.kind,
            None => lengths_agree && (self.kind == other.kind || self.bytes.and(other.bytes).is_none()),
        }
    }

    fn keys(&self) -> impl Iterator<Item = u64> {
        self.digest
            .filter(|_| self.kind == Kind::Block)
            .into_iter()
            .chain(self.pieces.iter().map(|&piece| piece.into()))
    }
}

/// For each key, the one record that has it.
fn owners(records: &[&Likeness]) -> HashMap<u64, Option<usize>> {
    let mut owners = HashMap::new();
    for (index, record) in records.iter().enumerate() {
        record
            .keys()
            .for_each(|key| _ = owners.entry(key).and_modify(|owner| *owner = None).or_insert(Some(index)));
    }
    owners
}

/// The longest series in order of pairs that share something which no other record of either pass has.
fn sure_pairs(a: &[&Likeness], b: &[&Likeness]) -> Vec<(usize, usize)> {
    let in_a = owners(a);
    let in_b = owners(b);
    let partner = |(index, record): (usize, &&Likeness)| {
        let others = record.keys().filter(|key| in_a[key].is_some()).filter_map(|key| *in_b.get(&key)?);
        others.into_iter().find(|&other| record.may_be(b[other])).map(|other| (index, other))
    };
    let pairs: Vec<(usize, usize)> = a.iter().enumerate().filter_map(partner).collect();
    let mut ends = Vec::<usize>::new();
    let mut before = Vec::new();
    for (index, pair) in pairs.iter().enumerate() {
        let length = ends.partition_point(|&end| pairs[end].1 < pair.1);
        before.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        ends.splice(length..ends.len().min(length + 1), [index]);
    }
    let mut series: Vec<_> = std::iter::successors(ends.last().copied(), |&index| before[index])
        .map(|index| pairs[index])
        .collect();
    series.reverse();
    series
}

/// A record of the first pass, of the second, or of both.
pub(super) type Pair = (Option<usize>, Option<usize>);

/// The records of both passes in order, and whether the place of each is sure.
pub(super) fn pair_up(a: &[&Likeness], b: &[&Likeness]) -> Vec<(Pair, bool)> {
    let mut sure = sure_pairs(a, b);
    // With nothing that is unique, only passes that are alike from end to end can be joined.
    if sure.is_empty() && !a.is_empty() && a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.may_be(b)) {
        sure.push((0, 0));
    }
    if sure.is_empty() {
        let of_b = (0..b.len()).map(|index| ((None, Some(index)), a.is_empty()));
        return (0..a.len()).map(|index| ((Some(index), None), true)).chain(of_b).collect();
    }
    let mut all = Vec::new();
    let mut from = (0, 0);
    for (number, to) in sure.iter().copied().chain([(a.len(), b.len())]).enumerate() {
        let is_first = number == 0;
        let is_last = number == sure.len();
        let room = (to.0 - from.0).min(to.1 - from.1);
        // Between two sure pairs, counting is enough only if both passes have equally many records.
        let may_count = is_first || is_last || to.0 - from.0 == to.1 - from.1;
        let fits = |x: usize, y: usize| {
            a[x].may_be(b[y])
                && (may_count
                    || a[x].bytes.and(b[y].bytes).is_some() && a[x].pieces.first() == b[y].pieces.first())
        };
        let front = if is_first { 0 } else { (0..room).take_while(|n| fits(from.0 + n, from.1 + n)).count() };
        let back =
            if is_last { 0 } else { (1..=room - front).take_while(|n| fits(to.0 - n, to.1 - n)).count() };
        let own = from.0 + front..to.0 - back;
        let theirs = from.1 + front..to.1 - back;
        all.extend((0..front).map(|n| ((Some(from.0 + n), Some(from.1 + n)), true)));
        all.extend(own.clone().map(|index| ((Some(index), None), true)));
        all.extend(theirs.map(|index| ((None, Some(index)), own.is_empty())));
        all.extend((usize::from(is_last)..=back).rev().map(|n| ((Some(to.0 - n), Some(to.1 - n)), true)));
        from = (to.0 + 1, to.1 + 1);
    }
    all
}
