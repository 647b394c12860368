//! Reading the groups between the anchors, with each track brought into line.
//!
//! A track that slips in a dropout is read from the anchor before up to there, and from the anchor after beyond it.
//! So it rejoins at once, without waiting for a resync burst.

use std::ops::Range;

use super::anchors::{Anchor, Frame, Shape};
use super::groups::ReadGroup;
use super::{GROUP_ROWS, GROUPS_TO_RESYNC, MARK_ROWS, RESYNC_ROWS, TRACKS, TRAILER_ROWS};
use crate::code::four_five;
use crate::packet::{BitTrack, Reliability};

/// The rows from one resync burst to the next.
const PERIOD: usize = GROUPS_TO_RESYNC * GROUP_ROWS + RESYNC_ROWS;
/// The rows of a preamble with its mark.
const PREAMBLE_ROWS: isize = 85;
/// How far a track that shows no anchor is sought.
const WIDEST_SKEW: isize = 7;

#[derive(Clone, Copy, PartialEq)]
enum Byte {
    Absent,
    Invalid,
    Read(u8, Reliability),
}

fn byte_at(track: &BitTrack, row: isize) -> Byte {
    let Ok(row) = usize::try_from(row) else { return Byte::Absent };
    if row + GROUP_ROWS > track.bits.len() {
        return Byte::Absent;
    }
    let bits = track.bits.window(row);
    let least =
        |all: &[Reliability]| all[row..row + GROUP_ROWS].iter().fold(Reliability::MOST, |a, &b| a.min(b));
    let weakest = track.bits.reliabilities().map_or(Reliability::USUAL, least);
    match four_five::decode(bits) {
        _ if weakest == Reliability::NONE => Byte::Absent,
        Some(byte) => Byte::Read(byte, weakest),
        None => Byte::Invalid,
    }
}

/// Where the groups between two anchors start, and the rows that they take up, counted from the end of the first.
fn layout(rows: isize, ends_block: bool) -> (Vec<isize>, isize) {
    let start =
        |group: usize| (group / GROUPS_TO_RESYNC * PERIOD + group % GROUPS_TO_RESYNC * GROUP_ROWS) as isize;
    let rows = (rows - if ends_block { TRAILER_ROWS as isize } else { 0 }).max(0) as usize;
    let groups = if ends_block {
        let periods = rows.saturating_sub(GROUP_ROWS / 2) / PERIOD;
        periods * GROUPS_TO_RESYNC
            + ((rows - periods * PERIOD + GROUP_ROWS / 2) / GROUP_ROWS).min(GROUPS_TO_RESYNC)
    } else {
        (rows + RESYNC_ROWS + PERIOD / 2) / PERIOD * GROUPS_TO_RESYNC
    };
    let mut starts: Vec<isize> = (0..groups).map(start).collect();
    let mut end = starts.last().map_or(0, |last| last + GROUP_ROWS as isize);
    if ends_block {
        starts.extend([MARK_ROWS, MARK_ROWS + GROUP_ROWS].map(|row| end + row as isize));
        end += TRAILER_ROWS as isize;
    }
    (starts, end)
}

/// Reads each group of a track from the one of these origins that suits it best, with few changes between them.
/// It favours the first origin at the start and the second at the end, and bytes that are as `implied`.
fn best_path(track: &BitTrack, starts: &[isize], origins: &[isize], implied: &[Option<u8>]) -> Vec<Byte> {
    const CHANGE: u32 = 5;
    let mut costs: Vec<u32> = origins.iter().map(|&origin| u32::from(origin != origins[0])).collect();
    // For each group, the best origin before it, and those that it was better to stay on.
    let mut steps: Vec<(usize, u32)> = Vec::with_capacity(starts.len());
    for (group, start) in starts.iter().enumerate() {
        let best = (0..costs.len()).min_by_key(|&n| costs[n]).unwrap_or(0);
        let least = costs[best];
        let expected = implied.get(group).copied().flatten();
        let mut stays = 0;
        for (n, cost) in costs.iter_mut().enumerate() {
            let (own, change) = match byte_at(track, origins[n] + start) {
                Byte::Absent => (1, 0),
                Byte::Invalid => (3, CHANGE),
                Byte::Read(byte, _) if expected.is_some_and(|other| other != byte) => (2, CHANGE),
                Byte::Read(..) => (0, CHANGE),
            };
            stays |= u32::from(*cost <= least + change) << n;
            *cost = own + (*cost).min(least + change);
        }
        steps.push((best, stays));
    }
    let mut origin = (0..costs.len())
        .min_by_key(|&n| (costs[n] + 2 * u32::from(origins[n] != origins[1]), n))
        .unwrap_or(0);
    let mut bytes = vec![Byte::Absent; starts.len()];
    for ((byte, start), (best, stays)) in bytes.iter_mut().zip(starts).zip(steps).rev() {
        *byte = byte_at(track, origins[origin] + start);
        origin = if stays >> origin & 1 == 1 { origin } else { best };
    }
    bytes
}

/// What parity says of one track, in the groups where all the others were read.
fn implied(bytes: &[Vec<Byte>], track: usize) -> Vec<Option<u8>> {
    let add = |group: usize, sum: u8, other: usize| match bytes[other][group] {
        Byte::Read(byte, _) => Some(sum ^ byte),
        _ => None,
    };
    let others = || (0..TRACKS).filter(|&other| other != track);
    (0..bytes[track].len())
        .map(|group| others().try_fold(0xFF, |sum, other| add(group, sum, other)))
        .collect()
}

fn read_span(tracks: &[BitTrack], frame: &Frame, [from, to]: [&Anchor; 2], out: &mut Vec<ReadGroup>) {
    let (starts, rows) = layout(to.row - from.row - from.rows(), to.shape == Shape::Tail);
    let origins = |track: usize| {
        let skew = frame.skews[track].unwrap_or(0);
        [
            frame.row_on(from, track) + from.rows(),
            frame.row_on(to, track) - rows,
            from.row + skew + from.rows(),
            to.row + skew - rows,
        ]
    };
    let read = |(index, track): (usize, &BitTrack)| match origins(index) {
        [first, rest @ ..] if rest == [first; 3] => {
            starts.iter().map(|start| byte_at(track, first + start)).collect()
        }
        origins => best_path(track, &starts, &origins, &[]),
    };
    let mut bytes: Vec<Vec<Byte>> = tracks.iter().enumerate().map(read).collect();
    for (index, track) in tracks.iter().enumerate().filter(|(_, track)| track.snr_db.is_some()) {
        let invalid = bytes[index].iter().filter(|&&byte| byte == Byte::Invalid).count();
        if frame.skews[index].is_none() || invalid > 2 + starts.len() / 20 {
            let own = origins(index);
            let around = (1..=WIDEST_SKEW).flat_map(|rows| [own[0] - rows, own[0] + rows]);
            let tried: Vec<isize> = own.into_iter().chain(around).collect();
            bytes[index] = best_path(track, &starts, &tried, &implied(&bytes, index));
        }
    }
    let byte = |track: usize, group: usize| match bytes[track][group] {
        Byte::Read(byte, sure) => (byte, sure),
        _ => (0, Reliability::NONE),
    };
    out.extend((0..starts.len()).map(|group| std::array::from_fn(|track| byte(track, group))));
}

/// The groups of a block, as read.
#[derive(Clone, Debug, Default)]
pub(super) struct Rows {
    pub(super) groups: Vec<ReadGroup>,
    /// Its start was not found, so the first groups may be none.
    pub(super) lacks_head: bool,
    /// Its end was not found, so the last two groups are no trailer.
    pub(super) lacks_trailer: bool,
}

impl Rows {
    /// The same block read from its other end, if its end mark lies in the middle.
    pub(super) fn turned_round(&self) -> Option<Rows> {
        let turn = |(byte, sure)| {
            let reversed = four_five::encode(byte).reverse_bits() >> (64 - GROUP_ROWS);
            (four_five::decode(reversed).unwrap_or(0), sure)
        };
        (self.groups.len() == 4).then(|| Rows {
            groups: self.groups.iter().rev().map(|group| group.map(turn)).collect(),
            ..*self
        })
    }
}

/// Where the data ends after the last anchor of a block that has lost its postamble, by its end mark.
fn tail_by_end_mark(tracks: &[BitTrack], frame: &Frame, last: &Anchor, end: isize) -> Option<Anchor> {
    let mut rows = (last.rows()..end - last.row).step_by(GROUP_ROWS).take(GROUPS_TO_RESYNC + 1);
    let votes = |rows: isize| frame.votes_for_end_mark(tracks, last, rows);
    // A fading signal reads as ones too, but no data follows it.
    let rows =
        rows.find(|&rows| votes(rows) > 3 && votes(rows + MARK_ROWS as isize) < -3 && votes(rows + 20) < -3)?;
    Some(Anchor::assumed(Shape::Tail, last.row + rows + TRAILER_ROWS as isize))
}

/// Reads the block that lies in these cells, in the direction in which it was written.
pub(super) fn read(tracks: &[BitTrack], frame: &Frame, cells: &Range<usize>) -> Rows {
    let mut anchors = frame.anchors.clone();
    let mut rows = Rows::default();
    let first = &frame.anchors[0];
    let last = &frame.anchors[frame.anchors.len() - 1];
    if frame.head().is_none() {
        let before = first.row - cells.start as isize;
        let rows_before = match first.shape {
            Shape::Tail => (before - TRAILER_ROWS as isize).max(0) / 10 * 10 + TRAILER_ROWS as isize,
            _ => {
                ((before - 2 * PREAMBLE_ROWS).max(0) / PERIOD as isize + 1) * PERIOD as isize
                    - RESYNC_ROWS as isize
            }
        };
        // Groups that reach into a second period before the tail would be counted from the wrong end.
        let rows_before = match rows_before - (PERIOD - RESYNC_ROWS + TRAILER_ROWS) as isize {
            excess @ 1..200 if first.shape == Shape::Tail => rows_before - excess,
            _ => rows_before,
        };
        anchors.insert(0, Anchor::assumed(Shape::Head, first.row - rows_before - MARK_ROWS as isize));
        rows.lacks_head = true;
    }
    if frame.tail().is_none() {
        let tail = tail_by_end_mark(tracks, frame, last, cells.end as isize);
        let (_, length) = layout(cells.end as isize - last.row - last.rows() + TRAILER_ROWS as isize, true);
        rows.lacks_trailer = tail.is_none();
        anchors.push(tail.unwrap_or(Anchor::assumed(Shape::Tail, last.row + last.rows() + length)));
    }
    anchors.windows(2).for_each(|pair| read_span(tracks, frame, [&pair[0], &pair[1]], &mut rows.groups));
    rows
}
