//! Noticing that tracks with no addresses come again, where a buffer was repeated just in step with them.

use std::collections::VecDeque;

use crate::packet::{Track, Words, is_constant};

/// The tracks that are remembered.
const REMEMBERED: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Repeats {
    /// The identification and the first word of each.
    recent: VecDeque<[Vec<u8>; 2]>,
    is_repeating: bool,
}

impl Repeats {
    /// Takes the next track, and tells whether a repeat begins with it. Equal data is one only if the
    /// identification is equal too, and otherwise changes from track to track.
    pub(super) fn begins_with(&mut self, track: &Track, words: &Words) -> bool {
        let Some(label) = track.identification.clone() else { return false };
        let Some(first) = words.words.first().filter(|word| word.is_verified()) else { return false };
        let own = [label, first.bytes.clone()];
        let labels_change = self.recent.iter().zip(self.recent.iter().skip(1)).any(|(a, b)| a[0] != b[0]);
        let is_repeat = labels_change && !is_constant(&first.bytes) && self.recent.contains(&own);
        self.recent.push_back(own);
        self.recent.drain(..self.recent.len().saturating_sub(REMEMBERED));
        let was_repeating = std::mem::replace(&mut self.is_repeating, is_repeat);
        is_repeat && !was_repeating
    }
}
