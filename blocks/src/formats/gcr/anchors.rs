//! The places that every track marks alike: the start of the data, each resync burst, and the end.

use std::ops::Range;
use std::sync::LazyLock;

use super::{MARK_1, MARK_2, MARK_ROWS, RESYNC, RESYNC_ROWS, TRACKS, TRAILER_ROWS};
use crate::packet::{BitTrack, Bits};

/// The ones next to a mark that tell it from data, which has 13 in a row at most.
const ONES: usize = 16;
/// The rows within which all the tracks show an anchor. The standard allows a skew of 6 (5.5).
const SPREAD: isize = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shape {
    Head,
    Resync,
    Tail,
}

/// Each shape, its pattern, and the row of that at which its first mark starts.
static PATTERNS: LazyLock<[(Shape, Bits, usize); 3]> = LazyLock::new(|| {
    let ones = "1".repeat(ONES);
    let shapes = [
        (Shape::Head, ones.clone() + MARK_1, ONES),
        (Shape::Resync, RESYNC.into(), 0),
        (Shape::Tail, MARK_2.to_owned() + &ones, 0),
    ];
    shapes.map(|(shape, printed, mark)| (shape, printed.parse().expect("the patterns are bits"), mark))
});

#[derive(Clone, Debug)]
pub(super) struct Anchor {
    pub(super) shape: Shape,
    /// Where its first mark starts, on a track with no skew.
    pub(super) row: isize,
    /// The same on each track that shows it.
    pub(super) seen: [Option<isize>; TRACKS],
}

impl Anchor {
    /// One that no track shows.
    pub(super) fn assumed(shape: Shape, row: isize) -> Self {
        Anchor { shape, row, seen: [None; TRACKS] }
    }

    /// The rows from its start to the data after it.
    pub(super) fn rows(&self) -> isize {
        (if self.shape == Shape::Resync { RESYNC_ROWS } else { MARK_ROWS }) as isize
    }

    fn votes(&self) -> usize {
        self.seen.iter().flatten().count()
    }
}

/// The cells at which a track has the pattern, with a signal all through it.
fn matches(track: &BitTrack, pattern: &Bits, cells: &Range<usize>) -> Vec<usize> {
    const AT_ONCE: usize = 40;
    let wanted = pattern.window(0);
    let mut found = Vec::new();
    for first in cells.clone().step_by(AT_ONCE) {
        let window = track.bits.window(first);
        let agree = |n: usize| window >> n ^ (wanted >> n & 1).wrapping_sub(1);
        let mut hits = (0..pattern.len()).fold((1 << AT_ONCE) - 1, |hits, n| hits & agree(n));
        while hits != 0 {
            let cell = first + hits.trailing_zeros() as usize;
            found.extend((track.present(cell..cell + pattern.len()) == pattern.len()).then_some(cell));
            hits &= hits - 1;
        }
    }
    found
}

fn median(values: impl Iterator<Item = isize>) -> Option<isize> {
    let mut values: Vec<isize> = values.collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied()
}

/// The anchors that at least `needed` tracks show, in order.
fn all_in(tracks: &[BitTrack], cells: &Range<usize>, needed: usize) -> Vec<Anchor> {
    let mut anchors = Vec::new();
    for (shape, pattern, mark) in &*PATTERNS {
        let hits_of = |(index, track)| {
            matches(track, pattern, cells).into_iter().map(move |cell| ((cell + mark) as isize, index))
        };
        let mut hits: Vec<(isize, usize)> = tracks.iter().enumerate().flat_map(hits_of).collect();
        hits.sort_unstable();
        for run in hits.chunk_by(|a, b| b.0 - a.0 < SPREAD) {
            let near =
                |first: usize| run[first..].iter().take_while(move |hit| hit.0 < run[first].0 + SPREAD);
            let first = (0..run.len()).rev().max_by_key(|&first| near(first).count()).unwrap_or(0);
            let mut anchor = Anchor::assumed(*shape, median(near(first).map(|hit| hit.0)).unwrap_or(0));
            near(first).for_each(|&(row, track)| anchor.seen[track] = Some(row));
            anchors.extend((anchor.votes() >= needed).then_some(anchor));
        }
    }
    anchors.sort_by_key(|anchor| anchor.row);
    anchors
}

/// The anchors of one block.
#[derive(Clone, Debug)]
pub(super) struct Frame {
    pub(super) anchors: Vec<Anchor>,
    /// The rows by which each track is usually late, if it shows an anchor.
    pub(super) skews: [Option<isize>; TRACKS],
}

impl Frame {
    fn of(found: &[Anchor]) -> Frame {
        let of_shape = |shape| found.iter().filter(move |anchor| anchor.shape == shape);
        let head = of_shape(Shape::Head).rev().max_by_key(|anchor| anchor.votes());
        let from =
            head.map_or(isize::MIN, |head| head.row + (MARK_ROWS + TRAILER_ROWS) as isize - SPREAD / 2);
        let tail = of_shape(Shape::Tail).filter(|tail| tail.row >= from).max_by_key(|anchor| anchor.votes());
        // The end mark with the words around it can look like a resync burst.
        let inside = from..tail.map_or(isize::MAX, |tail| tail.row - (RESYNC_ROWS + TRAILER_ROWS) as isize);
        let resyncs = of_shape(Shape::Resync).filter(|anchor| inside.contains(&anchor.row));
        let mut anchors: Vec<Anchor> = head.into_iter().chain(resyncs).chain(tail).cloned().collect();
        let mut by_votes: Vec<&mut Anchor> = anchors.iter_mut().collect();
        by_votes.sort_by_key(|anchor| std::cmp::Reverse(anchor.votes()));
        let mut skews = [None; TRACKS];
        for anchor in by_votes {
            let straightened = (0..TRACKS).filter_map(|track| Some(anchor.seen[track]? - skews[track]?));
            anchor.row = median(straightened).unwrap_or(anchor.row);
            for (skew, seen) in skews.iter_mut().zip(anchor.seen) {
                *skew = skew.or(seen.map(|row| row - anchor.row));
            }
        }
        Frame { anchors, skews }
    }

    /// The frames among these cells, of which `live` tracks have a signal. There is one, unless a gap was not seen.
    pub(super) fn all_in(tracks: &[BitTrack], cells: &Range<usize>, live: usize) -> Vec<Frame> {
        let anchors = all_in(tracks, cells, live.div_ceil(2).clamp(1, 3));
        let is_break = |a: &Anchor, b: &Anchor| {
            (a.shape, b.shape) == (Shape::Tail, Shape::Head)
                && b.row - a.row > 140
                && 2 * a.votes().min(b.votes()) > live
        };
        let frames = anchors.chunk_by(|a, b| !is_break(a, b)).map(Frame::of);
        frames.filter(|frame| !frame.anchors.is_empty()).collect()
    }

    pub(super) fn head(&self) -> Option<&Anchor> {
        self.anchors.first().filter(|anchor| anchor.shape == Shape::Head)
    }

    pub(super) fn tail(&self) -> Option<&Anchor> {
        self.anchors.last().filter(|anchor| anchor.shape == Shape::Tail)
    }

    /// Where a track has an anchor, as it shows it or else as its skew implies.
    pub(super) fn row_on(&self, anchor: &Anchor, track: usize) -> isize {
        anchor.seen[track].unwrap_or(anchor.row + self.skews[track].unwrap_or(0))
    }

    /// By how many tracks an end mark outvotes data, so many rows after an anchor.
    pub(super) fn votes_for_end_mark(&self, tracks: &[BitTrack], anchor: &Anchor, rows: isize) -> isize {
        let vote = |(index, track): (usize, &BitTrack)| {
            let row = usize::try_from(self.row_on(anchor, index) + rows).ok()?;
            let is_known = self.skews[index].is_some() && track.present(row..row + MARK_ROWS) == MARK_ROWS;
            is_known.then(|| if track.bits.window(row) & 31 == 31 { 1 } else { -1 })
        };
        tracks.iter().enumerate().filter_map(vote).sum()
    }

    /// The preamble, the postamble and the code all read the same backward. Only the end mark shows the direction.
    pub(super) fn is_backward(&self, tracks: &[BitTrack]) -> Option<bool> {
        let votes = |anchor: Option<&Anchor>, rows| {
            anchor.map_or(0, |anchor| self.votes_for_end_mark(tracks, anchor, rows))
        };
        let lead = votes(self.head(), TRAILER_ROWS as isize) - votes(self.tail(), -(TRAILER_ROWS as isize));
        // With two data groups, the end mark lies in the middle.
        let rows = self.head().zip(self.tail()).map(|(head, tail)| tail.row - head.row);
        (lead != 0 && rows.is_none_or(|rows| rows.abs_diff(2 * TRAILER_ROWS as isize) > MARK_ROWS))
            .then_some(lead > 0)
    }

    /// The same frame in tracks of `len` cells that have been turned round.
    pub(super) fn reversed(&self, len: usize) -> Frame {
        let turn = |anchor: &Anchor| {
            let other_end = |row: isize| len as isize - row - anchor.rows();
            let shape = match anchor.shape {
                Shape::Head => Shape::Tail,
                Shape::Resync => Shape::Resync,
                Shape::Tail => Shape::Head,
            };
            Anchor { shape, row: other_end(anchor.row), seen: anchor.seen.map(|row| row.map(other_end)) }
        };
        Frame {
            anchors: self.anchors.iter().rev().map(turn).collect(),
            skews: self.skews.map(|skew| skew.map(|rows| -rows)),
        }
    }
}
