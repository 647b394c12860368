//! Soft-decision decoding of a Reed-Solomon word by ordered statistics (OSD), on lists of each byte's likely values.
//!
//! A byte's rival value changes the syndromes by a vector of bits, so trying it uses up one bit of the checks where an
//! erasure uses eight. The likeliest independent rivals make a basis, in which exactly one choice fits the checks.
//! The other rivals are tried beside it, alone and in pairs, and the likeliest of those codewords is the result.

use std::f32::consts::LN_2;

use super::ReedSolomon;

/// The checks whose syndromes fit in a [`Vector`].
const MOST_CHECKS: usize = 16;
type Vector = u128;

/// The rivals outside the basis that are tried. The time goes with its square, and more gain next to nothing.
const MOST_TRIED: usize = 320;

/// A chance fit takes half of the basis, and the true word far less. One that takes more than this is not weighed.
const MOST_OF_BASIS: f32 = 0.32;

/// How likely each value of a byte is. The chances of all 256 sum to 1.
#[derive(Clone, Debug)]
pub(super) struct Belief {
    /// The likeliest values, the best first, each with its cost: minus the natural logarithm of its chance.
    listed: Vec<(u8, f32)>,
    /// The cost of each other value.
    unlisted: f32,
}

impl Belief {
    /// That of a byte that was not read.
    pub(super) const NONE: Belief = Belief { listed: Vec::new(), unlisted: 8.0 * LN_2 };

    /// Spreads the chance `of_error` over all values, and the rest over these distinct ones by their weights.
    pub(super) fn new(mut weights: Vec<(u8, f32)>, of_error: f32) -> Self {
        weights.retain(|(_, weight)| weight.is_normal());
        if weights.is_empty() {
            return Belief::NONE;
        }
        let scale = (1.0 - of_error) / weights.iter().map(|(_, weight)| weight).sum::<f32>();
        let floor = of_error / 256.0;
        weights.iter_mut().for_each(|(_, weight)| *weight = -(*weight * scale + floor).ln());
        weights.sort_by(|a, b| a.1.total_cmp(&b.1));
        Belief { listed: weights, unlisted: -floor.ln() }
    }

    /// The same after a code has found `value`, and is wrong with the chance `of_error`.
    pub(super) fn given(&self, value: u8, of_error: f32) -> Self {
        let overruled = -of_error.ln();
        let rivals = self.listed.iter().filter(|rival| rival.0 != value);
        let mut listed = vec![(value, -(1.0 - of_error).ln())];
        listed.extend(rivals.map(|&(rival, cost)| (rival, cost + overruled)));
        Belief { listed, unlisted: self.unlisted + overruled }
    }

    /// Minus the natural logarithm of the chance of this value.
    pub(super) fn cost(&self, value: u8) -> f32 {
        self.listed.iter().find(|listed| listed.0 == value).map_or(self.unlisted, |listed| listed.1)
    }

    fn best(&self) -> (u8, f32) {
        self.listed.first().copied().unwrap_or((0, self.unlisted))
    }
}

/// A change to the likeliest value of one byte.
#[derive(Clone, Copy)]
struct Rival {
    place: usize,
    change: u8,
    /// In nats, over that of the likeliest value.
    cost: f32,
}

/// The rivals of all the bytes, the likeliest first. Each bit of a byte is one too, so they span all syndromes.
fn rivals(beliefs: &[Belief]) -> Vec<Rival> {
    let mut rivals = Vec::new();
    for (place, belief) in beliefs.iter().enumerate() {
        let (best, least) = belief.best();
        let listed = belief.listed.iter().skip(1).map(|&(value, cost)| (value ^ best, cost));
        let bits = (0..8).map(|bit| (1 << bit, belief.unlisted));
        rivals.extend(listed.chain(bits).map(|(change, cost)| Rival { place, change, cost: cost - least }));
    }
    rivals.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    rivals
}

/// Rivals whose syndromes are independent, kept in echelon form.
#[derive(Default)]
struct Basis {
    members: Vec<Rival>,
    /// Syndromes that lack the lowest bit of each earlier one, and the members whose sum each is.
    echelon: Vec<(Vector, Vector)>,
}

impl Basis {
    /// What is left of these syndromes after taking members away, and those members.
    fn reduce(&self, mut left: Vector) -> (Vector, Vector) {
        let mut taken = 0;
        for &(syndromes, members) in &self.echelon {
            let pivot = syndromes & syndromes.wrapping_neg();
            let mask = if left & pivot == 0 { 0 } else { Vector::MAX };
            left ^= syndromes & mask;
            taken ^= members & mask;
        }
        (left, taken)
    }

    /// Takes a rival in if it is independent. Otherwise gives the members that have the same syndromes.
    fn add(&mut self, rival: Rival, syndromes: Vector) -> Option<Vector> {
        let (left, taken) = self.reduce(syndromes);
        if left == 0 {
            return Some(taken);
        }
        self.echelon.push((left, taken | 1 << self.members.len()));
        self.members.push(rival);
        None
    }

    fn members_in(&self, mut chosen: Vector) -> impl Iterator<Item = &Rival> {
        std::iter::from_fn(move || {
            let member = self.members.get(chosen.trailing_zeros() as usize)?;
            chosen &= chosen - 1;
            Some(member)
        })
    }
}

/// The likeliest codeword that is found, and its evidence, if that is at least `threshold`.
///
/// The evidence is in bits: how much likelier the word is than all those together that fit the checks by chance.
/// It is only as true as the beliefs are, so it verifies nothing.
pub(super) fn decode(code: &ReedSolomon, beliefs: &[Belief], threshold: f32) -> Option<(f32, Vec<u8>)> {
    let check_bits = 8 * code.checks().min(MOST_CHECKS);
    let likeliest: Vec<u8> = beliefs.iter().map(|belief| belief.best().0).collect();
    let least: f32 = beliefs.iter().map(|belief| belief.best().1).sum();
    let mut most_cost = (check_bits as f32 - threshold) * LN_2 - least;
    if most_cost < 0.0 {
        return None;
    }

    let mut basis = Basis::default();
    let mut tried = vec![(Rival { place: 0, change: 0, cost: 0.0 }, 0)];
    for rival in rivals(beliefs) {
        if basis.members.len() == check_bits && tried.len() > MOST_TRIED {
            break;
        }
        let members = basis.add(rival, code.packed_syndromes([(rival.place, rival.change)]));
        tried.extend(members.map(|members| (rival, members)));
    }
    tried.truncate(MOST_TRIED + 1);
    let (_, fitting) = basis.reduce(code.packed_syndromes(likeliest.iter().copied().enumerate()));

    // The bits of an unread byte come first, and are as likely taken as not.
    let unread = basis.members.partition_point(|member| member.cost <= 0.0);
    let counted = Vector::MAX.checked_shl(unread as u32).unwrap_or(0);
    let most_members = (MOST_OF_BASIS * (check_bits - unread) as f32).ceil() as u32;
    let mut found = None;
    for (index, (first, first_members)) in tried.iter().enumerate() {
        for (second, second_members) in &tried[..index.max(1)] {
            if first.cost + second.cost > most_cost {
                break;
            }
            let chosen = fitting ^ first_members ^ second_members;
            if (chosen & counted).count_ones() > most_members {
                continue;
            }
            let mut word = likeliest.clone();
            basis
                .members_in(chosen)
                .chain([first, second])
                .for_each(|rival| word[rival.place] ^= rival.change);
            let changed = (0..word.len()).filter(|&place| word[place] != likeliest[place]);
            let cost = changed.map(|place| beliefs[place].cost(word[place]) - beliefs[place].best().1).sum();
            if cost < most_cost && code.is_codeword(&word) {
                most_cost = cost;
                found = Some(word);
            }
        }
    }
    found.map(|word| (check_bits as f32 - (least + most_cost) / LN_2, word))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bytes;

    /// A codeword, and beliefs in which the first bytes are unread and every third after those is unsure.
    /// So many of the unsure ones are `wrong`, with the true value as their rival.
    fn received(code: &ReedSolomon, unread: usize, wrong: usize) -> (Vec<u8>, Vec<Belief>) {
        let mut sent = random_bytes(1, code.length());
        code.encode(&mut sent);
        let noise = random_bytes(2, code.length());
        let belief = |place: usize| {
            let Some(after) = place.checked_sub(unread) else { return Belief::NONE };
            let odds = match after % 3 {
                0 if after / 3 < wrong => 2.0,
                0 => 0.2,
                _ => 0.001,
            };
            Belief::new(vec![(sent[place], 1.0), (sent[place] ^ noise[place].max(1), odds)], 0.001)
        };
        let beliefs = (0..code.length()).map(belief).collect();
        (sent, beliefs)
    }

    fn decoded(code: &ReedSolomon, beliefs: &[Belief]) -> Option<Vec<u8>> {
        decode(code, beliefs, 10.0).map(|found| found.1)
    }

    #[test]
    fn it_corrects_more_errors_than_there_are_checks() {
        for (first_root, length, checks, unread) in [(0, 128, 10, 0), (0, 128, 10, 3), (120, 255, 32, 1)] {
            let code = ReedSolomon::new(0x11D, first_root, length, checks).unwrap();
            let (sent, beliefs) = received(&code, unread, checks + 2);
            assert_eq!(decoded(&code, &beliefs), Some(sent), "{checks} checks, {unread} unread");
        }
    }

    #[test]
    fn it_finds_two_rivals_that_are_too_unlikely_for_the_basis() {
        let code = ReedSolomon::new(0x11D, 0, 128, 10).unwrap();
        let (sent, mut beliefs) = received(&code, 0, 8);
        for place in [100, 101] {
            beliefs[place] = Belief::new(vec![(sent[place] ^ 0x5A, 1.0), (sent[place], 0.0005)], 0.001);
        }
        assert_eq!(decoded(&code, &beliefs), Some(sent));
    }

    #[test]
    fn beliefs_about_no_codeword_give_none() {
        let code = ReedSolomon::new(0x11D, 0, 128, 10).unwrap();
        let (_, mut beliefs) = received(&code, 0, 8);
        beliefs.reverse();
        assert_eq!(decoded(&code, &beliefs), None);
        assert_eq!(decoded(&code, &vec![Belief::NONE; 128]), None);
    }

    #[test]
    fn the_chances_of_any_belief_sum_to_one() {
        let odd = vec![(1, f32::NAN), (2, f32::INFINITY), (3, 0.0)];
        for weights in [vec![], vec![(9, 1.0)], vec![(0, 0.3), (7, 5.0), (200, 1e-9)], odd] {
            let belief = Belief::new(weights, 0.002);
            let sum: f32 = (0..=255).map(|value| (-belief.cost(value)).exp()).sum();
            assert!((sum - 1.0).abs() < 1e-4, "{belief:?}");
        }
    }
}
