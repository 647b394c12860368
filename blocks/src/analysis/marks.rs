//! The places in a frame at which something starts: the end of a preamble, or a run of constant cells.

use std::cmp::Reverse;
use std::ops::Range;

use super::line_code::Domain;
use super::period::Period;
use super::stream::{Stream, mask};
use crate::packet::Bits;

/// The cells of a preamble that count as part of the sync after it, and the most cells in a sync.
const OF_PREAMBLE: usize = 16;
const LONGEST_SYNC: usize = 104;
const SHORTEST_SYNC: usize = 8;

/// The frames that are compared, and the share of them that errors may spoil at one cell.
const MOST_FRAMES: usize = 400;
const SPOILED: f64 = 0.04;

/// A mark comes about once a frame.
const ONCE_A_FRAME: Range<f64> = 0.6..1.3;
const MOST_MARKS: usize = 8;

/// The frame syncs of IRIG 106, of CCSDS 131.0 and of IEC 60908.
const KNOWN: [(&str, &str, Domain); 5] = [
    ("IRIG 106's 32-bit pattern", "0xFE6B2840", Domain::Levels),
    ("the marker of CCSDS", "0x1ACFFC1D", Domain::Levels),
    ("IRIG 106's 24-bit pattern", "0xFAF320", Domain::Levels),
    ("the compact disc's", "100000000001000000000010", Domain::Transitions),
    ("IRIG 106's 16-bit pattern", "0xEB90", Domain::Levels),
];

/// Cells that every frame has at one place.
#[derive(Clone, Debug)]
pub(super) struct Mark {
    /// Where they start in each frame.
    pub(super) places: Vec<usize>,
    /// They reach at least to the end of the sync.
    pub(super) cells: Bits,
    /// Those of them that are the end of a preamble.
    pub(super) preamble: usize,
    /// If they are a well-known sync, its name and whether they are its complement.
    pub(super) known: Option<(&'static str, bool)>,
}

/// The value that nearly all frames have at some distance from these places, if there is one.
fn usual(cells: &Bits, places: &[usize], distance: isize) -> Option<bool> {
    let values = || {
        places
            .iter()
            .take(MOST_FRAMES)
            .filter_map(|place| place.checked_add_signed(distance))
            .filter(|&cell| cell < cells.len())
    };
    let ones = values().filter(|&cell| cells.get(cell)).count();
    let count = values().count();
    (count > 0 && ones.min(count - ones) as f64 <= SPOILED * count as f64).then_some(2 * ones > count)
}

/// Whether the magnetization has one direction at all these places.
pub(super) fn has_polarity(stream: &Stream, places: &[usize]) -> bool {
    usual(&stream.levels, places, 1).is_some()
}

impl Mark {
    /// The constant cells from some distance after these places on.
    fn from(cells: &Bits, places: &[usize], distance: isize, preamble: usize) -> Mark {
        let places: Vec<usize> =
            places.iter().filter_map(|place| place.checked_add_signed(distance)).collect();
        let cells =
            (0..LONGEST_SYNC as isize).map_while(|distance| usual(cells, &places, distance)).collect();
        Mark { places, cells, preamble, known: None }
    }

    /// The same cut down to a well-known sync, if it has one.
    fn as_known(&self, domain: Domain) -> Option<Mark> {
        KNOWN.iter().find_map(|&(name, text, usual_domain)| {
            let known: Bits =
                text.parse().ok().filter(|_| domain == usual_domain || usual_domain == Domain::Levels)?;
            let differences = |at: usize| (self.cells.window(at) ^ known.window(0)) & mask(known.len());
            let is_there = |&at: &usize| {
                differences(at) == 0 || (domain == Domain::Levels && differences(at) == mask(known.len()))
            };
            let at = (0..(self.cells.len() + 1).checked_sub(known.len())?).find(is_there)?;
            Some(Mark {
                places: self.places.iter().map(|place| place + at).collect(),
                cells: super::stream::part_of(&self.cells, at..at + known.len()),
                preamble: 0,
                known: Some((name, differences(at) != 0)),
            })
        })
    }

    /// The runs of constant cells around the anchors that are no fill, the longest first.
    fn constant_runs(stream: &Stream, period: &Period, domain: Domain) -> Vec<Mark> {
        let cells = domain.of(stream);
        let half = period.cells as isize / 2;
        let is_fill = |distance: isize| {
            let places = period.anchors.iter().take(5).filter_map(|place| place.checked_add_signed(distance));
            places.filter(|&cell| stream.is_fill(cell)).count() > 2
        };
        let columns: Vec<(isize, bool)> = (-half..half)
            .map(|distance| {
                (distance, usual(cells, &period.anchors, distance).is_some() && !is_fill(distance))
            })
            .collect();
        let mut runs: Vec<_> = columns.chunk_by(|a, b| a.1 == b.1).filter(|run| run[0].1).collect();
        // A sync has transitions, and constant data may have none.
        let transitions = |run: &[(isize, bool)]| {
            run.iter()
                .filter(|(distance, _)| usual(&stream.transitions, &period.anchors, *distance) == Some(true))
                .count()
        };
        runs.retain(|run| run.len() >= SHORTEST_SYNC);
        runs.sort_by_cached_key(|run| Reverse(transitions(run)));
        let mark = |run: &[(isize, bool)]| {
            let preamble = if is_fill(run[0].0 - 1) { OF_PREAMBLE } else { 0 };
            Mark::from(cells, &period.anchors, run[0].0 - preamble as isize, preamble)
        };
        runs.into_iter().take(MOST_MARKS).map(mark).collect()
    }

    /// Splits the ends of preambles by the cells from `next` on, until each kind comes once a frame.
    fn split(
        stream: &Stream,
        mut ends: Vec<usize>,
        next: Range<isize>,
        frames: f64,
        kinds: &mut Vec<Vec<usize>>,
    ) {
        const STEP: isize = 4;
        let key =
            |end: &usize| stream.transitions.window(end.saturating_add_signed(next.start)) & mask(next.len());
        ends.sort_by_key(key);
        for kind in ends.chunk_by(|a, b| key(a) == key(b)) {
            let share = kind.len() as f64 / frames;
            if ONCE_A_FRAME.contains(&share) {
                kinds.push(kind.to_vec());
            } else if share > 1.0 && next.end < (LONGEST_SYNC - OF_PREAMBLE) as isize {
                Mark::split(stream, kind.to_vec(), next.end..next.end + STEP, frames, kinds);
            }
        }
    }

    /// Those that end a preamble, by how much varied data follows. Each may have been written at another time, so they
    /// need not keep their distances. With no cells of the `preamble`, they start at the first transition after it.
    fn after_preambles(stream: &Stream, period: &Period, domain: Domain, preamble: usize) -> Vec<Mark> {
        let mut kinds = Vec::new();
        let pause = |end: usize| {
            if preamble == 0 { stream.transitions.window(end).trailing_zeros() as usize } else { 0 }
        };
        let ends = stream.fills.iter().map(|fill| fill.end + pause(fill.end)).collect();
        Mark::split(stream, ends, -(preamble as isize)..4, period.frames as f64, &mut kinds);
        let data_after = |end: &usize| {
            let next = stream.varied.get(stream.varied.partition_point(|range| range.end <= *end));
            next.filter(|range| range.start <= *end).map_or(0, Range::len)
        };
        kinds.sort_by_cached_key(|ends| Reverse(ends.iter().map(data_after).sum::<usize>()));
        let mark = |ends: &Vec<usize>| Mark::from(domain.of(stream), ends, -(preamble as isize), preamble);
        kinds.iter().take(MOST_MARKS).map(mark).collect()
    }

    /// All that may be the sync, the likeliest first.
    pub(super) fn all(stream: &Stream, period: &Period, domain: Domain) -> Vec<Mark> {
        let constant = Mark::constant_runs(stream, period, domain);
        if let Some(known) = constant.iter().find_map(|mark| mark.as_known(domain)) {
            return vec![known];
        }
        let mut marks = Mark::after_preambles(stream, period, domain, OF_PREAMBLE);
        if !period.is_exact {
            // A writer may pause between the preamble and the sync.
            marks.extend(Mark::after_preambles(stream, period, domain, 0));
        }
        let has_preambles = !marks.is_empty();
        let others = constant.into_iter().take(if has_preambles { 1 } else { 2 });
        // Frames without gaps need no preamble, so there a fill is more likely to be data.
        marks.splice(if period.is_exact { 0..0 } else { marks.len()..marks.len() }, others);
        marks.retain(|mark| mark.cells.len() > mark.preamble.max(SHORTEST_SYNC - 1));
        marks
    }
}
