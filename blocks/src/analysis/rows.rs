//! The bits of many frames, one under another.

use super::stream::part_of;
use crate::packet::Bits;

/// So many constant bits may be what follows a check.
const SHORTEST_TRAILER: usize = 8;

/// The bits of each frame, from the same place in it. One with an invalid word ends there.
#[derive(Clone, Debug)]
pub(super) struct Rows {
    pub(super) all: Vec<Bits>,
    /// For each, whether it is the very next after the one before.
    pub(super) are_next: Vec<bool>,
    /// For each bit that most have, the share of them that differ from the usual value there.
    dissent: Vec<f32>,
    /// That value.
    pub(super) usual: Bits,
}

impl Rows {
    pub(super) fn new(all: Vec<Bits>, are_next: Vec<bool>) -> Self {
        let len = crate::dsp::quantile(all.iter().map(|row| row.len() as f32), 0.3) as usize;
        let share_of_ones = |bit: usize| {
            let rows = || all.iter().filter(|row| bit < row.len());
            rows().filter(|row| row.get(bit)).count() as f32 / rows().count() as f32
        };
        let shares: Vec<f32> = (0..len).map(share_of_ones).collect();
        let usual = shares.iter().map(|&share| share > 0.5).collect();
        Rows {
            all,
            are_next,
            dissent: shares.into_iter().map(|share| share.min(1.0 - share)).collect(),
            usual,
        }
    }

    pub(super) fn inverted(&self) -> Self {
        let all = self.all.iter().cloned().map(Bits::inverted).collect();
        Rows { all, usual: self.usual.clone().inverted(), ..self.clone() }
    }

    /// The bits that most of them have.
    pub(super) fn len(&self) -> usize {
        self.dissent.len()
    }

    /// Whether more differ at a bit than errors explain. Among a few, one is enough.
    pub(super) fn varies_at(&self, bit: usize) -> bool {
        self.dissent[bit] > 0.025
    }

    pub(super) fn first_varying(&self) -> Option<usize> {
        (0..self.len()).find(|&bit| self.varies_at(bit))
    }

    /// The bits at which a varying part ends, the last first.
    pub(super) fn ends(&self) -> Vec<usize> {
        let is_end = |&end: &usize| {
            self.varies_at(end - 1)
                && (end..self.len().min(end + SHORTEST_TRAILER)).all(|bit| !self.varies_at(bit))
        };
        (1..=self.len()).rev().filter(is_end).collect()
    }

    /// The different values that they have in some bits, up to so many.
    pub(super) fn distinct(&self, bits: std::ops::Range<usize>, most: usize) -> Vec<Bits> {
        let mut found = Vec::<Bits>::new();
        for part in self.all.iter().filter(|row| row.len() >= bits.end).map(|row| part_of(row, bits.clone()))
        {
            if found.iter().all(|other| other.words() != part.words()) {
                found.push(part);
            }
            if found.len() == most {
                break;
            }
        }
        found
    }
}

/// The byte whose most significant bit is this one.
pub(super) fn byte_at(bits: &Bits, first: usize) -> u8 {
    (bits.window(first) as u8).reverse_bits()
}
