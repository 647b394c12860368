//! The cells that a receiver decided on, and which of them say anything.

use std::ops::Range;

use crate::packet::Bits;

/// Preambles and constant data repeat within so many cells.
const LONGEST_FILL_PERIOD: usize = 48;

/// Cells in the order of the tape.
#[derive(Clone, Debug, Default)]
pub(super) struct Stream {
    /// The magnetization, in either polarity.
    pub(super) levels: Bits,
    /// A one for each cell that differs from the one before.
    pub(super) transitions: Bits,
    /// Where the clock was in lock.
    pub(super) locked: Vec<Range<usize>>,
    /// How many cells that is.
    pub(super) locked_cells: usize,
    /// The parts of those that only repeat a short pattern.
    pub(super) fills: Vec<Range<usize>>,
    /// The other parts.
    pub(super) varied: Vec<Range<usize>>,
}

/// The low `count` bits.
pub(super) fn mask(count: usize) -> u64 {
    u64::MAX.unbounded_shr(64 - count as u32)
}

/// Some of these bits.
pub(super) fn part_of(bits: &Bits, range: Range<usize>) -> Bits {
    Bits::from_words(range.clone().step_by(64).map(|at| bits.window(at)).collect(), range.len())
}

/// As zeros and ones.
pub fn spelled(bits: &Bits) -> String {
    bits.iter().map(|bit| if bit { '1' } else { '0' }).collect()
}

fn fills_within(cells: &Bits, within: &Range<usize>) -> Vec<Range<usize>> {
    let mut fills = Vec::new();
    let mut at = within.start;
    while at + 64 + LONGEST_FILL_PERIOD <= within.end {
        let Some(period) =
            (1..=LONGEST_FILL_PERIOD).find(|period| cells.window(at) == cells.window(at + period))
        else {
            at += 8;
            continue;
        };
        let repeats = |cell: &usize| cells.get(*cell) == cells.get(cell + period);
        let earliest = fills.last().map_or(within.start, |last: &Range<usize>| last.end);
        let start = (earliest..at).rev().take_while(repeats).last().unwrap_or(at);
        let end = (at..within.end - period).take_while(repeats).last().unwrap_or(at) + period + 1;
        fills.push(start..end);
        at = end;
    }
    fills
}

impl Stream {
    pub(super) fn new(levels: Bits, locked: Vec<Range<usize>>) -> Self {
        let transitions = levels.clone().differenced(1);
        let mut fills = Vec::new();
        let mut varied = Vec::new();
        for range in &locked {
            let mut start = range.start;
            for fill in fills_within(&transitions, range) {
                varied.push(start..fill.start);
                start = fill.end;
                fills.push(fill);
            }
            varied.push(start..range.end);
        }
        varied.retain(|range| !range.is_empty());
        Stream {
            levels,
            transitions,
            locked_cells: locked.iter().map(Range::len).sum(),
            locked,
            fills,
            varied,
        }
    }

    /// The cells from each transition to the next, within some cells.
    pub(super) fn runs_within(&self, cells: Range<usize>) -> Vec<usize> {
        let places: Vec<usize> = cells.filter(|&cell| self.transitions.get(cell)).collect();
        places.windows(2).map(|pair| pair[1] - pair[0]).collect()
    }

    pub(super) fn is_fill(&self, cell: usize) -> bool {
        self.fills
            .get(self.fills.partition_point(|fill| fill.end <= cell))
            .is_some_and(|fill| fill.start <= cell)
    }

    /// Whether some of these cells are a fill, or out of lock.
    pub(super) fn has_break_within(&self, cells: Range<usize>) -> bool {
        let own = self.varied.get(self.varied.partition_point(|range| range.end <= cells.start));
        own.is_none_or(|range| range.start > cells.start || range.end < cells.end)
    }

    /// The cell at which the lock that holds at this one is lost.
    pub(super) fn end_of_lock(&self, cell: usize) -> usize {
        let own = self.locked.get(self.locked.partition_point(|range| range.end <= cell));
        own.filter(|range| range.start <= cell).map_or(cell, |range| range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::random_bits;

    #[test]
    fn a_fill_is_found_to_the_cell() {
        let mut transitions = random_bits(1, 300);
        transitions.append(&"11 100*50 0".parse().unwrap());
        transitions.append(&random_bits(2, 300));
        assert_eq!(fills_within(&transitions, &(0..transitions.len())), [Range { start: 302, end: 452 }]);
    }
}
