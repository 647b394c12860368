//! Finding the one that ends a preamble, and the one that starts a postamble.
//!
//! Zeros have a transition in every cell. So the first cell without one is the first half of the preamble's one, and
//! the last such cell follows the postamble's.

use std::ops::Range;

use super::AMBLE_ZEROS;
use crate::dsp::quantile;
use crate::packet::BitTrack;

/// The cells of tone that must lie outside an anchor: to find it, and to take it once other tracks have.
const TONE: usize = 32;
const SHORT_TONE: usize = 10;
/// The most cells from the end of the signal to an anchor, and between the anchor of a track and the usual one.
const LONGEST_AMBLE: usize = 3 * AMBLE_ZEROS + 40;
pub(super) const MOST_SKEW: usize = 14;
/// The tracks that must agree.
const QUORUM: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum End {
    Head,
    Tail,
}

/// Whether a cell has no transition, but so many on the side of the gap have.
fn is_anchor(track: &BitTrack, cell: usize, end: End, tone: usize) -> bool {
    let Some(first) = (if end == End::Head { cell.checked_sub(tone) } else { Some(cell + 1) }) else {
        return false;
    };
    let mask = (1 << tone) - 1;
    let all = first.min(cell)..(first + tone).max(cell + 1);
    !track.bits.get(cell)
        && track.bits.window(first) & mask == mask
        && track.present(all.clone()) == all.len()
}

/// The anchor that is usual among the tracks at one end of the recorded cells, and each track's own.
pub(super) fn find(
    tracks: &[BitTrack],
    recorded: &Range<usize>,
    end: End,
) -> Option<(usize, Vec<Option<usize>>)> {
    let outermost = |track: &BitTrack| {
        let inward = (0..LONGEST_AMBLE.min(recorded.len())).map(|n| match end {
            End::Head => recorded.start + n,
            End::Tail => recorded.end - 1 - n,
        });
        inward.into_iter().find(|&cell| is_anchor(track, cell, end, TONE))
    };
    let found: Vec<Option<usize>> = tracks.iter().map(outermost).collect();
    let usual = quantile(found.iter().flatten().map(|&cell| cell as f32), 0.5) as usize;
    let is_near = |cell: &usize| cell.abs_diff(usual) <= MOST_SKEW;
    let own = |(track, found): (&BitTrack, &Option<usize>)| {
        let mut near = (usual.saturating_sub(MOST_SKEW)..=usual + MOST_SKEW)
            .filter(|&cell| is_anchor(track, cell, end, SHORT_TONE));
        found.filter(is_near).or_else(|| if end == End::Head { near.next() } else { near.next_back() })
    };
    let has_quorum = found.iter().flatten().filter(|cell| is_near(cell)).count() >= QUORUM;
    has_quorum.then(|| (usual, tracks.iter().zip(&found).map(own).collect()))
}
