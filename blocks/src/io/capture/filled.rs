//! Putting silence where a container says that samples were lost, so that times hold across the loss.

use std::collections::VecDeque;

use anyhow::Result;

use super::Decode;
use super::pcm::Selection;

/// The frames of silence that are given at once.
const PIECE: u64 = 1 << 14;

/// So many frames that are missing after so many that are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Hole {
    pub(super) after: u64,
    pub(super) frames: u64,
}

/// A decoder's samples, with silence in its holes.
pub(super) struct Filled<D> {
    stored: D,
    /// Those that are to come, in order.
    holes: VecDeque<Hole>,
    /// The stored frames that were given or skipped, and the samples that were decoded beyond them.
    passed: u64,
    decoded: Vec<i16>,
}

impl<D: Decode> Filled<D> {
    pub(super) fn new(stored: D, holes: Vec<Hole>) -> Self {
        Filled { stored, holes: holes.into(), passed: 0, decoded: Vec::new() }
    }

    /// Takes up to `most` frames out of the hole that it has come to, if any.
    fn take_silence(&mut self, most: u64) -> Option<u64> {
        let hole = self.holes.front_mut().filter(|hole| hole.after <= self.passed)?;
        let frames = hole.frames.min(most);
        hole.frames -= frames;
        self.holes.pop_front_if(|hole| hole.frames == 0);
        Some(frames)
    }

    fn frames_to_next_hole(&self) -> u64 {
        self.holes.front().map_or(u64::MAX, |hole| hole.after - self.passed)
    }

    /// Takes up to `most` of the decoded frames before the next hole.
    fn take_decoded(&mut self, most: u64) -> std::vec::Drain<'_, i16> {
        let width = self.selection().count;
        let frames = most.min(self.frames_to_next_hole()).min((self.decoded.len() / width) as u64);
        self.passed += frames;
        self.decoded.drain(..frames as usize * width)
    }
}

impl<D: Decode> Decode for Filled<D> {
    fn decode(&mut self, out: &mut Vec<i16>) -> Result<bool> {
        let width = self.selection().count;
        if let Some(frames) = self.take_silence(PIECE) {
            out.resize(out.len() + frames as usize * width, 0);
            return Ok(true);
        }
        let goes_on = self.decoded.len() >= width || self.stored.decode(&mut self.decoded)?;
        let given = out.len();
        out.extend(self.take_decoded(u64::MAX));
        Ok(goes_on || out.len() > given)
    }

    fn selection(&self) -> Selection {
        self.stored.selection()
    }

    fn frames(&self) -> Option<u64> {
        let stored = self.stored.frames()? + (self.decoded.len() / self.selection().count) as u64;
        Some(stored + self.holes.iter().map(|hole| hole.frames).sum::<u64>())
    }

    fn skip(&mut self, frames: u64) -> Result<u64> {
        let width = self.selection().count;
        let mut left = frames;
        while left > 0 {
            if let Some(silence) = self.take_silence(left) {
                left -= silence;
            } else if self.decoded.len() >= width {
                left -= (self.take_decoded(left).len() / width) as u64;
            } else if let count @ 1.. = self.stored.skip(left.min(self.frames_to_next_hole()))? {
                self.passed += count;
                left -= count;
            } else {
                break;
            }
        }
        Ok(frames - left)
    }

    fn is_eight_bit(&self) -> bool {
        self.stored.is_eight_bit()
    }
}
