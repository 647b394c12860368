//! One array of a product code, and the decoding of its rows and columns by turns.
//!
//! A line that decodes makes its bytes surer for the lines that cross it. Each line is also tried with its least
//! reliable bytes erased. Single lines are often decoded wrongly on the way, so only a whole array counts.

use super::log2_choose;
use crate::dsp::{Isa, vectorized};
use crate::ecc::ReedSolomon;
use crate::packet::Reliability;

/// The evidence, in bits, on which a line is taken as decoded for now: at first, and once nothing more yields.
const THRESHOLDS: [f64; 3] = [9.0, 6.5, 3.5];
const MOST_ROUNDS: usize = 24;

/// A byte's rank is its reliability, or from this up, says that a decoded line crosses it.
pub(super) const CROSSED: u16 = 256;
pub(super) const PINNED: u16 = u16::MAX;

/// The two ways that lines run.
pub(super) const ROWS: usize = 0;
pub(super) const COLUMNS: usize = 1;

/// One array, with the inner checks. The row numbers are taken out, which makes those checks outer codewords too.
pub(super) struct Array<'a> {
    pub(super) codes: [&'a ReedSolomon; 2],
    pub(super) read: Vec<u8>,
    pub(super) reliability: Vec<Reliability>,
    pub(super) bytes: Vec<u8>,
    /// The rank that each decoded row and column gives its bytes.
    pub(super) decoded: [Vec<Option<u16>>; 2],
}

vectorized! {
    /// The places of the `count` lowest ranks, in order. Of equal ones the first comes first.
    fn weakest(ranks: &[u16], count: usize) -> Vec<usize> {
        let mut keys = [u32::MAX; 256];
        for (place, (key, &rank)) in keys.iter_mut().zip(ranks).enumerate() {
            *key = u32::from(rank) << 8 | place as u32;
        }
        let keys = &keys[..ranks.len().next_multiple_of(64).min(keys.len())];
        let mut places = Vec::with_capacity(count);
        let mut from = 0u32;
        for _ in 0..count {
            // The keys that have been taken wrap round to the top.
            let key = from + keys.iter().fold(u32::MAX, |least, key| least.min(key.wrapping_sub(from)));
            places.push(key as usize % 256);
            from = key + 1;
        }
        places
    }
}

/// The best decoding of a line whose bytes have these ranks, and the evidence for it.
fn decode_line(code: &ReedSolomon, line: &[u8], ranks: &[u16]) -> Option<(f64, Vec<u8>)> {
    let checks = code.checks();
    let order = weakest(Isa::current(), ranks, checks + 1);
    let unread = order.partition_point(|&place| ranks[place] == 0);
    let is_worth_trying =
        |&erased: &usize| erased == unread || (ranks[order[erased - 1]] < ranks[order[erased]].min(CROSSED));
    let attempt = |erased: usize| {
        let mut bytes = line.to_vec();
        let errors = code.decode(&mut bytes, &order[..erased])?.errors;
        let surest = errors.iter().map(|&place| ranks[place]).max().unwrap_or(0);
        let suspects = ranks.iter().filter(|&&rank| rank <= surest).count().saturating_sub(erased);
        // Errors that all lie among a few suspects are less likely to be chance.
        let evidence = 8.0 * (checks - erased - errors.len()) as f64 - log2_choose(suspects, errors.len());
        let rest_is_decoded = errors.is_empty() && ranks[order[erased]] >= CROSSED;
        (surest < PINNED).then_some((evidence.max(if rest_is_decoded { THRESHOLDS[1] } else { 0.0 }), bytes))
    };
    let mut best: Option<(f64, Vec<u8>)> = None;
    for found in (unread..=checks).filter(is_worth_trying).filter_map(attempt) {
        best = best.filter(|best| best.0 >= found.0).or(Some(found));
        if best.as_ref().is_some_and(|best| best.0 >= 16.0) {
            break;
        }
    }
    best
}

impl Array<'_> {
    fn index(&self, way: usize, line: usize, place: usize) -> usize {
        if way == ROWS {
            line * self.codes[0].length() + place
        } else {
            place * self.codes[0].length() + line
        }
    }

    /// Where the bytes of a line lie in the array.
    pub(super) fn indexes(&self, way: usize, line: usize) -> impl Iterator<Item = usize> + use<> {
        let first = self.index(way, line, 0);
        let stride = self.index(way, line, 1) - first;
        (0..self.codes[way].length()).map(move |place| first + place * stride)
    }

    /// Puts back what only this line had changed.
    fn undo(&mut self, way: usize, line: usize) {
        self.decoded[way][line] = None;
        for place in (0..self.codes[way].length()).filter(|&place| self.decoded[1 - way][place].is_none()) {
            let index = self.index(way, line, place);
            self.bytes[index] = self.read[index];
        }
    }

    /// Takes a line's best decoding if it has enough evidence, and otherwise gives the evidence that it has.
    pub(super) fn try_line(&mut self, way: usize, line: usize, threshold: f64) -> Result<(), f64> {
        let rank = |(index, crossing): (usize, &Option<u16>)| {
            let own = self.reliability[index].0.into();
            crossing.unwrap_or(own)
        };
        let ranks: Vec<u16> = self.indexes(way, line).zip(&self.decoded[1 - way]).map(rank).collect();
        let before: Vec<u8> = self.indexes(way, line).map(|index| self.bytes[index]).collect();
        let (evidence, after) = decode_line(self.codes[way], &before, &ranks).ok_or(0.0)?;
        if evidence < threshold {
            return Err(evidence);
        }
        self.accept(way, line, &after, evidence);
        Ok(())
    }

    /// Takes a line as decoded to these bytes, and gives up the decoded lines that they contradict.
    pub(super) fn accept(&mut self, way: usize, line: usize, bytes: &[u8], evidence: f64) {
        self.decoded[way][line] = Some(CROSSED + evidence as u16);
        for (place, (index, &byte)) in self.indexes(way, line).zip(bytes).enumerate() {
            let before = std::mem::replace(&mut self.bytes[index], byte);
            if before != byte && self.decoded[1 - way][place].is_some() {
                self.undo(1 - way, place);
            }
        }
    }

    /// Whether these bytes for a line leave the verified ones as they are.
    pub(super) fn keeps_pinned(&self, way: usize, line: usize, bytes: &[u8]) -> bool {
        let mut places = self.indexes(way, line).zip(bytes).zip(&self.decoded[1 - way]);
        places.all(|((index, &byte), &crossing)| crossing != Some(PINNED) || self.bytes[index] == byte)
    }

    /// The lines that run this way and are not decoded.
    pub(super) fn open(&self, way: usize) -> Vec<usize> {
        (0..self.decoded[way].len()).filter(|&line| self.decoded[way][line].is_none()).collect()
    }

    pub(super) fn open_lines(&self) -> usize {
        self.decoded.iter().flatten().filter(|line| line.is_none()).count()
    }

    /// Tells whether every row and every column came to be a codeword.
    pub(super) fn iterate(&mut self) -> bool {
        let mut level = 0;
        let mut fewest = self.open_lines();
        // The evidence for each line when it last failed. That stands until a line that crosses it changes.
        let mut failures = self.decoded.each_ref().map(|lines| vec![f64::INFINITY; lines.len()]);
        for _ in 0..MOST_ROUNDS {
            let threshold = THRESHOLDS[level.min(THRESHOLDS.len() - 1)];
            for way in [ROWS, COLUMNS] {
                for line in self.open(way) {
                    if failures[way][line] < threshold {
                        continue;
                    }
                    let open_before = self.open_lines();
                    match self.try_line(way, line, threshold) {
                        Err(evidence) => failures[way][line] = evidence,
                        Ok(()) => failures[1 - way].fill(f64::INFINITY),
                    }
                    // It has contradicted a line, which all of this way cross.
                    if self.decoded[way][line].is_some() && self.open_lines() >= open_before {
                        failures[way].fill(f64::INFINITY);
                    }
                }
            }
            match self.open_lines() {
                0 => return true,
                open if open < fewest => fewest = open,
                _ if level > THRESHOLDS.len() + 1 => break,
                _ => level += 1,
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bytes;

    #[test]
    fn every_instruction_set_finds_the_weakest_as_sorting_does() {
        let mut ranks: Vec<u16> = random_bytes(1, 255).into_iter().map(|byte| u16::from(byte / 8)).collect();
        ranks[3..250].iter_mut().step_by(2).for_each(|rank| *rank = PINNED);
        let mut order: Vec<usize> = (0..ranks.len()).collect();
        order.sort_by_key(|&place| ranks[place]);
        assert!(Isa::available().into_iter().all(|isa| weakest(isa, &ranks, 255) == order));
    }
}
